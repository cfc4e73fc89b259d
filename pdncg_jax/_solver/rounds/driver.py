"""The driver for a loss of `A @ x` whose values are known: rounds on a working set.

Each round runs the compiled loop on a few columns. Between rounds, one pass over the whole
matrix finds the columns that should enter, or shows that there are none. The smoothed iterate
is carried from round to round, since restarting from a thresholded one can cycle.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from pdncg_jax._arrays import padded
from pdncg_jax._penalties.norms import L1, Groups
from pdncg_jax._solver.certificate import dual_variable
from pdncg_jax._solver.pacing import Pacer
from pdncg_jax._solver.rounds.prepared import Prepared
from pdncg_jax._solver.rounds.scores import inner
from pdncg_jax._solver.rounds.screening import Screening, excess_of, expand, screen
from pdncg_jax._solver.rounds.subproblem import Restriction
from pdncg_jax._solver.rounds.working_set import WorkingSet, bundles
from pdncg_jax._solver.separable import opening
from pdncg_jax._solver.state import (
    Claim,
    Control,
    Iterate,
    Outcome,
    State,
    Task,
    Witness,
    claim,
    empty_history,
    first_control,
)
from pdncg_jax._solver.status import PAUSED, RUNNING, WORN, Status


def solve_in_rounds(
    loss: Prepared,
    penalty: L1 | Groups,
    x0: np.ndarray,
    mu: Any,
    tol: Any,
    pacer: Pacer,
    history: bool,
) -> tuple[Outcome, Claim]:
    with np.errstate(all="ignore"):  # what is not finite is reported by the status
        return _Rounds(loss, penalty, mu, tol, pacer, history).run(x0)


def _pause(chosen: WorkingSet, costly: bool, outside: int, gap: float, gain: float) -> float:
    """The error at which a round should hand back. `gain` is what the last round won.

    While many columns wait outside, solving this set accurately would be wasted. Where steps cost
    more than a screening, that is always worth checking.
    """
    count = len(chosen.columns)
    if count == chosen.total or not (costly or outside > 0.1 * count):
        return 0.0
    share = (0.003 if costly else 0.01) * (1 if outside else 0.01)
    # The gap is loose. Once rounds gain little, the smoothing is what holds them back.
    return np.clip(0.3 * gain, 0.1 ** (1 + chosen.idle) * share * gap, share * gap)


class _Point(NamedTuple):
    coordinates: np.ndarray
    x: np.ndarray
    seen: Screening


class _Rounds:
    coordinates: np.ndarray  # of the working set; the iterate is zero elsewhere
    iterate: Iterate
    control: Control

    def __init__(
        self, loss: Prepared, penalty: L1 | Groups, mu: Any, tol: Any, pacer: Pacer, history: bool
    ) -> None:
        self.loss, self.penalty, self.mu, self.tol, self.pacer = loss, penalty, mu, tol, pacer
        self.history = empty_history(pacer.max_steps if history else 0, loss.dtype)
        self.unit = loss.unit if penalty.scalar_blocks else penalty.blockwise(loss.metric) ** -0.5
        self.struggles = 0  # rounds in which CG fell short

    def run(self, x0: np.ndarray) -> tuple[Outcome, Claim]:
        loss, penalty, max_steps = self.loss, self.penalty, self.pacer.max_steps
        gradient, chosen = self._start(x0)
        excess = excess_of(penalty, gradient)
        always = np.arange(len(x0)) if self.mu > 0 else np.flatnonzero(penalty.tau == 0)
        always, active = loss.columns_of(always), loss.columns_of(self.coordinates)
        outside = int(np.sum(excess > 0) - np.sum(excess[self.coordinates] > 0))
        gap, gain, stalls, cheap_steps = abs(loss.origin.value), np.inf, 0, False
        best: Any = None  # the point of least objective
        status: int

        for round_ in range(max_steps + 8):
            changed = chosen.update(np.union1d(active, always), self._score(excess), cheap_steps)
            on, coordinates = loss.restrict(chosen.columns, chosen.size)
            if changed or not round_:
                self._exchange(coordinates, gradient)
            if not round_:
                self._begin(gradient)
            pause = _pause(chosen, on.costly, outside, gap, gain)
            resume = bool(round_) and not changed
            while True:
                start = self.iterate.x
                witness, resume = self._round(on, pause, resume), True
                if self.control.status != WORN or self.control.steps >= max_steps:
                    break

            status = int(self.control.status)
            if status in (RUNNING, PAUSED, WORN) and self.control.steps >= max_steps:
                status = Status.OUT_OF_STEPS
            ended = status in (Status.CONVERGED, Status.STALLED)
            provable = ended or (status == PAUSED and self.control.polish > 0)
            x = self.iterate.x if status in (PAUSED, Status.CONVERGED) else self.iterate.best_x
            seen = screen(
                loss, penalty, on, coordinates, start, x, witness, provable, self.mu, self.tol
            )
            if provable and seen.proof.error <= self.tol:
                return self._conclude(_Point(coordinates, x, seen), Status.CONVERGED, chosen)
            if best is None or self.mu > 0 or seen.objective <= best.seen.objective:
                best = _Point(coordinates, x, seen)
            stalls += ended and not seen.outside  # a fresh expansion removes rounding, or nothing
            if stalls > 2 or not (ended or status == PAUSED):
                return self._conclude(best, Status.STALLED if ended else status, chosen)

            gradient, excess, outside = seen.gradient, seen.excess, seen.outside
            self.pacer.gap = np.fmin(seen.proof.error, 1)
            gap, gain = self.pacer.gap * seen.scale, chosen.records[0] - seen.objective
            chosen.note(seen.objective, self.control.level)
            active, cheap_steps = self._active(), not (loss.dense or on.costly)
        return self._conclude(best, Status.OUT_OF_STEPS, chosen)

    def _start(self, x0: np.ndarray) -> tuple[np.ndarray, WorkingSet]:
        """Start from the user's point unless zero is better. Gives the gradient there."""
        loss, support = self.loss, np.flatnonzero(x0)
        labels = bundles(self.penalty, loss.columns, loss.width)
        chosen = WorkingSet(loss.store.shape, labels, loss.intercept, loss.dense)
        gradient = None
        if len(support) and loss.last is not None and loss.last[0] is x0:  # the next of a path
            gradient = loss.last[1]
            chosen.resume(loss.last[2])
        elif len(support):
            columns, x = loss.columns_of(support), x0.reshape(-1, *loss.outputs)
            z = loss.store.take(columns, False).push(x[columns]) if len(columns) else loss.origin.z
            here = loss.scores.expand(z + x[-1:] if loss.intercept else z)
            ridge = 0 * x0 if loss.l2 is None else loss.l2 * x0
            if here.value + inner(ridge, x0) / 2 + self.penalty(x0) <= loss.origin.value:
                gradient = loss.pull(here.slope) + ridge
        if gradient is None:
            support, gradient = support[:0], loss.origin_gradient
        x = x0[support]
        y = dual_variable(self.penalty.restrict(support, len(x)), x, x, 0 * self.mu)
        self.coordinates, self.iterate = support, Iterate(x, y, x, y, x)
        self.control = first_control(0.0, False, 0, True, loss.dtype)
        return gradient, chosen

    def _begin(self, gradient: np.ndarray) -> None:
        chosen = self.coordinates
        own, metric = self.penalty.restrict(chosen, len(chosen)), self.loss.metric[chosen]
        level, polish = opening(own, self.iterate.x, gradient[chosen], metric, self.mu)
        self.control = first_control(level, polish, 0, True, self.loss.dtype)

    def _active(self) -> np.ndarray:
        """The columns that stand out from their smoothing, and must so stay in the set."""
        coordinates = self.coordinates
        size = self.penalty.restrict(coordinates, len(coordinates)).norm(self.iterate.x)
        if self.control.polish:
            return self.loss.columns_of(coordinates[size > 0])
        ratio, least = size / (self.control.level * self.unit[coordinates]), 2
        if self.loss.dense:  # where size is dear, the doubtful give way before the set grows
            least = np.clip(np.sort(ratio)[3 * len(ratio) // 8], least, 5)
        return self.loss.columns_of(coordinates[ratio > least])

    def _score(self, excess: np.ndarray) -> np.ndarray:
        """How far each column is from optimal at zero, in its own units."""
        score, width = np.multiply(excess, self.unit, out=excess), self.loss.width
        score = score if width == 1 else score.reshape(-1, width).max(axis=1)
        return score[: self.loss.columns]

    def _exchange(self, coordinates: np.ndarray, gradient: np.ndarray) -> None:
        """Move the iterate to a new set. Those that enter start on the side they are pushed to."""
        old, new = np.intersect1d(self.coordinates, coordinates, True, True)[1:]
        own, force = self.penalty.restrict(coordinates, len(coordinates)), gradient[coordinates]
        zero, level = np.zeros_like(force), self.control.level
        y = dual_variable(own, zero, force, 0 * self.mu) if self.control.steps else zero
        seed = 3 * level * self.unit[coordinates] * y
        moved = np.stack([zero if self.control.polish else seed, y, seed, y, zero])
        moved[:, new] = np.stack(self.iterate)[:, old]
        self.coordinates, self.iterate = coordinates, Iterate(*moved.astype(force.dtype))

    def _round(self, on: Restriction, pause: float, resume: bool) -> Witness:
        """Run the compiled loop on the working set."""
        loss, coordinates, control = self.loss, self.coordinates, self.control
        size = on.size * loss.width
        part = Iterate(*(padded(array, size) for array in self.iterate))
        l2 = None if loss.l2 is None else padded(loss.l2[coordinates], size)
        sub = on.at(part.x, expand(loss, on, part.x), l2, self.struggles)
        task = Task(
            model=sub.model,
            penalty=self.penalty.restrict(coordinates, size),
            metric=padded(loss.metric[coordinates], size, 1),
            mu=self.mu,
            tol=self.tol,
            at_zero=np.asarray(loss.origin.value),
            pause=np.asarray(pause, loss.dtype),
            renewable=np.asarray(sub.renewable),
        )
        fresh = first_control(control.level, control.polish, sub.limit, sub.strong, loss.dtype)
        fresh = fresh._replace(steps=control.steps, damping=control.damping, rising=control.rising)
        if resume and control.status in (PAUSED, WORN):
            kept = ("eta", "settled", "idle", "least_error", "lingered")
            fresh = fresh._replace(**{name: getattr(control, name) for name in kept})
        state = State(part, fresh, Witness(*[part.x] * 4), sub.preconditioner, self.history)
        state = self.pacer.finish(task, state)
        state = jax.tree.map(np.asarray, state._replace(preconditioner=None))
        self.iterate = Iterate(*(array[: len(coordinates)] for array in state.iterate))
        self.control, self.history = state.control, state.history
        end = self.control
        # While smoothing, x moves far enough for light rows to gain weight. That is no struggle.
        aged = end.stale and on.forget_light_rows()
        if not (aged and end.steps > control.steps + 1 and not end.polish):
            self.struggles += bool(end.stale or (end.strong and not sub.strong))
        return state.witness

    def _conclude(self, point: _Point, status: int, chosen: WorkingSet) -> tuple[Outcome, Claim]:
        coordinates, part, seen = point
        loss, gradient = self.loss, seen.gradient
        x, own = np.zeros(len(gradient), part.dtype), self.penalty.restrict(coordinates, len(part))
        x[coordinates] = part
        y = -gradient / np.maximum(self.penalty.tau, self.penalty.norm(gradient))
        y[coordinates] = dual_variable(own, part, gradient[coordinates], self.mu)
        loss.last = (x, gradient, chosen.columns) if status == Status.CONVERGED else None
        report = np.int32(status), seen.proof.gap, seen.proof.residual, self.control.steps
        outcome = Outcome(x, y, seen.objective, *report, self.history, self.mu)
        if not loss.scores.user_defined:
            return outcome, Claim(gradient, None)
        return outcome, claim(gradient, loss.metric, x, loss.origin.value, seen.objective, self.tol)
