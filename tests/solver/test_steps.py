"""The corrected step takes few steps, and the model of costs leaves no cliff.

Counts of steps and the choice of plans do not depend on the machine.
"""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import lars_path
from sklearn.preprocessing import PolynomialFeatures

from benchmarks import ordinary
from pdncg_jax import generate, least_squares, logistic, mcp, path, pdncg
from pdncg_jax._matrices.stores import Profile
from pdncg_jax._solver import host
from pdncg_jax._solver.costs import CostModel, Method
from pdncg_jax._solver.linear import Linear
from pdncg_jax._solver.planning import Planner, traced_plans
from tests import reference
from tests.reference import Logistic, Squares

pytestmark = pytest.mark.usefixtures("standard_promotion")

SHARES = np.geomspace(0.5, 1e-7, 8)  # of tau_max


def solved(A, b, share, **options):
    """The result and tau, once a duality gap worked out here has confirmed the answer."""
    tau = share * abs(A.T @ b).max()
    result = pdncg(least_squares(A, b), np.zeros(A.shape[1]), tau, tol=1e-6, **options)
    x = np.asarray(result.x)
    residual = b - A @ x
    dual = residual * min(1, tau / abs(A.T @ residual).max())
    objective = residual @ residual / 2 + tau * abs(x).sum()
    assert result.converged and objective - (dual @ b - dual @ dual / 2) < 1e-4 * objective
    return result


def spectra(shape=(60, 400)):
    random = np.random.default_rng(0)
    A = ordinary.spectra(random, shape)
    return A, ordinary.observed(random, A)


def survey(reach=40):
    """Sparse, with five entries in a row and a condition number near 1e4, as in geodesy."""
    random = np.random.default_rng(0)
    columns = (np.arange(1000)[:, None] * 0.3 + random.integers(0, reach, (1000, 5))).astype(
        int
    ) % 300
    values = random.normal(size=(1000, 5))
    values += 1e-4 * random.normal(size=(1000, 5)) - values.mean(axis=1, keepdims=True)
    places = np.repeat(np.arange(1000), 5), random.permutation(300)[columns.ravel()]
    A = scipy.sparse.csr_array((values.ravel(), places), shape=(1000, 300))
    return A, A @ random.normal(size=300) + random.normal(size=1000) / 100


def peaks(size=1500, width=4):
    random = np.random.default_rng(0)
    A = ordinary.blur(random, size, width)
    spikes = 10 ** random.uniform(0, 2, size) * (random.random(size) < 0.1)
    return A, A @ spikes + random.normal(size=size) / 10


@pytest.mark.parametrize("data", [spectra, lambda: spectra((200, 100)), survey, peaks])
def test_ill_conditioned_data_takes_few_steps_at_any_tau(data):
    A, b = data()
    steps = [int(solved(A, b, share).steps) for share in SHARES]
    assert max(steps) <= 25, steps


@pytest.mark.parametrize("shape", [(60, 400), (200, 100)])
def test_a_path_takes_a_step_for_each_value_and_two_for_each_change_of_support(shape):
    A, b = spectra(shape)
    taus = abs(A.T @ b).max() * np.geomspace(1, 1e-4, 100)
    result = path(least_squares(A, b), np.zeros(shape[1]), taus, tol=1e-6)
    changes = np.diff(np.asarray(result.x) != 0, axis=0).sum(axis=1)
    assert result.converged.all() and result.steps.sum() <= 100 + 2 * changes.sum()
    assert np.median(result.steps[1:][changes == 0]) == 1
    scale = len(b) / taus[-1]  # LARS stops at an absolute size of alpha
    knots, _, exact = lars_path(A, scale * b, method="lasso", alpha_min=0.9, max_iter=5000)
    exact = np.array([np.interp(-taus / taus[-1], -knots, row) for row in exact]).T / scale
    ours, least = (
        ((x @ A.T - b) ** 2).sum(axis=1) / 2 + taus * abs(x).sum(axis=1)
        for x in (np.asarray(result.x), exact)
    )
    np.testing.assert_allclose(ours, least, rtol=1e-6)


def test_a_wide_blur_is_not_polished_before_its_support_is_clear():
    A, b = peaks(width=6)
    steps = [int(solved(A, b, share).steps) for share in np.geomspace(1e-2, 1e-5, 24)]
    assert max(steps) <= 25, steps


