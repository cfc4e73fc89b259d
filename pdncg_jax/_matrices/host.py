"""Stores in the host's memory, which NumPy and SciPy multiply and slice without copying them."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, cg

from pdncg_jax._arrays import Array, aligned_zeros, bucket, padded
from pdncg_jax._matrices.chunks import chunked
from pdncg_jax._matrices.clusters import cluster, largest_block
from pdncg_jax._matrices.host_algebra import (
    amended_gram,
    column_norms,
    count_pairs,
    dense_columns,
    full_gram,
    rare_columns,
    scaled_rows,
    sparse_gram,
    times,
)
from pdncg_jax._matrices.operators import Dense, Operator
from pdncg_jax._matrices.ordering import (
    LITTLE_FILL,
    Ordering,
    find_band,
    find_order,
    has_hubs,
    in_tiles,
    tiled,
)
from pdncg_jax._matrices.stores import CLUSTER, SHORT_ROWS, Profile
from pdncg_jax._matrices.tiles import TiledGram

TRIAL = 20  # iterations in which CG gains two digits on columns that are not hard


class HostMatrix:
    """`matrix`, then a column of ones if there is an `intercept`, then zeros up to `shape`."""

    def __init__(self, matrix: Any, intercept: bool, shape: tuple[int, int]) -> None:
        self.matrix, self.intercept, self.shape = matrix, intercept, shape
        self._all_rows = matrix  # `matrix` may come to leave out the empty ones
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
        return count_pairs(A) if A.format == "csr" else A.nnz**2 / A.shape[0]

    @cached_property
    def ordering(self) -> Ordering | None:
        """That of a band, until `search` finds a better one."""
        return find_band(self.matrix)

    @cached_property
    def _search(self) -> float:
        """The budget that `search` needs. It slows as the Gram matrix fills."""
        if (self.ordering and self.ordering.fill <= LITTLE_FILL) or has_hubs(self.matrix):
            return np.inf
        count = self.shape[1]
        return self._pairs * (1 + min(self._pairs / count**2, 4)) + 32 * count

    def search(self, budget: float) -> Profile:
        """Look for an order of the columns in which the factor has less fill."""
        found, self._search = find_order(self._all_rows.tocsr(), budget)
        if found and not (self.ordering and self.ordering.fill <= found.fill):
            self.ordering, self._last = found, None
        return self.profile

    def restrict(self, columns: Array, quadratic: bool) -> Any:
        columns, count = np.asarray(columns), self.matrix.shape[1]
        key = columns.tobytes(), quadratic
        if self._last is None or self._last[0] != key:
            earlier = self._last and self._last[1].formed
            self._last = None  # free the old layout before making the new
            ones, shape = self.intercept and count in columns, (self.shape[0], len(columns))
            args = self.matrix, columns[columns < count], ones, shape
            part = DensePart(*args) if self.dense else SparsePart(*args, quadratic, self.ordering)
            part.columns, part.formed = columns[columns < count + ones], earlier
            if not self.dense and self._search == np.inf:  # then no set is worth searching either
                part._search = np.inf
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


class Formed(NamedTuple):
    """The last Gram matrix, much of which the next set shares."""

    columns: np.ndarray
    weights: np.ndarray
    gram: np.ndarray


class HostPart(HostMatrix):
    columns: np.ndarray
    formed: Formed | None

    def gram(self, weights: Array) -> np.ndarray:
        weights, count, size = np.asarray(weights), self.matrix.shape[1], self.shape[1]
        blocks = aligned_zeros((weights.shape[1], size, size), weights.dtype)
        used = blocks[:, :count, :count]
        for k, column in enumerate(weights.T):
            used[k] = self._block(column)
            self.formed = Formed(self.columns, column, used[k])
        return blocks

    def _block(self, weights: np.ndarray) -> np.ndarray:
        old = self.formed
        if old is None or not len(old.columns) or not np.array_equal(old.weights, weights):
            return full_gram(self.matrix, weights[self.rows])
        places = np.searchsorted(old.columns[:-1], self.columns)
        new = np.flatnonzero(old.columns[places] != self.columns)
        return amended_gram(self.matrix, weights[self.rows], old.gram[places][:, places], new)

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
    def __init__(self, A: np.ndarray, columns: np.ndarray, ones: bool, shape: Any) -> None:
        if len(columns) < A.shape[1]:
            A = dense_columns(A, columns)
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
        if not A.shape[1]:  # an empty column stands in for none
            A, ordering = type(A)((A.shape[0], 1), dtype=A.dtype), None
        super().__init__(A, False, shape)
        self.height, self._light = shape[0], None
        self.ordering = ordering and ordering.restricted(columns, ones)
        if touched:
            self.rows = np.flatnonzero(A.indptr[1:] != A.indptr[:-1])
            arrays = A.data, A.indices, np.append(A.indptr[self.rows], A.indptr[-1])
            self.matrix = type(A)(arrays, shape=(len(self.rows), A.shape[1]))
            self.height = bucket(max(len(self.rows), 4 * shape[1]))

    @property
    def profile(self) -> Profile:
        return super().profile._replace(rows=self.matrix.shape[0], blocks=self._blocks)

    @cached_property
    def _blocks(self) -> bool:
        A = self.matrix
        return self._pairs <= SHORT_ROWS * A.nnz and largest_block(A) <= CLUSTER

    @property
    def row_length(self) -> np.ndarray:
        return np.asarray(self.profile.row_length)

    def tiled_gram(self, weights: Array) -> TiledGram:
        A, ordering = self._all_rows, self.ordering
        assert ordering is not None
        rows, order = ordering.dense_rows, np.argsort(ordering.ranks, kind="stable")
        weights, across = np.asarray(weights)[: A.shape[0], 0], np.zeros((0, A.shape[1]), A.dtype)
        if len(rows):
            across = A[rows].toarray() * np.sqrt(weights[rows, None])
            A, weights = A[np.delete(np.arange(A.shape[0]), rows)], np.delete(weights, rows)
        A = A if np.all(order[1:] > order[:-1]) else A[:, order]
        if not ordering.banded:
            return tiled(sparse_gram(A, weights), order, across, self.shape[1])
        A = in_tiles(scaled_rows(A, np.sqrt(weights)))  # a band's own tiles are nearly full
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
        A = rare_columns(A, np.asarray(among)[: A.shape[1]]) if rare else A
        gram = sparse_gram(A, np.asarray(weights)[self.rows].mean(axis=1))
        return cluster(gram, size, CLUSTER, max(size // 64, 1) if rare else None)
