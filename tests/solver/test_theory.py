"""The paper's lemmas and theorems, checked on `init` and `step` against dense NumPy."""

from functools import cache
from itertools import pairwise
from typing import NamedTuple

import jax
import numpy as np
import pytest
from numpy.linalg import eigvalsh, norm
from numpy.testing import assert_allclose

from pdncg_jax import (
    init,
    least_squares,
    logistic,
    pdncg,
    primal_dual_hvp,
    smoothed_objective,
    step,
)
from tests import reference
from tests.reference import C2, C3, COLUMNS, ZERO

TAU, RIDGE = 3.0, 0.5
pytestmark = pytest.mark.parametrize(("seed", "mu"), [(0, 1e-1), (1, 1e-2), (2, 1e-4)])
both_losses = pytest.mark.parametrize("kind", ["squares", "logistic"])


class Problem(NamedTuple):
    phi: object
    dense: object
    least: float  # the paper's bounds on the eigenvalues of the loss's Hessian
    greatest: float


@cache
def problem(kind, seed):
    if kind == "squares":
        A, b = reference.regression(seed)
        return Problem(least_squares(A, b), reference.Squares(A, b), *eigvalsh(A.T @ A)[[0, -1]])
    A, y = reference.classification(seed)
    greatest = norm(A, 2) ** 2 / 4 + RIDGE
    return Problem(logistic(A, y, l2=RIDGE), reference.Logistic(A, y, RIDGE), RIDGE, greatest)


@cache
def iterates(kind, seed, mu, adaptive=False):
    """Each state and the step taken from it, from a far start until the gradient is tiny."""
    phi, dense, *_ = problem(kind, seed)
    state, rows = init(phi, 3 * np.random.default_rng(seed).normal(size=COLUMNS), TAU, mu), []
    for _ in range(100):
        following, info = step(phi, state, TAU, mu, adaptive=adaptive)
        rows.append(jax.tree.map(np.asarray, (state, info)))
        if norm(reference.gradient(dense, np.asarray(state.x), TAU, mu)) < 1e-9:
            return rows
        state = following
    raise AssertionError("The iteration did not converge in 100 steps.")


def matrix(phi, x, y, mu):
    return np.array([primal_dual_hvp(phi, x, y, v, TAU, mu) for v in np.eye(COLUMNS)])


def points(seed, mu):
    """Primal points of every size beside mu, with duals in the unit box."""
    random = np.random.default_rng(seed)
    return [(s * random.normal(size=COLUMNS), random.uniform(-1, 1, COLUMNS)) for s in (0, mu, 1)]


@both_losses
def test_the_objective_and_its_gradient(kind, seed, mu):
    phi, dense, *_ = problem(kind, seed)
    for x, _ in points(seed, mu):
        value, slope = jax.value_and_grad(smoothed_objective, 1)(phi, x, TAU, mu)
        assert_allclose(value, reference.objective(dense, x, TAU, mu), rtol=1e-13)
        assert_allclose(slope, reference.gradient(dense, x, TAU, mu), atol=1e-10)


@both_losses
def test_the_product_is_that_of_the_explicit_matrix(kind, seed, mu):
    phi, dense, *_ = problem(kind, seed)
    for x, y in points(seed, mu):
        expected = reference.primal_dual_matrix(dense, x, y, TAU, mu)
        assert_allclose(matrix(phi, x, y, mu), expected, rtol=1e-11, atol=1e-11)


@both_losses
def test_bounds_on_the_eigenvalues(kind, seed, mu):
    phi, _, least, greatest = problem(kind, seed)
    for x, y in points(seed, mu):
        values = eigvalsh(matrix(phi, x, y, mu))
        assert least < values[0] and values[-1] <= greatest + 1.3 * TAU / mu
        agreeing = eigvalsh(matrix(phi, x, abs(y) * np.sign(x), mu))
        assert agreeing[-1] <= (greatest + TAU / mu) * (1 + 1e-12)


def test_the_papers_upper_bound_needs_x_and_y_to_agree_in_sign(seed, mu):
    """With y = -1, `mu D (1 - D x y)` peaks at `3 sqrt(3) / 4`, not at the paper's 1."""
    phi, dense, *_ = problem("squares", seed)
    x = np.full(COLUMNS, mu / np.sqrt(3))
    penalty = matrix(phi, x, -np.ones(COLUMNS), mu) - dense.hessian(x)
    assert_allclose(np.diag(penalty), 3 * np.sqrt(3) / 4 * TAU / mu)


