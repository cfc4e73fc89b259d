"""Derivatives of the solution, by implicit differentiation of its optimality conditions.

On the support the gradient of the objective is zero whatever the data, so a change of the data
moves `x` by minus the inverse Hessian times the change of that gradient. Off it, `x` stays zero,
or moves with the bound that it is pressed against.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._arrays import Array
from pdncg_jax._losses.model import Local
from pdncg_jax._newton.preconditioners import Preconditioner, System
from pdncg_jax._newton.probing import BLOCK, Probed, estimate_diagonal
from pdncg_jax._newton.step import Solver, primal_dual_product, solve
from pdncg_jax._newton.switched import Switched
from pdncg_jax._penalties.coupled import WHOLE
from pdncg_jax._penalties.smoothing import Smoothed, net_gradient_at_zero, radius
from pdncg_jax._programs import bounded_jit
from pdncg_jax._solver.active import Active
from pdncg_jax._solver.centring import centred, shifted, unshifted_gradient
from pdncg_jax._solver.problem import Problem
from pdncg_jax._solver.routes import plain_model
from pdncg_jax._solver.state import Outcome
from pdncg_jax._solver.status import Status
from pdncg_jax._solver.structure import find_structure

SMALL_SUPPORT = 120  # LAPACK takes threads for a larger factor, and they spin if the cores are busy


@bounded_jit()
def tangents(problem: Problem, outcome: Outcome, moving: dict[int, Array]) -> tuple[Array, ...]:
    """The tangents of `x`, `y` and the objective, given those of some of the problem's leaves.

    They are stacked by path point, and are NaN unless both the solve and the linear system
    converged.
    """
    leaves, structure = jax.tree.flatten(problem)
    scales = jax.tree.unflatten(structure, range(len(leaves))).scales

    def point(given: tuple[Array, Outcome, Array | None]) -> tuple[Array, ...]:
        dots = moving if given[2] is None else moving | {scales: given[2]}
        return _point_tangents(replace(problem, scales=given[0]), given[1], dots)

    points = problem.scales, outcome, moving.get(scales)
    if len(problem.scales) > 1:
        return lax.map(point, points)
    return jax.tree.map(
        lambda leaf: leaf[None], point(jax.tree.map(lambda stack: stack[0], points))
    )


def _point_tangents(
    given: Problem, outcome: Outcome, moving: dict[int, Array]
) -> tuple[Array, ...]:
    (leaves, structure), ones = jax.tree.flatten(given), np.ones(1, given.x0.dtype)

    def posed(data: dict[int, Any]) -> Problem:
        moved = jax.tree.unflatten(structure, [data.get(i, leaf) for i, leaf in enumerate(leaves)])
        penalty = moved.penalty.scaled(moved.scales).pinned()[0]
        return active.smooth(replace(moved, penalty=penalty, scales=ones))

    active = Active(given, outcome.x)
    x, problem, data = outcome.x, posed({}), {place: leaves[place] for place in moving}
    penalty, pinned = problem.penalty, given.penalty.scaled(given.scales).pinned()[1]
    free = jnp.ones(x.shape, bool) & ~pinned
    if penalty.separable and not problem.smoothed:
        for norm in filter(None, (penalty, penalty.lasso)):
            free &= (norm.norm(x) > 0) | (norm.tau == 0)
    if penalty.box is not None:
        free &= ~penalty.box.touches(x)

    def smoothing(problem: Problem) -> Array:
        if problem.smoothed:
            return problem.mu
        if not penalty.separable:
            return lax.stop_gradient(outcome.mu)
        return jnp.where(penalty.norm(x) > 0, 0, 1).astype(x.dtype)  # 1 only avoids 0 / 0

    def direction(problem: Problem, x: Array) -> Array:
        z = problem.penalty.apply(x)
        return z / radius(problem.penalty, z, smoothing(problem))

    def dual(problem: Problem, x: Array) -> Array:
        y = direction(problem, x)
        if penalty.separable:
            return y
        return y + lax.stop_gradient(outcome.y - y)  # at a corner, `z` is mostly rounding

    def gradient(problem: Problem, at: Array) -> Array:
        pull = problem.penalty.adjoint(problem.penalty.tau * dual(problem, at))
        if within := _lasso(problem, at):
            pull += within.gradient
        return plain_model(problem).gradient(at) + pull + jax.grad(problem.relief)(at)

    def stationarity(data: dict[int, Any]) -> tuple[Array, Array | None]:
        problem = posed(data)
        force = gradient(problem, at := carried(problem, x))
        if not active:
            return force, None
        return force + active.reaction(problem, at, price), active.residual(problem, at)

    def reported(x: Array, price: Any, data: dict[int, Any]) -> tuple[Array, Array, Array]:
        problem = posed(data)
        x = carried(problem, x)
        norm, z = problem.penalty, problem.penalty.apply(x)
        nonzero = lax.stop_gradient(norm.norm(z)) > 0
        size = jnp.where(nonzero, norm.norm(jnp.where(nonzero, z, 1)), 0)
        y = direction(problem, x)
        if norm.separable and not problem.smoothed:
            force = plain_model(problem).gradient(x)
            force = force + active.reaction(problem, x, price) if active else force
            force = net_gradient_at_zero(norm, force)
            balance = -force / jnp.where(norm.tau > 0, norm.tau, 1)
            y = jnp.where(nonzero, y, jnp.where(norm.tau > 0, balance, 0))
        objective = problem.phi(x) + norm.total(norm.tau * size) + problem.relief(x)
        return x, y, objective + (jnp.sum(norm.lasso.tau * x * jnp.sign(x)) if norm.lasso else 0)

    phi = Local(plain_model(problem), x)
    psi = Smoothed(penalty, x, direction(problem, x), smoothing(problem), _lasso(problem, x))
    trusted = jnp.where(outcome.status == Status.CONVERGED, 1, jnp.nan).astype(x.dtype)
    # Masking by the support would stop a NaN, so it is put on both ends: one for each mode.
    moving = {place: trusted.astype(dot.dtype) * dot for place, dot in moving.items()}
    point = lax.stop_gradient((problem, x, psi.y, psi.mu))
    hessian: Any = partial(_restricted_product, problem, phi, psi, free)
    price: Any = None
    if active:
        hessian = partial(active.product, problem, hessian, free)
        inverse = _saddle_inverse(active, point, free)

        def balanced(force: Array, residual: Array) -> Array:
            return lax.custom_linear_solve(
                hessian, (-force, 0 * residual), inverse, symmetric=True
            )[1]

        price = balanced(jnp.where(free, gradient(problem, x), 0), active.residual(problem, x))
    else:
        inverse = _inverse(point, free)
    carried = _carried(
        problem, outcome, pinned, active.reaction(problem, x, price) if active else 0
    )

    force, miss = jax.jvp(stationarity, (data,), (moving,))[1]
    right: Any = jnp.where(free, -force, 0)
    found = lax.custom_linear_solve(
        hessian, (right, -miss) if active else right, inverse, symmetric=True
    )
    dx, dprice = found if active else (found, None)
    dx, dy, dobjective = jax.jvp(reported, (x, price, data), (dx, dprice, moving))[1]
    return trusted * dx, trusted * dy, trusted * dobjective


def _lasso(problem: Problem, x: Array) -> Smoothed | None:
    """The l1 norm within a sparse group, expanded at a solution."""
    if (lasso := problem.penalty.lasso) is None:
        return None
    mu = problem.mu if problem.smoothed else (x == 0).astype(x.dtype)  # 1 only avoids 0 / 0
    return Smoothed(lasso, x, x / radius(lasso, x, mu), mu)


def _carried(
    solved: Problem, outcome: Outcome, pinned: Array, reaction: Array | int
) -> Callable[[Problem, Array], Array]:
    """The function that puts each coordinate which presses on a bound on a problem's own bound."""
    penalty, x = solved.penalty, outcome.x
    if (box := penalty.box) is None:
        return lambda _, x: x
    force = plain_model(solved).gradient(x) + penalty.adjoint(penalty.tau * outcome.y) + reaction
    if within := _lasso(solved, x):
        force += within.gradient
    pressed = box.touches(x) & ~pinned
    if penalty.separable and not solved.smoothed:  # a corner at zero may hold it unaided
        for norm in filter(None, (penalty, penalty.lasso)):
            pressed &= (norm.norm(x) > 0) | (norm.norm(force) > norm.tau)
    low = jnp.where(box.lower == box.upper, force > 0, x <= box.lower)

    def carried(problem: Problem, x: Array) -> Array:
        limits: Any = problem.penalty.box
        return jnp.where(pressed, jnp.where(low, limits.lower, limits.upper), x)

    return carried


