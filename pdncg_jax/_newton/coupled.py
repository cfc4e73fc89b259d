"""Preconditioners for a large problem whose penalty ties coordinates together.

They invert the penalty's matrix, with a diagonal standing in for the loss's Hessian.
"""

import jax.numpy as jnp
from jax import lax

from pdncg_jax._arrays import Array
from pdncg_jax._matrices.fronts import block_elements, factorise
from pdncg_jax._matrices.functions import noise
from pdncg_jax._newton.preconditioners import Linear, System
from pdncg_jax._penalties.coupled import Coupled, Transform


def coupled_inverse(system: System, curvature: Array) -> Linear:
    """`curvature` is the loss's diagonal."""
    psi, penalty = system.psi, system.psi.penalty
    assert isinstance(penalty, Coupled)
    base = curvature + jnp.maximum(system.extra - psi.diagonal(), 0) + psi.stiffness
    if penalty.box is not None:  # what a bound holds is too stiff to move
        base = jnp.where(system.free, base, system.diagonal / jnp.finfo(base.dtype).eps ** 0.5)
    if penalty.dissection is not None:
        elements = block_elements(penalty.dissection, psi.blocks())
        return factorise(penalty.dissection, elements, base, jnp.maximum(system.diagonal, base))
    if isinstance(penalty, Transform) and penalty.tau.size == base.size - penalty.intercepts:
        return _in_basis(penalty, system, base)
    return lambda r: r / system.diagonal


def _in_basis(penalty: Transform, system: System, base: Array) -> Linear:
    """If `W` is orthogonal but for a factor, the penalty's matrix is diagonal in its basis."""
    seen = jnp.arange(base.size) < penalty.tau.size
    probe = jnp.where(seen, noise(base, 1)[0], 0)
    image = penalty.adjoint(penalty.apply(probe))
    gain = jnp.sum(probe * image) / jnp.sum(probe**2)
    orthogonal = jnp.linalg.norm(image - gain * probe) < 0.01 * jnp.linalg.norm(image)
    spectrum = gain * (gain * penalty.tau * system.psi.T + jnp.mean(base, where=seen))

    def diagonal(r: Array) -> Array:
        return r / system.diagonal

    def rotated(r: Array) -> Array:
        return jnp.where(seen, penalty.adjoint(penalty.apply(r) / spectrum), diagonal(r))

    return lambda r: lax.cond(orthogonal, rotated, diagonal, r)
