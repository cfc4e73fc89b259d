"""Rounds on a working set, for data that lies on a mesh of devices or on one accelerator.

The loop is that of `rounds`. What it does with vectors of the length of `x` stays in NumPy, and
every process does it alike. Only the parts that touch rows are replaced.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._arrays import Array, padded
from pdncg_jax._drivers.pacing import Pacer
from pdncg_jax._drivers.prepared import Prepared
from pdncg_jax._drivers.scores import Expansion, bend_rows, expand_rows, row_divergence
from pdncg_jax._drivers.state import State, Task
from pdncg_jax._drivers.subproblem import CLUSTER, LARGEST, SMALL, Subproblem
from pdncg_jax._losses.linear import LinearLoss
from pdncg_jax._losses.model import Model, Quadratic
from pdncg_jax._losses.rows import Rows, Squares
from pdncg_jax._matrices.clusters import cluster
from pdncg_jax._matrices.device_stores import DeviceStore, as_device_store
from pdncg_jax._matrices.meshes import Placement
from pdncg_jax._matrices.operators import Identity
from pdncg_jax._newton.preconditioners import Clusters, Gram, Jacobi


class DevicePrepared(Prepared):
    def __init__(self, loss: LinearLoss, dtype: Any, placement: Placement) -> None:
        self.placement = placement
        super().__init__(loss, dtype)

    def open(self, loss: LinearLoss, dtype: Any) -> tuple[Any, Any, Array, bool]:
        placement, count = self.placement, loss.matrix.shape[0]
        store = as_device_store(loss.matrix, placement, dtype)
        zero = jnp.zeros((count, *loss.outputs), dtype, device=placement.by_row)
        rows = jax.tree.map(lambda leaf: placement.put(leaf, count), loss.rows_as(dtype))
        return store, DeviceScores(rows, placement, loss.outputs), zero, store.dense

    def restricted(self, columns: np.ndarray, size: int) -> Any:
        store: Any = self.store
        return DeviceRestriction(store.take(columns, self.intercept).copied(size), self.scores)


class DevicePacer(Pacer):
    """Puts all that the loop reads on the mesh first, or it would be compiled twice."""

    def __init__(self, max_steps: int, progress: bool, placement: Placement) -> None:
        super().__init__(max_steps, progress)
        self.placement = placement

    def finish(self, task: Task, state: State, *args: Any, **options: Any) -> State:
        def put(leaf: Array) -> Array:
            return leaf if isinstance(leaf, jax.Array) else self.placement.put(leaf)

        if task.model.by_row:  # else it is a Gram matrix, which each process solves by itself
            task, state = jax.tree.map(put, (task, state))
        return super().finish(task, state, *args, **options)


class DeviceScores:
    """The counterpart of `Scores`: the vectors stay on the devices, and only sums come back."""

    def __init__(self, rows: Any, placement: Placement, outputs: tuple[int, ...]) -> None:
        self.rows, self.placement, self.foreign = rows, placement, not isinstance(rows, Rows)
        proved = getattr(rows, "quadratic", False) and not outputs
        self.quadratic = isinstance(rows, Squares) or proved

    def expand(self, z: Array) -> Expansion:
        value, slope, curvature = _expand(self.rows, z, self.foreign, self.placement)
        return Expansion(z, np.asarray(value), slope, curvature)

    def bend(self, at: Expansion, dz: Array) -> Array:
        if dz.ndim == 1 or self.quadratic:
            return at.curvature * dz
        return bend_rows(self.rows, at.z, dz, self.foreign)

    def divergence(self, at: Expansion, shift: Array) -> Array | None:
        return None if self.foreign else np.asarray(row_divergence(self.rows, at.z, shift))


class DeviceRestriction:
    """The counterpart of `Restriction`. Preconditioners are summed over the devices."""

    def __init__(self, part: DeviceStore, scores: Any) -> None:
        self.part, self.scores, self.size = part, scores, part.size
        self.rows, self.rest, self.costly = None, 0.0, not part.dense
        self._preconditioner: Any = None

    def at(self, x: np.ndarray, here: Expansion, l2: Any, struggles: int) -> Subproblem:
        """The subproblem around `x`, after CG has fallen short in `struggles` rounds."""
        outputs, size, scores, part = here.z.shape[1:], self.size, self.scores, self.part
        kind = self._kind(struggles)
        if not (scores.quadratic and type(self._preconditioner) is kind):
            self._preconditioner = self._precondition(kind, here.curvature)
        preconditioner: Any = self._preconditioner
        limit = max(size // 32, 10)

        # A quadratic is its Gram matrix, so such a round needs no communication at all.
        if scores.quadratic and kind is Gram:
            slope = padded(part.pull(here.slope), size)
            centre = x.reshape(slope.shape)
            outer = Quadratic(here.value, slope, preconditioner.blocks, centre, full=True)
            model = Model(Identity(), outer, l2, outputs)
            return Subproblem(model, preconditioner, limit, size <= 512 or struggles > 0, False)

        outer, foreign = scores.rows, scores.foreign
        if scores.quadratic:
            outer, foreign = Quadratic(here.value, here.slope, here.curvature, here.z), False
        model = Model(part.operator, outer, l2, outputs, by_row=True, foreign=foreign)
        if kind is Gram:
            return Subproblem(model, preconditioner, limit * (1 + struggles // 4), True, True)
        ages = kind is Clusters and not scores.quadratic
        return Subproblem(model, preconditioner, 200, True, ages or self._kind(2) is not kind)

    def _kind(self, struggles: int) -> type:
        if self.part.dense:
            return Gram if self.size <= LARGEST else Jacobi
        passes, stuck = self.part.longest, struggles > 1
        if stuck and self.size <= LARGEST:
            return Gram
        if self.size <= (256 if passes <= 4 else SMALL) and passes <= 64:
            return Gram
        return Clusters if passes <= (128 if stuck else 16) else Jacobi

    def _precondition(self, kind: type, curvature: Array) -> Any:
        if kind is Jacobi:
            return Jacobi()
        weights = jnp.maximum(curvature, 0).reshape(len(curvature), -1)
        outputs = weights.shape[1]
        if kind is Gram and isinstance(self.scores.rows, Squares):  # the same for every task
            return Gram(np.repeat(self.part.gram(weights[:, :1]), outputs, axis=0))
        if kind is Gram:
            return Gram(self.part.gram(weights))
        members = cluster(self.part.links(weights), self.size, CLUSTER)[0]
        blocks = self.part.gram_blocks(weights, members)
        members = np.hstack([members * outputs + k for k in range(outputs)])
        return Clusters(members, np.tile(blocks, outputs))


@partial(jax.jit, static_argnames=("foreign", "placement"))
def _expand(rows: Any, z: Array, foreign: bool, placement: Placement) -> tuple[Array, ...]:
    value, slope, curvature = expand_rows(rows, z, foreign)
    return value, *lax.with_sharding_constraint((slope, curvature), placement.by_row)
