"""Regression of counts and rates."""

from typing import Any, Self

import numpy as np
from sklearn.metrics import d2_tweedie_score
from sklearn.utils import Tags

from pdncg_jax import poisson
from pdncg_jax.sklearn._base import check_number
from pdncg_jax.sklearn._regression import LinearRegressor


class PoissonRegressor(LinearRegressor):
    """Poisson regression with a log link, and an l1 or elastic-net penalty.

    Minimises `mean(exp(z) - y * z) + alpha * (l1_ratio * |w|_1 + (1 - l1_ratio) * |w|^2 / 2)`
    with `z = Xw + c`. With `l1_ratio=0` it is scikit-learn's class of this name. For counts with
    exposures, fit `counts / exposures` with `sample_weight=exposures`.

    Args:
        alpha: The strength of the penalty.
        l1_ratio: The l1 norm's share of it.
        fit_intercept, max_iter, tol, warm_start: As for `Lasso`.
        verbose: Whether to show progress.
        solver: Accepted, and without effect.

    Attributes:
        coef_, intercept_, dual_gap_, n_iter_: As for `Lasso`.

    >>> from pdncg_jax.sklearn import PoissonRegressor
    >>> PoissonRegressor(alpha=0.5).fit([[0], [1]], [1, 7]).predict([[0], [1]]).round(2).tolist()
    [2.0, 6.0]
    """

    def __init__(
        self,
        alpha: float = 1.0,
        l1_ratio: float = 1.0,
        *,
        fit_intercept: bool = True,
        solver: str = "lbfgs",
        max_iter: int = 100,
        tol: float = 1e-4,
        warm_start: bool = False,
        verbose: int = 0,
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.solver = solver
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    @property
    def penalty(self) -> str:
        """The kind of penalty, from which `SelectFromModel` chooses its threshold."""
        return "l1" if self.l1_ratio == 1 else "l2" if self.l1_ratio == 0 else "elasticnet"

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the rows of `X` to the counts or rates `y`."""
        self._check_flags("warm_start")
        check_number("alpha", self.alpha, 0)
        check_number("l1_ratio", self.l1_ratio, 0, 1)
        problem = self._pose(X, y, sample_weight, l1_ratio=self.l1_ratio, loss=poisson)
        if problem.y.min() < 0:
            raise ValueError(f"y must not be negative, but held {problem.y.min():g}.")
        (start,) = self._start(1, problem.X.shape[1])
        if self.fit_intercept:
            mean = np.average(problem.y, weights=problem.weights)
            if mean == 0:
                raise ValueError("y must not be all zero, where no intercept is low enough.")
            start[-1] = start[-1] if start.any() else np.log(mean)
        self._keep(problem.fit([self.alpha], start))
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The expected count of each row."""
        return np.exp(self._scores(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """D^2, the share of the Poisson deviance that the model explains."""
        return d2_tweedie_score(y, self.predict(X), sample_weight=sample_weight, power=1)
