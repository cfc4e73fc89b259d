"""The Newton step of pdNCG. Every solve, penalty and route goes through `newton_step`.

The symbols are the paper's. With `D = 1 / sqrt(mu**2 + x**2)` and `T = D * (1 - D * x * y)`,
the primal-dual matrix is `H(x, y) = tau * diag(T) + hess(phi)`. The corrected step is this one too,
with the `T` and the slope that `_penalties/interior.py` gives the penalty.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import cg

from pdncg_jax._arrays import Array, Count, zero_unless
from pdncg_jax._losses.model import Local
from pdncg_jax._newton.search import Corners, backtrack
from pdncg_jax._penalties.smoothing import Smoothed

Linear = Callable[[Array], Array]


class Solver(NamedTuple):
    """How CG is to solve the Newton system."""

    precondition: Linear
    eta: Array | float  # the relative residual to reach
    limit: Count | int  # the most iterations
    units: Array | float = 1.0  # residuals are measured times this; 0 fixes a coordinate
    damping: Array | float = 0.0  # added to the diagonal of H
    method: Callable[..., Array] | None = None  # in place of `solve`, if H may be indefinite


class Step(NamedTuple):
    x: Array
    y: Array
    d: Array
    decrement: Array  # d'Hd
    length: Array  # 0 if no step lowers the objective
    clipped: Array  # whether a corner of the penalty, or a bound, stopped a part of the step


def newton_step(
    phi: Local,
    psi: Smoothed,
    solver: Solver,
    corners: Corners | None = None,
    magnitude: Array | float = 0.0,
    hinges: bool = False,
) -> Step:
    """One iteration from the point at which the loss `phi` and penalty `psi` were expanded."""
    import chex  # slow to import, and not needed when the program is loaded from disk

    chex.assert_equal_shape([phi.x, phi.gradient, psi.gradient])
    gradient = phi.gradient + psi.gradient

    # Solve H(x, y) d = -grad f approximately.
    d = (solver.method or solve)(product(phi, psi), -gradient, solver)
    decrement = -jnp.sum(d * gradient)

    # Update the dual variable, and project it on the unit box.
    y = psi.dual(d)

    # Backtrack until f falls enough, and move.
    def change(move: Array) -> Array:
        return phi.change(move, magnitude) + psi.change(move)

    longest, box = psi.longest(d), psi.penalty.box
    x, share, clipped = backtrack(change, phi.x, longest * d, gradient, corners, box, hinges)
    return Step(x, y, d, decrement, share * longest, clipped | ((share == 1) & (longest < 1)))


def product(phi: Local, psi: Smoothed) -> Linear:
    """With `H(x, y)`, as CG takes it."""
    hvp = phi.cheap_hvp()
    return lambda v: hvp(v) + psi.times(v)


def primal_dual_product(phi: Local, psi: Smoothed, v: Array) -> Array:
    """`H(x, y) v`."""
    return phi.hvp(v) + psi.times(v)


def solve(matrix: Linear, right: Array, solver: Solver) -> Array:
    """Preconditioned CG from zero. The result is finite and not uphill."""
    units = solver.units
    inverse = jnp.where(units > 0, 1 / jnp.where(units > 0, units, 1), 0)
    # CG squares its residuals, so they must be near one. JAX 0.12 rescales a right-hand side unless
    # its largest entry is in [1/2, 1), and `enough` would then be in other units.
    size = 2 * jnp.max(jnp.abs(units * right))
    size = jnp.where(size > 0, size, 1)

    def scaled_product(v: Array) -> Array:
        return units * (matrix(units * v) + solver.damping * units * v)

    def precondition(r: Array) -> Array:
        return inverse * solver.precondition(inverse * r)

    # CG would multiply its start of zero, and precondition the residual on which it stops.
    b = units * right / size
    enough = 0.99 * solver.eta**2 * jnp.sum(b * b)
    scaled, _ = cg(
        lambda v: lax.cond(jnp.any(v != 0), scaled_product, jnp.zeros_like, v),
        b,
        M=lambda r: zero_unless(jnp.sum(r * r) > enough, precondition, r),
        tol=solver.eta,
        maxiter=solver.limit,
    )
    d = size * units * scaled
    # CG has no check of its own. Should it break down, fall back on steepest descent.
    d = jnp.where(jnp.isfinite(jnp.sum(d * d)) & (jnp.sum(d * right) > 0), d, units**2 * right)
    return jnp.where(jnp.isfinite(d), d, 0)
