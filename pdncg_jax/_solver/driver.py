"""The driver: `init` and `advance`, which every solve goes through.

A round runs the compiled loop on a working set of columns, which may be all of them. Then the loss
is screened, which proves the answer or finds the columns that should enter. One loop of rounds goes
through every value of tau and every reweighting, and keeps its set and preconditioner for as long
as they serve. Nothing here asks whether values are known: `host.py` calls the same functions.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._arrays import Array, Flag, either, namespace
from pdncg_jax._penalties.interior import Bounds, Corner
from pdncg_jax._solver import loop
from pdncg_jax._solver.costs import Plan
from pdncg_jax._solver.linear import Linear
from pdncg_jax._solver.opaque import Opaque
from pdncg_jax._solver.reweighting import Series, drop_at, first_series, reweighted
from pdncg_jax._solver.setup import Setup
from pdncg_jax._solver.state import (
    JOIN,
    Control,
    Entry,
    Iterate,
    Linearisation,
    LoopState,
    Outcome,
    Solution,
    Start,
    Subproblem,
    Task,
    Verdict,
    empty_history,
    first_control,
)
from pdncg_jax._solver.status import PAUSED, RUNNING, Status
from pdncg_jax._solver.working_set import (
    Pauses,
    Search,
    Tally,
    WorkingSet,
    choose,
    find_originals,
    restarted,
    restricted,
    surveyed,
    widened,
)
from pdncg_jax._staging import brief_piece

MOST_STALLS = 2  # a fresh expansion removes rounding, or nothing will
SPARE_ROUNDS = 8  # beyond one for each step
# A long column can violate optimality by much, and have next to nothing to gain. So the columns
# beyond a set are taken to hold at most this many times what the last round gained.
LOOSEST = 30

Loss = Linear | Opaque


class DriverState(NamedTuple):
    search: Search
    chosen: WorkingSet
    best: Entry  # what the present point would return if it ended now
    series: Series | None
    curvature: Array | None = None  # of each row, at the last screening
    results: Entry | None = None  # of all points, if there are several and they are kept here


def solve(
    setup: Setup, loss: Loss, plans: list[Plan], budget: Array | float = np.inf
) -> tuple[Solution, Array]:
    """The whole solve as one program, and whether the `budget` of each plan sufficed."""
    setup, state, _ = init(setup, loss)
    state = with_results(setup, state)
    for plan in plans:
        state = advance(setup, loss, plan, fitted(setup, plan, state), budget)
    finished = state.search.turn == setup.path.count
    return Solution(result(state), setup.metric, setup.at_zero), finished


def init(setup: Setup, loss: Loss) -> tuple[Setup, DriverState, Array]:
    """The setup with its units, the state before a round, and the redundancy of the columns."""
    drop = drop_at(setup, np.int32(0), setup.start) if setup.concave else None
    start = loss.start(setup, drop)
    setup = replace(setup, start=start.x, metric=start.metric, at_zero=start.at_zero)
    originals, state = _first_state(setup, drop, start._replace(curvature=None))
    state = state._replace(curvature=start.curvature)
    return replace(setup, originals=originals), state, start.redundancy


@brief_piece
def _first_state(setup: Setup, drop: Array | None, start: Start) -> tuple[Any, DriverState]:
    setup = replace(setup, originals=find_originals(setup, start.gradient))
    control, history = _begun(setup, 0), empty_history(setup.history, setup.dtype)
    x, y, no = start.x, jnp.zeros_like(setup.penalty.apply(start.x)), jnp.bool_(False)
    zero: Any = np.int32(0)
    tally, pauses = Tally.first(start.size), Pauses.never(setup.dtype)
    first = zero, drop, tally, control, history, start.gradient
    search = Search(*first, no | setup.sets, ~no, no, room=zero, outside=zero, pauses=pauses)
    chosen = WorkingSet(jnp.arange(setup.total, dtype=np.int32), Iterate.at(setup.penalty, x, y))
    if setup.sets:  # the first plan will choose the first set
        chosen = jax.tree.map(lambda array: array[:0], chosen)
    else:
        chosen = restricted(setup, search, chosen)

    mu = setup.mu if setup.penalty.separable else setup.penalty.blockwise(x)
    nan, status, steps = control.gap, control.status, control.steps
    best = Entry(Outcome(x, y, nan, status, nan, nan, steps, history, mu), start.reported)
    series = None if drop is None else first_series(best, drop)
    return setup.originals, DriverState(
        surveyed(setup, search, chosen, no, no), chosen, best, series
    )


def _begun(setup: Setup, turn: Array | int) -> Control:
    status = jnp.where(setup.path.at(turn, setup.penalty)[1], RUNNING, Status.INVALID_INPUT)
    return first_control(setup.dtype)._replace(status=status.astype(np.int32))


def with_results(setup: Setup, state: DriverState) -> DriverState:
    count, xp = len(setup.path.order), namespace(state.search.turn)
    room = jax.tree.map(lambda leaf: xp.zeros((count, *leaf.shape), leaf.dtype), state.best)
    return state._replace(results=room) if count > 1 else state


def result(state: DriverState) -> Entry:
    """The entries of the points, stacked."""
    return state.results or jax.tree.map(lambda leaf: leaf[None], state.best)


def fitted(setup: Setup, plan: Plan, state: DriverState) -> DriverState:
    """The state in the shapes that the plan needs."""
    search, chosen = state.search, state.chosen
    if len(chosen.columns) < plan.capacity:
        chosen = widened(setup, chosen, plan.capacity)
        search = search._replace(reselect=np.True_)
    if bool(chosen.iterate.pairs) != plan.corrected:
        zeros = np.zeros((2, plan.capacity * setup.width), setup.dtype)
        pairs: tuple[Corner | Bounds, ...]
        pairs = Corner(zeros, zeros, zeros[0]), Bounds(zeros, zeros, zeros)
        pairs = pairs[: plan.corrected * (1 + (setup.penalty.box is not None))]
        pending = search.control.pending.clip(np.int32(JOIN))
        search = search._replace(control=search.control._replace(pending=pending))
        chosen = chosen._replace(iterate=chosen.iterate._replace(pairs=pairs))
    return state._replace(search=search, chosen=chosen)


def suits(setup: Setup, plan: Plan, search: Search) -> Array:
    """Whether the solve goes on, and may do so by this plan."""
    running, affordable = search.turn < setup.path.count, search.control.spent <= plan.allowance
    return running & affordable & (search.room <= plan.capacity)


def advance(
    setup: Setup, loss: Loss, plan: Plan, state: DriverState, budget: Array | float
) -> DriverState:
    """Take rounds for as long as the plan suits them, or until they have cost the `budget`."""

    def going(carry: tuple[Any, ...]) -> Array:
        return suits(setup, plan, carry[0].search) & (carry[1] > 0)

    def on_one_set(carry: tuple[DriverState, Any]) -> tuple[DriverState, Any]:
        state, left = carry
        if setup.sets:
            present = state.search, state.chosen
            search, chosen = lax.cond(
                present[0].reselect, partial(choose, setup, *present), lambda: present
            )
            state = state._replace(search=search, chosen=chosen)
        state, sub = entered(setup, loss, plan, state, loss.restricted(state.chosen.columns))

        def one(carry: tuple[DriverState, Array, Any]) -> tuple[DriverState, Array, Any]:
            state, left, preconditioner = carry
            before, warm = state.search.control.spent, sub._replace(preconditioner=preconditioner)
            limited = replace(plan, allowance=jnp.minimum(plan.allowance, before + left))
            state, end = one_round(setup, loss, limited, warm, state, loop.run)
            cost = end.control.spent - before + plan.prices.survey
            return state, left - cost, end.preconditioner

        start = state, left, sub.preconditioner
        return lax.while_loop(lambda c: going(c) & ~c[0].search.rebuild, one, start)[:2]

    state = state._replace(chosen=restricted(setup, state.search, state.chosen))
    return lax.while_loop(going, on_one_set, (state, jnp.asarray(budget, setup.dtype)))[0]


def entered(
    setup: Setup, loss: Loss, plan: Plan, state: DriverState, part: Any
) -> tuple[DriverState, Subproblem]:
    """The subproblem on the state's set, whose columns are `part`, with a new preconditioner."""
    search = state.search
    sub = loss.subproblem(setup, plan, part, search, state.chosen, state.curvature)
    spent, yes = search.control.spent + plan.prices.layout, np.bool_(sub.strong)
    spent = either(spent < plan.allowance, spent, plan.allowance)  # so that a round follows
    control = search.control._replace(limit=sub.limit, strong=yes, stale=yes, spent=spent)
    return state._replace(search=search._replace(control=control, rebuild=np.False_)), sub


