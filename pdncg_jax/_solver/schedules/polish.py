"""The polish, with which every exact solve of a separable penalty ends, and the proof.

The polish takes steps with mu = 0 on the support alone. A block that reaches zero stops there, and
one at zero is released if its gradient says so. It changes the support by about one block in a
step, so a polish that goes badly is given up.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._arrays import Array, either
from pdncg_jax._losses.model import Local
from pdncg_jax._newton.preconditioners import Preconditioner
from pdncg_jax._newton.search import Corners
from pdncg_jax._newton.step import Step
from pdncg_jax._penalties.norms import Penalty
from pdncg_jax._penalties.smoothing import Smoothed, direction, net_gradient
from pdncg_jax._solver import certificate
from pdncg_jax._solver.certificate import NEAR, Certificate, Evidence
from pdncg_jax._solver.schedules.stage import Observation, Stage
from pdncg_jax._solver.state import LoopState, Task
from pdncg_jax._solver.status import Status

SETBACK = 0.5  # a step of the polish that is shorter than this went badly
SETBACKS = 6  # before a polish is given up
TINY = 0.01  # a step this short did no more than drop one block
CROWD = 30  # so many blocks changing sign are sooner sorted out by smoothing
CHOOSY, WORST = 6, 0.9  # for so many steps a warm start admits only this share of the worst excess
LINGER = 40  # steps after a proof
STALL = 8  # steps without progress, once there is nothing else to try


class Polishing(NamedTuple):
    """What a step of the polish leads to."""

    settled: Array  # it left the support alone
    linger: Array
    setback: Array
    pause: Array
    give_up: Array


def least_level(dtype: np.dtype) -> float:
    return np.finfo(dtype).tiny ** 0.25


def survey(task: Task, x: Array, gradient: Array) -> tuple[Array, Array]:
    """By how much each block violates optimality, and whether to polish at once.

    A warm start is polished at once, and so is one that no penalised block would leave.
    """
    penalty = task.penalty
    size, gradient = penalty.norm(x), net_gradient(penalty, x, gradient)
    force = penalty.fine_norm(gradient + penalty.tau * direction(penalty, x, 0.0))
    smooth = penalty.tau == 0
    if penalty.box is not None:
        smooth &= jnp.isinf(penalty.box.lower) & jnp.isinf(penalty.box.upper)
    content = jnp.all((penalty.fine_norm(gradient) <= penalty.tau) | smooth)
    violation = jnp.maximum(force - jnp.where(size > 0, 0, penalty.tau), 0)
    warm = content | jnp.any(x != penalty.origin(x))
    if task.equality:
        violation += jnp.sqrt(task.metric) * jnp.sqrt(repair_cost(task, x, gradient))
        warm &= task.equality.holds(x, task.metric)
    return violation, warm


def repair_cost(task: Task, x: Array, gradient: Array) -> Array:
    """About how much meeting the constraints will change the objective."""
    assert task.equality is not None
    move = jnp.abs(task.equality.repair(x, task.metric))
    force = task.metric * move + task.penalty.tau + jnp.abs(gradient)
    return jnp.sum(jnp.where(task.pinned, 0, force * move))


class Separable(Stage):
    """A stage that may be one of the polish."""

    def __init__(self, task: Task, state: LoopState, phi: Local) -> None:
        super().__init__(task, state, phi)
        penalty, x, tau = task.penalty, phi.x, task.penalty.tau
        self.polishing = (self.old.polish > 0) & (not task.smoothed)
        self.warm = jnp.isinf(self.old.potential)  # no corrected step has been taken

        # In the polish, a zero block that violates optimality enters from a seed of rounding size,
        # which gives it a sign. The step starts from the seed.
        gradient = net_gradient(penalty, x, phi.gradient)
        zero, force = (penalty.norm(x) == 0) & (tau > 0), penalty.fine_norm(gradient)
        self.margin = margin = jnp.minimum(task.tol, jnp.sqrt(self.eps)) / 10 + 4 * self.eps
        violating = zero & (force > tau * (1 + margin))
        if lasso := penalty.lasso:
            violating |= ~zero & (x == 0) & (lasso.tau > 0) & (abs(gradient) > margin * lasso.tau)
        if task.corrected:
            # If more violate than are active, many are near copies, and the worst would cure them.
            excess = jnp.where(violating & ~task.pinned, (force - tau) * lax.rsqrt(task.metric), 0)
            crowd = self.warm & (self.old.steps < CHOOSY) & (jnp.sum(excess > 0) > jnp.sum(~zero))
            violating &= excess >= jnp.where(crowd, WORST, 0) * excess.max()
        self.entering = self.polishing & self.old.settled & violating
        seed = penalty.clip(-self.eps * gradient / penalty.blockwise(task.metric))
        phi.x = jnp.where(self.entering, seed, x)

    def expansion(self, penalty: Penalty, y: Array) -> tuple[Array, Array, Array]:
        """A norm's dual variable and mu, and the coordinates that it lets move."""
        x, size = self.phi.x, penalty.norm(self.phi.x)
        signed = self.polishing & (size > 0)
        y = jnp.where(self.polishing, x / jnp.where(signed, size, 1), y)
        return y, jnp.where(signed, 0, self.mu), ~self.polishing | signed | (penalty.tau == 0)

    def expansions(self) -> tuple[Array, Array, Smoothed | None, Array]:
        """That of the penalty, with the l1 norm within a sparse group."""
        task, phi = self.task, self.phi
        y, mu, free = self.expansion(task.penalty, self.at.y)
        within = None
        if lasso := task.penalty.lasso:
            assert self.at.lasso_y is not None
            signs, widths, loose = self.expansion(lasso, self.at.lasso_y)
            within, free = Smoothed(lasso, phi.x, signs, widths), free & loose
        return y, mu, within, free

    def unheld(self) -> Array:
        """The coordinates that neither an infinite weight nor a bound holds."""
        released, margin = ~self.polishing | self.old.settled, self.margin * self.task.penalty.tau
        return ~self.task.pinned & ~self.held(released, margin)

    def restrain(
        self, preconditioner: Preconditioner, curvature: Array, damping: Array
    ) -> tuple[Array, Corners | None]:
        penalty = self.task.penalty
        size = penalty.norm(self.at.x)
        active = self.free & (self.polishing | (size > self.mu))
        self.inexact = preconditioner.is_inexact(self.old.strong, active)
        if not preconditioner.is_factor:
            # Dependent columns leave flat directions, along which CG alone would labour for a step
            # that is far too long. This keeps a move near the block's size, and fades with
            # the force.
            force = penalty.norm(jnp.where(self.free, self.phi.gradient + self.psi.gradient, 0))
            reach = size + 10 * force / penalty.blockwise(curvature + damping)
            damping += jnp.where(self.inexact & (reach > 0), force / reach, 0)

        def corners(norm: Penalty, within: Corners | None) -> Corners:
            pull = 2 * norm.tau / norm.blockwise(curvature + damping)
            watched = (norm.tau > 0) & (self.polishing | (norm.norm(self.at.x) > self.mu))
            watched &= self.free if norm.scalar_blocks else ~self.task.pinned
            pull = jnp.where(self.polishing, jnp.inf, pull)
            return Corners(norm, watched, pull, self.polishing, within)

        return damping, corners(penalty, corners(penalty.lasso, None) if penalty.lasso else None)

    def prove(self, step: Step, evidence: Evidence) -> Certificate:
        task, scale = self.task, evidence.scale
        near = step.decrement <= NEAR * task.tol * scale
        if task.model.expanded and task.corrected and not task.smoothed:
            # A quadratic's gradient at the end of a whole step is known. A solve from afar takes
            # one more for the last digits, which a warm start has no need of.
            there = self.warm & (step.length == 1) & ~step.clipped
            evidence = either(there, evidence._replace(x=step.x, energy=0 * scale), evidence)
            near |= there

        def certify() -> Certificate:
            divergence = partial(self.phi.divergence, step.d)
            return certificate.certify(task.penalty, task.mu, task.tol, evidence, divergence)

        unknown = Certificate(*(jnp.asarray(v, scale.dtype) for v in (jnp.nan, jnp.inf, jnp.inf)))
        return lax.cond(near & (self.polishing | self.arrived), certify, lambda: unknown)

    def unseeded(self, seen: Observation) -> Observation:
        """A seed that the step did not move is taken back."""
        step = seen.step
        unmoved = (step.length == 0) | (self.entering & (step.x == self.phi.x))
        return seen._replace(step=step._replace(x=jnp.where(unmoved, self.at.x, step.x)))

    def judged(self, seen: Observation, idle: Array, last: Array) -> Polishing:
        """If it is the `last` resort, the polish is not given up."""
        task, old, step, x = self.task, self.old, seen.step, self.at.x
        settled = (step.length == 1) & ~step.clipped
        # With a proof in hand, a few more steps pay while the support shrinks.
        linger = (seen.proof.error <= task.tol) & step.clipped & ~self.inexact & ~last
        linger &= self.polishing & (old.lingered < LINGER)
        setback = (step.length < SETBACK) | (idle > 0)
        pause = settled & (step.decrement < 1e-3 * task.pause)

        aim, norm = x + step.d, task.penalty.lasso or task.penalty
        crossing = (task.penalty.tau > 0) & (norm.inner(x, aim) < 0)
        crowd = norm.total((crossing | (task.penalty.clip(aim) != aim)).astype(x.dtype)) > CROWD
        hopeless = crowd & (step.length < TINY) & (step.decrement > task.tol * seen.scale)
        hopeless |= (old.polish > SETBACKS) & (crowd | ~linger)
        flags = linger, setback, pause, hopeless & ~last
        return Polishing(settled, *((old.polish > 0) & flag for flag in flags))

    @staticmethod
    def conclude(task: Task, state: LoopState) -> tuple[Array, Array, Array, Array]:
        """The dual variable, gap, residual and mu that go with the best point."""
        control, penalty, x = state.control, task.penalty, state.iterate.best_x

        def uncorrected() -> tuple[Array, Array]:
            """What can be said of a point for which no Newton system was solved."""
            phi, curvature = Local(task.model, x), state.last.curvature
            scale = task.scale(x, phi.value, curvature)
            if task.equality and (multipliers := state.iterate.multipliers):
                phi.gradient += task.equality.adjoint(multipliers.value, x)
            evidence = Evidence(x, jnp.where(task.pinned, 0, phi.gradient), 0.0, curvature, scale)
            divergence = partial(phi.divergence, jnp.zeros_like(x))
            return certificate.certify(penalty, task.mu, task.tol, evidence, divergence)[:2]

        converged = control.status == Status.CONVERGED
        gap, residual = lax.cond(converged, lambda: (control.gap, control.residual), uncorrected)
        y = task.dual_variable(x, state.last.corrected)
        return y, gap, residual, task.mu
