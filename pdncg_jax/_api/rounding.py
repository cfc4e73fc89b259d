"""What to tell a user whose solve stalled because `W x` cannot be rounded finely enough."""

import numpy as np

from pdncg_jax._penalties.coupled import Coupled
from pdncg_jax._solver.problem import Problem
from pdncg_jax._solver.state import Outcome
from pdncg_jax._solver.status import Status


def rounding_advice(problem: Problem, outcome: Outcome) -> str | None:
    """For a known `outcome`, stacked by path point. None unless rounding explains each failure."""
    penalty, failed = problem.penalty, np.flatnonzero(outcome.status != Status.CONVERGED)
    if not isinstance(penalty, Coupled) or problem.smoothed or not len(failed):
        return None
    if np.any(outcome.status[failed] != Status.STALLED):
        return None
    weights = np.asarray(penalty.tau) * np.asarray(problem.scales)[failed]
    grains = (np.asarray(penalty.grain(outcome.x[point])) for point in failed)
    floor = np.array([np.sum(tau * grain) for tau, grain in zip(weights, grains, strict=True)])
    size = abs(outcome.objective[failed])
    error = np.where(np.isnan(outcome.gap), outcome.residual, outcome.gap)[failed]
    if np.all(size <= 4 * floor):
        return (
            "The whole objective is the rounding of W x, as in a perfect fit, so no relative tol "
            "can be proved. result.x is as good as its float type allows."
        )
    if not np.all((error < 0.03) & (error * size <= 1e4 * floor)):
        return None
    return (
        "At this tau, rounding x moves the penalty by more than tol allows. "
        f"Pass tol={10 ** np.ceil(np.log10(3 * float(error.max()))):.0e}, which can be proved."
    )
