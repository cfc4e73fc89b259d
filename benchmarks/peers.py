"""The other solvers, behind one signature, and the jobs that time them. Needs no JAX.

Each takes a problem in its preferred layout, falling taus and a tolerance, and returns one
solution a row. Their limits on iterations are lifted, so that only the clock stops them.
"""

import functools
import logging
import os
import time
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse

from benchmarks.isolate import Record, age, best_time, timed
from benchmarks.problems import LOGISTIC, SQUARES, Problem, restore

_ENDLESS = 10**9


def _sklearn(problem: Problem, taus: np.ndarray, tol: float) -> np.ndarray:
    from sklearn.linear_model import LogisticRegression, lasso_path

    A, b = problem.A, problem.b
    if problem.loss == SQUARES:  # This chooses by itself whether to form the Gram matrix.
        alphas = taus / len(b)
        return lasso_path(A, b, alphas=alphas, tol=tol, max_iter=_ENDLESS, copy_X=False)[1].T
    model = LogisticRegression(
        l1_ratio=1, solver="liblinear", tol=tol, fit_intercept=False, max_iter=10**6, random_state=0
    )
    return np.array([model.set_params(C=1 / tau).fit(A, b).coef_[0] for tau in taus])


def _skglm(problem: Problem, taus: np.ndarray, tol: float) -> np.ndarray:
    from skglm import Lasso, SparseLogisticRegression

    estimator = Lasso if problem.loss == SQUARES else SparseLogisticRegression
    model = estimator(fit_intercept=False, max_iter=10**6, warm_start=True)
    solutions = []
    for alpha in taus / len(problem.b):  # Its tolerance is absolute, so scale it by the penalty.
        model.set_params(alpha=alpha, tol=100 * tol * alpha).fit(problem.A, problem.b)
        solutions.append(model.coef_.flatten())
    return np.array(solutions)


def _celer(problem: Problem, taus: np.ndarray, tol: float) -> np.ndarray:
    from celer import celer_path

    A, b = problem.A, problem.b
    options = {"tol": tol, "max_iter": 10**5, "prune": True}
    if problem.loss == SQUARES:
        return celer_path(A, b, "lasso", alphas=taus / len(b), **options)[1].T
    return celer_path(A, b, "logreg", alphas=taus, use_PN=True, **options)[1].T


def _adelie(problem: Problem, taus: np.ndarray, tol: float) -> np.ndarray:
    import adelie

    A, b = problem.A, problem.b
    sparse = scipy.sparse.issparse(A)
    threads = (os.cpu_count() or 1) if not sparse and A.size > 10**7 else 1
    lead_in = []
    if len(taus) == 1:  # Its screening rule needs a path: halve tau on the way down.
        halvings = int(np.log2(problem.tau_max() / taus[0]))
        lead_in = [taus[0] * 2.0**power for power in range(halvings, 0, -1)]
    state = adelie.grpnet(
        adelie.matrix.sparse(A) if sparse else A,
        adelie.glm.gaussian(b) if problem.loss == SQUARES else adelie.glm.binomial((b + 1) / 2),
        lmda_path=np.concatenate([lead_in, taus]) / len(b),
        tol=tol,
        irls_tol=tol,
        max_iters=_ENDLESS,
        intercept=False,
        early_exit=False,
        progress_bar=False,
        n_threads=threads,
    )
    if state.betas.shape[0] < len(lead_in) + len(taus):
        raise RuntimeError(f"the path ended early: {state.error}")
    return state.betas[-len(taus) :].toarray()


SOLVERS: dict[str, Callable[[Problem, np.ndarray, float], np.ndarray]] = {
    "sklearn": _sklearn,
    "skglm": _skglm,
    "celer": _celer,
    "adelie": _adelie,
}


def prepare(peer: str, file: str) -> Iterator[Record]:
    """Load the problem into this worker and compile the peer, for forked attempts to share."""
    _warm_up(peer, *_family(_laid_out(peer, file)))
    yield {"version": __import__(peer).__version__}


def attempt(
    peer: str,
    file: str,
    taus: list[float],
    optima: list[float],
    tol: float,
    limit: float,
    finish: float,
) -> Iterator[Record]:
    """Solve at one tolerance within `limit` seconds, and repeat for the best time if it counts."""
    problem, grid = _laid_out(peer, file), np.array(taus)
    solve = functools.partial(SOLVERS[peer], problem, grid, tol)
    seconds, solutions = timed(solve, limit)
    error = float(np.max(problem.objectives(solutions, grid) / optima - 1))
    yield {"seconds": seconds, "error": error}
    if error <= finish:
        yield {"seconds": best_time(solve, 2 * limit, (seconds,))}


def first_answer(peer: str, file: str, tol: float, cap: float) -> Iterator[Record]:
    """The time from launching Python to the solution, less that of reading the problem."""
    start = time.perf_counter()
    problem = _laid_out(peer, file)
    loading = time.perf_counter() - start
    timed(lambda: SOLVERS[peer](problem, np.array([problem.tau]), tol), cap)
    yield {"first_answer": age() - loading}


@functools.lru_cache(maxsize=1)
def _laid_out(peer: str, file: str) -> Problem:
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    return _lay_out(peer, restore(file))


def _lay_out(peer: str, problem: Problem) -> Problem:
    by_rows = peer == "sklearn" and problem.loss == LOGISTIC
    if not scipy.sparse.issparse(problem.A):
        return problem._replace(A=np.asarray(problem.A, order="C" if by_rows else "F"))
    A = (scipy.sparse.csr_matrix if by_rows else scipy.sparse.csc_matrix)(problem.A)
    A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    return problem._replace(A=A)


def _family(problem: Problem) -> tuple[str, bool]:
    return problem.loss, scipy.sparse.issparse(problem.A)


@functools.cache
def _warm_up(peer: str, loss: str, sparse: bool) -> None:
    A = np.random.default_rng(0).standard_normal((40, 30))
    b = np.sign(A[:, :5].sum(axis=1))
    tiny = Problem("tiny", "other", scipy.sparse.csr_array(A) if sparse else A, b, loss, 1, np.nan)
    SOLVERS[peer](_lay_out(peer, tiny), np.array([1.0]), 1e-8)
