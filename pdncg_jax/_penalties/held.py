"""A coupled penalty as its polish sees it, with some entries of `W x` held at zero."""

import jax.numpy as jnp

from pdncg_jax._arrays import Array
from pdncg_jax._penalties.bounds import Barrier
from pdncg_jax._penalties.coupled import Coupled
from pdncg_jax._penalties.smoothing import Smoothed

LOOSE = 1e6  # a dual variable of this size marks an entry that is not held, and gives its sign


class Held(Smoothed):
    """The smoothed penalty or, while `polishing`, the quadratic of the method of multipliers.

    An entry `z` that is held then costs `tau * (y * z + z**2 / (2 * give))`, so that a Newton step
    takes it to zero and corrects its multiplier `y`. Any other costs `tau * z` times its sign.
    `curvature` is the loss's, for each entry, and a held entry's is `stiffness` times as large.
    """

    def __init__(
        self,
        penalty: Coupled,
        x: Array,
        y: Array,
        mu: Array,
        curvature: Array,
        stiffness: Array,
        polishing: Array,
        barrier: Barrier | None,
    ) -> None:
        super().__init__(penalty, x, y, mu, None, barrier)
        limits, z = jnp.finfo(x.dtype), self.z
        self.polishing, self.held = polishing, jnp.abs(y) < LOOSE
        pull = jnp.where(penalty.tau > 0, penalty.tau, 1) / curvature  # how far tau moves an entry
        give = jnp.maximum(pull / stiffness, penalty.grain(x) + limits.tiny**0.5)
        # A trace of curvature keeps the step from wandering where the solution is not unique.
        T = jnp.where(self.held, 1 / give, limits.eps**0.5 / (jnp.abs(z) + pull + give))
        self.T = jnp.where(polishing, T, self.T)
        self.Dz = jnp.where(polishing, jnp.where(self.held, y + z / give, jnp.sign(y)), self.Dz)
        self.gradient = sum(
            (t.gradient for t in self.terms), penalty.adjoint(penalty.tau * self.Dz)
        )

    def change(self, move: Array) -> Array:
        w = self.penalty.apply(move)
        rise = jnp.sum(self.penalty.tau * w * (self.Dz + self.T * w / 2))
        return jnp.where(self.polishing, rise, super().change(move))
