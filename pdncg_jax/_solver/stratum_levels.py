"""Takes out of a column the level that it has in each stratum of Cox's model.

The loss does not see those levels, but where they dwarf the spread within the strata, they round
the scores away. The matrix must be dense, or it would fill, and must not be split over a mesh.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from pdncg_jax._arrays import Array, is_concrete, namespace
from pdncg_jax._losses.linear import LinearLoss
from pdncg_jax._losses.segments import largest
from pdncg_jax._matrices.inputs import Sparse
from pdncg_jax._matrices.meshes import mesh_of
from pdncg_jax._programs import bounded_jit
from pdncg_jax._solver.placing import host_can_slice

_DWARFED = 0.05  # the spread within the strata, as a share of the largest level
_SAMPLE = 32  # rows that rule most columns out


def levelled(loss: LinearLoss, dtype: Any) -> LinearLoss:
    """The same loss, in which such columns have lost one entry of each stratum from the others."""
    rows, A = loss.rows, loss.matrix
    if getattr(rows, "strata", None) is None or isinstance(A, Sparse) or mesh_of(A):
        return loss
    parts = rows.strata, rows.cells, rows.weights
    if not (is_concrete(loss) and host_can_slice(loss)):
        return replace(loss, matrix=_on_device(A, parts, np.zeros((), dtype)))
    A, (counted, leaders) = np.asarray(A, dtype), _leaders(*map(np.asarray, parts))
    peaks = abs(A[np.unique(leaders[counted])]).max(axis=0)
    columns, used = np.arange(A.shape[1]), np.flatnonzero(counted)
    for chosen in (used[:: -(-len(used) // _SAMPLE)], used):
        spreads = abs(A[np.ix_(chosen, columns)] - A[np.ix_(leaders[chosen], columns)]).max(axis=0)
        columns = columns[spreads < _DWARFED * peaks[columns]]
    if not len(columns):
        return loss
    A = A.copy()
    A[:, columns] -= A[np.ix_(leaders, columns)]
    return replace(loss, matrix=A)


def _leaders(strata: Array, cells: Array, weights: Array) -> tuple[Array, Array]:
    """Which rows count, and for each the last such of its stratum. Any other row leads itself."""
    xp, strata, counted = namespace(strata, cells, weights), strata[cells], weights > 0
    places = xp.arange(len(cells))
    return counted, xp.where(counted, largest(xp.where(counted, places, 0), strata)[strata], places)


@bounded_jit(inline=True)
def _on_device(matrix: Array, parts: tuple[Array, Array, Array], like: Array) -> Array:
    A, (counted, leaders) = matrix.astype(like.dtype), _leaders(*parts)
    levels = A[leaders]
    peaks = jnp.where(counted[:, None], abs(levels), 0).max(axis=0)
    return jnp.where(abs(A - levels).max(axis=0) < _DWARFED * peaks, A - levels, A)
