"""Preconditioners for a large problem whose penalty ties coordinates together.

They invert the penalty's matrix, with a diagonal standing in for the loss's Hessian. A blur is then
seen to by its spectrum.
"""

from functools import partial

import jax.numpy as jnp
from jax import lax

from pdncg_jax._arrays import Array
from pdncg_jax._matrices.fronts import block_elements, factorise
from pdncg_jax._matrices.functions import noise
from pdncg_jax._newton.preconditioners import Linear, System
from pdncg_jax._penalties.coupled import Coupled, Differences, Transform

UNEVEN = 0.3  # how far from a convolution a Hessian may be, as at its edges
FAINT = 0.05  # of its mean: a spectrum is taken to be no lower than this


def coupled_inverse(system: System, curvature: Array, hessian: Linear) -> Linear:
    """`curvature` is the diagonal of the loss's `hessian`."""
    psi, penalty = system.psi, system.psi.penalty
    assert isinstance(penalty, Coupled)
    blur = None
    if isinstance(penalty, Differences) and len(penalty.shapes) == 1 and not penalty.intercept:
        blur = _Blur(hessian, penalty.shapes[0], curvature)
        curvature = jnp.where(blur.found, blur.mean, curvature)
    base = curvature + jnp.maximum(system.extra - psi.diagonal(), 0) + psi.stiffness
    if penalty.box is not None:  # what a bound holds is too stiff to move
        base = jnp.where(system.free, base, system.diagonal / jnp.finfo(base.dtype).eps ** 0.5)
    if penalty.dissection is not None:
        elements = block_elements(penalty.dissection, psi.blocks())
        inverse = factorise(penalty.dissection, elements, base, jnp.maximum(system.diagonal, base))
        return partial(blur.around, inverse) if blur else inverse
    if isinstance(penalty, Transform) and penalty.tau.size == base.size - penalty.intercepts:
        return _in_basis(penalty, system, base)
    return lambda r: r / system.diagonal


class _Blur:
    """The Hessian as a convolution, if it is `found` to be one that all but erases some waves."""

    def __init__(self, hessian: Linear, shape: tuple[int, ...], like: Array) -> None:
        self.shape, middle = shape, tuple(length // 2 for length in shape)
        spike = jnp.zeros(shape, like.dtype).at[middle].set(1)
        kernel = jnp.fft.ifftshift(hessian(spike.ravel()).reshape(shape))
        spectrum, self.mean = jnp.maximum(jnp.fft.rfftn(kernel).real, 0), kernel.ravel()[0]
        probe = noise(like, 1)[0]
        miss = (image := hessian(probe)) - self._filtered(spectrum, probe)
        self.found = jnp.linalg.norm(miss) < UNEVEN * jnp.linalg.norm(image)
        self.found &= jnp.mean(spectrum < FAINT * self.mean, dtype=like.dtype) > 0.1
        self.gain = self.mean * (self.mean / (spectrum + FAINT * self.mean) - 1)

    def _filtered(self, spectrum: Array, v: Array) -> Array:
        waves = jnp.fft.rfftn(v.reshape(self.shape))
        return jnp.fft.irfftn(spectrum.astype(waves.dtype) * waves, self.shape).ravel()

    def around(self, inverse: Linear, r: Array) -> Array:
        """The `inverse` with the mean for the loss, corrected where the penalty is the softer.

        There the mean times `inverse` is about the identity, and elsewhere it is about zero.
        """

        def again(k: Array, v: Array) -> Array:
            return inverse(lax.cond(k > 0, lambda: r + self._filtered(self.gain, v), lambda: v))

        return lax.fori_loop(0, 1 + self.found.astype(jnp.int32), again, r)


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
