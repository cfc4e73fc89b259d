"""How the search begins, and what it makes of each round: go on, or turn to the next lane."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._arrays import Array, either, gathered
from pdncg_jax._losses.expansion import Expansion
from pdncg_jax._penalties.smoothing import unresisted_at_zero
from pdncg_jax._solver.certificate import dual_variable, pinning_force
from pdncg_jax._solver.rounds.screening import Screening, Verdict, judge
from pdncg_jax._solver.rounds.setup import Setup
from pdncg_jax._solver.rounds.working_set import (
    Search,
    Tally,
    WorkingSet,
    no_columns,
    opened,
    restarted,
    restricted,
    surveyed,
)
from pdncg_jax._solver.state import (
    Control,
    Entry,
    Outcome,
    State,
    empty_history,
    first_control,
    start_scale,
    unit_metric,
)
from pdncg_jax._solver.status import PAUSED, RUNNING, Status
from pdncg_jax._staging import brief_piece

MOST_STALLS = 2  # a fresh expansion removes rounding, or nothing will
SPARE_ROUNDS = 8  # beyond one for each step


@brief_piece
def better_start(setup: Setup, rows: Any, origin: Expansion, z: Array) -> tuple[Array, Array]:
    """The best point on the way from the origin to the user's, whose scores are `z`."""
    penalty = setup.lanes.at(0, setup.penalty)[0]
    nearest, l2 = penalty.origin(setup.start), 0 if setup.l2 is None else setup.l2
    tilt = 0 if setup.tilt is None else setup.tilt

    def point(t: Array) -> tuple[Array, Array]:
        x, scores = (1 - t) * nearest + t * setup.start, (1 - t) * origin.z + t * z
        return either(t > 0, (penalty.clip(x), scores), (nearest, origin.z))

    def rest(x: Array) -> Array:
        return penalty(x) + jnp.sum((l2 * x / 2 + tilt) * x)

    def objective(t: Array) -> Array:
        x, scores = point(t)
        return rows(scores).astype(z.dtype) + rest(x)

    return point(start_scale(objective, origin.value + rest(nearest)))


@brief_piece
def begin(
    setup: Setup, origin: Expansion, here: Expansion, gradient: Array, norms: Array
) -> tuple[Any, ...]:
    """The setup's metric, unit and value at zero, and the search and best entry before a round."""
    at_zero, x = origin.value, setup.start
    ridge = 0 if setup.l2 is None else setup.l2
    force = jnp.sqrt(jnp.sum(here.slope**2) / setup.rows)
    size = jnp.fmax(abs(here.value), jnp.where(jnp.isfinite(at_zero), abs(at_zero), 0))
    curvature = here.curvature.sum() / setup.rows / setup.width
    metric = (
        jnp.repeat(norms, setup.width) * unit_metric(curvature, force, size / setup.rows) + ridge
    )
    metric = jnp.where(metric > 0, metric, 1)
    setup = replace(setup, metric=metric, unit=lax.rsqrt(setup.penalty.blockwise(metric)))

    control, no = first_control(0.0, False, 0, True, setup.dtype), jnp.bool_(False)
    history, gradient = empty_history(setup.history, setup.dtype), gradient.ravel() + ridge * x
    gradient += 0 if setup.tilt is None else setup.tilt
    search = Search(np.int32(0), _first_tally(size), control, history, gradient, ~no, 0, no, no, 0)
    nan, status = control.gap, control.status
    outcome = Outcome(x, x, nan, status, nan, nan, control.steps, history, setup.mu)
    best = Entry(outcome, gradient if setup.user_defined else None)
    return metric, setup.unit, at_zero, surveyed(setup, search, no_columns(setup), no), best


def _first_tally(gap: Array) -> Tally:
    zero, far = jnp.int32(0), jnp.full_like(gap, jnp.inf)
    return Tally(zero, zero, zero, zero, zero, far, far, gap, far)


