"""The live line on standard error."""

import sys

import jax
import numpy as np

from pdncg_jax._arrays import Array
from pdncg_jax._solver.state import Outcome, State
from pdncg_jax._solver.status import RUNNING


class Progress:
    """Shows the steps of each solve, or with a count of `lanes` a bar for them all."""

    def __init__(self, lanes: int | None) -> None:
        self.lanes, self.gap = lanes, np.nan

    def burst(self, state: State) -> None:
        control, x = jax.device_get((state.control, state.iterate.x))
        gap = np.fmin(control.gap, control.residual) if np.isfinite(control.residual) else self.gap
        threshold = 0 if control.polish > 0 else 1e-6 * np.abs(x).max()
        self._line(control.steps, control.objective, gap, np.sum(np.abs(x) > threshold))

    def round(self, outcome: Outcome, finished: Array) -> None:
        """`outcome` is the best of a lane so far, and `finished` counts the lanes."""
        outcome, finished = jax.device_get((outcome, finished))
        self.gap = np.fmin(np.fmin(outcome.gap, outcome.residual), 1)
        if outcome.status == RUNNING:
            return
        self._line(outcome.steps, outcome.objective, self.gap, np.count_nonzero(outcome.x), "\n")
        if self.lanes:
            bar = ("#" * (30 * int(finished) // self.lanes)).ljust(30)
            _show(f"path [{bar}] {finished}/{self.lanes}", "\n" * int(finished == self.lanes))

    def _line(
        self, steps: Array, objective: Array, gap: Array, support: Array, end: str = ""
    ) -> None:
        if not self.lanes:
            shown = f"{gap:8.1e}" if np.isfinite(gap) else "       ?"
            text = (
                f"step {int(steps):4d}  objective {objective:.10g}  gap {shown}  support {support}"
            )
            _show(text.ljust(77), end)


def _show(text: str, end: str) -> None:
    print(f"\r{text}", end=end, file=sys.stderr, flush=True)
