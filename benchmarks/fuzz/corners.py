"""The parts of the reference solver for losses with corners, and for equality constraints."""

from fractions import Fraction
from typing import Any

import numpy as np

CORNERED = ("quantile", "hinge")


def pinball(r: np.ndarray, q: Any, t: Any, far: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The loss of the excess `r` over a target, under a barrier of weight `t`, and two derivatives.

    The barrier alone would push a hinge off along its flat side, so it turns upwards at `far`.
    """
    slope, half = np.where(r > 0, 1 - q, -q), abs(r) / 2
    if not np.any(t):
        return slope * r, slope, 0 * r
    root = np.sqrt(t * t + half * half)
    above = t * t / (root + half)  # root - half
    value = slope * r + above + t * (root / far - np.log1p(root / t))
    slope = (
        slope - np.where(r > 0, 1, -1) * (t + above) / (2 * (t + root)) + t * r / (4 * root * far)
    )
    return value, slope, t / (4 * root * (t + root)) + t**3 / (4 * root**3 * far)


def null_space(C: np.ndarray, priority: np.ndarray) -> np.ndarray:
    """A basis in long double, by exact elimination. Pivots are large once times `priority`."""
    rows = np.vectorize(Fraction, otypes=[object])(C.astype(float))
    pivots: list[int] = []
    for k in range(len(rows)):
        sizes = abs(rows[k:].astype(float)) * priority
        if not sizes.any():
            break
        i, j = divmod(int(sizes.argmax()), sizes.shape[1])
        rows[[k, k + i]] = rows[[k + i, k]]
        pivot = rows[k] / rows[k, j]
        rows -= np.outer(rows[:, j], pivot)
        rows[k] = pivot
        pivots.append(j)
    high = rows[: len(pivots)].astype(float)
    low = (rows[: len(pivots)] - np.vectorize(Fraction, otypes=[object])(high)).astype(float)
    basis = np.eye(C.shape[1], dtype=np.longdouble)
    basis[pivots] = -(high.astype(np.longdouble) + low)
    return np.delete(basis, pivots, axis=1)
