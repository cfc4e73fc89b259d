"""What surrounds one Newton step whatever the penalty: progress, CG's effort, and when to stop.

Each schedule is a subclass of `Stage`. The corrected steps and the paper's continuation both end
with the polish of a separable penalty, and a coupled penalty has a schedule of its own.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._arrays import Array, Flag
from pdncg_jax._losses.model import Local
from pdncg_jax._newton.preconditioners import Preconditioner
from pdncg_jax._newton.search import Corners
from pdncg_jax._newton.step import Solver, Step
from pdncg_jax._penalties.bounds import Barrier
from pdncg_jax._penalties.smoothing import Smoothed
from pdncg_jax._solver.certificate import Certificate, Evidence
from pdncg_jax._solver.state import Control, Iterate, LoopState, Task, magnitude
from pdncg_jax._solver.status import PAUSED, RUNNING, Status

LOWERING = 10.0  # the most that the smoothing is divided by at once
MOST_CG = 2000
STIFF = 1e-3  # with this share of the metric, a smoothed corner stands in for a barrier
FADED = 1e-4  # a barrier whose weight is this share of the error allowed has done its work


class Observation(NamedTuple):
    """What one step showed."""

    step: Step
    objective: Array  # before the step
    image: Array  # the loss's Hessian times the direction
    scale: Array
    noise: Array  # the gain that rounding alone can promise
    proof: Certificate
    solved: Array  # whether CG reached eta
    iterations: Array  # about how many it took
    finite: Array
    concave: Array
    drifted: Array  # whether the model must be expanded afresh


class Headway(NamedTuple):
    ratio: Array  # of the distance from the nearest corner to its smoothing; 0 without a corner
    bias: Array  # what the present smoothing costs the objective
    idle: Array  # steps since the last sign of progress
    caught_up: Array  # whether Newton's method has done what this smoothing allows


class Stage(ABC):
    """One pass of the loop. Its methods are called in the order in which they stand."""

    psi: Smoothed
    free: Array  # the coordinates that the step may move
    inexact: Flag = np.True_  # whether CG is left to resolve what couples those
    barred: Flag = np.False_  # whether a barrier is in force
    price: Array | None = None  # the next multipliers of the constraints, if not the step's own

    @staticmethod
    @abstractmethod
    def prepared(task: Task, state: LoopState) -> tuple[Iterate, Control]:
        """Do what is `pending`. `state.last.corrected` holds the loss's gradient."""

    @staticmethod
    def loss(task: Task, at: Iterate) -> Local:
        """The loss to second order."""
        return Local(task.model, at.x)

    def __init__(self, task: Task, state: LoopState, phi: Local) -> None:
        self.task, self.at, self.old, self.phi = task, state.iterate, state.control, phi
        self.eps = jnp.finfo(phi.x.dtype).eps
        self.mu = smoothing(task, self.old.level)
        self.arrived = (task.mu > 0) & jnp.all(
            (self.mu <= task.mu) | (task.penalty.tau == 0) | task.pinned
        )

    def barrier(self, x: Array, wanted: Array, lasting: Array | bool = False) -> Barrier | None:
        """The barrier at `x`. Unless it is `lasting` it ends once faded, and a proof can follow."""
        task, penalty, level = self.task, self.task.penalty, self.old.level
        if (box := penalty.box) is None:
            return None
        tiny, objective = jnp.finfo(x.dtype).tiny, self.phi.value + penalty(x)
        size = jnp.fmin(abs(objective), abs(task.at_zero - objective)) + self.eps * magnitude(task)
        wanted &= lasting | (level**2 > FADED * task.tol * size + 4 * tiny**0.5)
        width = jnp.maximum(level * lax.rsqrt(task.metric), tiny)
        weight = jnp.where(wanted & ~task.pinned & (box.lower < box.upper), level**2, 0)
        weight = jnp.stack([weight, weight])
        if penalty.separable:  # at zero, the penalty's own smoothing does some or all of the work
            alone = penalty.tau if penalty.scalar_blocks else getattr(penalty.lasso, "tau", 0)
            force = penalty.tau * lax.rsqrt(penalty.inner(*jnp.ones((2, len(x)), x.dtype))) / 2
            gentler = jnp.where(force > 0, jnp.maximum(force * width, STIFF * level**2), jnp.inf)
            gentler = jnp.where(alone >= STIFF * self.mu * task.metric, 0, gentler)
            at_zero = jnp.stack([box.lower, box.upper]) == 0
            weight = jnp.where(at_zero, jnp.minimum(weight, gentler[None]), weight)
        assert self.at.multiplier is not None
        barrier = Barrier(box, x, self.at.multiplier, weight, width)
        self.barred = jnp.any(barrier.weight > 0)
        self.arrived &= ~self.barred
        return barrier

    def held(self, released: Array | bool = True, margin: Array | float = 0.0) -> Array:
        """The coordinates that stay on a bound: all, but those `released` that are pushed off."""
        box, x = self.task.penalty.box, self.phi.x
        if box is None:
            return jnp.bool_(False)
        force = box.net_gradient(x, self.phi.gradient + self.psi.gradient)
        return box.touches(x) & ~(released & (jnp.abs(force) > margin))

    def restrain(
        self, preconditioner: Preconditioner, curvature: Array, damping: Array
    ) -> tuple[Array, Corners | None]:
        """The damping of the Newton system, and the corners that bend the search."""
        return damping, None

    def correct(self, solver: Solver) -> Solver:
        """Choose what the step aims at, and how its Newton system is to be solved."""
        return solver

    def magnitude(self) -> Array:
        """The size of the terms whose rounding shows in the loss."""
        return magnitude(self.task)

    @abstractmethod
    def prove(self, step: Step, evidence: Evidence) -> Certificate:
        """How far from optimal the end of `step` can be."""

    def proved(self, seen: Observation) -> list[Array]:
        """The points that the proof takes to be feasible."""
        return [self.at.x, seen.step.x]

    @abstractmethod
    def advance(self, seen: Observation) -> tuple[Iterate, Control]:
        """Where the next step starts, and how it is to be taken."""

    @staticmethod
    @abstractmethod
    def conclude(task: Task, state: LoopState) -> tuple[Array, Array, Array, Array]:
        """The dual variable, gap, residual and mu that go with the best point."""

    def retreat(self) -> tuple[Iterate, Control]:
        """Halfway back to the best point, once rounding or exact zeros have left the domain."""
        at, old = self.at, self.old
        x = (at.x + at.best_x) / 2
        control = old._replace(steps=old.steps + 1, idle=old.idle + 1, stale=jnp.bool_(True))
        return at._replace(x=x, kept_x=x), control

    def idle(self, seen: Observation, excused: Flag = np.False_) -> Array:
        """The steps since the last sign of progress. One that is `excused` is not counted."""
        gained = seen.step.length * seen.step.decrement > seen.noise
        gained |= seen.proof.error < 0.7 * self.old.least_error
        return jnp.where(gained, 0, self.old.idle + ~excused)

    def headway(self, seen: Observation, excused: Flag = np.False_) -> Headway:
        penalty, step, idle = self.task.penalty, seen.step, self.idle(seen, excused)
        ratio: Array
        ratio = jnp.where(penalty.tau > 0, penalty.norm(penalty.apply(step.x)) / self.mu, 0)
        bias = 2 * penalty.total(penalty.tau * self.mu * jnp.minimum(ratio, 1) ** 2)
        ratio, bias = self._with_terms(step.x, ratio, bias)
        trusted = seen.solved | (self.old.limit >= MOST_CG)
        return Headway(ratio, bias, idle, (trusted & (step.decrement <= bias)) | (idle >= 3))

    def _with_terms(self, x: Array, ratio: Array, bias: Array) -> tuple[Array, Array]:
        """Count in the l1 norm within a sparse group, and the barrier."""
        penalty, lasso, barrier = self.task.penalty, self.psi.lasso, self.psi.barrier
        if lasso:
            ratio = jnp.where(lasso.penalty.tau > 0, jnp.abs(x) / self.mu, ratio)
            bias += 2 * jnp.sum(lasso.penalty.tau * self.mu * jnp.minimum(ratio, 1) ** 2)
        if barrier and penalty.separable:
            nearest = jnp.minimum(jnp.where(penalty.tau > 0, ratio, jnp.inf), barrier.ratio(x))
            ratio = jnp.where(nearest < jnp.inf, nearest, 0)
        return ratio, bias + barrier.bias() if barrier else bias

    def carry_on(
        self, seen: Observation, converged: Array, stalled: Array, paused: Array | bool
    ) -> tuple[Iterate, Control]:
        """The next iterate and control, with the smoothing and eta as they were."""
        task, at, old, step = self.task, self.at, self.old, seen.step
        spent = old.spent + task.prices.step + task.prices.product * seen.iterations
        paused |= seen.drifted | (~seen.solved & old.strong & task.renewable)
        paused |= spent > task.allowance
        status = jnp.select(
            [~seen.finite, seen.concave, converged, stalled, paused],
            [Status.NOT_FINITE, Status.NOT_CONVEX, Status.CONVERGED, Status.STALLED, PAUSED],
            RUNNING,
        )
        # No step raises the smoothed value, so for a smoothed problem the latest is the best.
        merit = jnp.where(task.mu == 0, seen.objective, -old.steps)
        better = seen.finite & (merit <= old.best)
        best_x = jnp.where(converged, step.x, jnp.where(better, at.x, at.best_x))

        # Where the loss is flat the direction is far too long, and damping stands in for curvature.
        overshot = (step.length < 1e-4) & ~step.clipped
        overshot &= step.decrement > jnp.sqrt(self.eps) * seen.scale
        # A failure of CG first turns the factorisation on or renews it, and then raises the limit.
        exhausted = ~seen.solved & old.stale & old.strong
        if lasso := self.psi.lasso:
            assert at.lasso_y is not None
            at = at._replace(lasso_y=jnp.where(old.polish > 0, at.lasso_y, lasso.dual(step.d)))
        if barrier := self.psi.barrier:
            assert at.multiplier is not None
            at = at._replace(multiplier=jnp.where(self.barred, barrier.dual(step.d), at.multiplier))
        return at._replace(x=step.x, y=step.y, best_x=best_x), old._replace(
            damping=jnp.where(overshot, jnp.clip(100 * old.damping, 1e-8, 1e8), old.damping / 10),
            limit=jnp.where(exhausted, jnp.minimum(2 * old.limit, MOST_CG), old.limit),
            strong=old.strong | ~seen.solved,
            stale=~seen.solved,
            least_error=jnp.fmin(seen.proof.error, old.least_error),
            best=jnp.where(better, merit, old.best),
            objective=seen.objective,
            gap=seen.proof.gap,
            residual=seen.proof.residual,
            steps=old.steps + (~converged | jnp.any(step.x != at.x)),
            spent=spent,
            status=status,
        )


def smoothing(task: Task, level: Array) -> Array:
    """Each block's mu: the level in the block's own units, but no less than the user's."""
    return jnp.maximum(level * lax.rsqrt(task.penalty.blockwise(task.metric)), task.mu)
