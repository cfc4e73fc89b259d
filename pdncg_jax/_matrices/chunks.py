"""The fast sparse layout: each row cut into chunks of equal width.

A product is then an unrolled sum of gathers, which XLA vectorises and spreads over the cores,
and one addition per chunk instead of one per entry. A matrix and its transpose each get a copy.
Chunks lie in tiles, of which a product visits only the filled ones, so one compiled program
serves any number of entries. The rest of the buffer is never touched, and takes no memory.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._arrays import Array, aligned_empty, along_rows, padded, pytree, static
from pdncg_jax._threads import in_parts

_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
SMALL_TILE, TILE = 1032, 16392  # not powers of two, whose planes would share cache sets


@pytree
class Chunks:
    values: Array  # (tiles, width, chunks in a tile)
    sources: Array  # the column of each value
    targets: Array  # (tiles, chunks in a tile): the row of each chunk
    bounds: Array  # where each part's tiles begin, and where the last one's end
    length: int = static()
    parts: tuple[int, int] = static()
    power: int = static(1)

    def times(self, v: Array) -> Array:
        v = jnp.asarray(v)

        def add(tile: Array, result: jax.Array) -> Array:
            values, sources = self.values[tile], self.sources[tile]
            sums: Array | int = 0
            for place in range(len(values)):
                gathered = v.at[sources[place]].get(**_IN_BOUNDS)
                sums += along_rows(values[place] ** self.power, gathered) * gathered
            return result.at[self.targets[tile]].add(sums, **_IN_BOUNDS)

        return self._over_tiles(add, self.length, v)

    def transposed_times(self, r: Array, length: int) -> Array:
        """The product for when there is no copy of the transpose, at one addition per entry."""

        def add(tile: Array, result: jax.Array) -> Array:
            gathered = jnp.asarray(r).at[self.targets[tile]].get(**_IN_BOUNDS)[None]
            terms = along_rows(self.values[tile] ** self.power, gathered) * gathered
            return result.at[self.sources[tile]].add(terms, **_IN_BOUNDS)

        return self._over_tiles(add, length, r)

    def _over_tiles(
        self, add: Callable[[Array, jax.Array], Array], length: int, like: Array
    ) -> Array:
        first, last = self.bounds[self.parts[0]], self.bounds[self.parts[1]]
        return lax.fori_loop(first, last, add, jnp.zeros((length, *like.shape[1:]), like.dtype))


@pytree
class Chunked:
    """A sparse `Operator`: the sum of a heavy part and a light one, which may be empty."""

    by_row: Chunks
    by_column: Any  # `Chunks` too, unless a subclass does without

    def matvec(self, v: Array) -> Array:
        return self.by_row.times(v)

    def rmatvec(self, r: Array) -> Array:
        return self.by_column.times(r)

    def squared(self) -> "Chunked":
        return self._with(power=2)

    def heavy(self) -> "Chunked":
        return self._with(parts=(0, 1))

    def light(self) -> "Chunked":
        return self._with(parts=(1, 2))

    def _with(self, **changes: Any) -> "Chunked":
        by_column = self.by_column and replace(self.by_column, **changes)
        return replace(self, by_row=replace(self.by_row, **changes), by_column=by_column)


def chunked(csr: Any, shape: tuple[int, int], light: np.ndarray | None) -> Chunked:
    """Lay out a SciPy matrix, padded with zeros to `shape`. `light` marks the light part's rows."""
    width, counts = 8 if csr.nnz > 4 * min(csr.shape) else 2, np.diff(csr.indptr)
    small = max(shape) <= 4096 or csr.nnz <= 2**18 or (width == 2 and shape[1] <= 8192)
    tile, capacity = SMALL_TILE if small else TILE, 32
    while (capacity - 2) * tile < csr.nnz / width + max(csr.shape[0], 2 * csr.shape[1]):
        capacity *= 4
    room, marks = (capacity, width, tile), np.zeros(len(counts), bool) if light is None else light

    sides = [~marks, marks] if marks.any() else [~marks]

    def by_row() -> Chunks:
        return _cut([(csr, np.where(side, counts, 0)) for side in sides], room, shape[0])

    def by_column() -> Chunks:
        parts = [_rows_as_csc(csr, side) for side in sides]
        return _cut([(part, np.diff(part.indptr)) for part in parts], room, shape[1])

    makers = [by_row, by_column]
    made = in_parts(lambda share: [make() for make in makers[share]], 2, 8 * csr.nnz)
    return Chunked(*(side for part in made for side in part))


def _rows_as_csc(csr: Any, chosen: np.ndarray) -> Any:
    if chosen.all():
        return csr.tocsc()
    rows = np.flatnonzero(chosen).astype(csr.indices.dtype)
    part = csr[rows].tocsc()
    part.indices = rows[part.indices]
    return part


def _cut(parts: list[tuple[Any, np.ndarray]], room: tuple[int, int, int], length: int) -> Chunks:
    """Each part is a compressed matrix, and how many entries to take from each of its rows.

    That is all of a row's entries or none.
    """
    _, width, tile = room
    values, sources = aligned_empty(room, parts[0][0].dtype), aligned_empty(room, np.int32)
    targets, bounds = aligned_empty((room[0], tile), np.int32), [0]
    places = np.arange(width, dtype=np.int8)[:, None]
    for matrix, sizes in parts:
        counts, indices = -(-sizes // width), matrix.indices.astype(np.int32, copy=False)
        rows = np.repeat(np.arange(len(counts)), counts)
        offsets = matrix.indptr[:-1] - width * (np.cumsum(counts) - counts)
        starts = offsets[rows] + np.arange(0, width * len(rows), width)
        lengths = np.minimum(matrix.indptr[1:][rows] - starts, width).astype(np.int8)
        first, tiles = bounds[-1], -(-len(rows) // tile)
        # Additions to one row would wait for each other, so its chunks are dealt far apart.
        targets[first : first + tiles], starts, lengths = (
            padded(array, tiles * tile).reshape(tiles, 8, tile // 8).mT.reshape(tiles, tile)
            for array in (rows, starts, lengths)
        )
        for k in range(tiles):
            entries, real = starts[k] + places, places < lengths[k]
            for planes, source in ((values, matrix.data), (sources, indices)):
                source.take(entries, out=planes[first + k], mode="clip")
                planes[first + k] *= real
        bounds.append(first + tiles)
    return Chunks(
        values, sources, targets, np.array([*bounds, bounds[-1]][:3], np.int32), length, (0, 2)
    )
