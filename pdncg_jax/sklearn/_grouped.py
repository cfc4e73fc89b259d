"""Least squares with a penalty that keeps or drops coefficients in groups."""

import numbers
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.utils import Tags

from pdncg_jax import group_norm
from pdncg_jax.sklearn._base import check_number
from pdncg_jax.sklearn._paths import enet_path
from pdncg_jax.sklearn._regression import SparseRegressor


class GroupLasso(SparseRegressor):
    """Linear regression in which whole groups of columns are kept or dropped.

    Minimises `|y - Xw - c|^2 / (2 n) + alpha * sum(weights[g] * |w_g|_2)`.

    Args:
        groups: A label for each column; or a list of lists of columns, with each column in one;
            or a number, for consecutive groups of that size. None gives each column its own.
        alpha: The strength of the penalty.
        weights: One for each group, in the order of the lists or of the sorted labels. The
            default is 1.
        fit_intercept, max_iter, tol, warm_start, positive: As for `Lasso`.

    Attributes:
        coef_, intercept_, dual_gap_, n_iter_: As for `Lasso`.

    >>> from pdncg_jax.sklearn import GroupLasso
    >>> model = GroupLasso(["a", "a", "b"], alpha=1 / 3, fit_intercept=False)
    >>> model.fit([[1, 0, 0], [0, 1, 0], [0, 0, 1]], [3, 4, 0.5]).coef_.round(3).tolist()
    [2.4, 3.2, 0.0]
    """

    _since_format_3: ClassVar = {"positive": False}

    def __init__(
        self,
        groups: Any = None,
        alpha: float = 1.0,
        *,
        weights: Any = None,
        fit_intercept: bool = True,
        max_iter: int = 1000,
        tol: float = 1e-4,
        warm_start: bool = False,
        positive: bool = False,
    ) -> None:
        self.groups = groups
        self.alpha = alpha
        self.weights = weights
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.positive = positive

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the rows of `X` to the targets `y`."""
        self._check_flags("positive", "warm_start")
        check_number("alpha", self.alpha, 0)
        problem = self._pose(X, y, sample_weight, positive=self.positive)
        columns = problem.X.shape[1]
        problem = problem._replace(penalty=group_norm(_labels(self.groups, columns), self.weights))
        self._keep(problem.fit([self.alpha], self._start(1, columns)[0]))
        return self


class MultiTaskLasso(SparseRegressor):
    """Linear regression of several targets on the same few columns, as in scikit-learn.

    Minimises `|Y - XW - c|^2 / (2 n) + alpha * sum(|W_j|_2)`, where `W_j` holds the coefficients
    of column j for all the targets.

    Args:
        alpha: The strength of the penalty.
        fit_intercept, max_iter, tol, warm_start, positive: As for `Lasso`.
        copy_X, random_state, selection: Accepted, and without effect.

    Attributes:
        coef_, intercept_: A row and an entry for each target.
        dual_gap_, n_iter_: As for `Lasso`.
        eps_: `tol` times the sum of the squares of `y`, centred if there is an intercept.

    >>> from pdncg_jax.sklearn import MultiTaskLasso
    >>> model = MultiTaskLasso(alpha=0.5, fit_intercept=False)
    >>> model.fit([[1, 0], [0, 1]], [[3, 4], [0.5, 0.5]]).coef_.round(3).tolist()
    [[2.4, 0.0], [3.2, 0.0]]
    """

    l1_ratio = 1.0
    path = staticmethod(enet_path)
    _since_format_3: ClassVar = {"positive": False}

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        copy_X: bool = True,
        max_iter: int = 1000,
        tol: float = 1e-4,
        warm_start: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
        positive: bool = False,
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.copy_X = copy_X
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.random_state = random_state
        self.selection = selection
        self.positive = positive

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output, tags.target_tags.single_output = True, False
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the rows of `X` to `y`, which has a column for each target."""
        self._check_flags("positive", "warm_start")
        check_number("alpha", self.alpha, 0)
        problem = self._pose(X, y, sample_weight, positive=self.positive)
        if problem.y.ndim == 1:
            raise ValueError("y must have a column for each target. For one target, use Lasso.")
        tasks, columns = problem.y.shape[1], problem.X.shape[1]
        problem = problem._replace(penalty=group_norm(np.arange(columns)[:, None]))
        self._keep(problem.fit([self.alpha], self._start(tasks, columns).T))
        y, shares = problem.y, problem.weights / problem.weights.sum()
        squares = (y - shares @ y if self.fit_intercept else y) ** 2
        self.eps_ = float(self.tol * len(y) * (shares @ squares).sum())
        return self


def _labels(groups: Any, columns: int) -> np.ndarray:
    """The number of each column's group."""
    if groups is None or isinstance(groups, numbers.Number):
        size: Any = 1 if groups is None else groups
        check_number("groups", size, 1, whole=True)
        return np.arange(columns) // size
    groups = list(groups)
    if groups and all(np.ndim(group) == 1 and len(group) for group in groups):
        members = np.concatenate(groups)
        if not np.array_equal(np.sort(members), np.arange(columns)):
            raise ValueError(f"groups must list each of the columns 0 to {columns - 1} just once.")
        return np.repeat(np.arange(len(groups)), list(map(len, groups)))[np.argsort(members)]
    if len(groups) != columns:
        raise ValueError(
            f"groups must have a label for each of the {columns} columns, but had {len(groups)}."
        )
    if any(np.ndim(label) or label is None or label != label for label in groups):
        raise ValueError("groups must hold only labels, or only lists that are not empty.")
    return np.unique(groups, return_inverse=True)[1]
