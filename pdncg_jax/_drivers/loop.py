"""The compiled loop: continuation on mu, then the polish, both by the one Newton step.

Smoothing is lowered whenever Newton's method has caught up with it. Once the support stands
out, the polish takes steps with mu = 0 on the support alone, and tries to prove the result.
A polish that goes badly is given up, and smoothing resumes where it left off.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from pdncg_jax._arrays import Array
from pdncg_jax._drivers import certificate
from pdncg_jax._drivers.coupled_certificate import certify_coupled
from pdncg_jax._drivers.coupled_schedule import revised, smoothing_excess
from pdncg_jax._drivers.schedule import Observation, advance
from pdncg_jax._drivers.state import History, State, Task, Witness
from pdncg_jax._drivers.status import RUNNING
from pdncg_jax._losses.model import Local
from pdncg_jax._newton.preconditioners import System
from pdncg_jax._newton.search import Corners
from pdncg_jax._newton.step import Solver, newton_step
from pdncg_jax._penalties.smoothing import Smoothed


class Face(NamedTuple):
    """The coordinates that a step may move, and the smoothed penalty on them."""

    psi: Smoothed
    free: Array
    entering: Array
    mu: Array


def run(task: Task, state: State, until: Array) -> State:
    """Take steps until the solve ends, pauses, or has taken `until` of them in all."""

    def running(state: State) -> Array:
        return (state.control.status == RUNNING) & (state.control.steps < until)

    return lax.while_loop(running, partial(iterate, task), state)


def iterate(task: Task, state: State) -> State:
    penalty, control, x = task.penalty, state.control, state.iterate.x
    eps = jnp.finfo(x.dtype).eps
    polishing = control.polish > 0
    phi = Local(task.model, x)
    psi, free, entering, mu = _face(task, state, phi)

    preconditioner = state.preconditioner.refreshed(phi, psi, free, control.stale)
    diagonal = preconditioner.diagonal(phi)
    curvature = jnp.maximum(diagonal, 0)
    damping = 8 * eps * curvature + (control.damping + eps**2) * task.metric
    rough = jnp.bool_(False)
    if penalty.separable:
        size = penalty.norm(x)
        rough = preconditioner.is_rough(control.strong, free & (polishing | (size > mu)))
        # Dependent columns leave flat directions, along which CG alone would labour for a step
        # that is far too long. This keeps a move near the block's size, and fades with the force.
        force = penalty.norm(phi.gradient + psi.gradient)
        reach = size + 10 * force / penalty.blockwise(curvature + damping)
        damping += jnp.where(rough & (reach > 0), force / reach, 0)
    extra = psi.diagonal() + damping
    system = System(psi, extra, curvature + extra, free, control.strong)
    units = jnp.where(free, lax.rsqrt(curvature + extra), 0)
    solver = Solver(preconditioner.inverse(phi, system), control.eta, control.limit, units, damping)

    corners = None
    if penalty.separable:
        watched = (penalty.tau > 0) & free & (polishing | (penalty.norm(x) > mu))
        pull = 2 * penalty.tau / penalty.blockwise(curvature + damping)
        corners = Corners(penalty, watched, jnp.where(polishing, jnp.inf, pull), polishing)

    objective = phi.value + penalty(x)
    magnitude = jnp.where(jnp.isfinite(task.at_zero), abs(task.at_zero), 0)
    start = psi.z if penalty.separable else x
    phi.x = start
    step = newton_step(phi, psi, solver, corners, magnitude, knees=not task.model.expanded)
    moved = jnp.where((step.length > 0) & ~(entering & (step.x == start)), step.x, x)

    bent = phi.hvp(step.d)
    corrected, energy = phi.gradient + bent, jnp.sum(step.d * bent)
    gradient = units * (phi.gradient + psi.gradient)
    miss = gradient + units * (bent + psi.times(step.d) + damping * step.d)
    scale = certificate.problem_scale(
        penalty, x, task.mu, phi.value, task.at_zero, curvature, task.tol
    )
    # A preconditioner's diagonal that is far too small is out of date, even if CG coped.
    current = energy <= 1e3 * x.size * jnp.sum((curvature + damping) * step.d**2)
    if penalty.separable:
        curvature = certificate.with_flat_floor(penalty, curvature, task.metric, scale, magnitude)
    evidence = certificate.Evidence(x, corrected, energy, curvature, scale)

    arrived = (task.mu > 0) & jnp.all((mu <= task.mu) | (penalty.tau == 0))
    worth_checking = (polishing | arrived) & (step.decrement <= 100 * task.tol * scale)
    if penalty.separable:
        proof = _prove(task, phi, step.d, evidence, worth_checking)
    else:
        divergence = partial(phi.divergence, step.d)
        coupled = certify_coupled(psi, step, task.mu, task.tol, evidence, divergence)
        proof, imbalance, dual, rounding = coupled
        proof = proof._replace(error=jnp.where(arrived | (task.mu == 0), proof.error, jnp.inf))
        excess = smoothing_excess(task, step.x, mu, scale)
        arrived |= excess <= 1
    if task.model.foreign:
        proof = _doubt(task, phi, step.d, free, evidence, proof)
    concave = energy < -jnp.sqrt(eps) * jnp.sum(abs(diagonal) * step.d**2 + abs(step.d * bent))
    concave |= jnp.any(diagonal < -jnp.sqrt(eps) * (task.metric + jnp.max(curvature)))
    seen = Observation(
        step=step._replace(x=moved),
        mu=mu,
        objective=objective,
        scale=scale,
        noise=16 * eps * scale + (2 * eps) ** 2 * jnp.sum(curvature * x * x),
        proof=proof,
        solved=current & (jnp.linalg.norm(miss) <= 2 * control.eta * jnp.linalg.norm(gradient)),
        arrived=arrived,
        rough=rough,
        finite=jnp.isfinite(objective) & jnp.all(jnp.isfinite(phi.gradient + diagonal + corrected)),
        concave=concave,
        worn=phi.worn(scale),
    )
    if not penalty.separable:
        seen = seen._replace(noise=seen.noise + rounding)
    following, control = advance(task, state.iterate, control, seen)
    if not penalty.separable:
        control = revised(task, state.control, control, excess, proof.error, imbalance)
        following = following._replace(y=jnp.where(proof.error <= task.tol, dual, following.y))
    history = state.history and _record(task, state, seen)
    witness = Witness(x, step.d, corrected, curvature)
    return State(following, control, witness, preconditioner, history)


def _face(task: Task, state: State, phi: Local) -> Face:
    penalty, control, x, y = task.penalty, state.control, state.iterate.x, state.iterate.y
    metric = penalty.blockwise(task.metric)
    mu = jnp.maximum(control.level * lax.rsqrt(metric), task.mu)
    if not penalty.separable:
        return Face(Smoothed(penalty, x, y, mu), jnp.ones(x.shape, bool), jnp.bool_(False), mu)

    # In the polish, a zero block that violates optimality enters from a seed of rounding size,
    # which gives it a sign.
    polishing, tau = control.polish > 0, penalty.tau
    zero, force = (penalty.norm(x) == 0) & (tau > 0), penalty.norm(phi.gradient)
    eps = jnp.finfo(x.dtype).eps
    margin = jnp.minimum(task.tol, jnp.sqrt(eps)) / 10 + 4 * eps
    entering = polishing & control.settled & zero & (force > tau * (1 + margin))
    seeded = jnp.where(entering, -eps * phi.gradient / metric, x)
    size = penalty.norm(seeded)
    signed = polishing & (size > 0)
    y = jnp.where(polishing, seeded / jnp.where(signed, size, 1), y)
    psi = Smoothed(penalty, seeded, y, jnp.where(signed, 0, mu))
    return Face(psi, ~polishing | signed | (tau == 0), entering, mu)


def _prove(
    task: Task, phi: Local, d: Array, evidence: certificate.Evidence, wanted: Array
) -> certificate.Certificate:
    def prove() -> certificate.Certificate:
        divergence = partial(phi.divergence, d)
        return certificate.certify(task.penalty, task.mu, task.tol, evidence, divergence)

    unknown = (jnp.asarray(value, d.dtype) for value in (jnp.nan, jnp.inf, jnp.inf))
    return lax.cond(wanted, prove, lambda: certificate.Certificate(*unknown))


def _doubt(
    task: Task,
    phi: Local,
    d: Array,
    free: Array,
    evidence: certificate.Evidence,
    proof: certificate.Certificate,
) -> certificate.Certificate:
    """Withdraw a proof about a user's function if its quadratic model fails along `d`."""

    def checked() -> Array:
        # Twice as far, since a step tends to end just short of where a hinge's curvature does.
        actual = (task.model.gradient(evidence.x + 2 * d) + phi.gradient) / 2
        holds = certificate.foreseen(actual, phi.gradient, task.tol, evidence, free)
        return jnp.where(holds, proof.error, jnp.inf)

    return proof._replace(error=lax.cond(proof.error <= task.tol, checked, lambda: proof.error))


def _record(task: Task, state: State, seen: Observation) -> History:
    step, penalised = seen.step, jnp.broadcast_to(task.penalty.tau > 0, seen.mu.shape)
    mu = jnp.sum(jnp.where(penalised, seen.mu, 0)) / jnp.maximum(penalised.sum(), 1)
    row = History(
        objective=task.model(step.x) + task.penalty(step.x),
        mu=jnp.where(state.control.polish > 0, 0, mu),
        decrement=step.decrement,
        step_length=step.length,
    )

    def write(column: Array, value: Any) -> Array:
        return column.at[state.control.steps].set(value.astype(column.dtype), mode="drop")

    return jax.tree.map(write, state.history, row)
