"""Products, Gram matrices and columns of NumPy and SciPy matrices, split over the cores."""

from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse

from pdncg_jax._matrices.stores import RARE
from pdncg_jax._threads import in_parts

BLAS_LEAD = 200  # terms of a Gram matrix that BLAS adds up while SciPy adds one


def column_norms(A: Any) -> np.ndarray:
    """Of the columns of a NumPy or SciPy matrix."""
    if not isinstance(A, np.ndarray):
        squares = type(A)((np.square(A.data), A.indices, A.indptr), shape=A.shape)
        return times(squares.T, np.ones(A.shape[0], A.dtype))
    if A.flags.c_contiguous:
        return _summed(in_parts(lambda s: np.einsum("ij,ij->j", A[s], A[s]), len(A), A.size))
    return np.concatenate(in_parts(lambda s: np.vecdot(A.T[s], A.T[s]), len(A.T), A.size))


def dense_columns(A: np.ndarray, columns: np.ndarray) -> np.ndarray:
    if A.flags.f_contiguous:
        return A.T[columns].T
    part = np.empty((len(A), len(columns)), A.dtype)
    in_parts(lambda s: A[s].take(columns, 1, part[s], "clip"), len(A), 8 * part.size)
    return part


def rare_columns(A: Any, among: np.ndarray) -> Any:
    """The same shape, keeping only the rare columns `among` these.

    Rare means ever fewer entries, until the Gram matrix costs a few products with the whole.
    """
    counts, most = np.bincount(A.indices, minlength=A.shape[1]), RARE
    while True:
        kept = np.flatnonzero((among & (counts <= most))[A.indices])
        part = type(A)((A.data[kept], A.indices[kept], np.searchsorted(kept, A.indptr)), A.shape)
        if count_pairs(part) <= 4 * A.nnz:
            return part
        most //= 2


def scaled_rows(csr: Any, scales: np.ndarray) -> Any:
    data = csr.data * np.repeat(scales, np.diff(csr.indptr))
    return type(csr)((data, csr.indices, csr.indptr), csr.shape)


def count_pairs(csr: Any) -> float:
    return float(np.square(np.diff(csr.indptr), dtype=float).sum())


def full_gram(A: Any, weights: np.ndarray) -> np.ndarray:
    """BLAS is so much the quicker that it pays to fill in a sparse matrix that is not very so."""
    (height, count), sparse = A.shape, not isinstance(A, np.ndarray)
    if sparse and height * count * (count + 50) > BLAS_LEAD * count_pairs(A):
        return sparse_gram(A, weights).toarray()
    root, length = np.sqrt(weights), max(2**17 // max(count, 1), 512)  # a block stays in the cache

    def part(rows: slice) -> np.ndarray:
        total = np.zeros((count, count), A.dtype)
        for start in range(rows.start, rows.stop, length):
            some = slice(start, min(start + length, rows.stop))
            block = _slab(A, some).toarray() if sparse else A[some]
            block = block if np.all(root[some] == 1) else block * root[some, None]
            total += block.T @ block
        return total

    return _summed(in_parts(part, height, height * count**2 / 64))


def amended_gram(A: Any, weights: np.ndarray, gram: np.ndarray, new: np.ndarray) -> np.ndarray:
    """`full_gram`, from a `gram` that is right but for the `new` columns."""
    if not len(new):
        return gram
    part = A[:, new]
    if 3 * part.size > A.size:  # the whole has symmetry on its side
        return full_gram(A, weights)
    if isinstance(A, np.ndarray):
        gram[new] = (part.T * weights) @ A
    else:
        gram[new] = (scaled_rows(part, weights).T.tocsr() @ A).toarray()
    gram[:, new] = gram[new].T
    return gram


def sparse_gram(csr: Any, weights: np.ndarray) -> Any:
    left = csr.tocsc().T

    def part(columns: slice) -> Any:
        slab = _slab(left, columns)
        data = slab.data * weights[slab.indices]
        return type(slab)((data, slab.indices, slab.indptr), shape=slab.shape) @ csr

    parts = in_parts(part, csr.shape[1], count_pairs(csr))
    return parts[0] if len(parts) == 1 else scipy.sparse.vstack(parts)


def times(A: Any, v: Any) -> np.ndarray:
    return _product(A, v) if isinstance(A, np.ndarray) else _sparse_product(A, v)


def _summed(parts: list[np.ndarray]) -> np.ndarray:
    return reduce(lambda total, part: np.add(total, part, out=total), parts)


def _product(A: np.ndarray, v: np.ndarray) -> np.ndarray:
    """`A @ v`, split along the axis that keeps each part contiguous."""
    if A.size < 10**6:
        return A @ v
    if A.flags.c_contiguous:
        return np.concatenate(in_parts(lambda s: A[s] @ v, len(A), A.size / 2))
    return _summed(in_parts(lambda s: A[:, s] @ v[s], len(v), A.size / 2))


def _sparse_product(A: Any, v: np.ndarray) -> np.ndarray:
    if A.nnz < 10**6:
        return A @ v
    if A.format == "csr":
        return np.concatenate(in_parts(lambda s: _slab(A, s) @ v, A.shape[0], A.nnz))
    return _summed(in_parts(lambda s: _slab(A, s) @ v[s], len(v), A.nnz))


def _slab(A: Any, part: slice) -> Any:
    """Consecutive rows of a CSR matrix, or columns of a CSC one, sharing its entries."""
    pointers, count = A.indptr[part.start : part.stop + 1], part.stop - part.start
    slab = type(A)((count, A.shape[1]) if A.format == "csr" else (A.shape[0], count), dtype=A.dtype)
    # Assigned afterwards, because the constructor copies a small view of a large buffer.
    slab.data, slab.indices = (array[pointers[0] : pointers[-1]] for array in (A.data, A.indices))
    slab.indptr = pointers - pointers[0]
    return slab
