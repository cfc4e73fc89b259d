"""The columns that are handed to the solver, and how much their sizes differ."""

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


def imbalance(matrix: Matrix) -> float:
    """The largest entry of all, over the largest of a typical column."""
    peaks = abs(matrix).max(axis=0)
    peaks = peaks if isinstance(peaks, np.ndarray) else peaks.toarray()
    return float(peaks.max() / np.median(peaks[peaks > 0])) if peaks.any() else 1.0
