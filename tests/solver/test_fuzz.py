"""A quick sample of `python -m benchmarks.fuzz`, and the kinds of fault that it has found."""

from dataclasses import replace
from functools import cached_property

import clarabel
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse

from benchmarks.fuzz import trial
from benchmarks.fuzz.cases import Case, draw
from benchmarks.fuzz.forms import FORMS, SHAPES
from benchmarks.fuzz.judge import RIGHT, WRONG, Judge
from benchmarks.fuzz.reference import EPS
from benchmarks.fuzz.trial import examine
from pdncg_jax import ConvergenceWarning, least_squares, pdncg
from pdncg_jax._matrices.host import HostMatrix
from pdncg_jax._matrices.ordering import Ordering
from pdncg_jax._newton.search import backtrack
from pdncg_jax._solver.costs import CostModel, Method

pytestmark = pytest.mark.skipif(EPS > 1e-18, reason="long double is no wider than float64 here")

# test_optimised.py samples the other kinds.
SAMPLE = [
    "dense-squares-l1-any",
    "dense-squares-l1-any-f32",
    "dense-squares-group-any",
    "dense-huber-l1-any",
    "dense-sqhinge-l1-any",
    "dense-multinomial-group-wide-intercept",
    "lambda-squares-l1-tall",
    "opaque-squares-l1-tall-f32",
    "opaque-logistic-l1-tall",
    "dense-squares-tv-tall",
    "dense-hinge-l1-any",
    "dense-squares-mcp-any",
    "dense-pursuit-l1-any",
    "dense-budget-l1-any",
]


def posed(form, A, b, tau, **options):
    dtype, (rows, columns) = np.float32 if FORMS[form].float32 else np.float64, A.shape
    x0 = np.zeros((columns, 3) if "multinomial" in form else columns)
    arrays = A, b, np.ones(rows), np.zeros(columns), tau * np.ones(columns), x0
    tol = 1e-4 if FORMS[form].float32 else 1e-8
    return replace(Case(FORMS[form], *(a.astype(dtype) for a in arrays), tol), **options)


def gaussian(shape=SHAPES["tall"], seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=shape), rng.normal(size=shape[0])


def assert_solved(case, steps=2000):
    finding = examine(case)
    assert finding.kind == trial.CONVERGED, finding.detail
    assert finding.steps <= steps


@pytest.mark.parametrize("form", SAMPLE)
def test_a_sample(form):
    findings = [examine(draw(FORMS[form], 1, number)) for number in range(12)]
    assert not [finding for finding in findings if finding.kind in trial.FAULTS]
    assert sum(finding.kind in (trial.CONVERGED, trial.REFUSED) for finding in findings) >= 11


def force_the_sparse_factor(patch):
    """Problems this small would get a dense one. Their first two rows count as dense."""

    def ordering(store):
        ranks = np.random.default_rng(0).permutation(store.matrix.shape[1])
        return None if store.dense else Ordering(ranks, np.arange(2), 1.0, len(ranks) % 2 == 0)

    def factor(model, matrix):
        factors = model.factors(matrix)
        return min(factors, key=lambda cost: (cost.method != Method.SPARSE, cost.total))._replace(
            total=0
        )

    lazy = cached_property(ordering)
    lazy.__set_name__(HostMatrix, "ordering")
    patch.setattr(HostMatrix, "ordering", lazy)
    patch.setattr(CostModel, "factor", factor)


@pytest.mark.parametrize("form", ["sparse-squares-l1-any", "sparse-logistic-l1-any"])
def test_a_sample_on_the_sparse_factor(form, monkeypatch, plans):
    force_the_sparse_factor(monkeypatch)
    test_a_sample(form)
    assert {plan.method for plan in plans} == {Method.SPARSE}


def test_the_judge_agrees_with_clarabel_and_can_say_no():
    (A, b), tau = gaussian(), 2.0
    judge = Judge(posed("dense-squares-l1-any", A, b, tau))
    split, settings = np.hstack([A, -A]), clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, 1e-12, 1e-12
    P, signs = scipy.sparse.triu(split.T @ split, format="csc"), -scipy.sparse.eye(24, format="csc")
    cones = [clarabel.NonnegativeConeT(24)]
    found = clarabel.DefaultSolver(P, tau - b @ split, signs, np.zeros(24), cones, settings).solve()
    x = np.subtract(*np.split(np.array(found.x), 2))
    assert judge.solvable and judge.verdict(x) == RIGHT
    assert float(judge.least) == pytest.approx(found.obj_val + b @ b / 2, rel=1e-9)
    assert judge.verdict(x * (1 + 1e-3)) == WRONG and judge.verdict(x * np.nan) == WRONG


def test_the_judge_knows_when_there_is_no_minimiser():
    A, noise = gaussian((24, 3))
    for y, tau, solvable in ((A[:, 0], 0.0, False), (A[:, 0], 1e-6, True), (noise, 0.0, True)):
        assert Judge(posed("dense-logistic-l1-any", A, np.sign(y), tau)).solvable is solvable


