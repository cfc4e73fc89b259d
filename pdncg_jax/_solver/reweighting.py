"""Solves with a concave penalty, by a series of weighted l1 solves.

Each solve takes its weights from the penalty's slopes at the answer before it, so the objective
never rises. That converges only linearly. Once the same coordinates stay on the curved part of
the penalty, the weights are therefore extrapolated by Anderson's method, for as long as it pays.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from pdncg_jax._arrays import Array, either
from pdncg_jax._solver.setup import Setup
from pdncg_jax._solver.state import Entry
from pdncg_jax._solver.status import RUNNING, Status
from pdncg_jax._staging import brief_piece

MEMORY = 6  # solves that an extrapolation looks back on
LINGER = 4  # solves without progress at a stationary point, before the last digits are given up
STALL = 20  # solves without progress anywhere else


class Series(NamedTuple):
    """The solves at one tau. Weights are held as their drops below tau."""

    best: Entry  # with the concave objective, and the steps of all solves
    drift: Array  # the most by which its weights miss its slopes, relative to tau
    following: Array  # the drops for the next solve
    tried: Array  # those of the latest solves, newest first
    found: Array  # and the drops at their answers
    mark: Array  # the drift when it last halved
    idle: Array


def _finite_tau(setup: Setup, turn: Array | int) -> Array:
    """Zero stands for an infinite weight, which cannot drop."""
    tau = setup.penalty_at(turn, None).tau
    return jnp.where(jnp.isinf(tau), 0, tau)


@brief_piece
def drop_at(setup: Setup, turn: Array | int, x: Array) -> Array:
    """How far below the weights of a point of the path the penalty's slopes at `x` are."""
    assert setup.concave is not None
    return setup.concave.drop(_finite_tau(setup, turn), setup.penalty.norm(x))


def first_series(like: Entry, drop: Array) -> Series:
    far, zero = jnp.full((), jnp.inf, drop.dtype), jnp.int32(0)
    best = like._replace(outcome=like.outcome._replace(objective=far, steps=zero, history=None))
    past = jnp.tile(drop, (MEMORY, 1))
    return Series(best, far, drop, past, past, far, zero)


def reweighted(setup: Setup, turn: Array, old: Series, entry: Entry) -> tuple[Entry, Series]:
    """The best answer and the series, once the weighted solve has ended with this `entry`."""
    concave: Any = setup.concave
    penalty, tau, tried, tol = setup.penalty, _finite_tau(setup, turn), old.following, setup.tol
    new, size = entry.outcome, penalty.norm(entry.outcome.x)
    found = concave.drop(tau, size)
    objective = new.objective + penalty.total((tried - found) * size + concave.cost(tau, found))
    drift: Array = jnp.max(abs(found - tried) / jnp.where(tau > 0, tau, 1))
    if (history := new.history) is not None:  # it records the weighted norm that lies above
        later = np.arange(setup.history) >= old.best.outcome.steps
        bound = history.objective + jnp.where(later, penalty.total(concave.cost(tau, tried)), 0)
        history = history._replace(objective=bound)

    # An extrapolation that does not pay is undone, and a plain reweighting follows.
    rise = objective - old.best.outcome.objective
    paid = (rise <= 0) | ((drift < old.drift) & (rise <= tol * abs(objective)))
    kept = paid | jnp.all(tried == old.found[0]) | jnp.isinf(old.drift)
    residual = jnp.maximum(new.residual, drift**2)
    new = new._replace(objective=objective, gap=np.nan * drift, residual=residual, history=None)
    before = old.best, old.drift, old.tried[0], old.found[0]
    best, drift, tried, found = either(
        kept, (entry._replace(outcome=new), drift, tried, found), before
    )

    # A proof is relative to the weighted norm. Beside a vast tau, a slight drift can inflate that.
    size = penalty.norm(best.outcome.x)
    above, exact = (penalty.total((tau - d) * size + concave.cost(tau, d)) for d in (tried, found))
    stationary, halved = (drift**2 <= tol) & (above <= 1.01 * exact), drift < old.mark / 2
    idle = jnp.where(halved | (~stationary & (rise < 0)), 0, old.idle + 1)
    failed = (new.status != Status.CONVERGED) & (new.status != Status.STALLED)
    settled = stationary & ((drift <= tol) | (idle >= LINGER))
    status = jnp.select(
        [kept & (failed | settled), new.steps >= setup.max_steps, idle >= STALL],
        [new.status, int(Status.OUT_OF_STEPS), int(Status.STALLED)],
        RUNNING,
    )
    outcome = best.outcome._replace(status=status.astype(np.int32), steps=new.steps)

    alike = jnp.all(((found > 0) == (old.found[0] > 0)) & ((found < tau) == (old.found[0] < tau)))
    alike &= kept & ~jnp.isinf(old.drift)
    tried, found = (
        jnp.concatenate([now[None], jnp.where(alike, past[:-1], now[None])])
        for now, past in ((tried, old.tried), (found, old.found))
    )
    following, mark = _extrapolated(tried, found, tau), jnp.where(halved, drift, old.mark)
    series = Series(best._replace(outcome=outcome), drift, following, tried, found, mark, idle)
    return best._replace(outcome=outcome._replace(history=history)), series


def _extrapolated(tried: Array, found: Array, tau: Array) -> Array:
    """The drops that would give themselves back, if those found were linear in those tried.

    Such a point that lies uphill is a saddle, so the move is then away from it. A move ends where
    some coordinate would leave the curved part of the penalty.
    """
    eps, misses = np.finfo(tau.dtype).eps, found - tried
    changes = misses[1:] - misses[:1]
    lengths = jnp.max(abs(changes), axis=1, keepdims=True)
    lengths = jnp.where(lengths > 0, lengths, np.inf)
    changes = changes / lengths
    gram = changes @ changes.T + eps**0.75 * np.eye(MEMORY - 1, dtype=tau.dtype)
    move = -jnp.linalg.solve(gram, changes @ misses[0]) @ ((found[1:] - found[:1]) / lengths)
    move = jnp.where((move + misses[0]) @ misses[0] < 0, -move, move)
    room = jnp.where(move > 0, tau - found[0], found[0])
    share = jnp.min(jnp.where(abs(move) > room, room / abs(move), 1))
    following = jnp.clip(found[0] + share * move, 0, tau)
    return jnp.where(jnp.isfinite(following).all(), following, found[0])
