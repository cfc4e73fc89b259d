"""The constraints `C @ x == d`, their multipliers, and the proof that they cannot be met."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from pdncg_jax._arrays import Array, pytree
from pdncg_jax._matrices.operators import Operator
from pdncg_jax._penalties.bounds import Box

ROUNDINGS = 32  # of the terms of a constraint, by which it may be missed


class Multipliers(NamedTuple):
    value: Array
    kept: Array  # from before a polish, which may fail
    rho: Array  # the stiffness that each constraint has needed, or infinity at first
    slow: Array  # the steps of late that took no digit off the residual


@pytree
class Equality:
    operator: Operator
    target: Array
    places: Array  # the coordinate that each column multiplies

    def apply(self, v: Array) -> Array:
        return self.operator.matvec(jnp.asarray(v)[self.places])

    def adjoint(self, rows: Array, like: Array) -> Array:
        return jnp.zeros_like(like).at[self.places].set(self.operator.rmatvec(rows))

    def residual(self, x: Array) -> Array:
        return self.apply(x) - self.target

    def squared(self) -> "Equality":
        return replace(self, operator=self.operator.squared())

    def reordered(self, order: np.ndarray) -> "Equality":
        """For the unknowns `x[order]`."""
        return replace(self, places=np.argsort(order).astype(np.int32)[: len(self.places)])

    def unpriced(self) -> Multipliers:
        zeros = jnp.zeros_like(self.target)
        return Multipliers(zeros, zeros, zeros + jnp.inf, jnp.zeros((), zeros.dtype))

    def completed(self, metric: Array, size: Array, tau: Array) -> Array:
        """The `metric`, with units for its zeros, which only the constraints feel.

        Such a coordinate is to move a constraint about as far as all the others can. One with next
        to no curvature cannot move further than its weight `tau` allows.
        """
        held = jnp.finfo(metric.dtype).eps ** 0.5 * tau**2 / size
        metric = jnp.where((metric > 0) & jnp.isfinite(held), jnp.maximum(metric, held), metric)
        squared, known = self.squared(), metric > 0
        give = squared.apply(jnp.where(known, 1 / metric, 0))
        give = jnp.where(give > 0, give, self.target**2 / size)
        implied = squared.adjoint(jnp.where(give > 0, 1 / give, 0), metric)
        return jnp.where(known, metric, jnp.where(jnp.isfinite(implied), implied, 0))

    def rounding(self, x: Array, metric: Array) -> Array:
        """One rounding of each constraint. A solve leaves that of the largest entry in all.

        Which entry is the largest depends on the units. In those of the constraints' own columns,
        most of the digits must hold, or a contradiction could pass for rounding.
        """
        squared, eps = self.squared(), jnp.finfo(x.dtype).eps

        def bound(weights: Array) -> Array:
            size = jnp.sum(((jnp.sqrt(weights) * x) ** 2)[self.places])
            give = squared.apply(jnp.where(weights > 0, 1 / weights, 0))
            return jnp.sqrt(give) * jnp.sqrt(size)

        columns = squared.adjoint(jnp.ones_like(self.target), x)
        terms = jnp.fmin(bound(metric), bound(jnp.ones_like(x)))
        return eps * (jnp.fmin(terms, eps**-0.3 * bound(columns)) + jnp.abs(self.target))

    def holds(self, x: Array, metric: Array) -> Array:
        return jnp.all(jnp.abs(self.residual(x)) <= ROUNDINGS * self.rounding(x, metric))

    def cost(self, x: Array, price: Array) -> Array:
        """How far the residual moves the objective, beyond what the rounding of its terms does."""
        terms = jnp.sqrt(self.squared().apply(x * x)) + jnp.abs(self.target)
        rounding = jnp.finfo(x.dtype).eps * jnp.sum(jnp.abs(price) * terms)
        return jnp.abs(jnp.sum(price * self.residual(x))) - ROUNDINGS * rounding

    def squared_force(self, price: Array, metric: Array, scale: Array) -> Array:
        """Of the terms of `C' price`. A solve leaves the rounding of the largest price in all."""
        give = self.squared().apply(1 / metric)
        largest = jnp.max(price**2 * give) + scale
        return len(give) * self.squared().adjoint(jnp.where(give > 0, largest / give, 0), metric)

    def repair(self, x: Array, metric: Array) -> Array:
        """The sum of the moves that would each meet one constraint alone."""
        give = self.squared().apply(1 / metric)
        return -self.adjoint(jnp.where(give > 0, self.residual(x) / give, 0), x) / metric

    def contradicts(
        self, v: Array, x: Array, metric: Array, box: Box | None, fixed: Array
    ) -> Array:
        """Whether `v` shows, as in Farkas's lemma, that no point of the box meets them.

        Such a point would have to be so far off that it kept under half of its digits.
        """
        eps, v = jnp.finfo(x.dtype).eps, v / jnp.max(jnp.abs(v))
        slope, terms = self.adjoint(v, x), jnp.sqrt(self.squared().adjoint(v * v, x))
        rounding = jnp.sum(jnp.abs(v) * self.rounding(x, metric))
        room = rounding * eps**-1.6 / terms
        if box is not None:
            room = jnp.minimum(room, jnp.where(slope > 0, x - box.lower, box.upper - x))
        felt = ~fixed & (jnp.abs(slope) > 8 * len(v) ** 0.5 * eps * terms)
        gain = jnp.sum(jnp.where(felt, jnp.abs(slope) * room, 0))
        shown = jnp.sum(v * self.residual(x)) > gain + 2 * ROUNDINGS * rounding
        return shown & (rounding > 0)  # else its squares have underflowed
