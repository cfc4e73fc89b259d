"""Which rows each fold of a cross-validation holds out."""

import numbers
from typing import Any

import numpy as np


def held_out_rows(
    folds: Any, labels: np.ndarray, used: np.ndarray, seed: int, strata: np.ndarray | None = None
) -> list[np.ndarray]:
    """A mask of the held-out rows for each fold. Rows that are not `used` are in none.

    With the numbers of the rows' `strata`, the `labels` say which rows are events.
    """
    if np.asarray(folds, object).ndim:
        names = np.asarray(folds, object)
        if names.shape != used.shape:
            raise ValueError(
                f"folds must name a fold for each of {len(used)} rows, but had shape {names.shape}."
            )
        if any(name is None or name != name for name in names[used]):
            raise ValueError("folds must name a fold for each row, but held None or NaN.")
        names = np.asarray(folds)
        if len(np.unique(names[used])) < 2:
            raise ValueError("folds must name at least 2 folds that have weight, but named 1.")
        return [used & (names == name) for name in np.unique(names[used])]

    if not isinstance(folds, numbers.Integral):
        raise TypeError(f"folds must be an integer or an array, but was {folds!r}.")
    count = int(folds)
    order = np.random.default_rng(seed).permutation(np.flatnonzero(used))
    if not 2 <= count <= len(order):
        raise ValueError(
            f"folds must be from 2 to the number of rows, {len(order)}, but was {count}."
        )
    names, turns = np.full(len(used), -1), np.arange(len(order))
    if strata is not None:
        turns = _by_stratum(order, labels, strata, count)
    elif labels.ndim == 1 and 2 * len(np.unique(labels[used])) <= len(order):
        order = order[np.argsort(labels[order], kind="stable")]  # Deal out class after class.
    names[order] = turns % count
    return [names == name for name in range(count)]


def check_classes(labels: np.ndarray, used: np.ndarray, held_out: list[np.ndarray]) -> None:
    for rows in held_out:
        missing = np.setdiff1d(labels[rows], labels[used & ~rows])
        if missing.size:
            raise ValueError(
                f"Every row of class {missing[0]} is in one fold, so the other folds cannot learn "
                "it. Cross-validation needs each class in at least 2 folds."
            )


def _by_stratum(
    order: np.ndarray, events: np.ndarray, strata: np.ndarray, count: int
) -> np.ndarray:
    """The turn at which each row of `order` is dealt out.

    Each fold gets its share of the events of a stratum, and of its other rows. But a matched set
    or another small stratum would be left with nothing to compare, so its rows share one turn.
    """
    events, strata = events[order], strata[order]
    sizes, cases = np.bincount(strata), np.bincount(strata, events)
    small = (sizes > 0) & ((sizes < count) | (cases == 1))
    whole = small[strata] & (np.count_nonzero(small) >= count)
    _, first, places = np.unique(strata, return_index=True, return_inverse=True)
    leaders = np.where(whole, first[places], np.arange(len(order)))
    dealt = np.unique(leaders)
    kinds = np.where(whole, 0, strata), whole, np.where(whole, cases[strata] > 0, events)
    turns = np.empty(len(order), int)
    turns[dealt[np.lexsort([kind[dealt] for kind in kinds])]] = np.arange(len(dealt))
    return turns[leaders]
