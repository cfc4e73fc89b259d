"""The jobs that time pdncg. Importing this changes the filter on warnings: it is for workers."""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

import pdncg_jax
from benchmarks.harness import forms
from benchmarks.harness.isolate import Record, age, best_time, peak_bytes, timed
from benchmarks.problems import Problem, restore

warnings.simplefilter("ignore", pdncg_jax.ConvergenceWarning)  # The records carry the status.

_compilations: list[float] = []


def _note_compilation(event: str, seconds: float, **_: Any) -> None:
    if event.endswith("backend_compile_duration"):
        _compilations.append(seconds)


jax.monitoring.register_event_duration_secs_listener(_note_compilation)


def device() -> str:
    """The version of JAX and its default device."""
    first = jax.devices()[0]
    return f"JAX {jax.__version__} on {first.platform}:{first.id} ({first.device_kind})"


def solver(
    problem: Problem, form: str = "builtin", jit: bool = False, **options: Any
) -> Callable[[], Any]:
    """A call that solves the problem from zero. Building a built-in loss is part of the call."""
    x0 = np.zeros(problem.A.shape[1])
    if form == "opaque":
        options["recognise"] = False
    if form in ("builtin", "operator"):

        def solve(phi: Any, tau: Any) -> Any:
            return pdncg_jax.pdncg(phi, x0, tau, **options)

        def inputs() -> Any:
            return forms.built_in(problem) if form == "builtin" else forms.with_operator(problem)
    else:
        loss, arrays = forms.by_hand(problem)

        def solve(data: Any, tau: Any) -> Any:
            return pdncg_jax.pdncg(lambda x: loss(x, data), x0, tau, **options)

        def inputs() -> Any:
            return arrays

    call = jax.jit(solve) if jit else solve
    return lambda: jax.block_until_ready(call(inputs(), problem.tau))


def measure(
    file: str,
    cap: float,
    warm: bool = True,
    resized: bool = False,
    solution: str | None = None,
    tols: Sequence[float | None] = (),
    **options: Any,
) -> Iterator[Record]:
    """Time the first call and warm calls.

    With `resized`, also count the compilations for a problem 3% smaller. With `solution`, a file,
    find the relative distance to it. Each of `tols` adds a warm solve to "times" and "objectives".
    """
    start = time.perf_counter()
    problem = restore(file)
    loading = time.perf_counter() - start
    yield {"device": device(), "matrix_bytes": problem.matrix_bytes(), "cap": cap}
    solve = solver(problem, **options)
    _compilations.clear()
    first, result = timed(solve, cap)
    yield {"first": first, "first_answer": age() - loading, "peak_bytes": peak_bytes()}
    yield {"compilations": len(_compilations), "compile_seconds": sum(_compilations)}
    yield _describe(problem, result)
    if solution is not None:
        x = np.load(solution)
        yield {"distance": float(np.linalg.norm(np.asarray(result.x) - x) / np.linalg.norm(x))}
    del result
    if warm:
        yield {"seconds": best_time(solve, cap), "peak_bytes": peak_bytes()}
    times, objectives = [], []
    for tol in tols:
        call, before = solver(problem, tol=tol, **options), len(_compilations)
        seconds, result = timed(call, cap)
        if len(_compilations) > before:
            seconds, result = timed(call, cap)
        times.append(seconds)
        objectives.append(problem.objective(result.x))
        del result
        yield {"times": times, "objectives": objectives}
    if resized:
        rows, columns = (size - max(1, size // 32) for size in problem.A.shape)
        smaller = problem._replace(A=problem.A[:rows, :columns].copy(), b=problem.b[:rows])
        solve = solver(smaller, **options)
        _compilations.clear()
        timed(solve, cap)
        yield {"recompilations": len(_compilations)}


def measure_path(file: str, taus: list[float], tol: float, cap: float) -> Iterator[Record]:
    """Prove the path's optima at a hundredth of `tol`, which also compiles, then time it."""
    problem = restore(file)
    x0, grid = np.zeros(problem.A.shape[1]), np.array(taus)

    def solve(tol: float) -> Any:
        return jax.block_until_ready(pdncg_jax.path(forms.built_in(problem), x0, grid, tol=tol))

    first, result = timed(lambda: solve(tol / 100), cap)
    if not np.all(result.converged):
        yield {"stopped": f"{np.sum(~np.asarray(result.converged))} solves did not converge"}
        return
    optima = problem.objectives(result.x, grid)
    yield {"device": device(), "first": first, "optima": optima.tolist()}
    _compilations.clear()
    seconds, result = timed(lambda: solve(tol), cap)
    error = np.max(problem.objectives(result.x, grid) / optima - 1)
    so_far = () if _compilations else (seconds,)
    yield {"seconds": best_time(lambda: solve(tol), cap, so_far), "error": float(error)}


def choose_tau(file: str, taus: list[float], cap: float) -> Iterator[Record]:
    """Choose tau for logistic regression by accuracy over five folds, as the paper does."""
    problem = restore(file)

    def mistakes(labels: np.ndarray, scores: np.ndarray) -> float:
        return float(np.mean((scores > 0) != (labels > 0)))

    def choose() -> Any:
        A, y = problem.A, problem.b
        return pdncg_jax.cross_validate(pdncg_jax.logistic, A, y, taus, score=mistakes)

    seconds, (tau, _, _, result) = timed(choose, cap)
    yield {"tau": float(tau), "seconds": seconds, "converged": bool(result.converged)}
    yield {"x": np.asarray(result.x).tolist()}


def _describe(problem: Problem, result: Any) -> Record:
    objective = problem.objective(result.x)
    return {
        "objective": objective,
        "error": objective / problem.optimum - 1,
        "converged": bool(result.converged),
        "status": pdncg_jax.Status(int(result.status)).name.lower(),
        "gap": float(result.gap),
        "residual": float(result.residual),
        "steps": int(result.steps),
        "support": int(np.count_nonzero(result.x)),
    }
