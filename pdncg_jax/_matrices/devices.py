"""Chooses the store for a matrix that is traced, or lies on devices."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._arrays import Array, is_concrete
from pdncg_jax._matrices.bands import Band
from pdncg_jax._matrices.blocks import Blocks
from pdncg_jax._matrices.dense import DeviceDense
from pdncg_jax._matrices.inputs import Matrix, Sparse
from pdncg_jax._matrices.meshes import mesh_of
from pdncg_jax._matrices.operators import Triplets
from pdncg_jax._matrices.sparse import device_sparse
from pdncg_jax._matrices.stores import Store


def device_store(
    matrix: Matrix, intercept: bool, dtype: np.dtype, band: Band | None = None
) -> Store:
    entries: tuple[Array, ...]
    if not is_concrete(matrix):  # or XLA would spend minutes on folding a constant's layout
        matrix = lax.optimization_barrier(matrix)
    if not isinstance(matrix, Sparse):
        return DeviceDense(matrix.astype(dtype), intercept)
    if matrix.format == "blocks" and matrix.indices.shape[-1] == 2:
        blocks = Blocks(matrix.values, matrix.indices, matrix.shape)
        entries, shape = (
            (blocks.values, blocks.rows, blocks.columns),
            (blocks.height, blocks.shape[1]),
        )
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
    store = device_sparse(Triplets(values.astype(dtype), rows, columns, shape), intercept)
    if band and intercept:
        band = band._replace(dense_columns=(*band.dense_columns, shape[1]))
    return replace(store, band=band)


def _row_blocks(matrix: Sparse) -> int:
    """A batched BCOO on a mesh gets a block for each device."""
    mesh = mesh_of(matrix.values)
    split = mesh and matrix.format == "blocks" and not matrix.shape[0] % mesh.size
    return mesh.size if split else 1
