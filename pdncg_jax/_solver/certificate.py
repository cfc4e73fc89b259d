"""The proof of optimality. docs/method.md derives it.

The dual point is the loss's slope as the Newton direction `d` corrects it. Its image `g + H d`
meets the optimality conditions to the accuracy of the linear solve, whereas the gradient `g`
misses them by the rounding error of `x` times the largest curvature.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np

from pdncg_jax._arrays import Array
from pdncg_jax._penalties.norms import Penalty
from pdncg_jax._penalties.smoothing import direction, net_gradient, radius

NEAR = 100  # a decrement of more than this many tolerances is too far off for a proof


class Evidence(NamedTuple):
    x: Array
    corrected: Array  # g + H d
    energy: Array | float  # d'Hd, for the loss alone
    curvature: Array  # the Hessian's diagonal
    scale: Array


class Certificate(NamedTuple):
    gap: Array  # NaN without a conjugate
    residual: Array
    error: Array  # the gap if there is one, else the residual


def problem_scale(
    penalty: Penalty,
    x: Array,
    mu: Array,
    loss: Array,
    at_zero: Array,
    curvature: Array,
    tol: Array,
    conjugate: bool,
    constant: Array | None,
) -> Array:
    """What errors are relative to. For a loss that is never negative, at most the objective.

    A concave penalty adds a `constant` to its weighted norm.

    The gain over `x = 0` takes the objective's place when a constant inflates it, and the
    penalty when a constant cancels it. Where both are lost in the objective's rounding, that
    rounding is the error allowed if the proof feels it: through the `conjugate`, or along a free
    direction. Otherwise only the gradient's rounding is.
    A perfect fit need only be as good as rounding `x` allows, unless `x` has strayed so far along
    a null direction that this would excuse a poor one.
    """
    limits = np.finfo(x.dtype)
    weight = penalty_value(penalty, x, mu, constant)
    objective = jnp.abs(loss + weight)
    gain = jnp.where(jnp.isfinite(at_zero), abs(at_zero - loss - weight), jnp.inf)
    scale = jnp.maximum(weight, jnp.minimum(objective, gain))
    unseen = scale <= 16 * limits.eps * objective
    held = (penalty.separable and not conjugate) & jnp.all(penalty.tau > 0)
    blur = jnp.minimum(jnp.where(held, (4 * limits.eps) ** 2, limits.eps) / tol, 1).astype(x.dtype)
    scale = jnp.where(unseen, jnp.maximum(scale, blur * objective), scale)
    rounding = (16 * limits.eps) ** 2 * jnp.sum(curvature * x * x)
    return jnp.maximum(scale, jnp.minimum(rounding, limits.eps * gain) / tol)


def penalty_value(penalty: Penalty, x: Array, mu: Array, constant: Array | None) -> Array:
    terms = (_smoothed_value(term, x, mu) for term in (penalty, penalty.lasso) if term)
    return jnp.asarray(sum(terms, 0 if constant is None else constant))


def _smoothed_value(penalty: Penalty, x: Array, mu: Array) -> Array:
    z = penalty.apply(x)
    size = penalty.norm(z)
    softening = size / jnp.maximum(radius(penalty, z, mu) + mu, np.finfo(x.dtype).tiny)
    return penalty.total(penalty.tau * size * softening)


def with_flat_floor(
    penalty: Penalty, curvature: Array, metric: Array, scale: Array, first: Array
) -> Array:
    """The curvature by which `certify` forgives, raised where an unpenalised coordinate has none.

    Rows in a straight part of the loss still leave their rounding in its gradient. The floor
    forgives about 20 roundings, and shrinks with the slopes as `scale` falls from the `first`.
    """
    fallen = scale / jnp.maximum(jnp.maximum(first, scale), np.finfo(curvature.dtype).tiny)
    return jnp.where(penalty.tau > 0, curvature, jnp.maximum(curvature, 1e-3 * fallen * metric))


def penalty_gap(penalty: Penalty, z: Array, mu: Array, dual: Array) -> Array:
    """The penalty's Fenchel-Young gap between `z = W x` and a `dual` in the unit ball.

    A block's is `r - mu * slack - dual . z`, here written as a distance so as not to cancel.
    """
    r = radius(penalty, z, mu)
    slack = jnp.sqrt(jnp.maximum(1 - penalty.inner(dual, dual), 0))
    turn, lift = z / jnp.where(r > 0, r, 1) - dual, mu / jnp.where(r > 0, r, 1) - slack
    return penalty.total(penalty.tau * r * (penalty.inner(turn, turn) + lift**2)) / 2


def certify(
    penalty: Penalty,
    mu: Array,
    tol: Array,
    evidence: Evidence,
    divergence: Callable[[Array], Array | None],
    outside: Array | float = 1.0,
) -> Certificate:
    """Bound the relative error of the objective, for a separable penalty.

    `divergence(t)` is the loss's share of the gap when the dual point is shrunk by `t`.
    `outside` is the shrinking that columns beyond these need.
    """
    x, corrected, energy, curvature, scale = evidence
    tau, limits = penalty.tau, np.finfo(x.dtype)
    corrected = net_gradient(penalty, x, corrected, mu)

    # No shrinking makes an unpenalised coordinate feasible, so a violation is forgiven when it
    # could not matter even along the flattest direction that the float type resolves. A weight
    # that stands above this allowance gets none, so its proof assumes nothing about curvature.
    relative = 0.1 * jnp.sqrt(tol * limits.eps) + 4 * limits.eps
    forgiven = relative * jnp.sqrt(curvature) * jnp.sqrt(scale)
    forgiven = jnp.where(tau > forgiven, 0, jnp.where(tau > 0, tau, forgiven))
    size = penalty.fine_norm(corrected)
    excess = penalty.fine_norm(jnp.maximum(jnp.abs(corrected) - forgiven, 0))
    t = jnp.min(jnp.where(excess <= tau, 1, tau / jnp.where(excess <= tau, 1, excess)))
    t = jnp.minimum(t, outside)

    # The penalty's own Fenchel-Young gap, with what was forgiven charged to first order.
    dual = -t * corrected / jnp.maximum(jnp.maximum(tau, t * size), limits.tiny)
    beyond = jnp.maximum(t * size - tau, 0) / jnp.maximum(size, limits.tiny)
    share = penalty_gap(penalty, x, mu, dual) + jnp.sum(beyond * jnp.abs(corrected * x))
    if lasso := penalty.lasso:
        share += penalty_gap(lasso, x, mu, t * direction(lasso, x, mu))

    scale, noise = jnp.maximum(scale, limits.tiny), 2 * limits.eps * jnp.any(x != 0)
    residual = (jnp.abs(energy) + share) / scale + (1 - t) + noise
    known = divergence(t)
    if known is None:
        return Certificate(jnp.full_like(residual, jnp.nan), residual, residual)
    gap = (jnp.abs(known) + share) / scale + noise
    # Zero is a dual point too, and the best one for a perfect fit.
    gap = jnp.fmin(gap, (cast(Array, divergence(0 * t)) + penalty(x)) / scale + noise)
    return Certificate(gap, residual, gap)


def crude_gap(shrink: Array, penalty: Array, scale: Array) -> Array:
    """About what it adds to the gap that the dual point must `shrink` to be feasible."""
    return (1 - shrink) * (penalty + (1 - shrink) * scale)


def foreseen(actual: Array, gradient: Array, tol: Array, evidence: Evidence, free: Array) -> Array:
    """Whether the `actual` gradient at `x + d` is the one predicted from the `gradient` at `x`.

    Without a conjugate the proof rests on the quadratic model. That can promise next to nothing
    where curvature is about to vanish, as when one outlying row of a logistic loss supplies it.
    """
    x, corrected, energy, curvature, scale = evidence
    eps = np.finfo(x.dtype).eps
    noise = 16 * eps * jnp.sqrt(curvature) * jnp.sqrt(jnp.sum(curvature * x * x) + scale)
    room = (jnp.abs(corrected - gradient) + jnp.sqrt(tol) * jnp.abs(gradient)) / 10 + noise
    return jnp.all((abs(actual - corrected) <= room) | ~free) | (energy <= eps * scale / 16)


def pinning_force(penalty: Penalty, gradient: Array) -> Array:
    """What an infinite weight must bear to hold a coordinate at zero."""
    zero = jnp.zeros_like(gradient)
    return gradient if penalty.box is None else penalty.box.net_gradient(zero, gradient)


def dual_variable(penalty: Penalty, x: Array, gradient: Array, mu: Array) -> Array:
    """A separable penalty's dual: the direction of a block, or what balances a zero one."""
    size, tiny = radius(penalty, x, mu), np.finfo(x.dtype).tiny
    gradient = net_gradient(penalty, x, gradient, mu)
    balance = -gradient / jnp.maximum(jnp.maximum(penalty.tau, penalty.fine_norm(gradient)), tiny)
    y = jnp.where(size > 0, x / jnp.maximum(size, tiny), jnp.where(penalty.tau > 0, balance, 0))
    y = jnp.clip(y, -1, 1)  # the norm of a group is too small if its squares underflow
    return y if penalty.scalar_blocks else y / jnp.maximum(penalty.norm(y), 1)