def one_round(
    setup: Setup,
    loss: Loss,
    plan: Plan,
    sub: Subproblem,
    state: DriverState,
    run: Callable[[Task, LoopState, Array], LoopState],
) -> tuple[DriverState, LoopState]:
    search, chosen = state.search, state.chosen
    task = Task(
        loss.model(setup, sub, chosen),
        *(chosen.penalty, chosen.pinned, chosen.metric, setup.mu, setup.tol, setup.at_zero),
        constant=chosen.constant,
        gap=search.tally.gap,
        pause=_pause(plan, search.pauses),
        renewable=sub.renewable,
        prices=plan.prices,
        allowance=plan.allowance,
        corrected=plan.corrected,
        smoothed=setup.smoothed,
    )
    x = chosen.iterate.x
    last = Linearisation(x, x, chosen.gradient, chosen.metric)
    begun = LoopState(chosen.iterate, search.control, last, sub.preconditioner, search.history)
    end = run(task, begun, setup.max_steps)
    seen = loss.screen(setup, sub, task, end)
    brief, flags = end._replace(preconditioner=None), (sub.excused, sub.renewable)
    state = _conclude(setup, plan, state._replace(curvature=None), brief, seen, *flags)
    return state._replace(curvature=seen.curvature), end


def _pause(plan: Plan, pauses: Pauses) -> Array:
    """That which suits the plan. Cheap steps just finish a set that is likely to be the last."""
    cheap: Any = plan.prices.step + 10 * plan.prices.product <= plan.prices.survey
    pause = pauses.corrected if plan.corrected else either(cheap, pauses.cheap, pauses.costly)
    return either(cheap & pauses.last, np.zeros((), pause.dtype), pause)


