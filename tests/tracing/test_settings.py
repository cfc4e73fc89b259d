"""Solves under JAX's strict modes, with typed keys, effects and named axes."""

import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import pdncg_jax
from pdncg_jax import ConvergenceWarning, least_squares, path, pdncg, tau_max

# The columns are orthonormal, so each solution is a soft threshold.
rng = np.random.default_rng(0)
A, b, ZERO = np.linalg.qr(rng.normal(size=(12, 4)))[0], 3 * rng.normal(size=12), np.zeros(4)
TAUS = np.array([0.5, 2.0])


def shrunk(v, tau):
    return np.sign(v) * np.maximum(abs(v) - tau, 0)


def squares(x, b):
    return jnp.sum((A @ x - b) ** 2) / 2


def assert_close(got, expected):
    np.testing.assert_allclose(got, expected, atol=1e-7, equal_nan=False)


@pytest.mark.parametrize(
    "mode",
    [
        lambda: jax.debug_nans(True),
        lambda: jax.debug_infs(True),
        lambda: jax.transfer_guard("disallow"),
    ],
    ids=["debug_nans", "debug_infs", "transfer_guard"],
)
def test_debugging_modes(mode):
    """The whole suite runs under the two strict modes of promotion."""
    taus = jnp.asarray(TAUS)
    with mode():
        own = pdncg(squares, ZERO, 0.5, args=(b,), history=True)
        lanes = jax.vmap(lambda tau: pdncg(squares, ZERO, tau, args=(b,)))(taus)
        grid = path(least_squares(A, b), ZERO, TAUS)
        top = tau_max(least_squares(A, b), ZERO)
    assert np.isnan(own.gap) and np.isnan(own.history.mu[-1])
    assert_close(own.x, shrunk(A.T @ b, 0.5))
    assert_close([lanes.x, grid.x], [shrunk(A.T @ b, TAUS[:, None])] * 2)
    assert_close(top, abs(A.T @ b).max())


def test_a_derivative_under_debug_nans():
    with jax.debug_nans(True):
        slope = jax.grad(lambda tau: pdncg(squares, ZERO, tau, args=(b,)).objective)(0.5)
    assert_close(slope, abs(shrunk(A.T @ b, 0.5)).sum())


def test_the_users_function_keeps_the_users_settings():
    with jax.numpy_rank_promotion("raise"), pytest.raises(ValueError, match="rank_promotion"):
        pdncg(lambda x: jnp.sum((x * A) ** 2), ZERO, 1.0)
    with jax.numpy_dtype_promotion("strict"), pytest.raises(ValueError, match="strict"):
        pdncg(lambda x: jnp.sum((x - jnp.arange(4)) ** 2), ZERO, 1.0)


def test_warnings_point_at_the_caller():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        pdncg(squares, ZERO, 0.5, args=(b,), max_steps=1, tol=1e-300)
        path(squares, ZERO, TAUS, args=(b,), max_steps=1, tol=1e-300)
    assert [warning.filename for warning in caught] == [__file__] * 2


@pytest.mark.parametrize("name", pdncg_jax.__all__)
def test_public_names_can_be_pickled(name):
    assert pickle.loads(pickle.dumps(getattr(pdncg_jax, name))) is getattr(pdncg_jax, name)


def test_typed_keys():
    def noisy(key):
        return b + jax.random.normal(key, b.shape)

    keys = jax.random.split(jax.random.key(0), 2)
    lanes = jax.vmap(lambda key: pdncg(lambda x: squares(x, noisy(key)), ZERO, 0.5).x)(keys)
    assert_close(lanes, [shrunk(A.T @ noisy(key), 0.5) for key in keys])


def test_named_axes_may_serve_the_data_but_not_x():
    def solve(phi):
        lanes = jax.vmap(lambda b: pdncg(phi, ZERO, 0.5, args=(b,)).x, axis_name="lanes")
        return lanes(np.stack([b, 2 * b]))

    assert_close(
        solve(lambda x, b: squares(x, lax.psum(b, "lanes"))), [shrunk(3 * A.T @ b, 0.5)] * 2
    )
    with pytest.raises(TypeError, match=r"collective.*'lanes'"):
        solve(lambda x, b: lax.psum(squares(x, b), "lanes"))


@pytest.mark.parametrize(
    "effect",
    [
        lambda x: jax.debug.callback(id, x, ordered=True),
        lambda x: lax.cond(x[0] > 0, lambda: jax.debug.print("{}", x, ordered=True), lambda: None),
    ],
)
def test_an_ordered_effect_under_jit_is_refused(effect):
    with pytest.raises(TypeError, match="ordered=True"):
        jax.jit(lambda: pdncg(lambda x: effect(x) or squares(x, b), ZERO, 0.5))()
