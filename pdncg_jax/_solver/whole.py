"""Solves a problem whole: a function of unknown structure, or a penalty that is not separable."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdncg_jax._arrays import Array, is_concrete, resident
from pdncg_jax._losses.model import Local, Model, perturbation
from pdncg_jax._newton.probing import probed
from pdncg_jax._penalties.norms import Penalty
from pdncg_jax._programs import bounded_jit
from pdncg_jax._solver.bursts import run_in_bursts
from pdncg_jax._solver.lanes import Lanes, blank, recorded, stacked
from pdncg_jax._solver.loop import schedule
from pdncg_jax._solver.problem import Problem
from pdncg_jax._solver.progress import Progress
from pdncg_jax._solver.state import (
    Entry,
    Iterate,
    Linearisation,
    Outcome,
    Solution,
    State,
    Task,
    empty_history,
    start_scale,
    unit_metric,
)
from pdncg_jax._solver.status import RUNNING, Status
from pdncg_jax._staging import piece, repeat


def solve_whole(model: Model, problem: Problem, progress: Progress | None) -> Solution:
    """Each lane starts from the answer of the one before."""
    lanes, length = Lanes.of(problem.scales, problem.valid), problem.max_steps * problem.history
    eager = is_concrete((model, problem))
    model = resident(model) if eager else model  # once, not at every call

    def solve(turn: Array, x: Array) -> Solution:
        penalty, valid = lanes.at(turn, problem.penalty)
        settings, state = _begin(
            model, penalty, x, problem.mu, problem.tol, valid, problem.hints, length
        )
        task = Task(model, *settings)
        entry = _conclude(task, run_in_bursts(task, state, problem.budget, progress))
        if progress:
            progress.round(entry.outcome, turn + 1)
        return Solution(entry, task.metric, task.at_zero)

    def advance(carry: tuple[Array, Array, Solution]) -> tuple[Array, Array, Solution]:
        turn, x, so_far = carry
        found = solve(turn, x)
        results = recorded(so_far.entries, lanes.place(turn), found.entries)
        return turn + 1, found.entries.outcome.x, found._replace(entries=results)

    count, x0, first = len(lanes.order), problem.x0, np.int32(0)
    if eager:
        empty = Solution({}, None, None)
    elif count == 1:
        found = solve(first, x0)
        return found._replace(entries=jax.tree.map(lambda leaf: leaf[None], found.entries))
    else:
        shapes = jax.eval_shape(solve, first, x0)
        empty = Solution(blank(shapes.entries, count, False), x0, jnp.zeros((), x0.dtype))
    found = repeat(lambda carry: carry[0] < count, advance, (first, x0, empty))[2]
    return found._replace(entries=stacked(found.entries))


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
) -> tuple[tuple[Any, ...], State]:
    """`hints` are the user's Hessian diagonal and preconditioner, or None."""
    penalty, pinned = penalty.pinned()
    zero, origin, x0 = jnp.zeros_like(x0), penalty.origin(x0), jnp.where(pinned, 0, x0)
    at_zero = model(origin)

    def start(t: Array) -> Array:
        return jnp.where(t > 0, penalty.clip(t * x0), origin)

    x = start(start_scale(lambda t: model(start(t)) + penalty(start(t)), at_zero + penalty(origin)))
    phi = Local(model, x)
    phi.gradient = jnp.where(pinned, 0, phi.gradient)
    preconditioner = probed(phi, penalty, *hints)
    size = abs(phi.value) + penalty(x) + jnp.where(jnp.isfinite(at_zero), abs(at_zero), 0)
    force = abs(phi.gradient) + (penalty.tau if penalty.separable else 0)
    metric = unit_metric(preconditioner.diagonal(phi), force, size)
    settings = penalty, pinned, metric, mu, tol, at_zero, jnp.zeros_like(tol), jnp.bool_(False)
    y, control = schedule(penalty).begin(Task(model, *settings), phi, preconditioner.effort())
    control = control._replace(status=jnp.where(valid, RUNNING, Status.INVALID_INPUT).astype("i4"))
    last, history = Linearisation(x, zero, phi.gradient, metric), empty_history(length, x.dtype)
    iterate = Iterate.of(penalty, x, y, x, y, x)
    return settings, State(iterate, control, last, preconditioner, history)


@piece
def _conclude(task: Task, state: State) -> Entry:
    control, x = state.control, state.iterate.best_x
    objective = task.model(x) + task.penalty(x)
    y, gap, residual, mu = schedule(task.penalty).conclude(task, state)
    proved = (not task.penalty.separable) & (control.least_error <= task.tol)  # before its polish
    cut_short = jnp.where(proved, Status.CONVERGED, Status.OUT_OF_STEPS)
    status = jnp.where(control.status == RUNNING, cut_short, control.status).astype("i4")
    if task.model.user_defined and not task.model.has_rows:
        doubted = (status == Status.CONVERGED) & _unresolved(task, x, objective)
        status = jnp.where(doubted, Status.STALLED, status).astype("i4")
    outcome = Outcome(x, y, objective, status, gap, residual, control.steps, state.history, mu)
    return Entry(outcome, state.last.corrected)


def _unresolved(task: Task, x: Array, objective: Array) -> Array:
    """Whether the perturbation of a user's zeros could hide a gain that matters.

    That takes a solution whose natural size is below the perturbation.
    """
    share = jnp.where((x == 0) & ~task.pinned, jnp.sqrt(task.metric) * perturbation(x.dtype), 0)
    hidden = jnp.finfo(x.dtype).eps * jnp.sum(share) ** 2
    return (objective != 0) & (hidden > task.tol * abs(objective))