def test_the_gap_of_an_unfinished_solve_bounds_its_error():
    A, b = gaussian()
    A[:, 1:] = A[:, :1] + A[:, 1:] / 10
    for tau in (0.0, 0.01):
        judge = Judge(posed("dense-squares-l1-any", A, b, tau, mu=1e-6))
        with pytest.warns(ConvergenceWarning):
            result = pdncg(least_squares(A, b), np.zeros(12), tau, 1e-6, max_steps=1)
        error = float(1 - judge.least / judge.f(np.asarray(result.x)))
        assert 1e-3 < error <= result.gap


def test_zeros_are_exact():
    A, b = gaussian()
    result = pdncg(least_squares(A, b), np.zeros(12), 2.0)
    inside = abs(A.T @ (A @ result.x - b)) < 1.99
    assert 0 < inside.sum() < 12
    np.testing.assert_array_equal(result.x == 0, inside)


@pytest.mark.parametrize("mu", [0.0, 1e-3])
@pytest.mark.parametrize("shape", [(7, 28), (20, 21), (30, 30)])
def test_a_perfect_fit_does_not_run_down_a_null_direction(shape, mu):
    A, b = gaussian(shape)
    A[:, 1:] = A[:, :1] + A[:, 1:] / 1000
    assert_solved(posed("dense-squares-l1-any", A, b + 10, 0.0, mu=mu))


def test_a_tau_below_the_rounding_of_the_gradient():
    A, _ = gaussian()
    assert_solved(posed("dense-huber-l1-any", A, A[:, :3].sum(axis=1), 1e-9))


