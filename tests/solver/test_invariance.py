"""Changes to how a problem is written, which must not change its answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from pdncg_jax import least_squares, logistic, pdncg
from tests import reference
from tests.reference import COLUMNS, ROWS, ZERO, Logistic, Squares, softplus, squares

A, B = reference.regression()
Y = reference.classification()[1]
both_routes = pytest.mark.parametrize("recognise", [True, False])
both_forms = pytest.mark.parametrize("mu", [None, 1e-3])


@both_routes
@both_forms
@pytest.mark.parametrize("factor", [1e-30, 1e-6, 1.0, 1e6, 1e30])
def test_rescaling_phi_and_tau_together(factor, mu, recognise):
    def phi(x, factor):
        return factor * softplus(A, Y)(x)

    result = pdncg(phi, ZERO, 3 * factor, mu, args=(np.asarray(factor),), recognise=recognise)
    reference.assert_solves(
        result._replace(objective=result.objective / factor), Logistic(A, Y), 3, mu
    )


@both_routes
@both_forms
@pytest.mark.parametrize(("a", "b"), [(1e-8, 1), (1e8, 1), (1, 1e-8), (1, 1e8), (1e-20, 1e20)])
def test_the_units_of_the_data(a, b, mu, recognise):
    smoothing = mu and mu * b / a
    result = pdncg(squares(a * A, b * B), ZERO, 5.0 * a * b, smoothing, recognise=recognise)
    result = result._replace(x=result.x * a / b, objective=result.objective / b**2)
    reference.assert_solves(result, Squares(A, B), 5.0, mu)


@both_routes
def test_the_unit_of_each_column_changes_not_even_the_effort(recognise):
    units = 2.0 ** np.random.default_rng(0).integers(-20, 20, COLUMNS)
    plain = pdncg(softplus(A, Y), ZERO, 3.0, recognise=recognise)
    scaled = pdncg(softplus(A * units, Y), ZERO, 3 * units, recognise=recognise)
    reference.assert_solves(scaled._replace(x=scaled.x * units), Logistic(A, Y), 3.0)
    assert abs(scaled.steps - plain.steps) <= 3


@both_routes
@both_forms
@pytest.mark.parametrize("size", [1e-12, 0.05, 1e6])
def test_the_start(size, mu, recognise):
    x0 = size * np.random.default_rng(1).normal(size=COLUMNS)
    result = pdncg(softplus(A, Y), x0, 3.0, mu, recognise=recognise)
    reference.assert_solves(result, Logistic(A, Y), 3.0, mu)


@both_routes
@both_forms
def test_a_weight_for_each_coordinate(mu, recognise):
    weights = np.array([0, 1, 1e3, 0, 5, 5, 1e-3, 20, 20, 0.5, 1e9, 3])
    result = pdncg(squares(A, B), ZERO, weights, mu, recognise=recognise)
    reference.assert_solves(result, Squares(A, B), weights, mu)


@both_forms
@pytest.mark.parametrize(
    ("tau", "flat"),
    [
        (5.0, 5.0),
        ({"bias": 0, "w": 5.0}, [0] + [5] * 11),
        ({"bias": 0, "w": (np.array([1.0, 9, 30]), 4)}, [0] + [1, 9, 30] * 2 + [4] * 5),
    ],
)
def test_a_pytree_and_a_prefix_of_weights(tau, flat, mu):
    def phi(p):
        return squares(A[:, :11], B - p["bias"])(jnp.append(*p["w"]))

    x0 = {"bias": 0.0, "w": (np.zeros((2, 3)), np.zeros(5))}
    result = pdncg(phi, x0, tau, mu)
    assert jax.tree.map(np.shape, result.x) == jax.tree.map(np.shape, x0)
    x, y = (np.hstack([np.ravel(a) for a in jax.tree.leaves(tree)]) for tree in result[:2])
    loss = Squares(np.c_[np.ones(ROWS), A[:, :11]], B)
    reference.assert_solves(result._replace(x=x, y=y), loss, np.array(flat, float), mu)


@both_forms
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_float32_in_any_unit(unit, mu):
    data = (unit * A).astype(np.float32), Y.astype(np.float32)
    result = pdncg(logistic(*data), ZERO.astype(np.float32), 3 * unit, mu and mu / unit)
    assert result.x.dtype == np.float32
    reference.assert_solves(result._replace(x=result.x * unit), Logistic(A, Y), 3.0, mu, tol=1e-4)


@both_forms
@pytest.mark.parametrize("form", ["built-in", "general"])
@pytest.mark.parametrize("share", [0.1, 1e-4])
def test_more_columns_than_rows(share, form, mu):
    wide, b = reference.regression(0, 20, 100)
    tau = share * abs(wide.T @ b).max()
    phi = (least_squares if form == "built-in" else squares)(wide, b)
    result = pdncg(phi, np.zeros(100), tau, mu, recognise=False)
    x, loss = np.asarray(result.x), Squares(wide, b)
    assert result.converged
    if mu:
        assert abs(reference.gradient(loss, x, tau, mu)).max() < 1e-3 * tau
    else:
        assert reference.violation(loss, x, tau) < 1e-3 * tau and np.count_nonzero(x) <= 20


@both_routes
@pytest.mark.parametrize("seed", range(4))
def test_nearly_dependent_columns_with_a_planted_solution(seed, recognise):
    random = np.random.default_rng(seed)
    U, V = (np.linalg.qr(random.normal(size=(n, COLUMNS)))[0] for n in (ROWS, COLUMNS))
    s, tau = np.geomspace(1, 1e-5, COLUMNS), 1e-6
    x = np.where(np.arange(COLUMNS) < 5, random.normal(size=COLUMNS), 0)
    y = np.where(x == 0, random.uniform(-0.9, 0.9, COLUMNS), np.sign(x))
    matrix = U * s @ V.T
    b = matrix @ x + tau * U / s @ V.T @ y
    result = pdncg(squares(matrix, b), ZERO, tau, recognise=recognise)
    assert result.converged
    assert_allclose(result.objective, reference.objective(Squares(matrix, b), x, tau), rtol=1e-8)


@both_routes
def test_a_perfect_fit_whose_optimum_is_zero(recognise):
    x = np.linspace(-1, 1, COLUMNS)
    result = pdncg(squares(A, A @ x), ZERO, 0.0, recognise=recognise)
    assert result.converged
    assert_allclose(result.x, x, atol=1e-8)


def test_a_mu_of_zero_is_the_exact_problem():
    reference.assert_solves(pdncg(least_squares(A, B), ZERO, 5.0, 0), Squares(A, B), 5.0)


@both_routes
@pytest.mark.parametrize("mu", [1e3, 1.0, 1e-7])
def test_any_mu(mu, recognise):
    result = pdncg(squares(A, B), ZERO, 5.0, mu, recognise=recognise)
    reference.assert_solves(result, Squares(A, B), 5.0, mu)
