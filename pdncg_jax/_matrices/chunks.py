"""The fast sparse layout: each row cut into chunks of equal width.

A product is then an unrolled sum of gathers, which XLA vectorises and spreads over the cores,
and one addition per chunk instead of one per entry. A matrix and its transpose each get a copy.
Chunks lie in tiles, of which a product visits only the filled ones, so one compiled program
serves any number of entries. The rest of the buffer is never touched, and takes no memory.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._arrays import Array, along_rows, pytree, static
from pdncg_jax._threads import in_parts

_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
_SMALL_TILE, _TILE = 1032, 16392  # not powers of two, whose planes would share cache sets


@pytree
class Chunks:
    values: Array  # (tiles, width, chunks in a tile)
    sources: Array  # the column of each value
    targets: Array  # (tiles, chunks in a tile): the row of each chunk, in order
    filled: Array  # tiles
    length: int = static()
    power: int = static(1)

    def times(self, v: Array) -> Array:
        v = jnp.asarray(v)

        def add(tile: Array, result: Array) -> Array:
            values, sources, sums = self.values[tile], self.sources[tile], 0
            for place in range(len(values)):
                gathered = v.at[sources[place]].get(**_IN_BOUNDS)
                sums += along_rows(values[place] ** self.power, gathered) * gathered
            return result.at[self.targets[tile]].add(sums, indices_are_sorted=True, **_IN_BOUNDS)

        return lax.fori_loop(0, self.filled, add, jnp.zeros((self.length, *v.shape[1:]), v.dtype))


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
        return Chunked(replace(self.by_row, power=2), replace(self.by_column, power=2))


def chunked(csr: Any, csc: Any, shape: tuple[int, int]) -> Chunked:
    """Lay out a SciPy matrix, given in both formats, padded with zeros to `shape`."""
    width, both = 8 if csr.nnz > 4 * min(csr.shape) else 2, (csr, csc)
    counts = [-(-np.diff(matrix.indptr) // width) for matrix in both]
    most = max(int(count.sum()) for count in counts)
    tile, capacity = _SMALL_TILE if max(shape) <= 4096 else _TILE, 64
    while capacity * tile < most:
        capacity *= 4

    def cut(sides: slice) -> list[Chunks]:
        room = (capacity, width, tile)
        return [_cut(both[k], counts[k], room, shape[k]) for k in range(2)[sides]]

    return Chunked(*(side for part in in_parts(cut, 2, 8 * csr.nnz) for side in part))


def _cut(matrix: Any, counts: np.ndarray, room: tuple[int, int, int], length: int) -> Chunks:
    _, width, tile = room
    total = int(counts.sum())
    filled = -(-total // tile)
    rows = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    first = (matrix.indptr[:-1] - width * (np.cumsum(counts) - counts))[rows]
    first += np.arange(0, width * total, width)
    left = matrix.indptr[1:][rows] - first

    values, sources = aligned_zeros(room, matrix.dtype), aligned_zeros(room, np.int32)
    targets = aligned_zeros((room[0], tile), np.int32)
    targets[:filled] = length - 1
    targets.ravel()[:total] = rows
    places = np.arange(width)[:, None]
    for k in range(filled):
        own = slice(k * tile, (k + 1) * tile)
        entries = first[own] + places
        count = entries.shape[1]
        sources[k, :, :count] = matrix.indices.take(entries, mode="clip")
        np.copyto(values[k, :, :count], matrix.data.take(entries, mode="clip"), where=places < left[own])
    return Chunks(values, sources, targets, np.int32(filled), length)


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros on a 64-byte boundary, which JAX's CPU back end takes without a copy."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)
