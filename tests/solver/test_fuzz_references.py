"""The fuzzer's judge on its rarer kinds of problem, against Clarabel."""

import cvxpy as cp
import numpy as np
import pytest

from benchmarks.fuzz.cases import draw
from benchmarks.fuzz.data import MARGINS
from benchmarks.fuzz.forms import FORMS
from benchmarks.fuzz.judge import RIGHT, WRONG, Judge
from benchmarks.fuzz.reference import EPS

pytestmark = pytest.mark.skipif(EPS > 1e-18, reason="long double is no wider than float64 here")


def losses(case, z):
    b, p, loss = case.b, case.power, case.form.loss
    if loss == "binomial":
        return cp.multiply(case.trials, cp.logistic(z)) - cp.multiply(b, z)
    if loss == "tweedie":
        return cp.exp((2 - p) * z) / (2 - p) + cp.multiply(b / (p - 1), cp.exp((1 - p) * z))
    if loss in MARGINS:
        return z - cp.multiply(b, cp.log(z + MARGINS[loss]))
    return cp.square(z - b) / 2


@pytest.mark.parametrize(
    ("form", "number"),
    [
        ("dense-binomial-l1-any", 141),
        ("dense-tweedie-l1-any", 358),
        ("lambda-rate-l1-tall", 141),
        ("lambda-steep-l1-tall", 149),
        ("dense-squares-l1-any-inf", 363),
        ("dense-squares-l1-any-intercept-mean", 1219),
    ],
)
def test_the_judge_agrees_with_clarabel(form, number):
    """These draws are well scaled, as Clarabel needs."""
    case = draw(FORMS[form], 0, number)
    means = case.A.mean(axis=0) * (case.tau > 0) * case.form.mean
    kept, x = np.isfinite(case.tau), np.zeros(len(case.tau))
    free = cp.Variable(kept.sum())
    z = (case.A - means)[:, kept] @ free + (0 if case.offset is None else case.offset)
    problem = cp.Problem(
        cp.Minimize(case.weights @ losses(case, z) + case.tau[kept] @ cp.abs(free))
    )
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    x[kept] = free.value
    x[-1] -= means @ x

    judge = Judge(case)
    assert judge.solvable and judge.verdict(x) == RIGHT
    assert float(judge.least) == pytest.approx(problem.value, rel=1e-8)
    assert judge.verdict(x + 1e-2) == WRONG
    assert kept.all() or judge.verdict(x + 1e-30) == WRONG
