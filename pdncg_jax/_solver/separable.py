"""The schedule of a solve whose penalty is separable: continuation on mu, and then the polish.

Smoothing is lowered whenever Newton's method has caught up with it. Once the support stands
out, the polish takes steps with mu = 0 on the support alone, and tries to prove the result.
A polish that goes badly is given up, and smoothing resumes where it left off.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._arrays import Array
from pdncg_jax._losses.model import Local
from pdncg_jax._newton.search import Corners
from pdncg_jax._newton.step import Step
from pdncg_jax._penalties.norms import Penalty
from pdncg_jax._penalties.smoothing import Smoothed, direction, unresisted
from pdncg_jax._solver import certificate
from pdncg_jax._solver.certificate import NEAR, Certificate, Evidence
from pdncg_jax._solver.stage import LOWERING, Observation, Progress, Stage
from pdncg_jax._solver.state import Control, Iterate, State, Task, first_control
from pdncg_jax._solver.status import Status

SUPPORT = 10.0  # a block this many times its mu is taken to be in the support
BLURRED = 3.0  # and one within this factor of that could be on either side
CLEAR = 0.2  # the support stands out once the blurred blocks are only this share of it
CUT_SHORT = 0.1  # a step this short shows that the smoothing is too low
SETBACK = 0.5  # a step of the polish that is shorter than this went badly
SETBACKS = 6  # before a polish is given up
TINY = 0.01  # a step this short did no more than drop one block
CROWD = 30  # so many blocks changing sign are sooner sorted out by smoothing
LINGER = 40  # steps after a proof
STALL = 8  # steps without progress at the last smoothing
ETA, ROUGH_ETA = 0.1, 0.25  # CG's relative residual, with a factorisation and without


class Smoothing(NamedTuple):
    """What a step with mu > 0 leads to. At most one of these holds."""

    rise: Array
    lower: Array
    pause: Array
    polish: Array


class Polishing(NamedTuple):
    """What a step of the polish leads to."""

    settled: Array  # it left the support alone
    linger: Array
    setback: Array
    pause: Array
    give_up: Array


def opening(
    penalty: Penalty, x: Array, gradient: Array, metric: Array, mu: Array
) -> tuple[Array, Array]:
    """The first level of smoothing, and whether to polish at once.

    The level is a hundredth of the largest move that one block alone would make, in its own units.
    A warm start is polished at once, and so is one that no penalised block would leave.
    """
    size, gradient = penalty.norm(x), unresisted(penalty, x, gradient)
    force = penalty.norm(gradient + penalty.tau * direction(penalty, x, 0.0))
    violation = force - jnp.where(size > 0, 0, penalty.tau)
    level = 0.01 * jnp.max(violation / jnp.sqrt(penalty.blockwise(metric)))
    smooth = penalty.tau == 0
    if penalty.box is not None:
        smooth &= jnp.isinf(penalty.box.lower) & jnp.isinf(penalty.box.upper)
    content = jnp.all((penalty.norm(gradient) <= penalty.tau) | smooth)
    warm = jnp.any(x != penalty.origin(x))
    return jnp.maximum(level, np.finfo(x.dtype).tiny ** 0.25), (mu == 0) & (warm | content)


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
        gradient = unresisted(penalty, x, phi.gradient)
        zero, force = (penalty.norm(x) == 0) & (tau > 0), penalty.norm(gradient)
        margin = jnp.minimum(task.tol, jnp.sqrt(self.eps)) / 10 + 4 * self.eps
        violating = zero & (force > tau * (1 + margin))
        if lasso := penalty.lasso:
            violating |= ~zero & (x == 0) & (lasso.tau > 0) & (abs(gradient) > margin * lasso.tau)
        self.entering = polishing & self.old.settled & violating
        seed = penalty.clip(-self.eps * gradient / penalty.blockwise(task.metric))
        phi.x = jnp.where(self.entering, seed, x)

        y, mu, free = self._expansion(penalty, self.at.y)
        within = None
        if lasso:
            signs, widths, loose = self._expansion(lasso, self.at.lasso_y)
            within, free = Smoothed(lasso, phi.x, signs, widths), free & loose
        barrier = self.barrier(phi.x, ~polishing, lasting=task.mu == 0)
        self.psi = Smoothed(penalty, phi.x, y, mu, within, barrier)
        self.free = free & ~task.pinned & ~self.held(~polishing | self.old.settled, margin * tau)

    def _expansion(self, penalty: Penalty, y: Array) -> tuple[Array, Array, Array]:
        """A norm's dual variable and mu, and the coordinates that it lets move."""
        x, size = self.phi.x, penalty.norm(self.phi.x)
        signed = self.polishing & (size > 0)
        y = jnp.where(self.polishing, x / jnp.where(signed, size, 1), y)
        return y, jnp.where(signed, 0, self.mu), ~self.polishing | signed | (penalty.tau == 0)

    def restrain(
        self, preconditioner: Any, curvature: Array, damping: Array
    ) -> tuple[Array, Corners | None]:
        penalty = self.task.penalty
        size = penalty.norm(self.at.x)
        active = self.free & (self.polishing | (size > self.mu))
        self.rough = preconditioner.is_rough(self.old.strong, active)
        # Dependent columns leave flat directions, along which CG alone would labour for a step
        # that is far too long. This keeps a move near the block's size, and fades with the force.
        force = penalty.norm(jnp.where(self.free, self.phi.gradient + self.psi.gradient, 0))
        reach = size + 10 * force / penalty.blockwise(curvature + damping)
        damping += jnp.where(self.rough & (reach > 0), force / reach, 0)

        def corners(norm: Penalty, within: Corners | None) -> Corners:
            pull = 2 * norm.tau / norm.blockwise(curvature + damping)
            watched = (norm.tau > 0) & (self.polishing | (norm.norm(self.at.x) > self.mu))
            watched &= self.free if norm.scalar_blocks else ~self.task.pinned
            pull = jnp.where(self.polishing, jnp.inf, pull)
            return Corners(norm, watched, pull, self.polishing, within)

        return damping, corners(penalty, corners(penalty.lasso, None) if penalty.lasso else None)

    def prove(self, step: Step, evidence: Evidence) -> Certificate:
        task, scale = self.task, evidence.scale

        def certify() -> Certificate:
            divergence = partial(self.phi.divergence, step.d)
            return certificate.certify(task.penalty, task.mu, task.tol, evidence, divergence)

        unknown = Certificate(*(jnp.asarray(v, scale.dtype) for v in (jnp.nan, jnp.inf, jnp.inf)))
        near = (self.polishing | self.arrived) & (step.decrement <= NEAR * task.tol * scale)
        return lax.cond(near, certify, lambda: unknown)

    def advance(self, seen: Observation) -> tuple[Iterate, Control]:
        task, at, old, step = self.task, self.at, self.old, seen.step
        unmoved = (step.length == 0) | (self.entering & (step.x == self.phi.x))  # no seed stays
        step = step._replace(x=jnp.where(unmoved, at.x, step.x))
        seen = seen._replace(step=step)

        # Dropping blocks gains nothing, but cannot go on for ever.
        progress = self.progress(seen, excused=self.polishing & step.bent & ~old.settled)
        spent = (task.mu == 0) & (old.level**2 <= self.eps**2 * seen.scale)  # less is rounding
        last_stage = self.arrived | (spent & self.polishing)
        caught_up = progress.caught_up & ~self.polishing & ~last_stage
        smooth = self._smoothing(seen, progress._replace(caught_up=caught_up), spent)
        polish = self._polishing(seen, progress.idle, spent)

        converged = (seen.proof.error <= task.tol) & ~polish.linger
        begin, give_up = smooth.polish & ~converged, polish.give_up & ~converged
        lower = smooth.lower | give_up
        stalled, paused = last_stage & (progress.idle >= STALL), smooth.pause | polish.pause
        following, control = self.carry_on(seen, converged, stalled, paused)

        x = jnp.where(begin, self._cornered(step.x), step.x)
        factor = jnp.where(lower & ~spent, 1 / LOWERING, jnp.where(smooth.rise, LOWERING, 1))
        steady = polish.settled | (step.length == 0) | (self.rough & (step.length >= SETBACK))
        return following._replace(
            x=jnp.where(give_up, at.kept_x, x),
            y=jnp.where(give_up, at.kept_y, step.y),
            kept_x=jnp.where(self.polishing, at.kept_x, step.x),
            kept_y=jnp.where(self.polishing, at.kept_y, step.y),
        ), control._replace(
            level=old.level * factor,
            rising=old.rising & ~caught_up,
            polish=jnp.where(begin, 1, jnp.where(give_up, 0, old.polish + polish.setback)),
            settled=steady & ~begin,
            eta=self._eta(seen, progress.bias, self.polishing & ~give_up, polish.settled),
            lingered=old.lingered + polish.linger,
            idle=jnp.where(lower | begin, 0, progress.idle),
            least_error=jnp.where(begin, jnp.inf, control.least_error),
        )

    def _cornered(self, x: Array) -> Array:
        """`x`, with whatever does not stand clear of a corner or a bound put on it."""
        penalty, barrier, small = self.task.penalty, self.psi.barrier, jnp.bool_(False)
        for norm in filter(None, (penalty, penalty.lasso)):
            small |= (norm.tau > 0) & (norm.norm(x) / self.mu <= SUPPORT)
        if not barrier:
            return jnp.where(small, 0, x)
        lower, upper = barrier.box.lower, barrier.box.upper
        bound = jnp.where(x - lower <= upper - x, lower, upper)
        near = (barrier.ratio(x) <= SUPPORT) & ~(small & (abs(x) < abs(x - bound)))
        return jnp.where(near, bound, jnp.where(small, penalty.origin(x), x))

    def _smoothing(self, seen: Observation, progress: Progress, spent: Array) -> Smoothing:
        """Once Newton's method has caught up: hand back, begin the polish, or lower mu."""
        task, step, (ratio, bias, _, caught_up) = self.task, seen.step, progress
        standing = self._count(ratio > SUPPORT)
        blurred = self._count((ratio > BLURRED) & (ratio < BLURRED * SUPPORT))
        clear = blurred <= 2 + CLEAR * standing
        # Without a factorisation a polish is dear, so the set is checked before one.
        pause = caught_up & (bias < jnp.where(clear & self.rough, LOWERING, 1) * task.pause)
        polish = caught_up & ~pause & (task.mu == 0) & (clear | spent)

        # The first level is a guess. It is too low if most blocks dwarf it and cut the step short,
        # while ten times its bias is still small beside the decrement and the objective.
        dwarfed = (2 * standing > self._count(ratio > 0)) & (step.length < CUT_SHORT)
        affordable = LOWERING * bias < jnp.minimum(step.decrement, seen.scale / LOWERING)
        rise = self.old.rising & ~self.polishing & ~caught_up & dwarfed & affordable
        return Smoothing(rise, caught_up & ~pause & ~polish, pause, polish)

    def _polishing(self, seen: Observation, idle: Array, spent: Array) -> Polishing:
        task, old, step, x = self.task, self.old, seen.step, self.at.x
        settled = (step.length == 1) & ~step.bent
        # With a proof in hand, a few more steps pay while the support shrinks.
        linger = (seen.proof.error <= task.tol) & step.bent & ~self.rough & ~spent
        linger &= old.lingered < LINGER
        setback = (step.length < SETBACK) | (idle > 0)
        pause = settled & (step.decrement < 1e-3 * task.pause)

        aim, norm = x + step.d, task.penalty.lasso or task.penalty
        crossing = (task.penalty.tau > 0) & (norm.inner(x, aim) < 0)
        crowd = norm.total((crossing | (task.penalty.clip(aim) != aim)).astype(x.dtype)) > CROWD
        hopeless = crowd & (step.length < TINY) & (step.decrement > task.tol * seen.scale)
        hopeless |= (old.polish > SETBACKS) & (crowd | ~linger)
        found = Polishing(settled, linger, setback, pause, hopeless & ~spent)
        return Polishing(settled, *(self.polishing & flag for flag in found[1:]))

    def _eta(self, seen: Observation, bias: Array, polishing: Array, settled: Array) -> Array:
        """Once the support holds still, the proof is only as good as the linear solve."""
        decrement, loose = seen.step.decrement, jnp.where(self.rough, ROUGH_ETA, ETA)
        negligible = (
            self.task.tol * seen.scale * jnp.where(self.rough, 1e-4, 1)
        )  # rough digits are dear
        finishing = (polishing & settled) | (self.arrived & (decrement <= bias))
        finishing |= (polishing | self.arrived) & (decrement <= negligible)
        return jnp.where(finishing, jnp.maximum(self.old.eta * loose, self.eps**0.6), loose)

    def _count(self, marked: Array) -> Array:
        return (self.task.penalty.lasso or self.task.penalty).total(marked.astype(self.mu.dtype))


def conclude(task: Task, state: State) -> tuple[Array, Array, Array, Array]:
    """The dual variable, gap, residual and mu that go with the best point."""
    control, penalty, x = state.control, task.penalty, state.iterate.best_x

    def uncorrected() -> tuple[Array, Array]:
        """What can be said of a point for which no Newton system was solved."""
        phi, curvature = Local(task.model, x), state.last.curvature
        scale = certificate.problem_scale(
            penalty, x, task.mu, phi.value, task.at_zero, curvature, task.tol, task.model.conjugate
        )
        evidence = Evidence(x, jnp.where(task.pinned, 0, phi.gradient), 0.0, curvature, scale)
        divergence = partial(phi.divergence, jnp.zeros_like(x))
        return certificate.certify(penalty, task.mu, task.tol, evidence, divergence)[:2]

    converged = control.status == Status.CONVERGED
    gap, residual = lax.cond(converged, lambda: (control.gap, control.residual), uncorrected)
    y = certificate.dual_variable(penalty, x, state.last.corrected, task.mu)
    y = jnp.where(task.pinned, -certificate.pinning_force(penalty, state.last.corrected), y)
    return y, gap, residual, task.mu
