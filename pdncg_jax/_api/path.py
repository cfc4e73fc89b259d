"""Solutions along a range of tau."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdncg_jax._api.arguments import pose, require_count
from pdncg_jax._api.convexity import top_of_grid
from pdncg_jax._api.departure import departure_tau
from pdncg_jax._api.failures import warn_of_failure
from pdncg_jax._api.flattening import flattening_tau
from pdncg_jax._api.solve import Result, report
from pdncg_jax._arrays import Array, is_concrete, namespace
from pdncg_jax._losses.model import Model
from pdncg_jax._matrices.inputs import as_real
from pdncg_jax._penalties.groups import PenaltySpec
from pdncg_jax._penalties.norms import Penalty
from pdncg_jax._programs import bounded_jit
from pdncg_jax._solver.primitive import solve
from pdncg_jax._solver.problem import Problem
from pdncg_jax._solver.routes import plain_model
from pdncg_jax._solver.status import Status
from pdncg_jax._solver.structure import find_structure
from pdncg_jax._staging import known


def tau_max(
    phi: Callable[..., Any],
    x0: Any,
    weights: Any = 1.0,
    *,
    args: tuple[Any, ...] = (),
    penalty: PenaltySpec | None = None,
    bounds: tuple[Any, Any] | None = None,
    equality: tuple[Any, Any] | None = None,
) -> jax.Array:
    """The least `tau` at which `pdncg(phi, x0, tau * weights)` makes all that is penalised zero.

    For the l1 norm it is `max(abs(grad(phi)(0)) / weights)`. Coordinates of weight 0, and an
    intercept, are fitted first, starting from `x0`. Where `bounds` exclude zero, the bound that is
    nearest to it takes its place. For `total_variation` and `analysis` it is `W x` that is zero,
    the search takes a few solves, and `bounds` are refused. With `equality` it is the least tau
    at which the penalty is as small as the constraints allow. That takes a few solves too, as it
    does for `quantile` and `hinge`, and the answer is then high by up to a millionth.

    Args:
        phi, x0, args, penalty, bounds, equality: As for `pdncg`.
        weights: Each coordinate's multiple of tau. It may have any form that `tau` has in `pdncg`.

    >>> from pdncg_jax import least_squares
    >>> float(tau_max(least_squares([[1], [2], [3]], [1, 2, 3]), jnp.zeros(1)))
    14.0
    """
    options: Any = {"args": args, "penalty": penalty, "bounds": bounds, "equality": equality}
    problem, _ = pose(phi, x0, weights, tau_name="weights", **options)
    top, status = _tau_max(problem)
    return jnp.asarray(namespace(top).where(status == Status.CONVERGED, top, np.nan))


def tau_grid(
    phi: Callable[..., Any],
    x0: Any,
    n_taus: int = 100,
    min_ratio: float | None = None,
    *,
    weights: Any = 1.0,
    args: tuple[Any, ...] = (),
    penalty: PenaltySpec | None = None,
    bounds: tuple[Any, Any] | None = None,
    equality: tuple[Any, Any] | None = None,
) -> jax.Array:
    """The values that `path` takes by default: `tau_max`, then down in equal ratios.

    They are `tau_max * geomspace(1, min_ratio, n_taus)`. If there is nothing to fit, so that
    `tau_max` is 0, the grid starts at 1.

    Args:
        phi, x0, weights, args, penalty, bounds, equality: As for `tau_max`.
        n_taus: The number of values.
        min_ratio: The last value over the first. The default is 1e-3, or 1e-2 for a matrix with
            more columns than rows.

    >>> tau_grid(lambda x: jnp.sum((x - 1) ** 2), jnp.zeros(2), 3, 0.25).round(6).tolist()
    [2.0, 1.0, 0.5]
    """
    options: Any = {"args": args, "penalty": penalty, "bounds": bounds, "equality": equality}
    problem, _ = pose(phi, x0, weights, tau_name="weights", **options)
    return jnp.asarray(_grid(problem, n_taus, min_ratio))


def path(
    phi: Callable[..., Any],
    x0: Any,
    taus: Any = None,
    mu: Any = None,
    *,
    weights: Any = 1.0,
    n_taus: int = 100,
    min_ratio: float | None = None,
    args: tuple[Any, ...] = (),
    tol: Any = None,
    max_steps: int | None = None,
    penalty: PenaltySpec | None = None,
    bounds: tuple[Any, Any] | None = None,
    equality: tuple[Any, Any] | None = None,
    convex: bool = True,
    progress: bool = False,
) -> Result:
    """Solve at each of `taus` times `weights`, starting each solve from the one before.

    Each solve minimises `phi(x) + tau * sum(weights * abs(x))`, or the same with another `penalty`.
    They run from the largest tau down, or with `convex=False` from the smallest up. The `Result` is
    stacked along a first axis, in the order of `taus`.

    Args:
        phi, x0, mu, args, tol, max_steps, penalty, bounds, equality, convex: As for `pdncg`.
        taus: The values, in any order. The default is `tau_grid(phi, x0, n_taus, min_ratio)`.
        weights: Each coordinate's multiple of tau. It may have any form that `tau` has in `pdncg`.
        n_taus, min_ratio: As for `tau_grid`.
        progress: Whether to show a bar on standard error.

    >>> path(lambda x: jnp.sum((x - 1) ** 2), jnp.zeros(1), [1.0, 3.0]).x.round(6).tolist()
    [[0.5], [0.0]]
    """
    options = {"args": args, "tol": tol, "max_steps": max_steps, "penalty": penalty}
    options |= {"equality": equality, "convex": convex}
    problem, layout = pose(phi, x0, weights, mu, bounds=bounds, tau_name="weights", **options)
    taus = _grid(problem, n_taus, min_ratio) if taus is None else checked_taus(taus, layout.dtype)
    valid = problem.valid & (taus >= 0) & (taus < np.inf)
    scales = taus.reshape(-1, *problem.scales.shape[1:])
    problem = replace(problem, scales=scales, valid=valid, progress="points" if progress else "")
    return report(solve(problem), problem, layout)


def _tau_max(problem: Problem) -> tuple[Array, Array]:
    """Also gives the status of the fit of what is not penalised."""
    if not problem.penalty.separable:
        if problem.penalty.box is not None:
            raise ValueError(
                "total_variation and analysis have no tau_max with bounds. Pass taus instead."
            )
        top, status = flattening_tau(problem)
        warn_of_failure(status, problem, None, stacklevel=4)
        return top, status
    problem = replace(problem, concave=None)  # it has the l1 norm's corner
    if problem.cornered or problem.equality:
        top, status = departure_tau(problem, _steepest(problem))
        warn_of_failure(status, problem, None, stacklevel=4)
        return top, status
    # With all that is penalised held at zero, the dual variable is the force on it.
    penalty: Any = problem.penalty
    xp, dtype, penalised = namespace(penalty.tau), problem.x0.dtype, penalty.tau > 0
    held = replace(penalty, tau=xp.where(penalised, np.inf, 0).astype(dtype))
    origin = penalty.origin(penalty.tau)
    away = penalised & (origin != 0)
    if aloof := penalty.box is not None and (not is_concrete(away) or away.any()):
        xp = namespace(penalty.tau, origin)
        box = jax.tree.map(lambda side: xp.where(away, origin, side), penalty.box)
        held = replace(held, tau=xp.where(away, 0, held.tau), box=box)
    outcome = solve(replace(problem, penalty=held, mu=np.zeros((), dtype), smoothed=False))
    if is_concrete(outcome):
        outcome = jax.tree.map(np.asarray, outcome)
    warn_of_failure(outcome.status, problem, outcome.x, stacklevel=4)
    force = outcome.y[0]
    if aloof:
        gradient = penalty.box.net_gradient(origin, plain_model(problem).gradient(outcome.x[0]))
        force = jnp.where(away, gradient if penalty.scalar_blocks else jnp.nan, force)
        if not penalty.scalar_blocks and is_concrete(away):
            raise ValueError("Groups have no tau_max if bounds exclude zero. Pass taus instead.")
    return penalty.dual_norm(force), outcome.status[0]


def _steepest(problem: Problem) -> Array:
    """What `tau_max` would be if the slope at the start were that at the solution."""
    return known(_slope_norm(plain_model(problem), problem.penalty, problem.x0))


@bounded_jit(inline=True)
def _slope_norm(model: Model, penalty: Penalty, x: Array) -> Array:
    return penalty.dual_norm(model.gradient(penalty.clip(x)))


def _grid(problem: Problem, count: int, ratio: float | None) -> Array:
    require_count(count, "n_taus")
    if ratio is None:
        linear = find_structure(problem).linear
        ratio = 1e-2 if linear and linear.matrix.shape[1] > linear.matrix.shape[0] else 1e-3
    if as_real(ratio, "min_ratio").shape or not 0 < ratio <= 1:
        raise ValueError(f"min_ratio must be above 0 and at most 1, but it is {ratio}.")
    top, status = _tau_max(problem)  # a fit that only lacks its proof still places the grid
    top = namespace(top).where(status <= Status.STALLED, top, np.nan)
    if is_concrete(top) and np.isnan(top):
        raise ValueError(
            "tau_max could not be found, so there is no grid. It needs phi to be finite and "
            "convex where all that is penalised is zero. Pass taus instead."
        )
    top = top_of_grid(top, problem)
    top = namespace(top).where(top == 0, 1, top)
    return top * np.geomspace(1, ratio, count, dtype=problem.x0.dtype)


def checked_taus(taus: Any, dtype: Any) -> Array:
    taus = as_real(taus, "taus")
    if taus.ndim != 1 or not taus.size:
        raise ValueError(f"taus must be a vector of one or more values, not of shape {taus.shape}.")
    if not is_concrete(taus):
        return taus.astype(dtype)
    taus = np.asarray(taus, dtype)
    if not np.all((taus >= 0) & (taus < np.inf)):
        raise ValueError(f"taus must be finite and not negative, but they are {taus}.")
    return taus
