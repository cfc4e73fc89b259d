"""`quantile` and `hinge`: losses with a corner in each row."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from pdncg_jax import (
    ConvergenceWarning,
    Status,
    group_norm,
    hinge,
    operator,
    path,
    pdncg,
    quantile,
    tau_max,
    total_variation,
)

ROWS, COLUMNS = 60, 12
rng = np.random.default_rng(0)
A = rng.normal(size=(ROWS, COLUMNS))
B = 2 * A[:, 0] - A[:, 1] + rng.standard_t(2, ROWS) + 5
WEIGHTS, ZERO = 1.0 * rng.integers(0, 4, ROWS), np.zeros(COLUMNS + 1)


def clarabel(A, b, q, tau, weights=1.0, l2=0.0, mu=0.0, positive=False):
    """The optimum and its point. A hinge has the targets -1 and 1, and a q of 0 and 1."""
    x = cp.Variable(A.shape[1] + 1)
    r = b - A @ x[:-1] - x[-1]
    losses = cp.maximum(cp.multiply(q, r), cp.multiply(q - 1, r))
    sizes = cp.norm(cp.vstack([x[:-1], np.full(A.shape[1], mu)]), axis=0) - mu
    total = cp.sum(cp.multiply(weights, losses)) + l2 / 2 * cp.sum_squares(x[:-1])
    total += tau * (cp.sum(sizes) if mu else cp.norm1(x[:-1]))
    problem = cp.Problem(cp.Minimize(total), [x[:-1] >= 0] * positive)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return problem.value, x.value


@pytest.mark.parametrize("q", [0.03, 0.31, 0.9])
@pytest.mark.parametrize("tau", [0.0, 0.5, 4.0])
def test_quantile_regression_ends_on_the_vertex_that_clarabel_nears(q, tau):
    phi = quantile(A, B, q, sample_weight=WEIGHTS, intercept=True)
    result, (least, x) = pdncg(phi, ZERO, tau), clarabel(A, B, q, tau, WEIGHTS)
    assert result.gap <= 1e-8 and result.steps <= 20 and abs(result.y).max() <= 1
    assert_allclose(result.objective, least, rtol=1e-9)
    assert_array_equal(result.x != 0, abs(x) > 1e-7)
    fitted = (abs(phi.predict(result.x) - B) < 1e-12) & (WEIGHTS > 0)
    assert fitted.sum() == np.count_nonzero(result.x)


@pytest.mark.parametrize("tau", [0.0, 3.0])
def test_the_hinge_with_a_ridge_is_a_support_vector_machine(tau):
    signs = np.where(B > 5, 1.0, -1.0)
    result = pdncg(hinge(A, B > 5, l2=0.5, intercept=True), ZERO, tau)
    least, x = clarabel(A, signs, (signs + 1) / 2, tau, l2=0.5)
    assert_allclose(result.objective, least, rtol=1e-9)
    assert_allclose(result.x[:-1], x[:-1], atol=1e-6)


def test_ties_perfect_fits_and_repeated_columns_are_proved():
    twice = np.tile(A[:, :6], 2)
    for matrix, b, tau in [(A, B.round(), 2.0), (A, 0 * B, 1.0), (twice, B, 0.0), (twice, B, 1.0)]:
        phi = quantile(matrix, b, sample_weight=WEIGHTS, intercept=True)
        least = clarabel(matrix, b, 0.5, tau, WEIGHTS)[0]
        assert_allclose(pdncg(phi, ZERO, tau).objective, least, rtol=1e-8, atol=1e-9)
    planted = quantile(A, A[:, 0] + 1, sample_weight=WEIGHTS, intercept=True)
    x = pdncg(planted, ZERO, 0.1).x
    assert_array_equal(np.flatnonzero(x), [0, COLUMNS])
    assert_allclose(x[np.array([0, COLUMNS])], 1, rtol=1e-13)


def test_the_gap_bounds_the_error_of_a_solve_that_is_cut_short():
    phi = quantile(A, B, 0.31, sample_weight=WEIGHTS, intercept=True)
    least = clarabel(A, B, 0.31, 0.5, WEIGHTS)[0]
    for steps in (2, 5):
        with pytest.warns(ConvergenceWarning):
            cut = pdncg(phi, ZERO, 0.5, max_steps=steps)
        assert 1e-8 < 1 - least / cut.objective <= cut.gap


def test_bounds_and_a_given_mu():
    result = pdncg(quantile(A, B, 0.31, intercept=True), ZERO, 2.0, 0.05, bounds=(0, None))
    assert_allclose(result.x, clarabel(A, B, 0.31, 2.0, mu=0.05, positive=True)[1], atol=1e-4)
    assert result.steps <= 25 and result.x[1] == 0


def test_a_wide_sparse_matrix_goes_through_working_sets(plans):
    wide = scipy.sparse.random_array((400, 6000), density=0.01, rng=1, format="csr")
    b = wide[:, :20] @ np.full(20, 5.0) + 0.1 * np.random.default_rng(1).normal(size=400)
    result = pdncg(quantile(wide, b, 0.31, intercept=True), np.zeros(6001), 1.2)
    assert_allclose(result.objective, clarabel(wide, b, 0.31, 1.2)[0], rtol=1e-8)
    assert plans[0].capacity < 6000 and np.count_nonzero(result.x) < 400


def test_an_operator_in_float32():
    narrow = A.astype(np.float32)
    phi = quantile(operator(lambda x: narrow @ x, COLUMNS), B.astype(np.float32), intercept=True)
    result = pdncg(phi, ZERO.astype(np.float32), 4.0)
    assert result.x.dtype == np.float32
    assert_allclose(result.objective, clarabel(A, B, 0.5, 4.0)[0], rtol=1e-4)


@pytest.mark.parametrize("b", [B, B.round()], ids=["continuous", "tied"])
def test_tau_max_is_where_the_first_coefficient_enters(b):
    phi = quantile(A, b, 0.31, sample_weight=WEIGHTS, intercept=True)
    top = float(tau_max(phi, ZERO))
    results = path(phi, ZERO, [top, top * (1 - 1e-5), top / 10])
    assert not results.x[0, :-1].any() and results.x[1, :-1].any()
    assert_allclose(results.objective[2], clarabel(A, b, 0.31, top / 10, WEIGHTS)[0], rtol=1e-9)


def test_jit_and_vmap_over_q_mark_a_bad_one():
    def fit(q):
        return pdncg(quantile(A, B, q, intercept=True), ZERO, 0.5)

    results = jax.jit(jax.vmap(fit))(np.array([0.31, 1.0]))
    assert_array_equal(results.status, [Status.CONVERGED, Status.INVALID_INPUT])
    assert_allclose(results.objective[0], clarabel(A, B, 0.31, 0.5)[0], rtol=1e-9)


def test_derivatives_agree_with_differences():
    def value(A, b, q, tau):
        result = pdncg(quantile(A, b, q, sample_weight=WEIGHTS, intercept=True), ZERO, tau)
        return result.objective + (result.x + result.y) @ np.cos(np.arange(COLUMNS + 1))

    point, random = (A, B, 0.31, 4.0), np.random.default_rng(2)
    for k, slope in enumerate(jax.grad(value, range(4))(*point)):
        move = 1e-6 * random.normal(size=np.shape(point[k]))
        ahead, behind = ((*point[:k], point[k] + m, *point[k + 1 :]) for m in (move, -move))
        assert_allclose(np.sum(slope * move), (value(*ahead) - value(*behind)) / 2, rtol=1e-5)


@pytest.mark.parametrize("q", [0, 1, -0.1, np.nan, [0.2, 0.8]])
def test_a_bad_q_is_named(q):
    with pytest.raises(ValueError, match="q must be"):
        quantile(A, B, q)


@pytest.mark.parametrize("penalty", [total_variation(), group_norm(np.arange(COLUMNS) // 2)])
def test_other_penalties_are_refused(penalty):

    with pytest.raises(ValueError, match="quantile and hinge work with"):
        pdncg(quantile(A, B), ZERO[1:], 1.0, penalty=penalty)
