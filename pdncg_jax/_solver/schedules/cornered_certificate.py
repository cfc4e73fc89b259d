"""The proof of optimality for a loss with corners. Its dual point has a slope for each row."""

from typing import Any

import jax.numpy as jnp

from pdncg_jax._arrays import Array
from pdncg_jax._penalties.interior import Affine, Pairs
from pdncg_jax._penalties.smoothing import net_gradient
from pdncg_jax._solver import certificate
from pdncg_jax._solver.certificate import Certificate, Evidence
from pdncg_jax._solver.state import Task, magnitude


def residuals(task: Task) -> Affine:
    return Affine(task.model.matvec, task.model.rmatvec, task.model.outer.targets)


def dual_gradient(task: Task, x: Array, dual: Array, price: Any) -> Array:
    gradient = task.model.rmatvec(task.model.outer.slope(dual)) + task.model.ridge(x)
    return gradient + task.equality.adjoint(price, x) if task.equality else gradient


def scale_of(task: Task, x: Array, loss: Array, rows: Pairs) -> tuple[Array, Array]:
    """What errors are relative to, and the rounding of the rows that are fitted exactly."""
    targets, limits = jnp.abs(task.model.outer.targets), jnp.finfo(task.dtype)
    sizes = targets + jnp.sum(rows.weight * targets) / jnp.sum(rows.weight)
    terms = jnp.sum(jnp.sqrt(task.metric) * jnp.abs(x)) * jnp.sqrt(magnitude(task))
    most = max(1e3, float(limits.eps) ** -0.4) * sizes
    sizes += jnp.fmin(terms / jnp.sum(rows.weight) / 8, most)  # where those of A x cancel
    touching = rows.slack[0] + rows.slack[1] <= 32 * limits.eps * sizes
    fitted = jnp.where(touching & task.model.outer.two_sided, 1, rows.dual[0] * rows.dual[1])
    rounding = 8 * limits.eps * jnp.sum(rows.weight * fitted * sizes)
    objective = loss + certificate.penalty_value(task.penalty, x, task.mu, task.constant)
    return jnp.maximum(jnp.maximum(objective, rounding / task.tol), limits.tiny), rounding


def certify_rows(task: Task, x: Array, rows: Pairs, price: Any) -> tuple[Array, Certificate]:
    """The penalty's dual variable and the gap, for the `rows`' dual point and the multipliers."""
    model, penalty, z = task.model, task.penalty, task.model.matvec(x)
    loss, aim = model.outer(z), x
    scale = scale_of(task, x, loss + jnp.sum(model.ridge(x) * x) / 2, rows)[0]
    whole = dual_gradient(task, x, rows.dual, price)
    gradient = jnp.where(task.pinned, 0, whole)
    squares = len(z) * model.operator.squared().rmatvec(model.outer.force(rows.dual) ** 2)
    if task.equality:
        squares += task.equality.squared_force(price, task.metric, scale)

    # Shrinking this dual point costs to first order. So what is infeasible by rounding alone is
    # charged where it stands, and a ridge takes up what it can at a cost of second order.
    net = net_gradient(penalty, x, gradient, task.mu)
    excess = net - jnp.clip(net, -penalty.tau, penalty.tau)
    excused = jnp.abs(excess) <= 4 * jnp.finfo(x.dtype).eps * jnp.sqrt(squares)
    gap = model.outer.gap(z, rows.dual) + jnp.sum(jnp.where(excused, jnp.abs(excess * x), 0))
    if model.l2 is not None:
        taken = ~excused & (len(x) * excess**2 < model.l2 * task.tol * scale)
        excused, aim = excused | taken, x - jnp.where(taken, excess / model.l2, 0)
    gradient = jnp.where(excused & (excess != 0), net.clip(-penalty.tau, penalty.tau), gradient)

    def divergence(t: Array) -> Array:
        miss = t * aim - x
        return t * gap + (1 - t) * loss + jnp.sum(model.ridge(miss) * miss) / 2

    evidence = Evidence(x, gradient, gap, squares / scale, scale)
    y = task.dual_variable(x, whole)
    return y, certificate.certify(penalty, task.mu, task.tol, evidence, divergence)
