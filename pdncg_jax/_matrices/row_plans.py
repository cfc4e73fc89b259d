"""Plans the sparse Cholesky factor of `A' diag(w) A`, by grouping the rows of `A`.

Rows that share columns go into one element. A band's rows are grouped in their own order. Those of
any other matrix are halved again and again, each time where the fewest columns are cut.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from pdncg_jax._arrays import Array
from pdncg_jax._matrices.dissection import Level, levels_of, listed

NARROWEST_BAND = 8  # smaller fronts would cost more in calls than they save in work
LEAF = 32  # an element of a matrix that is no band has up to twice this many rows
LONGEST_LINE = 512  # entries in one row or column, beyond which no small cut is to be expected
LANDMARKS = 4  # rows whose distances from the others serve as coordinates


class RowPlan(NamedTuple):
    """Each element is a dense piece of some neighbouring rows."""

    rows: Array  # (elements, rows in each); a row past the end marks an empty place
    pieces: Array  # (elements, rows in each, members)
    levels: tuple[Level, ...]


def dissect_band(csr: Any, ones: bool, size: int, budget: float) -> RowPlan | None:
    """The plan for a matrix whose rows each span few columns, if it needs under `budget` flops.

    With `ones`, the matrix is followed by a column of them, and then by zeros up to `size`.
    """
    (height, count), filled = csr.shape, np.flatnonzero(np.diff(csr.indptr))
    if not len(filled) or (ones and len(filled) < height):
        return None
    first, last = csr.indices[csr.indptr[filled]], csr.indices[csr.indptr[filled + 1] - 1]
    span = max(int((last - first).max()), NARROWEST_BAND)
    if (16.0 * count + 8 * len(filled)) * span**2 > budget:
        return None

    # Rows that begin in the same `span` columns share their elements, and end within the next span.
    order = np.argsort(first // span, kind="stable")
    filled, stretch = filled[order], first[order] // span
    depth = -(-len(filled) * span // count)
    rank = np.arange(len(filled)) - np.searchsorted(stretch, stretch)
    element, slot = np.cumsum(rank % depth == 0) - 1, rank % depth
    own = stretch[slot == 0]
    rows = np.full((len(own), depth), np.iinfo(np.int32).max, np.int32)
    rows[element, slot] = filled
    pieces, entries = np.zeros((*rows.shape, 2 * span + ones), csr.dtype), csr[filled].tocoo()
    row = entries.row
    pieces[element[row], slot[row], entries.col - span * stretch[row]] = entries.data
    members = span * own[:, None] + np.arange(2 * span + ones)
    members[members >= count] = size
    if ones:
        pieces[..., -1], members[:, -1] = 1, count
    hierarchy = (own >> k for k in range(1, int(own.max()).bit_length() + 2))
    return RowPlan(rows, pieces, levels_of(members, hierarchy, size, capped=False))


def dissect_any(csr: Any, ones: bool, size: int, budget: float) -> RowPlan | None:
    """As `dissect_band`, whatever the order of rows and columns. It takes longer to find."""
    height, count = csr.shape
    halvings = max(int(np.log2(height / LEAF)), 0)
    if (element := _bisected(csr.tocsc(), halvings, budget)) is None:
        return None
    order, slot = np.argsort(element, kind="stable"), np.empty(height, int)
    rows, slot[order] = listed(element[order], order, 1 << halvings, np.iinfo(np.int32).max)
    entries = csr.tocoo()
    pairs, pair_of = np.unique(element[entries.row] * count + entries.col, return_inverse=True)
    members, place = listed(*np.divmod(pairs, count), len(rows), size)
    members = np.pad(members, ((0, 0), (0, int(ones))), constant_values=count)
    hierarchy = (np.arange(len(rows)) >> k for k in range(0, halvings + 2, 2))
    levels = levels_of(members, hierarchy, size, capped=False)
    fronts = (a.inner.size * (a.inner.shape[1] + a.outer.shape[1]) ** 2.0 for a in levels)
    if float(rows.size) * members.shape[1] ** 2 + sum(fronts) > budget:
        return None
    pieces = np.zeros((*rows.shape, members.shape[1]), csr.dtype)
    pieces[element[entries.row], slot[entries.row], place[pair_of]] = entries.data
    if ones:
        pieces[..., -1] = 1
    return RowPlan(rows, pieces, levels)


def _bisected(csc: Any, halvings: int, budget: float) -> np.ndarray | None:
    """The element of each row. There is none if one cut alone would cost more than the budget."""
    ranks = np.argsort(np.argsort(_coordinates(csc), axis=1), axis=1)
    places, starts = np.arange(csc.shape[0]), csc.indptr[:-1][np.diff(csc.indptr) > 0]
    box, sides = np.zeros_like(places), np.empty(ranks.shape, np.int8)

    def is_cut(labels: np.ndarray) -> np.ndarray:
        own = labels[csc.indices]
        return np.minimum.reduceat(own, starts) != np.maximum.reduceat(own, starts)

    for k in range(halvings):
        order = np.argsort(box * len(places) + ranks, axis=1)
        np.put_along_axis(sides, order, (places * (2 << k) // len(places)) & 1, axis=1)
        owner, whole = box[csc.indices[starts]], ~is_cut(box)
        cuts = np.array([np.bincount(owner, is_cut(side) & whole, 1 << k) for side in sides])
        if np.sum(cuts.min(axis=0) ** 3) > budget:
            return None
        box = 2 * box + sides[cuts.argmin(axis=0)[box], places]
    return box


def _coordinates(csc: Any) -> np.ndarray:
    """Several ways of laying the rows along a line, so that rows which share columns lie close.

    Each is the difference of the distances from two landmarks, which are far from one another. A
    path through a long row or column counts as long. Unconnected parts are laid end to end.
    """
    height, links = csc.shape[0], scipy.sparse.csr_array(csc, dtype=float)
    graph = scipy.sparse.block_array([[None, links], [links.T, None]], format="csr")
    degrees = np.diff(graph.indptr).astype(float)
    graph.data = np.sqrt(degrees[graph.indices] * np.repeat(degrees, np.diff(graph.indptr)))
    part = connected_components(graph, directed=False)[1][:height]

    def from_farthest(nearness: np.ndarray) -> np.ndarray:
        order = np.lexsort((-nearness, part))
        landmarks = order[np.diff(part[order], prepend=-1) > 0]
        return dijkstra(graph, indices=landmarks, min_only=True)[:height]

    distances = [from_farthest(from_farthest(np.zeros(height)))]
    while len(distances) < LANDMARKS:
        distances.append(from_farthest(np.min(distances, axis=0)))
    lines = np.array([a - b for k, a in enumerate(distances) for b in distances[:k]])
    return lines + part * (2 * abs(lines).max() + 1)
