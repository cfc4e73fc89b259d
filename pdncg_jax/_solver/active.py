"""The equations that a solution keeps as its data move: the constraints, and rows on their corner.

With them the derivatives solve a saddle-point system, which the method of multipliers reduces to a
few solves with a stiffened Hessian.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from pdncg_jax._arrays import Array
from pdncg_jax._losses.model import Local
from pdncg_jax._newton.preconditioners import Linear
from pdncg_jax._solver.problem import Problem
from pdncg_jax._solver.routes import plain_model

ROUNDS = 12  # of the method of multipliers, at most

Pair = tuple[Array, Array]


class Active:
    """Those of a solution `x`. A plain problem has none, and then this is false."""

    def __init__(self, problem: Problem, x: Array) -> None:
        self.fitted = None
        self.any = problem.cornered or problem.equality is not None
        if problem.cornered:
            model = plain_model(lax.stop_gradient(problem))
            x, targets = lax.stop_gradient(x), model.outer.targets
            size = jnp.sqrt(model.operator.squared().matvec(x * x)) + jnp.abs(targets)
            near = jnp.finfo(x.dtype).eps ** 0.75 * (size + jnp.median(size))
            self.fitted = (abs(model.matvec(x) - targets) <= near) & (model.outer.weights > 0)

    def __bool__(self) -> bool:
        return self.any

    def smooth(self, problem: Problem) -> Problem:
        """Without the rows that are on their corner, whose slopes are multipliers."""
        if self.fitted is None:
            return problem
        loss: Any = problem.loss
        rows = replace(loss.rows, weights=jnp.where(self.fitted, 0, loss.rows.weights))
        return replace(problem, loss=replace(loss, rows=rows))

    def residual(self, problem: Problem, x: Array) -> Array:
        parts = [problem.equality.residual(x)] if problem.equality else []
        if self.fitted is not None:
            model = plain_model(problem)
            parts.append(jnp.where(self.fitted, model.matvec(x) - model.outer.targets, 0))
        return jnp.concatenate(parts)

    def reaction(self, problem: Problem, x: Array, price: Array) -> Array:
        return jax.vjp(lambda x: self.residual(problem, x), x)[1](price)[0]

    def squares(self, problem: Problem, weights: Array) -> Array:
        """The weighted squared length of each equation."""
        parts = [problem.equality.squared().apply(weights)] if problem.equality else []
        if self.fitted is not None:
            parts.append(plain_model(problem).operator.squared().matvec(weights) * self.fitted)
        return jnp.concatenate(parts)

    def product(self, problem: Problem, hessian: Linear, free: Array, v: Pair) -> Pair:
        """With the saddle-point matrix, given the `hessian` that is restricted to the `free`."""
        force = jnp.where(free, self.reaction(problem, v[0], v[1]), 0)
        return hessian(v[0]) + force, self._moved(problem, jnp.where(free, v[0], 0))

    def _moved(self, problem: Problem, v: Array) -> Array:
        parts = [problem.equality.apply(v)] if problem.equality else []
        if self.fitted is not None:
            parts.append(jnp.where(self.fitted, plain_model(problem).matvec(v), 0))
        return jnp.concatenate(parts)

    def inverse(
        self,
        problem: Problem,
        phi: Local,
        curvature: Array,
        free: Array,
        hessian: Linear,
        inverted: Callable[[Local], Linear],
    ) -> Callable[[Any, Pair], Pair]:
        """Of `product`. `inverted` inverts what `hessian` would be for another loss."""
        eps, x = jnp.finfo(phi.x.dtype).eps, phi.x
        curved = free & (curvature > 0)
        give = self.squares(problem, jnp.where(curved, 1 / curvature, 0))
        unit = jnp.where(curved.any(), jnp.max(jnp.where(curved, curvature, 0)), 1)
        give = jnp.where(give > 0, give, self.squares(problem, free / unit))
        rho = jnp.where(give > 0, eps**-0.35 / give, 0)

        stiff = copy(phi)
        stiff.model = replace(phi.model, by_row=False)  # so that the Hessian is probed

        def hvp(v: Array) -> Array:
            return phi.hvp(v) + self.reaction(problem, x, rho * self._moved(problem, v))

        stiff.hvp = hvp  # type: ignore[method-assign]
        solve = inverted(stiff)

        def inverse(_: Any, right: Pair) -> Pair:
            def improved(state: tuple[Any, ...]) -> tuple[Any, ...]:
                dx, price, count, _, size = state
                image = self.product(problem, hessian, free, (dx, price))
                force, miss = right[0] - image[0], right[1] - image[1]
                move = solve(force + jnp.where(free, self.reaction(problem, x, rho * miss), 0))
                left = miss - self._moved(problem, jnp.where(free, move, 0))
                dx, price = dx + move, price - rho * left
                size = jnp.where(count == 0, jnp.sum(rho * (left**2 + right[1] ** 2)), size)
                return dx, price, count + 1, jnp.sum(rho * left**2), size

            def going(state: tuple[Any, ...]) -> Array:
                count, error, size = state[2:]
                return (count < 2) | ((count < ROUNDS) & (error > eps**1.5 * size))

            start: Any = jnp.zeros_like(x), jnp.zeros_like(rho), 0, *jnp.ones(2, x.dtype)
            dx, price, _, error, size = lax.while_loop(going, improved, start)
            size += eps * jnp.sum(self.squares(problem, dx * dx) * rho)
            failed = ~(error <= eps**0.5 * size)
            failed |= jnp.any((rho == 0) & (right[1] != 0))
            return jnp.where(failed, jnp.nan, dx), jnp.where(failed, jnp.nan, price)

        return inverse
