"""The proof of optimality. docs/method.md derives it.

The dual point is the loss's slope as the Newton direction `d` corrects it. Its image `g + H d`
meets the optimality conditions to the accuracy of the linear solve, whereas the gradient `g`
misses them by the rounding error of `x` times the largest curvature.

The host calls these functions with NumPy arrays, and the compiled loop with JAX's.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pdncg_jax._arrays import Array, namespace
from pdncg_jax._penalties.norms import Penalty
from pdncg_jax._penalties.smoothing import radius

NEAR = 100  # a decrement of more than this many tolerances is too far off for a proof


class Evidence(NamedTuple):
    x: Array
    corrected: Array  # g + H d
    energy: Array  # d'Hd, for the loss alone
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
) -> Array:
    """What errors are relative to. For a loss that is never negative, at most the objective.

    The gain over `x = 0` takes the objective's place when a constant inflates it, and the
    penalty when a constant cancels it. Where both are lost in the objective's rounding, that
    rounding is the error allowed if the proof feels it: through the `conjugate`, or along a free
    direction. Otherwise only the gradient's rounding is.
    A perfect fit need only be as good as rounding `x` allows, unless `x` has strayed so far along
    a null direction that this would excuse a poor one.
    """
    xp, limits, z = namespace(x, loss), np.finfo(x.dtype), penalty.apply(x)
    size = penalty.norm(z)
    softening = size / xp.maximum(radius(penalty, z, mu) + mu, limits.tiny)
    weight = penalty.total(penalty.tau * size * softening)
    objective = abs(loss + weight)
    gain = xp.where(xp.isfinite(at_zero), abs(at_zero - loss - weight), xp.inf)
    scale = xp.maximum(weight, xp.minimum(objective, gain))
    unseen = scale <= 16 * limits.eps * objective
    held = (penalty.separable and not conjugate) & xp.all(penalty.tau > 0)
    blur = xp.minimum(xp.where(held, (4 * limits.eps) ** 2, limits.eps) / tol, 1).astype(x.dtype)
    scale = xp.where(unseen, xp.maximum(scale, blur * objective), scale)
    rounding = (16 * limits.eps) ** 2 * xp.sum(curvature * x * x)
    return xp.maximum(scale, xp.minimum(rounding, limits.eps * gain) / tol)


def with_flat_floor(
    penalty: Penalty, curvature: Array, metric: Array, scale: Array, first: Array
) -> Array:
    """The curvature by which `certify` forgives, raised where an unpenalised coordinate has none.

    Rows in a straight part of the loss still leave their rounding in its gradient. The floor
    forgives about 20 roundings, and shrinks with the slopes as `scale` falls from the `first`.
    """
    xp = namespace(curvature, scale)
    fallen = scale / xp.maximum(xp.maximum(first, scale), np.finfo(curvature.dtype).tiny)
    return xp.where(penalty.tau > 0, curvature, xp.maximum(curvature, 1e-3 * fallen * metric))


def penalty_gap(penalty: Penalty, z: Array, mu: Array, dual: Array) -> Array:
    """The penalty's Fenchel-Young gap between `z = W x` and a `dual` in the unit ball.

    A block's is `r - mu * slack - dual . z`, here written as a distance so as not to cancel.
    """
    xp, r = namespace(z, dual), radius(penalty, z, mu)
    slack = xp.sqrt(xp.maximum(1 - penalty.inner(dual, dual), 0))
    turn, lift = z / xp.where(r > 0, r, 1) - dual, mu / xp.where(r > 0, r, 1) - slack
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
    xp, tau, limits = namespace(x, corrected), penalty.tau, np.finfo(x.dtype)

    # No shrinking makes an unpenalised coordinate feasible, so a violation is forgiven when it
    # could not matter even along the flattest direction that the float type resolves. A weight
    # that stands above this allowance gets none, so its proof assumes nothing about curvature.
    relative = 0.1 * xp.sqrt(tol * limits.eps) + 4 * limits.eps
    forgiven = relative * xp.sqrt(curvature) * xp.sqrt(scale)
    forgiven = xp.where(tau > forgiven, 0, xp.where(tau > 0, tau, forgiven))
    size = penalty.norm(corrected)
    excess = penalty.norm(xp.maximum(abs(corrected) - forgiven, 0))
    t = xp.min(xp.where(excess <= tau, 1, tau / xp.where(excess <= tau, 1, excess)))
    t = xp.minimum(t, outside)

    # The penalty's own Fenchel-Young gap, with what was forgiven charged to first order.
    dual = -t * corrected / xp.maximum(xp.maximum(tau, t * size), limits.tiny)
    beyond = xp.maximum(t * size - tau, 0) / xp.maximum(size, limits.tiny)
    share = penalty_gap(penalty, x, mu, dual) + xp.sum(beyond * abs(corrected * x))

    scale, noise = xp.maximum(scale, limits.tiny), 2 * limits.eps * xp.any(x != 0)
    residual = (abs(energy) + share) / scale + (1 - t) + noise
    known = divergence(t)
    if known is None:
        return Certificate(xp.full_like(residual, xp.nan), residual, residual)
    gap = (abs(known) + share) / scale + noise
    if xp is not np or gap > tol:  # zero is a dual point too, and the best one for a perfect fit
        gap = xp.fmin(gap, (divergence(0 * t) + penalty(x)) / scale + noise)
    return Certificate(gap, residual, gap)


def foreseen(actual: Array, gradient: Array, tol: Array, evidence: Evidence, free: Array) -> Array:
    """Whether the `actual` gradient at `x + d` is the one predicted from the `gradient` at `x`.

    Without a conjugate the proof rests on the quadratic model. That can promise next to nothing
    where curvature is about to vanish, as when one outlying row of a logistic loss supplies it.
    """
    x, corrected, energy, curvature, scale = evidence
    xp, eps = namespace(x, actual), np.finfo(x.dtype).eps
    noise = 16 * eps * xp.sqrt(curvature) * xp.sqrt(xp.sum(curvature * x * x) + scale)
    room = (abs(corrected - gradient) + xp.sqrt(tol) * abs(gradient)) / 10 + noise
    return xp.all((abs(actual - corrected) <= room) | ~free) | (energy <= eps * scale / 16)


def dual_variable(penalty: Penalty, x: Array, gradient: Array, mu: Array) -> Array:
    """A separable penalty's dual: the direction of a block, or what balances a zero one."""
    xp = namespace(x, gradient)
    size, tiny = radius(penalty, x, mu), np.finfo(x.dtype).tiny
    balance = -gradient / xp.maximum(xp.maximum(penalty.tau, penalty.norm(gradient)), tiny)
    return xp.where(size > 0, x / xp.maximum(size, tiny), xp.where(penalty.tau > 0, balance, 0))
