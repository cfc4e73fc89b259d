"""Small blocks of strongly correlated columns, for preconditioning a large sparse set."""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

_THRESHOLDS = (0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97, 0.99, 0.999, 0.99999, np.inf)


def largest_block(csr: Any) -> int:
    """The most columns that are linked by sharing rows."""
    follows = np.ones(csr.nnz + 1, bool)
    follows[csr.indptr] = False
    later = np.flatnonzero(follows)
    links = np.ones(len(later), bool), (csr.indices[later - 1], csr.indices[later])
    graph = scipy.sparse.coo_array(links, shape=(csr.shape[1],) * 2)
    return int(np.bincount(connected_components(graph, directed=False)[1]).max(initial=0))


def cluster(
    gram: Any, capacity: int, largest: int, count: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Cover a sparse Gram matrix by diagonal blocks of one width, at most `largest`.

    Returns the members `(width, count)` and the entries `(width, width, count)`. The member
    `capacity` marks an empty place, and `count` depends only on `capacity` and the width. If
    `count` is given, the width is `largest`, and the smallest clusters are left out to fit.
    """
    gram = gram.tocoo()
    size, root = gram.shape[0], np.sqrt(gram.diagonal())
    edge = gram.row < gram.col
    first, second = gram.row[edge], gram.col[edge]
    strength = np.abs(gram.data[edge]) / np.maximum(root[first] * root[second], 1e-300)
    for threshold in (*_THRESHOLDS, np.inf):  # cut the weakest links of oversized clusters
        graph = scipy.sparse.coo_array((np.ones(len(first)), (first, second)), shape=gram.shape)
        labels = connected_components(graph, directed=False)[1]
        sizes = np.bincount(labels)
        if sizes.max() <= largest:
            break
        kept = (sizes[labels[first]] <= largest) | (strength >= threshold)
        first, second, strength = first[kept], second[kept], strength[kept]

    # Clusters padded to powers of two and laid out largest first never straddle two blocks.
    width = 2 if sizes.max() <= 2 and count is None else largest
    room = 1 << np.ceil(np.log2(sizes)).astype(int)
    by_room = np.argsort(-room, kind="stable")
    offsets = np.empty_like(room)
    offsets[by_room] = np.cumsum(room[by_room]) - room[by_room]
    by_label = np.argsort(labels, kind="stable")
    places = np.empty(size, int)
    places[by_label] = np.arange(size) + np.repeat(offsets - (np.cumsum(sizes) - sizes), sizes)
    block, slot = np.divmod(places, width)

    count = count or (capacity // 2 if width == 2 else -(-2 * capacity // width))
    fits = block < count
    members = np.full((width, count), capacity, np.int32)
    members[slot[fits], block[fits]] = np.flatnonzero(fits)
    entries = np.zeros((width, width, count), gram.dtype)
    inside = (block[gram.row] == block[gram.col]) & fits[gram.row]
    row, column = gram.row[inside], gram.col[inside]
    entries[slot[row], slot[column], block[row]] = gram.data[inside]
    return members, entries
