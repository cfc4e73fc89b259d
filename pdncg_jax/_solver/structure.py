"""Whether a loss is one of `A @ x`, and so can take the fast path."""

from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np

from pdncg_jax._arrays import is_concrete
from pdncg_jax._compat import is_staging
from pdncg_jax._losses.coupled_rows import CoupledRows, Pairing
from pdncg_jax._losses.linear import LinearLoss
from pdncg_jax._losses.rows import Rows
from pdncg_jax._matrices.functions import Function
from pdncg_jax._matrices.inputs import Sparse
from pdncg_jax._matrices.symmetric import Symmetric
from pdncg_jax._solver.problem import Problem
from pdncg_jax._tracing.recognition import Recognised, recognise
from pdncg_jax._tracing.recognition.separable import is_separable


class Structure(NamedTuple):
    linear: LinearLoss | None  # None sends the loss down the general route
    order: np.ndarray | None  # the loss's unknowns are `x[order]`
    reason: str


LEAST_BAND = 256  # indices
_COUPLED = "the function of the scores could not be shown to be a sum over rows"


def find_structure(problem: Problem, assemble: bool = True) -> Structure:
    """To `assemble` a matrix pays only for working sets, and so for a separable penalty."""
    loss, in_rounds = problem.loss, problem.penalty.separable
    if any(hint is not None for hint in problem.hints):
        return _general("a Hessian diagonal or a preconditioner was passed")
    if not problem.convex:
        return _general("convex is False")
    if isinstance(loss, LinearLoss):
        if isinstance(loss.matrix, Function):
            return _general("the matrix is an operator")
        if isinstance(loss.rows, Rows):
            return Structure(loss, None, "it is a built-in loss")
        if _separable(loss.rows.program):
            return Structure(replace(loss, by_row=True), None, "it is a linear_model")
        if not in_rounds:
            return _general(f"{_COUPLED}, as this penalty needs")
        coupled = replace(loss, rows=CoupledRows(loss.rows))
        return Structure(coupled, None, "it is a linear_model whose rows may be coupled")
    if not problem.recognise:
        return _general("recognise is False")

    found = recognise(loss, assemble and in_rounds)
    if isinstance(found, str):
        return _general(found)
    if not (in_rounds or found.separable):
        return _general(f"{_COUPLED}, as this penalty needs")
    if not in_rounds and found.order is not None:
        return _general("the penalty orders the unknowns unlike the matrix")
    if found.bare and getattr(problem.penalty, "box", None) is not None:
        return _general("there are bounds, and x reaches a nonlinear step without a matrix")
    return Structure(_linear_loss(found), found.order, _description(found))


def with_band(problem: Problem) -> Problem:
    """The problem as it goes into a program, after which its matrix's pattern cannot be read."""
    if problem.band or not is_staging():
        return problem
    loss: Any = problem.loss
    known = (leaf for leaf in jax.tree.leaves(loss) if is_concrete(leaf))
    if not isinstance(loss, LinearLoss) and any(
        leaf.dtype.kind == "i" and leaf.size > LEAST_BAND for leaf in known
    ):
        with jax.ensure_compile_time_eval():
            loss = find_structure(problem).linear
    matrix = getattr(loss, "matrix", None)
    if isinstance(matrix, Sparse) and not isinstance(problem.loss, LinearLoss):
        matrix = matrix.with_band()
    return replace(problem, band=getattr(matrix, "band", None))


def _general(reason: str) -> Structure:
    return Structure(None, None, reason)


def _linear_loss(found: Recognised) -> LinearLoss:
    rows, outputs = found.rows, (found.outputs,) if found.outputs > 1 else ()
    if not found.separable:
        rows = Pairing(rows) if isinstance(found.A, Symmetric) else CoupledRows(rows)
    l2 = None if found.l2 is None else found.l2.reshape(-1, *outputs)
    layout = outputs, found.intercept, found.separable
    return LinearLoss(found.A, rows, l2, np.True_, *layout, linear_term=found.linear_term)


def _description(found: Recognised) -> str:
    if isinstance(found.A, Symmetric):
        return "it is a quadratic form in a {0} x {0} matrix".format(found.A.shape[1])
    words = "x enters through a product with a {} x {} matrix".format(*found.A.shape)
    words += ", which is assembled from the function's data" * found.assembled
    words += ", beside a linear term" * (found.linear_term is not None)
    return words + ", and the rows may be coupled" * (not found.separable)


@lru_cache(maxsize=64)
def _separable(program: Any) -> bool:
    return is_separable(program.body)
