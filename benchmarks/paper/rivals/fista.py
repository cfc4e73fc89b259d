"""FISTA with backtracking, in fused kernels that use every core."""

import math
from collections.abc import Iterator

import numba
import numpy as np
import scipy.sparse

from benchmarks.problems import LOGISTIC, Problem

Array = np.ndarray
Compressed = tuple[Array, Array, Array]

_kernel = numba.njit(parallel=True, fastmath=True, cache=True)


def fista(problem: Problem) -> Iterator[Array]:
    """The iterates of FISTA. Each trial step costs one product with `A` and one with `A'`.

    The estimate of the Lipschitz constant doubles when a step fails and falls by a tenth before
    each new one, so that it follows the local curvature; the momentum allows for the change.
    """
    by_rows, by_columns = scipy.sparse.csr_array(problem.A), scipy.sparse.csc_array(problem.A)
    return _iterates(problem, compressed(by_rows), compressed(by_columns))


def compressed(A: scipy.sparse.csr_array | scipy.sparse.csc_array) -> Compressed:
    """A matrix's arrays. Unsigned indices spare numba its test for negative ones."""
    return A.indptr.astype(np.uint64), A.indices.astype(np.uint32), A.data


def _iterates(problem: Problem, rows: Compressed, columns: Compressed) -> Iterator[Array]:
    b, logistic = problem.b, problem.loss == LOGISTIC
    x, x_old, x_new = np.zeros((3, problem.A.shape[1]))
    z, z_old, z_new, slope = np.zeros((4, len(b)))  # z = A @ x
    lipschitz, t = float(rows[2] @ rows[2]) / len(x), 0.0
    while True:
        trial = 0.9 * lipschitz
        while True:
            t_new = (1 + math.sqrt(1 + 4 * t * t * trial / lipschitz)) / 2
            momentum = max(t - 1, 0.0) / t_new
            _slope(z, z_old, momentum, b, logistic, slope)
            move = _shrink(*columns, slope, x, x_old, momentum, 1 / trial, problem.tau, x_new)
            rise = _rise(*rows, x_new, z, z_old, momentum, b, slope, logistic, z_new)
            if move == 0 or rise <= trial * move / 2:
                break
            trial *= 2
        x_old, x, x_new = x, x_new, x_old
        z_old, z, z_new = z, z_new, z_old
        lipschitz, t = trial, t_new
        yield x
        if move == 0:  # a fixed point of the proximal gradient step, and so the solution
            return


@_kernel
def _slope(z: Array, z_old: Array, momentum: float, b: Array, logistic: bool, out: Array) -> None:
    """The slope of each row's loss at the extrapolated point."""
    for i in numba.prange(len(z)):
        score = z[i] + momentum * (z[i] - z_old[i])
        out[i] = -b[i] / (1 + math.exp(min(b[i] * score, 700.0))) if logistic else score - b[i]


@_kernel
def _shrink(
    starts: Array,
    indices: Array,
    values: Array,
    slope: Array,
    x: Array,
    x_old: Array,
    momentum: float,
    length: float,
    tau: float,
    out: Array,
) -> float:
    """The proximal gradient step from the extrapolated point. Returns its squared size."""
    move = 0.0
    for j in numba.prange(len(x)):
        gradient = 0.0
        for k in range(starts[j], starts[j + 1]):
            gradient += values[k] * slope[indices[k]]
        point = x[j] + momentum * (x[j] - x_old[j])
        target = point - length * gradient
        out[j] = target - min(max(target, -length * tau), length * tau)
        move += (out[j] - point) ** 2
    return move


@_kernel
def _rise(
    starts: Array,
    indices: Array,
    values: Array,
    x: Array,
    z: Array,
    z_old: Array,
    momentum: float,
    b: Array,
    slope: Array,
    logistic: bool,
    out: Array,
) -> float:
    """Form `A @ x`. Returns the loss's height above its tangent, without subtracting two losses."""
    rise = 0.0
    for i in numba.prange(len(z)):
        score = 0.0
        for k in range(starts[i], starts[i + 1]):
            score += values[k] * x[indices[k]]
        out[i] = score
        change = score - z[i] - momentum * (z[i] - z_old[i])
        if logistic and abs(change) < 30:
            wrong = -b[i] * slope[i]  # the probability of the other label
            height = math.log1p(wrong * math.expm1(-b[i] * change)) - slope[i] * change
        else:
            height = change * change / (8.0 if logistic else 2.0)
        rise += height
    return rise