def test_a_sparse_gram_matrix_gets_a_sparse_factor_at_once(plans):
    solved(*survey(reach=15), 1e-5)
    assert [plan.method for plan in plans] == [Method.SPARSE]


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
def test_working_sets_do_not_crawl_on_columns_of_many_scales(layout, plans):
    A, b, tau, x = generate(2048, 1e8)
    result = pdncg(least_squares(layout(A.toarray()), b), 0 * x, tau, max_steps=30)
    assert plans[0].corrected and plans[0].capacity < 2048
    assert np.linalg.norm(result.x - x) <= 1e-6 * np.linalg.norm(x)


def test_an_easy_table_of_indicators_pays_for_no_factor(plans):
    random = np.random.default_rng(0)
    levels = random.integers(0, 50, (3000, 12)) + 50 * np.arange(12)
    A = scipy.sparse.csr_array((np.ones(36000), levels.ravel(), np.arange(0, 36001, 12)))
    solved(A, ordinary.observed(random, A), 1e-2)
    assert not any(plan.corrected for plan in plans)


@pytest.mark.parametrize("share", [1e-3, 1e-4])
def test_a_polynomial_expansion_takes_few_steps_on_working_sets(share, plans):
    random = np.random.default_rng(0)
    features = random.uniform(-1, 1, (300, 7)) * 0.7 + random.uniform(-0.3, 0.3, (300, 1))
    b = 20 + 10 * np.tanh(features @ random.normal(size=7)) + 3 * random.normal(size=300)
    assert solved(PolynomialFeatures(7).fit_transform(features), b, share).steps <= 45
    assert plans[-1].capacity < 1000


@pytest.mark.parametrize("mu", [1e-1, 1e-4, 1e-8])
def test_with_mu_the_last_steps_are_the_papers(mu):
    A, b = spectra()
    tau = 1e-4 * abs(A.T @ b).max()
    result = pdncg(least_squares(A, b), np.zeros(400), tau, mu, history=True, max_steps=25)
    x = np.asarray(result.x)
    residual = b - A @ x
    dual = residual * min(1, tau / abs(A.T @ residual).max())
    slack = np.sqrt(np.maximum(1 - (A.T @ dual / tau) ** 2, 0))
    least = dual @ b - dual @ dual / 2 - tau * mu * np.sum(1 - slack)
    assert residual @ residual / 2 + tau * np.sum(np.hypot(x, mu) - mu) < least * (1 + 1e-5)
    assert result.history.mu[0] > mu and result.history.mu[int(result.steps) - 1] == mu


@pytest.mark.parametrize("bounds", [(0, None), (-0.05, 0.2)])
def test_bounds_take_few_steps(bounds):
    A, b = spectra()
    tau = 1e-5 * abs(A.T @ b).max()
    result = pdncg(least_squares(A, b), np.zeros(400), tau, bounds=bounds, max_steps=25)
    x = np.asarray(result.x)
    moved = x - A.T @ (A @ x - b) / tau
    nearest = np.clip(np.sign(moved) * np.maximum(abs(moved) - 1, 0), *bounds)
    assert abs(nearest - x).max() < 1e-3


@pytest.mark.parametrize("recognise", [True, False])
def test_a_users_logistic_loss_with_weights_and_an_intercept(recognise):
    A, b = spectra((200, 100))
    y, counts = np.sign(b - np.median(b)), np.arange(200) % 3
    tau = np.append(np.full(100, 1e-4 * abs(A.T @ y).max()), 0)

    def phi(x):
        return counts @ jnp.logaddexp(0, -y * (A @ x[:-1] + x[-1]))

    result = pdncg(phi, np.zeros(101), tau, recognise=recognise, max_steps=30)
    loss = Logistic(np.c_[A, np.ones(200)].repeat(counts, axis=0), y.repeat(counts))
    assert reference.violation(loss, np.asarray(result.x), tau) < 1e-3 * tau[0]


def test_float32_takes_few_steps():
    A, b = spectra()
    tau = 1e-2 * abs(A.T @ b).max()
    phi = least_squares(np.float32(A), np.float32(b))
    result = pdncg(phi, np.zeros(400, np.float32), tau, max_steps=25)
    assert result.objective < solved(A, b, 1e-2).objective.item() * (1 + 1e-4)


def test_a_wide_gaussian_never_factorises_its_long_side(plans):
    random = np.random.default_rng(0)
    A = random.normal(size=(80, 4000))
    assert solved(A, A[:, :5].sum(axis=1) + random.normal(size=80), 1e-3).steps <= 45
    assert all(plan.capacity <= 192 or plan.method == Method.SHORT_SIDE for plan in plans)


