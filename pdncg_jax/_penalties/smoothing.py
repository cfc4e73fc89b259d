"""The pseudo-Huber smoothing of a penalty, and its primal-dual matrix."""

import jax.numpy as jnp

from pdncg_jax._arrays import Array, namespace
from pdncg_jax._penalties.bounds import Barrier
from pdncg_jax._penalties.norms import Groups, Penalty

MARGIN = 0.4  # the share of its distance from the boundary that a coupled penalty's dual keeps


def radius(penalty: Penalty, z: Array, mu: Array | float) -> Array:
    """`sqrt(mu**2 + |z|**2)` for each block: the paper's `1 / D`."""
    xp = namespace(z, mu)
    if penalty.scalar_blocks:
        return xp.hypot(z, mu)
    return xp.sqrt(mu**2 + penalty.inner(z, z))


def direction(penalty: Penalty, z: Array, mu: Array | float) -> Array:
    """The slope of each block's smoothed norm, or 0 at its corner."""
    size = radius(penalty, z, mu)
    return z / jnp.where(size > 0, size, 1)


def net_gradient(penalty: Penalty, x: Array, gradient: Array, mu: Array | float = 0.0) -> Array:
    """What is left of the loss's `gradient` for the blocks of a separable penalty to balance.

    The l1 norm within a sparse group takes its share first, and then any bound that `x` is on.
    """
    if (lasso := penalty.lasso) is not None:
        taken = jnp.clip(gradient, -lasso.tau, lasso.tau)
        cornered = (x == 0) & (mu == 0)
        gradient += jnp.where(cornered, -taken, lasso.tau * direction(lasso, x, mu))
    if penalty.box is None:
        return gradient
    balance = jnp.where(x == 0, 0, -penalty.tau * direction(penalty, x, mu))
    return penalty.box.net_gradient(x, gradient, balance)


def net_gradient_at_zero(penalty: Penalty, gradient: Array) -> Array:
    return net_gradient(penalty, jnp.zeros_like(gradient), gradient)


def pseudo_huber(penalty: Penalty, x: Array, mu: Array) -> Array:
    """`sum(tau * (sqrt(mu**2 + |z|**2) - mu))`, in a form that does not cancel."""
    z = penalty.apply(x)
    squares = penalty.inner(z, z)
    return penalty.total(penalty.tau * squares / (jnp.sqrt(mu**2 + squares) + mu))


class Smoothed:
    """The smoothed penalty, expanded at the primal-dual point `(x, y)`.

    `lasso` and `barrier` are its terms in single coordinates, expanded likewise.
    """

    def __init__(
        self,
        penalty: Penalty,
        x: Array,
        y: Array,
        mu: Array,
        lasso: "Smoothed | None" = None,
        barrier: Barrier | None = None,
    ) -> None:
        self.penalty, self.y, self.mu, self.lasso, self.barrier = penalty, y, mu, lasso, barrier
        self.terms: list[Smoothed | Barrier] = [term for term in (lasso, barrier) if term]
        self.stiffness: Array | int = sum(term.diagonal() for term in self.terms)
        self.x, self.z = x, penalty.apply(x)
        self.radius = radius(penalty, self.z, mu)
        self.D = D = 1 / self.radius
        self.Dz: Array = self.z / self.radius
        Dz = self.Dz
        slope = penalty.adjoint(penalty.tau * Dz)
        self.gradient: Array = sum((term.gradient for term in self.terms), slope)
        # The diagonal of T. `1 - Dz * y` cancels when |z| >> mu; its true value is no smaller.
        self.T: Array = D * jnp.maximum(1 - Dz * y, (mu * D) ** 2 / 2)
        self._guard = 4 * jnp.finfo(x.dtype).eps * D  # keeps a block of T positive in rounding

    def times(self, v: Array) -> Array:
        """`W' tau T W v`, and the share of the terms in single coordinates."""
        penalty, w = self.penalty, self.penalty.apply(v)
        image = penalty.tau * self.T * w if penalty.scalar_blocks else penalty.tau * self.bend(w)
        return penalty.adjoint(image) + self.stiffness * v if self.terms else penalty.adjoint(image)

    def bend(self, w: Array) -> Array:
        """`T w`."""
        penalty = self.penalty
        if penalty.scalar_blocks:
            return self.T * w
        both = self.y * penalty.inner(self.Dz, w) + self.Dz * penalty.inner(self.y, w)
        return self.D * (w - both / 2) + self._guard * w

    def blocks(self) -> Array:
        """`tau T` as (rows, rows, blocks), where each column of `W x` is a block or several."""
        z = jnp.atleast_2d(self.z)
        units = jnp.eye(len(z), dtype=z.dtype)[:, :, None]
        return jnp.stack([self.penalty.tau * self.bend(unit) for unit in units])

    def diagonal(self) -> Array:
        extra = 0 if self.penalty.scalar_blocks else self._guard
        return self.penalty.diagonal(self.penalty.tau * (self.T + extra)) + self.stiffness

    def coupling(self, i: Array, j: Array) -> Array | float:
        """The entries `(i, j)` of a separable penalty's matrix that lie off its diagonal."""
        penalty = self.penalty
        if not isinstance(penalty, Groups):
            return 0.0
        both = self.y[i] * self.Dz[j] + self.Dz[i] * self.y[j]
        linked = (penalty.labels[i] == penalty.labels[j]) & (i != j)
        return jnp.where(linked, -(penalty.tau * self.D)[i] * both / 2, 0)

    def dual(self, d: Array) -> Array:
        """The dual variable after the Newton direction `d`, projected on the unit ball."""
        penalty, w = self.penalty, self.penalty.apply(d)
        if not penalty.separable:
            # A dual on the boundary takes away its block's curvature. With no polish to find the
            # corners, the next direction would overshoot them, so the dual only nears the boundary.
            y, room = self.Dz + self.bend(w), 1 - MARGIN * (1 - penalty.norm(self.y))
            return y * (room / jnp.maximum(penalty.norm(y), room))
        if penalty.scalar_blocks:
            return jnp.clip(self.T * w + self.Dz, -1, 1)
        y = self.D * (w - self.y * penalty.inner(self.Dz, w)) + self.Dz
        return y / jnp.maximum(penalty.norm(y), 1)

    def longest(self, d: Array) -> Array | float:
        """The longest step along `d` that this expansion allows."""
        return 1.0

    def change(self, move: Array) -> Array:
        """The rise of the smoothed penalty from `x` to `x + move`, free of cancellation."""
        penalty, w = self.penalty, self.penalty.apply(move)
        both = self.radius + radius(penalty, self.z + w, self.mu)
        rise = penalty.total(penalty.tau * penalty.inner(w, (2 * self.z + w) / both))
        return sum((term.change(move) for term in self.terms), rise)
