"""The fast sparse layout: each row cut into chunks of equal width.

A product is then an unrolled sum of gathers, which XLA vectorises and spreads over the cores,
and one addition per chunk instead of one per entry. A matrix and its transpose each get a copy.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from pdncg_jax._arrays import Array, along_rows, bucket, pytree, static

_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


@pytree
class Chunks:
    values: Array  # (chunks, width)
    sources: Array  # (chunks, width): the column of each value
    targets: Array  # (chunks,): the row of each chunk, in order
    length: int = static()

    def times(self, v: Array) -> Array:
        v = jnp.asarray(v)
        sums = 0
        for place in range(self.values.shape[1]):
            gathered = v.at[self.sources[:, place]].get(**_IN_BOUNDS)
            sums += along_rows(self.values[:, place], gathered) * gathered
        result = jnp.zeros((self.length, *v.shape[1:]), v.dtype)
        return result.at[self.targets].add(sums, indices_are_sorted=True, **_IN_BOUNDS)

    def squared(self) -> "Chunks":
        return Chunks(jnp.square(self.values), self.sources, self.targets, self.length)


@pytree
class Chunked:
    """A sparse `Operator`."""

    by_row: Chunks
    by_column: Chunks

    def push(self, v: Array) -> Array:
        return self.by_row.times(v)

    def pull(self, r: Array) -> Array:
        return self.by_column.times(r)

    def squared(self) -> "Chunked":
        return Chunked(self.by_row.squared(), self.by_column.squared())


def chunked(csr: Any, csc: Any, shape: tuple[int, int]) -> Chunked:
    """Lay out a SciPy matrix, given in both formats, padded with zeros to `shape`."""
    width = 8 if csr.nnz > 4 * min(csr.shape) else 2
    counts = [-(-np.diff(matrix.indptr) // width) for matrix in (csr, csc)]
    # One capacity for both copies halves the number of shapes to compile.
    capacity = bucket(max(int(count.sum()) for count in counts), 2, 1024)
    return Chunked(
        _cut(csr, counts[0], width, capacity, shape[0]),
        _cut(csc, counts[1], width, capacity, shape[1]),
    )


def _cut(matrix: Any, counts: np.ndarray, width: int, capacity: int, length: int) -> Chunks:
    starts = (np.cumsum(counts, dtype=np.int64) - counts) * width
    places = np.repeat(starts - matrix.indptr[:-1], np.diff(matrix.indptr))
    places += np.arange(matrix.nnz)
    values = aligned_zeros((capacity, width), matrix.dtype)
    sources = aligned_zeros((capacity, width), np.int32)
    values.ravel()[places] = matrix.data
    sources.ravel()[places] = matrix.indices
    targets = np.full(capacity, length - 1, np.int32)
    targets[: counts.sum()] = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    return Chunks(values, sources, targets, length)


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros on a 64-byte boundary, which JAX's CPU back end takes without a copy."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)
