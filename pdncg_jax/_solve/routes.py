"""Chooses the driver for a problem."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from pdncg_jax._arrays import on_host
from pdncg_jax._drivers.pacing import Pacer
from pdncg_jax._drivers.rounds import Rounds
from pdncg_jax._drivers.state import Outcome
from pdncg_jax._drivers.subproblem import SMALL
from pdncg_jax._drivers.whole import solve_whole
from pdncg_jax._losses.linear import LinearLoss
from pdncg_jax._losses.model import Model
from pdncg_jax._matrices.inputs import Sparse
from pdncg_jax._matrices.operators import Identity
from pdncg_jax._solve.problem import Problem


def plain_model(problem: Problem) -> Model:
    """The loss just as the user gave it."""
    if isinstance(problem.loss, LinearLoss):
        return problem.loss.model(problem.x0.dtype)
    return Model(Identity(), problem.loss, foreign=True)


class Route:
    """How to solve problems that share one loss."""

    def __init__(self, problem: Problem) -> None:
        self.dtype = problem.x0.dtype
        self.linear = problem.loss if isinstance(problem.loss, LinearLoss) else None

    @cached_property
    def rounds(self) -> Rounds:
        assert self.linear is not None
        return Rounds(self.linear, self.dtype)

    def solve(self, problem: Problem, eager: bool) -> Outcome:
        pacer, linear = Pacer(problem.max_steps, problem.progress), self.linear
        if eager and linear is not None and self._suits_rounds(problem):
            penalty, x0, mu, tol = jax.tree.map(np.asarray, (problem.penalty, problem.x0, problem.mu, problem.tol))
            return self.rounds.solve(penalty, x0, mu, tol, pacer, problem.history)[0]
        p = problem
        return solve_whole(plain_model(p), p.penalty, p.x0, p.mu, p.tol, p.valid, p.hints, pacer, p.history, eager)

    def _suits_rounds(self, problem: Problem) -> bool:
        linear = self.linear
        return bool(linear.by_row and problem.penalty.separable and on_host(linear) and problem.valid and (not problem.smoothed or isinstance(linear.matrix, Sparse) or linear.shape[0] <= SMALL))
