"""Which columns the next round works on."""

import numpy as np

from pdncg_jax._arrays import bucket
from pdncg_jax._drivers.schedule import K

FIRST = 128


class WorkingSet:
    """Keeps the active columns, and fills up with those nearest to entering.

    Columns that are dropped can come back, so progress is not assured by itself. When the
    objective stops falling nothing more is dropped, and a set that only grows must end as the right one.
    """

    def __init__(self, total: int, first: int, bundles: np.ndarray | None, spare: int) -> None:
        """`bundles` labels columns that enter together. `spare` places are kept free."""
        self.total, self.bundles, self.spare = total, bundles, spare
        self.size = bucket(min(max(first, FIRST), total + spare), 1, 32)
        self.columns = np.zeros(0, np.intp)
        self.least, self.idle = np.inf, 0

    def update(self, active: np.ndarray, score: np.ndarray, objective: float, free_room: bool) -> bool:
        """Choose the columns, and say whether they changed.

        `score` is positive for a column that violates optimality. Where room costs nothing,
        columns that nearly do are taken as well.
        """
        self.idle += not objective < self.least
        self.least = min(self.least, objective)
        score = score.copy()
        score[active] = np.inf
        wanted = np.flatnonzero(score > 0)
        if len(self.columns) and np.isin(wanted, self.columns, kind="table").all():
            return False
        if self.idle >= 4:
            active = np.union1d(active, self.columns)
            score[active] = np.inf
            wanted = np.flatnonzero(score > 0)

        needed = min(len(wanted), max(int(K("GROW", 1.6) * len(active)), len(active) + 16))
        self.size = max(self.size, bucket(needed + self.spare, 1 if needed < 256 else 2))
        room = min(self.size - self.spare, self.total)
        if not free_room:
            room = min(room, int(K("ROOM", 1.3) * len(wanted)) + 32)
        if room == self.total:
            columns = np.arange(self.total)
        else:
            candidates = wanted if len(wanted) > room else _near_the_top(score, room)
            columns = candidates[np.argpartition(-score[candidates], room - 1)[:room]]
        if self.bundles is not None:
            columns = self._whole_bundles(columns, active, score)
        self.columns = np.sort(columns)
        self.size = max(self.size, bucket(len(columns) + self.spare, 2))
        return True

    def _whole_bundles(self, chosen: np.ndarray, active: np.ndarray, score: np.ndarray) -> np.ndarray:
        """Leave out a bundle that the cut went through, unless progress depends on it."""
        assert self.bundles is not None
        sizes = np.bincount(self.bundles)
        taken = np.bincount(self.bundles[chosen], minlength=len(sizes)) == sizes
        taken[self.bundles[active]] = True
        outside = np.where(np.isin(np.arange(self.total), self.columns), -np.inf, score)
        taken[self.bundles[np.argmax(outside)]] = True
        return np.flatnonzero(taken[self.bundles])


def _near_the_top(score: np.ndarray, count: int) -> np.ndarray:
    """A superset of the `count` best, found from a sample, to spare a long partition."""
    stride = 16
    if len(score) > 64 * count:
        sample = score[::stride]
        place = len(sample) - 2 * count // stride - 8
        found = np.flatnonzero(score >= np.partition(sample, place)[place])
        if len(found) >= count:
            return found
    return np.arange(len(score))
