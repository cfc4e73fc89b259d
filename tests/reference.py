"""Test data, and plain dense NumPy versions of the mathematics that share no code with pdncg.

Compiling dominates the tests' time, so they share these shapes and these two lambdas.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from scipy.special import expit

ROWS, COLUMNS = 60, 12
ZERO = np.zeros(COLUMNS)


def squares(A, b):
    return lambda x: jnp.sum((A @ x - b) ** 2) / 2


def softplus(A, y):
    return lambda x: jnp.sum(jax.nn.softplus(-y * (A @ x)))


def regression(seed=0, rows=ROWS, columns=COLUMNS):
    """Correlated columns, of which the first four matter."""
    random = np.random.default_rng(seed)
    A = random.normal(size=(rows, columns)) + 0.7 * random.normal(size=(rows, 1))
    return A, A[:, :4] @ [2.0, -1.5, 1.0, -0.5] + random.normal(size=rows)


def classification(seed=0, rows=ROWS, columns=COLUMNS):
    A, b = regression(seed, rows, columns)
    return A, np.sign(b + 2 * np.random.default_rng(seed + 1).normal(size=rows))


class Squares(NamedTuple):
    A: np.ndarray
    b: np.ndarray

    def value(self, x):
        return np.sum((self.A @ x - self.b) ** 2) / 2

    def gradient(self, x):
        return self.A.T @ (self.A @ x - self.b)

    def hessian(self, x):
        return self.A.T @ self.A


class Logistic(NamedTuple):
    A: np.ndarray
    y: np.ndarray
    l2: float = 0.0

    def value(self, x):
        return np.logaddexp(0, -self.y * (self.A @ x)).sum() + self.l2 * x @ x / 2

    def gradient(self, x):
        return -self.A.T @ (self.y * expit(-self.y * (self.A @ x))) + self.l2 * x

    def hessian(self, x):
        p = expit(self.A @ x)
        return (self.A.T * p * (1 - p)) @ self.A + self.l2 * np.eye(len(x))


def objective(loss, x, tau, mu=0.0):
    x = np.asarray(x, float)
    return loss.value(x) + np.sum(tau * (np.hypot(mu, x) - mu))


def violation(loss, x, tau):
    """The largest violation of the l1 problem's optimality conditions."""
    x = np.asarray(x, float)
    g = loss.gradient(x)
    return np.where(x != 0, abs(g + tau * np.sign(x)), np.maximum(abs(g) - tau, 0)).max()


def minimiser(loss, tau, mu=None):
    """The solution to rounding error, checked against the optimality conditions."""
    m = loss.A.shape[1]
    tau, unit = np.broadcast_to(tau, m), abs(loss.gradient(np.zeros(m))).max()

    def split(parts):
        x = parts[:m] - parts[m:]
        g = loss.gradient(x)
        return loss.value(x) + np.tile(tau, 2) @ parts, np.concatenate([tau + g, tau - g])

    options = {"ftol": 0, "gtol": 1e-10 * unit, "maxiter": 20_000, "maxfun": 40_000}
    parts = scipy.optimize.minimize(
        split, np.zeros(2 * m), jac=True, bounds=[(0, None)] * (2 * m), options=options
    ).x
    x = parts[:m] - parts[m:]
    if mu is not None:
        for _ in range(200):
            d = -np.linalg.solve(hessian(loss, x, tau, mu), gradient(loss, x, tau, mu))
            x = x + search(loss, x, d, tau, mu, slack=1e-14) * d
        assert abs(gradient(loss, x, tau, mu)).max() < 1e-9 * unit
        return x
    on = x != 0
    for _ in range(3):
        slope = loss.gradient(x) + tau * np.sign(x)
        x[on] -= np.linalg.solve(loss.hessian(x)[np.ix_(on, on)], slope[on])
    assert violation(loss, x, tau) < 1e-11 * unit
    return x


def assert_solves(result, loss, tau, mu=None, tol=1e-8):
    """The result keeps its promises: the objective to `tol`, and exact zeros without `mu`."""
    x, best = np.asarray(result.x), minimiser(loss, tau, mu)
    assert result.converged
    least = objective(loss, best, tau, mu or 0.0)
    assert objective(loss, x, tau, mu or 0.0) - least <= tol * least
    np.testing.assert_allclose(result.objective, objective(loss, x, tau), rtol=tol / 10)
    np.testing.assert_allclose(x, best, atol=3 * tol**0.5 * abs(best).max())
    assert abs(np.asarray(result.y)).max() <= 1
    if mu is None:
        np.testing.assert_array_equal(x == 0, best == 0)


# The paper's algorithm, in its own symbols.

C2, C3 = 1e-3, 0.5


def gradient(loss, x, tau, mu):
    return loss.gradient(x) + tau * x / np.hypot(mu, x)


def hessian(loss, x, tau, mu):
    return loss.hessian(x) + np.diag(tau * mu**2 / np.hypot(mu, x) ** 3)


def primal_dual_matrix(loss, x, y, tau, mu):
    D = 1 / np.hypot(mu, x)
    return loss.hessian(x) + np.diag(tau * D * (1 - D * x * y))


def conjugate_gradients(H, right, eta):
    """Diagonally preconditioned, from zero."""
    d, r = np.zeros_like(right), right
    p = z = r / np.diag(H)
    while np.linalg.norm(r) > eta * np.linalg.norm(right):
        before = r @ z
        length = before / (p @ H @ p)
        d, r = d + length * p, r - length * H @ p
        z = r / np.diag(H)
        p = z + (r @ z) / before * p
    return d


def search(loss, x, d, tau, mu, slack=0.0):
    f, slope, length = objective(loss, x, tau, mu), gradient(loss, x, tau, mu) @ d, 1.0
    while objective(loss, x + length * d, tau, mu) > f + C2 * length * slope + slack * abs(f):
        length *= C3
    return length


def step(loss, x, y, tau, mu, adaptive=False):
    """The next `x` and `y`, the direction and the step length."""
    g, D = gradient(loss, x, tau, mu), 1 / np.hypot(mu, x)
    eta = min(0.5, np.linalg.norm(g)) if adaptive else 0.1
    d = conjugate_gradients(primal_dual_matrix(loss, x, y, tau, mu), -g, eta)
    dy = D * (1 - D * x * y) * d - (y - D * x)
    length = search(loss, x, d, tau, mu)
    return x + length * d, np.clip(y + dy, -1, 1), d, length
