"""The coefficients of the lasso and the elastic net along a range of alpha."""

from typing import Any

import numpy as np
import scipy.sparse
from sklearn.utils import check_X_y

from pdncg_jax import group_norm
from pdncg_jax.sklearn._base import SPARSE, check_flag, check_number, check_weights
from pdncg_jax.sklearn._fitting import options_of
from pdncg_jax.sklearn._regression import Regression


def enet_path(
    X: Any,
    y: Any,
    *,
    l1_ratio: float = 0.5,
    eps: float = 1e-3,
    n_alphas: int = 100,
    alphas: Any = None,
    precompute: Any = "auto",
    Xy: Any = None,
    copy_X: bool = True,
    coef_init: Any = None,
    verbose: bool | int = False,
    return_n_iter: bool = False,
    positive: bool = False,
    check_input: bool = True,
    sample_weight: Any = None,
    tol: float = 1e-4,
    max_iter: int = 1000,
    random_state: Any = None,
    selection: str = "cyclic",
) -> tuple[Any, ...]:
    """Fit `ElasticNet`, without an intercept, at each alpha, as scikit-learn's `enet_path`.

    If `y` has two axes, its columns are fitted together under the norm of `MultiTaskLasso`.

    Args:
        X, y: The data. Centre both to have the effect of an intercept.
        alphas: The values to fit, or the length of the automatic grid. The default is `n_alphas`.
        n_alphas: The length of the automatic grid, if `alphas` is not given.
        eps: The least alpha of the automatic grid, as a fraction of the largest.
        coef_init: The coefficients to start from.
        verbose: Whether to show progress.
        return_n_iter: Whether to return the iterations too.
        sample_weight: A weight for each row.
        l1_ratio, positive, tol, max_iter: As for `ElasticNet`.
        precompute, Xy, copy_X, check_input, random_state, selection: Accepted, and without effect.

    Returns:
        The alphas from the largest down, the coefficients with a last axis of alphas, and a bound
        on the error of each objective.

    >>> from pdncg_jax.sklearn import enet_path
    >>> alphas, coefs, gaps = enet_path([[1], [-1]], [2, -2], l1_ratio=0.5, alphas=[1, 6])
    >>> alphas.tolist(), coefs.round(4).tolist()
    ([6.0, 1.0], [[0.0, 1.0]])
    """
    check_number("l1_ratio", l1_ratio, 0, 1)
    check_flag("positive", positive)
    options = options_of(tol, max_iter, verbose)
    X, y = check_X_y(X, y, SPARSE, dtype=np.float64, multi_output=True, y_numeric=True)
    y = np.asarray(y.toarray() if scipy.sparse.issparse(y) else y, dtype=np.float64)
    if positive and y.ndim > 1:
        raise ValueError(f"positive needs a y with one axis, but y had shape {y.shape}.")
    penalty = group_norm(np.arange(X.shape[1])[:, None]) if y.ndim > 1 else None
    weights = check_weights(sample_weight, len(y))
    problem = Regression(X, y, weights, False, options, l1_ratio, positive, penalty=penalty)

    shape = (*y.shape[1:], X.shape[1])
    start = np.zeros(shape) if coef_init is None else np.asarray(coef_init, float)
    if start.shape != shape:
        raise ValueError(f"coef_init must have shape {shape}, but had {start.shape}.")
    grid = problem.grid(n_alphas if alphas is None else alphas, eps)
    x, gaps, iterations = problem.fit(grid, start.T)
    found = grid, x[:, :-1].T.copy(), gaps
    return (*found, iterations.tolist()) if return_n_iter else found


def lasso_path(X: Any, y: Any, **options: Any) -> tuple[Any, ...]:
    """`enet_path` with `l1_ratio=1`, as scikit-learn's `lasso_path`.

    Args:
        X, y: As for `enet_path`.
        **options: The other keywords of `enet_path`.

    >>> from pdncg_jax.sklearn import lasso_path
    >>> alphas, coefs, gaps = lasso_path([[1], [-1]], [2, -2], alphas=[0.5, 3])
    >>> alphas.tolist(), coefs.round(4).tolist()
    ([3.0, 0.5], [[0.0, 1.5]])
    """
    return enet_path(X, y, l1_ratio=1.0, **options)
