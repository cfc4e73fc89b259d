"""Plans the sparse Cholesky factor of a Gram matrix, on the host.

The order in which the columns are eliminated decides how much the factor fills in. A band keeps
its own order, and any other matrix gets that of minimum degree. Dense columns come last. Dense rows
would fill the whole factor, so they are kept out of it.
"""

from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from pdncg_jax._arrays import aligned_zeros, bucket, padded
from pdncg_jax._matrices.tiles import SIDE, Pattern, TiledGram

BORDER = 16  # the most dense rows, and the most dense columns, that may lie across a band
NARROW = 16  # a row that spans no more columns than this is never a dense one
SAMPLE = 64  # rows, which rule out most matrices before all are looked at
MOST_FILL = 400  # tiles in a row of the factor, beyond which it would not fit in memory


class Ordering(NamedTuple):
    ranks: np.ndarray  # of the columns: the least is eliminated first
    dense_rows: np.ndarray
    fill: float  # the root mean square of the tiles in a row of the factor
    banded: bool

    def restricted(self, columns: np.ndarray, ones: bool = False) -> "Ordering":
        """For these columns, and perhaps then a column of `ones`. They fill in no more than all."""
        ranks = np.append(self.ranks[columns], np.full(int(ones), 2 * len(self.ranks)))
        return self._replace(ranks=ranks, fill=self.fill + ones)


