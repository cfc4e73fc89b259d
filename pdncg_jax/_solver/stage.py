"""What surrounds one Newton step whatever the penalty: progress, CG's effort, and when to stop.

A separable penalty ends with a polish and a coupled one by smoothing alone. `separable.py` and
`coupled.py` each hold all that follows from that.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from pdncg_jax._arrays import Array
from pdncg_jax._losses.model import Local
from pdncg_jax._newton.search import Corners
from pdncg_jax._newton.step import Step
from pdncg_jax._penalties.smoothing import Smoothed
from pdncg_jax._solver.certificate import Certificate, Evidence
from pdncg_jax._solver.state import Control, Iterate, State, Task
from pdncg_jax._solver.status import PAUSED, RUNNING, Status

LOWERING = 10.0  # the most that the smoothing is divided by at once
MOST_CG = 2000


class Observation(NamedTuple):
    """What one step showed."""

    step: Step
    objective: Array  # before the step
    scale: Array
    noise: Array  # the gain that rounding alone can promise
    proof: Certificate
    solved: Array  # whether CG reached eta
    finite: Array
    concave: Array
    drifted: Array  # whether the model must be expanded afresh


class Progress(NamedTuple):
    ratio: Array  # of each block to its mu
    bias: Array  # what the present smoothing costs the objective
    idle: Array  # steps since the last sign of progress
    caught_up: Array  # whether Newton's method has done what this smoothing allows


class Stage(ABC):
    """One pass of the loop. Its methods are called in the order in which they stand."""

    psi: Smoothed
    free: Array  # the coordinates that the step may move

    def __init__(self, task: Task, state: State, phi: Local) -> None:
        self.task, self.at, self.old, self.phi = task, state.iterate, state.control, phi
        self.eps = jnp.finfo(phi.x.dtype).eps
        self.mu = smoothing(task, self.old.level)
        self.arrived = (task.mu > 0) & jnp.all(
            (self.mu <= task.mu) | (task.penalty.tau == 0) | task.pinned
        )

    def restrain(
        self, preconditioner: Any, curvature: Array, damping: Array
    ) -> tuple[Array, Corners | None]:
        """The damping of the Newton system, and the corners that bend the search."""
        return damping, None

    @abstractmethod
    def prove(self, step: Step, evidence: Evidence) -> Certificate:
        """How far from optimal the end of `step` can be."""

    @abstractmethod
    def advance(self, seen: Observation) -> tuple[Iterate, Control]:
        """Where the next step starts, and how it is to be taken."""

    def progress(self, seen: Observation, excused: Array = False) -> Progress:
        """An `excused` step is not counted as idle."""
        penalty, step, old = self.task.penalty, seen.step, self.old
        ratio = jnp.where(penalty.tau > 0, penalty.norm(penalty.apply(step.x)) / self.mu, 0)
        bias = 2 * penalty.total(penalty.tau * self.mu * jnp.minimum(ratio, 1) ** 2)
        gained = step.length * step.decrement > seen.noise
        gained |= seen.proof.error < 0.7 * old.least_error
        idle = jnp.where(gained, 0, old.idle + jnp.logical_not(excused))
        trusted = seen.solved | (old.limit >= MOST_CG)
        return Progress(ratio, bias, idle, (trusted & (step.decrement <= bias)) | (idle >= 3))

    def carry_on(
        self, seen: Observation, converged: Array, stalled: Array, paused: Array
    ) -> tuple[Iterate, Control]:
        """The next iterate and control, with the smoothing and eta as they were."""
        task, at, old, step = self.task, self.at, self.old, seen.step
        paused |= seen.drifted | (~seen.solved & old.strong & task.renewable)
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
        overshot = (step.length < 1e-4) & ~step.bent
        overshot &= step.decrement > jnp.sqrt(self.eps) * seen.scale
        # A failure of CG first turns the factorisation on or renews it, and then raises the limit.
        exhausted = ~seen.solved & old.stale & old.strong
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
            status=status,
        )


def smoothing(task: Task, level: Array) -> Array:
    """Each block's mu: the level in the block's own units, but no less than the user's."""
    return jnp.maximum(level * lax.rsqrt(task.penalty.blockwise(task.metric)), task.mu)
