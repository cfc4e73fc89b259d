"""The paper's steps for a penalty of `W x` with a given mu, and for isotropic total variation.

Smoothing is lowered no further than the proof needs, and CG works hard only for the proof.
"""

from functools import partial

import jax.numpy as jnp

from pdncg_jax._arrays import Array
from pdncg_jax._losses.model import Local
from pdncg_jax._newton.step import Step
from pdncg_jax._penalties.smoothing import Smoothed, radius
from pdncg_jax._solver.certificate import Certificate, Evidence
from pdncg_jax._solver.schedules.coupled_certificate import certify_coupled
from pdncg_jax._solver.schedules.stage import LOWERING, Observation, Stage, smoothing
from pdncg_jax._solver.state import Control, Iterate, LoopState, Task

ETA = 0.1


class CoupledContinuation(Stage):
    @staticmethod
    def prepared(task: Task, state: LoopState) -> tuple[Iterate, Control]:
        penalty, x, root = task.penalty, state.iterate.x, jnp.sqrt(task.metric)
        z = penalty.apply(x)
        sizes = penalty.norm(z) * jnp.sqrt(penalty.blockwise(task.metric))
        level = 0.01 * jnp.maximum(jnp.max(jnp.abs(state.last.corrected) / root), jnp.max(sizes))
        level = jnp.maximum(level, jnp.finfo(x.dtype).tiny ** 0.25)
        iterate = Iterate.at(penalty, x, z / radius(penalty, z, smoothing(task, level)))
        return iterate, state.control._replace(level=level, polish=jnp.int32(0))

    def __init__(self, task: Task, state: LoopState, phi: Local) -> None:
        super().__init__(task, state, phi)
        barrier = self.barrier(phi.x, jnp.bool_(True))
        self.psi = Smoothed(task.penalty, phi.x, self.at.y, self.mu, None, barrier)
        self.free = jnp.ones(phi.x.shape, bool) & ~self.held()

    def prove(self, step: Step, evidence: Evidence) -> Certificate:
        task, divergence = self.task, partial(self.phi.divergence, step.d)
        self.proof = certify_coupled(self.psi, step, task.mu, task.tol, evidence, divergence)
        found = self.proof.certificate
        error = jnp.where(self.arrived | (task.mu == 0), found.error, jnp.inf)
        return found._replace(error=error)

    def advance(self, seen: Observation) -> tuple[Iterate, Control]:
        task, old, error, imbalance = self.task, self.old, seen.proof.error, self.proof.imbalance
        seen = seen._replace(noise=seen.noise + self.proof.rounding)
        _, _, idle, caught_up = self.headway(seen)
        excess = self._excess(seen.step.x, seen.scale)
        # Only smoothing below rounding makes neighbours equal to the bit.
        spent = (task.mu == 0) & (old.level**2 <= self.eps**3 * seen.scale)
        last_stage = self.arrived | ((excess <= 1) & ~self.barred) | spent
        lower, converged = caught_up & ~last_stage, error <= task.tol
        idle = jnp.where(lower, 0, idle)

        ready = error - imbalance <= 100 * task.tol
        enough = old.eta * jnp.minimum(0.1 * task.tol / imbalance, 1)
        eta = jnp.where(ready, enough, old.eta * jnp.where(idle > 0, 0.1, 3))

        factor = jnp.where(excess <= 1, LOWERING, jnp.clip(1.3 * excess, 1.5, LOWERING))
        following, control = self.carry_on(seen, converged, last_stage & (idle >= 8), False)
        following = following._replace(y=jnp.where(converged, self.proof.y, following.y))
        return following, control._replace(
            level=old.level / jnp.where(lower, factor, 1),
            eta=jnp.clip(eta, self.eps**0.75, ETA),
            idle=idle,
        )

    def _excess(self, x: Array, scale: Array) -> Array:
        """By what factor the smoothing must yet fall before the exact problem can be proved."""
        task, penalty, mu = self.task, self.task.penalty, self.mu
        z = penalty.apply(x)
        size, whole = penalty.norm(z), radius(penalty, z, mu)
        gap = penalty.total(penalty.tau * size * (mu / whole) * (mu / (whole + size)))
        allowed = jnp.maximum(task.tol * scale / 2, jnp.finfo(x.dtype).tiny)
        return jnp.where(task.mu == 0, gap / allowed, jnp.inf)

    @staticmethod
    def conclude(task: Task, state: LoopState) -> tuple[Array, Array, Array, Array]:
        control, penalty, x, y = state.control, task.penalty, state.iterate.best_x, state.iterate.y
        mu = smoothing(task, control.level)
        cornered = (penalty.norm(y) < 0.999) | (penalty.norm(penalty.apply(x)) <= 10 * mu)
        return y, control.gap, control.residual, stiffened(task, x, cornered, mu)


def stiffened(task: Task, x: Array, cornered: Array, mu: Array) -> Array:
    """The mu under which the Hessian gives the exact problem's derivatives.

    A block at its corner becomes as stiff as a linear solve can bear, and any other loses the
    curvature that the last `mu` gave it.
    """
    penalty = task.penalty
    stiff = jnp.finfo(x.dtype).eps ** 0.6 * penalty.tau / penalty.blockwise(task.metric)
    stiff = jnp.maximum(stiff, penalty.norm(penalty.apply(x)))
    return jnp.where(penalty.tau > 0, jnp.where(cornered, stiff, mu / 100), 1)
