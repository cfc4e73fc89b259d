"""What the regressors share: the scaling of alpha, its grid, and the fit of one problem."""

import functools
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from sklearn.base import RegressorMixin
from sklearn.utils.validation import validate_data

from pdncg_jax import least_squares
from pdncg_jax.sklearn._base import SPARSE, LinearEstimator, check_grid, check_number, check_weights
from pdncg_jax.sklearn._fitting import Fits, solve, solver_options


class Regression(NamedTuple):
    """A loss, averaged by weight, plus `alpha * (l1_ratio * norm + (1 - l1_ratio) * |w|^2 / 2)`."""

    X: Any
    y: np.ndarray
    weights: np.ndarray
    intercept: bool
    options: dict[str, Any]
    l1_ratio: float = 1.0
    positive: bool = False
    loss: Callable[..., Any] = least_squares
    penalty: Any = None

    def fit(self, alphas: Any, start: np.ndarray | None = None) -> Fits:
        """Fit each of `alphas`. The last row of a start or a solution is always the intercept."""
        X, y, weights, intercept = self[:4]
        total, width = weights.sum(), X.shape[1] + intercept
        x = np.zeros((len(alphas), X.shape[1] + 1, *y.shape[1:]))
        x0 = (x[0] if start is None else start)[:width]
        strengths = total * np.asarray(alphas, float)
        taus, l2s = strengths * self.l1_ratio, strengths * (1 - self.l1_ratio)
        loss = functools.partial(self.loss, X, y, sample_weight=weights, intercept=intercept)
        terms = {"penalty": self.penalty, "bounds": (0, None) if self.positive else None}
        fits = solve(loss, x0, taus, l2s, self.options | terms)
        x[:, :width] = fits.x
        return Fits(x, fits.gap / total, fits.iterations)

    def grid(self, alphas: Any, eps: float) -> np.ndarray:
        """`alphas` from the largest down. A count gives the automatic grid of least squares."""
        if not isinstance(alphas, numbers.Number):
            return np.sort(check_grid("alphas", alphas, np.finfo(float).max))[::-1].copy()
        count: Any = alphas
        check_number("alphas", count, 1, whole=True)
        check_number("eps", eps, np.finfo(float).tiny)
        if self.l1_ratio == 0:
            raise ValueError("alphas must list the values to try, since l1_ratio is 0.")
        y, weights = self.y.reshape(len(self.y), -1), self.weights / self.weights.sum()
        slopes = self.X.T @ (weights[:, None] * (y - weights @ y if self.intercept else y))
        largest = np.max(slopes if self.positive else np.hypot.reduce(abs(slopes), axis=1))
        if largest <= 0:
            return np.full(count, np.finfo(float).resolution)
        return np.geomspace(largest, largest * eps, count) / self.l1_ratio


class LinearRegressor(RegressorMixin, LinearEstimator):
    """A regressor whose fit is a `Regression`."""

    def predict(self, X: Any) -> np.ndarray:
        """The predicted targets of the rows of `X`."""
        return self._scores(X)

    def _pose(self, X: Any, y: Any, sample_weight: Any, **terms: Any) -> Regression:
        """Check the data. `terms` are the later fields of the `Regression`."""
        many = self.__sklearn_tags__().target_tags.multi_output
        X, y = validate_data(
            self, X, y, accept_sparse=SPARSE, dtype=np.float64, multi_output=many, y_numeric=True
        )
        if scipy.sparse.issparse(y):
            raise TypeError("y must be dense, but was sparse. Use y.toarray().")
        y, weights = np.asarray(y, dtype=np.float64), check_weights(sample_weight, X.shape[0])
        return Regression(X, y, weights, bool(self.fit_intercept), solver_options(self), **terms)

    def _keep(self, fits: Fits) -> None:
        """Set the fitted attributes from a single solve."""
        (x,), (self.dual_gap_,), (iterations,) = fits
        self.coef_, self.intercept_, self.n_iter_ = x[:-1].T.copy(), x[-1].copy(), int(iterations)


class SparseRegressor(LinearRegressor):
    """A regressor that also offers its coefficients as a sparse matrix."""

    @property
    def sparse_coef_(self) -> scipy.sparse.csr_matrix:
        """`coef_` as a sparse matrix."""
        return scipy.sparse.csr_matrix(np.atleast_2d(self.coef_))
