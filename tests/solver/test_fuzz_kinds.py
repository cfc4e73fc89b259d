"""Faults of the corrected steps that the fuzzer found: stiff rows, flat losses and specks."""

import warnings
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import linprog

from benchmarks.fuzz.cases import draw
from benchmarks.fuzz.forms import FORMS
from benchmarks.fuzz.judge import Judge
from benchmarks.fuzz.reference import EPS
from benchmarks.fuzz.trial import FAULTS, examine
from pdncg_jax import (
    ConvergenceWarning,
    group_norm,
    hinge,
    least_squares,
    linear_model,
    pdncg,
    quantile,
)
from pdncg_jax._solver import resuming
from tests.solver.test_fuzz import assert_solved, gaussian

pytestmark = pytest.mark.skipif(EPS > 1e-18, reason="long double is no wider than float64 here")


@pytest.fixture(autouse=True)
def one_attempt(monkeypatch):
    monkeypatch.setattr(resuming, "MOST_BYTES", 0)


@pytest.mark.parametrize("tau", [1e-8, 1e-10])
@pytest.mark.parametrize("seed", range(3))
def test_every_row_is_fitted_under_a_very_light_penalty(seed, tau):
    """The solution is then that of basis pursuit, which is a linear programme without tau."""
    A, b = gaussian((15, 25), seed)
    least = linprog(np.ones(50), A_eq=np.hstack([A, -A]), b_eq=b).x
    result = pdncg(quantile(A, b, 0.3), np.zeros(25), tau)
    assert result.converged and result.steps <= 30
    np.testing.assert_allclose(result.x, least[:25] - least[25:], atol=1e-4)


@pytest.mark.parametrize("number", [32, 152])
def test_a_perfect_fit_whose_loss_is_all_rounding(number):
    assert_solved(draw(FORMS["dense-quantile-l1-any"], 25002, number))


@pytest.mark.parametrize("number", [3, 29, 36, 41, 50, 107])
def test_a_loss_that_is_mostly_flat_under_total_variation(number):
    case = draw(FORMS["sparse-huber-tv-tall"], 25001, number)
    assert_solved(replace(case, form=case.form._replace(route="dense")), steps=200)


def test_nothing_to_fit_inside_bounds():
    assert_solved(draw(FORMS["dense-squares-tv-tall-box"], 25001, 11))
    assert_solved(draw(FORMS["dense-quantile-l1-any-box"], 25001, 29))


def test_a_perfect_fit_under_an_analysis_penalty_that_does_not_act():
    assert_solved(draw(FORMS["dense-squares-analysis-wide"], 25001, 12))


def test_the_judges_own_point_meets_the_constraints():
    """The least norm is that of a vertex that was found and proved in rational arithmetic."""
    judge = Judge(draw(FORMS["dense-pursuit-l1-long"], 25001, 37))
    assert judge.violation(judge.x) <= 1
    np.testing.assert_allclose(float(judge.least), 1245.6610953979448, rtol=1e-10)


