"""The store for a quadratic form, whose Hessian H is at hand and so needs no Gram matrix.

With `root` the square root of H's diagonal, the scores are `root * x` followed by `H @ x / root`,
and the loss is half the inner product of those two halves. By symmetry the halves of its slope
pull back to the same vector, so `rmatvec` takes the first twice and never reads the matrix.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdncg_jax._arrays import Array, gathered, is_concrete, namespace, pytree
from pdncg_jax._matrices import matching
from pdncg_jax._matrices.assembly import Piece, assembled
from pdncg_jax._matrices.chunks import chunked
from pdncg_jax._matrices.clusters import cluster
from pdncg_jax._matrices.host_algebra import times
from pdncg_jax._matrices.inputs import Matrix, Sparse
from pdncg_jax._matrices.operators import EXACT, Dense, Operator, Triplets
from pdncg_jax._matrices.ordering import Ordering, find_band, tiled
from pdncg_jax._matrices.stores import CLUSTER, Profile
from pdncg_jax._matrices.tiles import TiledGram

Side = tuple[Array, Array]  # the positions and the factors of the entries of x on one side


@pytree
class Symmetric:
    """Stands for the matrix of those scores, where H is `gain` times the symmetric part."""

    matrix: Matrix
    gain: Array

    @property
    def shape(self) -> tuple[int, int]:
        return 2 * self.matrix.shape[0], self.matrix.shape[0]


def symmetric(Q: Matrix, left: Side, right: Side, size: int, dtype: Any) -> Symmetric:
    """For the form `left @ Q @ right`. If both are multiples of x, Q is not copied."""
    sides = left, right
    if is_concrete(sides) and all(
        np.array_equal(columns, np.arange(size)) and np.all(factors == factors[0])
        for columns, factors in sides
    ):
        return Symmetric(Q, np.asarray(2 * left[1][0] * right[1][0], dtype))
    for side in (right, left):
        Q = assembled([Piece(Q, 0, *side)], (Q.shape[0], size), dtype)
        Q = (
            replace(Q, indices=Q.indices[:, ::-1], shape=Q.shape[::-1])
            if type(Q) is Sparse
            else Q.T
        )
    return Symmetric(Q, np.asarray(2, dtype))


def _root(diagonal: Array) -> Array:
    xp = namespace(diagonal)
    return xp.sqrt(xp.where(diagonal > 0, diagonal, 1))


@pytree
class Paired:
    """The `Operator` of the scores, for the block of H that belongs to a working set."""

    block: Operator
    diagonal: Array

    def matvec(self, v: Array) -> Array:
        root = _root(self.diagonal)
        return jnp.concatenate([root * v, self.block.matvec(v) / root])

    def rmatvec(self, r: Array) -> Array:
        return 2 * _root(self.diagonal) * r[: len(self.diagonal)]

    def squared(self) -> Any:
        return _FirstHalf(self.diagonal)


@pytree
class _FirstHalf:
    diagonal: Array

    def rmatvec(self, r: Array) -> Array:
        return self.diagonal * r[: len(self.diagonal)]


class SymmetricStore:
    """Its matrix `Q` is symmetric, and is NumPy's, SciPy's, JAX's or `Triplets`."""

    def __init__(self, form: Symmetric, dtype: Any, host: bool) -> None:
        Q, self.shape, self.gain = form.matrix, form.shape, form.gain
        self.dense, self.host = not isinstance(Q, Sparse), host
        self.xp: Any = np if self.host else jnp
        if self.host:
            Q = np.asarray(Q, dtype) if self.dense else Q.to_scipy(dtype).tocsr()
            Q = Q.T if self.dense and Q.flags.f_contiguous else Q
            Q, self.gain = Q if _is_symmetric(Q) else (Q + Q.T) / 2, np.asarray(self.gain)
        elif self.dense:
            Q = (Q.astype(dtype) + Q.T.astype(dtype)) / 2
        else:
            flat = Q.triplets()
            ends = jnp.append(flat.rows, flat.columns), jnp.append(flat.columns, flat.rows)
            Q = Triplets(jnp.tile(flat.values.astype(dtype) / 2, 2), *ends, Q.shape)
        self.Q = Q
        if isinstance(Q, Triplets):
            Q = replace(Q, values=jnp.where(Q.rows == Q.columns, Q.values, 0))
            self.diagonal = self.gain * Q.matvec(jnp.ones(self.shape[1], dtype))
        else:
            self.diagonal = self.gain * Q.diagonal()
        self.root = _root(self.diagonal)

    def scores(self, x: Array, product: Array) -> Array:
        return self.xp.concatenate([self.root * x, self.gain * product / self.root])

    def matvec(self, v: Array) -> Array:
        v = self.xp.asarray(v)
        if self.host:
            return self.scores(v, times(self.Q, v))
        return self.scores(v, (Dense(self.Q) if self.dense else self.Q).matvec(v))

    def rmatvec(self, r: Array) -> Array:
        return 2 * self.root * self.xp.asarray(r)[: self.shape[1]]

    def column_norms(self) -> Array:
        return self.diagonal

    @cached_property
    def profile(self) -> Profile:
        size = self.shape[1]
        entries = size**2 if self.dense else self.Q.nnz if self.host else self.Q.values.size
        fill = self.ordering and self.ordering.fill
        return Profile(size, size, entries, entries, self.dense, False, fill)

    @cached_property
    def ordering(self) -> Ordering | None:
        """That of a band, whose dense rows must be its dense columns too."""
        band = find_band(self.Q.sorted_indices()) if self.host and not self.dense else None
        return band if band and np.all(band.ranks[band.dense_rows] >= self.shape[1]) else None

    def restrict(self, columns: Array, quadratic: bool) -> Any:
        kind = _DensePart if self.dense else _HostPart if self.host else _TripletPart
        return kind(self, self.xp.asarray(columns))