@brief_piece
def _conclude(
    setup: Setup,
    plan: Plan,
    state: DriverState,
    end: LoopState,
    seen: Any,
    excused: Flag,
    renewable: Flag,
) -> DriverState:
    """Judge the round that came to this `end`, and make ready for the next.

    `excused` says that CG left rows out.
    """
    search, chosen, control = state.search, state.chosen, end.control
    verdict: Verdict = seen.verdict(setup, search, chosen, end)
    tally, whole = _tallied(plan, search, end, verdict, excused), plan.capacity == setup.total
    status = _status(setup, control, tally, verdict.status)

    # Dropping or seeding columns can leave the domain of the loss. The whole matrix needs neither.
    strayed = (status == Status.NOT_FINITE) & jnp.isfinite(search.gradient).all() & (not whole)
    solved, objective = (status != RUNNING) & ~strayed, verdict.entry.outcome.objective
    better = (
        verdict.latest | (search.tally.rounds == 0) | (objective <= state.best.outcome.objective)
    )
    best = either(better, verdict.entry, state.best)
    outcome = best.outcome._replace(status=status, steps=control.steps, history=end.history)
    best, done, series, drop = best._replace(outcome=outcome), solved, state.series, None
    if series is not None:
        old = series
        best, series = lax.cond(
            solved, lambda: reweighted(setup, search.turn, old, best), lambda: (best, old)
        )
        done = solved & (best.outcome.status != RUNNING)
        following = first_series(best, drop_at(setup, search.turn + 1, best.outcome.x))
        series = either(done, following, series)
        drop = series.following
    results = state.results and jax.tree.map(
        lambda stack, leaf: stack.at[setup.path.place(search.turn)].set(leaf), state.results, best
    )

    turn, spent = search.turn + done, control.spent + plan.prices.survey
    follows = len(setup.path.order) > 1 or series is not None  # else XLA drops the code for it
    anew = (solved & follows) | strayed
    begun = _begun(setup, turn)._replace(steps=jnp.where(done, 0, control.steps))
    begun = begun._replace(limit=control.limit, strong=control.strong, stale=control.stale)
    blank = empty_history(setup.history, setup.dtype)
    search = search._replace(
        turn=turn,
        drop=drop,
        tally=either(anew, Tally.first(verdict.scale), tally),
        control=either(anew, begun, _resumed(control)._replace(spent=spent)),
        history=either(done & follows, blank, best.outcome.history),
        gradient=jnp.where(strayed, search.gradient, verdict.gradient),
        cold=strayed,
        rebuild=control.stale & renewable,
    )
    iterate = end.iterate._replace(x=jnp.where(solved & follows, verdict.x, end.iterate.x))
    chosen = restricted(setup, search, chosen._replace(iterate=iterate))
    cut = ~solved & (control.status == PAUSED) & (control.spent > plan.allowance)
    search = surveyed(setup, search, chosen, ~solved & _has_ended(control), cut)
    search = search._replace(room=jnp.where(strayed, setup.total, search.room))
    return DriverState(search, chosen, best, series, None, results)


