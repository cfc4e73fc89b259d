"""The parallel coordinate descent method (PCDM): asynchronous, on random coordinates."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numba
import numpy as np
import scipy.sparse
from numba.extending import intrinsic

from benchmarks.paper.rivals.fista import Array, compressed
from benchmarks.problems import LOGISTIC, Problem


def step_parameter(A: scipy.sparse.csc_array) -> float:
    """The paper's sigma, from the degree of partial separability: the longest row's entries."""
    separability = int(np.bincount(A.indices, minlength=1).max())
    return 1 + 23 * (separability - 1) / max(A.shape[1] - 1, 1)


def pcdm(problem: Problem) -> Iterator[Array]:
    """The iterates of PCDM, after each m updates, which all of numba's threads share."""
    A, logistic = scipy.sparse.csc_array(problem.A), problem.loss == LOGISTIC
    curvature = step_parameter(A) * A.power(2).sum(axis=0) / (4 if logistic else 1)
    lengths = np.divide(1, curvature, out=np.zeros_like(curvature), where=curvature > 0)
    columns, x = compressed(A), np.zeros(A.shape[1])
    if logistic:  # With the labels in the matrix, an update reads one vector: the margins.
        columns, z = (*columns[:2], A.data * problem.b[A.indices]), np.zeros(A.shape[0])
    else:
        z = -problem.b
    random, threads = np.random.default_rng(0), numba.get_num_threads()

    def iterates() -> Iterator[Array]:
        for _ in itertools.count():
            seeds = random.integers(2**63, size=threads, dtype=np.uint64)
            _epoch(*columns, lengths, problem.tau, logistic, seeds, x, z)
            yield x

    return iterates()


@intrinsic
def _add_atomically(_: Any, array: Any, index: Any, value: Any) -> Any:
    """`array[index] += value`, which another thread's update cannot overwrite."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        builder.atomic_rmw("fadd", builder.gep(data, [arguments[1]]), arguments[2], "monotonic")
        return context.get_dummy_value()

    return numba.void(array, numba.intp, numba.float64), emit


@numba.njit(parallel=True, fastmath=True, cache=True)
def _epoch(
    starts: Array,
    indices: Array,
    values: Array,
    lengths: Array,
    tau: float,
    logistic: bool,
    seeds: Array,
    x: Array,
    z: Array,
) -> None:
    """Update `x`, and with it `z`: the residual, or for logistic loss the margins."""
    half = np.uint64(32)
    for thread in numba.prange(len(seeds)):
        state = seeds[thread]
        for _ in range(len(x) // len(seeds) + 1):
            state = state * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
            j = np.intp(((state >> half) * np.uint64(len(x))) >> half)
            gradient = 0.0
            for k in range(starts[j], starts[j + 1]):
                entry = z[indices[k]]
                gradient += values[k] * (
                    -1 / (1 + math.exp(min(entry, 700.0))) if logistic else entry
                )
            old, threshold = x[j], tau * lengths[j]
            target = old - lengths[j] * gradient
            change = target - min(max(target, -threshold), threshold) - old
            if change != 0:
                _add_atomically(x, j, change)
                for k in range(starts[j], starts[j + 1]):
                    _add_atomically(z, np.intp(indices[k]), change * values[k])
