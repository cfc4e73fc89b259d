"""Runs the driver when the values are known: the only part of the solver that is not compiled.

It plans each round from the costs so far, and compiles only the plans that are reached. It runs the
steps in short bursts, so that progress shows and Ctrl-C is heard. And it leaves a large matrix to
NumPy or SciPy, which multiply it and take its columns without a copy of the whole.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from pdncg_jax._arrays import Array, bucket, resident
from pdncg_jax._losses.linear import LinearLoss
from pdncg_jax._losses.rows import Rows
from pdncg_jax._matrices.dense import DeviceDense
from pdncg_jax._matrices.host import HostMatrix
from pdncg_jax._matrices.inputs import Sparse
from pdncg_jax._matrices.meshes import readable
from pdncg_jax._programs.packing import SMALL
from pdncg_jax._solver import driver, loop
from pdncg_jax._solver.costs import HOST_ROUND, ROUND, CostModel, Plan, densifies
from pdncg_jax._solver.linear import Linear
from pdncg_jax._solver.planning import SOFT, Outlook, Planner, whole_plan
from pdncg_jax._solver.progress import Progress
from pdncg_jax._solver.rounds import DriverState, Loss, entered, one_round
from pdncg_jax._solver.setup import Setup
from pdncg_jax._solver.state import Entry, LoopState, Solution, Task
from pdncg_jax._solver.status import RUNNING
from pdncg_jax._solver.working_set import Search, WorkingSet, choose
from pdncg_jax._staging import brief_piece, known, piece
from pdncg_jax._threads import one_blas_thread

BURST = 0.25  # seconds
STRETCH = 16  # points of a path

_solve, _init, _advance = piece(driver.solve), piece(driver.init), piece(driver.advance)
_choose = brief_piece(choose)


def host_store(loss: LinearLoss, dtype: np.dtype) -> HostMatrix:
    """Its shape is rounded up, so that sizes recur. A user's function fixes its own rows."""
    matrix, (rows, columns) = loss.matrix, loss.matrix.shape
    if isinstance(matrix, Sparse):
        matrix = matrix.to_scipy(dtype)
    elif not (matrix := np.asarray(matrix, dtype)).flags.f_contiguous:
        matrix = np.ascontiguousarray(matrix)
    columns += loss.intercept
    columns = bucket(columns, 8 if 128 < columns <= 1024 else 4, 32)  # finer, for a dense factor
    if isinstance(loss.rows, Rows):
        rows = bucket(rows, 4, 128 if columns <= 128 else 32)
    store = HostMatrix(matrix, loss.intercept, (rows, columns))
    if not store.dense and densifies(store.profile):
        return HostMatrix(matrix.toarray(), loss.intercept, store.shape)
    return store


@contextmanager
def eager_settings() -> Iterator[None]:
    with one_blas_thread(), np.errstate(all="ignore"):  # the status reports those
        yield


def solve(setup: Setup, loss: Loss, show: str) -> Solution:
    """`show` says what progress to show: "steps", "points" or nothing."""
    model, points = loss.costs(setup), int(setup.path.count) if show == "points" else None
    progress = Progress(points) if show else None
    if (
        isinstance(loss, Linear)
        and isinstance(loss.matrix, HostMatrix)
        and model.fuses(loss.profile)
    ):
        loss = replace(loss, matrix=DeviceDense(loss.matrix.entries()))
        return _fused(setup, loss, model, progress)
    setup = resident(setup)  # once, not at every call
    loss = replace(loss, rows=resident(loss.rows)) if isinstance(loss, Linear) else resident(loss)
    return _in_turn(setup, loss, model._replace(round=HOST_ROUND), progress)


def _fused(setup: Setup, loss: Loss, model: CostModel, progress: Progress | None) -> Solution:
    """For a small dense matrix, all the rounds of a plan are one program."""
    whole = loss.profile
    if plan := whole_plan(model, whole.rows, whole.columns, setup.sets):
        setup, model = replace(setup, sets=False), model._replace(factorise=True)
        if found := _in_whole_calls(setup, loss, plan, progress):
            return found
    setup, state, redundancy = _init(setup, loss)
    planner = _planner(setup, loss, model, state, redundancy)
    state = driver.with_results(setup, state)
    while state.search.turn < setup.path.count:
        plan = planner.plan(whole.restricted(_capacity(planner, state.search)))
        if progress:
            progress.steps(state.search.control, state.chosen.iterate.x)
        state = driver.fitted(setup, plan, state, loss)
        state = state._replace(chosen=WorkingSet(*state.chosen[:2]))
        state = _advance(setup, loss, plan, state, setup.dtype.type(BURST))
        if progress:
            progress.round(state.best.outcome, state.search.turn)
    best, results = jax.tree.map(known, (state.best, state.results))
    entries = driver.result(state._replace(best=best, results=results))
    return Solution(entries, setup.metric, setup.at_zero)


