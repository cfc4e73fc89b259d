"""The pairs of the l1 norm and of the bounds: how they start, and how they end at a corner."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from pdncg_jax._arrays import Array
from pdncg_jax._losses.model import Local, is_cornered
from pdncg_jax._penalties.bounds import Box
from pdncg_jax._penalties.held import CoupledInterior
from pdncg_jax._penalties.interior import (
    DIRECT,
    Affine,
    Bounds,
    Corner,
    Interior,
    Pairs,
    smoothing_floor,
)
from pdncg_jax._penalties.smoothing import Smoothed
from pdncg_jax._solver.state import Task


def centred(task: Task, x: Array, gradient: Array, level: Array) -> tuple[Array, tuple[Pairs, ...]]:
    """A point near `x` inside the bounds, and its pairs, whose products are all `level**2`."""
    penalty, product = task.penalty, level**2
    bounds: tuple[Pairs, ...] = ()
    if (box := penalty.box) is not None:
        movable = ~task.pinned & (box.lower < box.upper) & ~_unfelt(task, x, level)
        margin = product / (_force(task) + jnp.abs(gradient) + level * jnp.sqrt(task.metric))
        margin = jnp.where(movable, jnp.minimum(margin, (box.upper - box.lower) / 4), 0)
        margin = margin if task.model.quadratic else _harmless(task, box, x, margin, product)
        x = jnp.clip(x, box.lower + margin, box.upper - margin)
        bounds = (Bounds.centred(jnp.maximum(box.distances(x), margin), movable, product),)
    tau, z = _corner_weights(task), penalty.apply(x).ravel()
    floor = smoothing_floor(tau, x, task.mu) if task.smoothed else 0
    return x, (Corner.centred(tau, z, jnp.maximum(product, floor)), *bounds)


def expanded(
    task: Task,
    outside: Smoothed,
    inside: Array,
    pairs: tuple[Pairs, ...],
    *rows: Affine,
) -> tuple[Any, Array]:
    """The penalty as an `Interior`, and the coordinates that its pairs let move."""
    penalty, x, corner = task.penalty, outside.x, pairs[0]
    floors: list[Array] = [jnp.zeros((), task.dtype) for _ in pairs]
    if task.smoothed:
        floors[0] = smoothing_floor(corner.weight, x, task.mu)
    linear, movable = jnp.zeros_like(x), ~task.pinned
    if (box := penalty.box) is not None:
        if penalty.separable:
            linear = (penalty.tau - corner.weight) * jnp.where(box.lower >= 0, 1, -1)
        # A coordinate may move only if each of its bounds has a pair to keep it inside.
        movable &= (jnp.isinf(box.distances(x)) | (pairs[1].weight > 0)).all(axis=0)
    maps = [DIRECT] * (len(pairs) - len(rows)) + [*rows]
    kind = Interior if penalty.separable else CoupledInterior
    return kind(outside, inside, pairs, floors, linear, maps), movable


def closing(old: Pairs, new: Pairs) -> Array:
    """The pairs whose slacks fell faster than their duals, and so are on their way to zero."""
    return (new.slack / old.slack <= new.dual / old.dual) & (new.weight > 0)


def at_corner(old: Pairs, new: Pairs, z: Array) -> Array:
    """The entries of `z` that belong on their corner."""
    small, faster = 2 * jnp.abs(z) <= new.slack[0] + new.slack[1], closing(old, new)
    return ((new.weight > 0) & small) | (faster[0] & faster[1])


def snapped(task: Task, x: Array, old: tuple[Pairs, ...], new: tuple[Pairs, ...]) -> Array:
    """`x`, put on each corner and bound that its pairs are closing on."""
    if not task.smoothed:
        x = jnp.where(at_corner(old[0], new[0], x), 0, x)
    box = task.penalty.box
    return x if box is None else on_bounds(box, x, closing(old[1], new[1]))


def on_bounds(box: Box, x: Array, faster: Array) -> Array:
    """The same for the bounds alone, given which of their pairs are closing."""
    lower = faster[0] & (x - box.lower <= box.upper - x)
    upper = faster[1] & (x - box.lower > box.upper - x)
    return jnp.where(lower, box.lower, jnp.where(upper, box.upper, x))


def _force(task: Task) -> Array:
    """About the most that the penalty can put on each coordinate."""
    penalty = task.penalty
    if penalty.separable:
        return penalty.tau
    return jnp.sqrt(penalty.diagonal(penalty.tau**2))


def _corner_weights(task: Task) -> Array:
    """Unless it is smoothed, a corner that lies on a bound or beyond it needs no pairs."""
    penalty = task.penalty
    if not penalty.separable:
        return penalty.tau.ravel()
    tau = jnp.where(task.pinned, 0, penalty.tau)
    if (box := penalty.box) is None:
        return tau
    room = box.lower < box.upper if task.smoothed else (box.lower < 0) & (box.upper > 0)
    return jnp.where(room, tau, 0)


def _unfelt(task: Task, x: Array, level: Array) -> Array:
    """The coordinates that the loss ignores here, as an empty column's, and the penalty all but.

    Nothing would oppose the pair of a bound, which would push them towards infinity.
    """
    phi = Local(task.model, x)
    if is_cornered(task.model.outer):  # a row may be flat here, and yet have a corner ahead
        phi.curvature = task.model.outer.corners()
    flat = phi.ceiling(task.metric, level**2) == 0
    if task.equality:
        flat &= task.equality.squared().adjoint(jnp.ones_like(task.equality.target), x) == 0
    light = _force(task) <= jnp.finfo(x.dtype).eps ** 0.5 * level * jnp.sqrt(task.metric)
    return flat & (phi.gradient == 0) & light


def _harmless(task: Task, box: Box, x: Array, margin: Array, product: Array) -> jax.Array:
    """The `margin`, narrowed until leaving the bounds by it costs no more than the pairs do.

    An exponential may otherwise overflow.
    """
    most = task.model(x) + 2 * len(x) * product

    def harms(share: Array) -> Array:
        moved = jnp.clip(x, box.lower + share * margin, box.upper - share * margin)
        return ~(task.model(moved) <= most) & (share > jnp.finfo(x.dtype).eps)

    return jnp.asarray(margin) * lax.while_loop(harms, lambda s: s / 8, jnp.ones_like(product))
