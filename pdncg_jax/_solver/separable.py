"""The course of a solve whose penalty is separable: continuation on mu, and then the polish.

Smoothing is lowered whenever Newton's method has caught up with it. Once the support stands
out, the polish takes steps with mu = 0 on the support alone, and tries to prove the result.
A polish that goes badly is given up, and smoothing resumes where it left off.
"""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._arrays import Array, namespace
from pdncg_jax._losses.model import Local
from pdncg_jax._newton.search import Corners
from pdncg_jax._newton.step import Step
from pdncg_jax._penalties.norms import Penalty
from pdncg_jax._penalties.smoothing import Smoothed
from pdncg_jax._solver import certificate
from pdncg_jax._solver.certificate import NEAR, Certificate, Evidence
from pdncg_jax._solver.stage import LOWERING, Observation, Stage
from pdncg_jax._solver.state import Control, Iterate, State, Task, first_control
from pdncg_jax._solver.status import Status

SUPPORT = 10.0  # a block this many times its mu is taken to be in the support
SETBACKS = 6  # short steps before a polish is given up
CROWD = 30  # blocks that a step would carry through zero
LINGER = 40  # steps after a proof


def opening(
    penalty: Penalty, x: Array, gradient: Array, metric: Array, mu: Array
) -> tuple[Array, Array]:
    """The first level of smoothing, and whether to polish at once.

    The level is a hundredth of the largest move that one block alone would make, in its own units.
    A warm start is polished at once, and so is one that no penalised block would leave.
    """
    xp, size = namespace(x, gradient), penalty.norm(x)
    force = penalty.norm(gradient + penalty.tau * x / xp.where(size > 0, size, 1))
    violation = force - xp.where(size > 0, 0, penalty.tau)
    level = 0.01 * xp.max(violation / xp.sqrt(penalty.blockwise(metric)))
    content = xp.all((penalty.norm(gradient) <= penalty.tau) | (penalty.tau == 0))
    return xp.maximum(level, np.finfo(x.dtype).tiny ** 0.25), (mu == 0) & (xp.any(x != 0) | content)


def begin(task: Task, phi: Local, effort: tuple[int, bool]) -> tuple[Array, Control]:
    """The first dual variable and control."""
    x, size = phi.x, task.penalty.norm(phi.x)
    level, polish = opening(task.penalty, x, phi.gradient, task.metric, task.mu)
    return x / jnp.where(size > 0, size, 1), first_control(level, polish, *effort, x.dtype)


