"""The columns that are handed to the solver, and their scales."""

import numpy as np
import scipy.sparse

from pdncg_jax._cli.dataset import Dataset
from pdncg_jax._cli.errors import InputError
from pdncg_jax._cli.request import Matrix


def without_empty_columns(data: Dataset) -> tuple[Matrix, np.ndarray]:
    """The columns that hold entries, and their positions. Hashed features leave most empty."""
    matrix = data.matrix
    if isinstance(matrix, np.ndarray):
        return matrix, np.arange(matrix.shape[1])
    if not matrix.nnz:
        raise InputError("holds no features: its matrix has no entries", data.file)
    kept, indices = np.unique(matrix.indices, return_inverse=True)
    parts = (matrix.data, indices.astype(matrix.indices.dtype), matrix.indptr)
    return scipy.sparse.csr_array(parts, shape=(matrix.shape[0], len(kept))), kept


def standardise(matrix: Matrix, centred: bool) -> tuple[Matrix, np.ndarray]:
    """Scale each column to a root mean square of 1, about its mean if `centred`.

    The means are not subtracted, which would fill a sparse matrix: an intercept absorbs them.
    Returns the matrix and the factors, which also take a solution back to the file's units.
    """
    rows, width = matrix.shape
    means = matrix.mean(axis=0) if centred else np.zeros(width)
    if isinstance(matrix, np.ndarray):
        squares = ((matrix - means) ** 2).sum(axis=0)
    else:
        stored = np.bincount(matrix.indices, (matrix.data - means[matrix.indices]) ** 2, width)
        squares = stored + (rows - np.bincount(matrix.indices, minlength=width)) * means**2
    sizes = np.sqrt(squares / rows)
    constant = sizes <= rows * np.finfo(float).eps * np.abs(means)
    factors = 1 / np.where(constant, 1.0, sizes)
    return matrix @ scipy.sparse.diags_array(factors), factors


def imbalance(matrix: Matrix) -> float:
    """The largest entry of all, over the largest of a typical column."""
    peaks = abs(matrix).max(axis=0)
    peaks = peaks if isinstance(peaks, np.ndarray) else peaks.toarray()
    return float(peaks.max() / np.median(peaks[peaks > 0])) if peaks.any() else 1.0
