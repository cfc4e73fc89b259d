"""The live line on standard error."""

import sys
from typing import Any

import jax
import numpy as np

from pdncg_jax._arrays import Array, Scalar
from pdncg_jax._solver.state import Control, Outcome


class Progress:
    """Shows the steps of each solve, or with a count of `points` a bar for them all."""

    def __init__(self, points: int | None) -> None:
        self.gap: Scalar
        self.points, self.gap, self.finished = points, np.nan, 0
        self._line(0, np.nan, np.nan, 0)

    def steps(self, control: Control, x: Array) -> None:
        control, x = jax.device_get((control, x))
        gap = np.fmin(control.gap, control.residual) if np.isfinite(control.residual) else self.gap
        threshold = 0 if control.polish > 0 else 1e-6 * np.abs(x).max()
        self._line(control.steps, control.objective, gap, np.sum(np.abs(x) > threshold))

    def round(self, outcome: Outcome, finished: Array | int) -> None:
        """`outcome` is the best of a point so far, and `finished` counts the points."""
        outcome, finished = jax.device_get((outcome, finished))
        self.gap = np.fmin(np.fmin(outcome.gap, outcome.residual), 1)
        if finished > self.finished:
            support = np.count_nonzero(outcome.x)
            self._line(outcome.steps, outcome.objective, self.gap, support, "\n")
        while self.finished < finished:
            self.finished += 1
            if self.points:
                bar = ("#" * (30 * self.finished // self.points)).ljust(30)
                end = "\n" * (self.finished == self.points)
                _show(f"path [{bar}] {self.finished}/{self.points}", end)

    def _line(
        self, steps: Array | int, objective: Scalar, gap: Scalar, support: Any, end: str = ""
    ) -> None:
        if not self.points:
            shown = f"{gap:8.1e}" if np.isfinite(gap) else "       ?"
            text = (
                f"step {int(steps):4d}  objective {objective:.10g}  gap {shown}  support {support}"
            )
            _show(text.ljust(77), end)


def _show(text: str, end: str) -> None:
    print(f"\r{text}", end=end, file=sys.stderr, flush=True)
