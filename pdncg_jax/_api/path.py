"""Solutions along a range of tau."""

import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdncg_jax._api.arguments import pose, require_count
from pdncg_jax._api.solve import Result, blame_data, report, warn_of_failure
from pdncg_jax._arrays import Array, is_concrete, namespace
from pdncg_jax._compat import is_staging
from pdncg_jax._matrices.inputs import as_real
from pdncg_jax._penalties.groups import PenaltySpec
from pdncg_jax._solver.primitive import solve
from pdncg_jax._solver.problem import Problem
from pdncg_jax._solver.routes import Route
from pdncg_jax._solver.state import Outcome
from pdncg_jax._solver.status import Status
from pdncg_jax._solver.structure import find_structure


def tau_max(
    phi: Callable[..., Any],
    x0: Any,
    weights: Any = 1.0,
    *,
    args: tuple[Any, ...] = (),
    penalty: PenaltySpec | None = None,
) -> jax.Array:
    """The least `tau` at which `pdncg(phi, x0, tau * weights)` makes all that is penalised zero.

    Coordinates of weight 0, and an intercept, are fitted first. `x0` gives only the shape.

    >>> from pdncg_jax import least_squares
    >>> float(tau_max(least_squares([[1], [2], [3]], [1, 2, 3]), jnp.zeros(1)))
    14.0
    """
    problem, _ = pose(phi, x0, weights, args=args, penalty=penalty, tau_name="weights")
    return jnp.asarray(_tau_max(problem, _solver(problem)))


def tau_grid(
    phi: Callable[..., Any],
    x0: Any,
    n_taus: int = 100,
    min_ratio: float | None = None,
    *,
    weights: Any = 1.0,
    args: tuple[Any, ...] = (),
    penalty: PenaltySpec | None = None,
) -> jax.Array:
    """The values that `path` takes by default: `tau_max`, then down in equal ratios.

    The last is `min_ratio` of the first: 1e-3, or 1e-2 for a matrix with more columns than
    rows. If there is nothing to fit, so that `tau_max` is 0, the grid starts at 1.

    >>> tau_grid(lambda x: jnp.sum((x - 1) ** 2), jnp.zeros(2), 3, 0.25).round(6).tolist()
    [2.0, 1.0, 0.5]
    """
    problem, _ = pose(phi, x0, weights, args=args, penalty=penalty, tau_name="weights")
    return jnp.asarray(_grid(problem, _solver(problem), n_taus, min_ratio))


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
    progress: bool = False,
) -> Result:
    """Solve at each of `taus` times `weights`, starting each solve from the one before.

    The solves run from the largest tau down. The `Result` is stacked along a first axis, in the
    order of `taus`, which default to `tau_grid(phi, x0, n_taus, min_ratio)`. `progress` shows a
    bar on standard error. The other arguments are those of `pdncg`.

    >>> path(lambda x: jnp.sum((x - 1) ** 2), jnp.zeros(1), [1.0, 3.0]).x.round(6).tolist()
    [[0.5], [0.0]]
    """
    options = {"args": args, "tol": tol, "max_steps": max_steps, "penalty": penalty}
    problem, layout = pose(phi, x0, weights, mu, tau_name="weights", **options)
    solver = _solver(problem)
    if taus is None:
        taus = _grid(problem, solver, n_taus, min_ratio)
    else:
        taus = checked_taus(taus, layout.dtype)

    def advance(x: Array, tau: Array) -> tuple[Array, Outcome]:
        valid = problem.valid & (tau >= 0) & (tau < np.inf)
        outcome = solver(replace(_scaled(problem, tau), x0=x, valid=valid))
        return outcome.x, outcome

    if solver is solve or not is_concrete(taus):
        solver, order = solve, jnp.argsort(-taus)
        stacked = jax.lax.scan(advance, jnp.asarray(problem.x0), jnp.asarray(taus)[order])[1]
        return report(jax.tree.map(lambda a: a[jnp.argsort(order)], stacked), problem, layout)

    x, outcomes = problem.x0, {}
    for place in np.argsort(-taus, kind="stable"):
        x, outcomes[place] = advance(x, taus[place])
        if progress:
            done, end = len(outcomes), "\n" * (len(outcomes) == len(taus))
            bar = ("#" * (30 * done // len(taus))).ljust(30)
            print(f"\rpath [{bar}] {done}/{len(taus)}", end=end, file=sys.stderr, flush=True)
    ordered = (outcomes[place] for place in range(len(taus)))
    return report(jax.tree.map(lambda *fields: np.stack(fields), *ordered), problem, layout)


def _solver(problem: Problem) -> Callable[[Problem], Outcome]:
    """`solve`, or when values are known, one that works out what concerns the loss only once."""
    if is_staging() or not is_concrete(problem):
        return solve
    route = Route(problem)
    return lambda problem: route.solve(problem, eager=True)


def _scaled(problem: Problem, tau: Array) -> Problem:
    penalty: Any = problem.penalty
    return replace(problem, penalty=replace(penalty, tau=penalty.tau * tau))


def _tau_max(problem: Problem, solver: Callable[[Problem], Outcome]) -> Array:
    if not problem.penalty.separable:
        raise ValueError(
            "tau_max is known only for the l1 norm and group_norm. Pass taus to path or "
            "cross_validate."
        )
    # Under an overwhelming penalty, the dual variable is the gradient over that penalty.
    dtype = problem.x0.dtype
    penalty: Any = problem.penalty
    huge = dtype.type(2.0 ** (np.finfo(dtype).maxexp * 3 // 8))
    start, exact = np.zeros(problem.x0.shape, dtype), np.zeros((), dtype)
    penalised = penalty.tau > 0
    overwhelming = replace(penalty, tau=huge * penalised.astype(dtype))
    outcome = solver(replace(problem, penalty=overwhelming, x0=start, mu=exact, smoothed=False))
    if is_concrete(outcome):
        outcome = jax.tree.map(np.asarray, outcome)
        if outcome.status == Status.NOT_FINITE:
            blame_data(problem)
    warn_of_failure(outcome.status, stacklevel=4)
    xp = namespace(outcome.y, penalty.tau)
    escaped = xp.any(penalised & (outcome.x != 0))
    if is_concrete(escaped) and escaped:
        raise ValueError(
            f"The gradient of phi is over {huge:.0e}, too large for {dtype}. Rescale phi."
        )
    top = xp.max(penalty.norm(outcome.y * huge) / xp.where(penalised, penalty.tau, xp.inf))
    return xp.where((outcome.status == Status.CONVERGED) & ~escaped, top, xp.nan)


def _grid(problem: Problem, solver: Any, count: int, ratio: float | None) -> Array:
    require_count(count, "n_taus")
    if ratio is None:
        linear = find_structure(problem).linear
        ratio = 1e-2 if linear and linear.matrix.shape[1] > linear.matrix.shape[0] else 1e-3
    if as_real(ratio, "min_ratio").shape or not 0 < ratio <= 1:
        raise ValueError(f"min_ratio must be above 0 and at most 1, but it is {ratio}.")
    top = _tau_max(problem, solver)
    top = namespace(top).where(top > 0, top, 1)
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
