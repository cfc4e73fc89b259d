"""Backtracking along the Newton direction."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from pdncg_jax._arrays import Array
from pdncg_jax._penalties.norms import Penalty

SUFFICIENT = 1e-3  # the share of the predicted decrease that a step must achieve
MAX_TRIALS = 64


class Corners(NamedTuple):
    """Bends the search where it carries a block of a separable penalty through zero.

    The Newton model does not see the corner there, so without this a few blocks that change
    sign shorten the step of all the others.
    """

    penalty: Penalty
    watched: Array  # the blocks that have a corner ahead
    pull: Array  # how far an overshoot is drawn back towards zero; infinite stops it there
    hard: Array  # whether to try the step that ends exactly on the first corner


def backtrack(
    change: Callable[[Array], Array], x: Array, d: Array, gradient: Array, corners: Corners | None
) -> tuple[Array, Array, Array]:
    """Halve the step until the objective falls enough. Returns the point, length and bentness.

    Unlike the paper's search it stays put when it runs out, so the objective never rises.
    """
    reach = None if corners is None else _reach(corners, x, d)

    def point(length: Array) -> Array:
        trial = x + length * d
        if corners is None:
            return trial
        size = corners.penalty.norm(trial)
        kept = jnp.where(size > corners.pull, 1 - corners.pull / size, 0)
        return jnp.where(length >= reach, kept * trial, trial)

    def shorter(length: Array) -> Array:
        if corners is None:
            return length / 2
        first = jnp.where(corners.hard, jnp.min(jnp.asarray(reach)), jnp.inf)
        half = length * jnp.where(length > 0.01, 0.5, 0.125)
        return jnp.where(length > first, jnp.maximum(half, first), half)

    def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
        length, trials, *_ = state
        length = jnp.where(trials > 0, shorter(length), length)
        move = point(length) - x
        predicted = jnp.sum(gradient * move)
        rise = change(move)
        accepted = (predicted < 0) & (rise <= SUFFICIENT * predicted) & jnp.isfinite(rise)
        return length, trials + 1, accepted, accepted | jnp.all(move == 0)

    start = jnp.ones((), x.dtype), jnp.int32(0), jnp.bool_(False), jnp.bool_(False)
    length, _, accepted, _ = lax.while_loop(lambda s: ~s[3] & (s[1] < MAX_TRIALS), attempt, start)
    bent = jnp.bool_(False) if reach is None else accepted & jnp.any(length >= reach)
    return jnp.where(accepted, point(length), x), jnp.where(accepted, length, 0), bent


def _reach(corners: Corners, x: Array, d: Array) -> Array:
    """The step length at which each block meets its corner."""
    size = corners.penalty.norm(x)
    approach = -corners.penalty.inner(x / jnp.where(size > 0, size, 1), d)
    return jnp.where(corners.watched & (approach > 0), size / approach, jnp.inf)
