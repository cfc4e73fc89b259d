"""The labels of strata, which may be of any kind, as numbers that JAX can compare."""

from collections.abc import Hashable
from numbers import Real
from typing import Any

import jax.numpy as jnp
import numpy as np

from pdncg_jax._arrays import Array, is_concrete

Levels = tuple[Hashable, ...]
_EXACT = 2**24  # whole numbers up to this survive any type that JAX may give them


def keyed(labels: Any) -> tuple[Array, Levels | None]:
    """A number for each label, and the labels that 0, 1, ... stand for.

    There are no such levels if the numbers are the labels themselves, as small integers can be.
    """
    if not readable(labels):
        return jnp.asarray(labels), None
    levels, places = distinct_labels(labels)
    if all(isinstance(level, Real) and abs(level) <= _EXACT and level % 1 == 0 for level in levels):
        return np.array(levels, np.int32)[places], None
    return places, levels


def keys_among(labels: Any, keys: Array, levels: Levels | None) -> Array:
    """The keys of further `labels`, given what `keyed` made of the first. Each must be there."""
    if not readable(labels):
        if levels is not None:
            raise TypeError("strata cannot be traced unless the loss's labels are small integers.")
        return jnp.asarray(labels)
    given, places = distinct_labels(labels)
    table: dict[Hashable, Any]
    if levels is not None:
        table = {level: key for key, level in enumerate(levels)}
    elif readable(keys):
        table = {key: key for key in np.unique(keys).tolist()}
    else:
        table = {label: label for label in given if isinstance(label, Real)}
    for label in given:
        if label not in table:
            raise ValueError(f"The loss has no rows in the stratum {label!r}, so it has no hazard.")
    return np.array([table[label] for label in given])[places]


def readable(value: Any) -> bool:
    """Whether NumPy can have its values."""
    return is_concrete(value) and getattr(value, "is_fully_addressable", True)


def distinct_labels(labels: Any) -> tuple[Levels, np.ndarray]:
    """The distinct labels, and the place of each among them. A row of a table is one label."""
    if np.ma.is_masked(labels):
        raise ValueError("strata must have a label for each row, but it has masked entries.")
    if isinstance(labels, list | tuple):  # NumPy would make 1 and "1" the same
        array = np.fromiter(labels, object, len(labels))
    else:
        array = np.asarray(labels)
    if array.ndim > 1:
        array = np.fromiter(array, object, len(array))
    if array.dtype == object:
        seen: dict[Hashable, int] = {}
        found = [seen.setdefault(_plain(label), len(seen)) for label in array.flat]
        levels, places = tuple(seen), np.array(found)
    else:
        values, places = np.unique(array, return_inverse=True)
        levels = tuple(map(_plain, values))
    if any(map(_is_missing, levels)):
        raise ValueError("strata must have a label for each row, but it holds None or NaN.")
    return levels, places.astype(np.int32).reshape(array.shape)


def _plain(label: Any) -> Hashable:
    """In Python's own types, whose equal values have equal hashes."""
    if isinstance(label, str | int):
        return str(label) if isinstance(label, np.str_) else label
    if isinstance(label, list | tuple) or np.ndim(label) > 0:
        return _plain(label[0]) if len(label) == 1 else tuple(map(_plain, label))
    if isinstance(label, np.datetime64 | np.timedelta64):
        return label.astype(f"{label.dtype.kind}8[us]").item()
    label = label.item() if hasattr(label, "item") else label
    if not isinstance(label, Hashable):
        raise TypeError(f"strata must hold labels such as numbers or strings, not {label!r}.")
    return label


def _is_missing(label: Any) -> bool:
    if isinstance(label, tuple):
        return any(map(_is_missing, label))
    try:
        return label is None or bool(label != label)
    except TypeError:  # the missing value of pandas is neither true nor false
        return True
