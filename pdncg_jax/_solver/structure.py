"""Whether a loss is one of `A @ x`, and so can take the fast path."""

from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from pdncg_jax._arrays import pytree
from pdncg_jax._losses.linear import LinearLoss
from pdncg_jax._losses.rows import Rows
from pdncg_jax._matrices.functions import Function
from pdncg_jax._matrices.inputs import as_matrix
from pdncg_jax._solver.problem import Problem
from pdncg_jax._tracing.recognition import recognise
from pdncg_jax._tracing.recognition.separable import is_separable


class Structure(NamedTuple):
    linear: LinearLoss | None  # None sends the loss down the general route
    order: np.ndarray | None  # the loss's unknowns are `x[order]`
    reason: str


_COUPLED = "the function of the scores could not be shown to be a sum over rows"


def find_structure(problem: Problem) -> Structure:
    loss = problem.loss
    if any(hint is not None for hint in problem.hints):
        return Structure(None, None, "a Hessian diagonal or a preconditioner was passed")
    if isinstance(loss, LinearLoss):
        if isinstance(loss.matrix, Function):
            return Structure(None, None, "the matrix is an operator")
        if isinstance(loss.rows, Rows):
            return Structure(loss, None, "it is a built-in loss")
        if not _separable(loss.rows.program):
            return Structure(None, None, _COUPLED)
        return Structure(replace(loss, by_row=True), None, "it is a linear_model")
    if not problem.recognise:
        return Structure(None, None, "recognise is False")

    found = recognise(loss)
    if isinstance(found, str):
        return Structure(None, None, found)
    if not found.separable:
        return Structure(None, None, _COUPLED)
    if found.order is not None and not problem.penalty.separable:
        return Structure(None, None, "the penalty orders the unknowns unlike the matrix")
    matrix, l2 = as_matrix(found.A), found.l2
    rows: Any = found.rows
    l2 = None if isinstance(l2, float) else l2
    outputs = (found.outputs,) if found.outputs > 1 else ()
    if not outputs:
        rows, l2 = OneOutput(rows), None if l2 is None else l2[:, 0]
    linear = LinearLoss(matrix, rows, l2, np.True_, outputs, found.intercept)
    reason = "x enters through a product with a {} x {} matrix".format(*matrix.shape)
    return Structure(linear, found.order, reason)


@pytree
class OneOutput:
    """A function of a single column of scores, as one of a vector."""

    rows: Any

    def __call__(self, z: Any) -> Any:
        return self.rows(z[:, None])

    @property
    def quadratic(self) -> bool:
        return self.rows.quadratic


@lru_cache(maxsize=64)
def _separable(program: Any) -> bool:
    return is_separable(program.body)