def _has_ended(control: Control) -> Array:
    return (control.status == Status.CONVERGED) | (control.status == Status.STALLED)


def _tallied(plan: Plan, search: Search, end: LoopState, verdict: Verdict, excused: Flag) -> Tally:
    old, control, objective = search.tally, end.control, verdict.entry.outcome.objective
    idle = ~((objective < old.least_objective) | (control.level < old.least_level))
    # While smoothing, x moves far enough for light rows to gain weight. That is no shortfall.
    excused &= (control.polish == 0) & (control.steps > search.control.steps + 1)
    gap = jnp.fmin(verdict.error, 1) * verdict.scale
    if plan.corrected:  # it falls in every round, so that the products must
        beyond = jnp.fmin(verdict.infeasibility, LOOSEST * jnp.abs(old.least_objective - objective))
        gap = 2 * len(end.iterate.x) * control.level**2 + beyond
        gap = jnp.fmin(gap, jnp.where(old.rounds > 0, 0.8 * old.gap, verdict.scale + old.gap))
    return Tally(
        rounds=old.rounds + 1,
        idle=old.idle + idle,
        idle_in_a_row=(old.idle_in_a_row + 1) * idle,
        stalls=old.stalls + (_has_ended(control) & ~verdict.outside),
        shortfalls=old.shortfalls + (control.stale & ~excused),
        least_objective=jnp.fmin(old.least_objective, objective),
        least_level=jnp.fmin(old.least_level, control.level),
        gap=gap,
        gain=old.least_objective - objective,
    )


def _status(setup: Setup, control: Control, tally: Tally, found: Array) -> Array:
    spent = (control.steps >= setup.max_steps) | (tally.rounds - SPARE_ROUNDS >= setup.max_steps)
    return jnp.select(
        [found != RUNNING, tally.stalls > MOST_STALLS, spent],
        [found, Status.STALLED, Status.OUT_OF_STEPS],
        RUNNING,
    ).astype(np.int32)


def _resumed(control: Control) -> Control:
    """A round that only paused goes on where it was, but finds its best point anew."""
    fresh = restarted(control)
    going = either(control.status == PAUSED, control._replace(best=fresh.best), fresh)
    return going._replace(status=jnp.int32(RUNNING))
