"""Solves a loss of `A @ x` in rounds, for one value of tau after another.

Each round runs the compiled loop on a working set of columns. Between rounds, one pass over the
whole matrix finds the columns that should enter, or shows that there are none. The smoothed
iterate is carried from round to round, since restarting from a thresholded one can cycle.

A set has a fixed capacity, and climbs a ladder of them when it needs more room. The same code
runs as one program under `jit`, and piece by piece when values are known.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from pdncg_jax._arrays import Array, is_concrete, namespace
from pdncg_jax._losses.expansion import Expansion, expand
from pdncg_jax._matrices.stores import Store
from pdncg_jax._solver.bursts import run_in_bursts
from pdncg_jax._solver.lanes import blank, recorded, stacked
from pdncg_jax._solver.progress import Progress
from pdncg_jax._solver.rounds.bookkeeping import begin, better_start, conclude
from pdncg_jax._solver.rounds.screening import screen
from pdncg_jax._solver.rounds.setup import Setup
from pdncg_jax._solver.rounds.subproblem import (
    STUCK,
    Subproblem,
    may_dissect,
    plan_instead,
    posed,
    subproblem,
)
from pdncg_jax._solver.rounds.working_set import (
    Search,
    WorkingSet,
    choose,
    ladder,
    no_columns,
    restricted,
    widened,
)
from pdncg_jax._solver.state import Entry, Solution
from pdncg_jax._staging import known, piece, repeat, when

CHEAP_FACTOR = 1024  # up to this capacity, a dense factor costs less than planning a sparse one


class Carry(NamedTuple):
    search: Search
    chosen: WorkingSet
    curvature: Array  # of each row, at the last screening
    best: Entry
    results: Any  # of the lanes so far


def solve_in_rounds(
    store: Store, rows: Any, setup: Setup, progress: Progress, fused: bool
) -> Solution:
    """If `fused`, known values too go through one program for each capacity."""
    setup, carry = _start(store, rows, setup)
    eager = is_concrete(carry)
    if fused or not eager:
        carry = carry._replace(results=blank(carry.best, len(setup.lanes.order), eager))
    for capacity in ladder(setup, store.shape[0], short=fused or not eager):
        if eager and not _fits(setup, capacity, carry):
            continue
        carry = carry._replace(chosen=widened(setup, carry.chosen, capacity))
        if fused:
            carry = _fused_rung(setup, store, rows, carry)
        elif eager and may_dissect(store, setup, capacity):
            carry = _dissected_rung(setup, store, rows, carry, progress)
        else:
            carry = _rung(setup, store, rows, carry, progress)
    return Solution(stacked(carry.results), setup.metric, setup.at_zero)


def _start(store: Store, rows: Any, setup: Setup) -> tuple[Setup, Carry]:
    x0, penalty = known(setup.start), jax.tree.map(known, setup.penalty)
    x0, nearest = (x.reshape(-1, *setup.outputs) for x in (x0, penalty.origin(x0)))
    zeros = namespace(x0).zeros((store.shape[0], *setup.outputs), setup.dtype)
    origin = expand(store.push(nearest) if penalty.box else zeros, rows)

    def warm() -> tuple[Array, Expansion]:
        start, z = better_start(setup, rows, origin, store.push(x0))
        return start, expand(z, rows)

    start, here = when((x0 != nearest).any(), warm, lambda: (setup.start, origin))
    setup = replace(setup, start=start)
    found = begin(setup, origin, here, store.pull(here.slope), store.squared_norms())
    metric, unit, at_zero, search, best = found
    setup = replace(setup, metric=metric, unit=unit, at_zero=at_zero)
    return setup, Carry(search, no_columns(setup), here.curvature, best, {})


def _fits(setup: Setup, capacity: int, carry: Carry) -> Array:
    search = carry.search
    return (known(search.turn) < known(setup.lanes.count)) & (known(search.room) <= capacity)


def _shortfalls(carry: Carry) -> int:
    return int(known(carry.search.tally.shortfalls))


def _dissected_rung(
    setup: Setup, store: Store, rows: Any, carry: Carry, progress: Progress | None
) -> Carry:
    """A rung that turns to a sparse factor of the whole matrix, as soon as one is worth it."""
    capacity = len(carry.chosen.columns)
    plan = plan_instead(store, setup, capacity, 0)
    for shortfalls in range(1, STUCK + 1):
        if plan is not None or capacity <= CHEAP_FACTOR:
            break
        carry = _rung(setup, store, rows, carry, progress, None, shortfalls)
        if not _fits(setup, capacity, carry):
            return carry
        plan = plan_instead(store, setup, capacity, shortfalls)
    if plan is not None:
        search = carry.search._replace(reselect=np.True_)
        carry = carry._replace(search=search, chosen=widened(setup, carry.chosen, setup.total))
    return _rung(setup, store, rows, carry, progress, plan)


def _rung(
    setup: Setup,
    store: Store,
    rows: Any,
    carry: Carry,
    progress: Progress | None = None,
    plan: Any = None,
    shortfalls: int | None = None,
) -> Carry:
    """Go on for as long as the sets fit the capacity of the present one.

    It also ends once CG has had so many `shortfalls`, if they are given.
    """
    capacity = len(carry.chosen.columns)

    def fits(carry: Carry) -> Array:
        return _fits(setup, capacity, carry) & (not shortfalls or _shortfalls(carry) < shortfalls)

    if not is_concrete(carry):  # a recorded loop needs every field from the start
        carry = carry._replace(chosen=restricted(setup, carry.search, carry.chosen))

    def on_one_set(carry: Carry) -> Carry:
        chooser = partial(choose, setup, carry.search, WorkingSet(*carry.chosen[:2]))
        search, chosen = when(carry.search.reselect, chooser, lambda: carry[:2])
        sub = subproblem(store, rows, setup, search, chosen, carry.curvature, plan)
        carry = carry._replace(search=search._replace(rebuild=np.False_), chosen=chosen)
        return repeat(
            lambda carry: fits(carry) & ~known(carry.search.rebuild),
            partial(_round, store, rows, setup, sub, progress),
            carry,
        )

    return repeat(fits, on_one_set, carry)


_fused_rung = piece(_rung)


def _round(
    store: Store, rows: Any, setup: Setup, sub: Subproblem, progress: Progress | None, carry: Carry
) -> Carry:
    search, chosen = carry.search, carry.chosen
    task, state = posed(sub, rows, setup, search, chosen)
    end = run_in_bursts(task, state, setup.max_steps, progress)._replace(preconditioner=None)
    seen = screen(store, sub.part, rows, setup, end)
    conjugate = None if setup.user_defined else rows
    before = search._replace(control=state.control)
    following, chosen, best = conclude(
        setup, conjugate, before, chosen, end, seen, carry.best, sub.lean
    )
    results = recorded(carry.results, setup.lanes.place(known(search.turn)), best)
    if progress:
        progress.round(best.outcome, following.turn)
    return Carry(following, chosen, seen.here.curvature, best, results)
