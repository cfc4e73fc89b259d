"""Checks `convex`."""

from typing import Any

import numpy as np

from pdncg_jax._losses.rows import Rows
from pdncg_jax._solver.problem import Problem


def is_convex(convex: Any, problem: Problem) -> bool:
    """A built-in loss is, whatever the user allows."""
    if not isinstance(convex, bool | np.bool_):
        raise TypeError(f"convex must be True or False, but it is {convex!r}.")
    if convex or isinstance(getattr(problem.loss, "rows", None), Rows):
        return True
    if not problem.penalty.separable:
        raise ValueError("convex=False does not work with total_variation or analysis.")
    return False
