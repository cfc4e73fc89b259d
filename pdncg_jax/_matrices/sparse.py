"""The store for a sparse matrix that is traced, or lies on devices.

Its rows are split into one block for each device. Each operation treats the blocks alike and then
joins or adds their results, so that on a mesh only sums over rows travel. Buffers have room for
every entry, and loops visit only the tiles that are filled.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._arrays import Array, bucket, gathered, is_concrete, pytree, static
from pdncg_jax._matrices import matching
from pdncg_jax._matrices.bands import Band
from pdncg_jax._matrices.chunks import SMALL_TILE, TILE, Chunked, Chunks
from pdncg_jax._matrices.operators import Triplets
from pdncg_jax._matrices.stores import CLUSTER, RARE, Profile
from pdncg_jax._matrices.tiles import TiledGram
from pdncg_jax._programs import bounded_jit
from pdncg_jax._staging import known

_PAIRS = 1024  # of chunks, multiplied out at once


def _by_block(function: Callable[..., Any], *stacks: Any) -> Any:
    """`vmap`, which would slow the gathers of a single block."""
    if len(jax.tree.leaves(stacks)[0]) > 1:
        return jax.vmap(function)(*stacks)
    return jax.tree.map(lambda a: a[None], function(*jax.tree.map(lambda a: a[0], stacks)))


def _split(array: Array, like: Array) -> Array:
    return jnp.reshape(array, (len(like), -1, *array.shape[1:]))


def _joined(blocks: Array) -> Array:
    return blocks.reshape(-1, *blocks.shape[2:])


def _running(counts: Array) -> Array:
    """The sums of the first 0, 1, 2 and so on to all of `counts`."""
    return jnp.pad(jnp.cumsum(counts, dtype=np.int32), (1, 0))


@pytree
class DeviceSparse:
    blocks: Triplets  # stacked, each in order of rows and with its padding last
    pointers: Array  # where each row of each block begins
    band: Band | None = static(None)
    dense = False

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.pointers) * self.blocks.shape[0], self.blocks.shape[1]

    @bounded_jit(inline=True)
    def matvec(self, v: Array) -> Array:
        return _joined(_by_block(lambda block: block.matvec(v), self.blocks))

    @bounded_jit(inline=True)
    def rmatvec(self, r: Array) -> Array:
        return _by_block(Triplets.rmatvec, self.blocks, _split(r, self.pointers)).sum(axis=0)

    @bounded_jit(inline=True)
    def column_norms(self) -> Array:
        squares = replace(self, blocks=self.blocks.squared())
        return squares.rmatvec(jnp.ones(self.shape[0], self.blocks.values.dtype))

    @property
    def profile(self) -> Profile:
        entries, fill = self.blocks.values.size, self.band and self.band.fill
        return Profile(*self.shape, entries, entries**2 / self.shape[0], dense=False, fill=fill)

    @bounded_jit(static_argnames="quadratic", inline=True)
    def restrict(self, columns: Array, quadratic: bool) -> "SparseColumns":
        numbers = jnp.full(self.shape[1], -1, np.int32)
        numbers = numbers.at[columns].set(jnp.arange(len(columns), dtype=np.int32), mode="drop")
        return _selected(self, numbers, len(columns))


@bounded_jit(static_argnames="intercept", inline=True)
def device_sparse(blocks: Triplets, intercept: bool) -> DeviceSparse:
    """The store for stacked blocks, whose entries may be in any order."""
    height, width = blocks.shape
    real = (blocks.rows < height) & (blocks.columns < width)
    rows = jnp.minimum(blocks.rows, height).astype(np.int32)
    columns = jnp.where(real, blocks.columns, width + intercept).astype(np.int32)
    entries = rows, columns, jnp.where(real, blocks.values, 0)
    rising = jnp.all(rows[:, 1:] >= rows[:, :-1])
    entries = lax.cond(rising, lambda e: e, lambda e: tuple(lax.sort(e, num_keys=1)), entries)

    def block(rows: Array, columns: Array, values: Array) -> DeviceSparse:
        pointers = _running(jnp.zeros(height, np.int32).at[rows].add(1, mode="drop"))
        if intercept:  # each row gains a last entry
            places, each = jnp.arange(len(rows)) + rows, jnp.arange(height + 1, dtype=np.int32)
            pointers, room = pointers + each, len(rows) + height
            columns = jnp.full(room, width, np.int32).at[places].set(columns)
            values = jnp.ones(room, values.dtype).at[places].set(values)
            rows = (
                jnp.zeros(room, np.int32).at[pointers[1:] - 1].set(each[:-1]).at[places].set(rows)
            )
        return DeviceSparse(Triplets(values, rows, columns, (height, width + intercept)), pointers)

    return _by_block(block, *entries)


@pytree
class RowChunked(Chunked):
    """`Chunked` without a copy of the transpose, and with the arrays of `by_row` stacked."""

    width: int = static()

    def each(self, function: Callable[..., Any], *stacks: Any) -> Any:
        def block(values: Array, sources: Array, targets: Array, *rest: Any) -> Any:
            return function(replace(chunks, values=values, sources=sources, targets=targets), *rest)

        chunks = self.by_row
        return _by_block(block, chunks.values, chunks.sources, chunks.targets, *stacks)

    def matvec(self, v: Array) -> Array:
        return _joined(self.each(lambda chunks: chunks.times(v)))

    def rmatvec(self, r: Array) -> Array:
        blocks = _split(r, self.by_row.values)
        parts = self.each(lambda chunks, r: chunks.transposed_times(r, self.width), blocks)
        return parts.sum(axis=0)


@pytree
class SparseColumns:
    store: DeviceSparse
    numbers: Array  # each column's place in the part, or -1
    before: Array  # how many of a block's entries are kept before each one
    counts: Array  # of the kept entries in each row of each block
    row_length: Array
    size: int = static()
    operator: Any = None
    starts: Array | None = None  # the first chunk of each row

    @property
    def profile(self) -> Profile:
        entries = int(known(_most_kept(self.before))) * len(self.before)
        pairs = entries * float(known(self.row_length))
        return Profile(self.store.shape[0], self.size, entries, pairs, dense=False)

    def laid_out(self, light: Array | None) -> "SparseColumns":
        """Known counts get the room that they need, and traced ones the most that they could."""
        if self.operator is not None:
            return self
        entries, height = self.before.shape[1] - 1, self.counts.shape[1]
        width = 4 if entries > 3 * height else 2
        if is_concrete(self.before):
            entries = bucket(int(known(_most_kept(self.before))), 2, 1024)
        chunks = entries // width + height
        tile = TILE if chunks > 64 * SMALL_TILE else min(SMALL_TILE, chunks)
        return _laid_out(self, light, (chunks // tile + 2, width, tile))

    def leading(self, size: int) -> "SparseColumns":
        return replace(self, size=size, operator=replace(self.operator, width=size))

    def read(self, array: Array) -> Array:
        return array

    def on_rows(self, array: Array) -> Array:
        return array

    @bounded_jit(inline=True)
    def matvec(self, v: Array) -> Array:
        return self.operator.matvec(v)

    @bounded_jit(inline=True)
    def rmatvec(self, r: Array) -> Array:
        return self.operator.rmatvec(r)

    @bounded_jit(inline=True)
    def gram(self, weights: Array) -> Array:
        def add(total: jax.Array, i: Array, j: Array, terms: Array) -> Array:
            return total.at[i * self.size + j].add(terms, mode="promise_in_bounds")

        zero = jnp.zeros(self.size**2, weights.dtype)
        halves = lax.map(lambda w: self._over_pairs(w, add, zero).sum(axis=0), weights.T)
        halves = halves.reshape(-1, self.size, self.size)
        return halves + halves.mT

    def tiled_gram(self, weights: Array) -> TiledGram:
        """For all the columns of a band."""
        band, weights = self.store.band, jnp.asarray(weights)[:, 0]
        assert band is not None
        border, across = jnp.zeros((self.size, 0), weights.dtype), np.array(band.dense_rows, int)
        if len(across):
            units = np.arange(len(weights))[:, None] == across
            border = jnp.asarray(self.rmatvec(jnp.where(units, jnp.sqrt(weights)[:, None], 0)))
        counts = jnp.ravel(self.counts).at[across].set(0).reshape(self.counts.shape)
        return band.gram(partial(replace(self, counts=counts)._over_pairs, weights), border)

    def clusters(self, weights: Array, among: Array, rare: Any) -> tuple[Array, Array]:
        return _clusters(_rare_columns(self, among, rare).laid_out(None), weights)

    def _over_pairs(self, weights: Array, add: Callable[..., Any], start: Any) -> Any:
        """Fold `add(total, i, j, terms)` over the pairs of entries that share a row, by block.

        The terms sum to a matrix `U` with `U + U.T = A.T @ diag(weights) @ A`.
        """
        _, _, width, tile = self.operator.by_row.values.shape

        def numbered(chunks: Chunks, starts: Array, counts: Array) -> Array:
            """Each chunk pairs with itself, and with those after it in its row."""
            rows = chunks.targets.ravel()
            chunk, ends = jnp.arange(len(rows)), starts - (-counts // width)
            return _running(jnp.where(chunk >= starts[rows], (ends[rows] - chunk).clip(0), 0))

        firsts = self.operator.each(numbered, self.starts, self.counts)
        batches = -(-firsts[:, -1].max() // _PAIRS)

        def block(chunks: Chunks, firsts: Array, weights: Array) -> Any:
            def entries(chunk: Array) -> tuple[Array, Array]:
                place = (chunk // tile * width + np.arange(width)[:, None]) * tile + chunk % tile
                values = gathered(chunks.values.ravel(), place)
                return values, gathered(chunks.sources.ravel(), place)

            def batch(k: Array, total: Any) -> Any:
                pair = k * _PAIRS + jnp.arange(_PAIRS, dtype=np.int32)
                chunk = jnp.searchsorted(firsts, pair, side="right") - 1
                distance = pair - firsts[chunk]
                (left, i), (right, j) = entries(chunk), entries(chunk + distance)
                left *= weights[gathered(chunks.targets.ravel(), chunk)] / (1 + (distance == 0))
                return add(total, *jnp.broadcast_arrays(i[:, None], j, left[:, None] * right))

            return lax.fori_loop(0, batches, batch, start)

        return self.operator.each(block, firsts, _split(weights, firsts))


def _selected(store: DeviceSparse, numbers: Array, size: int) -> SparseColumns:
    def block(shard: DeviceSparse) -> tuple[Array, Array]:
        before = _running(gathered(numbers, shard.blocks.columns, -1) >= 0)
        return before, jnp.diff(before[shard.pointers])

    before, counts = _by_block(block, store)
    lengths = counts.astype(np.float32)
    cost = jnp.sum(lengths**2) / jnp.maximum(lengths.sum(), 1)
    cost = jnp.where(jnp.sum(lengths**2) < 2.0**33, cost, jnp.inf)  # or the pairs overflow int32
    return SparseColumns(store, numbers, before, counts, cost, size)


@bounded_jit()
def _most_kept(before: Array) -> Array:
    return before[:, -1].max()


@bounded_jit(static_argnames="room", inline=True)
def _laid_out(
    part: SparseColumns, light: Array | None, room: tuple[int, int, int]
) -> SparseColumns:
    tiles, width, tile = room
    chunks = -(-part.counts // width)
    light = jnp.zeros(chunks.shape, bool) if light is None else _split(light, chunks)
    sides = [_by_block(_running, jnp.where(side, chunks, 0)) for side in (~light, light)]
    heavy_tiles, light_tiles = (-(-side[:, -1].max() // tile) for side in sides)
    spare = heavy_tiles + light_tiles <= tiles  # blocks can differ in which side is the longer
    ends = jnp.where(spare, jnp.stack([heavy_tiles, heavy_tiles + light_tiles]), tiles)
    bounds = jnp.pad(ends, (1, 0)).astype(np.int32)
    starts = jnp.where(light, heavy_tiles * tile + sides[1][:, :-1], sides[0][:, :-1])
    starts = jnp.where(spare, starts, sides[0][:, :-1] + sides[1][:, :-1])

    def block(shard: DeviceSparse, before: Array, starts: Array) -> tuple[Array, Array, Array]:
        all_, count = shard.blocks, len(before) - 1
        places = gathered(starts * width - before[shard.pointers[:-1]], all_.rows) + before[:-1]
        places = jnp.where(before[1:] > before[:-1], places, tiles * width * tile)
        entries = jnp.full(tiles * tile * width, count, np.int32)
        entries = entries.at[places].set(jnp.arange(count, dtype=np.int32), mode="drop")
        entries = entries.reshape(tiles, tile, width).mT
        sources = gathered(part.numbers, gathered(all_.columns, entries, len(part.numbers)))
        return gathered(all_.values, entries), sources, gathered(all_.rows, entries[:, 0])

    values, sources, targets = _by_block(block, part.store, part.before, starts)
    by_row = Chunks(values, sources, targets, bounds, chunks.shape[1], (0, 2))
    return replace(part, operator=RowChunked(by_row, None, part.size), starts=starts)


@bounded_jit(inline=True)
def _rare_columns(part: SparseColumns, among: Array, rare: Any) -> SparseColumns:
    chunks = part.operator.by_row
    pattern = replace(chunks, values=(chunks.values != 0).astype(chunks.values.dtype))
    ones = jnp.ones(part.counts.size, chunks.values.dtype)
    kept = ~rare | (among & (replace(part.operator, by_row=pattern).rmatvec(ones) <= RARE))
    numbers = jnp.where(kept[part.numbers], part.numbers, -1)
    return _selected(part.store, numbers, part.size)


@bounded_jit(inline=True)
def _clusters(part: SparseColumns, weights: Array) -> tuple[Array, Array]:
    weights = jnp.where(part.row_length <= matching.LONGEST_ROW, weights.mean(axis=1), 0)
    part = replace(part, counts=jnp.where(part.row_length <= matching.LONGEST_ROW, part.counts, 0))
    diagonal = part.operator.squared().rmatvec(weights)
    short = part.before.shape[1] <= 2 * part.counts.shape[1] + 1  # two entries in a mean row

    def over_pairs(add: Callable[..., Any], start: Any) -> Any:
        return part._over_pairs(weights, add, start)

    return matching.cluster(over_pairs, diagonal, 2 if short else CLUSTER)
