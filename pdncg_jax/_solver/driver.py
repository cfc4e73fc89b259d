"""The driver: `init` and `advance`, which every solve goes through.

A round runs the compiled loop on a working set of columns, which may be all of them. Then the loss
is screened, which proves the answer or finds the columns that should enter. One loop of rounds goes
through every value of tau and every reweighting, and keeps its set and preconditioner for as long
as they serve. Nothing here asks whether values are known: `host.py` calls the same functions.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._arrays import Array, namespace
from pdncg_jax._penalties.interior import Bounds, Corner, RowCorner
from pdncg_jax._solver import loop
from pdncg_jax._solver.costs import Plan
from pdncg_jax._solver.reweighting import drop_at, first_series
from pdncg_jax._solver.rounds import DriverState, Loss, entered, first_of, one_round
from pdncg_jax._solver.setup import Setup
from pdncg_jax._solver.state import (
    JOIN,
    Entry,
    Iterate,
    Outcome,
    Solution,
    Start,
    empty_history,
)
from pdncg_jax._solver.switching import Plans, in_force, subproblem
from pdncg_jax._solver.working_set import (
    Pauses,
    Search,
    Tally,
    WorkingSet,
    choose,
    find_originals,
    restricted,
    surveyed,
    widened,
)
from pdncg_jax._staging import brief_piece


def solve(
    setup: Setup, loss: Loss, plans: list[Plan | Plans], budget: Array | float = np.inf
) -> tuple[Solution, Array]:
    """The whole solve as one program, and whether the `budget` of each plan sufficed."""
    setup, state, _ = init(setup, loss)
    state = with_results(setup, state)
    for plan in plans:
        state = advance(setup, loss, plan, fitted(setup, plan, state, loss), budget)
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
    control, history = first_of(setup, 0), empty_history(setup.history, setup.dtype)
    x, y, no = start.x, jnp.zeros_like(setup.penalty.apply(start.x)), jnp.bool_(False)
    zero: Any = np.int32(0)
    tally, pauses = Tally.first(start.size), Pauses.never(setup.dtype)
    size: Any = np.int32(0 if setup.sets else setup.total)
    first = zero, drop, tally, control, history, start.gradient
    search = Search(*first, no | setup.sets, ~no, no, zero, size, zero, zero, pauses)
    iterate = Iterate.at(setup.penalty, x, y)
    if setup.equality:
        iterate = iterate._replace(multipliers=setup.equality.unpriced())
    chosen = WorkingSet(jnp.arange(setup.total, dtype=np.int32), iterate)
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


def with_results(setup: Setup, state: DriverState) -> DriverState:
    count, xp = len(setup.path.order), namespace(state.search.turn)
    room = jax.tree.map(lambda leaf: xp.zeros((count, *leaf.shape), leaf.dtype), state.best)
    return state._replace(results=room) if count > 1 else state


def result(state: DriverState) -> Entry:
    """The entries of the points, stacked."""
    return state.results or jax.tree.map(lambda leaf: leaf[None], state.best)


def fitted(setup: Setup, plan: Plan | Plans, state: DriverState, loss: Loss) -> DriverState:
    """The state in the shapes that the plan needs."""
    search, chosen = state.search._replace(plan=np.int32(0)), state.chosen
    if len(chosen.columns) < plan.capacity:
        chosen = widened(setup, chosen, plan.capacity)
        search = search._replace(reselect=np.True_)
    if bool(chosen.iterate.pairs) != plan.corrected:
        zeros = np.zeros((2, plan.capacity * setup.width), setup.dtype)
        pairs: tuple[Corner | Bounds, ...]
        entries = (
            zeros if setup.penalty.separable else np.zeros((2, chosen.iterate.y.size), setup.dtype)
        )
        pairs = Corner(entries, entries, entries[0]), Bounds(zeros, zeros, zeros)
        pairs = pairs[: plan.corrected * (1 + (setup.penalty.box is not None))]
        if setup.cornered:
            zeros = np.zeros((2, len(loss.rows.targets)), setup.dtype)
            pairs += (RowCorner(zeros, zeros, zeros[0], zeros, zeros[0]),)
        pending = search.control.pending.clip(np.int32(JOIN))
        search = search._replace(control=search.control._replace(pending=pending))
        chosen = chosen._replace(iterate=chosen.iterate._replace(pairs=pairs))
    return state._replace(search=search, chosen=chosen)


def suits(setup: Setup, plan: Plan | Plans, search: Search) -> Array:
    """Whether the solve goes on, and may do so by this plan."""
    running = search.turn < setup.path.count
    if isinstance(plan, Plans):
        return running & plan.is_open(search)
    return running & (search.control.spent <= plan.allowance) & (search.room <= plan.size)


def advance(
    setup: Setup, loss: Loss, plans: Plan | Plans, state: DriverState, budget: Array | float
) -> DriverState:
    """Take rounds for as long as the plans suit them, or until they have cost the `budget`."""

    def going(plan: Plan | Plans, carry: tuple[Any, ...]) -> Array:
        return suits(setup, plan, carry[0].search) & (carry[1] > 0)

    def on_one_set(carry: tuple[DriverState, Any]) -> tuple[DriverState, Any]:
        state, left = carry
        plan, search = in_force(plans, state.search)
        present = search, state.chosen
        if setup.sets:
            anew = partial(choose, setup, *present, plan.size)
            present = lax.cond(search.reselect, anew, lambda: present)
        sub = subproblem(setup, loss, plans, *present, state.curvature)
        state = entered(plan, state._replace(search=present[0], chosen=present[1]), sub)

        def one(carry: tuple[DriverState, Array, Any]) -> tuple[DriverState, Array, Any]:
            state, left, preconditioner = carry
            before, warm = state.search.control.spent, sub._replace(preconditioner=preconditioner)
            limited = replace(plan, allowance=jnp.minimum(plan.allowance, before + left))
            state, end = one_round(setup, loss, limited, warm, state, loop.run)
            cost = end.control.spent - before + plan.prices.survey
            return state, left - cost, end.preconditioner

        start = state, left, sub.preconditioner
        return lax.while_loop(lambda c: going(plan, c) & ~c[0].search.rebuild, one, start)[:2]

    state = state._replace(chosen=restricted(setup, state.search, state.chosen))
    start = state, jnp.asarray(budget, setup.dtype)
    return lax.while_loop(partial(going, plans), on_one_set, start)[0]
