"""The smooth part of a problem as the Newton step sees it: `outer(A @ x) + l2 / 2 * |x|^2`.

A function of unknown structure is the case where `A` is the identity. A user's function may also
have a linear term, `linear_term @ x`.

An `outer` that is `coupled` is no sum over rows, but has a method `curvature(z, bend)` that gives
each row one for the preconditioners. Products and proofs use its exact Hessian. If the curvature
is `estimated`, the diagonal that it implies can be far too large.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdncg_jax._arrays import Array, hashed, pytree, static
from pdncg_jax._losses.rows import Multinomial, Rows, nonzero
from pdncg_jax._matrices.chunks import Chunked
from pdncg_jax._matrices.operators import Operator
from pdncg_jax._programs import bounded_jit


@pytree
class Model:
    operator: Operator
    outer: Any  # a callable pytree
    l2: Array | None = None  # flat, like x
    outputs: tuple[int, ...] = static(())  # the shape of one row of scores
    by_row: bool = static(False)  # `outer` is a sum of functions of one row each
    user_defined: bool = static(False)  # `outer` is the user's, so its derivatives may have holes
    linear_term: Array | None = None  # flat, like x

    @property
    def expanded(self) -> bool:
        """Whether `outer` is a quadratic held as its expansion at some point."""
        return isinstance(self.outer, Quadratic)

    @property
    def conjugate(self) -> bool:
        """Whether the conjugate of `outer` is known."""
        return isinstance(self.outer, Rows)

    @property
    def quadratic(self) -> bool:
        """Whether the Hessian is constant, and is known well enough never to be measured again."""
        constant = getattr(self.outer, "quadratic", False) and not is_estimated(self.outer)
        return self.expanded or constant

    @property
    def has_rows(self) -> bool:
        """Whether `Local` has a curvature for each row."""
        return self.by_row or is_coupled(self.outer)

    def matvec(self, x: Array) -> Array:
        return self.operator.matvec(x.reshape(-1, *self.outputs))

    def rmatvec(self, r: Array) -> Array:
        return self.operator.rmatvec(r).ravel()

    def ridge(self, x: Array | float) -> Array | float:
        return 0.0 if self.l2 is None else self.l2 * x

    def direct(self, x: Array) -> Array | float:
        """The gradient of the terms that do not pass through the matrix."""
        return self.ridge(x) if self.linear_term is None else self.ridge(x) + self.linear_term

    def __call__(self, x: Array) -> Array:
        return self.outer(self.matvec(x)).astype(x.dtype) + jnp.sum(self.direct(x / 2) * x)

    def gradient(self, x: Array) -> Array:
        return self.pulled_back(self.value_and_slope(self.matvec(x))[1]) + self.direct(x)

    def pulled_back(self, slope: Array) -> Array:
        """The rows' share of the gradient.

        Under a softmax it sums to zero over the classes. No step could remove rounding from that
        sum, so it is taken out here, from each class in proportion to its size.
        """
        gradient = self.operator.rmatvec(slope)
        if isinstance(self.outer, Multinomial):
            size = jnp.abs(fixed := jax.lax.stop_gradient(gradient))
            share = size / nonzero(size.sum(axis=1, keepdims=True))
            gradient -= share * fixed.sum(axis=1, keepdims=True)
        return gradient.ravel()

    def value_and_slope(self, z: Array) -> tuple[Array, Array]:
        return value_and_slope(self.outer, z, self.user_defined)


class Local:
    """A model expanded to second order at `x`."""

    def __init__(self, model: Model, x: Array) -> None:
        self.model, self.x, self.z = model, x, model.matvec(x)
        self.outer_value, self.slope, self.bend = linearised(
            model.outer, self.z, model.user_defined
        )
        if model.has_rows:
            self.curvature = row_curvature(model.outer, self.bend, self.z)
            if model.by_row and not model.outputs:
                self.bend = lambda dz: self.curvature * dz
        value, slope = self.outer_value, self.slope
        if model.user_defined:
            value, slope = unperturbed(self.z, value, slope, self.bend)
        self.value = value + jnp.sum(model.direct(x / 2) * x)
        self.gradient = model.pulled_back(slope) + model.direct(x)

    def hvp(self, v: Array) -> Array:
        return self.model.rmatvec(self.bend(self.model.matvec(v))) + self.model.ridge(v)

    def constrained(self, gradient: Array) -> Array:
        """A `gradient` of the model, plus the forces of any constraints."""
        return gradient

    def shortfall(self) -> Array | float:
        """What meeting any constraints has yet to cost."""
        return 0.0

    def cheap_hvp(self) -> Callable[[Array], Array]:
        """The product for CG: rows that the operator marks as light count by their diagonal."""
        model, operator = self.model, self.model.operator
        if not (isinstance(operator, Chunked) and model.by_row):
            return self.hvp
        heavy = replace(model, operator=operator.heavy())
        rest = operator.light().squared().rmatvec(self.curvature).ravel()
        return lambda v: heavy.rmatvec(self.bend(heavy.matvec(v))) + rest * v + model.ridge(v)

    def diagonal(self) -> Array:
        """The Hessian's diagonal, for a model that `has_rows`."""
        diagonal = self.model.operator.squared().rmatvec(self.curvature).ravel()
        return diagonal + self.model.ridge(jnp.ones_like(self.x))

    def squared_force(self) -> Array:
        """The sum of the squares of the rows' terms in the gradient."""
        return self.model.operator.squared().rmatvec(self.slope**2).ravel()

    def ceiling(self, remembered: Array, scale: Array) -> Array:
        """The most that the Hessian's diagonal can be now, where it was once `remembered`.

        Rows also count by their slopes, which leave their rounding in the gradient. Unless the
        rows are separate, one product with uneven signs is seldom a hundred times too small.
        """
        model, tiny = self.model, jnp.finfo(scale.dtype).tiny
        if not model.by_row:
            root, places = jnp.sqrt(remembered), jnp.arange(self.x.size, dtype=self.x.dtype)
            signs = jnp.where(jnp.sin(places**1.5) < 0, -1, 1) * (1.5 + jnp.sin(places) / 2)
            probed = 100 * root * jnp.abs(self.hvp(jnp.where(root > 0, signs / root, 0)))
            if not model.has_rows:
                return probed
        reach, squared = self.slope / jnp.sqrt(jnp.maximum(scale, tiny)), model.operator.squared()
        if not model.by_row:
            # Not `self.curvature`, which every step would then have to work out.
            diagonal = squared.rmatvec(row_curvature(model.outer, self.bend, self.z)).ravel()
            return jnp.fmin(diagonal + model.ridge(1.0), probed) + squared.rmatvec(reach**2).ravel()
        return squared.rmatvec(self.curvature + reach**2).ravel() + model.ridge(
            jnp.ones_like(self.x)
        )

    def change(self, move: Array, magnitude: Array | float) -> Array:
        """The rise from `x` to `x + move`.

        Near a solution a difference of values is rounding noise, of a size set by `magnitude`.
        The trapezoid rule on the slopes is then accurate, and is used wherever the two agree.
        """
        dz = self.model.matvec(move)
        z, eps = self.z + dz, jnp.finfo(move.dtype).eps
        if self.model.user_defined:  # a score that has cancelled is zero, where a loss may end
            z = jnp.where(abs(z) <= 64 * eps * abs(self.z), 0, z)
        value, slope = self.model.value_and_slope(z)
        if self.model.user_defined:
            value = jnp.where(_drowned(z, value, jnp.abs(slope)), jnp.inf, value)
        difference, trapezoid = value - self.outer_value, jnp.sum((slope + self.slope) * dz) / 2
        size = magnitude + abs(self.outer_value) + jnp.sum(jnp.abs(self.slope * self.z))
        agree = abs(difference - trapezoid) <= 64 * eps * size
        rise = jnp.where(agree, trapezoid, difference)
        rise = jnp.where(jnp.isfinite(trapezoid), rise, jnp.inf)
        outer = self.model.outer
        if self.model.expanded and outer.full:  # a singular Gram matrix is indefinite in rounding
            rise += 2 * len(dz) ** 0.5 * jnp.finfo(dz.dtype).eps * outer.travel(outer.centre + dz)
        return rise + jnp.sum(self.model.direct(self.x + move / 2) * move)

    def drifted(self, scale: Array) -> Array:
        """Whether an expansion has been carried so far that its rounding shows against `scale`.

        That rounding also tilts the null directions of the Hessian, down which `x` would run off.
        """
        if not self.model.expanded:
            return jnp.bool_(False)
        return scale < jnp.finfo(scale.dtype).eps ** 0.4 * self.model.outer.travel(self.z)

    def divergence(self, d: Array, t: Array) -> Array | None:
        """The Fenchel-Young gap at `t` times the slope predicted for `x + d`, if it is known."""
        model = self.model
        if not model.conjugate:
            return None
        shift = t * self.bend(model.matvec(d)) + (t - 1) * self.slope
        miss = t * d + (t - 1) * self.x
        return model.outer.divergence(self.z, shift) + jnp.sum(model.ridge(miss) * miss) / 2


