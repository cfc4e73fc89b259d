"""A problem whose columns are divided by their scales, and the way back to the data's units."""

from dataclasses import replace
from enum import Enum
from typing import Any

import numpy as np

from pdncg_jax._api.arguments import pose
from pdncg_jax._arrays import along_rows
from pdncg_jax._losses.linear import LinearLoss
from pdncg_jax._losses.matrix_free import LinearMap
from pdncg_jax._matrices.scales import column_scales, divided


class Scaling(Enum):
    """The command's further value for `standardise`. It is not public."""

    UNCENTRED = "to a root mean square of 1"


def check_standardise(standardise: Any, phi: LinearLoss) -> None:
    if not isinstance(standardise, bool | np.bool_ | Scaling):
        raise TypeError(f"standardise must be True or False, but was {standardise!r}.")
    if standardise and isinstance(phi.matrix, LinearMap):
        raise ValueError(
            "standardise needs the columns of a matrix, but A is an operator. Scale x inside the "
            "operator, or pass weights."
        )


class Units:
    """Those in which the columns of `phi` are standardised, if its rows count by `weights`.

    The columns are divided, since no weights on a penalty would do the same for groups, MCP or
    total variation. They are not shifted: that would fill a sparse matrix, and change the model
    if it has no intercept.
    """

    def __init__(
        self, phi: LinearLoss, x0: np.ndarray, bounds: Any, weights: np.ndarray, standardise: Any
    ) -> None:
        self.bounds, self._scales, self._limits = bounds, None, None
        if not standardise:
            return
        self._scales = column_scales(phi.matrix, weights, standardise is not Scaling.UNCENTRED)
        factors = np.pad(self._scales, (0, int(phi.intercept)), constant_values=1)
        self._factors = along_rows(factors, x0).astype(x0.real.dtype)
        box = None if bounds is None else pose(phi, x0, 1.0, bounds=bounds)[0].penalty.box
        if box is not None:
            self._limits = [np.reshape(side, x0.shape) for side in (box.lower, box.upper)]
            self.bounds = tuple(np.asarray(side) * self._factors for side in self._limits)

    def loss(self, phi: LinearLoss) -> LinearLoss:
        if self._scales is None:
            return phi
        return replace(phi, matrix=divided(phi.matrix, self._scales))

    def restored(self, x: Any) -> np.ndarray:
        """A solution or a stack of them in the data's units. What was on a bound still is."""
        x = np.asarray(x)
        if self._scales is None:
            return x
        restored = x / self._factors
        if self._limits is None:
            return restored
        for side, limit in zip(self.bounds, self._limits, strict=True):
            restored = np.where(x == side, limit, restored)
        return restored.clip(*self._limits)
