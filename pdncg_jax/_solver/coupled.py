"""The schedule of a solve whose penalty ties coordinates together, and is proved by smoothing.

Smoothing is lowered no further than the proof needs, and CG works hard only for the proof. If each
block is one number, a polish then makes the zeros exact.
"""

from functools import partial

import jax.numpy as jnp

from pdncg_jax._arrays import Array, either
from pdncg_jax._losses.model import Local
from pdncg_jax._newton.step import Step
from pdncg_jax._penalties.held import Held
from pdncg_jax._penalties.smoothing import Smoothed, radius
from pdncg_jax._solver import coupled_polish
from pdncg_jax._solver.certificate import Certificate, Evidence
from pdncg_jax._solver.coupled_certificate import certify_coupled
from pdncg_jax._solver.stage import LOWERING, Observation, Stage, smoothing
from pdncg_jax._solver.state import Control, Iterate, State, Task, first_control

FIRST_LIMIT = 100  # of CG iterations
ETA = 0.1


def begin(task: Task, phi: Local, effort: tuple[int, bool]) -> tuple[Array, Control]:
    """The first dual variable and control. Only a factorisation copes, whatever the `effort`."""
    penalty, dtype = task.penalty, phi.x.dtype
    z = penalty.apply(phi.x)
    sizes = penalty.norm(z) * jnp.sqrt(penalty.blockwise(task.metric))
    level = 0.01 * jnp.maximum(jnp.max(abs(phi.gradient) / jnp.sqrt(task.metric)), jnp.max(sizes))
    level = jnp.maximum(level, jnp.finfo(dtype).tiny ** 0.25)
    y = z / radius(penalty, z, smoothing(task, level))
    return y, first_control(level, False, FIRST_LIMIT, True, dtype)


class Pass(Stage):
    def __init__(self, task: Task, state: State, phi: Local) -> None:
        super().__init__(task, state, phi)
        self.polishing = self.old.polish > 0
        barrier = self.barrier(phi.x, ~self.polishing)
        if task.penalty.scalar_blocks:
            self.psi = coupled_polish.expanded(task, self.at, self.old, self.mu, barrier)
        else:
            self.psi = Smoothed(task.penalty, phi.x, self.at.y, self.mu, None, barrier)
        self.free = jnp.ones(phi.x.shape, bool) & ~self.held()

    def prove(self, step: Step, evidence: Evidence) -> Certificate:
        task, divergence = self.task, partial(self.phi.divergence, step.d)
        step = step._replace(x=jnp.where(self.polishing, self.at.x, step.x))
        self.proof = certify_coupled(self.psi, step, task.mu, task.tol, evidence, divergence)
        found = self.proof.certificate
        error = jnp.where(self.arrived | (task.mu == 0), found.error, jnp.inf)
        return found._replace(error=error)

    def advance(self, seen: Observation) -> tuple[Iterate, Control]:
        task, psi, smoothed = self.task, self.psi, self._smoothed(seen)
        if not isinstance(psi, Held):
            return smoothed
        polished = coupled_polish.advanced(task, self.phi, psi, seen, self.proof, self.at, self.old)
        begun = coupled_polish.begun(task, psi, self.proof.y, *smoothed)
        return either(self.polishing, polished, begun)

    def _smoothed(self, seen: Observation) -> tuple[Iterate, Control]:
        task, old, error, imbalance = self.task, self.old, seen.proof.error, self.proof.imbalance
        seen = seen._replace(noise=seen.noise + self.proof.rounding)
        _, _, idle, caught_up = self.progress(seen)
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


def conclude(task: Task, state: State) -> tuple[Array, Array, Array, Array]:
    """The dual variable, gap, residual and mu that go with the best point.

    Under that mu, the Hessian gives the exact problem's derivatives. A block at its corner becomes
    as stiff as a linear solve can bear, and any other loses the curvature that smoothing gave it.
    """
    control, penalty, x, y = state.control, task.penalty, state.iterate.best_x, state.iterate.y
    y = jnp.where(control.polish > 0, state.iterate.kept_y, y)
    mu, size = smoothing(task, control.level), penalty.norm(penalty.apply(x))
    cornered = (penalty.norm(y) < 0.999) | (size <= 10 * mu)
    stiff = jnp.finfo(x.dtype).eps ** 0.6 * penalty.tau / penalty.blockwise(task.metric)
    mu = jnp.where(penalty.tau > 0, jnp.where(cornered, jnp.maximum(stiff, size), mu / 100), 1)
    return y, control.gap, control.residual, mu
