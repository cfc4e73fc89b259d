"""When a large sparse solve turns from CG to a factor."""

import numpy as np
import pytest
import scipy.sparse

from pdncg_jax import generate, least_squares, pdncg
from pdncg_jax._matrices.stores import Profile
from pdncg_jax._solver.costs import CostModel, Method

pytestmark = pytest.mark.usefixtures("standard_promotion")


def solve_planted(*arguments, **options):
    A, b, tau, x = generate(*arguments, **options)
    result = pdncg(least_squares(A, b), 0 * x, tau)
    assert result.converged and np.linalg.norm(result.x - x) <= 1e-5 * np.linalg.norm(x)
    return result


def test_clusters_that_are_exact_serve_as_a_factor(plans):
    assert solve_planted(16384, 1e10).steps <= 25
    assert all(plan.corrected for plan in plans)
    assert {plan.method for plan in plans} == {Method.CLUSTERS}


def test_a_set_gets_a_sparse_factor_before_the_whole_is_searched(plans):
    solve_planted(65536, 1e8, layers=3)
    assert plans[-1].method == Method.SPARSE and plans[-1].capacity <= 8192


def test_short_rows_that_form_one_chain_end_with_a_sparse_factor(plans):
    random, size = np.random.default_rng(0), 20_000
    A = scipy.sparse.diags_array([1.0, 2.0, 1.0], offsets=[-1, 0, 1], shape=(size, size))
    A = A.tocsc()[:, random.permutation(size)].tocsr()
    b = A @ (random.normal(size=size) * (random.random(size) < 0.5))
    tau = 1e-5 * abs(A.T @ b).max()
    result = pdncg(least_squares(A, b), np.zeros(size), tau, max_steps=45)
    assert abs(A.T @ (A @ np.asarray(result.x) - b)).max() <= tau * (1 + 1e-4)
    assert result.converged and plans[-1].method == Method.SPARSE


def test_a_factor_that_fills_in_is_no_sign_that_cg_is_slow():
    model = CostModel(1, False, False, True, 4e-3, np.dtype(float))
    table = Profile(640, 768, 6200, 74_000, dense=False)
    full, thin = table._replace(fill=95), table._replace(fill=5)
    assert model.plan(full, full, 0).method == Method.CLUSTERS
    assert model.plan(thin, thin, 0).method == Method.SPARSE
