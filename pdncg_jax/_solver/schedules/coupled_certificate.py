"""The proof of optimality when `W` is not the identity. docs/penalties.md states it.

The Newton direction `d` predicts both the loss's gradient, `g + H d`, and the dual variable,
`y = D z + T W d`. The Newton system says that they balance: `g + H d + W' tau y = 0`. So once it
is solved to rounding, shrinking the pair until `y` lies in the unit ball gives a feasible dual
point, however singular `H` and `W` are. A residual above rounding is never excused for being small
beside `x`: along a flat direction of the loss, the solution may lie much further off than that.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax.numpy as jnp

from pdncg_jax._arrays import Array
from pdncg_jax._newton.step import Step
from pdncg_jax._penalties.coupled import Coupled
from pdncg_jax._penalties.smoothing import Smoothed
from pdncg_jax._solver.certificate import Certificate, Evidence, penalty_gap

FURTHER = 8000  # the damping is 8 roundings, and the solution may be a thousand such steps off


class CoupledProof(NamedTuple):
    certificate: Certificate
    imbalance: Array  # the part of the error that a tighter linear solve would remove
    y: Array  # the dual point
    rounding: Array  # how much the penalty changes when `x` is rounded
    doubt: Array  # how much of that was met in computing it


def certify_coupled(
    psi: Smoothed,
    step: Step,
    mu: Array,
    tol: Array,
    evidence: Evidence,
    divergence: Callable[[Array], Array | None],
    pressure: tuple[Array, Array] | None = None,
) -> CoupledProof:
    """Bound the relative error of the objective at the end of `step`.

    `divergence(t)` is the loss's share of the gap when the dual point is shrunk by `t`. The
    `pressure` is the force of bounds that `x` is not on, and what they add to the gap.
    """
    x, corrected, energy, curvature, scale = evidence
    penalty, tau, limits = psi.penalty, psi.penalty.tau, jnp.finfo(x.dtype)
    assert isinstance(penalty, Coupled)
    y = jnp.where(tau > 0, psi.Dz + psi.bend(penalty.apply(step.d)), 0)
    largest = jnp.max(penalty.norm(y))
    t = 1 / jnp.maximum(largest, 1)

    # What is left of the balance must be too small to matter along the flattest direction that
    # the float type resolves, as for an unpenalised coordinate of a separable penalty. Where the
    # loss is flat, it is measured against the forces that cancel in it, or a rounding of `y`.
    miss = corrected + penalty.adjoint(tau * y)
    miss = miss + pressure[0] if pressure else miss
    if penalty.box is not None:  # a bound takes any force, if `x` stays on it
        miss = jnp.where(step.x == x, penalty.box.net_gradient(x, miss), miss)
    reach = jnp.sqrt(penalty.diagonal(jnp.broadcast_to(tau**2, y.shape)))
    force = jnp.sqrt(penalty.diagonal((tau * y) ** 2))
    force += jnp.minimum(force.mean(), largest * reach) + limits.eps * reach
    relative = 0.1 * jnp.sqrt(tol * limits.eps) + 4 * limits.eps
    forgiven = relative * (jnp.sqrt(curvature) * jnp.sqrt(scale) + force)
    # Pairs hold `y` only to a rounding of 1, which is all the force where the loss has none.
    forgiven += jnp.where(corrected == 0, 4 * limits.eps * reach, 0)
    imbalance = tol / 4 * jnp.max(jnp.abs(miss) / jnp.maximum(forgiven, limits.tiny))

    # The penalty's own Fenchel-Young gap, with what was forgiven charged to first order.
    z, dual = penalty.apply(step.x), t * y
    mismatch = penalty_gap(penalty, z, mu, dual)
    # Along a direction that is flatter than rounding, the damping alone keeps the step short.
    charge = abs(jnp.sum(miss * step.x)) + FURTHER * limits.eps * jnp.sum(curvature * step.d**2)
    doubt, rounding = penalty.doubt(step.x), limits.eps * jnp.sum(reach * jnp.abs(x))
    steepest = jnp.minimum((penalty.norm(z) + doubt) / jnp.maximum(mu, limits.tiny), 1)
    doubt = penalty.total(tau * steepest * doubt)
    share = mismatch + charge + doubt + (pressure[1] if pressure else 0)

    scale, noise = jnp.maximum(scale, limits.tiny), 2 * limits.eps * jnp.any(x != 0)
    residual = (abs(energy) + share) / scale + (1 - t) + imbalance + noise
    known = divergence(t)
    gap = ((jnp.nan if known is None else abs(known)) + share) / scale + imbalance + noise
    if known is not None:  # zero is a dual point too, and the best one for a perfect fit
        whole = (cast(Array, divergence(0 * t)) + penalty(x) + doubt) / scale + noise
        descends = (mu > 0) | jnp.all(step.x == x)
        gap = jnp.where(descends & (abs(whole) <= tol), jnp.fmin(gap, abs(whole)), gap)
    error = residual if known is None else gap
    certificate = Certificate(gap, residual, error)
    return CoupledProof(certificate, imbalance + charge / scale, dual, rounding, doubt)