def _restricted_product(
    problem: Problem, phi: Local, psi: Smoothed, free: Array, v: Array
) -> Array:
    masked = jnp.where(free, v, 0)
    bend = jax.jvp(jax.grad(problem.relief), (phi.x,), (masked,))[1] if problem.concave else 0
    return jnp.where(free, primal_dual_product(phi, psi, masked) + bend, v)


def _inverse(point: tuple[Problem, Array, Array, Array], free: Array) -> Any:
    """Solves with the Hessian on the free coordinates, and with the identity on the rest."""
    problem, x, y, mu = point
    linear, order, _ = find_structure(problem, assemble=False)
    ordered = problem.reordered(order)
    linear, shift = (None, None) if linear is None else centred(linear, ordered)
    if linear is not None and getattr(linear.rows, "strata", None) is not None:
        problem = replace(problem, loss=linear)  # the same function, less the levels of its strata
    if linear is None or shift is None:
        return _plain_inverse(Local(plain_model(problem), x), problem, y, mu, free)

    # A column's mean can hide its curvature, so this solves in the coordinates that `x` came from.
    order = np.arange(len(x)) if order is None else order
    x, y, mu, free = (
        a[order] if ordered is not problem and a.ndim else a for a in (x, y, mu, free)
    )
    model, back = linear.model(x.dtype), np.argsort(order)
    inner = _plain_inverse(Local(model, shifted(x, shift)), ordered, y, mu, free)
    shift = jnp.where(free.reshape(len(shift) + 1, -1)[:-1], shift[:, None], 0)
    return lambda _, r: shifted(inner(_, unshifted_gradient(r[order], -shift)), -shift)[back]


