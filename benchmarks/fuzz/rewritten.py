"""Other ways of writing a loss of `A @ x`, which recognition must see through."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO

WAYS = ("tilted", "scaled", "indexed", "beside", "stacked", "coupled", "form")
EXPANDED = ("tilted", "form")  # least squares multiplied out, less its constant
BITS = 12


def coarse(array: np.ndarray) -> np.ndarray:
    """With so few digits in each column that sums of products of three such arrays are exact."""
    grain = 2.0 ** (np.frexp(abs(array).max(axis=0))[1] - BITS)
    return (np.round(array / grain) * grain).astype(array.dtype)


def rewritten(
    way: str, A: Any, b: Any, weights: Any, each: Callable[..., Any], sparse: bool
) -> Callable[..., Any]:
    """`weights @ each(A @ x, b)`. Only the `EXPANDED` ways take the loss for granted."""
    rows, columns = A.shape

    def stored(matrix: Any) -> Any:
        return BCOO.fromdense(matrix, nse=matrix.size) if sparse else matrix

    def fit(z: Any, own: slice = slice(None)) -> Any:
        return jnp.sum(weights[own] * each(z, b[own]))

    if way == "tilted":
        M, c = stored(A), A.T @ (weights * b)
        return lambda x: jnp.sum(weights * (M @ x) ** 2) / 2 - c @ x
    if way == "form":
        Q, c = stored((weights * A.T) @ A), A.T @ (weights * b)
        return lambda x: x @ Q @ x / 2 - c @ x
    if way == "scaled":
        scale = (2.0 ** (np.arange(columns) % 7 - 3)).astype(A.dtype)
        M = stored(A * scale)
        return lambda x: fit(M @ (x / scale))
    if way == "indexed":
        picks = np.r_[np.roll(np.arange(columns), 2), 1]
        M = stored(A[:, picks] * np.where(picks == 1, 0.5, 1).astype(A.dtype))
        return lambda x: fit(M @ x[picks])
    if way == "beside":
        left, right = A[:, : columns // 3], stored(A[:, columns // 3 :])
        return lambda x: fit(left @ x[: columns // 3] + right @ x[columns // 3 :])
    if way == "stacked":
        halves = slice(rows // 2), slice(rows // 2, None)
        matrices = [stored(A[own]) for own in halves]
        return lambda x: sum(fit(M @ x, own) for M, own in zip(matrices, halves, strict=True))
    M = stored((np.eye(rows) - np.eye(rows, k=-1)).astype(A.dtype) @ A)
    return lambda x: fit(jnp.cumsum(M @ x))
