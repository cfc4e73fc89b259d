"""The fuzzer's judges on its rarer kinds of problem, against Clarabel and known answers."""

from dataclasses import replace
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize

from benchmarks.fuzz import trial
from benchmarks.fuzz.cases import Case, draw
from benchmarks.fuzz.data import MARGINS
from benchmarks.fuzz.forms import FORMS
from benchmarks.fuzz.judge import RIGHT, WRONG, Judge
from benchmarks.fuzz.reference import EPS
from benchmarks.fuzz.special import Budget, Stationary
from pdncg_jax import Status

pytestmark = pytest.mark.skipif(EPS > 1e-18, reason="long double is no wider than float64 here")


def losses(case, z):
    b, p, loss = case.b, case.power, case.form.loss
    if loss == "binomial":
        return cp.multiply(case.trials, cp.logistic(z)) - cp.multiply(b, z)
    if loss == "tweedie":
        return cp.exp((2 - p) * z) / (2 - p) + cp.multiply(b / (p - 1), cp.exp((1 - p) * z))
    if loss in MARGINS:
        return z - cp.multiply(b, cp.log(z + MARGINS[loss]))
    if loss == "quantile":
        return cp.maximum(case.delta * (b - z), (case.delta - 1) * (b - z))
    if loss == "hinge":
        return cp.pos(1 - cp.multiply(b, z))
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


def drawn(name):
    """The draws that are named below are well scaled too."""
    form, number = name.split(":")
    return draw(FORMS[form], 0, int(number))


def clarabel(case):
    """The solution and its objective, or None and infinity if there is no feasible point."""
    x, barred, form = cp.Variable(len(case.tau)), np.isinf(case.tau), case.form
    tau, constraints = np.where(barred, 0, case.tau), [x[barred] == 0] if barred.any() else []
    if form.complex:
        penalty = tau[::2] @ cp.norm(cp.vstack([x[::2], x[1::2]]), axis=0)
    elif form.penalty == "image":
        image = cp.reshape(x, (3, 4), order="C")
        down = cp.vstack([image[1:] - image[:-1], np.zeros((1, 4))]).flatten("C")
        across = cp.hstack([image[:, 1:] - image[:, :-1], np.zeros((3, 1))]).flatten("C")
        penalty = tau[0] * cp.sum(cp.norm(cp.vstack([down, across]), axis=0))
    else:
        penalty = tau[0] * cp.tv(x) if form.penalty == "tv" else tau @ cp.abs(x)
    if form.box:
        lower, upper = case.bounds.clip(-1e4, 1e4)
        constraints += [lower <= x, x <= upper]
    if case.C is not None:
        constraints += [
            cp.norm(case.C @ x - case.d) <= case.sigma if case.sigma else case.C @ x == case.d
        ]
    if form.loss == "budget":
        constraints += [cp.norm(case.A @ x - case.b) <= case.sigma]
    else:
        penalty += case.weights @ losses(case, case.A @ x) + case.l2 @ x**2 / 2
    problem = cp.Problem(cp.Minimize(penalty), constraints)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
    return x.value, problem.value


@pytest.mark.parametrize(
    "name",
    [
        "dense-quantile-l1-any:421",
        "dense-quantile-l1-any-l2:83",
        "dense-hinge-l1-any:97",
        "dense-hinge-l1-any-box:353",
        "dense-squares-tv-tall:73",
        "operator-squares-image-tall:95",
        "dense-squares-l1-any-complex:25",
        "dense-squares-l1-tall-eq:732",
        "dense-quantile-l1-tall-box-eq:1021",
        "jit-pursuit-l1-wide:6",
        "dense-pursuit-l1-wide-complex:423",
        "dense-budget-l1-any:18",
    ],
)
def test_the_least_objective_is_clarabels_and_a_spoiled_answer_is_wrong(name):
    judge = (Budget if "budget" in name else Judge)(drawn(name))
    (x, least), own = clarabel(judge.case), judge.x.astype(float)
    assert least > 0 and float(judge.least) == pytest.approx(least, rel=1e-7)
    assert judge.solvable and judge.verdict(own) == RIGHT
    # Along the constraints only the objective can tell, and across them it may even fall.
    along = np.ones(len(x)) if judge.f.basis is None else judge.f.basis.sum(axis=1)
    assert judge.verdict(own + 1e-2 * along) == WRONG
    if judge.case.C is not None or "budget" in name:
        assert judge.verdict(own * (1 - 1e-4)) == WRONG


