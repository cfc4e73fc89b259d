"""The losses with a corner in each row: `quantile` and `hinge`."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from pdncg_jax._arrays import Array, namespace, pytree
from pdncg_jax._compat import entry_point
from pdncg_jax._losses.data import Data, as_scalar
from pdncg_jax._losses.linear import LinearLoss
from pdncg_jax._losses.rows import Rows


@pytree
class Pinball(Rows):
    """A row has the slope `-q` below its target and `1 - q` above. A hinge's `q` is 0 or 1.

    Its `dual` point is given by the shares of those two slopes, which add up to 2.
    """

    targets: Array
    weights: Array
    q: Array
    cornered = True

    @property
    def two_sided(self) -> Array:
        """Whether rounding leaves a fitted row some loss. A hinge can stay on its flat side."""
        return (self.q > 0) & (self.q < 1)

    def losses(self, z: Array) -> Array:
        return jnp.maximum(self.q * (self.targets - z), (self.q - 1) * (self.targets - z))

    def slope(self, dual: Array) -> Array:
        return self.weights * ((1 - self.q) * dual[1] - self.q * dual[0]) / 2

    def force(self, dual: Array) -> Array:
        """The size of the terms of `slope`, and so of its rounding."""
        return self.weights * ((1 - self.q) * dual[1] + self.q * dual[0]) / 2

    def gap(self, z: Array, dual: Array) -> Array:
        """The Fenchel-Young gap."""
        r = self._scores(z) - self.targets
        return self._sum(jnp.maximum(dual[0] * r, -dual[1] * r)) / 2

    def corners(self) -> Array:
        """Each row is this multiple of an absolute value, plus a linear term."""
        return namespace(self.weights).broadcast_to(self.weights / 2, self.targets.shape)


@entry_point
def quantile(
    A: Any,
    b: Any,
    q: Any = 0.5,
    *,
    sample_weight: Any = None,
    l2: Any = 0.0,
    intercept: bool = False,
) -> LinearLoss:
    """The loss `sum(max(q * r, (q - 1) * r))` of quantile regression, with `r = b - A @ x`.

    Its corners are not smoothed. At `q=0.5` it is half the sum of the absolute residuals.

    Args:
        b: A target for each row.
        q: The share of the targets that are to lie below the fit, strictly between 0 and 1.
        A, sample_weight, l2, intercept: As for `least_squares`.

    >>> float(quantile([[1.0], [2.0]], [4.0, -2.0], q=0.75)(jnp.zeros(1)))  # 3 + 0.5
    3.5
    """
    data = Data(A, sample_weight)
    b, share = data.per_row(b, "b"), as_scalar(q, "q")
    message = f"q must be strictly between 0 and 1, but it is {q}."
    data.require(lambda: (share > 0) & (share < 1), share, message)
    return data.loss(Pinball(b, data.weights, share), l2, intercept)


@entry_point
def hinge(
    A: Any, y: Any, *, sample_weight: Any = None, l2: Any = 0.0, intercept: bool = False
) -> LinearLoss:
    """The loss `sum(max(0, 1 - y * (A @ x)))` of a support vector machine. It is not smoothed.

    Args:
        y: A label for each row, as for `logistic`.
        A, sample_weight, l2, intercept: As for `least_squares`.

    >>> float(hinge([[1.0], [2.0]], [0, 1])(jnp.ones(1)))
    2.0
    """
    data = Data(A, sample_weight)
    signs = data.signs(y)
    return data.loss(Pinball(signs, data.weights, signs > np.int8(0)), l2, intercept)
