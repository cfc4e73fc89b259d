"""What the estimators share: checks of their input, their scores, and their pickled form."""

import math
import numbers
from typing import Any, ClassVar

import numpy as np
import scipy.sparse
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, check_array
from sklearn.utils.validation import check_is_fitted, validate_data

PICKLE_VERSION = 3
SPARSE = ("csr", "csc")
# The best intercept of a class without weight, or of counts that are all zero, is minus infinity.
# This one's exp is 0 too.
ABSENT = -1e3


class ParameterError(ValueError, TypeError):
    """A bad parameter. Like scikit-learn's error, it is caught as either kind."""


class LinearEstimator(BaseEstimator):
    """A model whose scores are `X @ coef_.T + intercept_`."""

    coef_: Any
    intercept_: Any
    fit_intercept: bool
    max_iter: int
    tol: float
    # The parameters that formats 1 and 2 lack, with the values that held for those models.
    _since_format_3: ClassVar[dict[str, Any]] = {}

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
        # In format 1 these penalties, the first of them the default, followed the l1 ratio.
        if version == 1 and state.get("penalty") in ("l1", "deprecated"):
            state["penalty"] = "auto"
        super().__setstate__(self._since_format_3 | state if version < 3 else state)

    def _check_flags(self, *names: str) -> None:
        for name in ("fit_intercept", *names):
            check_flag(name, getattr(self, name))

    def _start(self, outputs: int, columns: int) -> np.ndarray:
        """A row of coefficients for each output, ending in its intercept, to start a fit from.

        With `warm_start` they are `coef_` and `intercept_`, as far as those are set and fit.
        """
        start = np.zeros((outputs, columns + 1))
        if getattr(self, "warm_start", False) and hasattr(self, "coef_"):
            coef = self.coef_.toarray() if scipy.sparse.issparse(self.coef_) else self.coef_
            intercept = getattr(self, "intercept_", 0.0) if self.fit_intercept else 0.0
            if np.atleast_2d(coef).shape == (outputs, columns):
                start[:, :-1] = coef
                start[:, -1] = np.ravel(intercept) if np.size(intercept) in (1, outputs) else 0.0
        start[abs(start[:, -1]) == -ABSENT, -1] = 0.0
        return start

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=SPARSE, reset=False)
        scores = X @ self.coef_.T
        return (scores if isinstance(scores, np.ndarray) else scores.toarray()) + self.intercept_


def check_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ParameterError(f"{name} must be True or False, but was {value!r}.")


def check_number(
    name: str, value: Any, least: float, most: float = math.inf, *, whole: bool = False
) -> None:
    """Refuse a parameter that is not a finite number from `least` to `most`."""
    wanted = "an integer" if whole else "a finite number"
    wanted += f" of at least {least}" if most == math.inf else f" from {least} to {most}"
    message = f"{name} must be {wanted}, but was {value!r}."
    if not isinstance(value, numbers.Integral if whole else numbers.Real):
        raise ParameterError(message)
    if not (least <= float(value) <= most and math.isfinite(value)):
        raise ParameterError(message)


def check_grid(name: str, values: Any, most: float = math.inf) -> np.ndarray:
    """The values of a parameter to try, each from 0 to `most`."""
    message = f"{name} must list numbers from 0 to {most}, but was {values!r}."
    try:
        grid = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise ParameterError(message) from None
    if grid.ndim != 1 or not grid.size or not ((grid >= 0) & (grid <= most)).all():
        raise ParameterError(message)
    return grid


def check_weights(sample_weight: Any, rows: int) -> np.ndarray:
    """A weight for each row, from None, a number or an array."""
    if sample_weight is None:
        return np.ones(rows)
    if isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(rows, sample_weight)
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
