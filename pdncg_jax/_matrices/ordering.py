"""Plans the sparse Cholesky factor of a Gram matrix, on the host.

The order in which the columns are eliminated decides how much the factor fills in. A band keeps
its own order. Any other matrix gets the better of Cuthill and McKee's and that of minimum degree.
Dense columns come last. Dense rows would fill the whole factor, so they are kept out of it.
"""

from collections import defaultdict
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spilu

from pdncg_jax._arrays import aligned_zeros, bucket, padded
from pdncg_jax._matrices.host_algebra import count_pairs
from pdncg_jax._matrices.tiles import SIDE, Pattern, TiledGram

BORDER = 16  # the most dense rows, and the most dense columns, that may lie across a band
NARROW = 16  # a row that spans no more columns than this is never a dense one
SAMPLE = 64  # rows or columns, which rule out most matrices before all are looked at
HUB = 16  # a column with so many times the mean of entries links too many others
LITTLE_FILL = 12  # tiles in a row of the factor, for which no better order is sought
MOST_FILL = 400  # and beyond which it might not fit in memory


class Ordering(NamedTuple):
    ranks: np.ndarray  # of the columns: the least is eliminated first
    dense_rows: np.ndarray
    fill: float  # the root mean square of the tiles in a row of the factor
    banded: bool

    def restricted(self, columns: np.ndarray, ones: bool = False) -> "Ordering":
        """For these columns, and perhaps then a column of `ones`. They fill in no more than all."""
        ranks = np.append(self.ranks[columns], np.full(int(ones), 2 * len(self.ranks)))
        return self._replace(ranks=ranks, fill=self.fill + ones)


def find_band(matrix: Any) -> Ordering | None:
    """For a SciPy matrix with sorted indices, if it has a band that is narrow beside it."""
    if matrix.format == "csc" and not _band_by_rows(matrix.T):
        return None  # its rows could only be found by a copy
    return _band_by_rows(matrix.tocsr())


def _band_by_rows(csr: Any) -> Ordering | None:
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


def has_hubs(A: Any) -> bool:
    """Whether so many columns are frequent, as words are, that no order keeps the factor sparse."""
    counts = np.diff(A.indptr) if A.format == "csc" else np.bincount(A.indices)
    return np.sum(counts > HUB * A.nnz / A.shape[1]) > BORDER


