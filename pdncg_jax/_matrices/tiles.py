"""A sparse Gram matrix cut into small dense tiles, and its Cholesky factor.

The loops visit one tile at a time, as a sparse solver in C would. Each runs as a single kernel, in
which a tile is large enough to fill the vector units, and small enough to hold few zeros.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._arrays import Array, gathered, pytree
from pdncg_jax._compat import one_kernel
from pdncg_jax._matrices.operators import EXACT

T = TypeVar("T")
SIDE = 4  # of a tile


class Pattern(NamedTuple):
    """The tiles of the upper triangular factor, row by row. Each row begins on the diagonal."""

    starts: Array  # of each row, and the end of the last
    rows: Array  # of each tile
    columns: Array
    by_column: Array  # the tiles again, column by column
    column_starts: Array


@pytree
class TiledGram:
    """A sparse matrix in the pattern of its factor, plus `border @ border.T`."""

    tiles: Array  # (room, SIDE, SIDE), with those on the diagonal halved
    pattern: Pattern
    order: Array  # (rows of tiles, SIDE): the coordinate in each place, or one past the last
    places: Array  # the inverse of that
    border: Array  # (size, dense rows)

    def matvec(self, v: Array) -> Array:
        image = _product(self.tiles, self.pattern, gathered(v, self.order))
        across = jnp.matmul(v, self.border, precision=EXACT)
        return image.ravel()[self.places] + jnp.matmul(self.border, across, precision=EXACT)

    def diagonal(self) -> Array:
        return self._own_diagonal() + jnp.sum(self.border**2, axis=1)

    def _own_diagonal(self) -> Array:
        first = jnp.asarray(self.tiles)[self.pattern.starts[:-1]]
        return 2 * jnp.diagonal(first, axis1=1, axis2=2).ravel()[self.places]

    def inverse(self, added: Array, free: Array, shift: float) -> Callable[[Array], Array]:
        """Of this matrix plus `diag(added)`, on the `free` coordinates.

        The `shift` is relative to the diagonal. The Woodbury identity adds the border.
        """
        root = jnp.where(free, lax.rsqrt(self._own_diagonal() + added + shift * self.diagonal()), 0)
        factor = _factorise(self.tiles, self.pattern, gathered(root, self.order))

        def solve(r: Array) -> Array:
            solved = _substitute(factor, self.pattern, gathered(root * r, self.order))
            return root * solved.ravel()[self.places]

        if not self.border.shape[1]:
            return solve
        images = lax.map(solve, self.border.T)
        inner = jnp.matmul(images, self.border, precision=EXACT)
        small = jnp.linalg.inv(jnp.eye(len(images), dtype=inner.dtype) + inner)
        return lambda r: solve(r) - (small @ (images @ r)) @ images


def _at(array: Array, index: Array) -> jax.Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _set(array: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def _over(first: Any, end: Any, body: Callable[[Array, T], T], carry: Any) -> T:
    def step(state: tuple[Any, T]) -> tuple[Any, T]:
        return state[0] + 1, body(*state)

    return lax.while_loop(lambda state: state[0] < end, step, (jnp.int32(first), carry))[1]


def _kernel(count: Any, body: Callable[[Array, T], T], carry: Any) -> T:
    return one_kernel(lambda: _over(0, count, body, carry))


def _times(left: Array, tile: Array) -> Any:
    """`left @ tile`, written out so that it calls no library."""
    return sum(left[..., k, None] * tile[k] for k in range(SIDE))


def _product(tiles: Array, pattern: Pattern, v: Array) -> Array:
    starts, rows, columns = pattern[:3]

    def add(p: Array, images: tuple[Array, Array]) -> tuple[Array, Array]:
        (upper, lower), tile, i, j = images, _at(tiles, p), _at(rows, p), _at(columns, p)
        upper = _set(upper, i, _at(upper, i) + _times(_at(v, j), tile.T))
        return upper, _set(lower, j, _at(lower, j) + _times(_at(v, i), tile))

    # Were they one array, XLA would copy it between the two writes.
    return jnp.add(*_kernel(starts[-1], add, (jnp.zeros_like(v), jnp.zeros_like(v))))


def _factorise(tiles: Array, pattern: Pattern, root: Array) -> Array:
    """The factor of the matrix, scaled by `root` on both sides and given ones on its diagonal.

    It is held as `_substitute` uses it: inverted on the diagonal, and negated off it.
    """
    starts, rows, columns, by_column, column_starts = pattern
    eye = np.eye(SIDE, dtype=bool)

    def eliminate(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (factor, row), first, end = state, _at(starts, i), _at(starts, i + 1)

        def load(p: Array, row: Array) -> Array:
            j = _at(columns, p)
            tile = _at(tiles, p) * _at(root, i)[:, None] * _at(root, j)
            return _set(row, j, jnp.where(j > i, tile, jnp.where(eye, 1, 2 * tile)))

        def subtract(q: Array, row: Array) -> Array:
            above = _at(by_column, q)
            left = _at(factor, above).T

            def one(p: Array, row: Array) -> Array:
                j = _at(columns, p)
                return _set(row, j, _at(row, j) - _times(left, _at(factor, p)))

            return _over(above, _at(starts, _at(rows, above) + 1), one, row)

        row = _over(first, end, load, row)
        row = _over(_at(column_starts, i), _at(column_starts, i + 1) - 1, subtract, row)
        inverse = _inverse_factor(_at(row, i))

        def store(p: Array, factor: Array) -> Array:
            return _set(factor, p, -_times(inverse, _at(row, _at(columns, p))))

        return _over(first + 1, end, store, _set(factor, first, inverse.T)), row

    room = jnp.zeros_like(tiles), jnp.zeros((len(root), SIDE, SIDE), tiles.dtype)
    return _kernel(len(root), eliminate, room)[0]


def _inverse_factor(tile: Array) -> Array:
    """Of the lower Cholesky factor. A pivot that rounding has eaten counts as one."""
    index = np.arange(SIDE, dtype=np.int32)[:, None]

    def eliminate(k: Array, both: Array) -> Array:
        row = _at(both, k)
        row *= lax.rsqrt(jnp.where(_at(row, k) > 4 * np.finfo(row.dtype).eps, _at(row, k), 1))
        return jnp.where(index == k, row, both - jnp.where(index > k, row[:SIDE, None] * row, 0))

    return _over(0, SIDE, eliminate, jnp.hstack([tile, np.eye(SIDE, dtype=tile.dtype)]))[:, SIDE:]


def _substitute(factor: Array, pattern: Pattern, r: Array) -> Array:
    starts, rows, columns = pattern[:3]

    def add(r: Array, target: Array, source: Array, tile: Array) -> Array:
        kept = jnp.where(target == source, 0, _at(r, target))
        return _set(r, target, kept + _times(_at(r, source), tile))

    def down(p: Array, r: Array) -> Array:
        return add(r, _at(columns, p), _at(rows, p), _at(factor, p))

    def up(k: Array, r: Array) -> Array:
        p = count - 1 - k
        return add(r, _at(rows, p), _at(columns, p), _at(factor, p).T)

    count = starts[-1]
    return _kernel(count, up, _kernel(count, down, r))
