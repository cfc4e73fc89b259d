"""Recovers the entries of a linear function whose rows each touch only a few coordinates."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from pdncg_jax._arrays import Array
from pdncg_jax._matrices.functions import Function, noise
from pdncg_jax._programs import bounded_jit

PERIODS = (11, 13, 37)


def sparse_matrix(operator: Function, dtype: Any) -> Any:
    """The operator as a SciPy CSR array, or None if it was not found to be sparse.

    A comb of every `period`-th coordinate meets most rows at most once, and so reads their values.
    The same comb times a ramp tells which of its teeth each row met.
    """
    for period in PERIODS:
        with jax.ensure_compile_time_eval():
            readings = _read(operator, np.arange(operator.size, dtype=np.int32), period, dtype)
        values, ramped, probe, image = map(np.asarray, readings)
        combs, rows = np.nonzero(abs(values) > 100 * np.finfo(dtype).eps * abs(values).max(axis=0))
        columns = combs + period * np.rint(ramped[combs, rows] / values[combs, rows])
        if not np.all((columns >= 0) & (columns < operator.size)):
            continue
        entries = values[combs, rows], (rows, columns.astype(int))
        matrix = scipy.sparse.csr_array(entries, shape=(len(image), operator.size))
        if np.all(abs(matrix @ probe - image) <= 1e-4 * (abs(matrix) @ abs(probe))):
            return matrix
    return None


@bounded_jit(static_argnames=("period", "dtype"))
def _read(operator: Function, places: Array, period: int, dtype: Any) -> tuple[Array, ...]:
    combs = (places % period == jnp.arange(period)[:, None]).astype(dtype)
    probe = noise(combs[0], 1)
    inputs = jnp.concatenate([combs, combs * (places // period).astype(dtype), probe])
    images = jax.lax.map(operator.matvec, inputs)
    return images[:period], images[period:-1], probe[0], images[-1]
