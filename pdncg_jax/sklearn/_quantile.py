"""Regression of a quantile."""

import functools
from typing import Any, Self

from pdncg_jax import quantile
from pdncg_jax.sklearn._base import check_number
from pdncg_jax.sklearn._regression import LinearRegressor


class QuantileRegressor(LinearRegressor):
    """Quantile regression with an l1 penalty, as `sklearn.linear_model.QuantileRegressor`.

    Minimises `mean(max(q * r, (q - 1) * r)) + alpha * |w|_1` with `r = y - Xw - c`.

    Args:
        quantile: `q`, strictly between 0 and 1. The default fits the median.
        alpha: The strength of the penalty.
        fit_intercept, max_iter, tol: As for `Lasso`.
        solver, solver_options: Accepted, and without effect.

    Attributes:
        coef_, intercept_, dual_gap_, n_iter_: As for `Lasso`.

    >>> from pdncg_jax.sklearn import QuantileRegressor
    >>> model = QuantileRegressor(alpha=0.1).fit([[0], [1], [2], [3], [4]], [1, 3, 99, 7, 9])
    >>> model.coef_.round(4), round(float(model.intercept_), 4)
    (array([2.]), 1.0)
    """

    def __init__(
        self,
        *,
        quantile: float = 0.5,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        solver: str = "highs",
        solver_options: dict[str, Any] | None = None,
        max_iter: int = 100,
        tol: float = 1e-4,
    ) -> None:
        self.quantile = quantile
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.solver = solver
        self.solver_options = solver_options
        self.max_iter = max_iter
        self.tol = tol

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the rows of `X` to the targets `y`."""
        self._check_flags()
        check_number("alpha", self.alpha, 0)
        check_number("quantile", self.quantile, 0, 1)
        if self.quantile in (0, 1):
            raise ValueError(f"quantile must be strictly between 0 and 1, but was {self.quantile}.")
        loss = functools.partial(quantile, q=float(self.quantile))
        self._keep(self._pose(X, y, sample_weight, loss=loss).fit([self.alpha]))
        return self