def _saddle_inverse(active: Active, point: tuple[Problem, Array, Array, Array], free: Array) -> Any:
    problem, x, y, mu = point
    phi, psi = Local(plain_model(problem), x), Smoothed(problem.penalty, x, y, mu)
    problem = replace(problem, hints=(None, None))  # they know nothing of the constraints

    def stiffened(loss: Local) -> Any:
        return partial(_plain_inverse(loss, problem, y, mu, free), None)

    curvature = estimate_diagonal(phi, None, jnp.ones_like(x), rounds=6) + psi.diagonal()
    hessian = partial(_restricted_product, problem, phi, psi, free)
    return active.inverse(problem, phi, curvature, free, hessian, stiffened)


def _plain_inverse(phi: Local, problem: Problem, y: Array, mu: Array, free: Array) -> Any:
    x, model, eps = phi.x, phi.model, jnp.finfo(phi.x.dtype).eps
    psi = Smoothed(problem.penalty, x, y, mu, _lasso(problem, x))
    count = x.size if x.size <= WHOLE else BLOCK * problem.penalty.separable
    estimate = estimate_diagonal(phi, problem.hints[0], jnp.ones_like(x), rounds=6)
    count *= not problem.hints[1]
    preconditioner: Preconditioner = Probed.unmeasured(estimate, count, *problem.hints)
    if count > SMALL_SUPPORT and problem.penalty.separable and not problem.smoothed:
        cases = Probed.unmeasured(estimate, SMALL_SUPPORT, *problem.hints), preconditioner
        case = (free.sum() > SMALL_SUPPORT).astype(np.int32)
        preconditioner = Switched(case, cases, (model.operator,) * 2, None, (x.size,) * 2)
    preconditioner = preconditioner.update(phi, psi, free, jnp.bool_(True))
    curvature = jnp.maximum(preconditioner.diagonal(phi), 0)
    damping = 8 * eps * curvature + jnp.where(curvature + psi.diagonal() > 0, 0, 1)
    extra = psi.diagonal() + damping
    units = jnp.where(free, lax.rsqrt(curvature + extra), 0)
    precondition = preconditioner.inverse(
        phi, System(psi, extra, curvature + extra, free, jnp.bool_(True))
    )
    solver = Solver(precondition, 10 * eps**0.75, 10_000, units, damping)

    hessian = partial(_restricted_product, problem, phi, psi, free)

    def inverse(_: Any, right: Array) -> Array:
        d = solve(hessian, right, solver)
        miss = jnp.linalg.norm(units * (hessian(d) - right))
        solved = miss <= eps**0.25 * jnp.linalg.norm(units * right)
        return jnp.where(solved, jnp.where(free, d, right), jnp.nan)

    return inverse