@pytree
class Quadratic:
    """A quadratic given by its expansion at `centre`, which keeps small differences accurate."""

    value: Array
    slope: Array
    curvature: Any  # an array like `slope`, or a Gram matrix
    centre: Array

    @property
    def full(self) -> bool:
        return hasattr(self.curvature, "matvec")

    def __call__(self, z: Array) -> Array:
        return self.value_and_slope(z)[0]

    def value_and_slope(self, z: Array) -> tuple[Array, Array]:
        image = self.bend(dz := z - self.centre)
        return self.value + jnp.sum((self.slope + image / 2) * dz), self.slope + image

    def bend(self, dz: Array) -> Array:
        return self.curvature.matvec(dz) if self.full else self.curvature * dz

    def travel(self, z: Array) -> Array:
        """The squared distance from the centre, in the units that the diagonal gives."""
        dz = z - self.centre
        diagonal = self.curvature.diagonal().reshape(dz.shape) if self.full else self.curvature
        return jnp.sum(diagonal * dz * dz)


def perturbation(dtype: Any) -> float:
    """How far from zero, within a factor of two, a user's function is evaluated in its stead."""
    return 1e-15 if dtype == jnp.float32 else 1e-70


def value_and_slope(outer: Any, z: Array, user_defined: bool) -> tuple[Array, Array]:
    if isinstance(outer, Quadratic):
        return outer.value_and_slope(z)
    z = z + _perturbations(z) if user_defined else z
    return jax.value_and_grad(lambda z: outer(z).astype(z.dtype))(z)


