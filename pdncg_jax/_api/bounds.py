"""Checks the `bounds` of a solve."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from pdncg_jax._arrays import Array, Flag, is_concrete, namespace
from pdncg_jax._penalties.bounds import Box
from pdncg_jax._tracing.layout import Layout


def bounded(penalty: Any, bounds: Any, layout: Layout, intercepts: int) -> tuple[Any, Flag]:
    """The penalty with its box, and whether the traced values of that are valid."""
    if bounds is None:
        return penalty, np.True_
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        shown = repr(bounds) if len(repr(bounds)) < 40 else f"a {type(bounds).__name__}"
        raise TypeError(f"bounds must be a pair (lower, upper) such as (0, None), not {shown}.")
    if layout.complex:
        raise TypeError(f"bounds need a real {layout.name}: complex numbers have no order.")
    lower = _side(bounds[0], "The lower side of bounds", -np.inf, layout, intercepts)
    upper = _side(bounds[1], "The upper side of bounds", np.inf, layout, intercepts)
    if is_concrete((lower, upper)) and np.all((lower == -np.inf) & (upper == np.inf)):
        return penalty, np.True_

    ordered = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
    if is_concrete(ordered) and not ordered.all():
        place = int(np.argmin(ordered))
        raise ValueError(
            "bounds must leave room for a finite x, with lower <= upper, but at coordinate "
            f"{place} they are ({lower[place]}, {upper[place]})."
        )
    pinned = penalty.pinned()[1] & ((lower > 0) | (upper < 0))
    if is_concrete(pinned) and pinned.any():
        raise ValueError(
            f"bounds exclude 0 at coordinate {int(np.argmax(pinned))}, where an infinite weight "
            "holds x at 0."
        )
    return replace(penalty, box=Box(lower, upper)), ordered.all() & ~pinned.any()


def _side(given: Any, name: str, free: float, layout: Layout, intercepts: int) -> Array:
    """One side, flat. The bounds of a built-in intercept are ignored, and may be left out."""
    given = jax.tree.map(lambda a: free if a is None else a, given, is_leaf=lambda a: a is None)
    side = layout.coefficients(given, name, intercepts)
    return namespace(side).pad(side, (0, intercepts), constant_values=free)
