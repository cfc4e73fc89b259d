"""What the compiled loop is given, what it carries, and what a driver returns."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._arrays import Array, Count, Flag, namespace, pytree, static
from pdncg_jax._losses.model import Model, perturbation
from pdncg_jax._matrices.chunks import TILE, Chunked
from pdncg_jax._penalties.equality import Equality, Multipliers
from pdncg_jax._penalties.interior import Pairs
from pdncg_jax._penalties.norms import Penalty
from pdncg_jax._solver.certificate import dual_variable, pinning_force, problem_scale
from pdncg_jax._solver.costs import Prices
from pdncg_jax._solver.status import RUNNING

# What the schedule must do before the next step: nothing, take up a new level, take in the columns
# of a new set, or begin a solve.
READY, RECENTRE, JOIN, BEGIN = range(4)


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
    constant: Array | None  # what a concave penalty adds to its weighted norm
    product: Array  # a pair's share of how far the whole problem was from its optimum
    pause: Array  # hand back once the error left in this problem is below this
    renewable: Flag  # hand back when CG needs a better preconditioner
    prices: Prices
    allowance: Array  # hand back once the solve has cost this much
    corrected: bool = static()  # whether the steps are corrected ones
    smoothed: bool = static()  # whether mu is positive
    convex: bool = static(True)
    equality: Equality | None = None

    @property
    def dtype(self) -> Any:
        return self.metric.dtype

    @property
    def heavy(self) -> bool:
        operator = self.model.operator
        return isinstance(operator, Chunked) and operator.by_row.values.shape[-1] == TILE

    def dual_variable(self, x: Array, gradient: Array) -> Array:
        """A separable penalty's. Where a weight is infinite, it is the force that it bears."""
        y = dual_variable(self.penalty, x, gradient, self.mu)
        return jnp.where(self.pinned, -pinning_force(self.penalty, gradient), y)

    def scale(self, x: Array, loss: Array, curvature: Array) -> Array:
        """What errors are relative to."""
        given = self.penalty, x, self.mu, loss, self.at_zero, curvature, self.tol
        return problem_scale(*given, self.model.conjugate, self.constant)


class Iterate(NamedTuple):
    x: Array
    y: Array
    kept_x: Array  # where the polish began, to which it returns if it fails
    kept_y: Array
    best_x: Array
    lasso_y: Array | None = None  # the dual variable of the l1 norm within a sparse group
    multiplier: Array | None = None  # of the barrier's nearer bound: positive for the lower one
    pairs: tuple[Pairs, ...] = ()  # those of the corrected step, which go with `kept_x`
    multipliers: Multipliers | None = None  # of the constraints `C @ x == d`

    @classmethod
    def at(cls, penalty: Penalty, x: Array, y: Array) -> "Iterate":
        """With zeros for whichever of `lasso_y` and `multiplier` the penalty needs."""
        zeros = namespace(x).zeros_like(x)
        lasso_y, multiplier = (
            None if t is None else zeros for t in (penalty.l1_share, penalty.box)
        )
        return cls(x, y, x, y, x, lasso_y, multiplier)


class Control(NamedTuple):
    level: Array  # of smoothing: mu is this over the square root of the metric
    pending: Array  # READY, RECENTRE, JOIN or BEGIN
    setbacks: Array  # how often corrected steps have had to raise their level, or lost a polish
    potential: Array  # the least that their objective plus their products has been
    polish: Array  # 0 while smoothing, else one more than the setbacks of this polish
    settled: Array  # whether the last step of the polish left the support alone
    eta: Array
    damping: Array
    limit: Count  # of CG iterations
    strong: Flag  # whether the preconditioner factorises
    stale: Flag  # whether CG last fell short of eta
    idle: Array  # steps since the last sign of progress
    crawls: Array  # steps that a corner of the loss has cut to nothing, since one gained anything
    lingered: Array  # steps taken after a proof
    least_error: Array
    best: Array  # the objective at `best_x`
    objective: Array
    gap: Array
    residual: Array
    steps: Array
    spent: Array  # estimated seconds
    status: Array


class Linearisation(NamedTuple):
    """The last Newton system, from which the dual point is made."""

    anchor: Array
    d: Array
    corrected: Array  # g + H d at the anchor
    curvature: Array


class LoopState(NamedTuple):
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


class Start(NamedTuple):
    """Where a solve begins, and the units that it keeps."""

    x: Array
    gradient: Array
    reported: Array | None  # the gradient again, if entries are to hold it
    metric: Array
    at_zero: Array
    size: Array  # of the objective
    redundancy: Array
    curvature: Array | None  # of each row


class Subproblem(NamedTuple):
    """What lasts as long as a working set and its preconditioner do."""

    part: Any  # the columns of the matrix, if there is one
    preconditioner: Any
    limit: Count  # of CG iterations
    renewable: Flag = np.False_  # whether another round could bring a better preconditioner
    excused: Flag = np.False_  # whether CG leaves out the light rows
    strong: Flag = np.True_  # whether to begin with more than the diagonal


class Verdict(NamedTuple):
    """What a look at the whole problem makes of a round."""

    entry: Entry
    status: Array  # RUNNING unless the solve has ended
    latest: Flag  # whether the entry replaces the best so far, whatever its objective
    x: Array  # on the set
    gradient: Array
    error: Array
    scale: Array
    infeasibility: Array  # about how much of the gap the columns beyond the set cause
    outside: Flag  # whether any of them violates optimality


class Solution(NamedTuple):
    """What a driver returns. The rest is for checking the proofs against the user's function."""

    entries: Any  # an `Entry`, stacked by path point
    metric: Array
    at_zero: Array


def magnitude(task: Task) -> Array:
    """The size of the objective at zero, if it has one."""
    return jnp.where(jnp.isfinite(task.at_zero), jnp.abs(task.at_zero), 0)


def start_scale(objective: Callable[[Array], Array], at_zero: Array) -> Array:
    """What to multiply the user's start by, given the `objective` at each multiple of it.

    That is 0 if zero is better. If the loss is not finite at zero, the start moves towards it for
    as long as that pays, since the solver's units are no good if they are taken from far away.
    """

    def shrink(
        state: tuple[jax.Array, jax.Array, jax.Array],
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        best, least, trial = state
        value = objective(trial)
        better = (trial == 1) | (value < least)
        more = better & ~jnp.isfinite(at_zero) & jnp.isfinite(value)
        return jnp.where(better, trial, best), jnp.where(better, value, least), more * trial / 8

    one = jnp.ones_like(at_zero)
    best, least, _ = lax.while_loop(lambda state: state[2] > 0, shrink, (one, one, one))
    return jnp.where(jnp.isfinite(at_zero) & ~(least <= at_zero), 0, best)


def first_control(dtype: Any) -> Control:
    def real(value: Any) -> Array:
        return jnp.asarray(value, dtype)

    def whole(value: Any) -> Array:
        return jnp.asarray(value, np.int32)

    return Control(
        level=real(0),
        pending=whole(BEGIN),
        setbacks=whole(0),
        potential=real(np.inf),
        polish=whole(0),
        settled=jnp.asarray(True),
        eta=real(0.1),
        damping=real(0),
        limit=whole(0),
        strong=jnp.asarray(True),
        stale=jnp.asarray(True),
        idle=whole(0),
        crawls=whole(0),
        lingered=whole(0),
        least_error=real(np.inf),
        best=real(np.inf),
        objective=real(np.nan),
        gap=real(np.nan),
        residual=real(np.inf),
        steps=whole(0),
        spent=real(0),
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
