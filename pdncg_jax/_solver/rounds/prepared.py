"""A loss of `A @ x` made ready for rounds. A path prepares it once for all of its solves."""

from typing import Any

import numpy as np

from pdncg_jax._losses.linear import LinearLoss
from pdncg_jax._matrices.stores import as_store
from pdncg_jax._solver.rounds.scores import as_scores, inner
from pdncg_jax._solver.rounds.subproblem import HostRestriction, Restriction
from pdncg_jax._solver.state import unit_metric


class Prepared:
    """`x` is flat: column `j` owns `width` consecutive coordinates, and an intercept comes last.

    `DevicePrepared` replaces `open` and `restricted`. Its vectors of scores are JAX arrays that may
    span processes, so the rounds apply only operators, methods and `inner` to them.
    """

    def __init__(self, loss: LinearLoss, dtype: Any) -> None:
        self.store, self.scores, zero = self.open(loss, dtype)
        self.dense = self.store.dense
        self.dtype, self.intercept, self.outputs = dtype, loss.intercept, loss.outputs
        self.width = int(np.prod(loss.outputs))
        self.columns = self.store.shape[1]
        self.l2 = None if loss.l2 is None else np.asarray(loss.flat_l2(dtype))
        with np.errstate(all="ignore"):
            self.origin = self.scores.expand(zero)
            self.origin_gradient = self.pull(self.origin.slope)
            self.metric = self._metric()
            self.unit = 1 / np.sqrt(self.metric)
        self.restriction: tuple[np.ndarray, Restriction] | None = None
        self.last: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None  # x, gradient, columns

    def open(self, loss: LinearLoss, dtype: Any) -> tuple[Any, Any, Any]:
        """The store, the loss of the scores, and the scores of `x = 0`."""
        store = as_store(loss.matrix, dtype)
        zero = np.zeros((store.shape[0], *loss.outputs), dtype)
        return store, as_scores(loss.rows_as(dtype), zero), zero

    def restricted(self, columns: np.ndarray, size: int) -> Restriction:
        return HostRestriction(self.store.take(columns, self.intercept), self.scores, size)

    def pull(self, slope: np.ndarray) -> np.ndarray:
        product = self.store.pull(slope)
        if self.intercept:
            product = np.concatenate([product, slope.sum(axis=0, keepdims=True)])
        return product.ravel()

    def pull_from(self, on: Restriction, slope: np.ndarray, slack: Any) -> np.ndarray:
        """`pull` of a slope given on the rows of `on`, with rounding errors within `slack`.

        If those rows are few, only their change since the origin is multiplied out. That cancels
        against the gradient at the origin, so it is done only where the loss of digits is bearable.
        """
        rows, origin = on.rows, self.origin.slope
        if rows is None:
            return self.pull(slope)
        if 4 * len(rows) < len(origin) and self.store.matrix.format == "csr":
            part, before = self.store.matrix[rows].T, origin[rows]
            if np.finfo(self.dtype).eps * np.max(abs(part) @ abs(before)) <= slack:
                return self.origin_gradient + (part @ (slope - before)).ravel()
        whole = origin.copy()
        whole[rows] = slope
        return self.pull(whole)

    def restrict(self, columns: np.ndarray, size: int) -> tuple[Restriction, np.ndarray]:
        """These columns and the intercept, and their coordinates."""
        last = self.restriction
        if last is None or last[1].size != size or not np.array_equal(last[0], columns):
            self.restriction = last = None  # free the old layout before making the new
            last = self.restriction = columns, self.restricted(columns, size)
        columns = np.append(columns, self.columns) if self.intercept else columns
        return last[1], (columns[:, None] * self.width + np.arange(self.width)).ravel()

    def columns_of(self, coordinates: np.ndarray) -> np.ndarray:
        columns = coordinates if self.width == 1 else np.unique(coordinates // self.width)
        return columns[columns < self.columns]

    def _metric(self) -> np.ndarray:
        """Column norms times the mean curvature stand in for the Hessian's diagonal."""
        rows, origin = self.store.shape[0], self.origin
        force = np.sqrt(inner(origin.slope, origin.slope) / rows)
        curvature = unit_metric(
            np.asarray(origin.curvature.mean()), force, abs(origin.value) / rows
        )
        norms = self.store.squared_norms()
        norms = np.append(norms, np.asarray(rows, self.dtype)) if self.intercept else norms
        metric = (norms if self.width == 1 else np.repeat(norms, self.width)) * curvature
        if self.l2 is not None:
            metric += self.l2
        metric[metric <= 0] = 1
        return metric
