"""A linear function, as a matrix whose entries are never seen."""

import logging
from math import prod
from typing import Any

import jax
import jax.numpy as jnp

from pdncg_jax._arrays import Array, pytree, static

PROBES = 8


@pytree
class Function:
    """Its argument is a vector of length `size`."""

    function: Any  # a callable pytree, with an `out` that gives the shape of its result
    size: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return prod(self.function.out.shape), self.size

    def matvec(self, v: Array) -> Array:
        return self.function(v)

    def rmatvec(self, r: Array) -> Array:
        return jax.vjp(self.function, jnp.zeros(self.size, r.dtype))[1](r)[0]

    def squared(self) -> Any:
        return Sampled(self)

    def transposable(self, dtype: Any) -> bool:
        """Whether it is linear but for an offset, as `jnp.pad` is, whose zeros are data."""
        x = jax.ShapeDtypeStruct((self.size,), dtype)
        try:
            jax.eval_shape(
                lambda f, r: jax.linear_transpose(f, x)(r), self.function, self.function.out
            )
        except (NotImplementedError, AssertionError, TypeError, ValueError) as error:
            logging.getLogger("pdncg_jax.tracing").debug("An operator has no transpose: %r", error)
            return False
        return True


@pytree
class Sampled:
    """Estimates products of the squared entries of a `Function` with non-negative vectors."""

    matrix: Function

    def matvec(self, v: Array) -> Array:
        return jnp.mean(jax.vmap(self.matrix.matvec)(noise(v) * jnp.sqrt(v)) ** 2, axis=0)

    def rmatvec(self, r: Array) -> Array:
        return jnp.mean(jax.vmap(self.matrix.rmatvec)(noise(r) * jnp.sqrt(r)) ** 2, axis=0)


def noise(like: Array, count: int = PROBES) -> Array:
    """Rows of fixed pseudo-random numbers of variance one. Unlike signs, they never cancel."""
    bits = jnp.arange(1, count * like.size + 1, dtype=jnp.uint32).reshape(count, like.size)
    for multiplier in (0x9E3779B9, 0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier)
    return (bits.astype(like.dtype) * 2.0**-32 - 0.5) * 12**0.5