def test_a_small_sparse_classifier_needs_no_working_set(plans):
    random = np.random.default_rng(0)
    A = scipy.sparse.random_array((900, 700), density=0.02, format="csr", rng=random)
    y = np.sign(ordinary.observed(random, A))
    tau = 0.3 * abs(A.T @ y).max() / 2
    result = pdncg(logistic(A, y), np.zeros(700), tau)
    assert plans[0].capacity >= 700 and not plans[0].corrected
    assert reference.violation(Logistic(A, y), np.asarray(result.x), tau) < 1e-4 * tau


def copied():
    random = np.random.default_rng(0)
    A = random.normal(size=(80, 500))
    return A, np.tile(A, 8), A[:, :5].sum(axis=1) + random.normal(size=80)


def test_copies_of_a_column_stay_out_of_the_working_set():
    A, copies, b = copied()
    result = solved(copies, b, 0.02)
    assert np.count_nonzero(result.x) <= 100  # shared among the copies, there would be 500
    merged = np.asarray(result.x).reshape(8, 500).sum(axis=0)
    np.testing.assert_allclose(merged, solved(A, b, 0.02).x, atol=1e-6)


def test_copies_that_differ_by_rounding_do_not_slow_a_path():
    A, _, b = copied()
    copies = np.tile(A[:, :40], 100) + 1e-14 * np.random.default_rng(1).normal(size=(80, 4000))
    taus = abs(copies.T @ b).max() * np.geomspace(1, 0.01, 12)
    result = path(least_squares(copies, b), np.zeros(4000), taus)
    assert result.converged.all() and result.steps.sum() <= 100


@pytest.mark.parametrize("reason", ["ridge", "bounds", "weights"])
def test_a_copy_enters_if_the_solution_needs_it(reason):
    A, copies, b = copied()
    tau, bound = 0.2 * abs(A.T @ b).max(), 0.2 if reason == "bounds" else np.inf
    weights = tau * np.repeat(np.linspace(1 + (reason == "weights"), 1, 8), 500)
    ridge = 80.0 * (reason == "ridge")
    phi, bounds = least_squares(copies, b, l2=ridge), (-bound, bound) if bound < 1 else None
    result = pdncg(phi, np.zeros(4000), weights, bounds=bounds)
    x = np.asarray(result.x)
    moved = x - (copies.T @ (copies @ x - b) + ridge * x) / 80
    nearest = np.clip(np.sign(moved) * np.maximum(abs(moved) - weights / 80, 0), -bound, bound)
    assert result.converged and abs(nearest - x).max() < 1e-6 and x[500:].any()


def test_columns_that_only_seem_to_be_copies_enter_together():
    A = np.linalg.qr(np.random.default_rng(0).normal(size=(600, 600)))[0]
    result = solved(A, A.sum(axis=1), 0.5)
    np.testing.assert_allclose(result.x, 0.5, rtol=1e-6)
    assert result.steps <= 25


def test_a_first_set_that_holds_every_violator_is_finished_in_one_round(monkeypatch):
    random, rounds, screen = np.random.default_rng(0), [], Linear.screen
    monkeypatch.setattr(Linear, "screen", lambda *given: rounds.append(1) or screen(*given))
    A = scipy.sparse.random_array((3000, 5000), density=0.004, format="csr", rng=random)
    assert np.count_nonzero(solved(A, A[:, :10].sum(axis=1), 0.3).x) >= 5
    assert len(rounds) == 1


def test_a_polish_that_keeps_failing_is_tried_ever_more_rarely():
    A, b, tau, _ = generate(2048, 1e12)
    result = pdncg(least_squares(A, b), np.zeros(2048), tau / 2, tol=1e-6, history=True)
    polishing = np.asarray(result.history.mu)[: int(result.steps)] == 0
    assert result.converged and np.sum(polishing[:-1] & ~polishing[1:]) <= 4


def test_a_set_that_keeps_growing_passes_through_few_capacities():
    whole = Profile.of_dense(5000, 100_000)
    planner = Planner(CostModel(1, True, False, True, 1e-3, np.dtype(float)), whole, None, 128)
    capacities = {planner.next_set(int(room), 1e-3) for room in np.geomspace(130, 2000, 30)}
    assert len(capacities) <= 4 and 2000 <= max(capacities) < 4000


def test_a_set_that_keeps_growing_does_not_give_up_its_factor_for_a_trial_of_cg():
    whole = Profile.of_dense(700, 1000)
    model = CostModel(1, True, False, True, 1e-3, np.dtype(float), hardness=2.0)
    planner = Planner(model, whole, None, 128)
    assert not planner.plan(whole).corrected
    for room in (150, 240, 450):
        assert planner.plan(whole.restricted(planner.next_set(room, 1e-3))).corrected


