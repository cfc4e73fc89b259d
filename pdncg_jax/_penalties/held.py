"""An l1 norm of `W x` as the corrected steps see it, and as its polish does."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from pdncg_jax._arrays import Array
from pdncg_jax._penalties.coupled import Coupled
from pdncg_jax._penalties.interior import Affine, Interior, Pairs
from pdncg_jax._penalties.smoothing import Smoothed

LOOSE = 1e6  # a dual variable of this size marks an entry that is not held, and gives its sign


class Held(Smoothed):
    """The quadratic of the method of multipliers, with some entries of `W x` held at zero.

    An entry `z` that is held costs `tau * (y * z + z**2 / (2 * give))`, so that a Newton step
    takes it to zero and corrects its multiplier `y`. Any other costs `tau * z` times its sign.
    `curvature` is the loss's, for each entry, and a held entry's is `stiffness` times as large.
    """

    def __init__(
        self, penalty: Coupled, x: Array, y: Array, curvature: Array, stiffness: Array
    ) -> None:
        super().__init__(penalty, x, y, jnp.ones((), x.dtype))
        limits, z = jnp.finfo(x.dtype), self.z
        self.held = jnp.abs(y) < LOOSE
        pull = jnp.where(penalty.tau > 0, penalty.tau, 1) / curvature  # how far tau moves an entry
        give = jnp.maximum(pull / stiffness, penalty.grain(x) + limits.tiny**0.5)
        # A trace of curvature keeps the step from wandering where the solution is not unique.
        self.T = jnp.where(self.held, 1 / give, limits.eps**0.5 / (jnp.abs(z) + pull + give))
        self.Dz = jnp.where(self.held, y + z / give, jnp.sign(y))
        self.gradient = penalty.adjoint(penalty.tau * self.Dz)

    def change(self, move: Array) -> Array:
        w = self.penalty.apply(move)
        return jnp.sum(self.penalty.tau * w * (self.Dz + self.T * w / 2))


class CoupledInterior(Interior):
    """Its first pairs are those of `W x`, which give `T` and `Dz` while it is `inside`."""

    held: Array

    def __init__(
        self,
        outside: Smoothed,
        inside: Array,
        pairs: tuple[Any, ...],
        floors: Sequence[Array],
        linear: Array,
        maps: Sequence[Affine],
    ) -> None:
        penalty, shape = outside.penalty, outside.z.shape
        W = Affine(lambda v: penalty.apply(v).ravel(), lambda z: penalty.adjoint(z.reshape(shape)))
        super().__init__(outside, inside, pairs, floors, linear, [W, *maps[1:]])
        self.T = jnp.where(inside, jnp.where(penalty.tau > 0, pairs[0].T.reshape(shape), 0), self.T)
        self.stiffness = jnp.where(inside, sum((p.stiffness for p in pairs[1:]), 0 * linear), 0)
        self._diagonal: Array = penalty.diagonal(penalty.tau * self.T) + self.stiffness

    def _aim(self, changes: list[Array]) -> None:
        super()._aim(changes)
        tau, slope = self.penalty.tau, self.pairs[0].slope(changes[0]).reshape(self.z.shape)
        self.Dz = jnp.where(self.inside, slope / jnp.where(tau > 0, tau, 1), self.outside.Dz)

    def times(self, v: Array) -> Array:
        return Smoothed.times(self, v) + self.stiffness * v

    def pressure(self, d: Array, x: Array) -> tuple[Array, Array] | None:
        """The force of the bounds' pairs after the step `d`, and their share of the gap at `x`."""
        if (box := self.penalty.box) is None:
            return None
        bounds: Pairs = self.pairs[1]
        dual = bounds.dual + bounds.direction(self.changes[1], d)[1]
        dual = jnp.where(self.inside, bounds.weight * jnp.maximum(dual, 0), 0)
        return dual[1] - dual[0], jnp.sum(jnp.where(dual > 0, dual * box.distances(x), 0))
