"""Complex arrays and matrices as real ones.

Each row of a complex array becomes two: its real part, and then its imaginary part.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._arrays import Array, namespace
from pdncg_jax._matrices.inputs import Matrix, Sparse


def is_complex(value: Any) -> bool:
    """Of an array or a matrix."""
    return (value.values if isinstance(value, Sparse) else value).dtype.kind == "c"


def paired(real: Array, imaginary: Array) -> Array:
    """The rows of the two in turn."""
    xp = namespace(real, imaginary)
    both = xp.stack([xp.atleast_1d(real), xp.atleast_1d(imaginary)], axis=1)
    return both.reshape(2 * len(both), *both.shape[2:])


def split(array: Array) -> Array:
    """The real form of an array. If it is real already, its imaginary parts are zero."""
    return paired(array.real, array.imag)


def joined(flat: Array, shape: tuple[int, ...]) -> Array:
    """The complex array of this shape whose real form lies along the last axis of `flat`."""
    lead, rows = flat.shape[:-1], shape[0] if shape else 1
    both = flat.reshape(*lead, rows, 2, int(np.prod(shape[1:])))
    real, imaginary = (both[..., k, :].reshape(lead + shape) for k in range(2))
    if namespace(flat) is jnp:
        return lax.complex(real, imaginary)
    array: Any = real.astype(np.result_type(real, np.complex64))
    array.imag = imaginary
    return array


def real_matrix(matrix: Matrix, ones: bool, complex_x: bool) -> Matrix:
    """The matrix that maps `x`, or its real form, to the real form of `A @ x`.

    With `ones`, `A` is first given a last column of them.
    """
    if isinstance(matrix, Sparse):
        return _real_sparse(matrix, ones, complex_x)
    xp = namespace(matrix)
    A = xp.pad(matrix, ((0, 0), (0, 1)), constant_values=1) if ones else matrix
    if not complex_x:
        return split(A)
    return xp.stack([split(A), split(1j * A)], axis=2).reshape(2 * len(A), -1)


def _real_sparse(matrix: Sparse, ones: bool, complex_x: bool) -> Sparse:
    (height, width), entries = matrix.shape, matrix.triplets()
    xp = namespace(entries.values, entries.rows, entries.columns)
    values = entries.values
    stored = (entries.rows < height) & (entries.columns < width)  # padding must stay out of range
    rows, columns = xp.where(stored, entries.rows, height), xp.where(stored, entries.columns, 0)
    if ones:
        values = xp.pad(values, (0, height), constant_values=1)
        rows = xp.concatenate([rows, np.arange(height, dtype=rows.dtype)])
        columns = xp.pad(columns, (0, height), constant_values=width)
    rows = paired(2 * rows, 2 * rows + 1)
    if complex_x:
        values, rows = xp.concatenate([values, 1j * values]), xp.tile(rows, 2)
        columns = xp.concatenate([2 * columns, 2 * columns + 1])
    indices = xp.stack([rows, xp.repeat(columns, 2)], axis=1)
    shape = 2 * height, (width + ones) * (1 + complex_x)
    return Sparse(split(values), indices, None, shape, "coo")
