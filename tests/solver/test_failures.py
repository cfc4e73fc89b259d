"""A solve that the loss makes impossible stops soon, and its warning says why."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from pdncg_jax import ConvergenceWarning, Status, huber, pdncg
from pdncg_jax._api.arguments import pose
from pdncg_jax._api.diagnosis import loss_advice
from pdncg_jax._api.failures import warn_of_failure

RANDOM = np.random.default_rng(0)
A, B, ZERO = RANDOM.normal(size=(10, 3)), RANDOM.normal(size=10), np.zeros(3)
FITTED = np.linalg.solve(A[:3], B[:3])  # three residuals are zero here


def own_huber(x, delta):
    r = A @ x - B
    return jnp.where(abs(r) < delta, r * r / 2, delta * (abs(r) - delta / 2)).sum()


def advice(phi, x0, x, status=Status.STALLED):
    return loss_advice(pose(phi, x0, 0.1)[0], np.ravel(x), status)


def test_a_corner_stops_the_solve_and_is_named():
    with pytest.warns(ConvergenceWarning, match="corner.*abs.*quantile") as caught:
        result = pdncg(lambda x: abs(A @ x - B).sum(), ZERO, 0.1)
    assert result.status == Status.STALLED and result.steps < 100
    assert caught[0].filename == __file__ and "separable" not in str(caught[0].message)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (jax.nn.relu, "relu.*hinge"),
        (lambda r: jnp.where(r > 0, 0.3 * r, -0.7 * r), "where.*quantile"),
        (lambda r: r[:3].max(), "max.*logsumexp"),
        (lambda r: jnp.linalg.norm(r[:3]), "norm that is not squared"),
    ],
)
def test_other_corners_are_named(rows, words):
    assert re.search(words, advice(lambda x: rows(A @ x - B).sum(), ZERO, FITTED))


@pytest.mark.parametrize(
    "phi",
    [
        lambda x: own_huber(x, 1e-4),
        lambda x: jnp.sum(jnp.maximum(A @ x - B, 0) ** 2),
        lambda x: jax.nn.softplus(1e3 * (A @ x - B)).sum(),
    ],
)
def test_smooth_losses_are_not_blamed(phi):
    assert advice(phi, ZERO, FITTED) is None


@pytest.mark.parametrize("delta", [1.0, 1e-3, 1e-6])
def test_a_sharp_bend_is_no_corner(delta):
    result = pdncg(own_huber, ZERO, 0.1 * delta, args=(np.array(delta),))
    assert result.converged
    slope = A.T @ np.clip(A @ np.asarray(result.x) - B, -delta, delta) / (0.1 * delta)
    assert_allclose(
        np.where(result.x == 0, slope / abs(slope).clip(1), -np.sign(result.x)), slope, 1e-4
    )


def test_a_jump_out_of_the_domain_is_named():
    def phi(K):
        return jnp.trace(np.diag([30.0, 1, 2]) @ K) - jnp.linalg.slogdet(K)[1]

    with pytest.warns(ConvergenceWarning, match="domain.*positive definite.*cholesky.*Two recipes"):
        result = pdncg(lambda x: phi(np.eye(3) + x), np.zeros((3, 3)), 0.1)
    assert np.linalg.eigvalsh(np.eye(3) + result.x)[0] < 0
    assert "x0 is not inside" in advice(phi, np.zeros((3, 3)), np.zeros(9), Status.NOT_FINITE)


@pytest.mark.parametrize(
    "term", [lambda z: -jnp.log(abs(z)), lambda z: 1 / z, lambda z: -jnp.log(z**2)]
)
def test_only_a_pole_that_was_crossed_is_blamed(term):
    def phi(x):
        return jnp.sum(x + term(x))

    assert "left the domain" in advice(phi, ZERO + 1, np.array([1, -1e9, 2]), Status.NOT_CONVEX)
    assert advice(phi, ZERO + 1, np.array([1, 1e9, 2]), Status.NOT_CONVEX) is None


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_float64_is_advised_only_in_float32(dtype):
    problem = pose(huber(A, B), ZERO.astype(dtype), 0.1)[0]
    with pytest.warns(ConvergenceWarning) as caught:
        warn_of_failure(Status.STALLED, problem, None, 1)
    assert ("float64" in str(caught[0].message)) == (dtype == np.float32)
    assert not any("float64" in status.message for status in Status)
