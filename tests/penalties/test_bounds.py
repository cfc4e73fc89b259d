"""Bounds and the sparse group norm, against CVXPY, SciPy and differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax.scipy.special import xlogy

from pdncg_jax import (
    Status,
    cross_validate,
    group_norm,
    least_squares,
    logistic,
    path,
    pdncg,
    sparse_group,
    tau_max,
    total_variation,
)
from tests.reference import COLUMNS, ZERO, regression

A, b = regression()
PHI = least_squares(A, b)
GROUPS = np.arange(COLUMNS) // 3
MIXED = (
    np.array([-np.inf, -0.5, 0.2, 0, 0, -1, 0.3, -np.inf, -2, 0, -1, -1]),
    np.array([1.0, np.inf, 0.6, np.inf, 0, -0.1, 0.3, 0, 2, 1, 1, np.inf]),
)
BOXES = {"positive": (0, np.inf), "negative": (-np.inf, 0), "mixed": MIXED}


def blocks(x, groups=GROUPS, weights=None):
    sizes = cp.hstack([cp.norm(x[groups == g]) for g in np.unique(groups)])
    return cp.sum(sizes) if weights is None else weights @ sizes


def reference(norm, bounds=(-np.inf, np.inf), A=A, b=b):
    x = cp.Variable(A.shape[1])
    lower, upper = (np.broadcast_to(side, x.shape) for side in bounds)
    inside = [x >= np.maximum(lower, -1e3), x <= np.minimum(upper, 1e3)]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2 + norm(x)), inside)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
    return x.value, problem.value


def assert_solves(result, expected, bounds=(-np.inf, np.inf), zeros=True):
    x, found = expected[0], np.asarray(result.x)
    assert result.converged
    np.testing.assert_allclose(found, x, atol=3e-4)
    for corner in (*bounds, *[0.0] * zeros):
        np.testing.assert_array_equal(found == corner, abs(x - corner) < 1e-6)


@pytest.mark.parametrize("tau", [0.0, 8.0])
@pytest.mark.parametrize("box", BOXES)
def test_bounds_are_met_exactly(box, tau):
    expected = reference(lambda x: tau * cp.norm1(x), BOXES[box])
    result = pdncg(PHI, ZERO + 5, tau, bounds=BOXES[box])
    assert_solves(result, expected, BOXES[box])
    assert result.objective == pytest.approx(expected[1], rel=1e-8)
    assert result.gap <= 1e-8


@pytest.mark.parametrize("tau", [0.0, 1e-22])
@pytest.mark.parametrize("constant", [0.0, 1.0])
def test_a_bound_does_not_push_away_the_coefficient_of_a_useless_column(constant, tau):
    labels = np.sign(b + 3 * b.std() * np.sin(np.arange(len(b))))
    useless = np.column_stack([np.full(len(b), constant), A[:, 1:]])
    x, intercept = cp.Variable(COLUMNS - 1, nonneg=True), cp.Variable()
    loss = cp.sum(cp.logistic(cp.multiply(-labels, A[:, 1:] @ x + intercept)))
    cp.Problem(cp.Minimize(loss)).solve(cp.CLARABEL)
    phi = logistic(useless, labels, intercept=True)
    result = pdncg(phi, np.zeros(COLUMNS + 1), tau, bounds=(0, np.inf))
    assert result.converged
    assert result.x[0] == 0
    np.testing.assert_allclose(result.x[1:], np.r_[x.value, intercept.value], atol=1e-3)


def test_a_bounded_coefficient_that_the_loss_comes_to_feel_is_solved_for():
    """Each row ties a coefficient to the next, and at first only the last row has any loss."""
    size = 12
    chain = np.eye(size) - 1.5 * np.eye(size, k=1)
    data = np.vstack([chain, -0.02 * np.eye(size)])
    offset = np.r_[np.full(size - 1, 2.0), -5, np.full(size, 1.0)]
    x = cp.Variable(size, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(cp.pos(1 - offset - data @ x))))
    problem.solve(cp.CLARABEL)

    def phi(x):
        return jnp.sum(jnp.maximum(1 - offset - data @ x, 0) ** 2)

    result = pdncg(phi, np.zeros(size), 0.0, bounds=(0, np.inf))
    assert result.converged
    assert result.objective == pytest.approx(problem.value, rel=1e-6)
    assert result.steps <= 60


def test_bounds_with_mu():
    def smoothed(x):
        return 8 * cp.sum(cp.norm(cp.vstack([x, np.full(COLUMNS, 0.1)]), axis=0))

    result = pdncg(PHI, ZERO, 8.0, 0.1, bounds=MIXED)
    assert_solves(result, reference(smoothed, MIXED), MIXED, zeros=False)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_wide_ill_conditioned_nnls(form):
    random, places = np.random.default_rng(0), np.linspace(0, 1, 300)
    blur = np.exp(-(((np.linspace(0, 1, 120)[:, None] - places) / 0.03) ** 2))
    blur *= blur > 1e-6
    y = blur @ (random.random(300) < 0.05) + 0.01 * random.normal(size=120)
    result = pdncg(least_squares(form(blur), y), np.zeros(300), 0.0, bounds=(0, None))
    least = scipy.optimize.nnls(blur, y, maxiter=10**4)[1] ** 2 / 2
    assert result.converged and result.steps < 300 and result.x.min() == 0
    assert result.objective == pytest.approx(least, rel=1e-8)


def test_phi_is_never_called_outside():
    seen = []

    def phi(x):
        jax.debug.callback(seen.append, x)
        return jnp.sum(jnp.logaddexp(A @ x - b, b - A @ x))

    result = pdncg(phi, ZERO - 3, 1.0, bounds=MIXED)
    jax.effects_barrier()
    assert result.converged and len(seen) > 5
    assert np.all((np.array(seen) >= MIXED[0]) & (np.array(seen) <= MIXED[1]))


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_entropy_leaves_the_bound_where_it_is_infinitely_curved(start):
    c = np.linspace(-3, 6, COLUMNS)
    result = pdncg(lambda x: jnp.sum(xlogy(x, x) + c * x), ZERO + start, 0.5, bounds=(0, None))
    assert result.converged
    assert result.objective == pytest.approx(-np.exp(-1.5 - c).sum(), rel=1e-7)


def test_positivity_with_groups_and_total_variation():
    positive = BOXES["positive"]
    result = pdncg(PHI, ZERO, 9.0, penalty=group_norm(GROUPS), bounds=positive)
    assert_solves(result, reference(lambda x: 9 * blocks(x), positive), positive)
    result = pdncg(PHI, ZERO, 9.0, penalty=total_variation(), bounds=positive)
    assert_solves(result, reference(lambda x: 9 * cp.tv(x), positive), positive, zeros=False)


def test_a_built_in_intercept_is_free():
    result = pdncg(least_squares(A, b - 50, intercept=True), np.zeros(13), 8.0, bounds=(0, None))
    x = reference(lambda x: 8 * cp.norm1(x), (0, np.inf), A - A.mean(0), b - b.mean())[0]
    np.testing.assert_allclose(result.x, [*x, np.mean(b - 50 - A @ x)], atol=1e-5)


@pytest.mark.parametrize("box", ["negative", "mixed"])
def test_a_path_starts_where_x_is_nearest_to_zero(box):
    bounds = BOXES[box]
    top, nearest = float(tau_max(PHI, ZERO, bounds=bounds)), np.clip(ZERO, *bounds)
    x = path(PHI, ZERO, [1.001 * top, 0.999 * top, 8.0], bounds=bounds).x
    assert np.all(x[0] == nearest) and np.any(x[1] != nearest)
    np.testing.assert_allclose(x[2], reference(lambda x: 8 * cp.norm1(x), bounds)[0], atol=1e-5)


def test_cross_validation_keeps_to_the_bounds():
    chosen = cross_validate(least_squares, A, b, n_taus=3, folds=2, bounds=(0, None))
    expected = reference(lambda x: chosen.tau * cp.norm1(x), (0, np.inf))
    assert_solves(chosen.result, expected)


def test_traced_bounds_have_derivatives_and_a_status():
    def fit(upper, tau):
        result = pdncg(PHI, ZERO, tau, bounds=(-0.5, upper))
        return result.objective + jnp.sum(jnp.sin(result.x)), result.status

    compiled = jax.jit(fit)
    slopes, status = jax.grad(fit, (0, 1), has_aux=True)(0.8, 8.0)
    for slope, h in zip(slopes, 1e-4 * np.eye(2), strict=True):
        ends = [compiled(0.8 + k * h[0], 8.0 + k * h[1])[0] for k in (1, -1)]
        np.testing.assert_allclose(slope, (ends[0] - ends[1]) / 2e-4, rtol=1e-5)
    assert status == Status.CONVERGED
    assert compiled(-0.6, 8.0)[1] == Status.INVALID_INPUT


@pytest.mark.parametrize(
    ("bounds", "tau", "words"),
    [
        ((1, 0), 1.0, "lower <= upper"),
        ((np.nan, None), 1.0, "lower <= upper"),
        ((np.inf, None), 1.0, "finite x"),
        (0, 1.0, "must be a pair"),
        ((np.zeros(5), None), 1.0, "lower side of bounds has shape"),
        ((1, 2), ZERO + np.inf, "bounds exclude 0"),
    ],
)
def test_bad_bounds_are_named(bounds, tau, words):
    with pytest.raises((ValueError, TypeError), match=words):
        pdncg(PHI, ZERO, tau, bounds=bounds)


@pytest.mark.parametrize(
    ("ratio", "weights"), [(0.5, None), (0.0, None), (1.0, None), (0.3, np.array([0, 1, 2, 3.0]))]
)
def test_sparse_groups_have_zeros_at_both_levels(ratio, weights):
    def norm(x):
        return ratio * cp.norm1(x) + (1 - ratio) * blocks(x, weights=weights)

    penalty = sparse_group(GROUPS, ratio, weights)
    result, expected = pdncg(PHI, ZERO, 12.0, penalty=penalty), reference(lambda x: 12 * norm(x))
    assert_solves(result, expected)
    assert result.objective == pytest.approx(expected[1], rel=1e-8)
    top = float(tau_max(PHI, ZERO, penalty=penalty))
    above, below = (pdncg(PHI, ZERO, k * top, penalty=penalty).x for k in (1.001, 0.999))
    assert not above.any() and below.any()


@pytest.mark.thorough
def test_wide_sparse_groups_with_positivity():
    (wide, y), groups, positive = regression(1, 60, 300), np.arange(300) % 50, (0, np.inf)
    expected = reference(lambda x: 3 * (cp.norm1(x) + blocks(x, groups)), positive, wide, y)
    options = {"penalty": sparse_group(groups), "bounds": positive}
    assert_solves(pdncg(least_squares(wide, y), np.zeros(300), 6.0, **options), expected)


def test_sparse_groups_under_vmap_and_grad():
    def fit(tau, ratio):
        result = pdncg(PHI, ZERO, tau, penalty=sparse_group(GROUPS, ratio))
        return result.objective + jnp.sum(jnp.sin(result.x))

    ends = jax.vmap(fit, (0, None))(np.array([12.001, 11.999]), 0.5)
    slopes = jax.grad(fit, (0, 1))(12.0, 0.5)
    np.testing.assert_allclose(slopes[0], (ends[0] - ends[1]) / 0.002, rtol=1e-4)
    np.testing.assert_allclose(slopes[1], (fit(12.0, 0.501) - fit(12.0, 0.499)) / 0.002, rtol=1e-3)


def test_a_bad_l1_ratio_is_named():
    with pytest.raises(ValueError, match="l1_ratio"):
        sparse_group(GROUPS, 1.5)
