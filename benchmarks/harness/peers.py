"""The other solvers, behind one signature, and the jobs that time them. Needs no JAX.

Each takes a problem in its preferred layout, falling taus and a tolerance, and returns one
solution a row. Their limits on iterations are lifted, so that only the clock stops them.
"""

import functools
import importlib.metadata
import logging
import os
import time
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse
from threadpoolctl import threadpool_limits

from benchmarks.harness.isolate import Record, age, best_time, timed
from benchmarks.problems import LOGISTIC, SQUARES, Problem, restore

_ENDLESS = 10**9
_DENSE_ENTRIES = 2**28  # the largest sparse matrix that is made dense for LARS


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


def _lars(problem: Problem, taus: np.ndarray, tol: float) -> np.ndarray:
    """The homotopy, which is exact and so has no use for `tol`."""
    from sklearn.linear_model import lars_path

    # It compares alphas to an absolute 1e-7, so the problem is scaled to end at alpha = 1.
    scale, whole = taus[-1] / len(problem.b), len(taus) > 1
    options = {"method": "lasso", "alpha_min": 1.0, "max_iter": 10_000, "return_path": whole}
    rows, columns = problem.A.shape
    gram = "auto" if rows > columns else None
    knots, _, x = lars_path(problem.A, problem.b / scale, Gram=gram, **options)
    if not whole:
        return scale * x[None]
    places = np.interp(-taus / taus[-1], -knots, np.arange(len(knots)))
    before = places.astype(int)
    after, share = np.minimum(before + 1, len(knots) - 1), places - before
    return scale * ((1 - share) * x[:, before] + share * x[:, after]).T


def _clarabel(problem: Problem, taus: np.ndarray, tol: float) -> np.ndarray:
    """The dual, min |u|^2 / 2 - b'u with |A'u| <= tau, whose multipliers are the solution."""
    import clarabel

    (tau,), (rows, columns) = taus, problem.A.shape
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_iter = False, 10**6
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    side = scipy.sparse.csc_matrix(problem.A.T / tau)
    constraints = scipy.sparse.vstack([side, -side], format="csc"), np.ones(2 * columns)
    objective = scipy.sparse.identity(rows, format="csc"), -problem.b
    cones = [clarabel.NonnegativeConeT(2 * columns)]
    solution = clarabel.DefaultSolver(*objective, *constraints, cones, settings).solve()
    upper, lower = np.reshape(solution.z, (2, 1, columns))
    return (upper - lower) / tau


def _glum(problem: Problem, taus: np.ndarray, tol: float) -> np.ndarray:
    from glum import GeneralizedLinearRegressor

    (alpha,), squares = taus / len(problem.b), problem.loss == SQUARES
    model = GeneralizedLinearRegressor(
        family="normal" if squares else "binomial",
        alpha=alpha,
        l1_ratio=1,
        fit_intercept=False,
        gradient_tol=tol * alpha,
        max_iter=10**6,
    )
    return model.fit(problem.A, problem.b if squares else (problem.b + 1) / 2).coef_[None]


SOLVERS: dict[str, Callable[[Problem, np.ndarray, float], np.ndarray]] = {
    "sklearn": _sklearn,
    "skglm": _skglm,
    "celer": _celer,
    "adelie": _adelie,
    "lars": _lars,
    "clarabel": _clarabel,
    "glum": _glum,
}


def prepare(peer: str, file: str) -> Iterator[Record]:
    """Load the problem into this worker and compile the peer, for forked attempts to share."""
    _warm_up(peer, *_family(_laid_out(peer, file)))
    package = "scikit-learn" if peer in ("sklearn", "lars") else peer
    yield {"version": importlib.metadata.version(package)}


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
    by_rows = peer == "clarabel" or (peer == "sklearn" and problem.loss == LOGISTIC)
    if peer == "lars" and scipy.sparse.issparse(problem.A):
        if np.prod(problem.A.shape) > _DENSE_ENTRIES:
            raise MemoryError
        problem = problem._replace(A=problem.A.toarray())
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
    __import__("sklearn.linear_model" if peer == "lars" else peer)  # Limits reach loaded libraries.
    with threadpool_limits(1, "openmp"):  # A forked copy would wait for ever on OpenMP's threads.
        SOLVERS[peer](_lay_out(peer, tiny), np.array([1.0]), 1e-8)