def find_band(csr: Any) -> Ordering | None:
    """For a SciPy matrix with sorted indices, if it has a band that is narrow beside it."""
    (height, count), widest = csr.shape, csr.shape[1] // 8
    if widest < NARROW or height <= SAMPLE:
        return None
    rows = np.arange(0, height, height // SAMPLE)
    starts, lengths = csr.indptr[rows], csr.indptr[rows + 1] - csr.indptr[rows]
    pointers = np.append(0, np.cumsum(lengths))
    sample = csr.indices[np.arange(pointers[-1]) + np.repeat(starts - pointers[:-1], lengths)]
    seen, times = np.unique(sample, return_counts=True)
    dense = seen[2 * times > np.count_nonzero(lengths) + 2]
    if len(dense) > BORDER or np.sum(_spans(sample, pointers, dense)[1] > widest) > SAMPLE // 8:
        return None
    filled, spans = _spans(csr.indices, csr.indptr, dense)
    if len(spans) <= BORDER:
        return None
    usual = np.partition(spans, -BORDER - 1)[-BORDER - 1]
    across = spans > 2 * max(usual, NARROW)
    width, ranks = int(spans[~across].max()), np.arange(count)
    ranks[dense] += count
    fill = 1 + np.ceil(width / SIDE) + np.ceil(len(dense) / SIDE)
    return Ordering(ranks, filled[across], fill, True) if width <= widest else None


def _spans(indices: np.ndarray, pointers: np.ndarray, dense: np.ndarray) -> tuple[Any, Any]:
    """The rows with entries outside the `dense` columns, and how far apart those entries lie."""
    if len(dense):
        places = np.flatnonzero(~np.isin(indices, dense))
        indices, pointers = indices[places], np.searchsorted(places, pointers)
    filled = np.flatnonzero(np.diff(pointers))
    return filled, indices[pointers[filled + 1] - 1] - indices[pointers[filled]]


def minimum_degree(csr: Any) -> Ordering | None:
    """For any SciPy matrix, unless its Gram matrix or the factor of that is too full."""
    from scipy.sparse.csgraph import depth_first_order  # slow to import, and seldom needed
    from scipy.sparse.linalg import spilu

    count, lengths = csr.shape[1], np.diff(csr.indptr)
    rows = np.flatnonzero(lengths > 4 * count**0.5)
    if len(rows) > BORDER:
        return None
    marks = np.repeat(np.float32(lengths <= 4 * count**0.5), lengths)
    links = scipy.sparse.csr_array((marks, csr.indices, csr.indptr), csr.shape)
    graph = scipy.sparse.csr_array(links.T @ links + scipy.sparse.eye_array(count, format="csc"))
    dense = np.diff(graph.indptr) > 10 * count**0.5
    order, rest = np.flatnonzero(~dense), graph[~dense][:, ~dense] if dense.any() else graph
    if graph.nnz > count**2 / 8 or not len(order):
        return None

    # SuperLU orders the columns before it factorises, and here it drops all that it could fill.
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    ranks = spilu(rest.T, 1e9, 1, permc_spec="MMD_AT_PLUS_A", **options).perm_c
    order = np.append(order[np.argsort(ranks)], np.flatnonzero(dense))
    upper = scipy.sparse.triu(graph[order][:, order], format="csr")
    if (structure := _filled(upper.indptr, upper.indices, SIDE * MOST_FILL)) is None:
        return None

    # In a postorder of the elimination tree, the columns that share a tile fill in alike.
    parents = [row[1] if row[1:] else count for row in structure]
    tree = scipy.sparse.csc_array((np.ones(count), [*parents], [*range(count + 1), count]), (count + 1,) * 2)
    order = order[depth_first_order(tree, count, return_predecessors=False)[:0:-1]]
    fill = np.sqrt(np.mean(np.square([len(row) for row in structure]))) / SIDE
    return Ordering(np.argsort(order), rows, 1.3 * fill + 4, False)


def _filled(starts: np.ndarray, columns: np.ndarray, most: float) -> list[list[int]] | None:
    """The columns in each row of the factor of an upper triangle, if they are few enough.

    Each row passes its columns on to the row of the first one that lies off the diagonal.
    """
    listed, ends = columns.tolist(), starts.tolist()
    passed: dict[int, set[int]] = {}
    structure, left = [], most**2 * (len(ends) - 1)
    for i in range(len(ends) - 1):
        row = sorted(passed.pop(i, {i}).union(listed[ends[i] : ends[i + 1]]))
        if (left := left - len(row) ** 2) < 0:
            return None
        if len(row) > 1:
            passed.setdefault(row[1], set()).update(row[1:])
        structure.append(row)
    return structure


def tiled(gram: Any, order: np.ndarray, across: np.ndarray, size: int) -> TiledGram:
    """From a sparse `gram` whose columns are in this `order`, and the dense rows `across` it.

    Both are padded to this `size`.
    """
    height = -(-size // SIDE)
    if gram.format != "bsr":
        gram = padded_sparse(gram.tocsr(), SIDE, SIDE).tobsr((SIDE, SIDE))
    i = np.repeat(np.arange(len(gram.indptr) - 1), np.diff(gram.indptr))
    upper = np.flatnonzero(gram.indices >= i)
    given = i[upper] * height + gram.indices[upper]
    keys = np.union1d(given, np.arange(height) * (height + 1))
    rows, columns = np.divmod(keys, height)
    starts = np.searchsorted(rows, np.arange(height + 1))
    parents = columns[np.minimum(starts[:-1] + 1, len(keys) - 1)]
    passed = (parents[rows] * height + columns)[columns > rows]
    if np.any(keys[np.searchsorted(keys, passed)] != passed):  # a full band does not fill in
        structure: Any = _filled(starts, columns, np.inf)
        starts = np.cumsum([0, *map(len, structure)])
        columns = np.fromiter(chain.from_iterable(structure), int, starts[-1])
        rows = np.repeat(np.arange(height), np.diff(starts))

    room = bucket(len(rows), 1, 4 * height)
    tiles = aligned_zeros((room, SIDE, SIDE), gram.dtype)
    tiles[np.searchsorted(rows * height + columns, given)] = gram.data[upper]
    tiles[starts[:-1]] /= 2
    column_starts = np.append(0, np.cumsum(np.bincount(columns)))
    lists = (padded(a, room) for a in (rows, columns, np.argsort(columns, kind="stable")))
    rows, columns, by_column = lists
    pattern = Pattern(*(np.int32(a) for a in (starts, rows, columns, column_starts, by_column)))
    order = np.append(order, np.arange(len(order), height * SIDE)).astype(np.int32)
    places = np.argsort(order)[:size].astype(np.int32)
    return TiledGram(tiles, pattern, order.reshape(-1, SIDE), places, padded(across.T, size))


def padded_sparse(csr: Any, height: int, width: int) -> Any:
    """With empty rows and columns, up to the next multiples of these numbers."""
    rows, columns = csr.shape
    shape = rows + -rows % height, columns + -columns % width
    return type(csr)((csr.data, csr.indices, padded(csr.indptr, shape[0] + 1, csr.nnz)), shape)