@both_losses
def test_the_matrix_is_the_hessian_at_the_solution(kind, seed, mu):
    phi, dense, *_ = problem(kind, seed)
    (x, y), _ = iterates(kind, seed, mu)[-1]
    assert_allclose(matrix(phi, x, y, mu), reference.hessian(dense, x, TAU, mu), rtol=1e-6)


@both_losses
@pytest.mark.parametrize("adaptive", [False, True])
def test_each_step_is_the_dense_one(kind, seed, mu, adaptive):
    dense = problem(kind, seed).dense
    compared = 0
    for (before, info), (after, _) in pairwise(iterates(kind, seed, mu, adaptive)):
        if info.decrement > 1e-9:  # below this, the dense search compares rounding errors
            x, y, d, length = reference.step(dense, *before, TAU, mu, adaptive)
            assert info.step_length == length
            assert norm(info.direction - d) <= 1e-4 * norm(d)
            assert_allclose(after.x, x, atol=1e-4 * norm(d))
            assert_allclose(after.y, y, atol=1e-4)
            compared += 1
    assert compared >= 4


def test_a_lambda_takes_the_same_steps(seed, mu):
    A, b = reference.regression(seed)
    (before, _), (after, _) = iterates("squares", seed, mu)[:2]

    def phi(x, A, b):  # the matrix cannot be recognised in this
        return x @ (A.T @ A) @ x / 2 - (b @ A) @ x

    assert_allclose(step(phi, before, TAU, mu, args=(A, b))[0], after, atol=1e-9)


@both_losses
def test_cg_from_zero_gives_the_decrement_for_free(kind, seed, mu):
    dense = problem(kind, seed).dense
    for (x, y), (decrement, _, d) in iterates(kind, seed, mu)[:6]:
        H = reference.primal_dual_matrix(dense, x, y, TAU, mu)
        g = reference.gradient(dense, x, TAU, mu)
        assert_allclose([d @ H @ d, -d @ g], decrement, rtol=1e-6)
        assert norm(H @ d + g) <= 0.1 * norm(g)


@both_losses
def test_the_dual_stays_in_the_box_and_tends_to_dx(kind, seed, mu):
    states = [state for state, _ in iterates(kind, seed, mu)]
    assert max(abs(y).max() for _, y in states) == 1  # so the projection was needed
    best = reference.minimiser(problem(kind, seed).dense, TAU, mu)
    assert_allclose(states[0].y, states[0].x / np.hypot(mu, states[0].x))
    assert_allclose(states[-1].x, best, atol=1e-8)
    assert_allclose(states[-1].y, best / np.hypot(mu, best), atol=1e-7)


@both_losses
def test_monotone_decrease_and_the_least_step(kind, seed, mu):
    _, dense, least, greatest = problem(kind, seed)
    shortest = C3 * least / (greatest + TAU / mu)
    for (before, info), (after, _) in pairwise(iterates(kind, seed, mu)):
        old, new = (reference.objective(dense, state.x, TAU, mu) for state in (before, after))
        assert info.step_length >= shortest
        assert old - new >= C2 * info.step_length * info.decrement - 1e-14 * old


@both_losses
def test_unit_steps_and_quadratic_convergence_near_the_solution(kind, seed, mu):
    dense, rows = problem(kind, seed).dense, iterates(kind, seed, mu, adaptive=True)
    sizes = np.array([norm(reference.gradient(dense, state.x, TAU, mu)) for state, _ in rows])
    near = np.flatnonzero(sizes[:-1] < 1e-2)
    assert 1 <= len(near) <= 4  # seven digits; the fixed eta gains about one a step
    assert all(rows[k][1].step_length == 1 for k in near)
    assert (sizes[near + 1] <= 50 * sizes[near] ** 2 + 1e-11).all()


def test_the_smoothing_error_shrinks_with_mu(seed, mu):
    phi, dense, *_ = problem("squares", seed)
    tau = 10 * TAU  # large enough to make zeros, where the error arises
    best, errors = reference.minimiser(dense, tau), []
    for smoothing in (mu, mu / 10, mu / 100):
        result = pdncg(phi, ZERO, tau, smoothing, tol=1e-13)
        errors.append(float(result.objective) - reference.objective(dense, best, tau))
        assert 0 < errors[-1] <= tau * COLUMNS * smoothing
    assert errors[2] < errors[1] / 4 < errors[0] / 16
