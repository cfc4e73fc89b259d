"""Penalties of the form `sum_i tau_i * |(W x)_i|_2`, on a flat `x`.

Quantities that belong to a block `i` (its weight, its norm, its mu) are held in a shape that
broadcasts against `W x`, so that one set of formulas serves every penalty.
"""

from typing import ClassVar

import jax
import numpy as np

from pdncg_jax._arrays import Array, namespace, padded, pytree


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
        return self.total(self.tau * self.norm(self.apply(x)))


@pytree
class L1(Penalty):
    tau: Array

    def restrict(self, coordinates: np.ndarray, size: int) -> "L1":
        """The penalty on these coordinates, followed by unpenalised padding."""
        return L1(padded(self.tau[coordinates], size))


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

    def restrict(self, coordinates: np.ndarray, size: int) -> "Groups":
        """The penalty on these whole groups, followed by unpenalised padding."""
        labels = np.arange(size, dtype=np.int32)
        labels[: len(coordinates)] = np.unique(self.labels[coordinates], return_inverse=True)[1]
        share = padded(self.share[coordinates], size, 1)
        return Groups(padded(self.tau[coordinates], size), labels, share)