def _is_symmetric(Q: Any) -> bool:
    """To within rounding, as one product from each side shows."""
    root, eps = _root(Q.diagonal()), np.finfo(Q.dtype).eps
    probe = np.random.default_rng(0).normal(size=len(root)).astype(Q.dtype) / root
    return bool(
        np.all(abs(times(Q, probe) - times(Q.T, probe)) <= 16 * eps * len(root) ** 0.5 * root)
    )


class _Part:
    """Some columns, of which those past the last are padding."""

    row_length = np.zeros(())

    def __init__(self, store: SymmetricStore, columns: Array) -> None:
        self.store, self.xp, self.size = store, store.xp, len(columns)
        self.real = columns < store.shape[1]
        self.columns = self.xp.minimum(columns, store.shape[1] - 1)

    def product(self, v: Array) -> Array:
        """These columns of Q, times `v`."""
        raise NotImplementedError

    def block(self) -> Operator:
        """H on these columns."""
        raise NotImplementedError

    @property
    def profile(self) -> Profile:
        return self.store.profile.restricted(self.size)

    @property
    def operator(self) -> Operator:
        return Paired(self.block(), self._selected(self.store.diagonal))

    def laid_out(self, light: Array | None) -> "_Part":
        return self

    def leading(self, size: int) -> "_Part":
        return type(self)(
            self.store, self.xp.where(self.real, self.columns, self.store.shape[1])[:size]
        )

    def read(self, array: Array) -> Array:
        return self.xp.asarray(array)

    def matvec(self, v: Array) -> Array:
        v, count = self.xp.where(self.real, self.read(v), 0), self.store.shape[1]
        x: Array
        if self.xp is np:
            x = np.bincount(self.columns, v, count).astype(v.dtype)
        else:
            x = jnp.zeros(count, v.dtype).at[self.columns].add(v)
        return self.store.scores(x, self.product(v))

    def rmatvec(self, r: Array) -> Array:
        return self._selected(self.store.rmatvec(r))

    def _selected(self, array: Array) -> Array:
        return self.xp.where(self.real, array[self.columns], 0)


class _DensePart(_Part):
    def __init__(self, store: SymmetricStore, columns: Array) -> None:
        super().__init__(store, columns)
        self.rows = store.Q if self.size == len(store.Q) else store.Q[self.columns]

    def product(self, v: Array) -> Array:
        return times(self.rows.T, v) if self.xp is np else jnp.matmul(v, self.rows, precision=EXACT)

    def gram(self, weights: Array | None) -> Array:
        scales = self.xp.where(self.real, self.store.gain, 0)
        return (self.rows.take(self.columns, axis=1) * scales * self.real[:, None])[None]

    def block(self) -> Operator:
        return Dense(self.gram(None)[0])


class _HostPart(_Part):
    def __init__(self, store: SymmetricStore, columns: Array) -> None:
        super().__init__(store, columns)
        kept = columns[self.real]
        self.rows = store.Q if len(kept) == store.shape[1] else store.Q[kept]
        self.entries = (self.rows if self.rows is store.Q else self.rows[:, kept]) * store.gain

    @cached_property
    def profile(self) -> Profile:
        count = self.entries.nnz
        return super().profile._replace(rows=self.size, entries=count, pairs=count)

    def tiled_gram(self, weights: Array) -> TiledGram:
        assert self.store.ordering is not None
        order, gram = np.argsort(self.store.ordering.ranks[self.columns[self.real]]), self.entries
        return tiled(gram[order][:, order], order, gram[:0].toarray(), self.size)

    def product(self, v: Array) -> Array:
        return times(self.rows.T, v[self.real])

    def gram(self, weights: Array) -> Array:
        return np.pad(self.entries.toarray(), (0, self.size - self.entries.shape[0]))[None]

    def block(self) -> Operator:
        return self._chunked

    @cached_property
    def _chunked(self) -> Operator:
        return chunked(self.entries, (self.size, self.size), None)

    def clusters(self, weights: Array, among: Array, rare: Any) -> tuple[Array, Array]:
        return cluster(self.entries, self.size, CLUSTER)


class _TripletPart(_Part):
    def __init__(self, store: SymmetricStore, columns: Array) -> None:
        super().__init__(store, columns)
        Q, size = store.Q, self.size
        numbers = jnp.full(Q.shape[0], size).at[columns].set(jnp.arange(size), mode="drop")
        i, j = (
            gathered(numbers, indices, size).astype(np.int32) for indices in (Q.rows, Q.columns)
        )
        self.columns_of_Q = Triplets(Q.values, Q.rows, j, (Q.shape[0], size))
        inside = (i < size) & (j < size)
        values = jnp.where(inside, store.gain * Q.values, 0)
        self.entries = Triplets(values, i % size, j % size, (size, size))

    def product(self, v: Array) -> Array:
        return self.columns_of_Q.matvec(v)

    def gram(self, weights: Array) -> Array:
        entries = self.entries
        return (
            jnp.zeros(entries.shape, entries.values.dtype)
            .at[entries.rows, entries.columns]
            .add(entries.values)[None]
        )

    def block(self) -> Operator:
        return self.entries

    def clusters(self, weights: Array, among: Array, rare: Any) -> tuple[Array, Array]:
        def over_pairs(add: Callable[..., Any], start: Any) -> Any:
            entries = self.entries
            return jax.tree.map(
                lambda a: a[None], add(start, entries.rows, entries.columns, entries.values / 2)
            )

        return matching.cluster(over_pairs, self._selected(self.store.diagonal), CLUSTER)
