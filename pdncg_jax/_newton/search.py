"""Backtracking along the Newton direction."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from pdncg_jax._arrays import Array
from pdncg_jax._penalties.bounds import Box
from pdncg_jax._penalties.norms import Penalty

SUFFICIENT = 1e-3  # the share of the predicted decrease that a step must achieve
STRAIGHT = 0.95  # a step that achieves this share has not yet met what stopped a longer one
MAX_TRIALS = 100


class Corners(NamedTuple):
    """Bends the search where it carries a block of a separable penalty through zero.

    The Newton model does not see the corner there, so without this a few blocks that change
    sign shorten the step of all the others.
    """

    penalty: Penalty
    watched: Array  # the blocks that have a corner ahead
    pull: Array  # how far an overshoot is drawn back towards zero; infinite stops it there
    hard: Array  # whether to try the step that ends exactly on the first corner
    within: "Corners | None" = None  # those of single coordinates, in a sparse group


def backtrack(
    change: Callable[[Array], Array],
    x: Array,
    d: Array,
    gradient: Array,
    corners: Corners | None,
    box: Box | None,
    hinges: bool = False,
) -> tuple[Array, Array, Array]:
    """Halve the step until the objective falls enough. Returns the point, the length, and
    whether a corner or a bound clipped the move.

    Each trial is projected on the `box`. Unlike the paper's search this one stays put when it
    runs out, so the objective never rises. With `hinges` it also bisects until the step has passed
    the place where curvature sets in, as at a hinge. Stopping short would hide that place from the
    next Newton step too, and zigzag.
    """
    levels = [] if corners is None else [level for level in (corners.within, corners) if level]
    reaches = [_reach(level, x, d) for level in levels] + ([box.reach(x, d)] if box else [])
    reach: Array | None = reduce(jnp.minimum, reaches) if reaches else None
    first: Array | float = jnp.inf
    if corners is not None:  # a coordinate that is already on its bound just stays there
        assert reach is not None
        first = jnp.where(corners.hard, jnp.min(jnp.where(reach == 0, jnp.inf, reach)), jnp.inf)

    def point(length: Array) -> Array:
        trial = x + length * d
        for level, reached in zip(levels, reaches, strict=False):
            size = level.penalty.norm(trial)
            kept = jnp.where(size > level.pull, 1 - level.pull / size, 0)
            trial = jnp.where(length >= reached, kept * trial, trial)
        return box.clip(trial) if box else trial

    def shorter(length: Array) -> Array:
        if corners is None:
            return length / 2
        half = length * jnp.where(length > 0.01, 0.5, 0.125)
        return jnp.where(length > first, jnp.maximum(half, first), half)

    def attempt(state: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
        good, bad, trials, _ = state  # the longest length accepted, and the shortest refused
        length = jnp.where(trials == 0, 1, jnp.where(good > 0, (good + bad) / 2, shorter(bad)))
        move = point(length) - x
        predicted = jnp.sum(gradient * move)
        rise = change(move)
        accepted = (predicted < 0) & (rise <= SUFFICIENT * predicted) & jnp.isfinite(rise)
        short = hinges & (trials > 0) & (length < first) & (rise < STRAIGHT * predicted)
        done = (accepted & ~short) | jnp.all(move == 0) | (length == good) | (length == bad)
        return jnp.where(accepted, length, good), jnp.where(accepted, bad, length), trials + 1, done

    start = jnp.zeros((), x.dtype), jnp.full((), 2, x.dtype), jnp.int32(0), jnp.bool_(False)
    length = lax.while_loop(lambda s: ~s[3] & (s[2] < MAX_TRIALS), attempt, start)[0]
    clipped = jnp.bool_(False) if reach is None else (length > 0) & jnp.any(length >= reach)
    return jnp.where(length > 0, point(length), x), length, clipped


def _reach(corners: Corners, x: Array, d: Array) -> Array:
    """The step length at which each block meets its corner."""
    size = corners.penalty.norm(x)
    approach = -corners.penalty.inner(x / jnp.where(size > 0, size, 1), d)
    return jnp.where(corners.watched & (approach > 0), size / approach, jnp.inf)
