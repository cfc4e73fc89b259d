"""Basis pursuit as a series of lasso solves, each of which starts from the one before.

With a budget, the series seeks the tau at which the lasso's misfit is sigma. Without one it is the
method of multipliers, which moves the targets from `b` to `b + shift` as tau falls.

Any of these solves bounds the answer from below. An `x` that meets the constraint lies within
`sigma + norm(shift)` of the targets, so `tau * |x|_1 + (sigma + norm(shift))**2 / 2` is no less
than the lasso's dual objective.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._arrays import Array, Count, Flag, either, namespace
from pdncg_jax._losses.linear import LinearLoss
from pdncg_jax._matrices.functions import Function
from pdncg_jax._matrices.host import HostMatrix
from pdncg_jax._matrices.inputs import Sparse, as_operator
from pdncg_jax._programs import bounded_jit
from pdncg_jax._solver.placing import host_can_slice
from pdncg_jax._solver.primitive import solve
from pdncg_jax._solver.problem import Problem
from pdncg_jax._solver.state import Outcome
from pdncg_jax._solver.status import RUNNING, Status
from pdncg_jax._staging import known, repeat

FIRST = 0.02  # tau, as a share of the one at which x is zero
FALL = 10.0  # the most that tau falls at once while the support grows
LEAP = 100.0  # and once it does not
GROWTH = 1.1  # a support grows if its size is multiplied by more than this
CLEAR = 300  # roundings of b, by which tau times the multiplier must stand clear of them
SPECK = 4e-10  # of b: the share that CG may leave to a coordinate which should be zero
PATIENCE = 6  # solves without progress. One that fails counts as three.
SOLVES = 60


class Answer(NamedTuple):
    x: Array
    y: Array
    objective: Array
    status: Array
    gap: Array
    residual: Array
    steps: Count

    @property
    def flaw(self) -> Array:
        return self.gap + self.residual


class Fit(NamedTuple):
    """The solution of a lasso."""

    tau: Array
    x: Array
    misfit: Array  # b - A x


class Bracket(NamedTuple):
    """The values of tau between which the misfit passes sigma."""

    low: Array
    high: Array
    error: Array  # the least so far, in the logarithm of the misfit
    halved: Flag  # whether the last solve halved that

    def narrowed(self, tau: Array, share: Array) -> "Bracket":
        """By a solve whose misfit is this `share` of sigma."""
        xp = namespace(tau, share)
        low, high = either(share < 1, (tau, self.high), (self.low, tau))
        error = abs(xp.log(share))
        return Bracket(low, high, xp.fmin(error, self.error), error < self.error / 2)


class State(NamedTuple):
    answer: Answer  # the best so far
    last: Fit
    tau: Array  # of the next solve
    shift: Array
    bracket: Bracket
    bound: Array  # on the objective, from below
    tidying: Flag  # the answer is proved, and one more solve is to rid it of specks
    idle: Count  # solves that neither halved the error nor took tau into a new range
    solves: Count


def exact_share(dtype: Any) -> Any:
    """The share of `b` that a fit may miss, and still count as exact."""
    return np.finfo(dtype).eps ** 0.75


@bounded_jit(inline=True, static_argnums=0)
def _product(kind: str, matrix: Any, vector: Array) -> Array:
    operator = as_operator(matrix)
    if kind == "squares":
        return operator.squared().rmatvec(vector)
    return getattr(operator, kind)(vector)


class Products:
    """Those with the matrix. Known ones are in NumPy, and copy no matrix that the host holds."""

    def __init__(self, loss: LinearLoss, eager: bool) -> None:
        A, self.outputs, self.b = loss.matrix, loss.outputs, loss.rows.targets
        self.times: Any = lambda kind, v: known(_product(kind, A, v))
        if eager and not isinstance(A, Function) and host_can_slice(loss):
            A = A.to_scipy(self.b.dtype) if isinstance(A, Sparse) else np.asarray(A, self.b.dtype)
            host = HostMatrix(A, False, A.shape)
            self.times = lambda kind, v: (
                host.column_norms() if kind == "squares" else getattr(host, kind)(v)
            )

    def misfit(self, x: Array) -> Array:
        return self.b - self.times("matvec", x.reshape(-1, *self.outputs))

    def forces(self) -> Array:
        return self.times("rmatvec", self.b).ravel()

    def lengths(self) -> Array:
        """Of each coordinate's column. For an operator they are estimates."""
        ones = np.ones(self.b.shape[: self.b.ndim - len(self.outputs)], self.b.dtype)
        return self.times("squares", ones).repeat(int(np.prod(self.outputs))) ** 0.5


