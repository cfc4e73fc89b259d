"""Where arrays lie on a mesh of devices, and moving them from Explicit axes to Auto ones.

The solver is written without sharding annotations, so it runs on Auto axes, where the compiler
places the collectives. Explicit axes are relabelled on the way in, which copies nothing.
"""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from math import prod
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from pdncg_jax._arrays import Array
from pdncg_jax._compat import is_tracer


@dataclass(frozen=True)
class Placement:
    """A mesh of Auto axes, and those of its axes over which rows are split."""

    mesh: Mesh
    axes: tuple[str, ...]

    @classmethod
    def of(cls, array: jax.Array) -> "Placement | None":
        """The placement of an array whose first axis counts rows, if it can be described."""
        sharding = array.sharding
        if isinstance(sharding, NamedSharding):
            first = (*sharding.spec, None)[0] or ()
            return cls(auto_mesh(sharding.mesh), (first,) if isinstance(first, str) else first)
        devices = list(array.devices())
        return cls(Mesh(devices, ("rows",)), ("rows",)) if len(devices) == 1 else None

    @property
    def count(self) -> int:
        """The number of blocks of rows."""
        return prod(self.mesh.shape[axis] for axis in self.axes)

    @property
    def by_row(self) -> NamedSharding:
        return NamedSharding(self.mesh, PartitionSpec(self.axes))

    @property
    def everywhere(self) -> NamedSharding:
        return NamedSharding(self.mesh, PartitionSpec())

    def put(self, array: Array, rows: int | None = None) -> jax.Array:
        """`array` on the mesh: split if it has this many `rows`, else whole on each device."""
        sharding = self.by_row if np.shape(array)[:1] == (rows,) else self.everywhere
        if isinstance(array, jax.Array) and array.devices() == self.everywhere.device_set:
            return jax.device_put(array, sharding)
        # `device_put` would send the values to every process, to compare them.
        host = np.asarray(array)
        return jax.make_array_from_callback(host.shape, sharding, lambda index: host[index])


def auto_mesh(mesh: Any) -> Any:
    """The same devices and names, with Auto axes in place of Explicit ones."""
    types = (AxisType.Auto if kind == AxisType.Explicit else kind for kind in mesh.axis_types)
    return mesh.update(axis_types=tuple(types))


def mesh_of(leaf: Any) -> Any:
    """The abstract mesh of a JAX array or tracer, or None."""
    mesh = jax.typeof(leaf).sharding.mesh if isinstance(leaf, jax.Array) else None
    return None if mesh is None or mesh.empty else mesh


def as_auto(leaf: Any) -> Any:
    """The same buffers, on Auto axes."""
    mesh = mesh_of(leaf)
    if mesh is None or not mesh.explicit_axes:
        return leaf
    if is_tracer(leaf):
        return jax.sharding.reshard(leaf, NamedSharding(auto_mesh(mesh), PartitionSpec()))
    sharding = leaf.sharding.update(mesh=auto_mesh(leaf.sharding.mesh))
    buffers = [shard.data for shard in leaf.addressable_shards]
    return jax.make_array_from_single_device_arrays(leaf.shape, sharding, buffers)


def auto_context() -> AbstractContextManager[Any]:
    """Suspends a mesh that the user has set with `jax.set_mesh`, or at least its Explicit axes."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty:
        return nullcontext()
    try:
        return jax.set_mesh(None)
    except ValueError:  # inside a transformation
        return jax.sharding.use_abstract_mesh(auto_mesh(mesh))


def for_caller(tree: Any) -> Any:
    """What was computed in `auto_context`, back on the mesh that the user has set."""
    explicit = jax.sharding.get_abstract_mesh().explicit_axes
    return jax.sharding.reshard(tree, PartitionSpec()) if explicit else tree


def readable(leaf: Any) -> Any:
    """`leaf`, gathered if other processes hold parts of it that this one does not."""
    if not isinstance(leaf, jax.Array) or leaf.is_fully_addressable or leaf.is_fully_replicated:
        return leaf
    sharding: Any = leaf.sharding
    return jax.device_put(leaf, NamedSharding(sharding.mesh, PartitionSpec()))
