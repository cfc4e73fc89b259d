"""Checks that the gradient of a user's loss describes its values, as every proof assumes.

Behind `round`, a comparison or `stop_gradient` it is zero, which would pass for a minimum. Smooth
functions use such steps too, so a loss that has them is tried along lines through its start.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._arrays import Array, either, is_concrete
from pdncg_jax._losses.model import Model
from pdncg_jax._matrices.functions import noise
from pdncg_jax._matrices.meshes import auto_context
from pdncg_jax._penalties.norms import Penalty
from pdncg_jax._programs import bounded_jit
from pdncg_jax._solver.problem import Problem
from pdncg_jax._solver.routes import plain_model
from pdncg_jax._staging import known
from pdncg_jax._tracing.manual_axes import on_each_device
from pdncg_jax._tracing.roughness import survey
from pdncg_jax._tracing.tracing import Traced

LENGTHS = tuple((-16.0) ** power for power in range(-4, 6))  # of the lines
HALVINGS = 64
TELLING = 1e-3  # of the value at the start: the change along a line that is long enough to judge
WRONG = 0.01  # of a change of value, that the slopes at its two ends may leave unexplained


class Sample(NamedTuple):
    place: Array
    value: Array
    slope: Array


def users_function(problem: Problem) -> Traced | None:
    """The part of the loss that the user wrote: all of it, that of a `linear_model`, or none."""
    function = getattr(problem.loss, "rows", problem.loss)
    return function if isinstance(function, Traced) else None


def with_true_slopes(problem: Problem) -> Problem:
    """Raise if the gradient misses a change of value, or with traced values mark that invalid."""
    function = users_function(problem)
    found = function and survey(function.program)
    if not found or not found.hiding or not (problem.convex or found.slopeless):
        return problem
    if not found.slopeless:
        given: Any = plain_model(problem), problem.penalty, problem.x0
        given = given if is_concrete(given) else lax.stop_gradient(given)
        with auto_context():
            check = partial(_misses_a_change, rounding=found.eps**0.6)
            missed = known(on_each_device(check, *given))
        if not is_concrete(missed):
            return replace(problem, valid=problem.valid & ~missed)
        if not missed:
            return problem
    raise ValueError(
        "phi must be smooth, but its value changes where its gradient says that it does not, so a "
        f"zero gradient would prove nothing. x passes through {found.hiding}: remove or correct "
        "that step."
    )


@bounded_jit(static_argnames="rounding")
def _misses_a_change(model: Model, penalty: Penalty, x: Array, rounding: float) -> Array:
    """Each line is halved towards what the trapezoid rule misses, until that nears rounding.

    Over so short a piece a true change lies between those that the slopes at its ends predict,
    even across a corner. A jump counts on any line. A wrong slope counts only up to the first line
    that is long enough, since further out a guard against overflow may rightly hold the value back.
    """
    x = penalty.clip(x)
    way = noise(x, 1)[0]
    size = jnp.abs(model(x)) + jnp.nan_to_num(jnp.abs(model(penalty.clip(x + way))), posinf=0)

    def missed(a: Sample, b: Sample) -> Array:
        miss = jnp.abs(b.value - a.value - (b.place - a.place) * (a.slope + b.slope) / 2)
        return jnp.nan_to_num(miss, posinf=0)

    def along(length: Array) -> tuple[Array, Array, Array]:
        d = penalty.clip(x + length * way) - x

        def sample(place: Array) -> Sample:
            point = penalty.clip(x + place * d)
            return Sample(place, model(point), jnp.sum(model.gradient(point) * d))

        def floor(a: Sample, b: Sample) -> Array:
            moved = (jnp.abs(a.slope) + jnp.abs(b.slope)) * (
                b.place + jnp.max(jnp.abs(x)) / jnp.abs(length)
            )
            return rounding * (size + jnp.abs(a.value) + jnp.abs(b.value) + moved)

        def wrong(a: Sample, b: Sample) -> Array:
            rise, width = b.value - a.value, b.place - a.place
            excess = missed(a, b) - width * jnp.abs(b.slope - a.slope) / 2
            return excess > WRONG * jnp.abs(rise) + floor(a, b)

        def halved(state: tuple[Any, ...]) -> tuple[Any, ...]:
            a, b, count, _ = state
            middle = sample((a.place + b.place) / 2)
            outside = ~jnp.isfinite(b.value + b.slope)  # the domain
            left = outside | (missed(a, middle) >= missed(middle, b))
            c, e = either(left, (a, middle), (middle, b))
            going = outside | (missed(c, e) > 4 * floor(c, e))
            a, b = either(going, (c, e), (a, b))
            return a, b, count + 1, going & (count < HALVINGS)

        first = lax.map(sample, jnp.arange(2, dtype=x.dtype))
        a, b = (Sample(*(field[k] for field in first)) for k in range(2))
        c, e, *_ = lax.while_loop(lambda s: s[3], halved, (a, b, np.int32(0), np.True_))
        pole = jnp.abs(c.slope) + jnp.abs(e.slope) > 4 * (
            jnp.abs(a.slope) + jnp.abs(b.slope) + missed(a, b)
        )
        telling = jnp.abs(b.value - a.value) > TELLING * jnp.abs(a.value) + 64 * floor(a, b)
        return wrong(c, e) & ~pole, missed(c, e) > 64 * floor(c, e), telling

    faults, jumps, telling = lax.map(along, jnp.asarray(LENGTHS, x.dtype))
    beyond = jnp.cumsum(telling, dtype=np.int32) > telling.astype(np.int32)
    return (faults & (jumps | ~beyond)).any()
