"""Complex unknowns and matrix-free operators, against Clarabel and closed forms."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import pdncg_jax as lib
from pdncg_jax import least_squares, operator, pdncg

pytestmark = pytest.mark.usefixtures("standard_promotion")

rng = np.random.default_rng(0)


def normal(*shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


A = normal(12, 15) * (rng.random((12, 15)) < 0.6)
B, WEIGHTS = A[:, :2] @ [2 - 1j, 3j] + normal(12) / 2 + 1j, rng.uniform(0.5, 2, 12)
ZEROS, TAU = np.zeros(15, complex), 6.0
MATRICES = {
    "dense": lambda A: A,
    "csc": scipy.sparse.csc_array,
    "padded": lambda A: BCOO.fromdense(A, nse=A.size),
    "operator": lambda A: operator(lambda x: A @ x, 15),
}


def clarabel(x, objective):
    problem = cp.Problem(cp.Minimize(objective))
    return problem.solve(cp.CLARABEL, tol_gap_rel=1e-10), x.value


@pytest.mark.parametrize("kind", ["csc", "operator"])
def test_least_squares_matches_clarabel_with_exact_zeros(kind):
    phi = least_squares(MATRICES[kind](A), B, sample_weight=WEIGHTS, l2=0.5, intercept=True)
    result, x = pdncg(phi, np.zeros(16, complex), TAU), cp.Variable(16, complex=True)
    misfit = cp.sum_squares(cp.multiply(WEIGHTS**0.5, A @ x[:15] + x[15] - B))
    optimum, best = clarabel(x, misfit / 2 + cp.sum_squares(x[:15]) / 4 + TAU * cp.norm1(x[:15]))
    assert_allclose(result.objective, optimum, rtol=1e-7)
    assert_allclose(result.x, best, atol=1e-3)
    assert result.gap <= 1e-8 and np.array_equal(result.x == 0, abs(best) < 1e-5)


@pytest.mark.parametrize("kind", MATRICES)
@pytest.mark.parametrize("matrix", [A, A.real], ids=["complex", "real"])
def test_a_loss_takes_real_and_complex_points(kind, matrix):
    b, x, ridge = normal(12, 3), normal(16, 3), np.arange(15.0)
    phi = least_squares(MATRICES[kind](matrix), b, sample_weight=WEIGHTS, l2=ridge, intercept=True)
    for point in (x, x.real):
        z = matrix @ point[:-1] + point[-1]
        value = (WEIGHTS @ abs(z - b) ** 2 + ridge @ abs(point[:-1]) ** 2).sum() / 2
        assert_allclose(phi(point), value)
        assert_allclose(phi.predict(point), z)


def test_groups_path_and_cross_validation():
    phi, labels = least_squares(A, B), np.arange(15) // 3
    assert_allclose(lib.tau_max(phi, ZEROS), abs(A.conj().T @ B).max())
    result, x = (
        lib.path(phi, ZEROS, [TAU], penalty=lib.group_norm(labels)),
        cp.Variable(15, complex=True),
    )
    norms = sum(cp.norm(x[labels == k]) for k in range(5))
    optimum = clarabel(x, cp.sum_squares(A @ x - B) / 2 + TAU * norms)[0]
    assert_allclose(result.objective, optimum, rtol=1e-7)

    odd = np.arange(12) % 2 == 1
    chosen = lib.cross_validate(least_squares, A, B, [TAU], folds=odd)
    x = pdncg(least_squares(A[odd], B[odd]), ZEROS, TAU / 2).x
    assert_allclose(chosen.scores[0, 0], np.mean(abs(A @ x - B)[~odd] ** 2) / 2, rtol=1e-4)


def test_a_function_of_a_mixed_pytree_has_the_derivatives_of_soft_thresholding():
    def closed_form(b, tau):
        return b * jnp.maximum(1 - tau / abs(b), 0)

    def solved(b, tau):
        def phi(p):
            return jnp.sum(abs(p["z"] - b) ** 2) / 2 + (p["r"] - 5) ** 2 / 2

        return pdncg(phi, {"z": jnp.zeros((2, 2), complex), "r": 0.0}, tau, tol=1e-14)

    def slopes(solution):
        return jax.grad(lambda *given: jnp.sum(solution(*given) * probe).real, (0, 1))(b, 1.0)

    b, probe = jnp.array([[3 + 4j, 0.5j], [-1 + 1j, 2]]), normal(2, 2)
    result = solved(b, 1.0)
    assert_allclose(result.x["z"], closed_form(b, 1.0), rtol=1e-7)
    assert_allclose(result.y["z"], b - result.x["z"], rtol=1e-7)
    assert result.x["r"].dtype == float and np.isclose(result.x["r"], 4)
    found = slopes(lambda *given: solved(*given).x["z"])
    for own, expected in zip(found, slopes(closed_form), strict=True):
        assert_allclose(own, expected, rtol=1e-6)


def test_an_operator_on_a_real_image_has_a_true_gap_under_jit():
    mask, image = rng.random((6, 5)) < 0.5, normal(6, 5).real * (rng.random((6, 5)) < 0.2)
    b = mask * (np.fft.fft2(image) + normal(6, 5) / 10)
    phi = least_squares(operator(lambda x: mask * jnp.fft.fft2(x), (6, 5)), b)
    result = jax.jit(lambda phi: pdncg(phi, jnp.zeros((6, 5)), 1.0, tol=1e-3))(phi)
    matrix, x = (
        (mask * np.fft.fft2(np.eye(30).reshape(30, 6, 5))).reshape(30, 30).T,
        cp.Variable(30),
    )
    optimum = clarabel(x, cp.sum_squares(matrix @ x - b.ravel()) / 2 + cp.norm1(x))[0]
    assert result.x.shape == (6, 5) and result.x.dtype == float
    assert -1e-8 <= result.objective / optimum - 1 <= result.gap + 1e-8 <= 1e-3


def test_an_operator_stands_for_its_matrix_in_any_loss():
    M, y, x = A.real, np.arange(12) % 3, normal(16, 3).real
    expected = lib.multinomial(M, y, l2=2, intercept=True)(x)
    for shape in (15, (15, 3)):
        phi = lib.multinomial(operator(lambda x: M @ x, shape), y, l2=2, intercept=True)
        assert_allclose(phi(x), expected)
    table, x = operator(lambda x: jnp.pad(M[1:] @ x, (1, 0)).reshape(3, 4), 15), x[1:, 0]
    z, y = np.append(0, M[1:] @ x).reshape(3, 4), y.reshape(3, 4)
    assert_allclose(lib.poisson(table, y)(x), np.sum(np.exp(z) - y * z))
    assert_allclose(lib.linear_model(table, lambda z: jnp.cosh(z - y))(x), np.cosh(z - y).sum())


def _solve_with(matvec):
    return pdncg(least_squares(operator(matvec, 12), B.real), np.zeros(12), 1.0)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: pdncg(lib.huber(A.real, B.real), ZEROS, 1.0), TypeError, "Only least_squares"),
        (lambda: lib.huber(operator(jnp.fft.fft, 12), B.real), TypeError, "real scores"),
        (lambda: least_squares(A, B * np.nan), ValueError, "b must be finite"),
        (
            lambda: pdncg(least_squares(A, B), ZEROS, 1.0, penalty=lib.total_variation()),
            TypeError,
            "needs a real x0",
        ),
        (lambda: operator(A, 15), TypeError, "matvec must be a function"),
        (lambda: operator(jnp.cumsum, (3, 0)), ValueError, "positive sizes"),
        (lambda: operator(lambda x: (x, x), 3), TypeError, "one array"),
        (lambda: least_squares(operator(jnp.cumsum, 3), B), ValueError, r"shape \(3,\)"),
        (lambda: _solve_with(jnp.tanh), ValueError, "could not be shown"),
        (lambda: _solve_with(lambda x: x + 1), ValueError, "not zero at zero"),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_the_dual_variable_of_a_complex_intercept_is_one_block():
    random = np.random.default_rng(0)
    phi = least_squares(random.normal(size=(9, 4)), np.full(9, 2 + 3j), intercept=True)
    y = pdncg(phi, np.zeros(5, complex), 1.0, penalty=lib.group_norm([0, 0, 1, 1])).y
    assert_allclose(y[-1], (2 + 3j) / abs(2 + 3j))