def _in_whole_calls(
    setup: Setup, loss: Loss, plan: Plan, progress: Progress | None
) -> Solution | None:
    """One call for the whole solve, or None if that takes very long.

    A tiny problem takes a stretch of its path in each call. So one program serves its single solves
    and its paths of every length, as cross-validation needs.
    """
    path, budget = setup.path, setup.dtype.type(4 * BURST)
    tiny = STRETCH * len(setup.start) <= SMALL and plan.prices.layout <= ROUND
    length, count = STRETCH if tiny and not setup.history else 1, int(path.count)
    if length == 1 and count > 1:
        return None
    found = list[Solution]()
    for first in range(0, count, length):
        setup = replace(setup, path=path.stretch(first, length))
        part, finished = jax.tree.map(known, _solve(setup, loss, [plan], budget))
        if not finished:
            return None
        found.append(part)
        setup = replace(setup, start=np.nan_to_num(part.entries.outcome.x[-1]))
        if progress:
            last = min(count - first, length) - 1
            outcome = jax.tree.map(itemgetter(last), part.entries.outcome)
            progress.round(outcome, first + last + 1)
    turns = np.argsort(path.order[:count])
    stacks = (part.entries for part in found)
    entries = jax.tree.map(lambda *parts: np.concatenate(parts)[turns], *stacks)
    return found[0]._replace(entries=entries)


def _in_turn(setup: Setup, loss: Loss, model: CostModel, progress: Progress | None) -> Solution:
    """Python runs the loops of `driver.advance`, and plans each set for its very columns."""
    setup, state, redundancy = driver.init(setup, loss)
    planner = _planner(setup, loss, model, state, redundancy)
    run, entries = partial(run_in_bursts, progress=progress), list[Entry]()
    while len(entries) < setup.path.count:
        state = _with_next_set(setup, planner, state)
        part: Any = loss.restricted(state.chosen.columns)
        plan = planner.plan(
            part.profile, getattr(part, "is_hard", True), getattr(part, "search", None)
        )
        state = driver.fitted(setup, plan, state, loss)
        sub = loss.subproblem(setup, plan, part, state.search, state.chosen, state.curvature)
        state = entered(plan, state, sub)
        while driver.suits(setup, plan, state.search) and not state.search.rebuild:
            state, end = one_round(setup, loss, plan, sub, state, run)
            sub = sub._replace(preconditioner=end.preconditioner)
            if state.search.turn > len(entries):
                entries.append(jax.device_get(jax.tree.map(readable, state.best)))
            if progress:
                progress.round(state.best.outcome, state.search.turn)
    entries = [entries[turn] for turn in np.argsort(known(setup.path.order)[: len(entries)])]
    stacks = jax.tree.map(lambda *rows: np.stack(rows) if rows[1:] else rows[0][None], *entries)
    return Solution(stacks, setup.metric, setup.at_zero)


def _planner(
    setup: Setup, loss: Loss, model: CostModel, state: DriverState, redundancy: Array
) -> Planner:
    matrix = getattr(loss, "matrix", None)
    planner = Planner(model, loss.profile, getattr(matrix, "search", None))
    if setup.smoothed and setup.sets:
        tau = known(setup.penalty_at(setup.path.count - 1, None).tau)
        planner.stiff = known(setup.mu) * np.sum(known(setup.metric) / tau, where=tau > 0) <= SOFT
    columns = distinct = int(setup.counts.columns) if setup.sets else 0
    if setup.originals is not None:
        own = known(setup.originals) == np.arange(len(setup.start))
        distinct = int(own.reshape(-1, setup.width)[:columns].any(axis=1).sum())
    violators, room = int(state.search.outside), int(state.search.room)
    planner.begin(Outlook(columns, distinct, violators, room, float(redundancy)))
    return planner


def _capacity(planner: Planner, search: Search) -> int:
    return planner.next_set(int(search.room), float(search.control.spent))


def _with_next_set(setup: Setup, planner: Planner, state: DriverState) -> DriverState:
    search, capacity = state.search, _capacity(planner, state.search)
    if not search.reselect and capacity <= len(state.chosen.columns):
        return state
    wider = driver.widened(setup, state.chosen, capacity)
    search, chosen = _choose(setup, search, wider, np.int32(capacity))
    return state._replace(search=search, chosen=chosen)


@piece
def _burst(task: Task, state: LoopState, until: Array) -> tuple[LoopState, dict[str, Any]]:
    """Of the preconditioner, only what can change is returned, since XLA would copy the rest."""
    state = loop.run(task, state, until)
    measured = {name: getattr(state.preconditioner, name) for name in state.preconditioner.measured}
    return state._replace(preconditioner=None), measured


def run_in_bursts(
    task: Task, state: LoopState, until: Array, progress: Progress | None
) -> LoopState:
    """`loop.run`. The state carries everything, so the bursts do not change the answer."""
    steps, last, length = int(state.control.steps), int(until), 1
    if task.model.has_rows or task.model.expanded:  # else the cost of a step is anyone's guess
        length = max(int(BURST / (task.prices.step + 10 * task.prices.product)), 1)
    while True:
        began, preconditioner = time.perf_counter(), state.preconditioner
        state, measured = _burst(task, state, np.int32(min(steps + length, last)))
        state = state._replace(preconditioner=replace(preconditioner, **measured))
        steps = int(state.control.steps)
        if progress:
            progress.steps(state.control, state.iterate.x)
        if state.control.status != RUNNING or steps >= last:
            return state
        if all(getattr(leaf, "is_fully_addressable", True) for leaf in jax.tree.leaves(task)):
            elapsed = time.perf_counter() - began  # a clock would make processes disagree
            length = int(np.clip(length * BURST / elapsed, 1, 4 * length))
        task = resident(task)
