"""Looks at a user's loss where a solve has failed, for a corner or for the edge of its domain."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._api.slopes import users_function
from pdncg_jax._arrays import Array, either
from pdncg_jax._losses.linear import LinearLoss
from pdncg_jax._losses.model import Model
from pdncg_jax._matrices.functions import noise
from pdncg_jax._penalties.norms import Penalty
from pdncg_jax._programs import bounded_jit
from pdncg_jax._solver.problem import Problem
from pdncg_jax._solver.routes import plain_model
from pdncg_jax._solver.status import Status
from pdncg_jax._tracing.poles import POLES, edges
from pdncg_jax._tracing.roughness import Survey, survey

REACH = 0.01  # of the size of `x`, within which a corner is looked for
SHARP = 5  # halvings of a line, through which the jump of a corner's slope must last
RECIPE = 'See the graphical lasso under "Two recipes" in docs/corners-and-constraints.md.'


def loss_advice(problem: Problem, x: Array, status: Status) -> str | None:
    """For a known problem whose solve ended at `x`. None unless the loss is to blame."""
    function = users_function(problem)
    if function is None or status in (Status.INVALID_INPUT, Status.INFEASIBLE):
        return None
    found, model = survey(function.program), plain_model(problem)
    if found.steps & POLES:
        start = problem.penalty.clip(problem.x0)
        subject = model if isinstance(problem.loss, LinearLoss) else None
        on_edge, crossed, skew = map(bool, _outside(function, subject, start, x))
        if advice := _of_domain(on_edge, crossed, skew, status, "lu" in found.steps):
            return advice
    stuck = status in (Status.STALLED, Status.OUT_OF_STEPS)
    if stuck and found.corners and _at_corner(model, problem.penalty, x):
        return _of_corner(found, problem.convex)
    return None


def _of_domain(
    on_edge: bool, crossed: bool, skew: bool, status: Status, matrix: bool
) -> str | None:
    if status == Status.NOT_FINITE and on_edge:
        return (
            "phi is not finite (NaN or inf), because x0 is not inside its domain. Start where "
            "the arguments of logarithms and the divisors are positive, and any matrix is positive "
            "definite."
        )
    if matrix and (crossed or (skew and status == Status.NOT_CONVEX)):
        return (
            f"x {'has left' if crossed else 'is free to leave'} the domain of phi, where its "
            "matrix is symmetric and positive definite. slogdet, det and inv stay finite outside "
            "it, where phi is not convex and can fall without limit. Build "
            "a symmetric matrix and use jnp.linalg.cholesky, which is NaN outside the domain and "
            f"so keeps the steps inside. {RECIPE}"
        )
    if crossed:
        return (
            "x has left the domain of phi: a divisor or the argument of a logarithm has passed "
            "through zero, and phi is finite again beyond it. Pass the domain as bounds, or make "
            "phi NaN or inf outside it, as with log(z) for log(abs(z)), jnp.where(z > 0, 1 / z, "
            f"jnp.inf) for 1 / z, and jnp.linalg.cholesky for a determinant. {RECIPE}"
        )
    return None


def _of_corner(found: Survey, convex: bool) -> str:
    hinged = bool(found.corners - {"abs"})
    smooth = ["huber", *["squared_hinge"] * hinged, *["softplus for relu"] * (not convex)]
    smooth += ["logsumexp for max"] * ("max" in found.corners)
    smooth += ["sqrt(sum(r**2) + small) for a norm"] * ("sqrt" in found.steps)
    return (
        "phi has a corner (a kink) where the solve stopped, but it must be smooth. It comes "
        f"from {'; or '.join(sorted(found.corners))}. Built-in losses take corners exactly: use "
        f"quantile for absolute or pinball errors{', or hinge for max(0, 1 - y * z)' * hinged}. A "
        f"norm of x or of W x belongs in the penalty. Else use a smooth form: {', '.join(smooth)}."
    )


@bounded_jit()
def _outside(function: Any, model: Model | None, start: Array, x: Array) -> tuple[Array, ...]:
    """Whether the start is on an edge of the domain, whether there is one on the way to `x`, and
    whether a matrix can lose its symmetry.

    The `function` is one of the scores of the `model`, if there is one.
    """
    limits = jnp.finfo(x.dtype)

    def seen(point: Array) -> tuple[list[Array], list[Array]]:
        given = point if model is None else model.matvec(point)
        values, matrices = edges(function, given.astype(function.program.body.inputs[0].aval.dtype))
        return values, [K for K in matrices if K.shape[-1] == K.shape[-2]]

    def some(flags: Iterable[Array]) -> Array:
        return jnp.array([False, *(flag.any() for flag in flags)]).any()

    def passed(share: Array) -> Array:
        values, matrices = seen(start + share * (x - start))
        if matrices:  # pivoting changes the signs of a factor's diagonal wherever it likes
            return some(jnp.linalg.eigvalsh(K)[..., 0] < 0 for K in matrices)
        return some(jnp.sign(a) * jnp.sign(b) < 0 for a, b in zip(first, values, strict=True))

    first, moved = seen(start)[0], seen(start + noise(start, 1)[0] * jnp.max(jnp.abs(start)))[1]
    skew = some(jnp.abs(K - K.mT) > limits.eps**0.5 * jnp.abs(K).max() for K in moved)

    # `x` may have run off to any distance.
    nearest = jnp.clip(
        0.1 * jnp.max(jnp.abs(start)) / jnp.max(jnp.abs(x - start)), limits.tiny, 0.1
    )
    ladder = jnp.arange(32, dtype=x.dtype)
    shares = jnp.concatenate([jnp.fmin(nearest * 1.5**ladder, 1), (ladder + 1) / 32])
    return some(v == 0 for v in first), lax.map(passed, shares).any(), skew


@bounded_jit()
def _at_corner(model: Model, penalty: Penalty, x: Array) -> Array:
    """A line through `x` is halved towards the change of its slope. A smooth change halves too."""
    eps, size = jnp.finfo(x.dtype).eps, jnp.mean(jnp.abs(x))
    way = REACH * noise(x, 1)[0] * (jnp.abs(x) + jnp.where(size > 0, size / 100, 1))
    start = penalty.clip(x - way)
    d = penalty.clip(x + 0.7 * way) - start
    halvings = int(np.log2(REACH / eps**0.6)) + 2

    def sample(place: Array) -> Array:
        terms = model.gradient(penalty.clip(start + place * d)) * d
        return jnp.stack([place, terms.sum(), jnp.abs(terms).sum()])

    def halved(ends: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        a, b = ends
        middle = sample((a[0] + b[0]) / 2)
        a, b = either(
            jnp.abs(middle[1] - a[1]) > jnp.abs(b[1] - middle[1]), (a, middle), (middle, b)
        )
        return (a, b), jnp.abs(b[1] - a[1])

    first = lax.map(sample, jnp.arange(2, dtype=x.dtype))
    (a, b), jumps = lax.scan(halved, (first[0], first[1]), length=halvings)
    lasting = (jumps[-1] > jumps[-1 - SHARP] / 3) & (jumps[-1] < 3 * jumps[-1 - SHARP])
    return lasting & (jumps[-1] > jnp.sqrt(eps) * (a[2] + b[2])) & (jumps[-1] > jumps[0] / 1e4)
