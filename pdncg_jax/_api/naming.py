"""Coefficients under the names of their columns."""

from collections.abc import Hashable, Iterable
from typing import Any

import jax
import numpy as np

from pdncg_jax._api.cross_validation import CrossValidation
from pdncg_jax._api.solve import Result
from pdncg_jax._arrays import is_concrete
from pdncg_jax._losses.frames import repeated
from pdncg_jax._matrices.inputs import as_numbers
from pdncg_jax._matrices.tables import column_names, listed

INTERCEPT = "(intercept)"


def named_coefficients(fit: Any, A: Any) -> dict[Hashable, Any]:
    """The coefficients of a fit, as a dictionary in the order of the columns.

    If `x` has one entry more than there are columns, the last is named `"(intercept)"`. A value
    is a number, or else an array with the axes of a path and then those of the classes or tasks.

    Args:
        fit: What `pdncg`, `path` or `cross_validate` returned, or one solution `x`.
        A: The data frame that was fitted, or the names of the columns of any matrix.

    >>> named_coefficients(np.array([2.0, 0.0, 7.0]), ["age", "dose"])
    {'age': 2.0, 'dose': 0.0, '(intercept)': 7.0}
    """
    fit = fit.result if isinstance(fit, CrossValidation) else fit
    x, depth = (fit.x, np.ndim(fit.objective)) if isinstance(fit, Result) else (fit, 0)
    x, names = as_numbers(x, "x"), _names(A)
    x = jax.device_get(x) if is_concrete(x) else x
    x = x[..., None] if x.ndim == depth else x
    count = x.shape[depth]
    if count not in (len(names), len(names) + 1):
        hint = " For a path, pass its whole result." * (x.ndim > 1 and not isinstance(fit, Result))
        raise ValueError(
            f"A has {len(names)} columns, but x has {count} coefficients. It must have one for "
            f"each column, and may end in an intercept.{hint}"
        )
    names = (*names, INTERCEPT)[:count]
    if twice := repeated(names):
        raise ValueError(f"Several coefficients would be named {twice[0]!r}. Rename the columns.")
    values: Any = x.transpose(depth, *range(depth), *range(depth + 1, x.ndim))
    values = values.tolist() if values.ndim == 1 and is_concrete(values) else values
    return dict(zip(names, values, strict=True))


def _names(A: Any) -> tuple[Hashable, ...]:
    if (names := column_names(A)) is not None:
        return names
    if (
        isinstance(A, Iterable)
        and not isinstance(A, str | bytes | set)
        and getattr(A, "ndim", 1) == 1
    ):
        names = listed(A)
        if all(isinstance(name, Hashable) for name in names):
            return names
    raise TypeError(
        f"A must be a data frame or a list of names, but this {type(A).__name__} has no names."
    )
