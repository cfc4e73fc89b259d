"""Penalties of the form `sum_i tau_i * |(W x)_i|_2`, on a flat `x`.

Quantities that belong to a block `i` (its weight, its norm, its mu) are held in a shape that
broadcasts against `W x`, so that one set of formulas serves every penalty. Two terms in single
coordinates may come on top: bounds, and the l1 norm within a sparse group.
"""

from dataclasses import replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from pdncg_jax._arrays import Array, Flag, gathered, namespace, padded, pytree
from pdncg_jax._penalties.bounds import Box
from pdncg_jax._staging import repeat

ROOT_STEPS = 30


def scaled_weights(weights: Array, scale: Array) -> Array:
    """Their product, in which infinity times zero stays infinite."""
    xp = namespace(weights, scale)
    pinned = xp.isinf(weights) | xp.isinf(scale)
    return xp.where(pinned, np.inf, xp.where(pinned, 1, weights) * xp.where(pinned, 1, scale))


class Penalty:
    """What the Newton step asks of a penalty. The defaults are those of the l1 norm."""

    tau: Array
    box: Box | None = None
    l1_share: Array | None = None  # the weight of each coordinate's own l1 norm, over its tau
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
        xp = namespace(z)
        return xp.abs(z) if self.scalar_blocks else xp.sqrt(self.inner(z, z))

    def fine_norm(self, z: Array) -> Array:
        """`norm`, at twice the cost, where squares that underflow must not pass for zero."""
        size, limits = self.norm(z), np.finfo(z.dtype)
        if self.scalar_blocks or limits.bits > 32:
            return size
        lift = 2.0 ** (limits.maxexp * 3 // 4)
        xp, small = namespace(size), size <= lift**-0.5
        return xp.where(small, self.norm(xp.where(small, z, 0) * lift) / lift, size)

    def __call__(self, x: Array) -> Array:
        size = self.fine_norm(self.apply(x))
        value = self.total(namespace(size, self.tau).where(size == 0, 0, self.tau) * size)
        return value if self.lasso is None else value + self.lasso(x)

    @property
    def lasso(self) -> "L1 | None":
        """The l1 norm within a sparse group."""
        return None if self.l1_share is None else L1(scaled_weights(self.tau, self.l1_share))

    def clip(self, x: Array) -> Array:
        return x if self.box is None else self.box.clip(x)

    def origin(self, like: Array) -> Array:
        """The point of the box that is nearest to zero."""
        return self.clip(namespace(like).zeros_like(like))

    def dual_norm(self, force: Array) -> Array:
        """The least multiple of a separable penalty whose corners at zero can bear this force."""
        xp, penalised = namespace(force, self.tau), self.tau > 0
        force = abs(xp.where(penalised, force, 1)) / xp.where(penalised, self.tau, 1)
        counted = penalised & xp.isfinite(self.tau)
        force, share = xp.where(counted, force, 1), self.l1_share
        if share is None:
            return xp.max(xp.where(counted, self.norm(force), 0))

        def newton(t: Array) -> Array:  # on a convex function that falls, so it rises to the root
            left = xp.maximum(force - t * share, 0)
            size = xp.sqrt(xp.maximum(self.inner(left, left), np.finfo(force.dtype).tiny))
            return t + (self.norm(left) - t) / (1 + self.inner(left, share) / size)

        start = 0 * force, 0
        t = repeat(lambda s: s[1] < ROOT_STEPS, lambda s: (newton(s[0]), s[1] + 1), start)[0]
        return xp.max(xp.where(counted, t, 0))

    def scaled(self: Any, scale: Array) -> Any:
        return replace(self, tau=scaled_weights(self.tau, scale))

    def pinned(self: Any) -> tuple[Any, Flag]:
        """The penalty with 1 for each infinite weight, and the coordinates that those hold at 0."""
        if not self.separable:
            return self, np.False_
        xp = namespace(self.tau)
        return replace(self, tau=xp.where(xp.isinf(self.tau), 1, self.tau)), xp.isinf(self.tau)


@pytree
class L1(Penalty):
    tau: Array
    box: Box | None = None

    def padded(self, size: int) -> "L1":
        return L1(padded(self.tau, size, np.inf), self.box and self.box.padded(size))

    def restrict(self, coordinates: Array) -> "L1":
        """The penalty on these coordinates. Any that are out of range get an infinite weight."""
        box = self.box and self.box.restrict(coordinates)
        return L1(gathered(self.tau, coordinates, np.inf), box)


@pytree
class Groups(Penalty):
    tau: Array
    labels: Array  # each coordinate's group, below the number of coordinates
    share: Array  # one over the size of each coordinate's group
    box: Box | None = None
    l1_share: Array | None = None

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
        tau, share = padded(self.tau, size, np.inf), padded(self.share, size, 1)
        l1_share = None if self.l1_share is None else padded(self.l1_share, size)
        return Groups(tau, labels, share, self.box and self.box.padded(size), l1_share)

    def restrict(self, coordinates: Array) -> "Groups":
        """As for `L1`. A group that is not wholly among them gets an infinite weight too."""
        count, size = len(self.labels), len(coordinates)
        places, old = jnp.arange(size, dtype=np.int32), gathered(self.labels, coordinates, count)
        first = jnp.full(count, size, np.int32).at[old].min(places, mode="drop")
        labels = jnp.where(old < count, gathered(first, old), places)
        share, members = gathered(self.share, coordinates, 1), jnp.bincount(labels, length=size)
        whole = (members[labels].astype(share.dtype) + 0.5) * share > 1
        tau = jnp.where(whole, gathered(self.tau, coordinates, np.inf), np.inf)
        l1_share = None if self.l1_share is None else gathered(self.l1_share, coordinates)
        return Groups(tau, labels, share, self.box and self.box.restrict(coordinates), l1_share)
