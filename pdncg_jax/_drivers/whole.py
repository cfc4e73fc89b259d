"""The driver for a problem taken whole. Its sizes are fixed, so it also runs under `jit`."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdncg_jax._arrays import Array, resident
from pdncg_jax._drivers import certificate
from pdncg_jax._drivers.coupled_schedule import FIRST_LIMIT, limit_smoothing
from pdncg_jax._drivers.loop import run
from pdncg_jax._drivers.narrowing import narrowed
from pdncg_jax._drivers.pacing import Pacer
from pdncg_jax._drivers.state import (
    Claim,
    Iterate,
    Outcome,
    State,
    Task,
    Witness,
    claim,
    empty_history,
    first_control,
    first_level,
    unit_metric,
)
from pdncg_jax._drivers.status import RUNNING, Status
from pdncg_jax._losses.model import Local, Model
from pdncg_jax._newton.probing import probed
from pdncg_jax._penalties.norms import Penalty
from pdncg_jax._penalties.smoothing import radius


def solve_whole(
    model: Model,
    penalty: Penalty,
    x0: Array,
    mu: Array,
    tol: Array,
    valid: Array,
    hints: tuple[Any, Any],
    pacer: Pacer,
    history: bool,
    eager: bool,
) -> tuple[Outcome, Claim]:
    """`hints` are the user's Hessian diagonal and preconditioner, or None."""
    length = pacer.max_steps if history else 0
    if eager:
        model = resident(model)  # once, not at every call
    start, state = _begin(model, penalty, x0, mu, tol, valid, hints, length)
    task = Task(model, penalty, *start)
    if eager:
        return _conclude(task, pacer.finish(task, state))
    until = np.int32(pacer.max_steps)
    return _conclude(task, run(task, narrowed(task, state, until), until))


@partial(jax.jit, static_argnames="length", inline=True)
def _begin(
    model: Model,
    penalty: Penalty,
    x0: Array,
    mu: Array,
    tol: Array,
    valid: Array,
    hints: tuple[Any, Any],
    length: int,
) -> tuple[tuple[Array, ...], State]:
    zero = jnp.zeros_like(x0)
    at_zero, at_start = jax.lax.map(lambda x: model(x) + penalty(x), jnp.stack([zero, x0]))
    x = jnp.where(jnp.isfinite(at_zero) & ~(at_start <= at_zero), zero, x0)  # the better start
    phi = Local(model, x)
    preconditioner = probed(phi, penalty, *hints)
    size = abs(phi.value) + penalty(x) + jnp.where(jnp.isfinite(at_zero), abs(at_zero), 0)
    force = abs(phi.gradient) + (penalty.tau if penalty.separable else 0)
    metric = unit_metric(preconditioner.diagonal(phi), force, size)
    level = first_level(penalty, x, phi.gradient, metric)

    z = penalty.apply(x)
    y = z / jnp.where(penalty.norm(z) > 0, penalty.norm(z), 1)
    polish = jnp.bool_(False)
    if penalty.separable:  # a warm start, or one that no penalised block wants to leave
        content = jnp.all((penalty.norm(phi.gradient) <= penalty.tau) | (penalty.tau == 0))
        polish = (mu == 0) & (jnp.any(x != 0) | content)
    control = first_control(level, polish, *preconditioner.effort(), x.dtype)
    if not penalty.separable:  # only a factorisation copes with the penalty's matrix
        y = z / radius(
            penalty, z, jnp.maximum(level * jax.lax.rsqrt(penalty.blockwise(metric)), mu)
        )
        control = first_control(level, polish, FIRST_LIMIT, True, x.dtype)
    control = control._replace(status=jnp.where(valid, RUNNING, Status.INVALID_INPUT).astype("i4"))
    witness = Witness(x, zero, phi.gradient, metric)
    history = empty_history(length, x.dtype)
    state = State(Iterate(x, y, x, y, x), control, witness, preconditioner, history)
    return (metric, mu, tol, at_zero, jnp.zeros_like(tol), jnp.bool_(False)), state


@partial(jax.jit, inline=True)
def _conclude(task: Task, state: State) -> tuple[Outcome, Claim]:
    control, penalty, model = state.control, task.penalty, task.model
    converged, x, y = control.status == Status.CONVERGED, state.iterate.best_x, state.iterate.y
    objective = model(x) + penalty(x)
    gap, residual = control.gap, control.residual
    if penalty.separable:
        y = certificate.dual_variable(penalty, x, state.witness.corrected, task.mu)

        def uncorrected() -> tuple[Array, Array]:
            """What can be said of a point for which no Newton system was solved."""
            phi, curvature = Local(model, x), state.witness.curvature
            scale = certificate.problem_scale(
                penalty, x, task.mu, phi.value, task.at_zero, curvature, task.tol
            )
            evidence = certificate.Evidence(x, phi.gradient, 0.0, curvature, scale)
            divergence = partial(phi.divergence, jnp.zeros_like(x))
            return certificate.certify(penalty, task.mu, task.tol, evidence, divergence)[:2]

        gap, residual = jax.lax.cond(converged, lambda: (gap, residual), uncorrected)
    status = jnp.where(control.status == RUNNING, Status.OUT_OF_STEPS, control.status).astype("i4")
    mu = task.mu
    if not penalty.separable:
        mu = jnp.maximum(control.level * jax.lax.rsqrt(penalty.blockwise(task.metric)), mu)
        mu = limit_smoothing(penalty, x, y, mu, task.metric)
    outcome = Outcome(x, y, objective, status, gap, residual, control.steps, state.history, mu)
    curvature = state.witness.curvature
    return outcome, claim(state.witness.corrected, curvature, x, task.at_zero, objective, task.tol)
