"""The counterparts of `stores` for a matrix on devices.

Whatever has one entry for each row stays on the devices, split as the matrix is. Whatever has one
for each column is summed over the devices and comes back as a NumPy array, the same in every
process.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax

from pdncg_jax._arrays import Array, bucket, padded
from pdncg_jax._matrices.blocks import Blocks
from pdncg_jax._matrices.inputs import Matrix, Sparse
from pdncg_jax._matrices.meshes import Placement
from pdncg_jax._matrices.operators import EXACT, Dense
from pdncg_jax._programs import bounded_jit

_LINK_BITS = 4  # each column remembers up to 2**4 of the columns that it shares rows with


class DeviceStore:
    """The first `columns` of an operator that is `size` wide. The rest are zero."""

    def __init__(self, operator: Any, placement: Placement, columns: int | None = None) -> None:
        self.operator, self.placement = operator, placement
        self.dense = isinstance(operator, Dense)
        values = operator.entries if self.dense else operator.values
        rows, self.size = (values if self.dense else operator).shape
        self.shape, self.dtype = (rows, self.size if columns is None else columns), values.dtype

    def push(self, v: np.ndarray) -> jax.Array:
        return _push(self.operator, padded(v, self.size), self.placement)

    def pull(self, r: Array) -> np.ndarray:
        return np.array(_pull(self.operator, r, self.placement))[: self.shape[1]]  # writable

    def squared_norms(self) -> np.ndarray:
        return np.asarray(_squared_norms(self.operator, self.placement))[: self.shape[1]]

    def take(self, columns: np.ndarray, ones: bool) -> "Selection":
        """These columns, and after them a column of ones if asked."""
        return Selection(self, columns, ones)

    def gram(self, weights: jax.Array) -> np.ndarray:
        """`A.T @ diag(w) @ A` at full size, for each column `w` of `weights`."""
        if self.dense:
            return np.asarray(_dense_gram(self.operator.entries, weights, self.placement))
        return np.asarray(_sparse_gram(self.operator, weights, self.longest, self.placement))

    @cached_property
    def longest(self) -> np.int32:
        """The most entries in a sparse row: the passes that a Gram matrix takes."""
        return np.int32(_longest(self.operator))

    @property
    def gram_cost(self) -> float:
        """The work of a sparse Gram matrix, counted in products. A pass is about half of one."""
        return float(self.longest) / 2

    def links(self, weights: jax.Array) -> Any:
        """A sketch of the upper triangle of the sparse Gram matrix, of a size fixed in advance.

        Entries of one row of it that hash alike are merged, so it serves only to choose clusters.
        """
        found = _links(self.operator, weights, self.longest, self.placement)
        sums, partners = map(np.asarray, found)
        first, slot = np.nonzero(sums)
        entries = sums[first, slot], (first, partners[first, slot])
        return scipy.sparse.csr_array(entries, shape=(self.shape[1],) * 2)

    def gram_blocks(self, weights: jax.Array, members: np.ndarray) -> np.ndarray:
        """The exact blocks of the sparse Gram matrix on the `members` of `clusters.cluster`."""
        return np.asarray(_blocks(self.operator, weights, members, self.longest, self.placement))


class Selection(NamedTuple):
    """Columns of a store, which are copied only once the size to pad them to is known."""

    store: DeviceStore
    columns: np.ndarray
    ones: bool

    def push(self, v: np.ndarray) -> jax.Array:
        whole = np.zeros((self.store.shape[1], *v.shape[1:]), v.dtype)
        whole[self.columns] = v[: len(self.columns)]
        return self.store.push(whole) + v[-1:] if self.ones else self.store.push(whole)

    def copied(self, size: int) -> DeviceStore:
        whole, placement, count = self.store.operator, self.store.placement, len(self.columns)
        columns = padded(self.columns.astype(np.int32), size, self.store.size)
        place = np.int32(count) if self.ones else None
        if self.store.dense:
            part = _take_dense(whole.entries, columns, place, placement)
        else:
            numbers = np.full(self.store.size, -1, np.int32)
            numbers[self.columns] = np.arange(count)
            capacity = bucket(int(_most_kept(whole, numbers)), 2, 1024)
            part = _take_sparse(whole, numbers, place, size, capacity, placement)
        return DeviceStore(part, placement, count + self.ones)


def as_device_store(matrix: Matrix, placement: Placement, dtype: Any) -> DeviceStore:
    """A store for a dense matrix, or a sparse one that has been `regrouped`."""
    if isinstance(matrix, Sparse):
        blocks = Blocks(matrix.values.astype(dtype), matrix.indices, matrix.shape)
        return DeviceStore(blocks, placement)
    return DeviceStore(Dense(matrix.astype(dtype)), placement)


def placed(function: Callable[..., Any]) -> Any:
    """`bounded_jit`, for a function that has the argument `placement`."""
    return bounded_jit(static_argnames="placement")(function)


@placed
def _push(operator: Any, v: Array, placement: Placement) -> Array:
    return lax.with_sharding_constraint(operator.push(v), placement.by_row)


@placed
def _pull(operator: Any, r: Array, placement: Placement) -> Array:
    return lax.with_sharding_constraint(operator.pull(r), placement.everywhere)


@placed
def _squared_norms(operator: Any, placement: Placement) -> Array:
    if isinstance(operator, Dense):
        norms = jnp.square(operator.entries).sum(axis=0)
    else:
        norms = operator.squared().pull(jnp.ones(operator.shape[0], operator.values.dtype))
    return lax.with_sharding_constraint(norms, placement.everywhere)


@placed
def _take_dense(entries: Array, columns: Array, ones: Array, placement: Placement) -> Dense:
    part = entries.at[:, columns].get(mode="fill", fill_value=0)
    part = part if ones is None else jnp.where(jnp.arange(len(columns)) == ones, 1, part)
    return Dense(lax.with_sharding_constraint(part, placement.by_row))


@placed
def _dense_gram(entries: Array, weights: Array, placement: Placement) -> Array:
    def gram(own: Array) -> Array:
        return jnp.matmul(entries.T * own, entries, precision=EXACT)

    return lax.with_sharding_constraint(lax.map(gram, weights.T), placement.everywhere)


def _renumbered(blocks: Blocks, numbers: Array) -> Array:
    return numbers.at[blocks.columns].get(mode="fill", fill_value=-1)


@bounded_jit()
def _most_kept(blocks: Blocks, numbers: Array) -> Array:
    return jnp.sum(_renumbered(blocks, numbers) >= 0, axis=1).max()


@bounded_jit()
def _longest(blocks: Blocks) -> Array:
    def lengths(rows: Array) -> Array:
        return jnp.zeros(blocks.height, np.int32).at[rows].add(1, mode="drop")

    return jax.vmap(lengths)(blocks.rows).max()


def _on_each_device(local: Callable[..., Any], placement: Placement, split: bool) -> Any:
    """`local(split operands, whole operands)`, whose results are `split` or the same everywhere."""
    by_row, whole = placement.by_row.spec, placement.everywhere.spec
    specs: dict[str, Any] = {"in_specs": (by_row, whole), "out_specs": by_row if split else whole}
    return jax.shard_map(local, mesh=placement.mesh, check_vma=False, **specs)


@bounded_jit(static_argnames=("size", "capacity", "placement"))
def _take_sparse(
    blocks: Blocks, numbers: Array, ones: Array, size: int, capacity: int, placement: Placement
) -> Blocks:
    """The columns that have `numbers`, still in order of rows. Each row starts with its one."""
    height = blocks.height
    room = capacity + (0 if ones is None else height)

    def local(own: Blocks, given: tuple[Array, Array]) -> Blocks:
        numbers, ones = given
        columns, rows = _renumbered(own, numbers)[0], own.rows[0]
        kept = columns >= 0
        places = jnp.cumsum(kept, dtype=np.int32) - 1
        values, indices = jnp.zeros(room, own.values.dtype), jnp.full((room, 2), 0, np.int32)
        indices += np.array([height, size], np.int32)
        if ones is not None:
            places += rows + 1
            each = jnp.arange(height, dtype=np.int32)
            counts = jnp.zeros_like(each).at[rows].add(kept.astype(np.int32), mode="drop")
            starts = jnp.cumsum(counts) - counts + each
            values = values.at[starts].set(1)
            indices = indices.at[starts].set(jnp.stack([each, jnp.full_like(each, ones)], axis=1))
        places = jnp.where(kept, places, room)
        values = values.at[places].set(own.values[0], mode="drop")
        indices = indices.at[places].set(jnp.stack([rows, columns], axis=1), mode="drop")
        return Blocks(values[None], indices[None], (blocks.shape[0], size))

    return _on_each_device(local, placement, split=True)(blocks, (numbers, ones))


def _over_pairs(
    own: Blocks, weights: Array, longest: Array, add: Callable[..., Any], start: Any
) -> Any:
    """Fold `add(total, i, j, terms)` over the pairs of entries that share a row of one block.

    The terms sum to a matrix `U` with `U + U.T = A.T @ diag(weights) @ A`. Entries are in order
    of rows, so each pass pairs every entry with the one a fixed distance on.
    """
    values, rows, columns = own.values[0], own.rows[0], own.columns[0]
    scaled = values * weights.at[rows].get(mode="fill", fill_value=0)
    ahead = jnp.arange(len(rows), 0, -1)

    def one_pass(distance: Array, total: Any) -> Any:
        paired = (jnp.roll(rows, -distance) == rows) & (distance < ahead)
        terms = jnp.where(paired, scaled * jnp.roll(values, -distance), 0)
        terms = jnp.where(distance == 0, terms / 2, terms)
        return add(total, columns, jnp.roll(columns, -distance), terms)

    return lax.fori_loop(0, longest, one_pass, start)


@placed
def _sparse_gram(blocks: Blocks, weights: Array, longest: Array, placement: Placement) -> Array:
    def add(total: Array, i: Array, j: Array, terms: Array) -> Array:
        return total.at[i, j].add(terms, mode="drop")

    def local(own: tuple[Blocks, Array], longest: Array) -> Array:
        zero = jnp.zeros((blocks.shape[1],) * 2, weights.dtype)
        halves = lax.map(lambda w: _over_pairs(own[0], w, longest, add, zero), own[1].T)
        return lax.psum(halves + halves.mT, placement.axes)

    return _on_each_device(local, placement, split=False)((blocks, weights), longest)


@placed
def _links(blocks: Blocks, weights: Array, longest: Array, placement: Placement) -> Any:
    shape = blocks.shape[1], 2**_LINK_BITS + 1  # the last slot holds the diagonal

    def add(total: tuple[Array, Array], i: Array, j: Array, terms: Array) -> tuple[Array, Array]:
        first, second = jnp.minimum(i, j), jnp.maximum(i, j)
        hashed = (second.astype(np.uint32) * np.uint32(0x9E3779B9)) >> (32 - _LINK_BITS)
        at = first, jnp.where(i == j, shape[1] - 1, hashed.astype(np.int32))
        sums = total[0].at[at].add(jnp.where(i == j, 2 * terms, terms), mode="drop")
        return sums, total[1].at[at].max(jnp.where(terms != 0, second, 0), mode="drop")

    def local(own: tuple[Blocks, Array], longest: Array) -> tuple[Array, Array]:
        zero = jnp.zeros(shape, weights.dtype), jnp.zeros(shape, np.int32)
        sums, partners = _over_pairs(own[0], own[1].mean(axis=1), longest, add, zero)
        return lax.psum(sums, placement.axes), lax.pmax(partners, placement.axes)

    return _on_each_device(local, placement, split=False)((blocks, weights), longest)


@placed
def _blocks(
    blocks: Blocks, weights: Array, members: Array, longest: Array, placement: Placement
) -> Array:
    width, count = members.shape

    def local(own: tuple[Blocks, Array], given: tuple[Array, Array]) -> Array:
        members, longest = given
        order = jnp.arange(members.size, dtype=np.int32)
        places = jnp.zeros(blocks.shape[1], np.int32).at[members.ravel()].set(order, mode="drop")

        def add(total: Array, i: Array, j: Array, terms: Array) -> Array:
            (row, block), (column, other) = (jnp.divmod(places[k], count) for k in (i, j))
            return total.at[row, column, block].add(jnp.where(block == other, terms, 0))

        zero = jnp.zeros((width, width, count), weights.dtype)
        half = _over_pairs(own[0], own[1].mean(axis=1), longest, add, zero)
        return lax.psum(half + half.swapaxes(0, 1), placement.axes)

    return _on_each_device(local, placement, split=False)((blocks, weights), (members, longest))