class Series:
    """The penalty of the `problem` holds the weights, and the largest of its targets is about 1."""

    def __init__(self, problem: Problem, sigma: Array, eager: bool) -> None:
        xp: Any = np if eager else jnp
        loss: Any = problem.loss
        put: Any = known if eager else jnp.asarray
        b, self.sigma, self.tol, self.penalty = jax.tree.map(
            put, (loss.rows.targets, sigma, problem.tol, problem.penalty)
        )
        self.xp, self.problem, self.b, self.eps = xp, problem, b, np.finfo(b.dtype).eps
        self.products = Products(replace(loss, rows=replace(loss.rows, targets=b)), eager)
        self.lengths, self.size = self.penalty.norm(self.products.lengths()), self.norm(b)
        self.exact = self.sigma <= exact_share(b.dtype) * self.size

        weights = self.penalty.tau
        counted = (weights > 0) & (weights < np.inf) & (self.lengths > 0)
        reach = self.size * self.lengths / weights  # the tau beyond which a coordinate is zero
        force = self.penalty.norm(self.products.forces()) / weights
        top = xp.max(xp.where(counted, xp.maximum(force, reach / 1000), 0))
        self.top = xp.where(top > 0, top, 1)
        self.floor = (
            self.eps / self.size * xp.min(xp.where(counted, reach, self.top / self.eps**0.5))
        )

    def norm(self, v: Array) -> Array:
        return self.xp.sqrt((v * v).sum())

    def run(self) -> Answer:
        xp, size = self.xp, self.size
        valid = known(self.problem.valid) & xp.isfinite(size + self.lengths.max())
        status = xp.where(self.sigma >= size, Status.CONVERGED, RUNNING)
        status = xp.where(valid, status, Status.INVALID_INPUT).astype(np.int32)
        x, zero, count = xp.zeros_like(self.lengths), xp.zeros_like(size), np.int32(0)
        nothing = xp.where(valid, zero, np.nan)
        answer = Answer(x, x, nothing, status, nothing, nothing + (status == RUNNING), count)
        tau = self.top * xp.maximum(FIRST, self.sigma / size)
        last, shift = Fit(self.top, x, self.b), xp.zeros_like(self.b)
        bracket = Bracket(zero, zero + np.inf, zero + np.inf, np.True_)
        state = State(answer, last, tau, shift, bracket, zero, np.False_, count, count)
        loop = repeat if xp is np else lax.while_loop
        return loop(lambda state: state.answer.status == RUNNING, self.advance, state).answer

    def advance(self, state: State) -> State:
        xp, old, tidied = self.xp, state.answer, state.tidying
        outcome, tol = self.lasso(state)
        fit = Fit(state.tau, outcome.x, self.products.misfit(outcome.x))
        dual = fit.misfit + state.shift  # tau times the multiplier
        least = self.norm(dual) ** 2 / 2 - self.error(fit, state.shift, outcome.gap, tol)
        beyond = (fit.tau == 0) & (least > self.allowed(fit.x) ** 2 / 2)
        least -= (self.sigma + self.norm(state.shift)) ** 2 / 2
        least -= self.exact * self.eps * self.norm(dual * self.b)  # the misfit's own rounding
        bound = xp.where(fit.tau > 0, xp.fmax(self.penalty(fit.x) + least / fit.tau, 0), 0)
        # A solve on part of the columns says nothing of the others.
        bound, y = either(tidied, (state.bound, old.y), (bound, outcome.y))

        x = xp.where(self.exact, self.swept(fit.x), self.on_budget(fit, state.last))
        plain = self.judged(fit.x, fit.misfit, y, bound)
        neat = self.judged(x, self.products.misfit(x), y, bound)
        done, proved = neat.status == Status.CONVERGED, plain.status == Status.CONVERGED
        answer = either(~tidied & (proved | beyond | (plain.flaw < old.flaw)), plain, old)
        answer, tidying = either(done, neat, answer), self.exact & proved & ~done & ~tidied

        bracket = state.bracket.narrowed(fit.tau, self.norm(fit.misfit) / self.sigma)
        tau = self.sought(fit, state.last, bracket)
        tau = xp.where(self.exact, self.lowered(fit, state.last, dual), tau)
        failed = outcome.status != Status.CONVERGED
        fits = self.norm(fit.misfit) <= self.allowed(fit.x)
        # If only the proof is lacking, a larger tau keeps the fit and is easier to prove.
        tau = xp.where(self.exact & fits & failed, fit.tau * LEAP, tau)
        moving = abs(xp.log(tau / fit.tau)) > xp.where(self.exact, 1, self.eps**0.5)
        idle = state.idle + ~(moving | (answer.flaw < old.flaw / 2))
        idle, solves = idle + np.int32(2) * failed, state.solves + 1
        # Once rounding hides the penalty, a last solve without it tells whether b is within reach.
        felt = (tau > self.floor * self.norm(dual)) & (tau < np.inf)
        tau = xp.where(felt & (idle < PATIENCE) & (solves < SOLVES), tau, 0)
        tau = xp.where(tidying, fit.tau, tau)
        shift = xp.where(self.exact & (tau > 0), dual * (tau / fit.tau), 0)

        reached = (bracket.low > 0) | fits
        status = xp.where((fit.tau == 0) | ((tau == 0) & reached), Status.STALLED, RUNNING)
        status = xp.where(outcome.status > Status.STALLED, outcome.status, status)
        status = xp.where(beyond, Status.INFEASIBLE, status)
        status = xp.where((done | proved | tidied) & ~tidying, Status.CONVERGED, status)
        answer = answer._replace(status=status.astype(np.int32), steps=old.steps + outcome.steps)
        return State(answer, fit, tau, shift, bracket, bound, tidying, idle, solves)

    def lasso(self, state: State) -> tuple[Outcome, Array]:
        """The next solve, and its tolerance, which is tighter if the misfit outweighs the norm."""
        loss: Any = self.problem.loss
        xp, last = self.xp, state.last
        weight = state.tau * self.penalty(last.x)
        share = xp.where(weight > 0, weight / self.scale(last._replace(tau=state.tau), 0), 1)
        tol = xp.maximum(self.tol * share / 4, 16 * self.eps)
        x0 = xp.where(state.tidying, self.swept(last.x), last.x)
        held = state.tidying & (self.penalty.norm(x0) == 0)
        weights = self.penalty.scaled(xp.where(held, np.inf, state.tau))
        loss = replace(loss, rows=replace(loss.rows, targets=self.b + state.shift))
        # Under `vmap` the loop goes on until all have ended, and an invalid solve costs no steps.
        valid = state.answer.status == RUNNING
        problem = replace(self.problem, loss=loss, penalty=weights, x0=x0, tol=tol, valid=valid)
        outcome = jax.tree.map(lambda stack: known(stack)[0], solve(problem))
        return outcome._replace(y=xp.where(xp.isinf(weights.tau), 0, outcome.y)), tol

    def scale(self, fit: Fit, shift: Array | float) -> Array:
        """What the gap of a lasso is relative to, as in `problem_scale`."""
        weight = fit.tau * self.penalty(fit.x)
        objective = weight + self.norm(fit.misfit + shift) ** 2 / 2
        gain = abs(self.norm(self.b + shift) ** 2 / 2 - objective)
        return self.xp.maximum(weight, self.xp.minimum(objective, gain))

    def error(self, fit: Fit, shift: Array, gap: Array, tol: Array) -> Array:
        """How far a lasso's objective may be above its least."""
        rounding = (16 * self.eps * self.norm(self.lengths * fit.x)) ** 2 / tol
        return gap * self.xp.maximum(self.scale(fit, shift), rounding)

    def allowed(self, x: Array) -> Array:
        """The misfit that meets the constraint. Terms of `A @ x` that cancel leave rounding."""
        xp, size = self.xp, self.size
        terms = xp.minimum(self.norm(self.lengths * x), size * self.eps**-0.25)
        least = xp.where(self.exact, exact_share(size.dtype) * size, 0)
        return xp.maximum(self.sigma * (1 + self.tol) + 4 * self.eps * (size + terms), least)

    def judged(self, x: Array, misfit: Array, y: Array, bound: Array) -> Answer:
        """A norm below the bound is no better than one above it: it was bought with misfit."""
        xp, objective, distance = self.xp, self.penalty(x), self.norm(misfit)
        gap = xp.where(objective == 0, 0, abs(objective - bound) / xp.maximum(objective, bound))
        proved = (gap <= self.tol) & (distance <= self.allowed(x))
        status = xp.where(proved, Status.CONVERGED, RUNNING).astype(np.int32)
        size = self.penalty.norm(x)
        y = xp.where(size > 0, x / size, y)
        residual = xp.maximum(distance - self.sigma, 0) / self.size
        return Answer(x, y, objective, status, gap, residual, np.int32(0))

    def swept(self, x: Array) -> Array:
        """Without the specks that multipliers leave on coordinates at the edge of the support."""
        small = self.penalty.norm(x) * self.lengths <= max(SPECK, exact_share(x.dtype)) * self.size
        return self.xp.where(small, 0, x)

    def on_budget(self, fit: Fit, last: Fit) -> Array:
        """The point nearby whose misfit is sigma.

        To first order, every move within the support trades norm for misfit at the best rate. The
        line through two solutions that share a support does so exactly.
        """
        xp, same = self.xp, self.same_support(fit, last)
        move = fit.x - xp.where(same, last.x, 0)
        change = fit.misfit - xp.where(same, last.misfit, self.b)
        distance, slope = self.norm(fit.misfit), (fit.misfit * change).sum()
        room = (self.sigma - distance) * (self.sigma + distance)
        root = xp.sqrt(slope**2 + room * self.norm(change) ** 2)
        length = room / (slope + xp.copysign(root, slope))
        return fit.x + xp.where(xp.isfinite(length) & (self.penalty(fit.x) > 0), length, 0) * move

    def same_support(self, fit: Fit, last: Fit) -> Array:
        kept = (self.penalty.inner(fit.x, last.x) > 0) | (self.penalty.tau == 0)
        return (kept | (fit.x == last.x)).all()

    def grows(self, fit: Fit, last: Fit) -> Array:
        return self.xp.count_nonzero(fit.x) > GROWTH * self.xp.count_nonzero(last.x)

    def lowered(self, fit: Fit, last: Fit, dual: Array) -> Array:
        """The next tau without a budget. Only a slow fit is worth the multiplier's last digits."""
        xp, distance = self.xp, self.norm(fit.misfit)
        slow = distance > xp.maximum(self.norm(last.misfit) / 3, self.allowed(fit.x))
        least = xp.minimum(CLEAR * self.eps * self.size / self.norm(dual), 1)
        least = xp.where(slow, xp.minimum(least, 1 / FALL), least)
        least = xp.where(self.grows(fit, last), xp.maximum(least, 1 / FALL), least)
        return fit.tau * xp.maximum(least, 1 / LEAP)

    def sought(self, fit: Fit, last: Fit, bracket: Bracket) -> Array:
        """The next tau with a budget, by the secant rule or else by bisection.

        On one support the squared misfit is affine in `tau**2`, and across many it is near a power
        of tau. It never falls faster than tau does, so the factor `wanted` cannot overshoot.
        """
        xp, distance, ratio = self.xp, self.norm(fit.misfit), last.tau / fit.tau
        wanted, before = self.sigma / distance, self.norm(last.misfit) / distance
        power = xp.fmax(xp.minimum(xp.log(before) / xp.log(ratio), 1), self.eps)
        affine = xp.sqrt(xp.maximum(1 + (wanted**2 - 1) * (ratio**2 - 1) / (before**2 - 1), 0))
        factor = xp.where(self.same_support(fit, last), affine, wanted ** (1 / power))
        factor = xp.where(wanted < 1, xp.fmin(factor, wanted), xp.fmax(factor, wanted))
        least = xp.where(self.grows(fit, last), 1 / FALL, xp.maximum(wanted / FALL, 1 / LEAP))
        tau = fit.tau * xp.minimum(xp.maximum(factor, xp.minimum(least, 1 / FALL)), LEAP)
        low, high = bracket.low, bracket.high
        slow = ~bracket.halved & (low > 0) & (high < np.inf)
        return xp.where((low < tau) & (tau < high) & ~slow, tau, xp.sqrt(low) * xp.sqrt(high))
