"""Matrices as the working-set driver sees them: screened and sliced where they lie.

Dense products call SciPy's BLAS, which JAX's Cholesky also uses. NumPy ships a second BLAS,
whose idle threads would spin on the cores that the first one needs.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg import get_blas_funcs

from pdncg_jax._matrices.chunks import aligned_zeros, chunked
from pdncg_jax._matrices.inputs import Matrix, Sparse
from pdncg_jax._matrices.operators import Dense, Operator


class DenseStore:
    def __init__(self, entries: np.ndarray) -> None:
        contiguous = entries.flags.c_contiguous or entries.flags.f_contiguous
        self.entries = entries if contiguous else np.ascontiguousarray(entries)
        self.shape = entries.shape

    def push(self, v: np.ndarray) -> np.ndarray:
        return _product(self.entries, v)

    def pull(self, r: np.ndarray) -> np.ndarray:
        return _product(self.entries.T, r)

    def squared_norms(self) -> np.ndarray:
        return np.einsum("ij,ij->j", self.entries, self.entries)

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
        uniform = weights.min() == weights.max()
        scaled = self.entries if uniform else self.entries * np.sqrt(weights)[:, None]
        syrk, factor = get_blas_funcs("syrk", (scaled,)), weights[0] if uniform else 1
        upper = syrk(factor, scaled.T) if scaled.flags.c_contiguous else syrk(factor, scaled, trans=1)
        result = upper + upper.T
        np.fill_diagonal(result, upper.diagonal())
        return result

    def operator(self, shape: tuple[int, int]) -> Operator:
        entries = aligned_zeros(shape, self.entries.dtype)
        entries[: self.shape[0], : self.shape[1]] = self.entries
        return Dense(entries)


class SparseStore:
    def __init__(self, matrix: Any) -> None:
        self.matrix, self.shape = matrix, matrix.shape

    @cached_property
    def csr(self) -> Any:
        return self.matrix.tocsr()

    @cached_property
    def csc(self) -> Any:
        return self.matrix.tocsc()

    def push(self, v: np.ndarray) -> np.ndarray:
        return self.matrix @ v

    def pull(self, r: np.ndarray) -> np.ndarray:
        return self.matrix.T @ r

    def squared_norms(self) -> np.ndarray:
        A = self.matrix
        squares = type(A)((np.square(A.data), A.indices, A.indptr), shape=A.shape)
        return squares.T @ np.ones(A.shape[0], A.dtype)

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

    def gram_cost(self) -> float:
        """The multiplications in `sparse_gram`, counted in products with a vector."""
        return float(np.square(np.diff(self.csr.indptr), dtype=float).sum()) / max(self.csr.nnz, 1)

    def sparse_gram(self, weights: np.ndarray) -> Any:
        A = self.csc
        weighted = type(A)((A.data * weights[A.indices], A.indices, A.indptr), shape=A.shape)
        return weighted.T @ self.csr

    def gram(self, weights: np.ndarray) -> np.ndarray:
        return self.sparse_gram(weights).toarray()

    def operator(self, shape: tuple[int, int]) -> Operator:
        return chunked(self.csr, self.csc, shape)


Store = DenseStore | SparseStore


def as_store(matrix: Matrix, dtype: Any) -> Store:
    if isinstance(matrix, Sparse):
        return SparseStore(matrix.to_scipy(dtype))
    return DenseStore(np.asarray(matrix, dtype))


def _product(matrix: np.ndarray, v: np.ndarray) -> np.ndarray:
    """`matrix @ v`, handing BLAS the orientation that it reads without a copy."""
    flip = not matrix.flags.f_contiguous
    matrix = matrix.T if flip else matrix
    if v.ndim == 1:
        return get_blas_funcs("gemv", (matrix,))(1, matrix, v, trans=flip)
    return np.ascontiguousarray(get_blas_funcs("gemm", (matrix,))(1, matrix, v, trans_a=flip))
