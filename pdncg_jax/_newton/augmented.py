"""Linear constraints in the Newton step, by the method of multipliers.

Each step is one on the augmented Lagrangian, `phi + lambda' r + sum(rho * r**2) / 2` with
`r = C x - d`, and ends with a new `lambda`. A stiff `rho` takes several digits off `r` in a step.
Unlike an exact elimination, it does not mind dependent rows, or a support too small to meet them.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from pdncg_jax._arrays import Array
from pdncg_jax._losses.model import Local
from pdncg_jax._newton.preconditioners import Linear, System, cholesky, shift, substitute
from pdncg_jax._newton.probing import dense_block
from pdncg_jax._penalties.equality import ROUNDINGS, Equality, Multipliers

STIFFER = 30.0  # after a step that does not take a digit off the residual


class Augmented(Local):
    """The loss plus `lambda' r`, and from `stiffen` to `settle` the stiff term too.

    Its `value` stays the loss's own. The `pinned` coordinates feel no gradient.
    """

    def __init__(
        self, phi: Local, equality: Equality, multipliers: Multipliers, metric: Array, pinned: Array
    ) -> None:
        vars(self).update(vars(phi))
        self.equality, self.multipliers, self.pinned = equality, multipliers, pinned
        self.metric, self.rho = metric, jnp.zeros_like(equality.target)
        residual, self.rounding = equality.residual(phi.x), equality.rounding(phi.x, metric)
        self.residual = jnp.where(jnp.abs(residual) <= self.rounding, 0, residual)
        self.price, self.reaction = jnp.zeros_like(residual), jnp.zeros_like(phi.x)
        self._raise_price(multipliers.value)

    def _raise_price(self, change: Array) -> None:
        """Adding to the gradient keeps the rounding that the step has already answered."""
        force = self.equality.adjoint(change, self.x)
        self.price, self.reaction = self.price + change, self.reaction + force
        self.gradient = jnp.where(self.pinned, 0, self.gradient + force)

    def constrained(self, gradient: Array) -> Array:
        return gradient + self.reaction

    def stiffen(
        self, inverse: Callable[[System], Linear], system: System, interior: Array
    ) -> tuple[Linear, Array, Array]:
        """CG's preconditioner and units, given the `inverse` without the stiff term.

        The third result is the damping under which the stiff term's rounding does no harm.
        """
        eps, squared = jnp.finfo(self.x.dtype).eps, self.equality.squared()
        curvature = jnp.maximum(system.diagonal - system.extra, 0) + self.metric

        def beside(diagonal: Array) -> Array:
            give = squared.apply(jnp.where(system.free, 1 / diagonal, 0))
            give = jnp.where(give > 0, give, squared.apply(1 / self.metric))
            return eps ** (-1 / 3) / jnp.where(give > 0, give, 1)

        # The pairs count only as far as has been needed. If the constraints leave no interior, they
        # stiffen without end.
        least, most = beside(curvature), beside(curvature + system.extra)
        self.needed = jnp.where(interior, jnp.clip(self.multipliers.rho, least, most), most)
        boost = jnp.minimum(STIFFER**self.multipliers.slow, eps**-0.45)
        self.rho = self.stiffness = boost * self.needed
        self._raise_price(self.rho * self.residual)

        rounding = 2 * eps * squared.adjoint(self.rho, self.x)
        # Where only the constraints have curvature, the identity would cancel.
        added = rounding + eps**0.6 * curvature
        system = system._replace(extra=system.extra + added, diagonal=system.diagonal + added)
        precondition = Woodbury(inverse(system), self.equality, 1 / self.rho, system.free)
        units = jnp.where(system.free, lax.rsqrt(system.diagonal), 0)
        return precondition, units, added

    def cheap_hvp(self) -> Linear:
        hvp, equality, rho = super().cheap_hvp(), self.equality, self.rho
        return lambda v: hvp(v) + equality.adjoint(rho * equality.apply(v), v)

    def change(self, move: Array, magnitude: Array | float) -> Array:
        moved = self.equality.apply(move)
        return super().change(move, magnitude) + jnp.sum(
            (self.price + self.rho * moved / 2) * moved
        )

    def settle(self, d: Array) -> None:
        """Become the Lagrangian at the multipliers that go with the Newton direction `d`."""
        moved = self.equality.apply(d)
        self._raise_price(self.rho * moved)
        units, left = jnp.sqrt(self.rho), jnp.abs(self.residual + moved)
        left = jnp.where(left > ROUNDINGS * self.rounding, left, 0)
        self.slow = 10 * jnp.max(units * left) > jnp.max(units * jnp.abs(self.residual))
        self.slow &= jnp.any(jnp.abs(self.residual) > ROUNDINGS * self.rounding)
        self.rho = jnp.zeros_like(self.rho)

    def infeasibility(self) -> Array:
        """What the objective is to be charged for it, so that points can be compared."""
        return 2 * jnp.sum(jnp.abs(self.price * self.residual))

    def shortfall(self) -> Array:
        return jnp.abs(jnp.sum(self.multipliers.value * self.residual))

    def blur(self, scale: Array) -> Array:
        """The curvature under which a proof forgives some twenty roundings of the reaction."""
        squares = self.equality.squared_force(self.price, self.metric, scale)
        return jnp.where(scale > 0, 1e-3 * squares / scale, 0)

    def reaction_rounding(self, scale: Array) -> Array:
        squares = self.equality.squared_force(self.price, self.metric, scale)
        return ROUNDINGS * jnp.finfo(self.x.dtype).eps * jnp.sqrt(squares)

    def unfelt(self, movable: Array) -> Array:
        """The part of the residual that no move of these coordinates can change."""
        squared, eps = self.equality.squared(), jnp.finfo(self.x.dtype).eps
        rows = squared.apply(jnp.ones_like(self.x))
        columns = squared.adjoint(jnp.where(rows > 0, 1 / rows, 0), self.x)
        columns = jnp.where(columns > 0, columns, 1)
        give = squared.apply(1 / columns)
        give = eps**0.75 * jnp.where(give > 0, give, 1)
        plain = Woodbury(lambda r: r / columns, self.equality, give, movable)
        rows = plain.unfelt(self.residual / give)
        # A row that takes no part is left with rounding, which a column of its own would feel.
        share = jnp.abs(rows) * jnp.sqrt(give)
        return jnp.where(share > eps**0.75 * jnp.max(share), rows, 0)


class Woodbury:
    """The inverse of `M + C' diag(1 / give) C`, from that of `M` on the `free` coordinates."""

    def __init__(self, inverse: Linear, equality: Equality, give: Array, free: Array) -> None:
        self.inverse, self.equality, self.give, self.free = inverse, equality, give, free
        self.zeros = zeros = jnp.zeros(free.shape, give.dtype)

        def complement(rows: Array) -> Array:
            return give * rows + equality.apply(self._pushed(equality.adjoint(rows, zeros)))

        schur = dense_block(complement, give, jnp.arange(len(give)))
        self.root = lax.rsqrt(jnp.maximum(jnp.diagonal(schur), give))
        self.upper = cholesky(schur, self.root, shift(schur))

    def __call__(self, r: Array) -> Array:
        """With its step of refinement this is positive definite whatever the rounding."""
        return self._refined(r, jnp.zeros_like(self.give), self.give)[0]

    def unfelt(self, rows: Array) -> Array:
        """The part of these multipliers that puts no force on the free coordinates."""
        return self._refined(self.zeros, rows, jnp.zeros_like(rows))[1]

    def _pushed(self, r: Array) -> Array:
        return jnp.where(self.free, self.inverse(jnp.where(self.free, r, 0)), 0)

    def _refined(self, r: Array, rows: Array, give: Array) -> tuple[Array, Array]:
        """The force is kept from pass to pass, so that its first rounding is answered too."""

        def refine(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            _, rows, force = state
            move = self._pushed(force)
            miss = self.root * (self.equality.apply(move) - give * rows)
            more = self.root * substitute(self.upper, miss)
            return move, rows + more, force - self.equality.adjoint(more, force)

        return lax.fori_loop(0, 3, refine, (r, rows, r - self.equality.adjoint(rows, r)))[:2]
