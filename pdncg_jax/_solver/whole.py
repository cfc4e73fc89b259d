"""The driver for a problem taken whole. Its sizes are fixed, so it also runs under `jit`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdncg_jax._arrays import Array, resident
from pdncg_jax._losses.model import Local, Model
from pdncg_jax._newton.probing import probed
from pdncg_jax._penalties.norms import Penalty
from pdncg_jax._programs import bounded_jit
from pdncg_jax._solver.loop import course, run
from pdncg_jax._solver.narrowing import narrowed
from pdncg_jax._solver.pacing import Pacer
from pdncg_jax._solver.state import (
    Claim,
    Iterate,
    Outcome,
    State,
    Task,
    Witness,
    claim,
    empty_history,
    unit_metric,
)
from pdncg_jax._solver.status import RUNNING, Status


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
    settings, state = _begin(model, penalty, x0, mu, tol, valid, hints, length)
    task = Task(model, penalty, *settings)
    if eager:
        return _conclude(task, pacer.finish(task, state))
    until = np.int32(pacer.max_steps)
    return _conclude(task, run(task, narrowed(task, state, until), until))


@bounded_jit(static_argnames="length", inline=True)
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
    settings = metric, mu, tol, at_zero, jnp.zeros_like(tol), jnp.bool_(False)
    task = Task(model, penalty, *settings)
    y, control = course(penalty).begin(task, phi, preconditioner.effort())
    control = control._replace(status=jnp.where(valid, RUNNING, Status.INVALID_INPUT).astype("i4"))
    witness = Witness(x, zero, phi.gradient, metric)
    history = empty_history(length, x.dtype)
    state = State(Iterate(x, y, x, y, x), control, witness, preconditioner, history)
    return settings, state


@bounded_jit(inline=True)
def _conclude(task: Task, state: State) -> tuple[Outcome, Claim]:
    control, x = state.control, state.iterate.best_x
    objective = task.model(x) + task.penalty(x)
    y, gap, residual, mu = course(task.penalty).conclude(task, state)
    status = jnp.where(control.status == RUNNING, Status.OUT_OF_STEPS, control.status).astype("i4")
    outcome = Outcome(x, y, objective, status, gap, residual, control.steps, state.history, mu)
    curvature = state.witness.curvature
    return outcome, claim(state.witness.corrected, curvature, x, task.at_zero, objective, task.tol)
