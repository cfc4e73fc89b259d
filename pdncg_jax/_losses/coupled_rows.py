"""Users' functions of the scores that are not sums over rows."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from pdncg_jax._arrays import Array, pytree, random_signs


@pytree
class CoupledRows:
    """Any function of the scores."""

    function: Any
    coupled = estimated = True

    @property
    def quadratic(self) -> bool:
        return self.function.quadratic

    def __call__(self, z: Array) -> Array:
        return self.function(z)

    def curvature(self, z: Array, bend: Callable[[Array], Array]) -> Array:
        """The norms of the Hessian's rows, from a few products. Its diagonal is no larger."""
        images = jax.vmap(bend)(random_signs(0, z.ravel()).reshape(-1, *z.shape))
        largest = jnp.max(jnp.abs(images), axis=0)
        return largest * jnp.sqrt(jnp.mean((images / jnp.where(largest > 0, largest, 1)) ** 2, 0))


@pytree
class Pairing:
    """A quadratic form, as a function of the scores that a `Symmetric` matrix gives."""

    at_zero: Array
    coupled = quadratic = True

    def __call__(self, z: Array) -> Array:
        first, second = jnp.split(z, 2)
        return self.at_zero + jnp.sum(first * second) / 2

    def curvature(self, z: Array, bend: Callable[[Array], Array]) -> Array:
        return jnp.ones_like(z)
