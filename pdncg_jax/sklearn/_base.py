"""What the estimators share: checks of their input, their scores, and their pickled form."""

import math
import numbers
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, check_array
from sklearn.utils.validation import check_is_fitted, validate_data

PICKLE_VERSION = 1
SPARSE = ("csr", "csc")


class LinearEstimator(BaseEstimator):
    """A model whose scores are `X @ coef_.T + intercept_`."""

    coef_: Any
    intercept_: Any
    fit_intercept: bool
    max_iter: int
    tol: float

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_pickle_version": PICKLE_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("_pickle_version")
        if version > PICKLE_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was pickled in format {version}, and this release "
                f"reads formats up to {PICKLE_VERSION}. Upgrade pdncg-jax."
            )
        super().__setstate__(state)

    def _check_options(self, *flags: str) -> None:
        check_number("tol", self.tol, 0)
        check_number("max_iter", self.max_iter, 1, whole=True)
        for name in ("fit_intercept", *flags):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise TypeError(f"{name} must be True or False, but was {value!r}.")

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=SPARSE, reset=False)
        scores = X @ self.coef_.T
        return (scores if isinstance(scores, np.ndarray) else scores.toarray()) + self.intercept_


def check_number(
    name: str, value: Any, least: float, most: float = math.inf, *, whole: bool = False
) -> None:
    """Refuse a parameter that is not a finite number from `least` to `most`."""
    wanted = "an integer" if whole else "a finite number"
    wanted += f" of at least {least}" if most == math.inf else f" from {least} to {most}"
    message = f"{name} must be {wanted}, but was {value!r}."
    if not isinstance(value, numbers.Integral if whole else numbers.Real):
        raise TypeError(message)
    if not (least <= float(value) <= most and math.isfinite(value)):
        raise ValueError(message)


def check_grid(name: str, values: Any, most: float = math.inf) -> np.ndarray:
    """The values of a parameter to try, each from 0 to `most`."""
    grid = np.array(values, dtype=float)
    if grid.ndim != 1 or not grid.size or not ((grid >= 0) & (grid <= most)).all():
        raise ValueError(f"{name} must list numbers from 0 to {most}, but was {values!r}.")
    return grid


def check_weights(sample_weight: Any, rows: int) -> np.ndarray:
    """A weight for each row, from None, a number or an array."""
    if sample_weight is None or isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(rows, 1.0 if sample_weight is None else sample_weight)
    weights = check_array(
        sample_weight,
        ensure_2d=False,
        dtype=np.float64,
        ensure_non_negative=True,
        input_name="sample_weight",
    )
    if weights.shape != (rows,):
        raise ValueError(f"sample_weight must have shape ({rows},), but had {weights.shape}.")
    if not weights.any():
        raise ValueError("sample_weight must have a weight that is not zero, but all were zero.")
    return weights


def training_weights(weights: np.ndarray, train: np.ndarray) -> np.ndarray:
    """Zero outside the rows of `train`, so that every fold has one shape and compiles once."""
    kept = weights * np.bincount(np.arange(len(weights))[train], minlength=len(weights))
    if not kept.any():
        raise ValueError("cv must leave some weight to train on, but a fold's was all zero.")
    return kept
