"""The estimators' calls of the solver: NumPy in, NumPy out, and float64 between."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from sklearn import exceptions

from pdncg_jax import ConvergenceWarning, Status, path, pdncg
from pdncg_jax._api.failures import QUIET
from pdncg_jax.sklearn._base import check_number

# scikit-learn's default of 100 iterations is too few Newton steps for hard data.
STEPS_PER_ITERATION = 10
# Its default tol bounds other quantities, and would be loose as an error of the objective.
LOOSEST_TOL, TIGHTEST_TOL = 1e-8, 1e-12
_FIELDS = ("x", "status", "gap", "objective", "steps")  # those of a `Result` that are used
_ADVICE = {
    Status.OUT_OF_STEPS: "Raise max_iter, or the penalty: without one there may be no minimiser.",
    Status.STALLED: "It stalled. Raise tol, or the penalty: without one there may be no minimiser.",
    Status.NOT_FINITE: "The loss overflowed. Scale the data.",
}


class EstimatorConvergenceWarning(ConvergenceWarning, exceptions.ConvergenceWarning):
    """Answers to a filter on either package's warning."""


class Fits(NamedTuple):
    """Solves stacked along a first axis. `gap` is absolute, in the units of the summed loss."""

    x: np.ndarray
    gap: np.ndarray
    iterations: np.ndarray


def solver_options(estimator: Any) -> dict[str, Any]:
    """The arguments of `pdncg` that stand for an estimator's parameters."""
    return options_of(estimator.tol, estimator.max_iter, getattr(estimator, "verbose", False))


def options_of(tol: float, max_iter: int, verbose: bool | int) -> dict[str, Any]:
    check_number("tol", tol, 0)
    check_number("max_iter", max_iter, 1, whole=True)
    return {
        "tol": min(max(float(tol), TIGHTEST_TOL), LOOSEST_TOL),
        "max_steps": min(int(max_iter) * STEPS_PER_ITERATION, 2**30),
        "progress": bool(verbose),
    }


@contextlib.contextmanager
def solving() -> Iterator[None]:
    """Compute in float64, and leave it to `_as_fits` to warn in the estimators' terms."""
    token = QUIET.set(True)
    try:
        with jax.enable_x64(True):
            yield
    finally:
        QUIET.reset(token)


def solve(
    loss: Callable[..., Any],
    x0: np.ndarray,
    taus: np.ndarray,
    l2s: np.ndarray,
    options: dict[str, Any],
) -> Fits:
    """Minimise `loss(l2=l2)(x) + tau * |x|_1` for each pair, with warm starts."""
    if len(taus) > 1 and not l2s.any():
        with solving():
            stacked = path(loss(l2=0.0), x0, taus, **options)
        return _as_fits(*(np.asarray(getattr(stacked, name)) for name in _FIELDS))
    results = []
    with solving():
        for tau, l2 in zip(taus, l2s, strict=True):
            results.append(pdncg(loss(l2=float(l2)), x0, float(tau), **options))
            x0 = np.asarray(results[-1].x)
    return _as_fits(*(np.stack([getattr(each, name) for each in results]) for name in _FIELDS))


def _as_fits(
    x: np.ndarray, status: np.ndarray, gap: np.ndarray, objective: np.ndarray, steps: np.ndarray
) -> Fits:
    failed = status[status != Status.CONVERGED]
    if failed.size:
        first = Status(int(failed[0]))
        message = f"The fit did not converge. {_ADVICE.get(first, first.message)}"
        warnings.warn(message, EstimatorConvergenceWarning, stacklevel=5)
    return Fits(x, gap * abs(objective), np.maximum(1, -(-steps // STEPS_PER_ITERATION)))