def linearised(
    outer: Any, z: Array, user_defined: bool
) -> tuple[Any, Array, Callable[[Array], Array]]:
    """The value, the slope, and the product with the Hessian."""
    if isinstance(outer, Quadratic):
        return *outer.value_and_slope(z), outer.bend
    (value, slope), linear = jax.linearize(lambda z: value_and_slope(outer, z, user_defined), z)
    return value, slope, lambda dz: linear(dz)[1]


@bounded_jit()  # so that it is traced once
def _perturbations(z: Array) -> Array:
    """Autodiff of `abs`, `maximum` and `norm` is wrong or NaN at exactly zero, even where the
    function that they build is smooth. A perturbation far below rounding steps over the hole.
    """
    uneven = 1 + (hashed(0, z.size) >> 8).astype(np.int32).astype(z.dtype).reshape(z.shape) / 2**24
    return jnp.where(z == 0, perturbation(z.dtype) * uneven, 0)


def _drowned(z: Array, value: Array, slope: Array) -> Array:
    """Whether the perturbation shows in the value, as where the function is infinite at `z`."""
    least = jnp.maximum(
        jnp.sqrt(jnp.finfo(z.dtype).eps) * jnp.abs(value), perturbation(z.dtype) ** 0.5
    )
    return jnp.sum(slope * _perturbations(z)) > least


def unperturbed(
    z: Array, value: Array, slope: Array, bend: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """A user's value and slope less the perturbation's share, which shows when `x` is tiny."""
    perturbations = _perturbations(z)
    share, slack = bend(perturbations), jnp.sqrt(jnp.finfo(z.dtype).eps)
    lost = slope == 0  # the function's own rounding has swallowed the perturbation
    exact = jnp.where(lost | (jnp.abs(slope - share) <= slack * jnp.abs(share)), 0, slope - share)
    # Under a curvature so vast that the perturbation drowns the true slope, no slope is known.
    drowned = _drowned(z, value, share)
    return value - jnp.sum((exact + share / 2) * perturbations), jnp.where(drowned, jnp.nan, exact)


def is_coupled(outer: Any) -> bool:
    return getattr(outer, "coupled", False)


def is_cornered(outer: Any) -> bool:
    """Whether each row has a corner, and so needs complementary pairs of its own."""
    return getattr(outer, "cornered", False)


def is_estimated(outer: Any) -> bool:
    return getattr(outer, "estimated", False)


def row_curvature(outer: Any, bend: Callable[[Array], Array], z: Array) -> Array:
    """The diagonal of a Hessian that has one block for each row of `z`, or what stands for it."""
    if is_coupled(outer):
        return outer.curvature(z, bend)
    if z.ndim == 1:
        return bend(jnp.ones_like(z))

    def column(k: Array) -> Array:
        return bend(jnp.zeros_like(z).at[:, k].set(1))[:, k]

    return jax.lax.map(column, jnp.arange(z.shape[1])).T
