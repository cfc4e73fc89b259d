"""Runs the compiled loop in short spells, so that progress shows and Ctrl-C is heard."""

import sys
import time
from collections.abc import Callable
from functools import cache

import jax
import numpy as np

from pdncg_jax._arrays import resident
from pdncg_jax._compat import jit_for_cpu
from pdncg_jax._newton.preconditioners import Jacobi
from pdncg_jax._programs import bounded_jit
from pdncg_jax._solver.loop import run
from pdncg_jax._solver.state import Outcome, State, Task
from pdncg_jax._solver.status import RUNNING

SPELL = 0.25  # seconds


@cache
def _compiled(narrow: bool) -> Callable[..., State]:
    def spell(task: Task, state: State, until: np.int32) -> State:
        state = run(task, state, until)
        # A preconditioner that never changes is left out, or it would be copied.
        return (
            state._replace(preconditioner=None)
            if isinstance(state.preconditioner, Jacobi)
            else state
        )

    return bounded_jit(jit_for_cpu, narrow=narrow)(spell)


class Pacer:
    """The state carries everything, so the spells do not change the answer."""

    def __init__(self, max_steps: int, progress: bool) -> None:
        self.max_steps, self.progress = max_steps, progress
        self.gap = np.nan  # the latest that the driver knows, for showing

    def finish(self, task: Task, state: State) -> State:
        """Run until the loop stops by itself or the steps are spent."""
        leaves = [leaf for leaf in jax.tree.leaves(task) if hasattr(leaf, "size")]
        # A clock would make processes disagree, and the cost of a user's function is unknown.
        timed = all(getattr(leaf, "is_fully_addressable", True) for leaf in leaves)
        size = sum(leaf.size for leaf in leaves)
        spell = (
            1 if task.model.user_defined and not task.model.by_row else max(2 * 10**7 // size, 1)
        )
        compiled = _compiled(state.iterate.x.dtype == np.float32)
        steps, placed = int(state.control.steps), False
        while True:
            began = time.perf_counter()
            fixed = state.preconditioner
            state = compiled(task, state, np.int32(min(steps + spell, self.max_steps)))
            if state.preconditioner is None:
                state = state._replace(preconditioner=fixed)
            steps = int(state.control.steps)
            if self.progress:
                self.show(steps, float(state.control.objective), self.gap, state)
            if int(state.control.status) != RUNNING or steps >= self.max_steps:
                return state
            if timed:
                elapsed = time.perf_counter() - began
                spell = int(np.clip(spell * SPELL / elapsed, 1, 4 * spell))
            if not placed:
                task, placed = resident(task), True

    def show(self, steps: int, objective: float, gap: float, state: State) -> None:
        control, x = state.control, np.asarray(state.iterate.x)
        if np.isfinite(control.residual):
            gap = float(np.fmin(control.gap, control.residual))
        threshold = 0 if control.polish > 0 else 1e-6 * np.abs(x).max()
        self.line(steps, objective, gap, int((np.abs(x) > threshold).sum()))

    def close(self, outcome: Outcome) -> None:
        if self.progress:
            gap, support = np.fmin(outcome.gap, outcome.residual), int(np.count_nonzero(outcome.x))
            self.line(int(outcome.steps), float(outcome.objective), float(gap), support, "\n")

    def line(self, steps: int, objective: float, gap: float, support: int, end: str = "") -> None:
        if self.progress:
            shown = f"{gap:8.1e}" if np.isfinite(gap) else "       ?"
            text = f"\rstep {steps:4d}  objective {objective:.10g}  gap {shown}  support {support}"
            print(text.ljust(78), end=end, file=sys.stderr, flush=True)
