"""Derivatives of the solution, against closed forms and differences of a NumPy solver."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from pdncg_jax import ConvergenceWarning, least_squares, logistic, path, pdncg, tau_max
from tests import reference
from tests.reference import COLUMNS, ROWS, ZERO, Logistic, Squares, softplus, squares

LINE = np.array([1.0, 2.0, 3.0])
A, B = reference.regression()
Y = reference.classification()[1]
both_modes = pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])


def in_tau(A, x):
    """`-(A_S' A_S)^-1 sign(x_S)` on the support, and 0 off it."""
    on, slope = x != 0, np.zeros(len(x))
    slope[on] = -np.linalg.solve(A[:, on].T @ A[:, on], np.sign(x[on]))
    return slope


@both_modes
def test_the_line_in_tau_and_in_closed_over_data(jacobian):
    def x(tau, b):
        return pdncg(squares(LINE[:, None], b), np.zeros(1), tau).x[0]

    for tau, moves in [(1.0, 1), (28.0, 0)]:
        by_tau, by_b = jacobian(x, (0, 1))(tau, LINE)
        assert_allclose(by_tau, -moves / 14)
        assert_allclose(by_b, moves * LINE / 14)


def test_a_small_support_among_many_columns():
    wide, b = reference.regression(0, 100, 1000)
    phi = least_squares(wide, b)
    x, slope = jax.jvp(lambda tau: pdncg(phi, np.zeros(1000), tau).x, (40.0,), (1.0,))
    assert 2 < np.count_nonzero(x) < 30
    assert_allclose(slope, in_tau(wide, np.asarray(x)), rtol=1e-6, atol=0)


@pytest.mark.parametrize(("form", "mu"), [("built-in", None), ("args", 1e-2)])
def test_every_input_against_differences(form, mu):
    random = np.random.default_rng(0)
    point = {"A": A, "tau": np.linspace(1, 5, COLUMNS), "l2": 0.5, "mu": mu}
    change = jax.tree.map(lambda a: a * random.normal(size=np.shape(a)), point)

    def ours(p):
        if form == "built-in":
            result = pdncg(logistic(p["A"], Y, l2=p["l2"]), ZERO, p["tau"], p["mu"], tol=1e-13)
        else:

            def phi(x, A, l2):
                return softplus(A, Y)(x) + l2 * x @ x / 2

            result = pdncg(phi, ZERO, p["tau"], p["mu"], args=(p["A"], p["l2"]), tol=1e-13)
        return jnp.hstack([result.x, result.y, result.objective])

    def dense(h):
        p = jax.tree.map(lambda a, d: a + h * d, point, change)
        loss, tau = Logistic(p["A"], Y, p["l2"]), p["tau"]
        x = reference.minimiser(loss, tau, p["mu"])
        return np.hstack([x, -loss.gradient(x) / tau, reference.objective(loss, x, tau)])

    expected = (dense(1e-6) - dense(-1e-6)) / 2e-6
    assert_allclose(jax.jvp(ours, (point,), (change,))[1], expected, rtol=1e-4, atol=1e-6)
    probe = random.normal(size=len(expected))
    (pulled,) = jax.vjp(ours, point)[1](probe)
    total = sum(jax.tree.leaves(jax.tree.map(np.vdot, pulled, change)))
    assert_allclose(total, probe @ expected, rtol=1e-4)


def total(tau, b):
    return pdncg(squares(A, b), ZERO, tau).x.sum()


@pytest.mark.parametrize("compiled", [False, True])
def test_vmap_of_grad_with_a_bad_lane(compiled):
    taus, slopes = np.array([20.0, np.nan, 2.0]), jax.vmap(jax.grad(total), (0, None))
    found = (jax.jit(slopes) if compiled else slopes)(taus, B)
    expected = [in_tau(A, reference.minimiser(Squares(A, B), tau)).sum() for tau in taus[::2]]
    assert_allclose(found[::2], expected, rtol=1e-6)
    assert np.isnan(found[1])


def test_grad_of_vmap():
    taus = np.array([20.0, 7.0, 2.0])
    found = jax.grad(lambda taus: jax.vmap(total, (0, None))(taus, B).sum())(taus)
    expected = [in_tau(A, reference.minimiser(Squares(A, B), tau)).sum() for tau in taus]
    assert_allclose(found, expected, rtol=1e-6)


def test_the_start_has_no_influence():
    assert not jax.grad(lambda x0: pdncg(squares(A, B), x0, 5.0).x.sum())(ZERO).any()


@both_modes
def test_a_failed_solve_gives_no_plausible_derivative(jacobian):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        slope = jacobian(lambda tau: pdncg(squares(A, B), ZERO, tau, max_steps=1).x.sum())(5.0)
    assert np.isnan(slope)


def test_a_failed_solve_warns_under_an_eager_grad():
    with pytest.warns(ConvergenceWarning, match="max_steps"):
        jax.grad(lambda tau: pdncg(squares(A, B), ZERO, tau, max_steps=1).x.sum())(5.0)


def test_an_intercept_and_sample_weights():
    weights = np.linspace(0.5, 2, ROWS)

    def fit(weights):
        return pdncg(
            least_squares(A, B, sample_weight=weights, intercept=True), np.zeros(13), 9.0
        ).x

    x, slope = map(np.asarray, jax.jvp(fit, (weights,), (np.cos(B),)))
    full = np.c_[A, np.ones(ROWS)]
    on = full[:, x != 0]
    expected = -np.linalg.solve(on.T * weights @ on, on.T @ (np.cos(B) * (full @ x - B)))
    assert_allclose(slope[x != 0], expected, rtol=1e-6)
    assert (x == 0).any() and not slope[x == 0].any()


def test_second_derivative_of_the_optimal_value():
    def value(tau):
        return pdncg(squares(LINE[:, None], LINE), np.zeros(1), tau).objective

    assert_allclose(jax.grad(jax.grad(value))(1.0), -1 / 14)


def test_tau_max_and_a_path():
    def top(b):
        return tau_max(squares(LINE[:, None], b), np.zeros(1))

    def along(taus):
        return path(squares(LINE[:, None], LINE), np.zeros(1), taus).x.sum()

    assert_allclose(jax.grad(top)(LINE), LINE)
    assert_allclose(jax.grad(along)(np.array([1.0, 28.0, 3.0])), [-1 / 14, 0, -1 / 14])
