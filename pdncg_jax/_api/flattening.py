"""`tau_max` for a penalty of `W x`: the least tau at which `W x` is zero.

A solve at any larger tau gives a dual variable that balances the loss where `W x = 0`, and its
largest block bounds `tau_max`. If the rows of `W` are dependent, other dual variables balance it
too. The least of them is the most that the loss's slope gains for each unit of penalty.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._arrays import Array, namespace
from pdncg_jax._losses.builtin import least_squares
from pdncg_jax._penalties.coupled import Differences
from pdncg_jax._programs import bounded_jit
from pdncg_jax._solver.primitive import solve
from pdncg_jax._solver.problem import Problem
from pdncg_jax._solver.state import Outcome
from pdncg_jax._solver.status import Status
from pdncg_jax._staging import repeat

GROWTH = 100.0  # of tau, until it is large enough
INSIDE = 0.9  # a block whose dual is smaller than this is zero
LIGHT = 1e-3  # the weight of the penalty where it is set against the slope alone


def flattening_tau(problem: Problem) -> tuple[Array, Array]:
    """`tau_max`, and the status of the fit at which `W x` is zero."""
    dtype, penalty = problem.x0.dtype, problem.penalty
    tol = np.asarray(1e-8 if dtype == np.float64 else 1e-4, dtype)
    problem = replace(problem, mu=np.zeros((), dtype), smoothed=False, tol=tol)
    eager = problem.is_known
    frozen = problem if eager else lax.stop_gradient(problem)

    def too_small(state: tuple[Array, Array, Array]) -> Array:
        tau, largest, status = state
        return (largest >= INSIDE) & (status <= Status.STALLED) & (tau < np.finfo(dtype).max ** 0.5)

    def raised(state: tuple[Any, ...]) -> tuple[Array, Array, Array]:
        tau = state[0] * dtype.type(GROWTH)
        outcome = solved_at(frozen, tau)
        return tau, _largest(frozen.penalty, outcome.y), outcome.status

    tau, largest, _ = repeat(too_small, raised, raised((dtype.type(1 / GROWTH), None, None)))
    xp = namespace(tau, largest)
    tau = xp.where(largest > 0, 2 * tau * largest, 1)  # a larger one would cost digits
    flat = solved_at(problem, tau)
    top = tau * _largest(penalty, flat.y)
    if not (isinstance(penalty, Differences) and len(penalty.tau) == 1 and penalty.scalar_blocks):
        top = top * _least_share(problem, flat)
    # Rounding `W x` may deny the fit its proof, and yet leave the dual variable accurate.
    balanced = (flat.status == Status.STALLED) & (flat.residual <= np.sqrt(tol))
    return top, namespace(balanced).where(balanced, Status.CONVERGED, flat.status)


def solved_at(problem: Problem, tau: Array) -> Outcome:
    scales = namespace(tau).asarray(tau, problem.x0.dtype).reshape(problem.scales.shape)
    return jax.tree.map(lambda stack: stack[0], solve(replace(problem, scales=scales)))


def _largest(penalty: Any, y: Array) -> Array:
    xp = namespace(y, penalty.tau)
    squares = xp.max(xp.where(penalty.tau > 0, penalty.inner(y, y), 0))
    return xp.sqrt(squares)


def _least_share(problem: Problem, flat: Outcome) -> Array:
    """The most that `slope @ x / penalty(x)` can be, as a share of the bound from `flat.y`.

    With that share `r`, the least of `(1 - slope @ x)**2 / 2 + LIGHT * penalty(x)` is
    `(1 - (1 - LIGHT / r)**2) / 2`.
    """
    slope, x0 = _slope(problem.penalty, flat.y), np.zeros(problem.x0.shape, problem.x0.dtype)
    loss = least_squares(slope[None], np.ones(1, x0.dtype))
    posed = replace(problem, loss=loss, x0=x0, hints=(None, None))
    found = solved_at(posed, x0.dtype.type(LIGHT))
    xp = namespace(found.objective, found.gap)
    known = (found.gap < 1) & (found.objective > 0) & (found.objective < 0.5)
    least = xp.where(known, found.objective * (1 - found.gap - 2 * problem.tol), LIGHT / 2)
    return xp.minimum(LIGHT * (1 + xp.sqrt(1 - 2 * least)) / (2 * least), 1)


@bounded_jit(inline=True)
def _slope(penalty: Any, y: Array) -> Array:
    """Taken from the dual variable, it has nothing along the directions that `W` does not see."""
    largest = _largest(penalty, y)
    return jnp.nan_to_num(penalty.adjoint(penalty.tau * y) / jnp.where(largest > 0, largest, 1))
