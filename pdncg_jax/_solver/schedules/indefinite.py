"""CG and its diagonal, for a Newton matrix that may have negative curvature."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._arrays import Array, Count, pytree, random_signs
from pdncg_jax._losses.model import Local
from pdncg_jax._newton.preconditioners import Diagonal, Linear, System
from pdncg_jax._penalties.smoothing import Smoothed

FLOOR = 1e-3  # the share of a coordinate's first curvature that stands in, should its own vanish
PASSES = 6  # of CG in one step, each of which holds still what the one before carried too far


@pytree
class RowNorms(Diagonal):
    """The scaling that gives the Hessian's rows unit norm. Its diagonal may be zero or negative."""

    floor: Array  # stands in for curvature that has vanished
    scaling: Array  # under which the estimate was last measured
    first: Array  # the estimate at the start
    size: Array  # of the objective there, or NaN before the first step
    known_diagonal: Any = None  # the user's function of x
    known_inverse: Any = None  # the user's function of (x, shift, r), stacked

    measured = ("estimate", "floor", "scaling", "size")

    @classmethod
    def unmeasured(cls, metric: Array, *hints: Any) -> "RowNorms":
        return cls(metric, metric, metric, metric, np.full((), np.nan, metric.dtype), *hints)

    def update(self, phi: Local, psi: Smoothed, free: Array, stale: Array) -> "RowNorms":
        now = abs(phi.value) + psi.penalty(phi.x)
        size = jnp.where(jnp.isnan(self.size), now, self.size)
        floor = self._floor(phi.x, jnp.abs(phi.gradient) + psi.penalty.tau, now, size)
        scaling = self.estimate + floor
        if self.known_diagonal is None:
            norms = _row_norms(phi, jnp.sqrt(scaling), free)
            estimate = jnp.where(free & jnp.isfinite(norms), norms, self.estimate)
        else:
            estimate = jnp.abs(self.known_diagonal(phi.x))
        return replace(self, estimate=estimate, floor=floor, scaling=scaling, size=size)

    def _floor(self, x: Array, force: Array, now: Array, size: Array) -> Array:
        # After a steep start it sinks as the objective falls or `x` grows, if the forces allow.
        sunk = jnp.fmin(self.first * (now / size), now / x**2) / FLOOR
        first = jnp.fmin(self.first, jnp.maximum(sunk, force * (force / now)))
        # A coordinate that the loss hardly felt at the start would be flung far beyond all others.
        first = jnp.maximum(first, jnp.fmin(FLOOR * now / jnp.max(x**2), jnp.max(first)))
        return jnp.maximum(FLOOR * first, jnp.finfo(x.dtype).tiny)

    def inverse(self, phi: Local, system: System) -> Linear:
        if self.known_inverse is not None:
            return lambda r: self.known_inverse(jnp.stack([phi.x, system.extra, r]))
        return super().inverse(phi, system)


def _row_norms(phi: Local, root: Array, free: Array) -> Array:
    """One round of equilibration, from the `root` of the last."""
    images = jax.vmap(phi.hvp)(random_signs(0, root) * jnp.where(free, 1 / root, 0)[None])
    largest = jnp.max(jnp.abs(images), axis=0)
    shares = images / jnp.where(largest > 0, largest, 1)[None]
    return root * largest * jnp.sqrt(jnp.mean(shares**2, axis=0))


class Search(NamedTuple):
    """The state of CG."""

    d: Array
    residual: Array
    p: Array  # the direction that it tried last
    size: Array  # of the residual before that, squared, in the preconditioner's norm
    curvature: Array  # along `p`, relative to the `metric`
    iterations: Array
    going: Array


def truncated_cg(
    matrix: Linear,
    residual: Array,
    precondition: Linear,
    metric: Array,
    least: Array | float,
    goal: Array,
    limit: Count | int,
) -> Search:
    """CG from zero, until its residual meets the `goal` or its curvature is below the `least`."""

    def iterate(old: Search) -> Search:
        z = precondition(old.residual)
        size = jnp.sum(old.residual * z)
        p = z + size / old.size * old.p
        image = matrix(p)
        energy = jnp.sum(p * image)
        curvature = energy / jnp.sum(metric * p * p)
        length = jnp.where(sound := curvature > least, size / energy, 0)
        d, residual = old.d + length * p, old.residual - length * image
        going = sound & (jnp.sum(residual * precondition(residual)) > goal)
        return Search(d, residual, p, size, curvature, old.iterations + 1, going)

    zeros, far = jnp.zeros_like(residual), jnp.full_like(goal, jnp.inf)
    going = jnp.sum(residual * precondition(residual)) > goal
    start = Search(zeros, residual, zeros, far, far, jnp.int32(0), going)
    return lax.while_loop(lambda s: s.going & (s.iterations < limit), iterate, start)


class Direction(NamedTuple):
    d: Array
    first: Array  # that of the first pass, which is sure to lead downhill
    moving: Array  # the coordinates that no pass has stopped
    damping: Array  # that would have made up for the negative curvature met
    solved: Array  # whether no pass ran out of iterations
    passes: Array


def bent_direction(
    matrix: Linear,
    right: Array,
    precondition: Linear,
    stop: Callable[[Array], tuple[Array, Array]],
    free: Array,
    metric: Array,
    damping: Array,
    eta: Array | float,
    limit: Count | int,
) -> Direction:
    """Solve `(matrix + damping * metric) d = right` roughly, without passing a corner or a bound.

    `stop(d)` cuts `d` short at those, and says where it did. The other coordinates were counting
    on the whole move, so they are solved for again.
    """
    right = jnp.where(free, right, 0)
    unit = jnp.max(jnp.abs(right) * lax.rsqrt(metric))  # CG squares its residuals
    unit = jnp.where(unit > 0, unit, 1)
    goal = eta**2 * jnp.sum(right / unit * precondition(right / unit))

    def one_pass(old: Direction) -> Direction:
        def masked(v: Array) -> Array:
            return jnp.where(old.moving, v, 0)

        def product(v: Array) -> Array:
            return masked(matrix(v) + damping * metric * v)

        residual = (masked(right) - product(old.d)) / unit
        given = product, residual, lambda r: masked(precondition(r)), metric
        end = truncated_cg(*given, damping / 4, goal, limit)
        # Where the curvature is too low, go as far as a damping that makes up for it would allow.
        needed = jnp.where(flat := end.curvature <= damping / 4, damping - end.curvature, 0)
        onward = end.size / (jnp.maximum(needed, damping) * jnp.sum(metric * end.p**2))
        aim = old.d + unit * (end.d + jnp.where(flat, onward, 0) * end.p)
        d, stopped = stop(aim)
        passes = jnp.where(jnp.any(stopped & old.moving), old.passes + 1, PASSES)
        first, needed = jnp.where(old.passes == 0, aim, old.first), jnp.fmax(needed, old.damping)
        return Direction(d, first, old.moving & ~stopped, needed, old.solved & ~end.going, passes)

    zeros = jnp.zeros_like(right)
    start = Direction(zeros, zeros, free, 0 * damping, jnp.bool_(True), jnp.int32(0))
    end = lax.while_loop(lambda s: s.passes < PASSES, one_pass, start)
    d = jnp.where(jnp.sum(end.d * right) > 0, end.d, end.first)
    return end._replace(d=jnp.where(jnp.isfinite(d), d, 0))
