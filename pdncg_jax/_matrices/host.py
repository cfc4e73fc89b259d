"""Stores in the host's memory, which NumPy and SciPy multiply and slice without copying them."""

from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, cg

from pdncg_jax._arrays import Array, aligned_zeros, bucket, padded
from pdncg_jax._matrices.chunks import chunked
from pdncg_jax._matrices.clusters import cluster
from pdncg_jax._matrices.operators import Dense, Operator
from pdncg_jax._matrices.ordering import (
    LITTLE_FILL,
    Ordering,
    find_band,
    find_order,
    in_tiles,
    tiled,
)
from pdncg_jax._matrices.stores import CLUSTER, RARE, Profile
from pdncg_jax._matrices.tiles import TiledGram
from pdncg_jax._threads import in_parts

BLAS_LEAD = 200  # terms of a Gram matrix that BLAS adds up while SciPy adds one
TRIAL = 20  # iterations in which CG gains two digits on columns that are not hard


class HostMatrix:
    """`matrix`, then a column of ones if there is an `intercept`, then zeros up to `shape`."""

    def __init__(self, matrix: Any, intercept: bool, shape: tuple[int, int]) -> None:
        self.matrix, self.intercept, self.shape = matrix, intercept, shape
        self.dense = isinstance(matrix, np.ndarray)
        self.rows: Any = slice(matrix.shape[0])  # where the matrix's rows lie
        self._last: tuple[Any, Any] | None = None

    def matvec(self, v: Array) -> np.ndarray:
        v, count = np.asarray(v), self.matrix.shape[1]
        scores = aligned_zeros((self.shape[0], *v.shape[1:]), v.dtype)
        scores[self.rows] = times(self.matrix, v[:count])
        if self.intercept:
            scores[self.rows] += v[count]
        return scores

    def rmatvec(self, r: Array) -> np.ndarray:
        r = np.asarray(r)[self.rows]
        return self._by_column(times(self._transpose, r), r.sum(axis=0) if self.intercept else 0)

    @cached_property
    def _transpose(self) -> Any:
        return self.matrix.T

    def column_norms(self) -> np.ndarray:
        return self._by_column(column_norms(self.matrix), self.matrix.shape[0])

    @property
    def profile(self) -> Profile:
        A, (rows, columns) = self.matrix, self.shape
        if self.dense:
            return Profile.of_dense(rows, columns)
        fill = self.ordering and self.ordering.fill + self.intercept
        return Profile(
            rows, columns, A.nnz, self._pairs, dense=False, fill=fill, search=self._search
        )

    @cached_property
    def _pairs(self) -> float:
        A = self.matrix
        return _pairs(A) if A.format == "csr" else A.nnz**2 / A.shape[0]

    @cached_property
    def ordering(self) -> Ordering | None:
        """That of a band, until `search` finds a better one."""
        if self.matrix.format == "csc" and not find_band(self._transpose):
            return None  # its rows could only be found by a copy
        return find_band(self.matrix.tocsr())

    @cached_property
    def _search(self) -> float:
        """The budget that `search` needs. It slows as the Gram matrix fills."""
        if self.ordering and self.ordering.fill <= LITTLE_FILL:
            return np.inf
        count = self.shape[1]
        return self._pairs * (1 + min(self._pairs / count**2, 4)) + 32 * count

    def search(self, budget: float) -> Profile:
        """Look for an order of the columns in which the factor has less fill."""
        found, self._search = find_order(self.matrix.tocsr(), budget)
        known = filter(None, [self.ordering, found])
        self.ordering, self._last = min(known, key=lambda each: each.fill, default=None), None
        return self.profile

    def restrict(self, columns: Array, quadratic: bool) -> Any:
        columns, count = np.asarray(columns), self.matrix.shape[1]
        key = columns.tobytes(), quadratic
        if self._last is None or self._last[0] != key:
            self._last = None  # free the old layout before making the new
            ones, shape = self.intercept and count in columns, (self.shape[0], len(columns))
            args = self.matrix, columns[columns < count], ones, shape
            part = DensePart(*args) if self.dense else SparsePart(*args, quadratic, self.ordering)
            self._last = key, part
        return self._last[1]

    def entries(self) -> np.ndarray:
        """A dense matrix written out in full."""
        entries, count = aligned_zeros(self.shape, self.matrix.dtype), self.matrix.shape[1]
        entries[self.rows, :count] = self.matrix
        entries[self.rows, count : count + self.intercept] = 1
        return entries

    def _by_column(self, values: np.ndarray, last: Any) -> np.ndarray:
        result = aligned_zeros((self.shape[1], *values.shape[1:]), values.dtype)
        result[: len(values)] = values
        if self.intercept:
            result[len(values)] = last
        return result