@brief_piece
def conclude(
    setup: Setup,
    rows: Any,
    search: Search,
    chosen: WorkingSet,
    end: State,
    seen: Screening,
    best: Entry,
    excused: Array,
) -> tuple[Search, WorkingSet, Entry]:
    """Judge the round that went from `chosen` to `end`, and make ready for the next.

    `best` is what the lane would return if it ended now. `excused` says that CG left rows out.
    """
    penalty, control = setup.lanes.at(search.turn, setup.penalty)[0], end.control
    verdict = judge(setup, rows, penalty, chosen, end.last, seen)
    tally = _tallied(search, control, verdict, excused)
    whole = len(chosen.columns) == setup.total
    # Unless the loss is its own quadratic model, only the loop can vouch for that model.
    sound = seen.corrected if setup.quadratic else control.status == Status.CONVERGED
    proved = sound & (verdict.proof.error <= setup.tol) & (whole or not setup.smoothed)
    status = _status(setup, control, tally, proved)

    # Dropping or seeding columns can leave the domain of the loss. The whole matrix needs neither.
    strayed = (status == Status.NOT_FINITE) & jnp.isfinite(search.gradient).all() & (not whole)
    done = (status != RUNNING) & ~strayed
    better = proved | (search.tally.rounds == 0) | (verdict.objective <= best.outcome.objective)
    better |= setup.smoothed & jnp.isfinite(verdict.objective)  # there the latest is the best
    best = either(better, _entry(setup, penalty, chosen, seen.x, verdict), best)
    best = best._replace(
        outcome=best.outcome._replace(status=status, steps=control.steps, history=end.history)
    )

    iterate = end.iterate
    iterate = either(done, iterate._replace(x=seen.x, kept_x=seen.x, kept_y=iterate.y), iterate)
    finished = ~done & _has_ended(control)
    search = search._replace(
        turn=search.turn + done,
        tally=either(done | strayed, _first_tally(verdict.scale), tally),
        control=_resumed(control)._replace(steps=jnp.where(done, 0, control.steps)),
        history=either(done, empty_history(setup.history, setup.dtype), end.history),
        gradient=jnp.where(strayed, search.gradient, verdict.gradient),
        cold=strayed,
        rebuild=control.stale,
    )
    chosen = restricted(setup, search, chosen._replace(iterate=iterate))
    search = surveyed(setup, search, chosen, finished)
    search = search._replace(room=jnp.where(strayed, setup.total, search.room))
    return *opened(setup, search, chosen), best


def _has_ended(control: Control) -> Array:
    return (control.status == Status.CONVERGED) | (control.status == Status.STALLED)


def _tallied(search: Search, control: Control, verdict: Verdict, excused: Array) -> Tally:
    old, objective = search.tally, verdict.objective
    idle = ~((objective < old.least_objective) | (control.level < old.least_level))
    # While smoothing, x moves far enough for light rows to gain weight. That is no shortfall.
    excused &= (control.polish == 0) & (control.steps > search.control.steps + 1)
    short = (control.stale | (control.strong & ~search.control.strong)) & ~excused
    return Tally(
        rounds=old.rounds + 1,
        idle=old.idle + idle,
        idle_in_a_row=(old.idle_in_a_row + 1) * idle,
        stalls=old.stalls + (_has_ended(control) & ~verdict.outside),
        shortfalls=old.shortfalls + short,
        least_objective=jnp.fmin(old.least_objective, objective),
        least_level=jnp.fmin(old.least_level, control.level),
        gap=jnp.fmin(verdict.proof.error, 1) * verdict.scale,
        gain=old.least_objective - objective,
    )


def _status(setup: Setup, control: Control, tally: Tally, proved: Array) -> Array:
    failed = (control.status > Status.STALLED) & ~proved
    spent = (control.steps >= setup.max_steps) | (tally.rounds - SPARE_ROUNDS >= setup.max_steps)
    return jnp.select(
        [proved, failed, tally.stalls > MOST_STALLS, spent],
        [Status.CONVERGED, control.status, Status.STALLED, Status.OUT_OF_STEPS],
        RUNNING,
    ).astype(np.int32)


def _resumed(control: Control) -> Control:
    """A round that only paused goes on where it was."""
    fresh = restarted(control)
    kept = {name: getattr(control, name) for name in ("eta", "settled", "idle", "least_error")}
    return either(
        control.status == PAUSED, fresh._replace(lingered=control.lingered, **kept), fresh
    )


def _entry(setup: Setup, penalty: Any, chosen: WorkingSet, x: Array, verdict: Verdict) -> Entry:
    own, gradient = setup.coordinates(chosen.columns), verdict.gradient
    penalty, pinned = penalty.pinned()
    force = unresisted_at_zero(penalty, gradient)
    y = -force / jnp.where(penalty.tau > 0, jnp.maximum(penalty.tau, penalty.norm(force)), jnp.inf)
    y = jnp.where(pinned, -pinning_force(penalty, gradient), y)
    inside = dual_variable(chosen.penalty, x, gathered(gradient, own), setup.mu)
    y = y.at[jnp.where(chosen.pinned, len(y), own)].set(inside, mode="drop")
    x, zero = jnp.zeros_like(y).at[own].set(x, mode="drop"), np.int32(0)
    history = empty_history(setup.history, setup.dtype)
    outcome = Outcome(x, y, verdict.objective, zero, *verdict.proof[:2], zero, history, setup.mu)
    return Entry(outcome, gradient if setup.user_defined else None)
