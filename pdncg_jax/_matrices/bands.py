"""The shape of a band matrix, which is noted while its pattern is known, for use under `jit`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pdncg_jax._arrays import Array
from pdncg_jax._matrices.ordering import find_band, pattern_of
from pdncg_jax._matrices.tiles import SIDE, TiledGram


class Band(NamedTuple):
    reach: int  # the tiles beside the diagonal, in a row of the Gram matrix
    dense_columns: tuple[int, ...]
    dense_rows: tuple[int, ...]

    @classmethod
    def of(cls, matrix: Any) -> "Band | None":
        """That of a SciPy matrix in canonical form, if it has one."""
        if not (found := find_band(matrix)):
            return None
        dense = np.flatnonzero(found.ranks >= matrix.shape[1]).tolist()
        reach = int(found.fill) - 1 - -(-len(dense) // SIDE)
        return cls(reach, tuple(dense), tuple(found.dense_rows.tolist()))

    @property
    def fill(self) -> int:
        return 1 + self.reach + -(-len(self.dense_columns) // SIDE)

    def gram(self, over_pairs: Callable[..., Array], border: Array) -> TiledGram:
        """From a fold over the pairs of entries that share a row, and the dense rows.

        An entry that lies outside the band makes it NaN.
        """
        size, dense = len(border), np.array(self.dense_columns, int)
        count, last = -(-size // SIDE), (size - len(dense)) // SIDE if len(dense) else size
        order = np.r_[np.delete(np.arange(size), dense), dense, size : count * SIDE]
        places = np.argsort(order)[:size].astype(np.int32)
        near, far = np.arange(count)[:, None] + np.arange(self.reach + 1), np.arange(last, count)
        columns = np.c_[np.where(near < last, near, count), np.tile(far, (count, 1))]
        rows, kept = np.nonzero((columns < count) & (columns >= near[:, :1]))
        pattern = pattern_of(rows, columns[rows, kept], len(rows))
        starts = jnp.asarray(pattern.starts)

        def add(total: jax.Array, i: Array, j: Array, terms: Array) -> Array:
            i, j = jnp.asarray(places)[i], jnp.asarray(places)[j]
            i, j = jnp.minimum(i, j), jnp.maximum(i, j)
            row, column = i // SIDE, j // SIDE
            tile = jnp.where(
                column < last, starts[row] + column - row, starts[row + 1] + column - count
            )
            inside = (column >= last) | (column - row <= self.reach)
            place = jnp.where(inside, (tile * SIDE + i % SIDE) * SIDE + j % SIDE, 0)
            return total.at[place].add(jnp.where(inside | (terms == 0), terms, jnp.nan))

        tiles = over_pairs(add, jnp.zeros(len(rows) * SIDE**2, border.dtype)).sum(axis=0)
        tiles = jnp.reshape(tiles, (-1, SIDE, SIDE))
        halves = tiles[starts[:-1]]
        tiles = tiles.at[starts[:-1]].set((halves + halves.mT) / 2)
        return TiledGram(tiles, pattern, order.reshape(-1, SIDE).astype(np.int32), places, border)
