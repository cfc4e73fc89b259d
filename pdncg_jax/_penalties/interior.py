"""Corners and bounds as complementary pairs, which the corrected step keeps positive.

A corner is the absolute value of an affine map of `x`: a coordinate under the l1 norm, an entry of
`W x`, or the residual of a row.

At a solution, each slack or its dual variable is zero. The corrected step asks instead that their
product take a small value, its target. Linearising that condition leaves a slope and a diagonal
stiffness, which go into the paper's Newton system. docs/method.md derives them.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from pdncg_jax._arrays import Array, pytree
from pdncg_jax._penalties.smoothing import Smoothed

# The share of the way to zero that a slack or a dual variable may go, in a full step and in a very
# short one. A pair that blocks one step would block the next too, if it were left so near to zero.
BOUNDARY, BLOCKED = 0.995, 0.895


def _opposed(vector: Array) -> Array:
    return np.array([[1], [-1]], vector.dtype) * vector


def smoothing_floor(tau: Array, x: Array, mu: Array) -> Array:
    """The product at which a corner's pairs are the paper's smoothing."""
    return tau * mu * (mu / jnp.hypot(x, mu)) / 2


@pytree
class Pairs:
    """Two pairs for each coordinate. Those of weight zero are absent, and stay as they are."""

    slack: Array
    dual: Array
    weight: Array

    @property
    def products(self) -> Array:
        return self.weight * self.slack * self.dual

    @property
    def stiffness(self) -> Array:
        raise NotImplementedError

    def slope(self, change: Array) -> Array:
        """What the pairs add to the gradient, if their products are to `change` by so much."""
        raise NotImplementedError

    def direction(self, change: Array, d: Array) -> tuple[Array, Array]:
        """How the slacks and the dual variables then move, if `x` moves by `d`."""
        raise NotImplementedError

    def floor(self, later: "Pairs", now: Array) -> Array:
        """The least product for these pairs as they are `later`, given that for them `now`."""
        return now

    def moved(self, slack: Array, dual: Array, x: Array) -> Self:
        return replace(self, slack=self.slack + slack, dual=self.dual + dual)


@pytree
class Corner(Pairs):
    """`tau |x|` with `x = u - v`. The slacks are `(u, v)`, and the duals `(1 - y, 1 + y)`."""

    @classmethod
    def centred(cls, tau: Array, x: Array, product: Array) -> Self:
        limits = np.finfo(x.dtype)
        width = jnp.clip(product / jnp.where(tau > 0, tau, 1), limits.tiny**0.75, limits.max**0.75)
        lesser = width * (1 + width / (jnp.hypot(width, x) + jnp.abs(x))) / 2
        slack = lesser + jnp.maximum(_opposed(x), 0)
        return cls(slack, jnp.maximum(width / slack, limits.tiny**0.5), tau)

    @property
    def y(self) -> Array:
        return (self.dual[1] - self.dual[0]) / 2

    @property
    def T(self) -> Array:
        return 1 / (self.slack[0] / self.dual[0] + self.slack[1] / self.dual[1])

    @property
    def stiffness(self) -> Array:
        return jnp.where(self.weight > 0, self.weight * self.T, 0)

    def _offset(self, change: Array) -> Array:
        return (change[0] / self.dual[0] - change[1] / self.dual[1]) / self.weight

    def slope(self, change: Array) -> Array:
        return jnp.where(self.weight > 0, self.weight * (self.y - self.T * self._offset(change)), 0)

    def direction(self, change: Array, d: Array) -> tuple[Array, Array]:
        dual = _opposed(self.T * (self._offset(change) - d))
        slack = (change / self.weight - self.slack * dual) / self.dual
        return jnp.where(self.weight > 0, slack, 0), jnp.where(self.weight > 0, dual, 0)

    def moved(self, slack: Array, dual: Array, x: Array) -> Self:
        """The larger slack is taken from `x`, whose digits `u - v` may have lost."""
        lesser = jnp.minimum(self.slack[0] + slack[0], self.slack[1] + slack[1])
        return replace(self, slack=lesser + jnp.maximum(_opposed(x), 0), dual=self.dual + dual)


@pytree
class SoftCorner(Corner):
    """For one step under a given mu, whose products are to fall as `x` leaves the corner."""

    drift: Array  # their derivative
    mu: Array

    @classmethod
    def of(cls, pairs: Pairs, x: Array, mu: Array) -> Self:
        floor = jnp.minimum(smoothing_floor(pairs.weight, x, mu), pairs.products.min(axis=0))
        drift = jnp.where(x * (pairs.dual[1] - pairs.dual[0]) > 0, -floor * x / (x**2 + mu**2), 0)
        return cls(pairs.slack, pairs.dual, pairs.weight, drift, mu)

    def floor(self, later: Pairs, now: Array) -> Array:
        return smoothing_floor(self.weight, later.slack[0] - later.slack[1], self.mu)

    @property
    def stiffness(self) -> Array:
        return super().stiffness + self.T * self.drift * (1 / self.dual[1] - 1 / self.dual[0])

    def direction(self, change: Array, d: Array) -> tuple[Array, Array]:
        return super().direction(change + (self.drift * d)[None], d)

    def moved(self, slack: Array, dual: Array, x: Array) -> Any:
        return Corner(self.slack, self.dual, self.weight).moved(slack, dual, x)


@pytree
class RowCorner(Corner):
    """Those of a loss, whose expansion holds their present slope and their stiffness."""

    kept: Array  # the dual variables of the best proof, or else the present ones
    give: Array  # how far a row may stray from its slacks, for each unit that its dual moves

    @classmethod
    def of(cls, weight: Array, z: Array, product: Array) -> Self:
        pairs = Corner.centred(weight, z, product)
        return cls(pairs.slack, pairs.dual, weight, pairs.dual, jnp.zeros_like(z))

    @property
    def T(self) -> Array:
        return 1 / (1 / super().T + self.give)

    def slope(self, change: Array) -> Array:
        return jnp.where(self.weight > 0, -self.weight * self.T * self._offset(change), 0)


@pytree
class Bounds(Pairs):
    """The slacks are the distances to the two bounds, and the duals are their multipliers."""

    @classmethod
    def centred(cls, distances: Array, movable: Array, product: Array) -> "Bounds":
        present = movable & jnp.isfinite(distances)
        slack = jnp.where(present, jnp.maximum(distances, np.finfo(product.dtype).tiny ** 0.5), 1)
        return cls(slack, product / slack, present.astype(slack.dtype))

    @property
    def stiffness(self) -> Array:
        each = self.weight * self.dual / self.slack
        return each[0] + each[1]

    def slope(self, change: Array) -> Array:
        each = self.weight * (self.dual + change / self.slack)
        return each[1] - each[0]

    def direction(self, change: Array, d: Array) -> tuple[Array, Array]:
        slack = self.weight * _opposed(d)
        return slack, self.weight * (change - self.dual * slack) / self.slack


class Affine(NamedTuple):
    """The map from `x` to the numbers that some pairs belong to. The default is the identity."""

    apply: Callable[[Array], Array] = lambda v: v  # its linear part
    adjoint: Callable[[Array], Array] = lambda z: z
    offset: Array | None = None

    def at(self, x: Array) -> Array:
        return self.apply(x) if self.offset is None else self.apply(x) - self.offset


DIRECT = Affine()


class Interior(Smoothed):
    """The penalty as its `pairs` model it while `inside`, and otherwise as it is `outside`.

    `floors` are the products below which the pairs are not to go, and `linear` is the slope of the
    coordinates that a bound keeps on one side of their corner. Each family of pairs has one of the
    `maps`.
    """

    _descent: tuple[Array, Array] | None = None

    def __init__(
        self,
        outside: Smoothed,
        inside: Array,
        pairs: tuple[Pairs, ...],
        floors: Sequence[Array],
        linear: Array,
        maps: Sequence[Affine],
    ) -> None:
        vars(self).update(vars(outside))
        self.inside, self.pairs, self.floors, self.linear = inside, pairs, floors, linear
        self.outside, self.maps = outside, maps
        direct = sum(p.stiffness for p, map in zip(pairs, maps, strict=True) if map is DIRECT)
        self._diagonal: Array = jnp.where(inside, direct, outside.diagonal())
        present = (jnp.broadcast_to(p.weight > 0, p.slack.shape) for p in pairs)
        self.count = jnp.maximum(sum(jnp.sum(mask, dtype=linear.dtype) for mask in present), 1)
        self._aim([floor - p.products for p, floor in zip(pairs, floors, strict=True)])

    def _aim(self, changes: list[Array]) -> None:
        self.changes = changes
        parts = zip(self.pairs, changes, self.maps, strict=True)
        slopes = (map.adjoint(p.slope(change)) for p, change, map in parts)
        self.gradient = jnp.where(self.inside, sum(slopes, self.linear), self.outside.gradient)

    def correct(self, d: Array, least: Array) -> None:
        """Mehrotra's rule: choose the targets by how far the predictor `d` could go.

        Their sum is not lowered below `least`.
        """
        moves = self._moves(d)
        now, then = self.excess(self.pairs), self.excess(self._after(moves, *self._reach(moves, 1)))
        # The second-order terms of a predictor that overshoots must not blow the products up.
        terms = [-p.weight * ds * dz for p, (ds, dz) in zip(self.pairs, moves, strict=True)]
        rise = sum(jnp.maximum(term, 0).sum() for term in terms)
        trust = jnp.where(rise > now, now / rise, 1)
        total = jnp.where(now > 0, jnp.minimum(then / now, 1) ** 3 * now, 0)
        target = jnp.fmax(total, jnp.fmin(now, least)) / self.count
        parts = zip(self.changes, terms, strict=True)
        self._aim([change + target + trust * term for change, term in parts])

    def descend(self, wanted: Array, product: Array) -> None:
        """If `wanted`, aim at this `product` instead, and search on its barrier function."""
        self._descent = wanted & self.inside, product
        parts = zip(self.pairs, self.changes, strict=True)
        self._aim([jnp.where(wanted, product - p.products, change) for p, change in parts])

    def closing(self, d: Array, share: float) -> list[Array]:
        """The slacks of which the predictor `d` would take more than this `share`."""
        parts = zip(self.pairs, self._moves(d), strict=True)
        return [(ds < -share * p.slack) & (p.weight > 0) for p, (ds, _) in parts]

    def excess(self, pairs: tuple[Pairs, ...]) -> Array:
        """The sum of the products above their floors. It is the duality gap of a feasible point."""
        parts = zip(pairs, self.pairs, self.floors, strict=True)
        above = (p.products - own.floor(p, floor) for p, own, floor in parts)
        return jnp.asarray(sum(jnp.maximum(part, 0).sum() for part in above))

    def diagonal(self) -> Array:
        return self._diagonal

    def times(self, v: Array) -> Array:
        return self._diagonal * v

    def longest(self, d: Array) -> Array:
        """Of the steps along `d`, which is the direction that `change` will be asked about."""
        self._direction = d
        return jnp.where(self.inside, self._safe(self._moves(d))[0], 1)

    def change(self, move: Array) -> Array:
        """Inside, it is that of the model, so that only a loss that is no quadratic backtracks."""
        modelled = jnp.sum((self.gradient + self.times(move) / 2) * move)
        if self._descent is not None:
            wanted, product = self._descent
            modelled = jnp.where(wanted, jnp.fmax(modelled, self._barrier(move, product)), modelled)
        return jnp.where(self.inside, modelled, self.outside.change(move))

    def _barrier(self, move: Array, product: Array) -> Array:
        """The rise of the barrier function, as the slacks keep pace with the `move`."""
        place = jnp.argmax(jnp.abs(self._direction))
        moves = [
            move[place] / self._direction[place] * ds for ds, _ in self._moves(self._direction)
        ]
        rise = jnp.sum(self.linear * move) + jnp.sum(self.pairs[0].weight[None] * moves[0])
        for p, ds in zip(self.pairs, moves, strict=True):
            rise -= product * jnp.sum(jnp.log1p(ds / p.slack))
        return rise

    def following(
        self, d: Array, length: Array, x: Array
    ) -> tuple[tuple[Pairs, ...], Array, Array]:
        """The pairs after a step of this `length` to `x`, and the primal and dual lengths."""
        moves = self._moves(d)
        primal, dual = self._safe(moves)
        dual = jnp.where(length < primal, jnp.minimum(dual, length), dual)
        length = jnp.minimum(length, primal)
        parts = zip(self.pairs, moves, self.maps, strict=True)
        pairs = tuple(p.moved(length * ds, dual * dz, map.at(x)) for p, (ds, dz), map in parts)
        return pairs, length, dual

    def _moves(self, d: Array) -> list[tuple[Array, Array]]:
        parts = zip(self.pairs, self.changes, self.maps, strict=True)
        return [p.direction(change, map.apply(d)) for p, change, map in parts]

    def _reach(self, moves: list[tuple[Array, Array]], share: float) -> tuple[Array, Array]:
        """The longest primal and dual steps, up to 1, that go this `share` of the way to zero."""
        primal = dual = jnp.asarray(share, self.linear.dtype)
        for p, (ds, dz) in zip(self.pairs, moves, strict=True):
            primal = jnp.maximum(primal, jnp.max(-ds / p.slack))
            dual = jnp.maximum(dual, jnp.max(-dz / p.dual))
        if isinstance(self.pairs[0], SoftCorner):  # its products are far above what is to be gained
            primal = dual = jnp.maximum(primal, dual)
        return share / primal, share / dual

    def _safe(self, moves: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        """Those steps, stopping the further from zero the shorter they are."""
        primal, dual = (
            length * jnp.minimum(BLOCKED + (BOUNDARY - BLOCKED) * length / BOUNDARY, BOUNDARY)
            for length in self._reach(moves, BOUNDARY)
        )
        return primal / BOUNDARY, dual / BOUNDARY

    def _after(
        self, moves: list[tuple[Array, Array]], primal: Array, dual: Array
    ) -> tuple[Pairs, ...]:
        parts = zip(self.pairs, moves, strict=True)
        return tuple(
            Pairs(p.slack + primal * ds, p.dual + dual * dz, p.weight) for p, (ds, dz) in parts
        )
