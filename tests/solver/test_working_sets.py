"""Working sets give the same answers eagerly, under `jit`, along a path and with `mu`."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

from pdncg_jax import Status, generate, group_norm, least_squares, logistic, path, pdncg
from pdncg_jax._solver import host
from pdncg_jax._solver.costs import Method
from pdncg_jax._solver.planning import Planner
from pdncg_jax._solver.working_set import _best
from tests import reference
from tests.reference import Logistic, Squares

pytestmark = pytest.mark.usefixtures("standard_promotion")

WIDE, B = reference.regression(0, 40, 4000)
ZERO, TOP = np.zeros(4000), abs(WIDE.T @ B).max()


def assert_optimal(x, loss, tau):
    assert reference.violation(loss, np.asarray(x), tau) < 1e-3 * tau


def test_values_of_tau_in_any_order_are_a_path_that_bad_ones_do_not_harm():
    taus = TOP * np.random.default_rng(0).permutation(np.geomspace(1, 0.01, 14))
    given = np.insert(taus, [0, 5], [np.nan, -1.0])

    def solve(tau):
        return pdncg(reference.squares(WIDE, B), ZERO, tau)

    lowered = jax.jit(jax.vmap(solve)).lower(given)
    assert "tensor<40x120xf64>" in lowered.as_text()  # the columns of a working set
    result = jax.device_get(lowered.compile()(given))
    good = given > 0
    assert result.converged[good].all() and (result.status[~good] == Status.INVALID_INPUT).all()
    for x, tau in zip(result.x[good], taus, strict=True):
        assert_optimal(x, Squares(WIDE, B), tau)
    assert result.steps.sum() < 0.8 * sum(int(solve(tau).steps) for tau in taus)


def test_a_path_that_outgrows_its_first_set():
    matrix, b = reference.regression(1, 200, 300)
    taus = abs(matrix.T @ b).max() * np.geomspace(1, 1e-4, 10)
    result = path(least_squares(matrix, b), np.zeros(300), taus)
    assert np.count_nonzero(result.x[-1]) > 128
    for x, tau in zip(result.x, taus, strict=True):
        assert_optimal(x, Squares(matrix, b), tau)


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("mu", [1e-2, 1e-6])
def test_a_given_mu_on_wide_data(layout, mu):
    tau = 0.05 * TOP
    x = np.asarray(pdncg(least_squares(layout(WIDE), B), ZERO, tau, mu, tol=1e-12).x)
    assert x.all() and abs(reference.gradient(Squares(WIDE, B), x, tau, mu)).max() < 1e-2 * tau


def test_groups_enter_whole_under_jit():
    labels, tau = np.arange(4000) % 571, 0.2 * TOP  # scattered, and they do not fill a set evenly
    solve = jax.jit(lambda A: pdncg(least_squares(A, B), ZERO, tau, penalty=group_norm(labels)))
    result = solve(WIDE)
    x = np.asarray(result.x)
    gradient, size = WIDE.T @ (WIDE @ x - B), np.sqrt(np.bincount(labels, x**2))[labels]
    on = size > 0
    assert result.converged and 0 < on.sum() < 300
    assert abs(gradient[on] + tau * x[on] / size[on]).max() < 1e-3 * tau
    assert np.sqrt(np.bincount(labels, gradient**2)).max() <= 1.001 * tau


def test_a_shuffled_bcoo_with_repeats_and_an_intercept_under_jit():
    random = np.random.default_rng(0)
    indices, values = random.integers(0, (300, 500), (6000, 2)), random.normal(size=6000)
    matrix = BCOO((jnp.asarray(values), jnp.asarray(indices)), shape=(300, 500))
    dense = np.c_[np.asarray(matrix.todense()), np.ones(300)]
    y = np.sign(dense[:, :50].sum(axis=1) + 0.5)
    result = jax.jit(lambda A: pdncg(logistic(A, y, intercept=True), np.zeros(501), 0.3))(matrix)
    weights = np.append(np.full(500, 0.3), 0)
    assert result.converged
    assert reference.violation(Logistic(dense, y), np.asarray(result.x), weights) < 1e-4


def test_clusters_under_jit_find_a_planted_solution():
    matrix, b, tau, x = generate(1400, 1e10, sparsity=0.3)
    solve = jax.jit(lambda A: pdncg(least_squares(A, b), 0 * x, tau))
    result = solve(BCOO.from_scipy_sparse(matrix))
    assert result.converged and result.steps < 100
    assert np.linalg.norm(result.x - x) <= 1e-6 * np.linalg.norm(x)


@pytest.mark.parametrize("count", [1, 7, 30, 64, 90])
def test_the_best_sparse_columns_are_those_of_a_stable_sort(count):
    random = np.random.default_rng(count)
    score = random.choice([-np.inf, -np.inf, -2.0, -1e-9, 0.0, 1e-9, 0.5, 3.0, np.inf], 70)
    ranked = np.argsort(-score, kind="stable")[: min(count, 64)]
    expected = np.sort(ranked[score[ranked] > -np.inf])
    found = _best(SimpleNamespace(dense=False), jnp.asarray(score), 64, count)
    assert found.tolist() == [*expected, *[70] * (64 - len(expected))]


def test_a_shuffled_band_gets_that_factor_once_cg_has_cost_as_much(plans):
    random, offsets = np.random.default_rng(1), np.arange(-9, 10)
    blur = scipy.sparse.diags_array(np.exp(-(offsets**2) / 16), offsets=offsets, shape=(2500, 2500))
    matrix = blur.tocsr()[:, random.permutation(2500)]
    b = matrix @ (10 * (random.random(2500) < 0.1)) + random.normal(size=2500) / 10
    x = np.asarray(pdncg(least_squares(matrix, b), np.zeros(2500), 1e-3).x)
    assert plans[0].method != Method.SPARSE and plans[-1].method == Method.SPARSE
    assert reference.violation(Squares(matrix.toarray(), b), x, np.full(2500, 1e-3)) < 1e-5


def test_a_given_mu_does_not_factorise_all_of_a_wide_matrix(plans):
    A, b = reference.regression(0, 300, 6000)
    tau = 0.3 * abs(A.T @ b).max()
    x = np.asarray(pdncg(least_squares(A, b), np.zeros(6000), tau, 1e-5, tol=1e-12).x)
    assert (plans[-1].method, plans[-1].capacity) == (Method.BLOCK, 6144)
    assert abs(reference.gradient(Squares(A, b), x, tau, 1e-5)).max() < 1e-2 * tau


def test_a_perfect_fit_by_a_wide_matrix_is_proved_without_a_conjugate():
    A, b = reference.regression(0, 300, 700)
    result = pdncg(reference.squares(A, b), np.zeros(700), 0.0, max_steps=10)
    assert result.converged and abs(A @ np.asarray(result.x) - b).max() < 1e-12


@pytest.mark.parametrize("share", [5e-4, 1e-4])
def test_classes_that_are_all_but_separable_keep_the_steps_few_and_the_set_small(
    share, monkeypatch
):
    random = np.random.default_rng(0)
    A = random.normal(size=(1000, 1000))
    for j in range(1, 1000):
        A[:, j] = 0.95 * A[:, j - 1] + (1 - 0.95**2) ** 0.5 * A[:, j]
    b = np.sign(A[:, ::50] @ random.normal(size=20) + random.normal(size=1000))
    capacities, one_round = [], host.one_round

    def watched(setup, loss, plan, *rest):
        capacities.append(plan.capacity)
        return one_round(setup, loss, plan, *rest)

    monkeypatch.setattr(host, "one_round", watched)
    result = pdncg(logistic(A, b), np.zeros(1000), share * abs(A.T @ b).max() / 2, tol=1e-6)
    assert result.converged and result.steps <= 45 and max(capacities) < 1000


@pytest.mark.parametrize("way", ["linear term", "quadratic form"])
def test_targets_in_a_linear_term_do_not_hide_that_columns_repeat(way, monkeypatch):
    random = np.random.default_rng(0)
    A = random.normal(size=(300, 5)) @ random.normal(size=(5, 1500))
    A += random.normal(size=A.shape) / 10
    b = A[:, :5].sum(axis=1)
    c, Q, outlooks, begin = A.T @ b, A.T @ A, [], Planner.begin

    def phi(x):
        return (jnp.sum((A @ x) ** 2) if way == "linear term" else x @ Q @ x) / 2 - c @ x

    def watched(planner, outlook):
        begin(planner, outlook)
        outlooks.append((outlook.redundancy, planner.capacity))

    monkeypatch.setattr(Planner, "begin", watched)
    assert pdncg(phi, np.zeros(1500), abs(c).max() / 1000).converged
    largest = np.linalg.eigvalsh(Q / np.sqrt(np.outer(*[Q.diagonal()] * 2)))[-1]
    ((redundancy, capacity),) = outlooks
    assert largest / 2 <= redundancy <= 1.01 * largest and capacity < 500
