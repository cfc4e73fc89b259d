"""Matrices as the working-set driver sees them: screened and sliced where they lie."""

from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy.sparse

from pdncg_jax._matrices.chunks import aligned_zeros, chunked
from pdncg_jax._matrices.inputs import Matrix, Sparse
from pdncg_jax._matrices.operators import Dense, Operator
from pdncg_jax._threads import in_parts


class DenseStore:
    dense = True

    def __init__(self, entries: np.ndarray) -> None:
        contiguous = entries.flags.c_contiguous or entries.flags.f_contiguous
        self.entries = entries if contiguous else np.ascontiguousarray(entries)
        self.shape = entries.shape

    def push(self, v: np.ndarray) -> np.ndarray:
        return _product(self.entries, v)

    def pull(self, r: np.ndarray) -> np.ndarray:
        return _product(self.entries.T, r)

    def squared_norms(self) -> np.ndarray:
        A = self.entries
        if A.flags.c_contiguous:
            return _total(in_parts(lambda s: np.einsum("ij,ij->j", A[s], A[s]), len(A), A.size))
        return np.concatenate(in_parts(lambda s: np.vecdot(A.T[s], A.T[s]), len(A.T), A.size))

    def take(self, columns: np.ndarray, ones: bool) -> "DenseStore":
        """These columns, and after them a column of ones if asked."""
        if len(columns) == self.shape[1]:
            part = self.entries
        elif self.entries.flags.f_contiguous:
            part = self.entries.T[columns].T
        else:
            part = self.entries.take(columns, axis=1)
        if ones:
            part = np.hstack([part, np.ones((len(part), 1), part.dtype)])
        return DenseStore(part)

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """`A.T @ diag(weights) @ A`, for weights that are not negative."""
        A, plain = self.entries, bool(np.all(weights == 1))

        def part(rows: slice) -> np.ndarray:
            scaled = A[rows] if plain else A[rows] * np.sqrt(weights[rows, None])
            return scaled.T @ scaled

        return _total(in_parts(part, len(A), A.size * A.shape[1] / 64))

    def operator(self, shape: tuple[int, int], light: np.ndarray | None) -> Operator:
        entries = aligned_zeros(shape, self.entries.dtype)
        entries[: self.shape[0], : self.shape[1]] = self.entries
        return Dense(entries)


class SparseStore:
    dense = False

    def __init__(self, matrix: Any) -> None:
        self.matrix, self.shape = matrix, matrix.shape

    @cached_property
    def csr(self) -> Any:
        return self.matrix.tocsr()

    @cached_property
    def csc(self) -> Any:
        return self.matrix.tocsc()

    def push(self, v: np.ndarray) -> np.ndarray:
        return _sparse_product(self.matrix, v)

    def pull(self, r: np.ndarray) -> np.ndarray:
        return _sparse_product(self.matrix.T, r)

    def squared_norms(self) -> np.ndarray:
        A = self.matrix
        squares = type(A)((np.square(A.data), A.indices, A.indptr), shape=A.shape)
        return _sparse_product(squares.T, np.ones(A.shape[0], A.dtype))

    def take(self, columns: np.ndarray, ones: bool) -> "SparseStore":
        """These columns, and after them a column of ones if asked."""
        part = self.matrix if len(columns) == self.shape[1] else self.matrix[:, columns]
        if ones:
            column = type(part)(np.ones((self.shape[0], 1), part.dtype))
            part = scipy.sparse.hstack([part, column], format=part.format)
        return SparseStore(part)

    def without_empty_rows(self) -> tuple["SparseStore", np.ndarray]:
        """The rows that have an entry, and their numbers."""
        A = self.csr
        rows = np.flatnonzero(A.indptr[1:] != A.indptr[:-1])
        pointers = np.append(A.indptr[rows], A.indptr[-1])
        shape = (len(rows), A.shape[1])
        return SparseStore(type(A)((A.data, A.indices, pointers), shape=shape)), rows

    def rare(self, among: np.ndarray, most: int) -> "SparseStore":
        """The same shape, keeping only the columns `among` that have up to `most` entries.

        `most` is lowered until the Gram matrix costs no more than a few products with the whole.
        """
        A = self.csr
        counts = np.bincount(A.indices, minlength=A.shape[1])
        while True:
            kept = np.flatnonzero((among & (counts <= most))[A.indices])
            arrays = A.data[kept], A.indices[kept], np.searchsorted(kept, A.indptr)
            part = SparseStore(type(A)(arrays, shape=A.shape))
            if part.gram_cost * len(kept) <= 4 * A.nnz:
                return part
            most //= 2

    @cached_property
    def gram_cost(self) -> float:
        """The multiplications in `sparse_gram`, counted in products with a vector."""
        return float(np.square(np.diff(self.csr.indptr), dtype=float).sum()) / max(self.csr.nnz, 1)

    def sparse_gram(self, weights: np.ndarray) -> Any:
        left, right = self.csc.T, self.csr

        def part(columns: slice) -> Any:
            own = _slab(left, columns)
            data = own.data * weights[own.indices]
            return type(own)((data, own.indices, own.indptr), shape=own.shape) @ right

        parts = in_parts(part, self.shape[1], right.nnz * self.gram_cost)
        return parts[0] if len(parts) == 1 else scipy.sparse.vstack(parts)

    def gram(self, weights: np.ndarray) -> np.ndarray:
        return self.sparse_gram(weights).toarray()

    def operator(self, shape: tuple[int, int], light: np.ndarray | None) -> Operator:
        """`light` marks rows that CG may leave out of its products."""
        return chunked(self.csr, shape, light)


Store = DenseStore | SparseStore


def as_store(matrix: Matrix, dtype: Any) -> Store:
    if isinstance(matrix, Sparse):
        return SparseStore(matrix.to_scipy(dtype))
    return DenseStore(np.asarray(matrix, dtype))


def _total(parts: list[np.ndarray]) -> np.ndarray:
    return reduce(lambda total, part: np.add(total, part, out=total), parts)


def _product(A: np.ndarray, v: np.ndarray) -> np.ndarray:
    """`A @ v`, split along the axis that keeps each part contiguous."""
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
