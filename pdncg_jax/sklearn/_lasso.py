"""Least squares with an l1 or elastic-net penalty."""

from typing import Any, Self

import numpy as np
from sklearn.base import MultiOutputMixin

from pdncg_jax.sklearn._base import check_number
from pdncg_jax.sklearn._paths import enet_path
from pdncg_jax.sklearn._regression import SparseRegressor


class ElasticNet(MultiOutputMixin, SparseRegressor):
    """Linear regression with l1 and l2 penalties, as `sklearn.linear_model.ElasticNet`.

    Minimises `|y - Xw - c|^2 / (2 n) + alpha * (l1_ratio * |w|_1 + (1 - l1_ratio) * |w|^2 / 2)`.

    Args:
        alpha: The strength of the penalty.
        l1_ratio: The l1 norm's share of it.
        fit_intercept: Whether to fit the unpenalised `c`.
        max_iter: The most iterations, each of ten Newton steps.
        tol: The relative error of the objective to prove, kept within 1e-12 to 1e-8.
        warm_start: Whether to start from the last fit.
        positive: Whether to keep the coefficients non-negative.
        precompute, copy_X, random_state, selection: Accepted, and without effect.

    Attributes:
        coef_, intercept_: `w` and `c`, with a first axis of targets if `y` has several.
        dual_gap_: A bound on the error of the objective above.
        n_iter_: The iterations taken.

    >>> from pdncg_jax.sklearn import ElasticNet
    >>> ElasticNet(alpha=0.1).fit([[0], [1], [2]], [0, 1, 2]).coef_.round(4)
    array([0.8605])
    """

    path = staticmethod(enet_path)

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        precompute: Any = False,
        max_iter: int = 1000,
        copy_X: bool = True,
        tol: float = 1e-4,
        warm_start: bool = False,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.precompute = precompute
        self.max_iter = max_iter
        self.copy_X = copy_X
        self.tol = tol
        self.warm_start = warm_start
        self.positive = positive
        self.random_state = random_state
        self.selection = selection

    def fit(self, X: Any, y: Any, sample_weight: Any = None, check_input: bool = True) -> Self:
        """Fit each column of `y` on its own. The input is checked whatever `check_input` is."""
        self._check_flags("positive", "warm_start")
        check_number("alpha", self.alpha, 0)
        check_number("l1_ratio", self.l1_ratio, 0, 1)
        problem = self._pose(X, y, sample_weight, l1_ratio=self.l1_ratio, positive=self.positive)
        y = problem.y
        targets = y.reshape(len(y), -1).T
        starts = self._start(len(targets), problem.X.shape[1])
        fits = [
            problem._replace(y=target).fit([self.alpha], start)
            for target, start in zip(targets, starts, strict=True)
        ]
        x, gaps, iterations = (np.concatenate(field) for field in zip(*fits, strict=True))
        which = 0 if len(targets) == 1 else slice(None)
        self.coef_ = x[which, :-1].copy()
        self.intercept_ = (
            x[0 if y.ndim == 1 else slice(None), -1].copy() if self.fit_intercept else 0.0
        )
        self.dual_gap_ = gaps[which]
        self.n_iter_ = iterations[which].tolist()
        return self


class Lasso(ElasticNet):
    """Linear regression with an l1 penalty, as `sklearn.linear_model.Lasso`.

    Minimises `|y - Xw - c|^2 / (2 n) + alpha * |w|_1`. It is `ElasticNet` with `l1_ratio=1`,
    and has the same attributes.

    Args:
        alpha, fit_intercept, max_iter, tol, warm_start, positive: As for `ElasticNet`.
        precompute, copy_X, random_state, selection: Accepted, and without effect.

    >>> from pdncg_jax.sklearn import Lasso
    >>> model = Lasso(alpha=0.1).fit([[0], [1], [2]], [0, 1, 2])
    >>> model.coef_.round(4), round(float(model.intercept_), 4)
    (array([0.85]), 0.15)
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        precompute: Any = False,
        copy_X: bool = True,
        max_iter: int = 1000,
        tol: float = 1e-4,
        warm_start: bool = False,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:
        super().__init__(
            alpha,
            l1_ratio=1.0,
            fit_intercept=fit_intercept,
            precompute=precompute,
            max_iter=max_iter,
            copy_X=copy_X,
            tol=tol,
            warm_start=warm_start,
            positive=positive,
            random_state=random_state,
            selection=selection,
        )