class Pass(Stage):
    def __init__(self, task: Task, state: State, phi: Local) -> None:
        super().__init__(task, state, phi)
        penalty, x, tau = task.penalty, phi.x, task.penalty.tau
        self.polishing = polishing = self.old.polish > 0

        # In the polish, a zero block that violates optimality enters from a seed of rounding size,
        # which gives it a sign. The step starts from the seed.
        zero, force = (penalty.norm(x) == 0) & (tau > 0), penalty.norm(phi.gradient)
        margin = jnp.minimum(task.tol, jnp.sqrt(self.eps)) / 10 + 4 * self.eps
        self.entering = polishing & self.old.settled & zero & (force > tau * (1 + margin))
        seed = -self.eps * phi.gradient / penalty.blockwise(task.metric)
        phi.x = seeded = jnp.where(self.entering, seed, x)
        size = penalty.norm(seeded)
        signed = polishing & (size > 0)
        y = jnp.where(polishing, seeded / jnp.where(signed, size, 1), self.at.y)
        self.psi = Smoothed(penalty, seeded, y, jnp.where(signed, 0, self.mu))
        self.free = ~polishing | signed | (tau == 0)

    def restrain(
        self, preconditioner: Any, curvature: Array, damping: Array
    ) -> tuple[Array, Corners | None]:
        penalty = self.task.penalty
        size = penalty.norm(self.at.x)
        active = self.free & (self.polishing | (size > self.mu))
        self.rough = preconditioner.is_rough(self.old.strong, active)
        # Dependent columns leave flat directions, along which CG alone would labour for a step
        # that is far too long. This keeps a move near the block's size, and fades with the force.
        force = penalty.norm(self.phi.gradient + self.psi.gradient)
        reach = size + 10 * force / penalty.blockwise(curvature + damping)
        damping += jnp.where(self.rough & (reach > 0), force / reach, 0)
        pull = 2 * penalty.tau / penalty.blockwise(curvature + damping)
        pull = jnp.where(self.polishing, jnp.inf, pull)
        return damping, Corners(penalty, (penalty.tau > 0) & active, pull, self.polishing)

    def prove(self, step: Step, evidence: Evidence) -> Certificate:
        task, scale = self.task, evidence.scale

        def certify() -> Certificate:
            divergence = partial(self.phi.divergence, step.d)
            return certificate.certify(task.penalty, task.mu, task.tol, evidence, divergence)

        unknown = Certificate(*(jnp.asarray(v, scale.dtype) for v in (jnp.nan, jnp.inf, jnp.inf)))
        near = (self.polishing | self.arrived) & (step.decrement <= NEAR * task.tol * scale)
        return lax.cond(near, certify, lambda: unknown)

    def advance(self, seen: Observation) -> tuple[Iterate, Control]:
        task, at, old, polishing, rough = self.task, self.at, self.old, self.polishing, self.rough
        penalty, exact, step = task.penalty, task.mu == 0, seen.step
        unmoved = (step.length == 0) | (self.entering & (step.x == self.phi.x))  # no seed stays
        step = step._replace(x=jnp.where(unmoved, at.x, step.x))
        seen = seen._replace(step=step)

        shedding = polishing & step.bent & ~old.settled  # gains nothing, but cannot go on for ever
        ratio, bias, idle, caught_up = self.progress(seen, excused=shedding)
        spent = old.level**2 <= self.eps**2 * seen.scale  # any less would be lost in rounding
        last_stage = self.arrived | (spent & exact & polishing)
        caught_up &= ~polishing & ~last_stage

        # While smoothing: raise it, hand back, begin the polish, or lower it.
        blurred = penalty.total(((ratio > 3) & (ratio < 30)).astype(ratio.dtype))
        standing = penalty.total((ratio > SUPPORT).astype(ratio.dtype))
        clear = blurred <= 2 + 0.2 * standing
        # The first level is a guess. It is too low if most blocks dwarf it and cut the step short.
        dwarfed = 2 * standing > penalty.total(jnp.where(ratio > 0, 1, 0 * ratio))
        rise = old.rising & ~polishing & ~caught_up & dwarfed & (step.length < 0.1)
        rise &= (step.decrement > 10 * bias) & (bias < 0.01 * seen.scale)
        paused = caught_up & (bias < jnp.where(clear & rough, 10, 1) * task.pause)
        begin = caught_up & ~paused & exact & (clear | spent)

        # While polishing. With a proof in hand, a few more steps pay while the support shrinks.
        settled = (step.length == 1) & ~step.bent
        proved = seen.proof.error <= task.tol
        linger = proved & polishing & step.bent & ~rough & ~spent & (old.lingered < LINGER)
        converged = proved & ~linger
        setback = polishing & ((step.length < 0.5) | (idle > 0))
        # A tiny step drops one block. With a crowd waiting, smoothing sorts them out sooner.
        crossing = (penalty.tau > 0) & (penalty.inner(at.x, at.x + step.d) < 0)
        crowd = penalty.total(crossing.astype(ratio.dtype)) > CROWD
        hopeless = crowd & (step.length < 0.01) & (step.decrement > task.tol * seen.scale)
        hopeless |= (old.polish > SETBACKS) & (crowd | ~linger)
        give_up = polishing & ~last_stage & hopeless
        lower = (caught_up & ~paused & ~begin) | give_up
        paused |= polishing & settled & (step.decrement < 1e-3 * task.pause)
        begin, give_up = begin & ~converged, give_up & ~converged

        # Once the support holds still, the proof is only as good as the linear solve.
        going_on = polishing & ~give_up
        negligible = task.tol * seen.scale * jnp.where(rough, 1e-4, 1)  # rough digits are dear
        finishing = (going_on & settled) | (self.arrived & (step.decrement <= bias))
        finishing |= (going_on | self.arrived) & (step.decrement <= negligible)
        loose = jnp.where(rough, 0.25, 0.1)

        following, control = self.carry_on(seen, converged, last_stage & (idle >= 8), paused)
        x = jnp.where(begin & (penalty.tau > 0) & (ratio <= SUPPORT), 0, step.x)
        factor = jnp.where(lower & ~(spent & exact), 1 / LOWERING, jnp.where(rise, LOWERING, 1))
        return following._replace(
            x=jnp.where(give_up, at.kept_x, x),
            y=jnp.where(give_up, at.kept_y, step.y),
            kept_x=jnp.where(polishing, at.kept_x, step.x),
            kept_y=jnp.where(polishing, at.kept_y, step.y),
        ), control._replace(
            level=old.level * factor,
            rising=old.rising & ~caught_up,
            polish=jnp.where(begin, 1, jnp.where(give_up, 0, old.polish + setback)),
            settled=(settled | (step.length == 0) | (rough & (step.length >= 0.5))) & ~begin,
            eta=jnp.where(finishing, jnp.maximum(old.eta * loose, self.eps**0.6), loose),
            lingered=old.lingered + linger,
            idle=jnp.where(lower | begin, 0, idle),
            least_error=jnp.where(begin, jnp.inf, control.least_error),
        )


def conclude(task: Task, state: State) -> tuple[Array, Array, Array, Array]:
    """The dual variable, gap, residual and mu that go with the best point."""
    control, penalty, x = state.control, task.penalty, state.iterate.best_x

    def uncorrected() -> tuple[Array, Array]:
        """What can be said of a point for which no Newton system was solved."""
        phi, curvature = Local(task.model, x), state.witness.curvature
        scale = certificate.problem_scale(
            penalty, x, task.mu, phi.value, task.at_zero, curvature, task.tol, task.model.conjugate
        )
        evidence = Evidence(x, phi.gradient, 0.0, curvature, scale)
        divergence = partial(phi.divergence, jnp.zeros_like(x))
        return certificate.certify(penalty, task.mu, task.tol, evidence, divergence)[:2]

    converged = control.status == Status.CONVERGED
    gap, residual = lax.cond(converged, lambda: (control.gap, control.residual), uncorrected)
    y = certificate.dual_variable(penalty, x, state.witness.corrected, task.mu)
    return y, gap, residual, task.mu
