"""An eager solve that rounding has stopped gets a second attempt, from where it ended.

That has new units, pairs and multipliers, and is in float64 whatever the first was in. Float32
cannot resolve a Hessian whose condition number is beyond ten million, though it can often hold the
solution. So the answer is rounded, and what that costs the objective is added to the gap.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdncg_jax._arrays import Array
from pdncg_jax._programs import bounded_jit
from pdncg_jax._solver.certificate import penalty_value
from pdncg_jax._solver.problem import Problem
from pdncg_jax._solver.routes import solve_path
from pdncg_jax._solver.state import History, Outcome
from pdncg_jax._solver.status import Status
from pdncg_jax._staging import known
from pdncg_jax._tracing.tracing import Traced
from pdncg_jax._tracing.widening import WIDER, widened

CREEPING = 300  # steps, after which rounding is more likely to be what holds a convex solve back
FINEST = 1e-6  # tolerance that an objective in float32 can show
MOST_BYTES = 2**29  # of data, beyond which a copy of twice the size is not made unasked


def solve_eagerly(problem: Problem) -> Outcome:
    """`solve_path` for known values."""
    narrow = problem.x0.dtype == np.float32
    if narrow and known(problem.tol) < FINEST:
        return solve_path(problem)
    brief = narrow and problem.convex and problem.max_steps > 2 * CREEPING and _can_copy(problem)
    found = solve_path(replace(problem, max_steps=CREEPING) if brief else problem)
    if brief and found.history:
        found = found._replace(history=_lengthened(found.history, problem.max_steps))
    status, steps = known(found.status), known(found.steps)
    if not status.any():
        return found
    failed = (status == Status.STALLED) | (status == Status.OUT_OF_STEPS)
    failed |= narrow & (status == Status.NOT_FINITE) & np.isfinite(known(found.objective))
    failed &= steps < problem.max_steps
    if not (failed.any() and _can_copy(problem)):
        return found

    found = jax.tree.map(np.array, found)
    with jax.enable_x64(True):
        wide = _widened(problem) if narrow else None
    if wide is None and not problem.convex:
        return found
    for point in np.flatnonzero(failed).tolist():
        old = jax.tree.map(lambda stack, point=point: stack[point], found)
        if wide is not None:
            with jax.enable_x64(True):
                new = _in_float64(_resumed(wide, point, old), old)
        else:
            new = _better(problem, old, _solved(_resumed(problem, point, old)))
        for stack, leaf in zip(*map(jax.tree.leaves, (found, _joined(old, new))), strict=True):
            stack[point] = leaf
    return found


def _can_copy(problem: Problem) -> bool:
    leaves = jax.tree.leaves(problem)
    local = all(len(leaf.devices()) == 1 for leaf in leaves if isinstance(leaf, jax.Array))
    size = sum(getattr(leaf, "nbytes", 0) for leaf in leaves)
    return local and size <= MOST_BYTES and jax.default_backend() in ("cpu", "gpu")


def _widened(problem: Problem) -> Problem | None:
    """None if a function of the user's cannot be made to compute in float64."""
    programs = []

    def widen(node: Any) -> Any:
        if isinstance(node, Traced):
            programs.append(widened(node.program))
            return Traced(programs[-1], tuple(map(widen, node.leaves)))  # type: ignore[arg-type]
        dtype = getattr(node, "dtype", None)
        return np.asarray(node, WIDER[dtype]) if dtype in WIDER else node

    wide = jax.tree.map(widen, problem, is_leaf=lambda node: isinstance(node, Traced))
    return wide if all(programs) else None


def _resumed(problem: Problem, point: int, old: Outcome) -> Problem:
    """One point of the path, from where it stopped.

    A descent begins again, since only its start shows that it has run down an endless valley.
    """
    return replace(
        problem,
        x0=old.x.astype(problem.x0.dtype) if problem.convex else problem.x0,
        scales=np.asarray(problem.scales)[point : point + 1],
        valid=np.True_,
        max_steps=problem.max_steps - int(old.steps),
        progress="" if problem.progress == "points" else problem.progress,
    )


def _solved(problem: Problem) -> Outcome:
    return jax.tree.map(lambda stack: np.asarray(stack)[0], solve_path(problem))


def _in_float64(problem: Problem, old: Outcome) -> Outcome:
    """The rounded answer, or the `old` one if that is better."""
    new = _solved(replace(problem, tol=problem.tol / 2))
    with np.errstate(over="ignore"):
        x = new.x.astype(np.float32).astype(np.float64)
    objective, cost = map(np.asarray, _rounded(replace(problem, max_steps=0), new.x, x))
    status: Any = new.status
    if status == Status.CONVERGED and not cost <= problem.tol / 2:
        status = Status.STALLED
    new = new._replace(x=x, objective=objective, gap=new.gap + cost, residual=new.residual + cost)
    return _better(problem, old, new._replace(status=status))


def _better(problem: Problem, old: Outcome, new: Outcome) -> Outcome:
    """The better answer, with the steps of the `new` attempt."""
    decided = new.status in (Status.CONVERGED, Status.INFEASIBLE)
    status = new.status if decided or old.status == Status.OUT_OF_STEPS else old.status
    lower = new.objective < old.objective and not problem.equality  # it may be by missing them
    best = new if decided or lower else old
    return best._replace(status=status, steps=new.steps, history=new.history)


@bounded_jit()
def _rounded(problem: Problem, exact: Array, x: Array) -> tuple[Array, Array]:
    """The objective at `x`, and its relative distance from that at the `exact` answer.

    As in `problem_scale`, a perfect fit need only be as good as rounding allows.
    """
    problem = replace(problem, penalty=problem.penalty.scaled(problem.scales[0]))
    penalty = problem.penalty.pinned()[0]

    def parts(x: Array) -> tuple[Array, Array]:
        relief = problem.concave.relief(penalty, x) if problem.concave else 0
        return problem.phi(x) + relief, penalty_value(penalty, x, problem.mu, None)

    (least, loss, at_zero), weights = jax.vmap(parts)(jnp.stack([exact, x, penalty.origin(x)]))
    best, limits = least + weights[0], np.finfo(np.float32)
    gain = jnp.where(jnp.isfinite(at_zero), jnp.abs(at_zero - best), jnp.abs(best))
    scale = jnp.minimum(jnp.abs(best), gain)
    scale = scale if problem.concave else jnp.maximum(scale, weights[0])
    rounding = float(limits.eps) * gain
    if problem.cornered:  # it costs to first order, unless a hinge has nothing to fit
        rows: Any = getattr(problem.loss, "rows", None)
        fitted = jnp.all(rows.two_sided) | (best > float(limits.eps) ** 1.5 * at_zero)
        rounding = fitted * (rounding + 8 * float(limits.eps) * jnp.abs(at_zero))
    scale = jnp.maximum(scale, rounding / (2 * problem.tol))
    rise = jnp.abs(loss + weights[1] - best)
    return loss + penalty(x), jnp.where(rise == 0, 0, rise / scale)


def _lengthened(history: History, length: int) -> History:
    def padded(column: Array) -> Array:
        return np.pad(column, ((0, 0), (0, length - column.shape[1])), constant_values=np.nan)

    return jax.tree.map(padded, history)


def _joined(old: Outcome, new: Outcome) -> Outcome:
    history = jax.tree.map(lambda a, b: np.append(a[: old.steps], b), old.history, new.history)
    return new._replace(steps=old.steps + new.steps, history=history)
