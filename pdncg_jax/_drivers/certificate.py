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
    objective: Array, penalty: Array, at_zero: Array, energy: Array, tol: Array
) -> Array:
    """What errors are relative to. For a loss that is never negative, at most the objective.

    The gain over `x = 0` takes the objective's place when a constant inflates it, and the
    penalty when a constant cancels it. A perfect fit need only be as good as rounding `x`
    allows, which `energy = x' diag(H) x` measures.
    """
    xp = namespace(objective, penalty)
    gain = xp.where(xp.isfinite(at_zero), abs(at_zero - objective), xp.inf)
    floor = (16 * np.finfo(objective.dtype).eps) ** 2 / tol * energy
    return xp.maximum(xp.maximum(penalty, xp.minimum(abs(objective), gain)), floor)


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
    # could not matter even along the flattest direction that the float type resolves.
    relative = 0.1 * xp.sqrt(tol * limits.eps) + 4 * limits.eps
    forgiven = relative * xp.sqrt(penalty.blockwise(curvature)) * xp.sqrt(scale)
    forgiven = xp.where(tau > 0, xp.minimum(forgiven, tau), forgiven)
    size = penalty.norm(corrected)
    excess = size - forgiven
    t = xp.min(xp.where(excess <= tau, 1, tau / xp.where(excess <= tau, 1, excess)))
    t = xp.minimum(t, outside)

    # The penalty's own Fenchel-Young gap, with what was forgiven charged to first order.
    dual = -t * corrected / xp.maximum(xp.maximum(tau, t * size), limits.tiny)
    slack = xp.sqrt(xp.maximum(1 - penalty.inner(dual, dual), 0))
    mismatch = tau * (radius(penalty, x, mu) - mu * slack - penalty.inner(dual, x))
    charge = xp.maximum(t * size - tau, 0) * penalty.norm(x)
    share = abs(penalty.total(mismatch)) + penalty.total(charge)

    scale, noise = xp.maximum(scale, limits.tiny), 2 * limits.eps * xp.any(x != 0)
    residual = (abs(energy) + share) / scale + (1 - t) + noise
    known = divergence(t)
    if known is None:
        return Certificate(xp.full_like(residual, xp.nan), residual, residual)
    gap = (abs(known) + share) / scale + noise
    return Certificate(gap, residual, gap)


def dual_variable(penalty: Penalty, x: Array, gradient: Array, mu: Array) -> Array:
    """A separable penalty's dual: the direction of a block, or what balances a zero one."""
    xp = namespace(x, gradient)
    size, tiny = radius(penalty, x, mu), np.finfo(x.dtype).tiny
    balance = -gradient / xp.maximum(xp.maximum(penalty.tau, penalty.norm(gradient)), tiny)
    return xp.where(size > 0, x / xp.maximum(size, tiny), xp.where(penalty.tau > 0, balance, 0))
