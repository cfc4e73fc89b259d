"""`pdncg` and its result."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from pdncg_jax._api.arguments import pose
from pdncg_jax._api.failures import warn_of_failure
from pdncg_jax._api.rounding import rounding_advice
from pdncg_jax._arrays import is_concrete, namespace
from pdncg_jax._compat import entry_point, to_default_device
from pdncg_jax._penalties.coupled import Coupled
from pdncg_jax._penalties.groups import PenaltySpec
from pdncg_jax._solver.primitive import solve
from pdncg_jax._solver.problem import Problem
from pdncg_jax._solver.state import History, Outcome
from pdncg_jax._solver.status import Status
from pdncg_jax._tracing.layout import Layout


class Result(NamedTuple):
    """What `pdncg` returns. It holds only arrays, so it passes through `jit` and `vmap`.

    Attributes:
        x: The solution, with the structure and float type of `x0`.
        y: The dual variable, in [-1, 1]. `total_variation` and `analysis` give it their own shape.
        objective: `phi(x) + tau * |x|_1`, never the smoothed value.
        converged: Whether optimality was shown for the problem asked.
        status: A `Status` code.
        gap: The relative duality gap for a built-in loss, else NaN.
        residual: The violation of the optimality conditions, relative to the problem's scale.
        steps: The Newton steps taken.
        history: With `history=True`, the `objective`, `mu`, `decrement` and `step_length` of
            each step, in arrays of length `max_steps` that are NaN past `steps`. Else None.
    """

    x: Any
    y: Any
    objective: jax.Array
    converged: jax.Array
    status: jax.Array
    gap: jax.Array
    residual: jax.Array
    steps: jax.Array
    history: History | None


@entry_point
def pdncg(
    phi: Callable[..., Any],
    x0: Any,
    tau: Any,
    mu: Any = None,
    *,
    args: tuple[Any, ...] = (),
    tol: Any = None,
    max_steps: int | None = None,
    penalty: PenaltySpec | None = None,
    bounds: tuple[Any, Any] | None = None,
    equality: tuple[Any, Any] | None = None,
    convex: bool = True,
    history: bool = False,
    progress: bool = False,
    recognise: bool = True,
    hessian_diagonal: Callable[..., Any] | None = None,
    preconditioner: Callable[..., Any] | None = None,
) -> Result:
    """Minimise `phi(x) + tau * |x|_1` by the primal-dual Newton conjugate gradients method.

    The call works under `jit` and `vmap`, and its `x`, `y` and `objective` can be differentiated
    with respect to `tau`, `mu`, `args` and whatever `phi` closes over.

    Args:
        phi: A smooth convex function `phi(x, *args)` that returns a scalar, or a built-in loss.
        x0: The start: a scalar, an array or a pytree. Its float type is that of the solve.
            If it is complex, so is the solution, and the penalty is the sum of the moduli.
        tau: The penalty's weight: a scalar, an array that broadcasts to `x0`, or a pytree prefix
            of such. A weight of 0 leaves its coordinate free, and an infinite one holds it at 0.
            An array may leave out a built-in intercept.
        mu: If positive, `|x|` is replaced by the paper's `sqrt(mu**2 + x**2) - mu`. By default
            the true l1 problem is solved, with exact zeros.
        args: Further arguments of `phi`.
        tol: The relative error of the objective to prove: 1e-8 in float64 and 1e-4 in float32.
        max_steps: The most Newton steps: 2000.
        penalty: None for the l1 norm, or `group_norm`, `sparse_group`, `total_variation`,
            `analysis`, `mcp` or `scad`.
        bounds: `(lower, upper)`, each None or shaped as `tau` may be. `(0, None)` keeps `x` from
            being negative. `phi` is not called outside them, and a built-in intercept is free.
        equality: `(C, d)` asks that `C @ x == d`, for a flat `x`. `C` is dense or sparse, its rows
            may be dependent, and it may leave out a built-in intercept.
        convex: If False, `phi` may have negative curvature. The solve then descends from `x0` to a
            stationary point, which is all that `converged` claims.
        history: Whether to record each step.
        progress: Whether to show a live line on standard error. Ignored under `jit`.
        recognise: Whether to look in `phi` for a product with a matrix. See `explain`.
        hessian_diagonal: A function `(x, *args)` that gives the diagonal of the Hessian of `phi`.
        preconditioner: A function `(x, shift, r, *args)`, linear and positive definite in `r`,
            that approximates the solution `d` of `hess(phi)(x) @ d + shift * d = r`.

    Returns:
        A `Result`. An eager solve that does not converge warns with `ConvergenceWarning`, and
        returns the best point that it found.

    Raises:
        ValueError, TypeError: For a bad argument. A bad value that is traced gives the status
            `INVALID_INPUT` instead.

    >>> import jax.numpy as jnp
    >>> b = jnp.array([3.0, -0.5])
    >>> result = pdncg(lambda x: jnp.sum((x - b) ** 2) / 2, jnp.zeros(2), tau=1.0)
    >>> result.x.round(6).tolist(), bool(result.converged)
    ([2.0, 0.0], True)

    Reference: K. Fountoulakis and J. Gondzio, "A second-order method for strongly convex
    l1-regularization problems", Mathematical Programming 156 (2016).
    """
    problem, layout = pose(
        phi,
        x0,
        tau,
        mu,
        args=args,
        tol=tol,
        max_steps=max_steps,
        penalty=penalty,
        bounds=bounds,
        equality=equality,
        convex=convex,
        history=history,
        progress=progress,
        recognise=recognise,
        hessian_diagonal=hessian_diagonal,
        preconditioner=preconditioner,
    )
    return report(solve(problem), problem, layout, single=True)


def report(outcome: Outcome, problem: Problem, layout: Layout, single: bool = False) -> Result:
    """The result as the user gets it, with a warning for any failure that is known now."""
    known = is_concrete(outcome)
    if known:
        outcome = jax.tree.map(np.asarray, outcome)  # reshaping then compiles nothing
    if problem.penalty.separable:  # where a weight is infinite, `y` has held the gradient
        pinned = namespace(problem.penalty.tau).isinf(problem.penalty.tau)
        if not is_concrete(pinned) or np.any(pinned):
            outcome = outcome._replace(y=namespace(outcome.y, pinned).where(pinned, 0, outcome.y))
    advice = rounding_advice(problem, outcome) if known else None
    if single:
        outcome = jax.tree.map(lambda stack: stack[0], outcome)
    x, y, objective, status, gap, residual, steps, history, _ = outcome
    warn_of_failure(status, problem, x, stacklevel=4, advice=advice)
    y = (problem.penalty if isinstance(problem.penalty, Coupled) else layout).unflatten(y)
    converged = status == int(Status.CONVERGED)
    fields: tuple[Any, ...] = objective, converged, status, gap, residual, steps, history
    result = Result(layout.unflatten(x), y, *fields)
    leaves, structure = jax.tree.flatten(result)
    return jax.tree.unflatten(structure, to_default_device(leaves)) if known else result