def test_neither_the_order_of_the_columns_nor_empty_ones_change_the_effort():
    random = np.random.default_rng(0)
    A = random.normal(size=(70, 4000))
    b, steps = A[:, :20].sum(axis=1), []
    for matrix in (A, A[:, random.permutation(4000)], np.c_[A, np.zeros((70, 90))]):
        phi = least_squares(matrix, b, l2=50.0)
        steps.append(int(pdncg(phi, np.zeros(phi.shape), 0.05 * abs(A.T @ b).max()).steps))
    assert max(steps) <= min(min(steps) + 3, 45)


@pytest.mark.parametrize("border", ["none", "row", "intercept", "both"])
def test_a_band_gets_a_band_factor(border, plans):
    A, b = peaks()
    if border in ("row", "both"):
        A = scipy.sparse.vstack([A, np.full((1, 1500), 1500**-0.5)], "csr")
        b = np.append(b, b.sum() / 400)
    if intercept := border in ("intercept", "both"):
        order = np.random.default_rng(0).permutation(len(b))
        A, b = A[order], b[order] + 3
    phi, tau = least_squares(A, b, intercept=intercept), 1e-4 * abs(A.T @ b).max()
    result = pdncg(phi, np.zeros(phi.shape), tau, max_steps=25)
    assert [plan.method for plan in plans] == [Method.SPARSE]
    dense = np.c_[A.toarray(), np.ones((len(b), int(intercept)))]
    weights = np.append(np.full(1500, tau), np.zeros(int(intercept)))
    assert reference.violation(Squares(dense, b), np.asarray(result.x), weights) < 1e-4 * tau


def test_a_logistic_loss_of_a_band(plans):
    A, b = peaks()
    y = np.sign(b - np.median(b) + 20 * np.random.default_rng(0).normal(size=1500))
    result = pdncg(logistic(A, y), np.zeros(1500), 0.1, max_steps=45)
    assert {plan.method for plan in plans} == {Method.SPARSE}
    assert reference.violation(Logistic(A, y), np.asarray(result.x), 0.1) < 1e-4


def test_the_steps_on_a_band_do_not_grow_with_its_length():
    assert solved(*peaks(20_000, 2), 1e-4).steps <= 25


def test_mcp_from_a_ridge_fit_on_spectra():
    A, b = spectra()
    A, b = (A - A.mean(axis=0)) / A.std(axis=0) / 60**0.5, (b - b.mean()) / 60**0.5
    tau, ridge = 0.01 * abs(A.T @ b).max(), A.T @ np.linalg.solve(A @ A.T + np.eye(60) / 100, b)
    x = np.asarray(pdncg(least_squares(A, b), ridge, tau, penalty=mcp()).x)
    assert reference.violation(Squares(A, b), x, np.maximum(tau - abs(x) / 3, 0)) < 1e-3 * tau


@pytest.mark.parametrize("data", [spectra, peaks])
def test_progress_changes_nothing(data):
    quiet, shown = (solved(*data(), 1e-3, progress=flag) for flag in (False, True))
    assert quiet.steps == shown.steps and np.array_equal(quiet.x, shown.x)


def test_a_long_fused_solve_returns_to_python_often(monkeypatch, plans):
    """Ctrl-C is heard between calls, and each call's work is bounded."""
    random = np.random.default_rng(0)
    A = random.normal(size=(80, 4000))
    b = A[:, :5].sum(axis=1) + random.normal(size=80)
    expected, calls = solved(A, b, 1e-3), len(plans)
    monkeypatch.setattr(host, "BURST", 1e-4)
    result = solved(A, b, 1e-3)
    assert len(plans) - calls >= result.steps > calls
    np.testing.assert_allclose(result.objective, expected.objective, rtol=1e-6)


@pytest.mark.parametrize("outputs", [1, 3])
@pytest.mark.parametrize(
    "matrix",
    [
        Profile(500, 200_000, 1e6, 2e9, dense=False),
        Profile(50_000, 50_000, 1e6, 2e7, dense=False, fill=9),
        Profile.of_dense(500, 80_000),
    ],
)
def test_no_plan_holds_a_vast_dense_factor(matrix, outputs):
    model = CostModel(outputs, True, False, True, 1e-3, np.dtype(float))
    copies = [*traced_plans(model, matrix, sets=True), model.plan(matrix, matrix, spent=1e9)]
    for plan in (plan for copy in copies for plan in getattr(copy, "members", [copy])):
        assert plan.capacity <= 4096 or plan.method not in (Method.CHOLESKY, Method.PROBED)
