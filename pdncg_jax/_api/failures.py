"""Tells the user why a solve has failed, if that is known now."""

import warnings
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np

from pdncg_jax._api.diagnosis import loss_advice
from pdncg_jax._arrays import Array, is_concrete
from pdncg_jax._compat import BCOO, BCSR, is_staging
from pdncg_jax._matrices.inputs import as_matrix, require_finite
from pdncg_jax._matrices.meshes import auto_context
from pdncg_jax._solver.problem import Problem
from pdncg_jax._solver.status import Status
from pdncg_jax._tracing.tracing import Traced

SPARSE = {"bcoo_dot_general": BCOO, "bcsr_dot_general": BCSR}
QUIET = ContextVar("QUIET", default=False)  # set by callers that report failure in their own way


class ConvergenceWarning(UserWarning):
    """A solve ended without proving optimality."""


def warn_of_failure(
    status: Any, problem: Problem, x: Array | None, stacklevel: int, advice: str | None = None
) -> None:
    """`x` has a flat point for each `status`, if the points are at hand."""
    if not is_concrete(status):
        return
    codes = np.asarray(status).ravel()
    failed = np.flatnonzero(codes != Status.CONVERGED)
    if not failed.size:
        return
    first = Status(int(codes[failed[0]]))
    if np.any(codes == Status.NOT_FINITE):
        _blame_data(problem)
    if QUIET.get():
        return
    blamed = None
    if x is not None and problem.is_known and not is_staging():
        with auto_context():
            blamed = loss_advice(problem, np.reshape(x, (len(codes), -1))[failed[0]], first)
    advice = blamed or advice or first.message
    if first == Status.STALLED and problem.x0.dtype != np.float64 and not blamed:
        advice += " The solve was in float32, which may have too few digits: use float64."
    which = "pdncg" if codes.size == 1 else f"{failed.size} of {codes.size} solves"
    message = f"{which} did not converge. {advice}"
    warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel + 1)  # `entry_point`


def _blame_data(problem: Problem) -> None:
    """Raise for NaN or inf in a user's function. It may mask them, so only a failure calls this."""
    loss = problem.loss
    for leaf in _with_matrices(loss) if isinstance(loss, Traced) else jax.tree.leaves(loss):
        if np.shape(leaf):
            require_finite(leaf, f"The data of phi (an array of shape {leaf.shape})")


def _with_matrices(function: Traced) -> list[Any]:
    """Its leaves, with each sparse matrix in place of its values, whose padding may be anything."""
    body = function.program.body
    given: dict[Any, Any] = dict(zip(body.free, function.leaves, strict=True))
    data = dict(given)
    for step in body.steps:
        make, parts = SPARSE.get(step.name), step.inputs[:-1]
        if make and all(part in given for part in parts):
            matrix = make(tuple(given[p] for p in parts), shape=step.params["lhs_spinfo"].shape)
            data[parts[0]] = as_matrix(matrix, real=False) if matrix.ndim == 2 else given[parts[0]]
    return list(data.values())
