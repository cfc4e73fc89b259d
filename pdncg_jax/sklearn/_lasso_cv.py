"""The lasso, with alpha chosen by cross-validation."""

import numbers
from typing import Any, Self

import numpy as np
from sklearn.model_selection import check_cv
from sklearn.utils.validation import validate_data

from pdncg_jax.sklearn._base import (
    SPARSE,
    check_grid,
    check_number,
    check_weights,
    training_weights,
)
from pdncg_jax.sklearn._lasso import LinearRegressor


class LassoCV(LinearRegressor):
    """`Lasso` with the alpha of least held-out squared error, as scikit-learn's `LassoCV`.

    Args:
        eps: The least alpha of the automatic grid, as a fraction of the largest.
        alphas: The length of the automatic grid, or the values to try.
        cv: A number of folds (default 5), a splitter, or pairs of training and test rows.
        verbose: Whether to show the progress of each path.
        fit_intercept, max_iter, tol, positive: As for `Lasso`.
        precompute, copy_X, n_jobs, random_state, selection: Accepted, and without effect.

    Attributes:
        alpha_: The chosen value.
        alphas_: The values tried, from the largest down.
        mse_path_: The held-out errors, of shape `(len(alphas_), folds)`.
        coef_, intercept_, dual_gap_, n_iter_: Those of the fit on all the rows.
    """

    def __init__(
        self,
        *,
        eps: float = 1e-3,
        alphas: Any = 100,
        fit_intercept: bool = True,
        precompute: Any = "auto",
        max_iter: int = 1000,
        tol: float = 1e-4,
        copy_X: bool = True,
        cv: Any = None,
        verbose: bool | int = False,
        n_jobs: int | None = None,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:
        self.eps = eps
        self.alphas = alphas
        self.fit_intercept = fit_intercept
        self.precompute = precompute
        self.max_iter = max_iter
        self.tol = tol
        self.copy_X = copy_X
        self.cv = cv
        self.verbose = verbose
        self.n_jobs = n_jobs
        self.positive = positive
        self.random_state = random_state
        self.selection = selection

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None) -> Self:
        """Choose alpha, then fit all the rows. `groups` goes to the splitter."""
        self._check_options("positive")
        X, y = validate_data(self, X, y, accept_sparse=SPARSE, dtype=np.float64, y_numeric=True)
        y = np.asarray(y, dtype=np.float64)
        weights = check_weights(sample_weight, len(y))
        alphas = self._grid(X, y, weights)

        errors = []
        for train, test in check_cv(self.cv).split(X, y, groups):
            if not weights[test].any():
                raise ValueError("cv must hold out some weight, but a fold's was all zero.")
            x = self._solve(X, y, training_weights(weights, train), alphas).x
            residuals = X[test] @ x[:, :-1].T + x[:, -1] - y[test, None]
            errors.append(np.average(residuals**2, axis=0, weights=weights[test]))
        if not errors:
            raise ValueError("cv must give at least one split, but gave none.")

        self.alphas_, self.mse_path_ = alphas, np.column_stack(errors)
        self.alpha_ = alphas[np.argmin(self.mse_path_.mean(axis=1))]
        (x,), (self.dual_gap_,), (iterations,) = self._solve(X, y, weights, np.array([self.alpha_]))
        self.coef_, self.intercept_, self.n_iter_ = x[:-1], x[-1], int(iterations)
        return self

    def _grid(self, X: Any, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        if not isinstance(self.alphas, numbers.Number):
            return np.sort(check_grid("alphas", self.alphas, np.finfo(float).max))[::-1].copy()
        count: Any = self.alphas
        check_number("alphas", count, 1, whole=True)
        check_number("eps", self.eps, np.finfo(float).tiny)
        residual = y - np.average(y, weights=weights) if self.fit_intercept else y
        slopes = X.T @ (weights * residual) / weights.sum()
        largest = np.max(slopes if self.positive else np.abs(slopes))
        if largest <= 0:
            return np.full(count, np.finfo(float).resolution)
        return np.geomspace(largest, largest * self.eps, count)
