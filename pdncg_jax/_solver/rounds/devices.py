"""Rounds on a working set, for data that lies on a mesh of devices or on one accelerator.

The loop is that of `driver`. What it does with vectors of the length of `x` stays in NumPy, and
every process does it alike. Only the parts that touch rows are replaced.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._arrays import Array
from pdncg_jax._losses.linear import LinearLoss
from pdncg_jax._losses.rows import Rows, Squares
from pdncg_jax._matrices.clusters import cluster
from pdncg_jax._matrices.device_stores import as_device_store
from pdncg_jax._matrices.meshes import Placement
from pdncg_jax._matrices.operators import Operator
from pdncg_jax._programs import bounded_jit
from pdncg_jax._solver.pacing import Pacer
from pdncg_jax._solver.rounds.prepared import Prepared
from pdncg_jax._solver.rounds.scores import Expansion, bend_rows, expand_rows, row_divergence
from pdncg_jax._solver.rounds.subproblem import CLUSTER, Restriction
from pdncg_jax._solver.state import State, Task


class DevicePrepared(Prepared):
    def __init__(self, loss: LinearLoss, dtype: Any, placement: Placement) -> None:
        self.placement = placement
        super().__init__(loss, dtype)

    def open(self, loss: LinearLoss, dtype: Any) -> tuple[Any, Any, Array]:
        placement, count = self.placement, loss.matrix.shape[0]
        store = as_device_store(loss.matrix, placement, dtype)
        zero = jnp.zeros((count, *loss.outputs), dtype, device=placement.by_row)
        rows = jax.tree.map(lambda leaf: placement.put(leaf, count), loss.rows_as(dtype))
        return store, DeviceScores(rows, placement, loss.outputs), zero

    def restricted(self, columns: np.ndarray, size: int) -> Restriction:
        part = self.store.take(columns, self.intercept).copied(size)
        return DeviceRestriction(part, self.scores, size)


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
        self.rows, self.placement, self.user_defined = rows, placement, not isinstance(rows, Rows)
        proved = getattr(rows, "quadratic", False) and not outputs
        self.quadratic = isinstance(rows, Squares) or proved

    def expand(self, z: Array) -> Expansion:
        value, slope, curvature = _expand(self.rows, z, self.user_defined, self.placement)
        return Expansion(z, np.asarray(value), slope, curvature)

    def bend(self, at: Expansion, dz: Array) -> Array:
        if dz.ndim == 1 or self.quadratic:
            return at.curvature * dz
        return bend_rows(self.rows, at.z, dz, self.user_defined)

    def divergence(self, at: Expansion, shift: Array) -> Array | None:
        return None if self.user_defined else np.asarray(row_divergence(self.rows, at.z, shift))


class DeviceRestriction(Restriction):
    """Its preconditioners are summed over the devices."""

    def lay_out(self, here: Expansion, lean: bool) -> tuple[Operator, Expansion]:
        return self.part.operator, here

    def gram(self, weights: Array) -> np.ndarray:
        if isinstance(self.scores.rows, Squares):  # the same for every task
            return np.repeat(self.part.gram(weights[:, :1]), weights.shape[1], axis=0)
        return self.part.gram(weights)

    def clusters(self, weights: Array) -> tuple[np.ndarray, np.ndarray]:
        members = cluster(self.part.links(weights), self.size, CLUSTER)[0]
        return members, self.part.gram_blocks(weights, members)


@bounded_jit(static_argnames=("user_defined", "placement"))
def _expand(rows: Any, z: Array, user_defined: bool, placement: Placement) -> tuple[Array, ...]:
    value, slope, curvature = expand_rows(rows, z, user_defined)
    return value, *lax.with_sharding_constraint((slope, curvature), placement.by_row)
