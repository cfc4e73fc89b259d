"""The jobs that time one way of calling the solver, and check what it returns."""

import functools
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse

import pdncg_jax
from benchmarks.harness import forms, ours
from benchmarks.harness.cli import FINISH
from benchmarks.harness.isolate import Record, best_time, timed
from benchmarks.problems import LOGISTIC, Problem, restore

UNCONVERGED = "unconverged"
WIDEST_FORM = 5000  # columns
_restored = functools.lru_cache(maxsize=1)(restore)


def single(file: str, cap: float, **options: Any) -> Iterator[Record]:
    """One solve. With mu or bounds the optimum is another, so only its own proof speaks for it."""
    problem = _restored(file)

    def describe(result: Any) -> Record:
        return {"error": 0.0 if {"mu", "bounds"} & set(options) else problem.error(result.x)}

    yield from _measure(ours.solver(problem, "lambda", tol=FINISH, **options), describe, cap)


def rewritten(file: str, cap: float, way: str) -> Iterator[Record]:
    """One solve of a loss that is written in one of `forms.WAYS`."""
    problem = _restored(file)
    if way == "quadratic form" and (problem.loss == LOGISTIC or problem.A.shape[1] > WIDEST_FORM):
        yield {"stopped": "no such form"}
        return
    phi, x0 = forms.rewritten(problem, way), np.zeros(problem.A.shape[1])
    solve = functools.partial(pdncg_jax.pdncg, phi, x0, problem.tau, tol=FINISH)
    yield from _measure(solve, lambda result: {"error": problem.error(result.x)}, cap)


def positive_by_sklearn(file: str, cap: float) -> Iterator[Record]:
    """scikit-learn's positive lasso, with the loosest tolerance that comes within the finish."""
    from sklearn.linear_model import Lasso

    problem = _restored(file)
    if problem.loss == LOGISTIC:
        yield {"stopped": "no such form"}
        return
    least = float(ours.solver(problem, bounds=(0, None))().objective)
    options = {"fit_intercept": False, "positive": True, "max_iter": 10**9}
    A = problem.A.tocsc() if scipy.sparse.issparse(problem.A) else np.asfortranarray(problem.A)
    for tol in 10.0 ** -np.arange(2, 15):
        model = Lasso(problem.tau / len(problem.b), tol=tol, **options)
        seconds, _ = timed(functools.partial(model.fit, A, problem.b), cap)
        if (error := problem.objective(model.coef_) / least - 1) <= FINISH:
            yield {"seconds": seconds, "error": error}
            return


def prebuilt(file: str, cap: float) -> Iterator[Record]:
    """One solve under `jit`, whose argument is a built-in loss that was made beforehand."""
    problem = _restored(file)
    phi, x0 = jax.device_put(forms.built_in(problem)), np.zeros(problem.A.shape[1])
    solve = jax.jit(lambda phi, tau: pdncg_jax.pdncg(phi, x0, tau, tol=FINISH))
    yield from _measure(
        lambda: solve(phi, problem.tau), lambda result: {"error": problem.error(result.x)}, cap
    )


def grid(file: str, cap: float, way: str, count: int) -> Iterator[Record]:
    """Solves for `count` shuffled values of tau, by "path", "vmap" or "jit(vmap)"."""
    problem = _restored(file)
    loss, arrays = forms.by_hand(problem)
    x0, taus = np.zeros(problem.A.shape[1]), _shuffled_taus(problem, count)

    def solve(data: Any, taus: Any) -> Any:
        def phi(x: jax.Array) -> jax.Array:
            return loss(x, data)

        if way == "path":
            return pdncg_jax.path(phi, x0, taus, tol=FINISH)
        return jax.vmap(lambda tau: pdncg_jax.pdncg(phi, x0, tau, tol=FINISH))(taus)

    def describe(result: Any) -> Record:
        return {"error": 0.0, "objectives": problem.objectives(result.x, taus).tolist()}

    call = jax.jit(solve) if way == "jit(vmap)" else solve
    yield from _measure(lambda: call(arrays, taus), describe, cap)


def estimator(model: str, own: bool, cap: float) -> Iterator[Record]:
    """Fit our estimator of this name, or scikit-learn's, to one of scikit-learn's data sets."""
    from sklearn import datasets, linear_model, preprocessing

    import pdncg_jax.sklearn

    make = getattr(pdncg_jax.sklearn if own else linear_model, model)
    if model == "LassoCV":
        made, (X, y) = make(), datasets.load_diabetes(return_X_y=True)
    else:
        made = make(l1_ratios=(1,), solver="liblinear", scoring="accuracy", random_state=0)
        X, y = datasets.load_breast_cancer(return_X_y=True)
        X = preprocessing.scale(X)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        timed(lambda: made.fit(X, y), cap)
        seconds = best_time(lambda: made.fit(X, y), cap)
    if any("Convergence" in each.category.__name__ for each in caught):
        yield {"stopped": UNCONVERGED}
    else:
        yield {"seconds": seconds, "error": 0.0, "score": made.score(X, y)}


def first_call(file: str, cap: float, checkout: str) -> Iterator[Record]:
    """The first and the warm eager solve of a new process, which must have imported `checkout`."""
    if not Path(pdncg_jax.__file__).resolve().is_relative_to(checkout):
        raise ImportError(f"pdncg_jax was not found in {checkout}")
    for record in ours.measure(file, cap, form="lambda", tol=FINISH):
        yield record | ({} if record.get("converged", True) else {"stopped": UNCONVERGED})


def _shuffled_taus(problem: Problem, count: int) -> np.ndarray:
    lowest = 1e-2 if scipy.sparse.issparse(problem.A) else 1e-3
    return np.random.default_rng(0).permutation(problem.tau_max() * np.geomspace(1, lowest, count))


def _measure(
    solve: Callable[[], Any], describe: Callable[[Any], Record], cap: float
) -> Iterator[Record]:
    def wait() -> Any:
        return jax.block_until_ready(solve())

    yield {"device": ours.device(), "cap": cap}
    first, result = timed(wait, cap)
    if not np.all(result.converged):
        yield {"stopped": UNCONVERGED}
        return
    yield {"first": first} | describe(result)
    del result
    yield {"seconds": best_time(wait, cap, enough=0.5)}
