"""An eager solve that rounding has stopped goes on in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from pdncg_jax import ConvergenceWarning, Status, least_squares, path, pdncg
from pdncg_jax._solver import resuming
from pdncg_jax._tracing.tracing import Traced, trace
from pdncg_jax._tracing.widening import widened
from tests import reference
from tests.reference import COLUMNS, ROWS, Squares, squares

# The Hessian's condition number is about 1e9, and the small directions hold most of the gain.
RANDOM = np.random.default_rng(0)
A = (RANDOM.normal(size=(ROWS, 1)) + 1e-4 * RANDOM.normal(size=(ROWS, COLUMNS))).astype("f4")
B, ZERO, TAU = RANDOM.normal(size=ROWS).astype("f4"), np.zeros(COLUMNS, "f4"), 1e-5
LOSS = Squares(A.astype(float), B.astype(float))


def error(x, tau=TAU):
    """Against the exact solution for the signs of `x`, which is checked to be the optimum."""
    x = np.asarray(x, float)
    Q, R = np.linalg.qr(LOSS.A[:, x != 0])
    best = np.zeros_like(x)
    best[x != 0] = np.linalg.solve(R, Q.T @ LOSS.b - np.linalg.solve(R.T, tau * np.sign(x[x != 0])))
    assert reference.violation(LOSS, best, tau) < 1e-3 * tau
    return reference.objective(LOSS, x, tau) / reference.objective(LOSS, best, tau) - 1


def test_float32_alone_cannot_solve_it(monkeypatch):
    monkeypatch.setattr(resuming, "MOST_BYTES", A.nbytes)
    with pytest.warns(ConvergenceWarning):
        assert not pdncg(least_squares(A, B), ZERO, TAU).converged


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("make", [least_squares, squares])
def test_the_answer_is_proved_and_in_float32(make, x64):
    with jax.enable_x64(x64):
        result = pdncg(make(A, B), ZERO, TAU)
        assert jax.config.jax_enable_x64 == x64
    assert result.converged and result.x.dtype == result.objective.dtype == np.float32
    assert 0 <= error(result.x) <= float(np.fmin(result.gap, result.residual)) <= 1e-4


def test_only_the_points_of_a_path_that_failed_are_solved_again(monkeypatch):
    resumed, points = resuming._resumed, []
    monkeypatch.setattr(resuming, "_resumed", lambda *a: points.append(a[1]) or resumed(*a))
    found = path(least_squares(A, B), ZERO, np.float32([TAU, 100, 2 * TAU]))
    assert found.converged.all() and points == [0, 2]
    assert error(found.x[0]) <= 1e-4 and error(found.x[2], 2 * TAU) <= 1e-4


def test_the_steps_of_both_attempts_are_counted_and_recorded():
    result = pdncg(least_squares(A, B), ZERO, TAU, history=True)
    recorded, steps = np.asarray(result.history.objective), int(result.steps)
    assert recorded.shape == (2000,) and np.isfinite(recorded[:steps]).all()
    assert np.isnan(recorded[steps + 1 :]).all()
    assert_allclose(recorded[steps - 1], result.objective, rtol=1e-4)
    with pytest.warns(ConvergenceWarning, match="out of steps"):
        assert pdncg(least_squares(A, B), ZERO, TAU, max_steps=3).steps == 3


def test_an_answer_that_rounding_spoils_is_not_claimed():
    """The solution is near `(1e7 + 1/2, -1e7)`, and float32 has only whole numbers there."""
    matrix, b = np.float32([[1, 1], [0, 2**-23]]), np.float32([0.5, -1e7 * 2**-23])
    with pytest.warns(ConvergenceWarning):
        result = pdncg(least_squares(matrix, b), np.zeros(2, "f4"), 1e-15)
    assert result.status == Status.STALLED


def wide_copy(function, x):
    traced = trace(function, x)
    program = widened(traced.program)
    leaves = (np.asarray(a, float) if a.dtype == np.float32 else a for a in traced.leaves)
    return program and Traced(program, tuple(leaves))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.sum(jax.nn.softplus(jnp.cumsum(x)) ** 1.5),
        lambda x: jnp.sum(abs(jnp.fft.fft(x)) ** 3),
        lambda x: jax.lax.scan(lambda c, v: (jnp.sin(c) + v, None), x[0], x)[0],
        lambda x: jnp.sum(jnp.convolve(x, x[:3]) ** 2) + jnp.where(x[0] > 0, x[1], 0),
    ],
)
def test_a_widened_function_keeps_the_digits_of_float64(function):
    x, wide = np.linspace(0.1, 1, 5), wide_copy(function, np.ones(5, "f4"))
    assert_allclose(wide(x), function(x), rtol=1e-14)
    assert_allclose(jax.grad(wide)(x), jax.grad(function)(x), rtol=1e-13)


def test_a_function_that_reads_bits_is_not_widened():
    def phi(x):
        return jnp.sum(x * jax.lax.bitcast_convert_type(x, jnp.int32).astype(x.dtype))

    assert wide_copy(phi, np.ones(5, "f4")) is None
