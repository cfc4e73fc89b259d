"""Categorical columns: an indicator for each level, and the names of the features that result."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from pdncg_jax._cli import cells
from pdncg_jax._cli.errors import InputError, listing, quote
from pdncg_jax._cli.request import Category, Training


def encode(
    texts: list[str], lines: np.ndarray, levels: list[str] | None, error: Callable[..., InputError]
) -> tuple[scipy.sparse.csr_array, list[str]]:
    """The indicators of `texts`, and their `levels`, which by default are all that occur."""
    if "" in texts:
        raise error(cells.fault("", "point"), lines[texts.index("")])
    if levels is None:
        levels = sorted(set(texts), key=lambda text: (cells.number(text, "point") or 0, text))
    places = {level: k for k, level in enumerate(levels)}
    for text, level in cells.spellings(dict.fromkeys(texts), levels).items():
        if level is None:
            cause = f"the level {quote(text)} was not in the training data"
            raise error(f"{cause}, which had {listing(levels)}", lines[texts.index(text)])
        places[text] = places[level]
    parts = np.ones(len(texts)), [places[text] for text in texts], np.arange(len(texts) + 1)
    return scipy.sparse.csr_array(parts, shape=(len(texts), len(levels))), levels


def remarks(category: Category) -> list[str]:
    """The levels that may be slips."""
    where = f"of column {quote(category.name)}"
    keys = {level: cells.key(level).rstrip(".") for level in category.levels}
    counts = Counter(keys.values())
    notes = []
    if alike := [level for level in category.levels if counts[keys[level]] > 1]:
        notes.append(f"the levels {listing(alike)} {where} were kept apart, though spelled alike")
    if missing := list(filter(cells.is_missing, category.levels)):
        notes.append(f"{listing(missing)} {where} was taken for a level, not a missing value")
    return notes


def feature_names(category: Category) -> list[str]:
    return [f"{category.name}={level}" for level in category.levels]


def table_columns(training: Training) -> list[tuple[str, list[str] | None]]:
    """The columns that gave the training data's features: the name of each, and any levels."""
    columns: list[Any] = [(name, None) for name in training.names or [""] * training.columns]
    for name, first, levels in reversed(training.categorical or ()):
        columns[first - 1 : first - 1 + len(levels)] = [(name, levels)]
    return columns
