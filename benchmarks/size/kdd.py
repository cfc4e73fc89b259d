"""Synthetic data with the shape of the paper's kdd (algebra) set, made a few rows at a time.

A fraction scales the rows and the columns alike, and keeps the 36 entries of an average row.
Entries are 1. Three in four fall on columns whose popularity follows Zipf's law, and the rest
anywhere. Labels come from a sparse logistic model. Any range of rows can be made by itself.
"""

import numpy as np
import scipy.sparse

ROWS, COLUMNS, DENSITY, TAU = 8_407_752, 20_216_830, 1.79e-6, 2.0  # from the paper's table
PER_ROW = COLUMNS * DENSITY
_BATCH = 2**14


def shape(fraction: float) -> tuple[int, int]:
    """The rows and columns at this fraction of the full size."""
    return max(round(ROWS * fraction), 64), max(round(COLUMNS * fraction), 128)


def rows(
    fraction: float, part: int = 0, parts: int = 1
) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """One of `parts` runs of consecutive rows, and their labels of -1 and 1."""
    height, width = shape(fraction)
    start, stop = height * part // parts, height * (part + 1) // parts
    random = np.random.default_rng(0)
    order = random.permutation(width).astype(np.int32)
    truth = random.standard_normal(width) * (random.random(width) < 0.2)
    indices, lengths, labels = [], [], []
    for first in range(start - start % _BATCH, stop, _BATCH):
        random = np.random.default_rng([1, first])
        batch = _batch(random, min(_BATCH, height - first), order)
        signs = np.where(batch @ truth + random.logistic(size=batch.shape[0]) > 0, 1.0, -1.0)
        own = slice(max(start - first, 0), stop - first)
        batch = batch[own]
        indices.append(batch.indices.astype(np.int32))
        lengths.append(np.diff(batch.indptr))
        labels.append(signs[own])
    pointers = np.concatenate([[0], *lengths]).cumsum().astype(np.int32)
    columns = np.concatenate(indices)
    del indices
    parts_of_A = np.ones(len(columns)), columns, pointers
    return scipy.sparse.csr_array(parts_of_A, (stop - start, width)), np.concatenate(labels)


def _batch(random: np.random.Generator, count: int, order: np.ndarray) -> scipy.sparse.csr_array:
    """Rows of distinct columns: twice as many are drawn as needed, and the first ones kept."""
    width, draws = len(order), 2 * int(PER_ROW) + 16
    uniform = random.random((count, draws))
    popular = random.random((count, draws)) < 0.75
    ranks = np.where(popular, (width + 1.0) ** uniform - 1, width * uniform).astype(np.int32)
    by_rank = np.argsort(ranks, axis=1, kind="stable")
    new = np.empty(ranks.shape, bool)
    rising = np.diff(np.take_along_axis(ranks, by_rank, axis=1), axis=1, prepend=-1) > 0
    np.put_along_axis(new, by_rank, rising, axis=1)
    kept = new & (new.cumsum(axis=1) <= random.poisson(PER_ROW, (count, 1)))
    pointers = np.append(0, kept.sum(axis=1).cumsum())
    entries = np.ones(pointers[-1]), order[ranks[kept]], pointers
    return scipy.sparse.csr_array(entries, (count, width)).sorted_indices()
