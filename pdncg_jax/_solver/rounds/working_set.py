"""Which columns the next round works on."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pdncg_jax._arrays import bucket
from pdncg_jax._penalties.norms import Groups, Penalty

FIRST = 128
PATIENCE = 12  # rounds without progress, after which no column is ever dropped


class WorkingSet:
    """Keeps the active columns, and fills up with those nearest to entering.

    Columns that are dropped can come back, so progress is not assured by itself. When progress
    stops nothing more is dropped, and a set that only grows must end as the right one.
    """

    def __init__(
        self, shape: tuple[int, int], bundles: np.ndarray | None, spare: int, dense: bool
    ) -> None:
        """`bundles` labels columns that enter together. `spare` places are kept free."""
        (rows, self.total), self.bundles, self.spare, self.dense = shape, bundles, spare, dense
        self.tall = rows >= 2 * self.total
        self.cheap = max(min(self.total // 16, rows // 4), 1024)  # sparse columns, beside a pass
        self.size = self._size_for(min(FIRST, self.total + spare))
        self.columns = np.zeros(0, np.intp)
        self.records = (np.inf, np.inf)
        self.idle = self.idle_in_a_row = 0

    def resume(self, columns: np.ndarray) -> None:
        self.columns, self.size = columns, max(self.size, self._size_for(len(columns) + self.spare))

    def note(self, objective: float, level: float) -> None:
        """A round made progress if either of these is the lowest yet."""
        idle = not (objective < self.records[0] or level < self.records[1])
        self.records = min(self.records[0], objective), min(self.records[1], level)
        self.idle, self.idle_in_a_row = self.idle + idle, (self.idle_in_a_row + 1) * idle

    def update(self, active: np.ndarray, score: np.ndarray, cheap_steps: bool) -> bool:
        """Choose the columns, and say whether they changed.

        `score` is positive for a column that violates optimality, and is overwritten. Columns that
        nearly do are taken as well: a few, or for a dense matrix as many as the padding holds.
        With `cheap_steps`, nothing is dropped while there is room.
        """
        score[active] = np.inf
        wanted = np.flatnonzero(score > 0)
        outside = len(wanted) - np.count_nonzero(score[self.columns] > 0)
        if len(self.columns) and not outside:
            return False
        fresh = min(len(wanted) - len(active), max(len(active) // 2, 16))
        roomy = cheap_steps and len(self.columns) + outside + self.spare <= self.size
        if roomy or self.idle_in_a_row >= 3 or self.idle >= PATIENCE:
            active = np.union1d(active, self.columns)
            score[active] = np.inf
            wanted = np.flatnonzero(score > 0)

        needed = len(active) + fresh + self.spare
        if not self.dense:
            cheap = max(self.cheap, 3 * len(active))
            needed = max(needed, min(len(wanted) * 6 // 5 + 32, cheap))
        elif self.tall and self.total <= min(4 * FIRST, 2 * len(wanted)):
            needed = self.total + self.spare  # most of it would enter in the end
        needed = min(needed, self.total + self.spare)
        self.size = max(self.size, self._size_for(needed))
        fill = self.dense or self.size <= 1024  # there the padding costs as much as columns do
        room = min((self.size if fill else needed) - self.spare, self.total)
        if room == self.total:
            columns = np.arange(self.total)
        elif len(wanted) <= room:
            columns = _best(score, _near_the_top(score, room), room)
        elif self.dense:
            columns = _varied(score, wanted, room, len(active))
        else:
            columns = _best(score, wanted, room)
        if self.bundles is not None:
            columns = self._whole_bundles(columns, active, score)
        self.columns = np.sort(columns)
        self.size = max(self.size, self._size_for(len(columns) + self.spare))
        return True

    def _size_for(self, count: int) -> int:
        """Each size is compiled. Steps on a large sparse set cost its entries, not its size."""
        if count <= 256:
            return 32 if count <= 32 else bucket(count, 1, FIRST)
        if self.dense or count <= 1024:
            return bucket(count, 2)
        size = 2048
        while size < count:
            size *= 4 if size < 2**15 else 2
        return size

    def _whole_bundles(
        self, chosen: np.ndarray, active: np.ndarray, score: np.ndarray
    ) -> np.ndarray:
        """The bundles of the chosen columns: the active ones, and the best others that fit."""
        assert self.bundles is not None
        sizes = np.bincount(self.bundles)
        ranked = self.bundles[chosen[np.argsort(-score[chosen])]]
        ranked = ranked[np.sort(np.unique(ranked, return_index=True)[1])]
        taken = np.zeros(len(sizes), bool)
        taken[ranked[np.cumsum(sizes[ranked]) <= len(chosen)]] = True
        taken[self.bundles[active]] = True
        outside = score.copy()
        outside[self.columns] = outside[active] = -np.inf
        taken[self.bundles[np.argmax(outside)]] = True  # one must enter, however large
        return np.flatnonzero(taken[self.bundles])


def bundles(penalty: Penalty, columns: int, width: int) -> np.ndarray | None:
    """A label for each column, shared by the columns that groups tie together."""
    if not isinstance(penalty, Groups):
        return None
    labels = penalty.labels[: columns * width]
    if width == 1:
        return labels
    nodes, owners = columns + labels.max() + 1, np.arange(len(labels)) // width
    links = coo_array((np.ones(len(labels)), (owners, columns + labels)), (nodes, nodes))
    return connected_components(links, directed=False)[1][:columns]


def _best(score: np.ndarray, candidates: np.ndarray, count: int) -> np.ndarray:
    return candidates[np.argpartition(-score[candidates], count - 1)[:count]]


def _varied(score: np.ndarray, wanted: np.ndarray, room: int, kept: int) -> np.ndarray:
    """The best violators, and then ever more widely spaced ones down their ranking.

    The very best are often near copies of one another, of which one would do.
    """
    places = room - kept
    depth = min(len(wanted) - kept, 16 * places)
    ranked = _best(score, wanted, kept + depth)
    ranked = ranked[np.argsort(-score[ranked])]
    skipped = (depth - places) * np.linspace(0, 1, places) ** 3
    return np.concatenate([ranked[:kept], ranked[kept + np.arange(places) + skipped.astype(int)]])


def _near_the_top(score: np.ndarray, count: int) -> np.ndarray:
    """A superset of the `count` best, found from a sample, to spare a long partition."""
    stride = 16
    if len(score) > 32 * count:
        sample = score[::stride]
        place = max(len(sample) - 2 * count // stride - 8, 0)
        found = np.flatnonzero(score >= np.partition(sample, place)[place])
        if len(found) >= count:
            return found
    return np.arange(len(score))
