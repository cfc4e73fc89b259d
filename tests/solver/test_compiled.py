"""What a solve under the caller's `jit` holds, and that each of its plans is right."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

from pdncg_jax import Status, least_squares, logistic, path, pdncg
from pdncg_jax._programs import _Program
from pdncg_jax._solver import loop
from pdncg_jax._solver.costs import Method
from tests import reference
from tests.reference import Logistic, Squares

pytestmark = pytest.mark.usefixtures("standard_promotion")


def lasso(A, b, tau):
    return pdncg(lambda x: jnp.sum((A @ x - b) ** 2) / 2, jnp.zeros(A.shape[1]), tau)


@pytest.mark.parametrize(
    ("shape", "entries", "copies", "operations"),
    [
        ((212, 56), 0, 1, 6_200),
        ((2000, 1000), 0, 1, 11_000),
        ((500, 5000), 0, 2, 15_500),
        ((20_000, 50_000), 600_000, 2, 27_000),
    ],
)
def test_the_program_stays_small(shape, entries, copies, operations, monkeypatch):
    steps, iterate = [], loop.iterate
    monkeypatch.setattr(loop, "iterate", lambda *given: steps.append(1) or iterate(*given))
    A = jax.ShapeDtypeStruct(shape, float)
    if entries:
        A = jax.eval_shape(
            lambda: BCOO((jnp.ones(entries), jnp.ones((entries, 2), "i4")), shape=shape)
        )
    text = jax.jit(lasso).lower(A, np.ones(shape[0]), 1.0).as_text()
    assert len(steps) == copies and text.count(" = ") <= operations


@pytest.mark.parametrize(("form", "most"), [(least_squares, 1), (reference.squares, 2)])
def test_a_small_eager_solve_takes_few_dispatches(form, most, monkeypatch):
    A, b = reference.regression(0, 212, 56)
    phi, calls, run = form(A, b), [], _Program.run
    pdncg(phi, np.zeros(56), 5.0)
    monkeypatch.setattr(_Program, "run", lambda *given: calls.append(1) or run(*given))
    assert pdncg(phi, np.zeros(56), 5.0).converged and len(calls) == most


def test_a_tiny_problem_has_one_program_for_solves_and_paths(compilations):
    A, b = reference.regression(0, 77, 9)
    phi, taus = least_squares(A, b), np.random.default_rng(0).uniform(0, 60, 37)
    pdncg(phi, np.zeros(9), 1.0)
    compilations.clear()
    result = path(phi, np.zeros(9), taus)
    assert not compilations and result.converged.all()
    for x, tau in zip(np.asarray(result.x), taus, strict=True):
        assert reference.violation(Squares(A, b), x, tau) < 1e-6 * tau


def test_one_program_serves_supports_of_every_size(plans):
    A, b = reference.regression(0, 300, 700)
    solve, sizes = jax.jit(lasso), []
    for tau in abs(A.T @ b).max() * np.array([0.5, 1e-2, 1e-3, 1e-5]):
        result = solve(A, b, tau)
        x = np.asarray(result.x)
        assert result.converged and reference.violation(Squares(A, b), x, tau) < 1e-4 * tau + 1e-7
        sizes.append(np.count_nonzero(x))
    assert {plan.method for plan in plans} == {Method.CHOLESKY, Method.SHORT_SIDE}
    assert sizes[0] < plans[0].capacity < sizes[-1]
    assert solve(A, 0 * b, 0.0).converged  # every column is free, so only the whole will do


def test_a_sparse_program_turns_from_a_factor_to_cg(plans):
    random = np.random.default_rng(0)
    A = scipy.sparse.random_array((1500, 3000), density=0.004, rng=random, format="csr")
    y = np.sign(A @ random.normal(size=3000) + 0.01)
    solve = jax.jit(lambda A, tau: pdncg(logistic(A, y), np.zeros(3000), tau))
    for tau, supports in (1.6, range(1, 170)), (0.05, range(700, 1500)):
        result = solve(BCOO.from_scipy_sparse(A), tau)
        assert result.converged and np.count_nonzero(result.x) in supports
        assert reference.violation(Logistic(A, y), np.asarray(result.x), tau) < 1e-3 * tau
    assert {plan.method for plan in plans} == {Method.CHOLESKY, Method.CLUSTERS}


def blur(size=601):
    offsets = np.arange(-12, 13)
    A = scipy.sparse.diags_array(np.exp(-(offsets**2) / 18), offsets=offsets, shape=(size, size))
    random = np.random.default_rng(0)
    return A.tocsr(), A @ (random.random(size) < 0.03) + 0.01 * random.normal(size=size)


def test_a_band_that_the_function_closes_over(plans):
    A, b = blur()
    matrix, tau = BCOO.from_scipy_sparse(A), 1e-3
    result = jax.jit(lambda b, tau: lasso(matrix, b, tau))(b, tau)
    assert [plan.method for plan in plans] == [Method.SPARSE]
    assert result.converged and result.steps <= 25
    assert reference.violation(Squares(A, b), np.asarray(result.x), tau) < 1e-4 * tau


def test_a_bordered_band_in_a_loss_that_is_an_argument(plans):
    A, b = blur()
    ramp = np.linspace(-1, 1, 601)[:, None]
    A = scipy.sparse.hstack([A[:, :300], ramp, A[:, 300:]])
    A, b = scipy.sparse.vstack([A, np.full((1, 602), 0.04)], "csr"), np.append(b + 2, 3)
    phi, solve = least_squares(A, b, intercept=True), jax.jit(pdncg)
    result = solve(phi, np.zeros(603), 1e-3)
    assert [plan.method for plan in plans] == [Method.SPARSE]
    assert result.converged and result.steps <= 25
    loss, weights = Squares(np.c_[A.toarray(), np.ones(602)], b), np.r_[np.full(602, 1e-3), 0]
    assert reference.violation(loss, np.asarray(result.x), weights) < 1e-7

    # Entries that are moved off the band, behind the loss's back, give no false answer.
    moved = jax.tree.map(lambda a: a[::-1] * 7 % 602 if a is phi.matrix.indices else a, phi)
    assert solve(moved, np.zeros(603), 1e-3).status == Status.NOT_FINITE
