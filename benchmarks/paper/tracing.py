"""The job that follows an iterative method's objective against the clock."""

import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from benchmarks.harness.isolate import OVER_TIME, Record, deadline
from benchmarks.paper.rivals.newton import SETTLED, primal_newton
from benchmarks.problems import Problem, restore

_COMPILING = 60.0  # seconds allowed, off the clock, for a method to compile
_CHEAP_STEPS = ("fista", "pcdm")  # Their objective is sampled, since it costs more than a step.


def trace(file: str, method: str, cap: float, mu: float, finish: float) -> Iterator[Record]:
    """Run a method until it ends, its error is under `finish`, or `cap` seconds have passed.

    Only the iterations are timed: not laying out the matrix, compiling, or the objective.
    """
    problem = restore(file)
    with deadline(cap + _COMPILING):
        iterates = _METHODS[method](problem, mu)
    times: list[float] = []
    objectives: list[float] = []
    clock, steps, unseen = 0.0, 0, None  # `unseen` is the last iterate, until it is recorded
    while True:
        with deadline(1.5 * cap - clock + 1):  # Let a slow iteration overrun a little.
            start = time.perf_counter()
            x = next(iterates, None)
            clock += time.perf_counter() - start
        if x is not None:
            steps, unseen = steps + 1, x
            if method in _CHEAP_STEPS and times and clock < min(1.08 * times[-1], cap):
                continue
        if unseen is None:
            return
        times.append(clock)
        objectives.append(problem.objective(unseen))
        unseen = None
        yield {"times": times, "objectives": objectives, "steps": steps}
        if x is None or objectives[-1] / problem.optimum - 1 <= finish:
            return
        if clock >= cap or not math.isfinite(objectives[-1]):
            yield {"stopped": OVER_TIME if clock >= cap else "not finite"}
            return


def _published(problem: Problem, mu: float) -> Iterator[Any]:
    """The paper's algorithm with the paper's settings."""
    import jax

    from benchmarks.harness import forms
    from pdncg_jax import init, step

    phi = forms.built_in(problem)
    start = init(phi, np.zeros(problem.A.shape[1]), problem.tau, mu)
    jax.block_until_ready(step(phi, step(phi, start, problem.tau, mu)[0], problem.tau, mu))

    settled = SETTLED * np.nan_to_num(problem.optimum)

    def iterates() -> Iterator[Any]:
        state = start
        while True:
            state, info = jax.block_until_ready(step(phi, state, problem.tau, mu))
            yield state.x
            decrement, length = float(info.decrement), float(info.step_length)
            if not (decrement > settled and length > 0):
                return

    return iterates()


def _jaxopt(problem: Problem, _: float) -> Iterator[Any]:
    """jaxopt's accelerated `ProximalGradient`, in compiled batches that grow by a tenth."""
    import jax
    import jaxopt

    from benchmarks.harness import forms

    loss, data = forms.by_hand(problem)
    solver = jaxopt.ProximalGradient(loss, jaxopt.prox.prox_lasso)

    @jax.jit
    def advance(carry: Any, count: int, data: Any) -> Any:
        return jax.lax.fori_loop(
            0, count, lambda _, now: tuple(solver.update(*now, problem.tau, data)), carry
        )

    x0 = jax.numpy.zeros(problem.A.shape[1])
    start = advance((x0, solver.init_state(x0, problem.tau, data)), 0, data)
    jax.block_until_ready(advance(advance(start, 1, data), 1, data))

    def iterates() -> Iterator[Any]:
        carry, done = start, 0
        while True:
            count = 1 + done // 10
            carry, done = jax.block_until_ready(advance(carry, count, data)), done + count
            yield carry[0]

    return iterates()


def _first_order(name: str) -> Callable[[Problem, float], Iterator[np.ndarray]]:
    def prepare(problem: Problem, _: float) -> Iterator[np.ndarray]:
        from benchmarks.paper.rivals.fista import fista
        from benchmarks.paper.rivals.pcdm import pcdm

        method = {"fista": fista, "pcdm": pcdm}[name]
        next(method(problem._replace(A=np.eye(2), b=np.ones(2))))
        return method(problem)

    return prepare


_METHODS: dict[str, Callable[[Problem, float], Iterator[Any]]] = {
    "published": _published,
    "primal": primal_newton,
    "fista": _first_order("fista"),
    "pcdm": _first_order("pcdm"),
    "jaxopt": _jaxopt,
}
