"""The names of a data frame's columns, and where it or an array holds what is no number."""

from collections.abc import Hashable
from numbers import Real
from typing import Any

import numpy as np


def column_names(A: Any) -> tuple[Hashable, ...] | None:
    """None unless `A` is a data frame. The `columns` of an Arrow table are its data."""
    if not hasattr(A, "columns"):
        return None
    return listed(A.column_names if hasattr(type(A), "column_names") else A.columns)


def listed(names: Any) -> tuple[Hashable, ...]:
    return tuple(names.tolist() if hasattr(names, "tolist") else names)


def culprit(given: Any, array: np.ndarray) -> str:
    """The end of an error about `given`, of which NumPy has made an `array` of the wrong type."""
    if not array.ndim:
        kind = "a function" if callable(given) else f"of type {type(given).__name__}"
        return f"it is {given!r}" if isinstance(given, str | None) else f"it is {kind}"
    if isinstance(given, list | tuple):  # one string would make strings of the numbers beside it
        array = np.asarray(given, object)
    for place, entry in np.ndenumerate(array):
        if not isinstance(entry, Real | np.bool_) or isinstance(entry, np.timedelta64):
            return _described(given, place, entry)
    return f"its type is {array.dtype}"


def missing(given: Any, array: np.ndarray) -> str | None:
    """Where a named column has a missing value that has become NaN."""
    if array.dtype.kind != "f" or not array.size or _names(given, array.ndim) is None:
        return None
    if not np.isnan(array.min()):
        return None
    return _described(given, tuple(np.argwhere(np.isnan(array))[0]), None)


def _described(given: Any, place: tuple[int, ...], entry: Any) -> str:
    names = _names(given, len(place))
    if isinstance(entry, np.generic) and entry.dtype.kind in "SU":
        entry = entry.item()
    absent = entry is None or type(entry).__name__ == "NAType"
    what = "a missing value" if absent else repr(entry)[:60]
    if names is None:
        return f"entry {list(map(int, place))} is {what}"
    cure = "Fill it or drop its row" if absent else "Convert that column to numbers or drop it"
    name = names[place[1] if len(place) == 2 else 0]
    return f"column {name!r} has {what} in row {place[0]}. {cure}"


def _names(given: Any, ndim: int) -> tuple[Hashable, ...] | None:
    """Those of the columns, as pandas, Polars and Arrow keep them."""
    if ndim == 1:
        return None if getattr(given, "name", None) is None else (given.name,)
    return column_names(given) if ndim == 2 else None
