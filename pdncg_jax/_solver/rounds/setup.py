"""What stays fixed through the rounds, and the store that suits the matrix."""

from dataclasses import replace
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._arrays import Array, bucket, is_concrete, namespace, padded, pytree, static
from pdncg_jax._losses.linear import LinearLoss
from pdncg_jax._losses.model import is_coupled
from pdncg_jax._losses.rows import Rows
from pdncg_jax._matrices.blocks import Blocks
from pdncg_jax._matrices.dense import DeviceDense
from pdncg_jax._matrices.host import HostMatrix
from pdncg_jax._matrices.inputs import Sparse
from pdncg_jax._matrices.meshes import mesh_of
from pdncg_jax._matrices.operators import Triplets
from pdncg_jax._matrices.sparse import device_sparse
from pdncg_jax._matrices.stores import Store
from pdncg_jax._solver.lanes import Lanes
from pdncg_jax._solver.problem import Problem

SMALL = 4096  # entries in the longest vector, up to which code between rounds is not optimised


@pytree
class Setup:
    """`x` is flat: each column owns `width` consecutive coordinates. Padding has infinite tau."""

    penalty: Any
    lanes: Lanes
    l2: Array | None
    tilt: Array | None
    start: Array
    mu: Array
    tol: Array
    max_steps: Array
    rows: Array  # how many there are, less padding
    columns: Array  # likewise
    outputs: tuple[int, ...] = static()
    dense: bool = static()
    smoothed: bool = static()
    user_defined: bool = static()
    quadratic: bool = static()  # in single scores
    coupled: bool = static()  # the loss is no sum over rows
    small: bool = static()
    history: int = static()  # its length
    metric: Array = None  # column norms times the mean curvature stand in for the diagonal
    unit: Array = None  # of each block: one over the root of its metric
    at_zero: Array = None

    @property
    def dtype(self) -> Any:
        return self.start.dtype

    @property
    def width(self) -> int:
        return prod(self.outputs)

    @property
    def total(self) -> int:
        """The columns, with the intercept's and the padding."""
        return len(self.start) // self.width

    def coordinates(self, columns: Array) -> Array:
        return (columns[:, None] * self.width + np.arange(self.width, dtype=np.int32)).ravel()


def set_up(loss: LinearLoss, problem: Problem, store: Store) -> tuple[Setup, Any]:
    """The setup and the loss of the scores, padded to the store's shape."""
    dtype, (height, count), width = problem.x0.dtype, loss.matrix.shape, prod(loss.outputs)
    penalty: Any = problem.penalty
    shape = store.shape
    start, l2, rows = problem.x0, loss.flat_l2(dtype), loss.rows_as(dtype)
    if is_concrete(penalty):
        penalty, start = (
            jax.device_get((penalty, start)) if is_concrete(start) else (penalty, start)
        )
    start = penalty.clip(namespace(start, penalty.tau).where(penalty.pinned()[1], 0, start))
    lanes, size = Lanes.of(problem.scales, problem.valid), shape[1] * width
    if is_concrete(lanes) and len(lanes.order) > 1:
        lanes = lanes.padded(bucket(len(lanes.order), 1, 16))
    if size > len(start):
        penalty, start, l2 = penalty.padded(size), padded(start, size), _padded(l2, size)
        if lanes.scales.shape[1] > 1:
            lanes = replace(lanes, scales=padded(lanes.scales.T, size, 1).T)
    if shape[0] > height:
        rows = replace(rows, weights=np.broadcast_to(rows.weights, height))
        rows = jax.tree.map(lambda a: _padded(a, shape[0]) if a.ndim else a, rows)
    counts = problem.budget, dtype.type(height), np.int32(count + loss.intercept)
    kinds = store.dense, problem.smoothed, not isinstance(rows, Rows)
    quadratic = getattr(rows, "quadratic", False) and not (kinds[2] and loss.outputs)
    small, history = max(shape) * width <= SMALL, problem.max_steps * problem.history
    tilt = _padded(loss.tilt, size) if size > len(problem.x0) else loss.tilt
    given = penalty, lanes, l2, tilt, start, problem.mu, problem.tol, *counts
    return Setup(*given, loss.outputs, *kinds, quadratic, is_coupled(rows), small, history), rows


def _padded(array: Array, length: int) -> Array:
    return None if array is None else padded(np.asarray(array), length)


def host_store(loss: LinearLoss, dtype: Any) -> HostMatrix:
    """Its shape is rounded up, so that sizes recur. A user's function fixes its own rows."""
    matrix, (rows, columns) = loss.matrix, loss.matrix.shape
    if isinstance(matrix, Sparse):
        matrix = matrix.to_scipy(dtype)
    elif not (matrix := np.asarray(matrix, dtype)).flags.f_contiguous:
        matrix = np.ascontiguousarray(matrix)
    columns += loss.intercept
    columns = 32 if columns <= 32 else bucket(columns, 2 if columns <= 1024 else 4, 128)
    if isinstance(loss.rows, Rows):
        rows = bucket(rows, 4, 128 if columns <= 128 else 32)
    return HostMatrix(matrix, loss.intercept, (rows, columns))


def device_store(loss: LinearLoss, dtype: Any) -> Store:
    entries: tuple[Array, ...]
    matrix = loss.matrix
    if not is_concrete(matrix):  # or XLA would spend minutes on folding a constant's layout
        matrix = lax.optimization_barrier(matrix)
    if not isinstance(matrix, Sparse):
        return DeviceDense(matrix.astype(dtype), loss.intercept)
    if matrix.format == "blocks" and matrix.indices.shape[-1] == 2:
        own = Blocks(matrix.values, matrix.indices, matrix.shape)
        entries, shape = (own.values, own.rows, own.columns), (own.height, own.shape[1])
    else:
        flat, count = matrix.triplets(), _row_blocks(matrix)
        shape = flat.shape[0] // count, flat.shape[1]
        values, rows, columns = (
            a.reshape(count, -1) for a in (flat.values, flat.rows, flat.columns)
        )
        entries = values, rows - shape[0] * np.arange(count, dtype=np.int32)[:, None], columns
    if not entries[0].size:
        entries = tuple(jnp.zeros((len(a), 1), a.dtype) for a in entries)
    values, rows, columns = entries
    return device_sparse(Triplets(values.astype(dtype), rows, columns, shape), loss.intercept)


def _row_blocks(matrix: Sparse) -> int:
    """A batched BCOO on a mesh gets a block for each device."""
    mesh = mesh_of(matrix.values)
    split = mesh and matrix.format == "blocks" and not matrix.shape[0] % mesh.size
    return mesh.size if split else 1
