"""The compiled loop: pose a Newton system, take the one step, and see what it proves."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from pdncg_jax._arrays import Array, either
from pdncg_jax._losses.model import Local, is_cornered
from pdncg_jax._newton.augmented import Augmented
from pdncg_jax._newton.preconditioners import System
from pdncg_jax._newton.step import Solver, Step, newton_step
from pdncg_jax._penalties.smoothing import Smoothed
from pdncg_jax._solver import constraints
from pdncg_jax._solver.certificate import (
    NEAR,
    Evidence,
    foreseen,
    with_flat_floor,
)
from pdncg_jax._solver.jamming import can_jam, unless_jammed
from pdncg_jax._solver.schedules.continuation import Continuation
from pdncg_jax._solver.schedules.cornered import Cornered
from pdncg_jax._solver.schedules.corrected import Corrected
from pdncg_jax._solver.schedules.coupled import CoupledContinuation
from pdncg_jax._solver.schedules.coupled_corrected import CoupledCorrected
from pdncg_jax._solver.schedules.descent import Descent
from pdncg_jax._solver.schedules.stage import Observation, Stage
from pdncg_jax._solver.state import (
    READY,
    History,
    Linearisation,
    LoopState,
    Task,
    magnitude,
)
from pdncg_jax._solver.status import RUNNING

STEEPER = 1e6  # the most by which the metric may exceed the present curvature
BEYOND = 256  # steps ahead, by which the curvature of an outlying row has died away
RETREATS = 6  # in a row, before a value that is not finite ends the solve
DAMPED = 80  # roundings of the diagonal that would hold a step back, if they were its decrement


def schedule(task: Task) -> type[Stage]:
    if not task.convex:
        return Descent
    if is_cornered(task.model.outer):
        return Cornered
    if not task.penalty.separable:
        return CoupledCorrected if task.corrected else CoupledContinuation
    return Corrected if task.corrected else Continuation


def run(task: Task, state: LoopState, until: Array) -> LoopState:
    """Take steps until the solve ends, pauses, or has taken `until` of them in all."""

    def running(state: LoopState) -> Array:
        return (state.control.status == RUNNING) & (state.control.steps < until)

    return lax.while_loop(running, partial(iterate, task), state)


def iterate(task: Task, state: LoopState) -> LoopState:
    waiting, prepare = state.control.pending != READY, partial(schedule(task).prepared, task, state)
    at, control = lax.cond(waiting, prepare, lambda: (state.iterate, state.control))
    state = state._replace(iterate=at, control=control._replace(pending=jnp.int32(READY)))
    penalty, control, x = task.penalty, state.control, at.x
    eps, first_metric = jnp.finfo(x.dtype).eps, task.metric
    phi = schedule(task).loss(task, at)
    slope, phi.gradient = phi.gradient, jnp.where(task.pinned, 0, phi.gradient)
    if not phi.model.quadratic:
        task = replace(task, metric=_metric(task, phi, state.preconditioner.diagonal(phi)))
    if task.equality and at.multipliers:
        phi = Augmented(phi, task.equality, at.multipliers, task.metric, task.pinned)
    stage = schedule(task)(task, state, phi)
    psi, free = stage.psi, stage.free

    # Pose the Newton system, and take the step.
    preconditioner = state.preconditioner.update(phi, psi, free, control.stale)
    diagonal = preconditioner.diagonal(phi)
    curvature: Array = jnp.maximum(diagonal, 0)
    damping = 8 * eps * curvature + (control.damping + eps**2) * task.metric
    damping, corners = stage.restrain(preconditioner, curvature, damping)
    extra = psi.diagonal() + damping
    system = System(psi, extra, curvature + extra, free, control.strong)
    units: Array = jnp.where(free, lax.rsqrt(curvature + extra), 0)
    inverse = partial(preconditioner.inverse, phi)
    if isinstance(phi, Augmented):
        precondition, units, safe = phi.stiffen(inverse, system, control.polish == 0)
        # Once nothing is gained, a long step along a flat direction would only blur the proof.
        damping += jnp.where((control.polish > 0) & (control.idle % 2 == 1), safe, 0)
    else:
        precondition = inverse(system)
    solver = Solver(precondition, control.eta, control.limit, units, damping)
    solver = stage.correct(solver)
    step = newton_step(phi, psi, solver, corners, stage.magnitude(), hinges=not phi.model.expanded)

    # Check the linear solve, which CG does not report on.
    right = jnp.linalg.norm(gradient := units * (phi.gradient + psi.gradient))
    if isinstance(phi, Augmented):
        phi.settle(step.d)
        gradient = units * (phi.gradient + psi.gradient)
    unmasked = phi.hvp(step.d)
    image = jnp.where(task.pinned, 0, unmasked)
    corrected, energy = phi.gradient + image, jnp.sum(step.d * image)
    miss = gradient + units * (image + psi.times(step.d) + solver.damping * step.d)
    solved = jnp.linalg.norm(miss) <= 2 * control.eta * right
    evidence = Evidence(x, corrected, energy, *_curvature_and_scale(task, phi, step, curvature))
    # Even if CG coped, a diagonal is out of date if it is far too small, or damps for no reason.
    solved &= energy <= 1e3 * x.size * jnp.sum((curvature + damping) * step.d**2)
    vanished = jnp.where(evidence.curvature < 1e-3 * curvature, curvature, 0)
    solved &= DAMPED * eps * jnp.sum(vanished * step.d**2) <= abs(step.decrement)

    # Try to prove optimality.
    blurred = evidence
    if isinstance(phi, Augmented):
        blurred = evidence._replace(curvature=evidence.curvature + phi.blur(evidence.scale))
    proof = stage.prove(step, blurred)
    if task.convex and (task.model.user_defined or not phi.model.quadratic):
        holds = partial(_model_holds, task, phi, psi, step.d, free, evidence)
        sound = lax.cond(proof.error <= task.tol, holds, lambda: True)
        proof = proof._replace(error=jnp.where(sound, proof.error, jnp.inf))

    objective, curvature, scale = phi.value + penalty(x), evidence.curvature, evidence.scale
    # Curvature that has vanished, as a softmax's does, is a difference of terms of its first size.
    doubt = jnp.sqrt(eps) * abs(diagonal) + 8 * eps * first_metric
    concave = energy < -jnp.sum(doubt * step.d**2 + jnp.sqrt(eps) * jnp.abs(step.d * image))
    concave |= jnp.any(diagonal < -jnp.sqrt(eps) * (task.metric + jnp.max(curvature)))
    seen = Observation(
        step=step,
        objective=objective,
        image=image,
        scale=scale,
        noise=16 * eps * scale + (2 * eps) ** 2 * jnp.sum(curvature * x * x),
        proof=proof,
        solved=solved,
        iterations=jnp.where(solved, _iterations(solver, step, system, stage), control.limit),
        finite=jnp.isfinite(objective) & jnp.all(jnp.isfinite(phi.gradient + diagonal + corrected)),
        concave=jnp.bool_(False) if task.model.conjugate else concave,  # then it is rounding
        drifted=phi.drifted(scale),
    )
    following, decided = constraints.advanced(stage, seen) if task.equality else stage.advance(seen)
    if task.model.user_defined:
        lost = ~seen.finite & jnp.isfinite(control.best) & (control.idle < RETREATS)
        following, decided = either(lost, stage.retreat(), (following, decided))
    if can_jam(task):
        decided = unless_jammed(task, phi, x - state.last.anchor, seen, decided)
    control = jax.tree.map(lambda new, old: new.astype(old.dtype), decided, control)
    history = state.history and _record(task, state, step, stage.mu)
    last = Linearisation(x, step.d, phi.constrained(slope + unmasked), curvature)
    return LoopState(following, control, last, preconditioner, history)


def _iterations(solver: Solver, step: Step, system: System, stage: Stage) -> Array:
    """Of a CG that reached eta. It needs more, the flatter its direction is beside the diagonal."""
    flatness = jnp.sqrt(jnp.sum(system.diagonal * step.d**2) / step.decrement)
    many = jnp.fmin((1 - jnp.log(solver.eta)) * flatness, solver.limit // 2)
    return jnp.where(stage.inexact, many, 2)


def _metric(task: Task, phi: Local, curvature: Array) -> Array:
    """The units were set at the start, which may have been far steeper than it is here."""
    penalty, limits = task.penalty, jnp.finfo(task.dtype)
    force = jnp.abs(phi.gradient) + (penalty.tau if penalty.separable else 0)
    size = jnp.maximum(abs(phi.value) + penalty(phi.x), limits.tiny)
    # With no minimiser, curvature and objective vanish together. The units then stay behind.
    vanishing = jnp.maximum(limits.eps * magnitude(task) / size, 1)
    most = STEEPER * vanishing * jnp.maximum(curvature, force**2 / size)
    return jnp.where(curvature > limits.tiny, jnp.fmin(task.metric, most), task.metric)


def _curvature_and_scale(
    task: Task, phi: Local, step: Step, remembered: Array
) -> tuple[Array, Array]:
    """The curvature and the scale by which a proof tells rounding from error.

    A preconditioner may remember curvature that has vanished, as an outlying row's does once it is
    fitted. That would excuse the gradient of all other rows, so near a proof it is measured afresh.
    So it is when its rounding alone holds the step back, as after a steep start.
    """
    penalty, model, tol = task.penalty, task.model, task.tol

    def under(ceiling: Array | float) -> tuple[Array, Array]:
        curvature: Array = jnp.fmin(remembered, ceiling)
        scale = task.scale(phi.x, phi.value, curvature)
        if penalty.separable:
            curvature = with_flat_floor(penalty, curvature, task.metric, scale, magnitude(task))
        return jnp.fmin(curvature, ceiling) if model.has_rows else curvature, scale

    curvature, scale = under(jnp.inf)
    if phi.model.quadratic:
        return curvature, scale
    held = DAMPED * jnp.finfo(task.dtype).eps * jnp.sum(remembered * step.d**2)
    near = step.decrement <= jnp.maximum(NEAR * tol * scale, held)
    return lax.cond(near, lambda: under(phi.ceiling(remembered, scale)), lambda: (curvature, scale))


def _model_holds(
    task: Task, phi: Local, psi: Smoothed, d: Array, free: Array, evidence: Evidence
) -> Array | bool:
    """Whether the quadratic model, on which a proof leans, holds along `d`.

    One outlying row of a logistic loss can supply so much of a column's curvature that the gradient
    of all other rows passes for its rounding. Far along `d` that curvature has vanished, and the
    column must then have nothing left to gain by going on.
    """
    holds: Array | bool = True
    clip = task.penalty.clip
    # These trials leave the constraints, so the rounding of their force would seem to pay.
    least: Any = phi.reaction_rounding(evidence.scale) if isinstance(phi, Augmented) else 0
    if not task.model.quadratic:
        far = Local(task.model, clip(evidence.x + BEYOND * d))
        vanished = far.ceiling(evidence.curvature, evidence.scale) < 1e-3 * evidence.curvature
        force = phi.constrained(far.gradient) + psi.gradient
        force = jnp.where(free & vanished & (force * d < 0) & (abs(force) > least), force, 0)
        along = force / jnp.maximum(jnp.max(abs(force)), jnp.finfo(d.dtype).tiny)
        stiffness = abs(jnp.sum(along * (far.hvp(along) + psi.times(along))))
        holds = ~(jnp.sum(along * force) ** 2 > task.tol * evidence.scale * stiffness)
    if not task.model.user_defined:
        return holds
    if task.penalty.box is not None and not task.model.quadratic:
        forced = free & (abs(phi.gradient + psi.gradient) > least)
        holds &= ~_creeping(task, phi, psi, forced, evidence.scale)
    # Twice as far, since a step tends to end just short of where a hinge's curvature does.
    actual = (phi.constrained(task.model.gradient(clip(evidence.x + 2 * d))) + phi.gradient) / 2
    return holds & foreseen(actual, phi.gradient, task.tol, evidence, free)


def _creeping(task: Task, phi: Local, psi: Smoothed, free: Array, scale: Array) -> Array:
    """Whether moving off a bound would gain more than the error allowed.

    A function such as `x log x` is so sharply curved there that Newton's steps promise nothing.
    """
    box, force, allowed = task.penalty.box, phi.gradient + psi.gradient, task.tol * scale
    assert box is not None
    behind = jnp.where(force < 0, phi.x - box.lower, box.upper - phi.x)
    force = jnp.where(free & (behind * jnp.abs(force) <= allowed), force, 0)
    along = force / jnp.maximum(jnp.max(abs(force)), jnp.finfo(force.dtype).tiny)
    length = jnp.where(jnp.any(along != 0), 4 * allowed / jnp.sum(along * force), 0)
    move = box.clip(phi.x - length * along) - phi.x
    return phi.change(move, magnitude(task)) + psi.change(move) < -allowed


def _record(task: Task, state: LoopState, step: Step, mu: Array) -> History:
    penalised = jnp.broadcast_to((task.penalty.tau > 0) & ~task.pinned, mu.shape)
    mean = jnp.sum(jnp.where(penalised, mu, 0)) / jnp.maximum(penalised.sum(), 1)
    row = History(
        objective=task.model(step.x) + task.penalty(step.x),
        mu=jnp.where(state.control.polish > 0, task.mu, mean),
        decrement=step.decrement,
        step_length=step.length,
    )

    def write(column: jax.Array, value: Any) -> Array:
        return column.at[state.control.steps].set(value.astype(column.dtype), mode="drop")

    return jax.tree.map(write, state.history, row)
