"""`tau_max` where the slope at zero does not settle it: with corners in the loss, or constraints.

It is the least tau at which the penalty is as small as it can be. Any solution with a larger
penalty bounds it from below, by the loss that it gains for each unit of penalty, as in Dinkelbach's
method. That is exact for a loss with corners, and goes half of the way for a quadratic.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._api.flattening import solved_at
from pdncg_jax._arrays import Array, Count, either, namespace
from pdncg_jax._solver.problem import Problem
from pdncg_jax._solver.status import Status
from pdncg_jax._staging import known, repeat

GROWTH = 30.0  # of tau, until the penalty stops falling
MOST = 60  # solves


class Bracket(NamedTuple):
    tau: Array  # the next to try
    low: Array
    high: Array  # infinite until the penalty has stopped falling
    tried: Array  # the tau that gave the least penalty
    loss: Array  # there
    penalty: Array
    first: Array  # the largest penalty
    status: Count
    solves: Count


def departure_tau(problem: Problem, guess: Array) -> tuple[Array, Any]:
    """`tau_max`, and the status of the fit there. A tau of `guess` is tried first."""
    dtype = problem.x0.dtype
    eps, real = np.finfo(dtype).eps, dtype.type
    tol = np.asarray(1e-9 if dtype == np.float64 else 1e-4, dtype)
    problem = replace(problem, mu=np.zeros((), dtype), smoothed=False, tol=tol, concave=None)
    if not problem.is_known:
        problem, guess = lax.stop_gradient((problem, guess))
    margin, doubt = real(eps**0.4), real(eps**0.7)

    def going(state: Bracket) -> Any:
        open_ = state.tau < state.high * (1 - margin / 2)
        return open_ & (state.tau > 0) & (state.status <= Status.STALLED) & (state.solves < MOST)

    def tried(state: Bracket) -> Bracket:
        found, tau = solved_at(problem, state.tau), state.tau
        penalty = problem.penalty(known(found.x))
        xp, loss = namespace(penalty, tau), known(found.objective) - tau * penalty
        excess, first = penalty - state.penalty, xp.fmax(state.first, penalty)
        slack = doubt * (xp.fmin(penalty, state.penalty) + (state.penalty > 0) * first)
        lower, level = excess < -slack, abs(excess) <= slack

        gain = xp.where(level | (state.solves == 0), 0, (state.loss - loss) / excess)
        below = xp.where(lower, state.tried, tau)  # whichever tau has the larger penalty
        low = xp.where(gain > 0, xp.maximum(gain, below), 0)
        low = xp.where(lower, low, xp.maximum(state.low, xp.minimum(low, state.tried)))
        high = xp.where(level, xp.minimum(tau, state.tried), state.tried)
        high = xp.where(lower, xp.where(penalty > 0, np.inf, tau), high)
        least = either(lower | (level & (tau < state.tried)), (tau, loss, penalty), state[3:6])

        ahead = (2 * low - below) * (1 + margin)
        back = xp.where(low > 0, low * (1 + margin), high / GROWTH)
        following = xp.where(~level & (low > 0) & (ahead < high * (1 + margin)), ahead, back)
        following = xp.where(xp.isinf(high), GROWTH * tau, following)
        following = xp.where(following < eps * guess, 0, following)
        numbers: Any = (xp.asarray(a, dtype) for a in (following, low, high, *least, first))
        return Bracket._make([*numbers, known(found.status), state.solves + 1])

    xp, zero, far = np if problem.is_known else jnp, real(0), real(np.inf)
    guess = xp.asarray(xp.where(guess > 0, guess, 1), dtype)
    start = Bracket(guess, zero, far, far, zero, far, zero, np.int32(0), np.int32(0))
    with np.errstate(all="ignore"):
        end = repeat(going, tried, start)
    return xp.where(end.tau > 0, end.high, 0), end.status
