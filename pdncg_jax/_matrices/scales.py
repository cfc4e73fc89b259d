"""The scale of each column, by which a fit is standardised."""

from dataclasses import replace
from typing import Any

import numpy as np

from pdncg_jax._arrays import namespace
from pdncg_jax._matrices.inputs import Matrix, Sparse, as_matrix
from pdncg_jax._matrices.sharded import ShardedMatrix

_BLOCK = 2**18  # the entries of a dense matrix that are worked on at once


def column_scales(matrix: Any, weights: Any = None, centred: bool = True) -> np.ndarray:
    """What to divide each column by: its standard deviation or, if not `centred`, its rms.

    Rows count by their `weights`, and the sum of those is the divisor. The scales are positive
    float64. A constant column gets the size of its entries, so that like the others it loses its
    units, and a column of zeros gets 1. A sparse matrix is never filled.

    >>> column_scales([[1.0, -5.0, 0.0], [7.0, -5.0, 0.0]]).tolist()
    [3.0, 5.0, 1.0]
    """
    shares = np.asarray(1.0 if weights is None else weights, float)
    if isinstance(matrix, ShardedMatrix):
        matrix, shares = matrix.matrix, shares * np.asarray(matrix.weights)
    matrix = as_matrix(matrix, real=False)
    shares = np.broadcast_to(shares, matrix.shape[:1])
    rows = np.flatnonzero(shares)
    shares = shares[rows] / shares.max()
    shares /= shares.sum()

    given = (matrix.values if isinstance(matrix, Sparse) else matrix).dtype
    wide = np.dtype(complex if given.kind == "c" else float)
    if isinstance(matrix, Sparse):
        units, means, spreads = _sparse_moments(matrix.to_scipy(wide).tocsr()[rows], shares)
    else:
        units, means, spreads = _dense_moments(np.asarray(matrix), rows, shares, wide)
    sizes = np.hypot(spreads, abs(means))
    rounding = 2 * np.finfo(given if given in (np.float32, np.complex64) else float).eps
    scales = units * np.where(centred & (spreads > rounding * sizes), spreads, sizes)
    return np.where(scales > 0, scales, 1.0)


def divided(matrix: Matrix, scales: np.ndarray) -> Matrix:
    """A copy with each column divided by its scale, in the same format and on the same devices."""
    values = matrix.values if isinstance(matrix, Sparse) else matrix
    single = values.dtype in (np.float32, np.complex64)
    scales = scales.astype(np.float32 if single else namespace(values).result_type(float))
    if not isinstance(matrix, Sparse):
        return matrix / scales[None]
    pattern = replace(matrix, indices=np.asarray(matrix.indices))
    columns = np.asarray(pattern.triplets().columns).reshape(values.shape)
    return replace(matrix, values=values / scales.take(columns, mode="clip"))


def _units(peaks: np.ndarray) -> np.ndarray:
    """Powers of two. Dividing by them is exact, and keeps squares within range."""
    return np.ldexp(0.5, np.frexp(peaks)[1])


def _dense_moments(
    matrix: np.ndarray, rows: np.ndarray, shares: np.ndarray, wide: np.dtype
) -> tuple[np.ndarray, ...]:
    """A unit for each column, and its mean and standard deviation in that unit."""
    found, width = [], max(_BLOCK // len(rows), 8)
    for start in range(0, matrix.shape[1], width):
        block = matrix[rows, start : start + width].astype(wide, copy=False)
        units = _units(abs(block).max(axis=0))
        block /= units
        means = shares @ block
        means += shares @ (block - means)  # takes out the rounding of the first sum
        found.append((units, means, np.sqrt(shares @ abs(block - means) ** 2)))
    return tuple(map(np.concatenate, zip(*found, strict=True)))


def _sparse_moments(matrix: Any, shares: np.ndarray) -> tuple[np.ndarray, ...]:
    """The same for a CSR array with no repeated entries."""
    (height, width), columns = matrix.shape, matrix.indices
    shares = np.repeat(shares, np.diff(matrix.indptr))

    def total(terms: Any) -> np.ndarray:
        if np.iscomplexobj(terms):
            return total(terms.real) + 1j * total(terms.imag)
        return np.bincount(columns, shares * terms, width).astype(float)

    peaks = np.zeros(width)
    np.maximum.at(peaks, columns, abs(matrix.data))
    units = _units(peaks)
    values = matrix.data / units[columns]
    full = np.bincount(columns, minlength=width) == height
    absent = np.where(full, 0, np.maximum(1 - total(1.0), 0))  # the share of the implicit zeros
    means = total(values)
    means += total(values - means[columns]) - absent * means
    squares = total(abs(values - means[columns]) ** 2) + absent * abs(means) ** 2
    return units, means, np.sqrt(squares)