class HostPart(HostMatrix):
    def gram(self, weights: Array) -> np.ndarray:
        weights, count, size = np.asarray(weights)[self.rows], self.matrix.shape[1], self.shape[1]
        blocks = aligned_zeros((weights.shape[1], size, size), weights.dtype)
        used = blocks[:, :count, :count]
        for k, column in enumerate(weights.T):
            same = k and np.array_equal(column, weights[:, 0])
            used[k] = used[0] if same else _dense_gram(self.matrix, column)
        return blocks

    def is_hard(self) -> bool:
        """Whether CG with the diagonal is slow on these columns. The trial costs a few products."""
        A, root = self.matrix, np.sqrt(column_norms(self.matrix))
        unit = np.divide(1, root, np.zeros_like(root), where=root > 0)

        def product(v: np.ndarray) -> np.ndarray:
            return unit * times(self._transpose, times(A, unit * v.astype(A.dtype)))

        right = unit * times(self._transpose, np.sin(np.arange(A.shape[0]) ** 1.5).astype(A.dtype))
        if right @ product(right) > len(root) / 10 * (right @ right):  # one direction dwarfs all
            return True
        operator = LinearOperator((len(root),) * 2, product, dtype=A.dtype)
        return cg(operator, right, rtol=0.01, maxiter=TRIAL)[1] != 0

    def read(self, array: Array) -> np.ndarray:
        return np.asarray(array)

    def on_rows(self, array: Array) -> Array:
        return array


class DensePart(HostPart):
    costly = False

    def __init__(self, A: np.ndarray, columns: np.ndarray, ones: bool, shape: Any) -> None:
        if len(columns) < A.shape[1]:
            A = _columns(A, columns)
        super().__init__(np.hstack([A, np.ones((len(A), 1), A.dtype)]) if ones else A, False, shape)

    def laid_out(self, light: Array | None) -> "DensePart":
        return self

    @cached_property
    def operator(self) -> Operator:
        return Dense(self.entries())


