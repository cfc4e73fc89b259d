"""What the compiled loop is given, what it carries, and what a driver returns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._arrays import Array, namespace, pytree
from pdncg_jax._losses.model import Model, perturbation
from pdncg_jax._penalties.norms import Penalty
from pdncg_jax._solver.status import RUNNING


class History(NamedTuple):
    """One entry for each Newton step, and NaN past the last."""

    objective: Array
    mu: Array  # the mean over the coordinates in play; 0 during the polish
    decrement: Array
    step_length: Array


@pytree
class Task:
    model: Model
    penalty: Penalty
    pinned: Array  # the coordinates that stay at zero
    metric: Array  # a positive stand-in for the Hessian's diagonal, which sets each unit
    mu: Array  # 0 asks for the exact solution
    tol: Array
    at_zero: Array  # the loss at x = 0, or at the point of the box that is nearest to it
    pause: Array  # hand back once the error left in this problem is below this
    renewable: Array  # hand back when CG needs a better preconditioner

    @property
    def dtype(self) -> Any:
        return self.metric.dtype


class Iterate(NamedTuple):
    x: Array
    y: Array
    kept_x: Array  # the smoothed iterate, to which a failed polish returns
    kept_y: Array
    best_x: Array
    lasso_y: Array = None  # the dual variable of the l1 norm within a sparse group
    multiplier: Array = None  # of the nearer bound: positive for the lower one

    @classmethod
    def of(cls, penalty: Penalty, *primal_dual: Array) -> "Iterate":
        """With zeros for whichever of the last two the penalty needs."""
        zeros = namespace(primal_dual[0]).zeros_like(primal_dual[0])
        terms = (None if term is None else zeros for term in (penalty.l1_share, penalty.box))
        return cls(*primal_dual, *terms)


class Control(NamedTuple):
    level: Array  # of smoothing: mu is this over the square root of the metric
    rising: Array  # whether the level may still be raised
    polish: Array  # 0 while smoothing, else one more than the setbacks of this polish
    settled: Array  # whether the last step of the polish left the support alone
    eta: Array
    damping: Array
    limit: Array  # of CG iterations
    strong: Array  # whether the preconditioner factorises
    stale: Array  # whether CG last fell short of eta
    idle: Array  # steps since the last sign of progress
    lingered: Array  # steps taken after a proof
    least_error: Array
    best: Array  # the objective at `best_x`
    objective: Array
    gap: Array
    residual: Array
    steps: Array
    status: Array


class Linearisation(NamedTuple):
    """The last Newton system, from which the dual point is made."""

    anchor: Array
    d: Array
    corrected: Array  # g + H d at the anchor
    curvature: Array


class State(NamedTuple):
    iterate: Iterate
    control: Control
    last: Linearisation
    preconditioner: Any
    history: History | None


class Outcome(NamedTuple):
    x: Array
    y: Array
    objective: Array
    status: Array
    gap: Array
    residual: Array
    steps: Array
    history: History | None
    mu: Array  # the last smoothing, which the derivatives of a coupled penalty need


class Entry(NamedTuple):
    outcome: Outcome
    gradient: Array | None  # of the loss, as the proof used it


class Solution(NamedTuple):
    """What a driver returns. The rest is for checking the proofs against the user's function."""

    entries: Any  # an `Entry`, stacked by lane
    metric: Array
    at_zero: Array


def magnitude(task: Task) -> Array:
    """The size of the objective at zero, if it has one."""
    return jnp.where(jnp.isfinite(task.at_zero), abs(task.at_zero), 0)


def start_scale(objective: Callable[[Array], Array], at_zero: Array) -> Array:
    """What to multiply the user's start by, given the `objective` at each multiple of it.

    That is 0 if zero is better. If the loss is not finite at zero, the start moves towards it for
    as long as that pays, since the solver's units are no good if they are taken from far away.
    """

    def shrink(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        best, least, trial = state
        value = objective(trial)
        better = (trial == 1) | (value < least)
        more = better & ~jnp.isfinite(at_zero) & jnp.isfinite(value)
        return jnp.where(better, trial, best), jnp.where(better, value, least), more * trial / 8

    one = jnp.ones_like(at_zero)
    best, least, _ = lax.while_loop(lambda state: state[2] > 0, shrink, (one, one, one))
    return jnp.where(jnp.isfinite(at_zero) & ~(least <= at_zero), 0, best)


def first_control(level: Array, polish: Array, limit: int, strong: bool, dtype: Any) -> Control:

    def real(value: Any) -> Array:
        return jnp.asarray(value, dtype)

    def whole(value: Any) -> Array:
        return jnp.asarray(value, np.int32)

    return Control(
        level=real(level),
        rising=jnp.asarray(True),
        polish=whole(polish),
        settled=jnp.asarray(True),
        eta=real(0.1),
        damping=real(0),
        limit=whole(limit),
        strong=jnp.asarray(strong),
        stale=jnp.asarray(strong),
        idle=whole(0),
        lingered=whole(0),
        least_error=real(np.inf),
        best=real(np.inf),
        objective=real(np.nan),
        gap=real(np.nan),
        residual=real(np.inf),
        steps=whole(0),
        status=whole(RUNNING),
    )


def empty_history(length: int, dtype: Any) -> History | None:
    return History(*np.full((4, length), np.nan, dtype)) if length else None


def unit_metric(curvature: Array, force: Array, size: Array) -> Array:
    """The curvature, or where there is next to none, one at which `force` would gain `size`."""
    limits = np.finfo(curvature.dtype)
    real = size > 4 * perturbation(limits.dtype) * jnp.sum(force)  # else the loss is zero at zero
    implied = jnp.where(real, force / jnp.sqrt(jnp.where(real, size, 1)), 0) ** 2
    metric = jnp.where(curvature > 1e-8 * implied, curvature, implied)
    return jnp.where((metric > limits.tiny) & (metric < limits.max), metric, 1)