@pytest.mark.parametrize("columns", [12, 136])
def test_a_gradient_whose_squares_underflow_still_moves_its_group(columns):
    """In other units the problem is an ordinary one."""
    A, b = gaussian((24, columns))
    groups, unit = group_norm(np.arange(columns) // 2), np.float32(2.0**-37)
    expected = pdncg(least_squares(A, b), np.zeros(columns), 3.0, penalty=groups)
    tiny = least_squares(*(unit * a.astype(np.float32) for a in (A, b)))
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        result = pdncg(tiny, np.zeros(columns, np.float32), 3 * unit**2, penalty=groups)
    excess = float(result.objective) / float(unit) ** 2 / float(expected.objective) - 1
    assert abs(excess) < 1e-4 or not result.converged


def test_the_objective_counts_a_group_whose_squares_underflow():
    assert_solved(draw(FORMS["dense-squares-l1-any-f32-complex"], 25004, 18))


@pytest.mark.parametrize(("seed", "number"), [(25004, 26), (25008, 53)])
def test_curvature_that_a_far_start_had_excuses_no_slope_of_a_descent(seed, number):
    finding = examine(draw(FORMS["opaque-cauchy-l1-tall-f32"], seed, number))
    assert finding.kind not in FAULTS, finding.detail


def test_a_start_far_along_a_ray_of_the_constraints_loses_no_coefficient(monkeypatch):
    monkeypatch.undo()  # it is the second attempt that finds the proof
    assert_solved(draw(FORMS["dense-squares-l1-wide-box-eq"], 25006, 39))


@pytest.mark.parametrize("number", [230, 268])
def test_constraints_on_a_column_that_only_a_ridge_and_the_penalty_hold(number):
    assert_solved(draw(FORMS["lambda-squares-l1-wide-l2-eq"], 25006, number))


@pytest.mark.parametrize("number", [12, 41])
def test_constraints_that_leave_flat_directions(number):
    assert_solved(draw(FORMS["jit-squares-l1-wide-eq"], 25005, number))


@pytest.mark.parametrize(("seed", "number"), [(25006, 130), (25007, 18)])
def test_constraints_on_a_column_that_a_function_does_not_feel(seed, number):
    assert_solved(draw(FORMS["opaque-squares-l1-tall-box-eq"], seed, number))


@pytest.mark.parametrize("number", [17, 19])
def test_dependent_columns_under_a_very_light_penalty(number):
    assert_solved(draw(FORMS["dense-quantile-l1-long"], 25008, number))


@pytest.mark.parametrize("seed", range(4))
def test_a_hinge_under_a_very_light_penalty_finds_the_hard_margin(seed):
    A, b = gaussian((15, 25), seed)
    margins = np.sign(b)[:, None] * A
    least = linprog(np.ones(50), np.hstack([-margins, margins]), -np.ones(15)).fun
    result = pdncg(hinge(A, np.sign(b)), np.zeros(25), 1e-10)
    assert result.converged
    np.testing.assert_allclose(result.objective, 1e-10 * least, rtol=1e-7)


def test_a_descent_to_a_perfect_fit_at_zero_gets_there():
    A = gaussian((24, 12))[0]
    tau = np.where(np.arange(12) < 2, 0.0, 1.0)
    result = pdncg(lambda x: jnp.sum(jnp.log1p((A @ x) ** 2)), np.ones(12), tau, convex=False)
    assert result.converged and result.steps < 40 and not np.any(result.x)


def test_a_descent_is_not_forgiven_by_curvature_that_it_only_assumes(monkeypatch):
    monkeypatch.undo()
    assert_solved(draw(FORMS["opaque-cauchy-l1-tall-f32"], 25010, 11))


@pytest.mark.parametrize(
    ("seed", "number"),
    [
        pytest.param(26001, 145, id="rounding of x drowns the loss"),
        pytest.param(26002, 731, id="a constant drowns the loss"),
        pytest.param(26001, 206, id="the row norms have not settled"),
        pytest.param(26001, 906, id="the gradient overflows to zero"),
        pytest.param(26001, 910, id="a tiny objective makes a seed vast"),
        pytest.param(26003, 178, id="the perturbation shows"),
    ],
)
def test_a_descent_in_float32_makes_no_false_claim(seed, number):
    assert examine(draw(FORMS["opaque-cauchy-l1-tall-f32"], seed, number)).kind not in FAULTS


def test_basis_pursuit_claims_no_bound_that_is_finer_than_its_misfit():
    assert examine(draw(FORMS["dense-pursuit-l1-wide-f32"], 25010, 3)).kind not in FAULTS


@pytest.mark.parametrize("route", ["recognised", "general", "rows"])
def test_a_gradient_that_is_lost_to_rounding_proves_nothing(route, monkeypatch):
    """Every residual is far inside Huber's width, so the solution is the lasso's."""
    A, b = (a.astype(np.float32) for a in gaussian((24, 12)))
    b, x0, tau = b * np.float32(1e-8), np.zeros(12, np.float32), 1e-8

    def rows(z):
        return optax.huber_loss(z, b, delta=10.0).sum()

    def solved():
        phi = linear_model(A, rows) if route == "rows" else lambda x: rows(A @ x)
        return pdncg(phi, x0, tau, recognise=route != "general")

    with pytest.warns(ConvergenceWarning):
        assert not solved().converged
    monkeypatch.undo()  # the second attempt is in float64
    result, lasso = solved(), pdncg(least_squares(A, b), np.zeros(12), tau)
    assert result.converged and np.any(lasso.x)
    np.testing.assert_allclose(result.x, lasso.x, atol=1e-11)


def test_a_contradiction_does_not_pass_for_the_rounding_of_a_large_unknown():
    finding = examine(draw(FORMS["dense-squares-l1-wide-box-eq"], 25016, 6))
    assert finding.detail.startswith("INFEASIBLE")


def test_a_descent_that_starts_at_a_perfect_fit_at_zero_stays_there():
    finding = examine(draw(FORMS["opaque-cauchy-l1-wide-box"], 25015, 31))
    assert finding.detail.startswith("CONVERGED in 0 steps") and finding.kind not in FAULTS


def test_weights_from_a_far_start_do_not_loosen_the_proof_of_a_concave_penalty():
    assert_solved(draw(FORMS["sparse-logistic-mcp-any-l2"], 25017, 15))
