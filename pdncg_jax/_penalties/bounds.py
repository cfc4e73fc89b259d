"""Bounds on the unknowns, and the barrier that smooths their corners.

Every step is projected on the box, which puts a coordinate exactly on its bound. On
ill-conditioned data that alone takes hundreds of steps, since each finds only a few of the bounds
that bind. So while the penalty is smoothed, a barrier lets the Newton system see them coming.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._arrays import Array, gathered, namespace, padded, pytree, static

REST = 8.0  # widths from its bound, at which a coordinate that the loss ignores comes to rest
KEPT = 0.1  # the share of a multiplier that one step leaves at least


@pytree
class Box:
    lower: Array
    upper: Array

    def clip(self, x: Array) -> Array:
        xp = namespace(x, self.lower, self.upper)
        return xp.minimum(xp.maximum(x, self.lower), self.upper)

    def touches(self, x: Array) -> Array:
        return (x <= self.lower) | (x >= self.upper)

    def net_gradient(self, x: Array, gradient: Array, balance: Array | float = 0.0) -> Array:
        """The `gradient`, less any excess over `balance` that presses `x` against a bound."""
        xp = namespace(x, gradient, self.lower, self.upper)
        gradient = xp.where(x <= self.lower, xp.minimum(gradient, balance), gradient)
        return xp.where(x >= self.upper, xp.maximum(gradient, balance), gradient)

    def distances(self, x: Array) -> Array:
        """To the lower bound and to the upper one, stacked."""
        return jnp.stack([x - self.lower, self.upper - x])

    def reach(self, x: Array, d: Array) -> Array:
        """The step length at which each coordinate meets a bound, rounded so that it does."""
        room = jnp.where(d < 0, x - self.lower, self.upper - x)
        return jnp.where(d != 0, room / jnp.abs(d) * (1 + 4 * jnp.finfo(x.dtype).eps), jnp.inf)

    def padded(self, size: int) -> "Box":
        return Box(padded(self.lower, size, -np.inf), padded(self.upper, size, np.inf))

    def restrict(self, coordinates: Array) -> "Box":
        lower = gathered(self.lower, coordinates, -np.inf)
        return Box(lower, gathered(self.upper, coordinates, np.inf))


class Barrier:
    """`-weight * log(distance + width)` for each bound, expanded at `x` in primal-dual form.

    The `width` keeps it finite on the bound, so a coordinate that is pressed hard lands there. A
    linear term stops it from driving `x` off along a flat direction of the loss. One signed
    `multiplier` serves both bounds: the other's is taken from its distance.
    """

    def __init__(self, box: Box, x: Array, multiplier: Array, weight: Array, width: Array) -> None:
        self.box, self.width, self.slack = box, width, box.distances(x) + width[None]
        self.weight = weight = jnp.where(jnp.isfinite(self.slack), weight, 0)
        self.rest = box.distances(box.clip(jnp.zeros_like(x))) + REST * width[None]
        push = weight / self.slack - weight / self.rest
        self.gradient = push[1] - push[0]
        known = jnp.stack([multiplier, -multiplier])
        self.multipliers = jnp.where((known > 0) & (weight > 0), known, weight / self.slack)

    def diagonal(self) -> Array:
        return jnp.sum(self.multipliers / self.slack, axis=0)

    def change(self, move: Array) -> Array:
        away = jnp.stack([move, -move])
        growth = jnp.maximum(away / self.slack, self.width[None] / self.slack - 1)
        growth = jnp.maximum(growth, jnp.finfo(move.dtype).eps - 1)
        rise = self.weight * (away / self.rest - jnp.log1p(growth))
        return jnp.sum(jnp.where(self.weight > 0, rise, 0))

    def dual(self, d: Array) -> Array:
        """The signed multiplier after the Newton direction `d`."""
        moved = (self.weight - self.multipliers * jnp.stack([d, -d])) / self.slack
        lower, upper = jnp.maximum(moved, KEPT * self.multipliers)
        return jnp.where(lower >= upper, lower, -upper)

    def ratio(self, x: Array) -> Array:
        """Each coordinate's distance from the barrier's nearer bound, in widths."""
        distances = jnp.where(self.weight > 0, self.box.distances(x), jnp.inf)
        return jnp.min(distances, axis=0) / self.width

    def bias(self) -> Array:
        """About what the barrier costs the objective. A distant bound costs next to nothing."""
        share = jnp.minimum(abs(1 - self.slack / self.rest), 1)
        return jnp.sum(jnp.where(self.weight > 0, self.weight * share, 0))


@pytree
class Confined:
    """A user's function, called at the nearest point of the box with the derivatives it has there.

    Rounding, and the probes of a proof, would otherwise step outside.
    """

    function: Any
    box: Box
    hair: float = static()  # so far past an upper bound of zero, a point is mirrored in it

    def __call__(self, x: Array) -> Array:
        box, fixed = lax.stop_gradient((self.box, x))
        mirrored = (box.upper == 0) & (fixed <= self.hair)
        inside = box.clip(jnp.where(mirrored, -namespace(fixed).abs(fixed), fixed))
        return self.function(jnp.where(inside == fixed, x, inside + (x - fixed)))
