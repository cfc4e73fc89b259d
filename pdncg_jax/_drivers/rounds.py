"""The driver for a loss of `A @ x` whose values are known: rounds on a working set.

Each round runs the compiled loop on a few columns. Between rounds, one pass over the whole
matrix finds the columns that should enter, or shows that there are none. The smoothed iterate
is carried from round to round, since restarting from a thresholded one can cycle.
"""

from typing import Any

import jax
import numpy as np

from pdncg_jax._arrays import along_rows, padded
from pdncg_jax._drivers import certificate
from pdncg_jax._drivers.certificate import Certificate, Evidence
from pdncg_jax._drivers.pacing import Pacer
from pdncg_jax._drivers.schedule import K
from pdncg_jax._drivers.scores import Expansion, as_scores, inner
from pdncg_jax._drivers.state import (
    Claim,
    Iterate,
    Outcome,
    State,
    Task,
    Witness,
    claim,
    empty_history,
    first_control,
    first_level,
    unit_metric,
)
from pdncg_jax._drivers.status import PAUSED, RUNNING, Status
from pdncg_jax._drivers.subproblem import Restriction
from pdncg_jax._drivers.working_set import WorkingSet
from pdncg_jax._losses.linear import LinearLoss
from pdncg_jax._matrices.stores import DenseStore, as_store
from pdncg_jax._penalties.norms import L1, Groups


class Rounds:
    """Holds what depends on the loss alone, so that a path works it out once."""

    def __init__(self, loss: LinearLoss, dtype: Any) -> None:
        self.store, self.scores, zero, self.dense = self.open(loss, dtype)
        self.dtype, self.intercept, self.outputs = dtype, loss.intercept, loss.outputs
        self.width = int(np.prod(loss.outputs))
        rows, self.columns = self.store.shape
        self.l2 = None if loss.l2 is None else np.asarray(loss.flat_l2(dtype))
        self.origin = self.scores.expand(zero)
        self.origin_gradient = self.pull(self.origin.slope)

        norms = self.store.squared_norms()
        norms = np.append(norms, np.asarray(rows, dtype)) if loss.intercept else norms
        # Rows of weight zero apart, the mean curvature turns column norms into units.
        value, slope = abs(self.origin.value), self.origin.slope
        curvature = unit_metric(np.asarray(self.origin.curvature.mean()), np.sqrt(inner(slope, slope) / rows), value / rows)
        metric = (norms if self.width == 1 else np.repeat(norms, self.width)) * curvature
        metric = metric if self.l2 is None else metric + self.l2
        self.metric = np.where(metric > 0, metric, 1)
        self.restriction: tuple[np.ndarray, Restriction] | None = None

    def open(self, loss: LinearLoss, dtype: Any) -> tuple[Any, Any, Any, bool]:
        """The store, the scores, their value at zero, and whether the matrix is dense.

        `DeviceRounds` replaces this and `restricted`. Its vectors of scores are JAX arrays that
        may span processes, so in this file they meet only operators, methods and `inner`.
        """
        store = as_store(loss.matrix, dtype)
        zero = np.zeros((store.shape[0], *loss.outputs), dtype)
        return store, as_scores(loss.rows_as(dtype), zero), zero, isinstance(store, DenseStore)

    def restricted(self, columns: np.ndarray, size: int) -> Restriction:
        return Restriction(self.store.take(columns, self.intercept), self.scores, size)

    def pull(self, slope: np.ndarray) -> np.ndarray:
        product = self.store.pull(slope)
        if self.intercept:
            product = np.concatenate([product, slope.sum(axis=0, keepdims=True)])
        return product.ravel()

    def restrict(self, columns: np.ndarray, size: int) -> tuple[Restriction, np.ndarray]:
        """These columns and the intercept, and their coordinates in a flat `x`."""
        last = self.restriction
        if last is None or last[1].size != size or not np.array_equal(last[0], columns):
            last = columns, self.restricted(columns, size)
        self.restriction = last
        columns = np.append(columns, self.columns) if self.intercept else columns
        return last[1], (columns[:, None] * self.width + np.arange(self.width)).ravel()

    def solve(
        self, penalty: L1 | Groups, x0: np.ndarray, mu: Any, tol: Any, pacer: Pacer, history: bool
    ) -> tuple[Outcome, Claim]:
        """The outcome, and the gradient of the loss that its proof rests on."""
        with np.errstate(all="ignore"):  # what is not finite is reported by the status
            return _Solve(self, penalty, mu, tol, pacer, history).run(x0)


