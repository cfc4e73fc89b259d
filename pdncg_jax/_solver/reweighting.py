"""Solves with a concave penalty, by a series of weighted l1 solves.

Each solve takes its weights from the penalty's slopes at the answer before it, so the objective
never rises. That converges only linearly. Once the same coordinates stay on the curved part of
the penalty, the weights are therefore extrapolated by Anderson's method, for as long as it pays.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from pdncg_jax._arrays import Array, is_concrete, namespace
from pdncg_jax._solver.lanes import Lanes, blank, recorded, stacked
from pdncg_jax._solver.problem import Problem
from pdncg_jax._solver.progress import Progress
from pdncg_jax._solver.state import Outcome, empty_history
from pdncg_jax._solver.status import RUNNING, Status
from pdncg_jax._staging import known, repeat

MEMORY = 6  # solves that an extrapolation looks back on
LINGER = 4  # solves without progress at a stationary point, before the last digits are given up
STALL = 20  # solves without progress anywhere else

Solve = Callable[[Problem], Outcome]


class Series(NamedTuple):
    """The solves of one lane. Weights are held as their drops below tau."""

    best: Outcome  # with the concave objective, and the steps and the history of all solves
    drift: Array  # the most by which its weights miss its slopes, relative to tau
    following: Array  # the drops for the next solve
    tried: Array  # those of the latest solves, newest first
    found: Array  # and the drops at their answers
    mark: Array  # the drift when it last halved
    idle: Array


def solve_reweighted(problem: Problem, solve: Solve, progress: Progress | None) -> Outcome:
    """The outcome of each lane, stacked. Each starts from the answer of the one before."""
    if eager := is_concrete(problem):
        own = jax.device_get((problem.penalty, problem.x0, problem.tol))
        problem = replace(problem, penalty=own[0], x0=own[1], tol=own[2])
    lanes, ones = Lanes.of(problem.scales, problem.valid), np.ones((1, 1), problem.x0.dtype)

    def advance(carry: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        turn, x, results = carry
        penalty, valid = lanes.at(turn, problem.penalty)
        lane = replace(problem, penalty=penalty, x0=x, valid=valid, scales=ones)
        best = repeat(_running, partial(_reweighted, lane, solve), _first(lane)).best
        if progress and progress.lanes:
            progress.round(best, turn + 1)
        return turn + 1, best.x, recorded(results, lanes.place(turn), best)

    count = len(lanes.order)
    empty = {} if eager else blank(_first(problem).best, count, False)
    return stacked(repeat(lambda c: c[0] < count, advance, (np.int32(0), problem.x0, empty))[2])


def _running(series: Series) -> Array:
    return series.best.status == RUNNING


def _finite_tau(lane: Problem) -> Array:
    """Zero stands for an infinite weight, which cannot drop."""
    xp = namespace(lane.penalty.tau)
    return xp.where(xp.isinf(lane.penalty.tau), 0, lane.penalty.tau)


def _first(lane: Problem) -> Series:
    x, zero, concave = lane.x0, np.int32(0), _concave(lane)
    drop, far = concave.drop(_finite_tau(lane), lane.penalty.norm(x)), x.dtype.type(np.inf)
    history = empty_history(lane.max_steps * lane.history, x.dtype)
    best = Outcome(x, x, far, np.int32(RUNNING), far, far, zero, history, lane.mu)
    past = namespace(drop).tile(drop, (MEMORY, 1))
    return Series(best, far, drop, past, past, far, zero)


def _concave(lane: Problem) -> Any:
    return jax.tree.map(known, lane.concave)


def _reweighted(lane: Problem, solve: Solve, old: Series) -> Series:
    """The series after one more solve."""
    penalty: Any = lane.penalty
    concave, tau, tried, tol = _concave(lane), _finite_tau(lane), old.following, lane.tol
    weighted = replace(penalty, tau=penalty.tau - tried)
    convex = replace(lane, penalty=weighted, x0=old.best.x, concave=None, spent=old.best.steps)
    new = jax.tree.map(lambda stack: known(stack)[0], solve(convex))

    xp, size = namespace(new.x), penalty.norm(new.x)
    found = concave.drop(tau, size)
    objective = new.objective + penalty.total((tried - found) * size + concave.cost(tau, found))
    drift = xp.max(abs(found - tried) / xp.where(tau > 0, tau, 1))
    steps, history = old.best.steps + new.steps, old.best.history
    if history is not None:
        bound = new.history.objective + penalty.total(concave.cost(tau, tried))
        own, start = new.history._replace(objective=bound), old.best.steps
        later = np.arange(lane.max_steps) >= start
        history = jax.tree.map(lambda a, b: xp.where(later, xp.roll(b, start), a), history, own)

    # An extrapolation that does not pay is undone, and a plain reweighting follows.
    rise = objective - old.best.objective
    paid = (rise <= 0) | ((drift < old.drift) & (rise <= tol * abs(objective)))
    kept = paid | xp.all(tried == old.found[0]) | xp.isinf(old.drift)
    residual = xp.maximum(new.residual, drift**2)
    new = new._replace(objective=objective, gap=np.nan * drift, residual=residual, history=None)
    before = old.best._replace(history=None), old.drift, old.tried[0], old.found[0]
    now = new, drift, tried, found
    best, drift, tried, found = jax.tree.map(partial(xp.where, kept), now, before)

    stationary, halved = drift**2 <= tol, drift < old.mark / 2
    idle = xp.where(halved | (~stationary & (rise < 0)), 0, old.idle + 1)
    failed = (new.status != Status.CONVERGED) & (new.status != Status.STALLED)
    settled = (drift <= tol) | (stationary & (idle >= LINGER))
    status = xp.select(
        [kept & (failed | settled), steps >= lane.max_steps, idle >= STALL],
        [new.status, int(Status.OUT_OF_STEPS), int(Status.STALLED)],
        RUNNING,
    )
    best = best._replace(status=status.astype(np.int32), steps=steps, history=history)

    alike = xp.all(((found > 0) == (old.found[0] > 0)) & ((found < tau) == (old.found[0] < tau)))
    alike &= kept & ~xp.isinf(old.drift)
    tried, found = (
        xp.concatenate([now[None], xp.where(alike, past[:-1], now[None])])
        for now, past in ((tried, old.tried), (found, old.found))
    )
    following, mark = _extrapolated(tried, found, tau), xp.where(halved, drift, old.mark)
    return Series(best, drift, following, tried, found, mark, idle.astype(np.int32))


def _extrapolated(tried: Array, found: Array, tau: Array) -> Array:
    """The drops that would give themselves back, if those found were linear in those tried.

    Such a point that lies uphill is a saddle, so the move is then away from it. A move ends where
    some coordinate would leave the curved part of the penalty.
    """
    xp, eps, misses = namespace(tried, tau), np.finfo(tau.dtype).eps, found - tried
    changes = misses[1:] - misses[:1]
    lengths = xp.max(abs(changes), axis=1, keepdims=True)
    lengths = xp.where(lengths > 0, lengths, np.inf)
    changes = changes / lengths
    gram = changes @ changes.T + eps**0.75 * np.eye(MEMORY - 1, dtype=tau.dtype)
    move = -xp.linalg.solve(gram, changes @ misses[0]) @ ((found[1:] - found[:1]) / lengths)
    move = xp.where((move + misses[0]) @ misses[0] < 0, -move, move)
    room = xp.where(move > 0, tau - found[0], found[0])
    share = xp.min(xp.where(abs(move) > room, room / abs(move), 1))
    following = xp.clip(found[0] + share * move, 0, tau)
    return xp.where(xp.isfinite(following).all(), following, found[0])
