"""Prepares a problem whose data lies on a mesh, and finds out how its rows are split."""

from dataclasses import replace
from typing import Any, TypeVar

import jax

from pdncg_jax._arrays import is_concrete, on_host
from pdncg_jax._compat import is_staging
from pdncg_jax._losses.linear import LinearLoss
from pdncg_jax._matrices.inputs import Sparse
from pdncg_jax._matrices.meshes import Placement, as_auto, mesh_of
from pdncg_jax._matrices.regrouping import regrouped
from pdncg_jax._tracing.tracing import Traced
from pdncg_jax._tracing.unsharding import unsharded

T = TypeVar("T")


def on_auto_axes(tree: T) -> T:
    """`tree` with its arrays, and the functions traced in it, freed from Explicit axes."""
    if jax.sharding.get_abstract_mesh().empty and not any(map(mesh_of, jax.tree.leaves(tree))):
        return tree

    def convert(node: Any) -> Any:
        if isinstance(node, Traced):
            return Traced(unsharded(node.program), tuple(map(as_auto, node.leaves)))
        return as_auto(node)

    return jax.tree.map(convert, tree, is_leaf=lambda node: isinstance(node, Traced))


def host_can_slice(loss: LinearLoss) -> bool:
    """Whether the matrix is in the host's memory, and the rest can be fetched."""
    leaves = jax.tree.leaves(loss)
    local = all(getattr(leaf, "is_fully_addressable", True) for leaf in leaves)
    return local and on_host(loss.matrix)


def placed(loss: LinearLoss) -> tuple[LinearLoss, Placement | None]:
    """For a matrix on devices: the loss with each device holding whole rows, and their placement.

    There is none if the values are traced, or the rows cannot be shared out evenly.
    """
    matrix = loss.matrix
    values = matrix.values if isinstance(matrix, Sparse) else matrix
    if not isinstance(values, jax.Array) or not is_concrete(loss) or host_can_slice(loss):
        return loss, None
    placement = Placement.of(values)
    if placement is None or is_staging() or matrix.shape[0] % placement.count:
        return loss, None
    if isinstance(matrix, Sparse):
        return replace(loss, matrix=regrouped(matrix, placement)), placement
    whole_rows = values.sharding.shard_shape(values.shape)[1] == values.shape[1]
    return loss, placement if whole_rows else None
