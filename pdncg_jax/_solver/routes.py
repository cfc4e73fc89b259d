"""Chooses the driver for a problem, and checks a recognised loss against the user's own."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdncg_jax._arrays import Array
from pdncg_jax._losses.linear import LinearLoss
from pdncg_jax._losses.model import Model
from pdncg_jax._matrices.inputs import Sparse
from pdncg_jax._matrices.meshes import Placement, auto_context, readable
from pdncg_jax._matrices.operators import Identity
from pdncg_jax._programs import bounded_jit
from pdncg_jax._solver.pacing import Pacer
from pdncg_jax._solver.placing import host_can_slice, placed
from pdncg_jax._solver.problem import Problem
from pdncg_jax._solver.rounds.devices import DevicePacer, DevicePrepared
from pdncg_jax._solver.rounds.driver import solve_in_rounds
from pdncg_jax._solver.rounds.prepared import Prepared
from pdncg_jax._solver.rounds.subproblem import SMALL
from pdncg_jax._solver.state import Outcome
from pdncg_jax._solver.status import Status
from pdncg_jax._solver.structure import find_structure
from pdncg_jax._solver.whole import solve_whole
from pdncg_jax._threads import one_blas_thread


def plain_model(problem: Problem) -> Model:
    """The loss just as the user gave it."""
    if isinstance(problem.loss, LinearLoss):
        return problem.loss.model(problem.x0.dtype)
    return Model(Identity(), problem.loss, user_defined=True)


class Route:
    """How to solve problems that share one loss."""

    def __init__(self, problem: Problem) -> None:
        self.dtype = problem.x0.dtype
        self.placement: Placement | None = None
        with auto_context():
            self.linear, self.order, self.reason = find_structure(problem)
            if self.linear is not None:
                self.linear, self.placement = placed(self.linear)

    @cached_property
    def prepared(self) -> Prepared:
        assert self.linear is not None
        if self.placement is not None:
            return DevicePrepared(self.linear, self.dtype, self.placement)
        return Prepared(self.linear, self.dtype)

    def solve(self, problem: Problem, eager: bool) -> Outcome:
        pacer = Pacer(problem.max_steps, problem.progress and eager)
        if not eager:
            with auto_context():
                return self._solve(problem, pacer, eager)
        with one_blas_thread(), auto_context():
            outcome = jax.block_until_ready(self._solve(problem, pacer, eager))
            outcome = jax.tree.map(readable, outcome)
        pacer.close(outcome)
        return outcome

    def has_working_set(self, problem: Problem) -> bool:
        linear = self.linear
        if linear is None or not problem.penalty.separable:
            return False
        if self.placement is None and not host_can_slice(linear):
            return False
        # Smoothing leaves nothing zero, so the set would be a dense matrix's every column.
        return not problem.smoothed or isinstance(linear.matrix, Sparse) or linear.shape[0] <= SMALL

    def _solve(self, problem: Problem, pacer: Pacer, eager: bool) -> Outcome:
        if self.linear is None:
            return _whole(plain_model(problem), problem, pacer, eager)[0]
        ordered = problem if self.order is None else _reordered(problem, self.order)
        if eager and self.has_working_set(problem) and problem.valid:
            given = ordered.penalty, ordered.x0, ordered.mu, ordered.tol
            penalty, x0, mu, tol = jax.tree.map(np.asarray, given)
            if self.placement is not None:
                pacer = DevicePacer(pacer.max_steps, pacer.progress, self.placement)
            outcome, claim = solve_in_rounds(
                self.prepared, penalty, x0, mu, tol, pacer, problem.history
            )
        else:
            outcome, claim = _whole(self.linear.model(self.dtype), ordered, pacer, eager)
        if isinstance(problem.loss, LinearLoss):
            return outcome

        if self.order is not None:
            back = np.argsort(self.order)
            outcome = outcome._replace(x=outcome.x[back], y=outcome.y[back])
            claim = jax.tree.map(lambda array: array[back], claim)
        value, agrees = _confirm(plain_model(problem), outcome.x, *claim)
        doubted = (outcome.status == Status.CONVERGED) & ~agrees
        if eager and doubted:
            return _whole(plain_model(problem), replace(problem, x0=outcome.x), pacer, eager)[0]
        if eager:
            return outcome._replace(objective=np.asarray(value) + problem.penalty(outcome.x))
        status = jnp.where(doubted, Status.STALLED, outcome.status).astype(np.int32)
        return outcome._replace(objective=value + problem.penalty(outcome.x), status=status)


def _whole(model: Model, problem: Problem, pacer: Pacer, eager: bool) -> tuple[Outcome, Any]:
    given = problem.penalty, problem.x0, problem.mu, problem.tol, problem.valid, problem.hints
    return solve_whole(model, *given, pacer, problem.history, eager)


def _reordered(problem: Problem, order: np.ndarray) -> Problem:
    """The problem in the order of a recognised matrix's columns. Its penalty is separable."""
    penalty, x0 = jax.tree.map(lambda array: array[order], (problem.penalty, problem.x0))
    return replace(problem, penalty=penalty, x0=x0)


@bounded_jit()
def _confirm(model: Model, x: Array, gradient: Array, slack: Array) -> tuple[Array, Array]:
    """The user's function at `x`, and whether its gradient is the one that the proof used."""
    value = model(x)  # not the perturbed value that comes with the gradient
    return value, jnp.isfinite(value) & jnp.all(abs(model.gradient(x) - gradient) <= slack)