class _Solve:
    def __init__(
        self, loss: Rounds, penalty: L1 | Groups, mu: Any, tol: Any, pacer: Pacer, history: bool
    ) -> None:
        self.loss, self.penalty, self.mu, self.tol, self.pacer = loss, penalty, mu, tol, pacer
        self.history = empty_history(pacer.max_steps if history else 0, loss.dtype)
        self.unit = 1 / np.sqrt(penalty.blockwise(loss.metric))
        self.dense = loss.dense
        self.struggles = 0

    def run(self, x0: np.ndarray) -> tuple[Outcome, Claim]:
        loss, penalty = self.loss, self.penalty
        x, here, gradient = self._start(x0)
        score = self._score(gradient)
        active = self._columns(np.flatnonzero(x))
        unpenalised = self._columns(np.flatnonzero(penalty.tau == 0))
        if self.mu > 0:  # nothing is zero
            unpenalised = np.arange(loss.columns)
        content = not np.any(np.delete(score, unpenalised) > 0)
        polish = self.mu == 0 and (bool(np.any(x != 0)) or content)
        level = first_level(penalty, x, gradient, loss.metric)
        control = first_control(level, polish, 0, True, loss.dtype)
        y = certificate.dual_variable(penalty, x, gradient, self.mu * 0) if polish or len(active) else np.zeros_like(x)
        iterate = Iterate(x, y, x.copy(), y.copy(), x.copy())
        chosen = WorkingSet(loss.columns, self._first_size(score), self._bundles(), loss.intercept)
        gap, objective = abs(here.value) + penalty(x), np.finfo(loss.dtype).max
        coordinates, stalls, crowded = np.flatnonzero(x), 0, True

        for _ in range(self.pacer.max_steps + 8):
            chosen.update(np.union1d(active, unpenalised), score, objective, self.dense)
            crowded = np.count_nonzero(score > 0) > np.count_nonzero(score[chosen.columns] > 0) or crowded
            before = coordinates
            restriction, coordinates = loss.restrict(chosen.columns, chosen.size)
            self._exchange(iterate, before, coordinates, gradient, control)
            pause = K("PAUSE", 0.01) * gap if crowded and len(chosen.columns) < loss.columns else 0
            state = self._round(restriction, coordinates, iterate, control, pause)
            control = state.control
            for whole, part in zip(iterate, state.iterate, strict=True):
                whole[coordinates] = part[: len(coordinates)]

            status = Status.OUT_OF_STEPS if control.status == RUNNING else int(control.status)
            if control.steps >= self.pacer.max_steps and status == PAUSED:
                status = Status.OUT_OF_STEPS
            final = status not in (PAUSED, Status.CONVERGED)
            x = iterate.best_x if final else iterate.x
            witness = state.witness if status in (Status.CONVERGED, Status.STALLED) else None
            proof, objective, scale, gradient = self._check(restriction, coordinates, x, witness, state)
            score = self._score(gradient)
            outside = np.count_nonzero(score > 0) - np.count_nonzero(score[chosen.columns] > 0)
            if K("DEBUG", 0) or K("ROUNDS", 0):
                import time
                print(f"round {time.perf_counter()%100:.4f} size {chosen.size} cols {len(chosen.columns)} steps {control.steps} status {status} f {objective:.10g} err {proof.error:.1e} outside {outside} {type(state.preconditioner).__name__} struggles {self.struggles} nz {np.count_nonzero(x)} pol {control.polish}", flush=True)
            if witness is not None and proof.error <= self.tol:
                status = Status.CONVERGED
                break
            if witness is not None:  # solved on this set: go on if it grows, or re-centre
                stalls += not outside
                status = Status.STALLED if stalls > 2 else PAUSED
            if status != PAUSED:
                break
            crowded = outside > (K("CROWD", 0.02) * len(chosen.columns))
            gap = min(float(np.nan_to_num(proof.error, nan=1)), 1) * scale
            size = penalty.restrict(coordinates, len(coordinates)).norm(x[coordinates])
            threshold = 0 if control.polish else K("ACT", 2) * control.level * self.unit[coordinates]
            active = self._columns(coordinates[size > threshold])
        else:
            status = Status.OUT_OF_STEPS

        y = certificate.dual_variable(penalty, x, gradient, self.mu)
        steps, gap, residual = control.steps, proof.gap, proof.residual
        outcome = Outcome(x, y, objective, np.int32(status), gap, residual, steps, self.history, self.mu)
        if not loss.scores.foreign:
            return outcome, Claim(gradient, None)
        return outcome, claim(gradient, loss.metric, x, loss.origin.value, objective, self.tol)

    def _start(self, x0: np.ndarray) -> tuple[np.ndarray, Expansion, np.ndarray]:
        """The user's start, unless zero is better."""
        loss = self.loss
        if np.any(x0 != 0):
            columns = self._columns(np.flatnonzero(x0))
            x = x0.reshape(-1, *loss.outputs)
            z = loss.store.take(columns, False).push(x[columns]) if len(columns) else loss.origin.z
            here = loss.scores.expand(z + x[-1:] if loss.intercept else z)
            ridge = 0 * x0 if loss.l2 is None else loss.l2 * x0
            if here.value + inner(ridge, x0) / 2 + self.penalty(x0) <= loss.origin.value:
                return x0.copy(), here, loss.pull(here.slope) + ridge
        return np.zeros_like(x0), loss.origin, loss.origin_gradient

    def _columns(self, coordinates: np.ndarray) -> np.ndarray:
        columns = coordinates if self.loss.width == 1 else np.unique(coordinates // self.loss.width)
        return columns[columns < self.loss.columns]

    def _bundles(self) -> np.ndarray | None:
        """A label for each column, shared by columns that a group ties together."""
        if not isinstance(self.penalty, Groups):
            return None
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        labels = self.penalty.labels[: self.loss.columns * self.loss.width]
        columns, nodes = np.arange(len(labels)) // self.loss.width, self.loss.columns + labels.max() + 1
        links = coo_array((np.ones(len(labels)), (columns, self.loss.columns + labels)), (nodes, nodes))
        return connected_components(links, directed=False)[1][: self.loss.columns]

    def _score(self, gradient: np.ndarray) -> np.ndarray:
        """How far each column is from optimal at zero, in its own units."""
        score = (self.penalty.norm(gradient) - self.penalty.tau) * self.unit
        score = score if self.loss.width == 1 else score.reshape(-1, self.loss.width).max(axis=1)
        return score[: self.loss.columns]

    def _first_size(self, score: np.ndarray) -> int:
        """As many violators as cost little beside one pass over the whole matrix."""
        if self.dense:
            return 0
        violators = np.flatnonzero(score > 0)
        return min(len(violators), max(self.loss.columns // int(K("FIRSTD", 32)), 512))

    def _exchange(
        self, iterate: Iterate, old: np.ndarray, new: np.ndarray, gradient: np.ndarray, control: Any
    ) -> None:
        """Zero the coordinates that leave, and start those that enter on the right side."""
        leaving = np.setdiff1d(old, new, assume_unique=True)
        if np.any(iterate.best_x[leaving] != 0):
            iterate.best_x[old] = iterate.x[old]
        for array in iterate:
            array[leaving] = 0
        if control.steps > 0:
            entering = np.setdiff1d(new, old, assume_unique=True)
            own = self.penalty.restrict(entering, len(entering))
            force = gradient[entering]
            y = -force / np.maximum(np.maximum(own.tau, own.norm(force)), np.finfo(force.dtype).tiny)
            iterate.y[entering] = iterate.kept_y[entering] = y
            iterate.kept_x[entering] = K("SEED", 1) * y * control.level * self.unit[entering]
            if not control.polish:
                iterate.x[entering] = iterate.kept_x[entering]

    def _round(
        self, on: Restriction, coordinates: np.ndarray, iterate: Iterate, control: Any, pause: float
    ) -> State:
        loss, size = self.loss, on.size * self.loss.width
        part = Iterate(*(padded(array[coordinates], size) for array in iterate))
        here = self._expand(on, part.x)
        l2 = None if loss.l2 is None else padded(loss.l2[coordinates], size)
        sub = on.at(part.x, here, l2, self.struggles)
        metric = padded(loss.metric[coordinates], size, 1)
        penalty = self.penalty.restrict(coordinates, size)
        at_zero, pause = np.asarray(loss.origin.value), np.asarray(pause, loss.dtype)
        task = Task(sub.model, penalty, metric, self.mu, self.tol, at_zero, pause, np.asarray(sub.renewable))
        fresh = first_control(control.level, control.polish, sub.limit, sub.strong, loss.dtype)
        fresh = fresh._replace(steps=control.steps, damping=control.damping)
        if control.status == PAUSED and control.stale:
            fresh = fresh._replace(eta=control.eta, settled=control.settled, idle=control.idle)
        witness = Witness(*[part.x] * 4)
        state = self.pacer.finish(task, State(part, fresh, witness, sub.preconditioner, self.history))
        state = jax.tree.map(np.asarray, state)
        self.struggles += bool(state.control.stale or (state.control.strong and not sub.strong))
        self.history = state.history
        return state

    def _expand(self, on: Restriction, x: np.ndarray) -> Expansion:
        if not np.any(x != 0):
            return self.loss.origin
        return self.loss.scores.expand(self._push(on, x))

    def _push(self, on: Restriction, x: np.ndarray) -> np.ndarray:
        return on.part.push(x.reshape(-1, *self.loss.outputs)[: on.part.shape[1]])

    def _check(
        self, on: Restriction, coordinates: np.ndarray, x: np.ndarray, witness: Any, state: State
    ) -> tuple[Certificate, Any, Any, np.ndarray]:
        """Certify `x` against every column. Also gives the objective, scale and gradient."""
        loss, count = self.loss, len(coordinates)
        x, penalty = x[coordinates], self.penalty.restrict(coordinates, count)
        here = self._expand(on, x)
        dual, aim = here.slope, x
        if witness is not None:
            anchor, d = witness.anchor[:count], witness.d[:count]
            there = here if np.array_equal(anchor, x) else self._expand(on, anchor)
            dual, aim = there.slope + loss.scores.bend(there, self._push(on, d)), anchor + d
        gradient = loss.origin_gradient if dual is loss.origin.slope else loss.pull(dual)
        l2 = np.zeros_like(x) if loss.l2 is None else loss.l2[coordinates]
        if loss.l2 is not None:
            gradient = gradient.copy()
            gradient[coordinates] += l2 * aim

        ratios = self.penalty.norm(gradient) / self.penalty.tau
        ratios[coordinates] = 1
        outside = 1 / np.maximum(ratios.max(), 1)
        weight, curvature = penalty(x), state.witness.curvature[:count]
        objective = here.value + inner(l2 * x, x) / 2 + weight
        at_zero, own_energy = loss.origin.value, inner(curvature * x, x)
        scale = certificate.problem_scale(objective, weight, at_zero, own_energy, self.tol)
        energy = inner(l2 * (aim - x), aim - x)
        if witness is not None:
            energy += abs(inner(witness.d[:count], (witness.corrected[:count] - on.part.pull(there.slope).ravel() - l2 * anchor)))

        def divergence(t: Any) -> Any:
            known = loss.scores.divergence(here, t * dual - here.slope)
            return None if known is None else known + inner(l2 * (t * aim - x), t * aim - x) / 2

        evidence = Evidence(x, gradient[coordinates], energy, curvature, scale)
        proof = certificate.certify(penalty, self.mu, self.tol, evidence, divergence, outside)
        return proof, objective, scale, gradient
