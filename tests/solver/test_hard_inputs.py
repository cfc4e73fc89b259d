"""Inputs on which a plain implementation goes wrong: means, domains, infinite weights, outliers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose
from sklearn.datasets import load_iris

from pdncg_jax import group_norm, least_squares, logistic, multinomial, path, pdncg, tau_max
from tests import reference
from tests.reference import COLUMNS, ROWS, ZERO, Logistic, Squares, softplus, squares

pytestmark = pytest.mark.usefixtures("standard_promotion")

A, B = reference.regression()
Y = reference.classification()[1]
STAMPED = np.c_[1.7e9 + 5 * A[:, 0], A[:, 1:]]
LEVELLED = np.c_[STAMPED[:, 0] - 1.7e9, A[:, 1:], np.ones(ROWS)]
WITH_INTERCEPT, FREE_LAST = np.zeros(COLUMNS + 1), np.append(np.ones(COLUMNS), 0)


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    ("loss", "dense", "b"), [(least_squares, Squares, B), (logistic, Logistic, Y)]
)
def test_a_timestamp_gives_the_centred_coefficients(layout, loss, dense, b):
    expected = reference.minimiser(dense(LEVELLED, b), 0.5 * FREE_LAST)
    x = np.asarray(pdncg(loss(layout(STAMPED), b, intercept=True), WITH_INTERCEPT, 0.5).x)
    assert_allclose(x[:-1], expected[:-1], atol=1e-5)
    assert_allclose(x[-1] + 1.7e9 * x[0], expected[-1], atol=1e-5)


def test_a_large_mean_in_float32():
    matrix = np.c_[48 + 0.01 * A[:, 0], A[:, 1:]].astype(np.float32)
    levelled = np.c_[matrix[:, 0] - 48.0, matrix[:, 1:], np.ones(ROWS)].astype(float)
    expected = reference.minimiser(Squares(levelled, B), 0.01 * FREE_LAST)
    phi = least_squares(matrix, B.astype(np.float32), intercept=True)
    assert abs(expected[0]) > 10
    assert_allclose(pdncg(phi, np.float32(WITH_INTERCEPT), 0.01).x[0], expected[0], rtol=1e-2)


@pytest.mark.parametrize("layout", [jnp.asarray, BCOO.fromdense])
def test_a_timestamp_in_a_users_function_under_jit_and_its_derivative(layout):
    def slopes(tau, M):
        def phi(x):
            return jnp.sum((M @ x[:-1] + x[-1] - B) ** 2) / 2

        return pdncg(phi, WITH_INTERCEPT, tau * FREE_LAST).x[:-1]

    x, dx = jax.jit(lambda M: jax.jvp(lambda tau: slopes(tau, M), (0.5,), (1.0,)))(layout(STAMPED))
    expected = reference.minimiser(Squares(LEVELLED, B), 0.5 * FREE_LAST)
    on, rate = expected != 0, np.zeros(COLUMNS + 1)
    rate[on] = -np.linalg.solve(
        LEVELLED[:, on].T @ LEVELLED[:, on], (np.sign(expected) * FREE_LAST)[on]
    )
    assert_allclose(x, expected[:-1], atol=1e-6)
    assert_allclose(dx, rate[:-1], atol=1e-6)


def rates(columns):
    random = np.random.default_rng(0)
    matrix = random.random((80, columns))
    return matrix, random.poisson(3 * matrix[:, :3] @ [5, 3, 2]) + 1.0


def identity_link(x, matrix, counts, floor):
    z = matrix @ x
    return jnp.sum(z - counts * jnp.log(z + floor))


@pytest.mark.parametrize("recognise", [True, False])
@pytest.mark.parametrize(("floor", "start"), [(0.0, 1.0), (0.0, 1e-6), (0.0, 1e3), (1e-10, 0.0)])
def test_a_loss_that_is_infinite_or_steep_at_zero(floor, start, recognise):
    args = (*rates(10), np.float64(floor))
    result = pdncg(identity_link, np.full(10, start), 2.0, args=args, recognise=recognise)
    assert_allclose(result.objective, -2292.725931, rtol=0, atol=1e-4)


def test_working_sets_in_a_domain_that_excludes_zero():
    matrix, counts = rates(300)
    x = np.asarray(pdncg(identity_link, np.ones(300), 2.0, args=(matrix, counts, np.float64(0))).x)
    gradient = matrix.T @ (1 - counts / (matrix @ x))
    assert np.where(x != 0, abs(gradient + 2 * np.sign(x)), abs(gradient) - 2).max() < 1e-3


def test_tau_max_of_the_graphical_lasso():
    S, weights = np.cov(A[:, :4].T), 1 - np.eye(4)

    def phi(X):
        return jnp.sum(S * X) - 2 * jnp.sum(jnp.log(jnp.diag(jnp.linalg.cholesky(X))))

    assert_allclose(tau_max(phi, np.eye(4), weights), abs(S * weights).max())
    with (
        pytest.raises(ValueError, match="Pass taus"),
        pytest.warns(UserWarning, match="not finite"),
    ):
        path(phi, np.eye(4))  # with the diagonal penalised too, no tau makes everything zero


def test_nothing_to_fit_under_jit():
    def total(b):
        result = pdncg(squares(A, b), ZERO, 1.0)
        return result.x.sum(), result

    (_, result), gradient = jax.jit(jax.value_and_grad(total, has_aux=True))(0 * B)
    assert result.converged and not np.any(result.x) and not np.any(gradient)


KEPT = np.arange(COLUMNS) % 3 > 0
WEIGHTS = np.where(KEPT, 1.0, np.inf)


@pytest.mark.parametrize("mu", [None, 1e-2])
@pytest.mark.parametrize("recognise", [True, False])
def test_infinite_weights_hold_coordinates_at_zero(mu, recognise):
    result = pdncg(squares(A, B), ZERO + 1, 2 * WEIGHTS, mu, recognise=recognise)
    x, without = np.asarray(result.x), Squares(A[:, KEPT], B)
    assert not x[~KEPT].any() and not np.asarray(result.y)[~KEPT].any()
    reference.assert_solves(result._replace(x=x[KEPT]), without, 2.0, mu)


def test_infinite_weights_along_a_path_and_in_a_derivative():
    phi, kept = least_squares(A, B), A[:, KEPT]
    assert_allclose(tau_max(phi, ZERO, WEIGHTS), abs(kept.T @ B).max())
    x = np.asarray(path(phi, ZERO, [1.0, 0.0], weights=WEIGHTS).x)
    assert not x[:, ~KEPT].any()
    assert_allclose(x[1, KEPT], np.linalg.lstsq(kept, B)[0], atol=1e-7)
    rate = jax.jacfwd(lambda tau: path(phi, ZERO, tau, weights=WEIGHTS).x[0])(np.array([1e-3]))
    signs = np.sign(x[1, KEPT])
    assert_allclose(np.asarray(rate)[KEPT, 0], -np.linalg.solve(kept.T @ kept, signs), rtol=1e-6)
    assert not np.asarray(rate)[~KEPT].any()


def test_a_group_of_infinite_weight():
    labels = np.arange(COLUMNS) % 3
    x = pdncg(least_squares(A, B), ZERO, 0.0, penalty=group_norm(labels, [np.inf, 1, 1])).x
    assert_allclose(np.asarray(x)[KEPT], np.linalg.lstsq(A[:, KEPT], B)[0], atol=1e-7)
    assert not np.asarray(x)[~KEPT].any()


@pytest.mark.parametrize("copies", [1, 7])
def test_warm_starts_above_tau_max_with_classes_of_equal_size(copies):
    X, y = (np.repeat(array, copies, axis=0) for array in load_iris(return_X_y=True))
    phi = multinomial(X, y, intercept=True)
    top = abs(X.T @ (np.eye(3)[y] - 1 / 3)).max()
    result = path(phi, np.zeros(phi.shape), top * np.array([1e4, 3, 2, 1 + 1e-12]))
    assert not np.asarray(result.x)[:, :-1].any()
    assert_allclose(result.objective, len(y) * np.log(3))


@pytest.mark.filterwarnings("ignore::pdncg_jax.ConvergenceWarning")
@pytest.mark.parametrize("route", ["built-in", "recognised", "general"])
@pytest.mark.parametrize("size", [1e9, 1e12])
def test_an_outlier_in_float32_does_not_hide_the_other_rows(route, size):
    """The outlying row is fitted at no cost, so the optimum is that of the rest."""
    weights = np.append(0.0, np.ones(COLUMNS - 1))
    rest = Logistic(A[1:], Y[1:])
    expected = reference.minimiser(rest, weights)
    matrix, y = A.astype(np.float32), Y.astype(np.float32)
    matrix[0, 0] = size * Y[0] * np.sign(expected[0])
    phi = logistic(matrix, y) if route == "built-in" else softplus(matrix, y)
    result = pdncg(phi, np.float32(ZERO), weights, recognise=route != "general")
    right = np.isclose(result.objective, reference.objective(rest, expected, weights), rtol=2e-4)
    # Without the matrix the curvature is only estimated, and the solve may stall and say so.
    assert (result.converged and right) or (route == "general" and not result.converged)
