"""The jobs of the group lasso race. Those of the peers need no JAX."""

import functools
import logging
import os
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.harness.isolate import Record, best_time, timed
from benchmarks.problems import SQUARES, Problem, restore

WIDTH = 5  # of a group; the last may be narrower


def _starts(problem: Problem) -> np.ndarray:
    return np.arange(0, problem.A.shape[1], WIDTH)


def _sizes(problem: Problem) -> list[int]:
    return np.diff(_starts(problem), append=problem.A.shape[1]).tolist()


def _norms(problem: Problem, x: np.ndarray) -> np.ndarray:
    return np.sqrt(np.add.reduceat(np.square(x), _starts(problem)))


def _tau_max(problem: Problem) -> float:
    return float(_norms(problem, problem.A.T @ problem.b).max())


def _objective(problem: Problem, x: np.ndarray) -> float:
    x = np.asarray(x).ravel()
    return problem.fit(problem.A @ x) + problem.tau * float(_norms(problem, x).sum())


def _grouped(file: str) -> Problem:
    problem = restore(file)
    return problem.with_tau(problem.tau * _tau_max(problem) / problem.tau_max())


def _skglm(problem: Problem, tol: float) -> np.ndarray:
    from skglm import GroupLasso

    alpha = problem.tau / len(problem.b)  # Its tolerance is absolute, so scale it by the penalty.
    options = {"tol": 100 * tol * alpha, "max_iter": 10**6, "fit_intercept": False}
    return GroupLasso(_sizes(problem), alpha, **options).fit(problem.A, problem.b).coef_


def _celer(problem: Problem, tol: float) -> np.ndarray:
    from celer import celer_path

    options = {"groups": _sizes(problem), "tol": tol, "max_iter": 10**5, "prune": True}
    alphas = [problem.tau / len(problem.b)]
    return celer_path(problem.A, problem.b, "grouplasso", alphas=alphas, **options)[1]


def _adelie(problem: Problem, tol: float) -> np.ndarray:
    import adelie

    halvings = max(int(np.log2(_tau_max(problem) / problem.tau)), 0)  # Its screening needs a path.
    taus, starts = problem.tau * 2.0 ** np.arange(halvings, -1, -1), _starts(problem)
    state = adelie.grpnet(
        problem.A,
        adelie.glm.gaussian(problem.b),
        groups=starts,
        penalty=np.ones(len(starts)),
        lmda_path=taus / len(problem.b),
        tol=tol,
        max_iters=10**9,
        intercept=False,
        early_exit=False,
        progress_bar=False,
        n_threads=(os.cpu_count() or 1) if problem.A.size > 10**7 else 1,
    )
    if state.betas.shape[0] < len(taus):
        raise RuntimeError(f"the path ended early: {state.error}")
    return state.betas[-1].toarray()


_SOLVERS = {"skglm": _skglm, "celer": _celer, "adelie": _adelie}


@functools.lru_cache(maxsize=1)
def _by_columns(file: str) -> Problem:
    problem = _grouped(file)
    return problem._replace(A=np.asfortranarray(problem.A))


@functools.cache
def _warm_up(peer: str) -> None:
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    A = np.asfortranarray(np.random.default_rng(0).standard_normal((40, 32)))
    _SOLVERS[peer](Problem("tiny", "other", A, A[:, :8].sum(axis=1), SQUARES, 1, np.nan), 1e-8)


def prepare(peer: str, file: str) -> Iterator[Record]:
    """Load the problem into this worker and compile the peer, for forked attempts to share."""
    _warm_up(peer)
    _by_columns(file)
    yield {"version": __import__(peer).__version__}


def attempt(
    peer: str, file: str, optimum: float, tol: float, limit: float, finish: float
) -> Iterator[Record]:
    """Solve at one tolerance within `limit` seconds, and repeat for the best time if it counts."""
    problem = _by_columns(file)
    solve = functools.partial(_SOLVERS[peer], problem, tol)
    seconds, x = timed(solve, limit)
    error = _objective(problem, x) / optimum - 1
    yield {"seconds": seconds, "error": error}
    if error <= finish:
        yield {"seconds": best_time(solve, 2 * limit, (seconds,))}


def measure(file: str, tol: float, cap: float) -> Iterator[Record]:
    """Prove the optimum at a thousandth of `tol`, which also compiles, and then time pdncg."""
    import jax

    from benchmarks.harness.ours import device
    from pdncg_jax import group_norm, least_squares, pdncg

    problem = _grouped(file)
    x0, labels = np.zeros(problem.A.shape[1]), np.arange(problem.A.shape[1]) // WIDTH

    def solve(tol: float) -> Any:
        phi, penalty = least_squares(problem.A, problem.b), group_norm(labels)
        return jax.block_until_ready(pdncg(phi, x0, problem.tau, tol=tol, penalty=penalty))

    yield {"device": device(), "cap": cap}
    exact = timed(lambda: solve(tol / 1000), cap)[1]
    result = timed(lambda: solve(tol), cap)[1]
    if not (exact.converged and result.converged):
        yield {"stopped": "not converged"}
        return
    optimum = _objective(problem, exact.x)
    yield {"optimum": optimum, "error": _objective(problem, result.x) / optimum - 1}
    yield {"steps": int(result.steps), "seconds": best_time(lambda: solve(tol), cap)}
