"""Checks `convex`."""

from typing import Any

import numpy as np

from pdncg_jax._arrays import Array, is_concrete, namespace
from pdncg_jax._losses.rows import Rows
from pdncg_jax._solver.problem import Problem
from pdncg_jax._solver.routes import plain_model


def is_convex(convex: Any, problem: Problem) -> bool:
    """A built-in loss is, whatever the user allows."""
    if not isinstance(convex, bool | np.bool_):
        raise TypeError(f"convex must be True or False, but it is {convex!r}.")
    if convex or isinstance(getattr(problem.loss, "rows", None), Rows):
        return True
    if not problem.penalty.separable:
        raise ValueError("convex=False does not work with total_variation or analysis.")
    return False


def top_of_grid(top: Array, problem: Problem) -> Array:
    """`tau_max`, or NaN if zero is stationary whatever tau is, as it is for a network."""
    if problem.convex:
        return top
    at_start = problem.penalty.dual_norm(plain_model(problem).gradient(problem.x0))
    telling = top > problem.tol * at_start
    if is_concrete(telling) and not telling:
        raise ValueError(
            "There is no default grid, because phi has no slope where all that is penalised is "
            "zero. Pass taus instead."
        )
    return namespace(top, telling).where(telling, top, np.nan)
