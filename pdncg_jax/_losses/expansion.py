"""A loss of the scores to second order, between the rounds of a solve."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from pdncg_jax._arrays import Array
from pdncg_jax._losses.model import linearised, row_curvature, unperturbed
from pdncg_jax._losses.rows import Rows
from pdncg_jax._staging import piece


class Expansion(NamedTuple):
    z: Array
    value: Array
    slope: Array
    curvature: Array  # the diagonal of the Hessian in z, or what stands for it


def _linearised(z: Array, rows: Any) -> tuple[Array, Array, Any]:
    user_defined = not isinstance(rows, Rows)
    value, slope, bend = linearised(rows, z, user_defined)
    if user_defined:
        value, slope = unperturbed(z, value, slope, bend)
    return value, slope, bend


@piece
def _expand(z: Array, rows: Any) -> tuple[Array, Array, Array]:
    value, slope, bend = _linearised(z, rows)
    if not isinstance(rows, Rows):  # it was evaluated beside its zeros, where it may be infinite
        exact = rows(z).astype(z.dtype)
        value = jnp.where(jnp.isfinite(exact) & ~jnp.isfinite(value), value, exact)
    return value, slope, row_curvature(rows, bend, z)


def expand(z: Array, rows: Any) -> Expansion:
    return Expansion(z, *_expand(z, rows))


@piece
def predict(anchor: Array, dz: Array, here: Expansion, rows: Any) -> tuple[Array, Array, Array]:
    """The slope predicted for `anchor + dz`, and the energies of `dz` and of the way to `here`."""
    _, slope, bend = _linearised(anchor, rows)
    image = bend(dz)
    beyond = jnp.sum((dz - (here.z - anchor)) * (slope + image - here.slope))
    return slope + image, jnp.sum(dz * image), abs(beyond)
