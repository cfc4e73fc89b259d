"""Least squares with non-negative coefficients, by an exact penalty.

`(tau - M) * x + M * |x|` has slope `tau` for positive x and `tau - 2 M` for negative x. Once `M`
exceeds every slope that the loss can have at the solution, no coefficient is negative there.
"""

from typing import Any

import jax
import numpy as np
import scipy.sparse

from pdncg_jax import least_squares, pdncg
from pdncg_jax.sklearn._fitting import Fits, solving, stack


def solve_positive(
    X: Any,
    y: np.ndarray,
    weights: np.ndarray,
    x0: np.ndarray,
    taus: np.ndarray,
    l2s: np.ndarray,
    options: dict[str, Any],
) -> Fits:
    """As `solve` for least squares. An entry of `x0` beyond the columns is a free intercept."""
    intercept = len(x0) > X.shape[1]
    residual = y - np.average(y, weights=weights) if intercept else y
    squares = X.power(2) if scipy.sparse.issparse(X) else X**2
    # By Cauchy-Schwarz, since the solution's residual is no longer than that of zero.
    steepest = np.sqrt(weights @ squares) * np.sqrt(weights @ residual**2)
    results, x0 = [], np.maximum(x0, 0)
    with solving():
        for tau, l2 in zip(taus, l2s, strict=True):
            phi = least_squares(X, y, sample_weight=weights, l2=float(l2), intercept=intercept)
            walls, tilt = (np.pad(v, (0, int(intercept))) for v in (tau + steepest, -steepest))
            results.append(pdncg(_tilted, x0, walls, args=(phi, tilt), **options))
            x0 = np.asarray(results[-1].x)
    fits = stack(results)
    gaps = [_gap(X, y, weights, *each) for each in zip(fits.x, taus, l2s, strict=True)]
    return fits._replace(gap=np.array(gaps))


def _gap(X: Any, y: np.ndarray, weights: np.ndarray, x: np.ndarray, tau: float, l2: float) -> float:
    """The duality gap at the residual, scaled to be feasible. The solver has none for `_tilted`."""
    x, intercept = np.split(x, [X.shape[1]])
    residual = y - X @ x - intercept.sum()
    slope = X.T @ (weights * residual) - l2 * x
    scale = tau / slope.max() if slope.max() > tau else 1.0
    squares = weights @ residual**2 + l2 * x @ x
    return max(0.0, (1 - scale) ** 2 * squares / 2 + (tau - scale * slope) @ x)


def _tilted(x: jax.Array, phi: Any, tilt: jax.Array) -> jax.Array:
    return phi(x) + tilt @ x
