"""Plans a sparse Cholesky factorisation by nested dissection, on the host.

The matrix is a diagonal plus a sum of small elements, one for each block of a penalty. Elements
are merged into ever larger boxes, and a coordinate is eliminated in the first box that holds all of
its elements. The boxes of a level are padded to one size, so that each level is a few batched dense
operations. `fronts.py` carries them out.
"""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import zip_longest
from math import prod
from typing import Any, NamedTuple

import numpy as np

from pdncg_jax._arrays import Array

WIDEST_ROW = 32  # a matrix with more entries in a row is not dissected


class Level(NamedTuple):
    """Coordinates are listed by box. An index past the end marks an empty place."""

    parents: Array  # the box that each box of the level below joins
    places: Array  # where in it each of that box's outer coordinates goes
    inner: Array  # the coordinates that each box eliminates
    outer: Array  # those that it shares with other boxes


class Dissection(NamedTuple):
    stencils: Array  # (rows of a block, members, elements): the entries of `W`
    levels: tuple[Level, ...]


@lru_cache(maxsize=8)
def dissect_grids(shapes: tuple[tuple[int, ...], ...], intercept: bool) -> Dissection:
    """The plan for the forward differences of arrays laid end to end."""
    size, depth = sum(map(prod, shapes)), max(*map(len, shapes), 1)
    members = np.full((size, depth + 1), size)
    members[:, 0] = np.arange(size)
    stencils = np.zeros((depth, depth + 1, size), np.int8)
    start, hierarchies = 0, []
    for shape in shapes:
        position = np.indices(shape).reshape(len(shape), prod(shape))
        for axis, length in enumerate(shape):
            inside = position[axis] < length - 1
            if intercept:
                inside &= position[0] + (axis == 0) < shape[0] - 1
            near = start + np.flatnonzero(inside)
            members[near, axis + 1] = near + prod(shape[axis + 1 :])
            stencils[axis, 0, near], stencils[axis, axis + 1, near] = -1, 1
        hierarchies.append([start + labels for labels in _boxes(shape, position)])
        start += prod(shape)
    labels = (
        np.concatenate([h[-1] if a is None else a for a, h in zip(row, hierarchies, strict=True)])
        for row in zip_longest(*hierarchies)
    )
    return Dissection(stencils, _levels(members, labels, size))


def dissect_rows(matrix: Any, shape: tuple[int, ...], size: int) -> Dissection | None:
    """The plan for a SciPy CSR matrix whose rows each touch nearby entries of an array of `shape`.

    The matrix may leave out the last of the `size` coordinates.
    """
    counts = np.diff(matrix.indptr)
    if not 0 < counts.max() <= WIDEST_ROW:
        return None
    filled = np.arange(counts.max()) < counts[:, None]
    members, stencils = np.full(filled.shape, size), np.zeros(filled.shape, matrix.dtype)
    members[filled], stencils[filled] = matrix.indices, matrix.data
    first = np.unravel_index(np.minimum(members.min(axis=1), prod(shape) - 1), shape)
    levels = _levels(members, _boxes(shape, np.stack(first)), size)
    if levels and matrix.shape[0] == matrix.shape[1] and np.any(levels[-1].outer < size):
        return None  # wavelets, perhaps, which their own basis suits better than half a factor
    return Dissection(stencils.T[None], levels) if levels else None


def _boxes(shape: tuple[int, ...], position: np.ndarray) -> Iterator[np.ndarray]:
    """For each level, a label for the box that holds each position."""
    long_axes = sum(length > 1 for length in shape)
    widest, halvings = {1: (16, 4), 2: (5, 2)}.get(long_axes, (4, 1))
    sides = np.array(shape, int).clip(1)
    while np.any(sides > widest):
        sides = np.where(sides > widest, -(-sides // 2), sides)
    while True:
        counts = -(-np.array(shape, int) // sides)
        if np.prod(counts) <= 1:
            yield np.zeros(position.shape[1], int)
            return
        yield np.ravel_multi_index(tuple(position // sides[:, None]), tuple(counts))
        for _ in range(halvings):
            sides[np.argmax(-(-np.array(shape) // sides))] *= 2


def _levels(members: np.ndarray, hierarchy: Iterable[np.ndarray], size: int) -> tuple[Level, ...]:
    """Levels from the bottom. Those that are too dear are left to the diagonal."""
    levels, examples = [], np.arange(len(members))  # one element of each box
    for labels in hierarchy:
        _, first, parents = np.unique(labels[examples], return_index=True, return_inverse=True)
        real = members < size
        keys = (parents[:, None] * np.int64(size) + members)[real]
        pairs, pair_of = np.unique(keys, return_inverse=True)
        box, coordinate = np.divmod(pairs, size)
        shared = np.bincount(coordinate, minlength=size)[coordinate] > 1
        inner, inner_place = _listed(box[~shared], coordinate[~shared], len(first), size)
        outer, outer_place = _listed(box[shared], coordinate[shared], len(first), size)
        width = inner.shape[1] + outer.shape[1]
        entries = len(first) * width**2
        dear = entries > max(128 * size, 2**24) or entries * inner.shape[1] > max(3e4 * size, 1e10)
        if dear:
            break
        place = np.empty(len(pairs), np.int32)
        place[~shared], place[shared] = inner_place, inner.shape[1] + outer_place
        places = np.full(members.shape, width, np.int32)
        places[real] = place[pair_of]
        levels.append(Level(parents.astype(np.int32), places, inner, outer))
        members, examples = outer, examples[first]
        if not shared.any():
            break
    return tuple(levels)


def _listed(
    box: np.ndarray, values: np.ndarray, boxes: int, fill: int
) -> tuple[np.ndarray, np.ndarray]:
    """A row of values for each box, and each value's place in its row. `box` is sorted."""
    place = np.arange(len(box)) - np.searchsorted(box, box)
    table = np.full((boxes, place.max(initial=0) + 1), fill, np.int32)
    table[box, place] = values
    return table, place
