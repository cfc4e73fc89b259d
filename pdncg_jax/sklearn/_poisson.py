"""Regression of counts and rates."""

import functools
import numbers
import warnings
from typing import Any, ClassVar, Self

import numpy as np
import scipy.special
from sklearn.utils import Tags, check_array, check_consistent_length, column_or_1d

from pdncg_jax import poisson
from pdncg_jax.sklearn._base import ABSENT, check_number, check_weights
from pdncg_jax.sklearn._fitting import Fits
from pdncg_jax.sklearn._regression import LinearRegressor


class PoissonRegressor(LinearRegressor):
    """Poisson regression with a log link, and an l1 or elastic-net penalty.

    Minimises `mean(exp(z) - y * z) + alpha * (l1_ratio * |w|_1 + (1 - l1_ratio) * |w|^2 / 2)`
    with `z = Xw + c + offset`. With `l1_ratio=0` it is scikit-learn's class of this name. For
    counts with exposures, pass `offset=log(exposures)` to `fit`, `predict` and `score`.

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

    # An offset is part of the model, so no step of a pipeline or a search may go without it.
    __metadata_request__fit: ClassVar = {"offset": True}
    __metadata_request__predict: ClassVar = {"offset": True}
    __metadata_request__score: ClassVar = {"offset": True}
    _had_offset = False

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

    def fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        """Fit the rows of `X` to the counts or rates `y`. `offset` is a number, or one per row."""
        self._check_flags("warm_start")
        check_number("alpha", self.alpha, 0)
        check_number("l1_ratio", self.l1_ratio, 0, 1)
        problem = self._pose(X, y, sample_weight, l1_ratio=self.l1_ratio)
        _check_counts(problem.y)
        shifts = _offsets(offset, len(problem.y))
        self._had_offset = bool(shifts.any())
        loss = functools.partial(poisson, offset=None if offset is None else shifts)
        (start,) = self._start(1, problem.X.shape[1])
        total = problem.weights @ problem.y
        if self.fit_intercept and total == 0:  # The intercept alone takes the loss to zero.
            x = np.append(np.zeros(problem.X.shape[1]), ABSENT)
            self._keep(Fits(x[None], np.zeros(1), np.zeros(1, int)))
            return self
        if self.fit_intercept and not start.any():
            start[-1] = np.log(total) - scipy.special.logsumexp(shifts, b=problem.weights)
        self._keep(problem._replace(loss=loss).fit([self.alpha], start))
        return self

    def predict(self, X: Any, *, offset: Any = None) -> np.ndarray:
        """The expected count of each row. Without an `offset` it is that of unit exposure."""
        scores = self._scores(X)
        return np.exp(scores + _offsets(offset, len(scores)))

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """D^2, the share of the Poisson deviance about the mean of `y` that the model explains.

        A constant `y` has none to explain, and scores minus infinity or NaN.
        """
        if offset is None and self._had_offset:
            warnings.warn(
                "The model was fitted with an offset, but is scored without one. Pass offset, or "
                "offset=0 if there is none. A search passes it on only after "
                "sklearn.set_config(enable_metadata_routing=True).",
                stacklevel=2,
            )
        expected = self.predict(X, offset=offset)
        y = column_or_1d(check_array(y, ensure_2d=False, dtype=np.float64, input_name="y"))
        check_consistent_length(expected, y)
        _check_counts(y)
        weights = check_weights(sample_weight, len(y))
        y, expected, weights = (each[weights > 0] for each in (y, expected, weights))
        mean = np.average(y, weights=weights).clip(y.min(), y.max())  # exact if y is constant
        deviance, null = (weights @ scipy.special.kl_div(y, each) for each in (expected, mean))
        if null <= 0:
            return -np.inf if deviance > 0 and mean > 0 else np.nan
        return float(1 - deviance / null)


def _check_counts(y: np.ndarray) -> None:
    if y.min() < 0:
        raise ValueError(f"y must not be negative, but held {y.min():g}.")


def _offsets(offset: Any, rows: int) -> np.ndarray:
    """An offset for each row, from None, a number or an array."""
    if offset is None:
        return np.zeros(rows)
    if isinstance(offset, numbers.Number) or getattr(offset, "shape", None) == ():
        offset = np.full(rows, offset)
    offsets = check_array(offset, ensure_2d=False, dtype=np.float64, input_name="offset")
    if offsets.shape != (rows,):
        raise ValueError(f"offset must have shape ({rows},), but had {offsets.shape}.")
    return offsets
