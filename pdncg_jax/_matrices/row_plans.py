"""Plans the sparse Cholesky factor of `A' diag(w) A`, by grouping the rows of `A`.

Rows that share columns go into one element. The rows are halved again and again, each time where
the fewest columns are cut.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from pdncg_jax._arrays import Array
from pdncg_jax._matrices.dissection import Level, levels_of, listed

MOST_FLOPS = 10**6  # for each column, beyond which no factor is sought
LEAF = 32  # an element has up to twice this many rows
LONGEST_LINE = 512  # entries in one row or column, beyond which no small cut is to be expected
LANDMARKS = 4  # rows whose distances from the others serve as coordinates


class RowPlan(NamedTuple):
    """Each element is a dense piece of some neighbouring rows."""

    rows: Array  # (elements, rows in each); a row past the end marks an empty place
    pieces: Array  # (elements, rows in each, members)
    levels: tuple[Level, ...]

    @property
    def flops(self) -> float:
        return _flops(self.rows.size, self.pieces.shape[2], self.levels)


def _flops(rows: int, members: int, levels: tuple[Level, ...]) -> float:
    fronts = (a.inner.size * (a.inner.shape[1] + a.outer.shape[1]) ** 2.0 for a in levels)
    return float(rows) * members**2 + sum(fronts)


def dissect(csr: Any, ones: bool, size: int, budget: float) -> RowPlan | None:
    """The plan for a SciPy matrix, if it needs under `budget` flops.

    With `ones`, the matrix is followed by a column of them, and then by zeros up to `size`.
    """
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
    if _flops(rows.size, members.shape[1], levels) > budget:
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
        parts = labels[csc.indices]
        return np.minimum.reduceat(parts, starts) != np.maximum.reduceat(parts, starts)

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