def outcome(case, x, status, monkeypatch):
    """What the fuzzer makes of a solver that gives this answer."""
    fields = {"y": 0 * x, "steps": 1, "gap": 0, "residual": 0, "objective": Judge(case).f(x)}
    result = SimpleNamespace(x=x, status=status, converged=status == Status.CONVERGED, **fields)
    monkeypatch.setattr(trial, "solve", lambda *_: result)
    return trial.examine(case).kind


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("dense-squares-l1-tall-eq:1834", "dense-squares-l1-tall-eq:732"),
        ("dense-squares-l1-wide-box-eq:2469", "dense-squares-l1-wide-box-eq:245"),
        ("jit-pursuit-l1-wide:1441", "jit-pursuit-l1-wide:99"),
    ],
)
def test_claims_about_feasibility(first, second, monkeypatch):
    infeasible, feasible = drawn(first), drawn(second)
    assert clarabel(infeasible)[1] == np.inf and clarabel(feasible)[1] < np.inf
    x = Judge(infeasible).x.astype(float)
    assert outcome(infeasible, x, Status.INFEASIBLE, monkeypatch) == trial.REFUSED
    assert outcome(infeasible, x, Status.STALLED, monkeypatch) == trial.MISSED
    assert outcome(infeasible, x, Status.CONVERGED, monkeypatch) == trial.FALSE_CLAIM
    assert outcome(feasible, feasible.feasible, Status.INFEASIBLE, monkeypatch) == trial.FALSE_CLAIM


def separate(form, b, tau, **options):
    """A problem whose matrix is the identity."""
    ones = np.ones(len(b))
    return Case(
        FORMS[form],
        np.diag(ones),
        np.array(b),
        ones,
        0 * ones,
        tau * ones,
        0 * ones,
        1e-8,
        **options,
    )


@pytest.mark.parametrize(
    ("penalty", "x", "objective"),
    [
        ("mcp", [0, 0.75, 2.25, 4], 0.875 / 2 + 3 - 5.625 / 6 + 1.5),
        ("scad", [0, 0.5, 2, 4], 1.5 / 2 + 0.5 + 1.75 + 2),
    ],
)
def test_the_thresholding_rules_of_mcp_and_scad_are_stationary(penalty, x, objective):
    case, x = (
        separate(f"dense-squares-{penalty}-any", [0.5, 1.5, 2.5, 4], 1.0, gamma=3.0),
        np.array(x),
    )
    assert Stationary(case, x).verdict(x) == RIGHT and Stationary(case, x).is_objective(
        objective, x
    )
    assert not Stationary(case, x).is_objective(objective + 1e-9, x)
    for spoiled in x + 1e-2 * np.eye(4):
        assert Stationary(case, spoiled).verdict(spoiled) == WRONG


@pytest.mark.parametrize(
    ("loss", "slope"),
    [("cauchy", lambda x: (x - 2) / (1 + (x - 2) ** 2)), ("phase", lambda x: x**3 - 4 * x)],
)
def test_a_loss_that_is_not_convex_must_descend_to_a_stationary_point(loss, slope):
    case = separate(f"lambda-{loss}-l1-tall", [2.0], 0.2)
    x = np.array([scipy.optimize.brentq(lambda x: slope(x) + 0.2, 1.5, 2, xtol=1e-14)])
    assert Stationary(case, x).verdict(x) == RIGHT
    assert Stationary(case, x + 1e-3).verdict(x + 1e-3) == WRONG
    far = replace(case, b=3 * case.b)  # where zero is stationary, but higher than the target
    assert Stationary(far, 0 * x).verdict(0 * x) == RIGHT
    assert Stationary(replace(far, x0=far.b), 0 * x).verdict(0 * x) == WRONG