def find_order(csr: Any, budget: float) -> tuple[Ordering | None, float]:
    """For a SciPy matrix without hubs, unless its Gram matrix or the factor of that is too full.

    Also returns the budget that a further search would need. Its unit is the work that a pair of
    entries in a row adds to a Gram matrix.
    """
    count, lengths = csr.shape[1], np.diff(csr.indptr)
    short = lengths <= 4 * count**0.5
    if np.sum(~short) > BORDER:
        return None, np.inf
    marks = np.repeat(np.float32(short), lengths)
    links = scipy.sparse.csr_array((marks, csr.indices, csr.indptr), csr.shape)
    if count_pairs(csr) > count**2 / 2:  # it is likely to be full, which a few columns will show
        sample = links[:, :: max(count // SAMPLE, 1)]
        if _is_full(sample.T.tocsr() @ links):
            return None, np.inf
    graph = (links.T @ links + scipy.sparse.eye_array(count, dtype=np.float32, format="csc")).T
    if _is_full(graph):
        return None, np.inf
    dense = np.diff(graph.indptr) > 10 * count**0.5
    graph = graph[~dense][:, ~dense] if dense.any() else graph
    ranks, fill = _cuthill_mckee(graph)
    # Minimum degree is slow where degrees are high, or where no small cut splits the graph.
    work = np.square(np.diff(graph.indptr), dtype=float).sum() / 6 + 70 * fill**2 + 6 * graph.nnz
    further = work if fill > LITTLE_FILL and work > 2 * budget else np.inf
    if fill > LITTLE_FILL and work <= 2 * budget:
        ranks, fill = min((ranks, fill), _minimum_degree(graph), key=lambda found: found[1])
    whole, fill = count + np.arange(count), fill + np.ceil(dense.sum() / SIDE)
    whole[~dense] = ranks
    found = Ordering(whole, np.flatnonzero(~short), fill, False)
    return found if fill <= MOST_FILL else None, further


def _is_full(graph: Any) -> bool:
    return graph.nnz > graph.shape[0] * graph.shape[1] / 8


def _cuthill_mckee(graph: Any) -> tuple[np.ndarray, float]:
    """The ranks that make the matrix as nearly a band as they can, and the fill."""
    ranks = np.argsort(csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True))
    reach = ranks - np.minimum.reduceat(ranks[graph.indices], graph.indptr[:-1])
    return ranks, 1.5 + np.sqrt(np.mean(reach**2.0)) / SIDE


def _minimum_degree(graph: Any) -> tuple[np.ndarray, float]:
    """The ranks that eliminate first the columns with the fewest neighbours, and the fill."""
    # SuperLU orders the columns before it factorises, and here it drops all that it could fill.
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}, "panel_size": 1}
    ranks = spilu(graph.T, 1e9, 1, permc_spec="MMD_AT_PLUS_A", **options).perm_c
    first, second = np.repeat(ranks, np.diff(graph.indptr)), ranks[graph.indices]
    first, second = first[first < second], second[first < second]
    places = _in_families(first, second, len(ranks))
    rows, _ = _filled(places[first] // SIDE, places[second] // SIDE, -(-len(ranks) // SIDE))
    return places[ranks], np.sqrt(np.mean(np.bincount(rows) ** 2.0)) if len(rows) else np.inf


def _in_families(first: np.ndarray, second: np.ndarray, count: int) -> np.ndarray:
    """A place for each column, given the pairs that are linked, so that tiles add little fill.

    A column waits with its parent in the elimination tree until enough have gathered to fill a
    tile. That tree is also the tree of the few links which join the graph's parts soonest.
    """
    links = scipy.sparse.csr_array((second, (second, first)), (count, count))
    links = csgraph.minimum_spanning_tree(links).tocoo()
    parents, above = [count] * count, list(range(count))
    for late, early in zip(links.row.tolist(), links.col.tolist(), strict=True):
        while above[early] != early:
            above[early], early = above[above[early]], above[early]
        parents[early] = above[early] = late
    order: list[int] = []
    waiting: defaultdict[int, list[int]] = defaultdict(list)
    for column, parent in enumerate(parents):
        family = [*waiting.pop(column, ()), column]
        ready = len(family) - len(family) % SIDE
        order += family[:ready]
        waiting[parent] += family[ready:]
    return np.argsort(order + waiting[count])


def _filled(
    rows: np.ndarray, columns: np.ndarray, count: int, most: float = MOST_FILL
) -> tuple[np.ndarray, np.ndarray]:
    """The entries of an upper triangle's factor, in order, or none if it fills over the `most`.

    Each row passes its columns on to the row of the first one that lies off the diagonal.
    """
    keys = np.sort(np.append(rows * np.int64(count) + columns, np.arange(count) * (count + 1)))
    keys = keys[np.diff(keys, prepend=-1) > 0]
    rows, columns = np.divmod(keys, count)
    starts = np.searchsorted(rows, np.arange(count + 1))
    parents = columns[np.minimum(starts[:-1] + 1, len(keys) - 1)]
    due = (parents[rows] * count + columns)[columns > rows]
    if np.array_equal(keys[np.searchsorted(keys, due)], due):  # as in a full band
        return rows, columns
    listed, factor, left = columns.tolist(), [], most**2 * count
    passed: dict[int, set[int]] = {}
    for i, (start, end) in enumerate(pairwise(starts.tolist())):
        factor.append(row := sorted(passed.pop(i, {i}).union(listed[start:end])))
        if (left := left - len(row) ** 2) < 0:
            return rows[:0], columns[:0]
        if len(row) > 1:
            passed.setdefault(row[1], set()).update(row[1:])
    rows = np.repeat(np.arange(count), [len(row) for row in factor])
    return rows, np.fromiter(chain.from_iterable(factor), int, len(rows))


def tiled(gram: Any, order: np.ndarray, across: np.ndarray, size: int) -> TiledGram:
    """From a sparse `gram` whose columns are in this `order`, and the dense rows `across` it.

    Both are padded to this `size`.
    """
    count = -(-size // SIDE)
    if gram.format != "bsr":
        gram = in_tiles(gram.tocsr())
    i = np.repeat(np.arange(len(gram.indptr) - 1), np.diff(gram.indptr))
    # Rows that only share a tile of the matrix leave tiles of zeros, which would fill the factor.
    upper = np.flatnonzero((gram.indices >= i) & gram.data.any(axis=(1, 2)))
    i, j = i[upper], gram.indices[upper]
    rows, columns = _filled(i, j, count, np.inf)
    room = bucket(len(rows), 1, 4 * count)
    pattern = pattern_of(rows, columns, room)
    tiles = aligned_zeros((room, SIDE, SIDE), gram.dtype)
    tiles[np.searchsorted(rows * count + columns, i * count + j)] = gram.data[upper]
    tiles[pattern.starts[:-1]] /= 2
    order = np.append(order, np.arange(len(order), count * SIDE)).astype(np.int32)
    places = np.argsort(order)[:size].astype(np.int32)
    return TiledGram(tiles, pattern, order.reshape(-1, SIDE), places, padded(across.T, size))


def pattern_of(rows: np.ndarray, columns: np.ndarray, room: int) -> Pattern:
    """Of the tiles in these places, which are in order, with `room` for so many."""
    starts, column_starts = (np.append(0, np.cumsum(np.bincount(a))) for a in (rows, columns))
    lists = (padded(a, room) for a in (rows, columns, np.argsort(columns, kind="stable")))
    return Pattern(*(a.astype(np.int32) for a in (starts, *lists, column_starts)))


def in_tiles(csr: Any) -> Any:
    """A SciPy matrix in its own format of tiles, with empty rows and columns to fill the last."""
    shape = tuple(length + -length % SIDE for length in csr.shape)
    pointers = padded(csr.indptr, shape[0] + 1, csr.nnz)
    return type(csr)((csr.data, csr.indices, pointers), shape).tobsr((SIDE, SIDE))