def test_a_group_of_wildly_scaled_columns():
    A, b = gaussian((6, 24))
    A *= 2.0 ** np.tile([-27, 0, 27], 8)
    for tau in (0.0, 1e-3):
        assert_solved(posed("dense-squares-group-any", A, b, tau, groups=np.arange(24) // 3))


@pytest.mark.parametrize(("below", "tol"), [(1e-15, 1e-8), (1e-10, 1e-8), (1e-5, 1e-3)])
def test_tau_just_under_tau_max(below, tol):
    A, b = gaussian()
    assert_solved(posed("dense-squares-l1-any", A, b, abs(b @ A).max() * (1 - below), tol=tol))


def test_balanced_classes_leave_the_intercept_nothing_to_gain():
    A = np.c_[gaussian(SHAPES["wide"])[0], np.ones(9)]
    form, tau = "dense-multinomial-group-wide-intercept", np.r_[np.full(20, 99.0), 0]
    case = posed(form, A, np.arange(9) % 3, tau, intercept=True, groups=np.arange(21))
    assert_solved(case, steps=2)


def test_a_free_coordinate_along_which_the_loss_is_flat():
    A = np.c_[[0.1, 0.2, -0.3, 0, 0], [0, 0, 0, 1.0, 2.0]]
    b = np.array([50.0, 60.0, 70.0, 1.0, 2.0])
    assert_solved(posed("dense-huber-l1-any", A, b, np.array([0, 0.5])), steps=20)


def test_huber_from_a_start_where_no_row_has_curvature():
    A, b = gaussian((11, 30))
    assert_solved(posed("dense-huber-l1-any", A, b + 5 * np.sign(b), 0.0, delta=1e-3), steps=200)


def test_the_search_does_not_stop_short_of_a_hinge():
    def change(move):
        return 1e6 * jnp.maximum(move[0] - 0.3, 0) ** 2 - move[0]

    line = change, jnp.zeros(1), jnp.ones(1), -jnp.ones(1), None, None
    assert backtrack(*line)[1] == 0.25
    x = backtrack(*line, hinges=True)[0]
    assert x[0] > 0.3 and change(x) < 0


@pytest.mark.parametrize("tol", [1e-8, 1e-4])
def test_an_outlier_that_supplies_all_the_curvature(tol):
    A, noise = gaussian()
    y = np.sign(A[:, 0] + noise)
    A[0, 0] = y[0] * 1e10
    assert_solved(posed("opaque-logistic-l1-tall", A, y, 1.0, tol=tol))


@pytest.mark.parametrize(
    ("form", "outlier"),
    [
        ("dense-logistic-l1-any-f32", 1e5),
        ("dense-logistic-l1-any-f32", 1e7),
        ("opaque-logistic-l1-tall", 1e15),
    ],
)
def test_an_outlier_in_an_unpenalised_column_excuses_no_other_row(form, outlier):
    A, noise = gaussian()
    y = np.sign(A[:, 0] + noise)
    A[0, 0] = y[0] * outlier
    finding = examine(posed(form, A, y, np.r_[0, np.ones(11)]))
    assert finding.kind not in trial.FAULTS, finding.detail
    assert finding.kind == trial.CONVERGED or outlier > 1e7


def test_curvature_that_has_vanished_proves_no_minimum():
    assert examine(draw(FORMS["dense-logistic-l1-any-f32"], 12, 17)).kind == trial.REFUSED


@pytest.mark.parametrize("number", [3, 10])
def test_total_variation_along_a_direction_flatter_than_float32(number):
    assert examine(draw(FORMS["dense-squares-tv-tall-f32"], 90417, number)).kind not in trial.FAULTS


def test_the_dual_of_a_group_whose_squares_underflow():
    assert_solved(draw(FORMS["lambda-squares-group-wide-f32"], 90417, 6))


@pytest.mark.parametrize(
    ("form", "number"), [("dense-multinomial-l1-tall", 0), ("lambda-rate-l1-tall", 29)]
)
def test_a_null_direction_of_the_classes_and_a_step_to_the_edge_of_a_domain(form, number):
    assert_solved(draw(FORMS[form], 501, number))


def test_a_smoothed_descent_may_raise_the_unsmoothed_objective():
    assert_solved(draw(FORMS["lambda-cauchy-group-tall"], 1, 0))


@pytest.mark.parametrize(
    ("form", "seed", "number"),
    [
        pytest.param("dense-squares-l1-long-eq", 12311, 6, id="a residual that costs"),
        pytest.param("dense-squares-l1-long-eq", 12312, 51, id="a singular Hessian"),
        pytest.param("dense-squares-l1-tall-f32-eq", 12312, 101, id="squares that underflow"),
    ],
)
def test_constraints_against_rounding(form, seed, number):
    assert_solved(draw(FORMS[form], seed, number), steps=30)


@pytest.mark.parametrize("number", [13, 24])
def test_a_contradiction_beside_a_row_that_takes_no_part_in_it(number):
    assert examine(draw(FORMS["dense-squares-l1-long-eq"], 1, number)).kind == trial.REFUSED


def test_a_constant_that_hides_the_whole_gain():
    assert_solved(draw(FORMS["opaque-huber-l1-tiny-f32"], 12, 47))


def test_a_gap_at_tau_max_is_held_to_the_objectives_rounding():
    assert_solved(draw(FORMS["dense-huber-l1-any"], 12, 80))


def test_empty_columns_under_a_total_variation_that_does_not_act():
    assert_solved(draw(FORMS["dense-squares-tv-tall"], 12, 72))


def test_a_slope_that_cancels_to_zero_is_not_the_perturbations():
    A = gaussian(SHAPES["tiny"])[0]
    assert_solved(posed("opaque-huber-l1-tiny-f32", A, np.zeros(6), 1.0, mu=0.125), steps=0)


@pytest.mark.parametrize("recognise", [False, True])
def test_the_rounding_of_a_gradient_beside_zero_does_not_move_a_minimum_there(recognise):
    for seed in range(8):
        A = np.random.default_rng(seed).integers(-3, 4, (6, 3)).astype(np.float32)

        def phi(x, A=A):
            return optax.huber_loss(A @ x, delta=np.float32(2e-8)).sum()

        result = pdncg(phi, np.zeros(3, np.float32), 0.0, recognise=recognise)
        assert result.converged and result.objective == 0 and not np.any(result.x)


@pytest.mark.parametrize("form", ["lambda-squares-l1-tall", "opaque-squares-l1-tall-f32"])
def test_nothing_to_fit_with_smoothing(form):
    assert_solved(posed(form, gaussian()[0], np.zeros(24), 1.0, mu=0.125), steps=0)


def test_a_float32_solution_as_small_as_the_step_round_a_kink():
    A, b = gaussian()
    finding = examine(posed("opaque-squares-l1-tall-f32", A * 2.0**27, b * 2.0**-22, 100.0))
    assert finding.kind not in trial.FAULTS, finding.detail


def test_a_tiny_probability_is_not_rounded_into_the_conjugates_domain():
    assert_solved(draw(FORMS["jit-logistic-l1-wide-f32-mu"], 2, 1))


def test_a_step_that_ends_at_an_outliers_knee_proves_nothing():
    assert_solved(draw(FORMS["opaque-sqhinge-l1-wide"], 11, 18))


def test_the_objective_of_a_recognised_loss_is_free_of_the_nudge():
    assert_solved(draw(FORMS["lambda-squares-group-wide-f32"], 11, 19))


def test_a_penalised_direction_too_flat_for_float32_is_not_forgiven():
    finding = examine(draw(FORMS["lambda-squares-group-wide-f32"], 11, 1))
    assert finding.kind not in trial.FAULTS, finding.detail


def test_smoothing_far_wider_than_the_differences():
    A, b = gaussian()
    differences = np.diff(np.eye(12), axis=0)
    assert_solved(posed("dense-squares-tv-tall", A, b, 1e9, mu=1e3, W=differences))


def test_a_solution_smaller_than_the_perturbation_of_zeros_is_not_claimed():
    A, b = gaussian()
    assert (
        examine(posed("opaque-squares-l1-tall-f32", 1e8 * A, 1e-13 * b, 1e-7)).kind
        not in trial.FAULTS
    )
