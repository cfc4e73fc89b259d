"""Penalties of the form `sum_i tau_i * |(W x)_i|_2`, on a flat `x`.

Quantities that belong to a block `i` (its weight, its norm, its mu) are held in a shape that
broadcasts against `W x`, so that one set of formulas serves every penalty.
"""

from dataclasses import replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from pdncg_jax._arrays import Array, gathered, namespace, padded, pytree


def scaled_weights(weights: Array, scale: Array) -> Array:
    """Their product, in which infinity times zero stays infinite."""
    xp = namespace(weights, scale)
    pinned = xp.isinf(weights) | xp.isinf(scale)
    return xp.where(pinned, np.inf, xp.where(pinned, 1, weights) * xp.where(pinned, 1, scale))


class Penalty:
    """What the Newton step asks of a penalty. The defaults are those of the l1 norm."""

    tau: Array
    separable: ClassVar[bool] = True  # W is the identity, so zeros can be exact
    scalar_blocks: ClassVar[bool] = True  # each block is one number

    def apply(self, x: Array) -> Array:
        """`W x`."""
        return x

    def adjoint(self, z: Array) -> Array:
        """`W' z`."""
        return z

    def diagonal(self, weights: Array) -> Array:
        """The diagonal of `W' diag(weights) W`."""
        return weights

    def inner(self, a: Array, b: Array) -> Array:
        """The inner product of `a` and `b` within each block."""
        return a * b

    def total(self, blockwise: Array) -> Array:
        """The sum over blocks, counting each once."""
        return blockwise.sum()

    def blockwise(self, curvature: Array) -> Array:
        """The typical curvature that each block meets, given each coordinate's."""
        return curvature

    def norm(self, z: Array) -> Array:
        return abs(z) if self.scalar_blocks else namespace(z).sqrt(self.inner(z, z))

    def __call__(self, x: Array) -> Array:
        size = self.norm(self.apply(x))
        return self.total(namespace(size, self.tau).where(size == 0, 0, self.tau) * size)

    def scaled(self: Any, scale: Array) -> Any:
        return replace(self, tau=scaled_weights(self.tau, scale))

    def pinned(self: Any) -> tuple[Any, Array]:
        """The penalty with 1 for each infinite weight, and the coordinates that those hold at 0."""
        if not self.separable:
            return self, np.False_
        xp = namespace(self.tau)
        return replace(self, tau=xp.where(xp.isinf(self.tau), 1, self.tau)), xp.isinf(self.tau)


@pytree
class L1(Penalty):
    tau: Array

    def padded(self, size: int) -> "L1":
        return L1(padded(self.tau, size, np.inf))

    def restrict(self, coordinates: Array) -> "L1":
        """The penalty on these coordinates. Any that are out of range get an infinite weight."""
        return L1(gathered(self.tau, coordinates, np.inf))


@pytree
class Groups(Penalty):
    tau: Array
    labels: Array  # each coordinate's group, below the number of coordinates
    share: Array  # one over the size of each coordinate's group

    scalar_blocks: ClassVar[bool] = False

    def inner(self, a: Array, b: Array) -> Array:
        products = a * b
        if namespace(products, self.labels) is np:
            return np.bincount(self.labels, products).astype(products.dtype)[self.labels]
        return jax.ops.segment_sum(products, self.labels, len(self.labels))[self.labels]

    def total(self, blockwise: Array) -> Array:
        return (blockwise * self.share).sum()

    def blockwise(self, curvature: Array) -> Array:
        return self.inner(curvature, self.share)

    def padded(self, size: int) -> "Groups":
        labels = np.append(self.labels, np.arange(len(self.labels), size, dtype=np.int32))
        return Groups(padded(self.tau, size, np.inf), labels, padded(self.share, size, 1))

    def restrict(self, coordinates: Array) -> "Groups":
        """As for `L1`. A group that is not wholly among them gets an infinite weight too."""
        count, size = len(self.labels), len(coordinates)
        places, old = jnp.arange(size, dtype=np.int32), gathered(self.labels, coordinates, count)
        first = jnp.full(count, size, np.int32).at[old].min(places, mode="drop")
        labels = jnp.where(old < count, gathered(first, old), places)
        share, members = gathered(self.share, coordinates, 1), jnp.bincount(labels, length=size)
        whole = (members[labels].astype(share.dtype) + 0.5) * share > 1
        return Groups(
            jnp.where(whole, gathered(self.tau, coordinates, np.inf), np.inf), labels, share
        )
