"""The lasso and the elastic net, with their penalties chosen by cross-validation."""

import numbers
from typing import Any, Self

import numpy as np

from pdncg_jax.sklearn._base import check_grid
from pdncg_jax.sklearn._folds import CrossValidating, within_one_error
from pdncg_jax.sklearn._paths import enet_path, lasso_path
from pdncg_jax.sklearn._regression import LinearRegressor


class RegressorCV(LinearRegressor, CrossValidating):
    """The search that `LassoCV` and `ElasticNetCV` share."""

    alphas: Any
    eps: float
    positive: bool

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None, **metadata: Any
    ) -> Self:
        """Choose the penalty, then fit all the rows. `groups` goes to the splitter."""
        self._check_flags("positive")
        self._check_rule()
        ratios = check_grid("l1_ratio", np.atleast_1d(getattr(self, "l1_ratio", 1.0)).tolist(), 1)
        whole = self._pose(X, y, sample_weight, positive=self.positive)
        X, y, weights = whole[:3]
        problems = [whole._replace(l1_ratio=ratio) for ratio in ratios]
        grids = np.array([problem.grid(self.alphas, self.eps) for problem in problems])

        errors = []
        for kept, test in self._folds(X, y, weights, groups, metadata):
            if not weights[test].any():
                raise ValueError("cv must hold out some weight, but a fold's was all zero.")
            held_out, shares = X[test], weights[test] / weights[test].sum()
            for problem, grid in zip(problems, grids, strict=True):
                x = problem._replace(weights=kept).fit(grid).x
                errors.append(shares @ (held_out @ x[:, :-1].T + x[:, -1] - y[test, None]) ** 2)

        table = np.moveaxis(np.reshape(errors, (-1, *grids.shape)), 0, -1)
        ratio, place = np.unravel_index(table.mean(axis=-1).argmin(), grids.shape)
        if self.rule == "1se":
            place = np.intp(within_one_error(grids[ratio], table[ratio]))
        self.alpha_ = grids[ratio, place]
        self.mse_path_ = table[0] if len(ratios) == 1 else table
        several = len(ratios) > 1 and isinstance(self.alphas, numbers.Number)
        self.alphas_ = grids if several else grids[0]
        if hasattr(self, "l1_ratio"):
            self.l1_ratio_ = ratios[ratio]
        self._keep(problems[ratio].fit([self.alpha_]))
        return self


class LassoCV(RegressorCV):
    """`Lasso` with the alpha of least held-out squared error, as scikit-learn's `LassoCV`.

    Args:
        eps: The least alpha of the automatic grid, as a fraction of the largest.
        alphas: The length of the automatic grid, or the values to try.
        cv: A number of folds (default 5), a splitter, or pairs of training and test rows.
        verbose: Whether to show the progress of each path.
        rule: "min" takes the alpha of least mean error, and "1se" the largest alpha within one
            standard error of that.
        fit_intercept, max_iter, tol, positive: As for `Lasso`.
        precompute, copy_X, n_jobs, random_state, selection: Accepted, and without effect.

    Attributes:
        alpha_: The chosen value.
        alphas_: The values tried, from the largest down.
        mse_path_: The held-out errors, of shape `(len(alphas_), folds)`.
        coef_, intercept_, dual_gap_, n_iter_: Those of the fit on all the rows.

    >>> from pdncg_jax.sklearn import LassoCV
    >>> X, y = [[0], [1], [2], [3]], [0, 1, 2, 3]
    >>> float(LassoCV(alphas=[1.0, 0.1], cv=2).fit(X, y).alpha_)
    0.1
    """

    path = staticmethod(lasso_path)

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
        rule: str = "min",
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
        self.rule = rule


class ElasticNetCV(RegressorCV):
    """`ElasticNet` with the alpha and l1 ratio of least held-out squared error.

    It has the attributes of `LassoCV`, and one more.

    Args:
        l1_ratio: The l1 norm's share of the penalty, or a list of shares to try.
        rule: As for `LassoCV`. Under either rule, the share is the one with the least error.
        eps, alphas, cv, verbose, fit_intercept, max_iter, tol, positive: As for `LassoCV`.
        precompute, copy_X, n_jobs, random_state, selection: Accepted, and without effect.

    Attributes:
        l1_ratio_: The chosen share. With several to try, `mse_path_` has a first axis of them,
            and so has an automatic `alphas_`.

    >>> from pdncg_jax.sklearn import ElasticNetCV
    >>> X, y = [[0], [1], [2], [3]], [0, 1, 2, 3]
    >>> float(ElasticNetCV(alphas=[1.0, 0.1], cv=2).fit(X, y).alpha_)
    0.1
    """

    path = staticmethod(enet_path)

    def __init__(
        self,
        *,
        l1_ratio: Any = 0.5,
        eps: float = 1e-3,
        alphas: Any = 100,
        fit_intercept: bool = True,
        precompute: Any = "auto",
        max_iter: int = 1000,
        tol: float = 1e-4,
        cv: Any = None,
        copy_X: bool = True,
        verbose: bool | int = 0,
        n_jobs: int | None = None,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
        rule: str = "min",
    ) -> None:
        self.l1_ratio, self.eps, self.alphas, self.cv = l1_ratio, eps, alphas, cv
        self.fit_intercept, self.positive = fit_intercept, positive
        self.max_iter, self.tol, self.verbose = max_iter, tol, verbose
        self.precompute, self.copy_X, self.n_jobs = precompute, copy_X, n_jobs
        self.random_state, self.selection, self.rule = random_state, selection, rule
