"""One problem, solved and judged."""

import traceback
import warnings
from typing import NamedTuple

import numpy as np

from benchmarks.fuzz.cases import Case
from benchmarks.fuzz.data import CONCAVE, NONCONVEX
from benchmarks.fuzz.judge import UNKNOWN, WRONG, Judge
from benchmarks.fuzz.routes import solve
from benchmarks.fuzz.special import Budget, Stationary
from pdncg_jax import ConvergenceWarning, Status

FALSE_CLAIM, BAD_RESULT, CRASH, HANG = "false claim", "bad result", "crash", "hang"
FAULTS = FALSE_CLAIM, BAD_RESULT, CRASH, HANG
CONVERGED, MISSED, REFUSED, UNJUDGED = "converged", "not converged", "rightly refused", "unjudged"


class Finding(NamedTuple):
    kind: str
    solvable: bool | None
    detail: str
    steps: int = 0


def examine(case: Case, judge: Judge | None = None) -> Finding:
    if judge is None and case.form.penalty not in CONCAVE and case.form.loss not in NONCONVEX:
        judge = (Budget if case.form.loss == "budget" else Judge)(case)
        case = judge.case
    x0 = case.x0
    if case.nearness is not None and judge and judge.solvable:
        wobble = 1 + case.nearness * np.sin(np.arange(x0.size) + 1)
        x0 = (judge.x * wobble).astype(x0.dtype).reshape(x0.shape)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            warnings.simplefilter("ignore", ConvergenceWarning)
            result = solve(case, x0)
        x, y, steps = np.asarray(result.x), np.asarray(result.y), int(result.steps)
    except Exception:
        return Finding(CRASH, judge.solvable if judge else None, traceback.format_exc(limit=-2))

    judge, status = judge or Stationary(case, x), Status(int(result.status))
    detail = (
        f"{status.name} in {steps} steps, error {judge.excess(x):.1e} x tol, "
        f"gap {float(result.gap):.0e}, residual {float(result.residual):.0e}"
    )
    verdict = judge.verdict(x)
    promises = {
        "x is not finite or has the wrong type": np.isfinite(x).all() and x.dtype == x0.dtype,
        "y is outside [-1, 1]": np.all(abs(y) <= 1 + 4 * judge.eps) or not result.converged,
        "the objective is not that of x": judge.is_objective(float(result.objective), x),
    }
    broken = [promise for promise, kept in promises.items() if not kept]
    refuted = status == Status.INFEASIBLE
    if (result.converged and verdict == WRONG) or (refuted and not case.infeasible):
        kind = FALSE_CLAIM
    elif broken:
        kind, detail = BAD_RESULT, f"{broken[0]}; {detail}"
    elif result.converged:
        kind = UNJUDGED if verdict == UNKNOWN else CONVERGED
    elif case.infeasible:
        kind = REFUSED if refuted else MISSED
    else:
        kind = {True: MISSED, False: REFUSED, None: UNJUDGED}[judge.solvable]
    return Finding(kind, judge.solvable, detail, steps)
