"""Derivatives of basis pursuit: those of the lasso that has the same solution.

Its tau moves too, by just as much as keeps the misfit at sigma.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from pdncg_jax._api.pursuit_series import exact_share
from pdncg_jax._arrays import Array
from pdncg_jax._compat import entry_point
from pdncg_jax._matrices.functions import noise
from pdncg_jax._programs import bounded_jit
from pdncg_jax._solver.derivatives import tangents
from pdncg_jax._solver.problem import Problem
from pdncg_jax._solver.routes import plain_model
from pdncg_jax._solver.state import Outcome
from pdncg_jax._solver.status import Status


@jax.custom_jvp
def differentiable(
    problem: Problem, sigma: Array, x: Array, y: Array, objective: Array, status: Array
) -> tuple[Array, Array, Array]:
    """`x`, `y` and the `objective`, as functions of the `problem` and `sigma` that they solve."""
    return x, y, objective


@partial(differentiable.defjvp, symbolic_zeros=True)
@entry_point
def _jvp(given: tuple[Any, ...], dots: tuple[Any, ...]) -> tuple[Any, Any]:
    problem, sigma, x, y, objective, status = _once(given)
    moving = dict(enumerate(jax.tree.leaves(dots[0])))
    moving = {place: dot for place, dot in moving.items() if not isinstance(dot, SymbolicZero)}
    dsigma = None if isinstance(dots[1], SymbolicZero) else dots[1]
    return (x, y, objective), _tangents(problem, sigma, x, y, status, moving, dsigma)


@jax.custom_jvp
def _once(given: Any) -> Any:
    return given


@_once.defjvp
def _refuse(given: Any, dots: Any) -> Any:
    raise NotImplementedError("basis_pursuit has first derivatives only.")


def _misfit(problem: Problem, x: Array) -> Array:
    loss: Any = problem.loss
    return loss.rows.targets - plain_model(problem).matvec(x)


@bounded_jit()
def _tangents(
    problem: Problem,
    sigma: Array,
    x: Array,
    y: Array,
    status: Array,
    moving: dict[int, Array],
    dsigma: Array | None,
) -> tuple[Array, Array, Array]:
    leaves, structure = jax.tree.flatten(problem)
    places, penalty = jax.tree.unflatten(structure, range(len(leaves))), problem.penalty
    b, misfit, size = _misfit(problem, 0 * x), _misfit(problem, x), penalty.norm(x)
    norm, matvec, eps = jnp.linalg.norm, plain_model(problem).matvec, np.finfo(x.dtype).eps
    exact, binding = sigma <= exact_share(x.dtype) * norm(b), penalty(x) > 0

    def nan_unless(condition: Array) -> Array:
        return jnp.where(condition, 1, jnp.nan).astype(x.dtype)

    tau = jnp.where(exact, eps * norm(b) ** 2, jnp.vdot(misfit, b - misfit))
    tau = jnp.where(binding, tau / penalty(x), 1)
    lasso = replace(problem, scales=tau * problem.scales)
    zero = jnp.zeros_like(tau)
    outcome = Outcome(x, y, zero, status, zero, zero, status, None, zero)
    outcome = jax.tree.map(lambda leaf: leaf[None], outcome)

    def moved(dots: dict[int, Array]) -> list[Array]:
        return [stack[0] for stack in tangents(lasso, outcome, dots)[:2]]

    def misfit_at(data: dict[int, Array], x: Array) -> Array:
        changed = [data.get(k, leaf) for k, leaf in enumerate(leaves)]
        return _misfit(jax.tree.unflatten(structure, changed), x)

    # Unless the columns of an exact fit span the rows, any change of the data brings in new ones.
    # If they outnumber the rows, x can move in ways that this lasso hardly feels.
    probe, count = noise(b, 1).reshape(b.shape), jnp.sum(size > 0)
    missed = norm(probe - matvec(moved({places.loss.rows.targets: probe})[0])) / norm(probe)
    smooth = nan_unless(~exact | ((count == b.size) & (missed <= eps**0.25)))
    unique = nan_unless(~exact | (count <= b.size))
    factors = {k: unique if k == places.penalty.tau else smooth for k in moving}
    moving = {k: (factors[k] * dot).astype(dot.dtype) for k, dot in moving.items()}

    x_slope, y_slope = moved({places.scales: lasso.scales})
    dx, dy = moved(moving) if moving else (0 * x, 0 * y)
    dmisfit = jax.jvp(misfit_at, ({k: leaves[k] for k in moving}, x), (moving, dx))[1]
    slope = -matvec(x_slope)
    normal = jnp.where(exact, slope / jnp.abs(slope).max(), misfit)
    normal = jnp.where(binding, normal / norm(normal), 0)
    room = -jnp.vdot(normal, dmisfit)
    room = room if dsigma is None else room + smooth * dsigma
    dtau = room * jnp.where(binding, 1 / jnp.vdot(normal, slope), 0)
    dx = (dx + dtau * x_slope) * jnp.any(x != 0)
    dy = (dy + dtau * y_slope) * binding * nan_unless(~exact)

    dobjective = jnp.vdot(jnp.where(size > 0, penalty.tau * y, 0), dx)
    if places.penalty.tau in moving:
        dobjective += penalty.total(size * moving[places.penalty.tau])
    return dx, dy, dobjective * nan_unless(status == np.int32(Status.CONVERGED))
