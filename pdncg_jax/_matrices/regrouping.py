"""Bringing a sparse matrix that lies on devices into one block for each, in order of rows."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._arrays import Array, Count
from pdncg_jax._matrices.inputs import Sparse
from pdncg_jax._matrices.meshes import Placement
from pdncg_jax._programs import bounded_jit


def regrouped(matrix: Sparse, placement: Placement) -> Sparse:
    """The matrix in the "blocks" format. What `shard_rows` made is returned as it is."""
    if matrix.format == "blocks" and matrix.indices.shape[::2] == (placement.count, 2):
        return matrix
    entries = _entries(matrix, placement)
    capacity, strays = map(int, _census(entries[1], matrix.shape[0], placement))
    laps = np.int32(placement.count - 1 if strays else 0)
    values, indices = _deliver(entries, laps, matrix.shape, max(capacity, 1), placement)
    return Sparse(values, indices, None, matrix.shape, "blocks")


@bounded_jit(static_argnames="placement")
def _entries(matrix: Sparse, placement: Placement) -> tuple[Array, Array, Array]:
    """Values, rows and columns, split as the values were. Padding gets the row past the last."""
    if matrix.pointers is None:
        triplets = matrix.triplets()
        values, rows, columns = triplets.values, triplets.rows, triplets.columns
    else:
        places = lax.with_sharding_constraint(jnp.arange(len(matrix.values)), placement.by_row)
        major = jnp.searchsorted(matrix.pointers, places, side="right") - 1
        values, rows, columns = matrix.values, major, matrix.indices
        rows, columns = (rows, columns) if matrix.format == "csr" else (columns, rows)
    height, width = matrix.shape
    rows = jnp.where((rows < height) & (columns < width), rows, height)
    entries = values, rows.astype(np.int32), columns.astype(np.int32)
    return lax.with_sharding_constraint(entries, placement.by_row)


@bounded_jit(static_argnames=("length", "placement"))
def _census(rows: Array, length: int, placement: Placement) -> tuple[Array, Array]:
    """The most entries that a device will own, and whether any lie on the wrong device."""
    count = placement.count
    owners = rows.reshape(count, -1) // (length // count)
    totals = jnp.zeros(count, np.int32).at[owners].add(1, mode="drop")
    return totals.max(), jnp.any((owners != jnp.arange(count)[:, None]) & (owners < count))


@bounded_jit(static_argnames=("shape", "capacity", "placement"))
def _deliver(
    entries: tuple[Array, ...],
    laps: Array,
    shape: tuple[int, int],
    capacity: int,
    placement: Placement,
) -> tuple[Array, Array]:
    """Pass the entries round a ring of the devices, each of which keeps those of its own rows."""
    axes, count = placement.axes, placement.count
    height, ring = shape[0] // count, [(i, (i + 1) % count) for i in range(count)]

    def keep(passing: tuple[Array, ...], kept: list[jax.Array], filled: Count) -> tuple[Any, ...]:
        values, rows, columns = passing
        rows = rows - height * (lax.axis_index(axes) if axes else 0)
        belongs = (rows >= 0) & (rows < height)
        places = jnp.where(belongs, filled + jnp.cumsum(belongs, dtype=np.int32) - 1, capacity)
        pairs = zip(kept, (values, rows, columns), strict=True)
        kept = [old.at[places].set(new, mode="drop") for old, new in pairs]
        return passing, kept, filled + belongs.sum(dtype=np.int32)

    def lap(_: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        return keep(lax.ppermute(state[0], axes, ring), *state[1:])

    def local(entries: tuple[Array, ...], laps: Array) -> tuple[Array, Array]:
        fills = zip((0, height, shape[1]), entries, strict=True)
        state = keep(entries, [jnp.full(capacity, fill, a.dtype) for fill, a in fills], np.int32(0))
        values, rows, columns = (lax.fori_loop(0, laps, lap, state) if count > 1 else state)[1]
        rows, columns, values = lax.sort((rows, columns, values), num_keys=1)
        return values[None], jnp.stack([rows, columns], axis=1)[None]

    split, whole = placement.by_row.spec, placement.everywhere.spec
    specs: dict[str, Any] = {"in_specs": (split, whole), "out_specs": split}
    return jax.shard_map(local, mesh=placement.mesh, check_vma=False, **specs)(entries, laps)