class SparsePart(HostPart):
    def __init__(
        self, A: Any, columns: np.ndarray, ones: bool, shape: Any, touched: bool, ordering: Any
    ) -> None:
        """If `touched`, the rows that have no entry are left out of the operator."""
        A = (A if len(columns) == A.shape[1] else A[:, columns]).tocsr()
        if ones:
            A = scipy.sparse.hstack([A, type(A)(np.ones((A.shape[0], 1), A.dtype))], format="csr")
        self.costly = not touched or A.nnz > A.shape[0]
        super().__init__(A, False, shape)
        self.height, self._light, self._all_rows = shape[0], None, A
        self.ordering = ordering and ordering.restricted(columns, ones)
        if touched:
            self.rows = np.flatnonzero(A.indptr[1:] != A.indptr[:-1])
            arrays = A.data, A.indices, np.append(A.indptr[self.rows], A.indptr[-1])
            self.matrix = type(A)(arrays, shape=(len(self.rows), A.shape[1]))
            self.height = bucket(max(len(self.rows), 4 * shape[1]))

    @property
    def profile(self) -> Profile:
        return super().profile._replace(rows=self.matrix.shape[0])

    @property
    def row_length(self) -> np.ndarray:
        return np.asarray(self.profile.row_length)

    def tiled_gram(self, weights: Array) -> TiledGram:
        A, ordering = self._all_rows, self.ordering
        assert ordering is not None
        rows, order = ordering.dense_rows, np.argsort(ordering.ranks, kind="stable")
        root = np.sqrt(np.asarray(weights)[: A.shape[0], 0])
        A = type(A)((A.data * np.repeat(root, np.diff(A.indptr)), A.indices, A.indptr), A.shape)
        across = np.zeros((0, A.shape[1]), A.dtype)
        if len(rows):
            across, A = A[rows].toarray(), A[np.delete(np.arange(A.shape[0]), rows)]
        A = A if np.all(order[1:] > order[:-1]) else A[:, order]
        if ordering.banded:  # its own tiles are nearly full
            A = in_tiles(A)
        return tiled(A.T @ A, order, across, self.shape[1])

    def laid_out(self, light: Array | None) -> "SparsePart":
        if (light is not None and np.any(light)) or self._light is not None:
            vars(self).pop("operator", None)
        self._light = None if light is None or not np.any(light) else np.asarray(light)[self.rows]  # type: ignore
        return self

    @cached_property
    def operator(self) -> Operator:
        return chunked(self.matrix, (self.height, self.shape[1]), self._light)

    def on_rows(self, array: Array) -> Array:
        return padded(np.asarray(array)[self.rows], self.height)

    def clusters(self, weights: Array, among: Array, rare: Any) -> tuple[Array, Array]:
        A, size = self.matrix, self.shape[1]
        A = _rare_columns(A, np.asarray(among)[: A.shape[1]]) if rare else A
        gram = _sparse_gram(A, np.asarray(weights)[self.rows].mean(axis=1))
        return cluster(gram, size, CLUSTER, max(size // 64, 1) if rare else None)


def column_norms(A: Any) -> np.ndarray:
    """Of the columns of a NumPy or SciPy matrix."""
    if not isinstance(A, np.ndarray):
        squares = type(A)((np.square(A.data), A.indices, A.indptr), shape=A.shape)
        return times(squares.T, np.ones(A.shape[0], A.dtype))
    if A.flags.c_contiguous:
        return _total(in_parts(lambda s: np.einsum("ij,ij->j", A[s], A[s]), len(A), A.size))
    return np.concatenate(in_parts(lambda s: np.vecdot(A.T[s], A.T[s]), len(A.T), A.size))


def _columns(A: np.ndarray, columns: np.ndarray) -> np.ndarray:
    if A.flags.f_contiguous:
        return A.T[columns].T
    part = np.empty((len(A), len(columns)), A.dtype)
    in_parts(lambda s: A[s].take(columns, 1, part[s], "clip"), len(A), 8 * part.size)
    return part


def _rare_columns(A: Any, among: np.ndarray) -> Any:
    """The same shape, keeping only the rare columns `among` these.

    Rare means ever fewer entries, until the Gram matrix costs a few products with the whole.
    """
    counts, most = np.bincount(A.indices, minlength=A.shape[1]), RARE
    while True:
        kept = np.flatnonzero((among & (counts <= most))[A.indices])
        part = type(A)((A.data[kept], A.indices[kept], np.searchsorted(kept, A.indptr)), A.shape)
        if _pairs(part) <= 4 * A.nnz:
            return part
        most //= 2


def _pairs(csr: Any) -> float:
    return float(np.square(np.diff(csr.indptr), dtype=float).sum())


def _dense_gram(A: Any, weights: np.ndarray) -> np.ndarray:
    """BLAS is so much the quicker that it pays to fill in a sparse matrix that is not very so."""
    (height, count), sparse = A.shape, not isinstance(A, np.ndarray)
    if sparse and height * count * (count + 50) > BLAS_LEAD * _pairs(A):
        return _sparse_gram(A, weights).toarray()
    root, length = np.sqrt(weights), max(2**17 // max(count, 1), 512)  # a block stays in the cache

    def part(rows: slice) -> np.ndarray:
        total = np.zeros((count, count), A.dtype)
        for start in range(rows.start, rows.stop, length):
            some = slice(start, min(start + length, rows.stop))
            block = _slab(A, some).toarray() if sparse else A[some]
            block = block if np.all(root[some] == 1) else block * root[some, None]
            total += block.T @ block
        return total

    return _total(in_parts(part, height, height * count**2 / 64))


def _sparse_gram(csr: Any, weights: np.ndarray) -> Any:
    left = csr.tocsc().T

    def part(columns: slice) -> Any:
        slab = _slab(left, columns)
        data = slab.data * weights[slab.indices]
        return type(slab)((data, slab.indices, slab.indptr), shape=slab.shape) @ csr

    parts = in_parts(part, csr.shape[1], _pairs(csr))
    return parts[0] if len(parts) == 1 else scipy.sparse.vstack(parts)


def times(A: Any, v: Any) -> np.ndarray:
    return _product(A, v) if isinstance(A, np.ndarray) else _sparse_product(A, v)


def _total(parts: list[np.ndarray]) -> np.ndarray:
    return reduce(lambda total, part: np.add(total, part, out=total), parts)


def _product(A: np.ndarray, v: np.ndarray) -> np.ndarray:
    """`A @ v`, split along the axis that keeps each part contiguous."""
    if A.size < 10**6:
        return A @ v
    if A.flags.c_contiguous:
        return np.concatenate(in_parts(lambda s: A[s] @ v, len(A), A.size / 2))
    return _total(in_parts(lambda s: A[:, s] @ v[s], len(v), A.size / 2))


def _sparse_product(A: Any, v: np.ndarray) -> np.ndarray:
    if A.nnz < 10**6:
        return A @ v
    if A.format == "csr":
        return np.concatenate(in_parts(lambda s: _slab(A, s) @ v, A.shape[0], A.nnz))
    return _total(in_parts(lambda s: _slab(A, s) @ v[s], len(v), A.nnz))


def _slab(A: Any, part: slice) -> Any:
    """Consecutive rows of a CSR matrix, or columns of a CSC one, sharing its entries."""
    pointers, count = A.indptr[part.start : part.stop + 1], part.stop - part.start
    slab = type(A)((count, A.shape[1]) if A.format == "csr" else (A.shape[0], count), dtype=A.dtype)
    # Assigned afterwards, because the constructor copies a small view of a large buffer.
    slab.data, slab.indices = (array[pointers[0] : pointers[-1]] for array in (A.data, A.indices))
    slab.indptr = pointers - pointers[0]
    return slab
