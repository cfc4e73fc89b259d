"""Runs the compiled loop in short bursts, so that progress shows and Ctrl-C is heard."""

import time

import jax
import numpy as np

from pdncg_jax._arrays import Array, is_concrete, resident
from pdncg_jax._newton.preconditioners import Jacobi
from pdncg_jax._solver.loop import run
from pdncg_jax._solver.progress import Progress
from pdncg_jax._solver.state import State, Task
from pdncg_jax._solver.status import RUNNING
from pdncg_jax._staging import known, piece

BURST = 0.25  # seconds
FIRST_BURST = 2 * 10**7  # entries visited, before there is a time to go by


@piece
def _burst(task: Task, state: State, until: Array) -> State:
    state = run(task, state, until)
    # A preconditioner that never changes is left out, or it would be copied.
    return (
        state._replace(preconditioner=None) if isinstance(state.preconditioner, Jacobi) else state
    )


def run_in_bursts(task: Task, state: State, until: Array, progress: Progress | None) -> State:
    """`run`. The state carries everything, so the bursts do not change the answer."""
    if not is_concrete(state):
        return run(task, state, until)
    leaves = [leaf for leaf in jax.tree.leaves(task) if hasattr(leaf, "size")]
    unknown_cost = not (task.model.has_rows or task.model.expanded)
    length = 1 if unknown_cost else max(FIRST_BURST // sum(leaf.size for leaf in leaves), 1)
    steps, until = int(known(state.control.steps)), int(known(until))
    while True:
        began, fixed = time.perf_counter(), state.preconditioner
        state = _burst(task, state, np.int32(min(steps + length, until)))
        if state.preconditioner is None:
            state = state._replace(preconditioner=fixed)
        steps = int(known(state.control.steps))
        if progress:
            progress.burst(state)
        if known(state.control.status) != RUNNING or steps >= until:
            return state
        if all(getattr(leaf, "is_fully_addressable", True) for leaf in leaves):
            elapsed = time.perf_counter() - began  # a clock would make processes disagree
            length = int(np.clip(length * BURST / elapsed, 1, 4 * length))
        task = resident(task)
