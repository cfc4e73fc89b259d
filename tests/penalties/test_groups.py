"""The group norm, against Clarabel and closed forms."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from pdncg_jax import Status, group_norm, least_squares, logistic, path, pdncg, tau_max

rng = np.random.default_rng(0)
SIZE = 300
A = rng.normal(size=(40, SIZE)) + 2 * rng.normal(size=(40, 1))
LABELS = rng.permutation(np.repeat(7 * np.arange(100) - 20, np.tile([1, 2, 4, 5], 25)))
MEMBERS = [np.flatnonzero(label == LABELS) for label in np.unique(LABELS)]
WEIGHTS = np.sqrt([len(members) for members in MEMBERS])
B = A[:, np.concatenate(MEMBERS[:4])].sum(axis=1) + rng.normal(size=40)
GROUPS, ZEROS = group_norm(LABELS, WEIGHTS), np.zeros(SIZE)


def norms(x):
    return np.array([np.linalg.norm(np.asarray(x)[members]) for members in MEMBERS])


def clarabel(loss, x, weights):
    penalty = weights @ cp.hstack([cp.norm(x[members]) for members in MEMBERS])
    return cp.Problem(cp.Minimize(loss + penalty)).solve(cp.CLARABEL, tol_gap_rel=1e-9)


TOP = (norms(A.T @ B) / WEIGHTS).max()


@pytest.mark.parametrize("share", [0.3, 1e-2, 1e-4])
@pytest.mark.parametrize("repeated", [False, True])
def test_matches_clarabel_with_exact_zeros(share, repeated):
    matrix, tau = A[:, np.arange(SIZE) // 2] if repeated else A, share * TOP
    result = pdncg(least_squares(matrix, B), ZEROS, tau, penalty=GROUPS)
    x = cp.Variable(SIZE)
    optimum = clarabel(cp.sum_squares(matrix @ x - B) / 2, x, tau * WEIGHTS)
    assert_allclose(result.objective, optimum, rtol=1e-7)
    assert result.gap <= 1e-8 and norms(result.y).max() <= 1 + 1e-12
    slack = norms(matrix.T @ (matrix @ result.x - B)) < 0.999 * tau * WEIGHTS
    assert slack.any() and not norms(result.x)[slack].any()


def test_a_group_of_weight_zero_is_free():
    weights = WEIGHTS * (np.arange(100) != 3)
    result = pdncg(least_squares(A, B), ZEROS, 10 * TOP, penalty=group_norm(LABELS, weights))
    expected = ZEROS.copy()
    expected[MEMBERS[3]] = np.linalg.lstsq(A[:, MEMBERS[3]], B)[0]
    assert_allclose(result.x, expected, rtol=1e-8)


def test_tau_max_and_path():
    phi = least_squares(A, B)
    assert_allclose(tau_max(phi, ZEROS, penalty=GROUPS), TOP, rtol=1e-12)
    result = path(phi, ZEROS, n_taus=6, min_ratio=0.01, penalty=GROUPS)
    assert not result.x[0].any() and result.x[1].any()
    for tau, objective in zip(np.geomspace(TOP, TOP / 100, 6), result.objective, strict=True):
        assert_allclose(objective, pdncg(phi, ZEROS, tau, penalty=GROUPS).objective, rtol=1e-8)


def test_smoothed_solution_is_stationary():
    x = np.asarray(pdncg(least_squares(A, B), ZEROS, 5.0, 1e-2, penalty=GROUPS, tol=1e-13).x)
    gradient = A.T @ (A @ x - B)
    for members, weight, size in zip(MEMBERS, WEIGHTS, norms(x), strict=True):
        gradient[members] += 5 * weight * x[members] / np.hypot(size, 1e-2)
    assert abs(gradient).max() < 1e-4


@pytest.mark.thorough
def test_sparse_logistic_with_an_intercept():
    matrix, signs = scipy.sparse.csr_array(A * (abs(A) > 2)), np.where(B > -10, 1.0, -1.0)
    phi, x0 = logistic(matrix, signs, intercept=True), np.zeros(SIZE + 1)
    top = float(tau_max(phi, x0, penalty=GROUPS))
    slopes = (signs > 0) - np.mean(signs > 0)
    assert_allclose(top, (norms(matrix.T @ slopes) / WEIGHTS).max(), rtol=1e-6)
    x = cp.Variable(SIZE + 1)
    loss = cp.sum(cp.logistic(-cp.multiply(signs, matrix @ x[:-1] + x[-1])))
    result = pdncg(phi, x0, top / 10, penalty=GROUPS)
    assert_allclose(result.objective, clarabel(loss, x, top / 10 * WEIGHTS), rtol=1e-7)


def test_multi_task_lasso_matches_scikit_learn():
    from sklearn.linear_model import MultiTaskLasso

    matrix, targets = A[:, :30], A[:, :3] @ rng.normal(size=(3, 3)) + rng.normal(size=(40, 3)) + 5
    phi, rows = least_squares(matrix, targets, intercept=True), group_norm(np.arange(30)[:, None])
    result = pdncg(phi, np.zeros(phi.shape), 12.0, penalty=rows)
    model = MultiTaskLasso(12.0 / 40, tol=1e-13, max_iter=10**5).fit(matrix, targets)
    assert_allclose(result.x, np.vstack([model.coef_.T, model.intercept_]), atol=1e-5)
    assert np.array_equal(result.x[:-1] == 0, model.coef_.T == 0)


def test_derivatives_on_a_pytree_under_jit_and_vmap():
    """The solution is block soft-thresholding."""

    def shrunk(tau, b, weights):
        def phi(x):
            return jnp.sum((x["u"] - b[:2]) ** 2 + (x["v"] - b[2:]) ** 2) / 2

        x0, penalty = dict.fromkeys("uv", jnp.zeros(2)), group_norm({"u": 0, "v": 1}, weights)
        result = pdncg(phi, x0, tau, penalty=penalty)
        x = jnp.concatenate([result.x["u"], result.x["v"]])
        return x, (x, result.status)

    b, weights = jnp.array([3.0, 4.0, 0.3, 0.4]), jnp.array([2.0, 1.0])
    lanes = jax.jit(jax.vmap(jax.jacrev(shrunk, (0, 1, 2), has_aux=True), (0, None, None)))
    (by_tau, by_b, by_weights), (x, status) = lanes(jnp.array([1.0, jnp.nan]), b, weights)
    assert status.tolist() == [Status.CONVERGED, Status.INVALID_INPUT]
    unit = np.array([0.6, 0.8, 0, 0])
    assert_allclose(x[0], 3 * unit)
    assert_allclose(by_tau[0], -2 * unit)
    assert_allclose(by_weights[0], np.outer(-unit, [1, 0]))
    assert_allclose(by_b[0], np.diag([0.6, 0.6, 0, 0]) + 0.4 * np.outer(unit, unit))


@pytest.mark.parametrize(
    ("groups", "weights", "tau", "error", "message"),
    [
        ([0.0, 0.0, 1.0], None, 1.0, TypeError, "integer labels"),
        ([[0, 1], [2]], None, 1.0, ValueError, "not lists of members"),
        ([0, 1], None, 1.0, ValueError, r"groups has shape \(2,\)"),
        ([0, 0, 1], [1.0], 1.0, ValueError, "there are 2 groups"),
        ([0, 0, 1], [1.0, -1.0], 1.0, ValueError, "not negative"),
        ([0, 0, 1], None, [1.0, 2.0, 3.0], ValueError, "same for all coordinates of a group"),
    ],
)
def test_bad_groups_are_named(groups, weights, tau, error, message):
    with pytest.raises(error, match=message):
        pdncg(jnp.sum, np.zeros(3), tau, penalty=group_norm(groups, weights))
