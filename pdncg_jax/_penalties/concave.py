"""MCP and SCAD: l1 norms whose weights drop as their coordinates grow.

Either is the least, over `0 <= drop <= tau`, of `(tau - drop) * |x|` plus the cost of that drop.
So every choice of drops gives a weighted l1 norm that lies above the penalty.
"""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from pdncg_jax._arrays import Array, Flag, is_concrete, namespace, pytree, static
from pdncg_jax._losses.data import as_scalar
from pdncg_jax._penalties.groups import PenaltySpec, Weigh, moduli
from pdncg_jax._penalties.norms import Penalty
from pdncg_jax._tracing.layout import Layout


@pytree
class Concave(PenaltySpec):
    """The slope is `tau` up to `knee * tau`, and then falls evenly to zero at `gamma * tau`."""

    gamma: Array
    knee: int = static()

    takes_complex: ClassVar[bool] = True

    def bind(self, weigh: Weigh, layout: Layout, intercepts: int) -> tuple[Penalty, Flag]:
        """The l1 norm that touches the penalty at zero."""
        return moduli(weigh(None), layout), self.valid

    @property
    def valid(self) -> Array:
        return (self.gamma > 2 * self.knee) & (self.gamma < np.inf)

    def for_type(self, dtype: Any) -> "Concave":
        xp = np if is_concrete(self.gamma) else jnp
        return Concave(xp.asarray(self.gamma, dtype), self.knee)

    def drop(self, tau: Array, size: Array) -> Array:
        """How far below a finite `tau` the slope is at this size."""
        fall = (size - self.knee * tau) / (self.gamma - self.knee)
        xp = namespace(fall)
        return xp.where(fall <= 0, 0, xp.where(fall < tau, fall, tau))

    def cost(self, tau: Array, drop: Array) -> Array:
        return drop * (self.knee * tau + (self.gamma - self.knee) * drop / 2)

    def relief(self, penalty: Penalty, x: Array) -> Array:
        """The penalty less its l1 norm. This is concave, and has a gradient everywhere."""
        nonzero = penalty.norm(x) > 0
        size = jnp.where(nonzero, penalty.norm(jnp.where(nonzero, x, 1)), 0)
        drop = self.drop(penalty.tau, size)
        return penalty.total(self.cost(penalty.tau, drop) - drop * size)


def mcp(gamma: Any = 3.0) -> PenaltySpec:
    """The minimax concave penalty, which does not shrink large coefficients.

    An entry of size `t` costs `tau * t - t**2 / (2 * gamma)` up to `t = gamma * tau`, and
    `gamma * tau**2 / 2` beyond. The problem is not convex, so the answer depends on `x0`, and
    `converged` means that it is a stationary point.

    Args:
        gamma: A positive scalar. The larger it is, the nearer the penalty is to the l1 norm. The
            default suits a loss whose Hessian has ones on its diagonal.

    >>> from pdncg_jax import pdncg
    >>> b = jnp.array([0.5, 2.0, 4.0])
    >>> phi = lambda x: jnp.sum((x - b) ** 2) / 2
    >>> pdncg(phi, jnp.zeros(3), 1.0, penalty=mcp()).x.round(3).tolist()
    [0.0, 1.5, 4.0]
    """
    return _checked(gamma, knee=0)


def scad(gamma: Any = 3.7) -> PenaltySpec:
    """The smoothly clipped absolute deviation, which does not shrink large coefficients.

    An entry of size `t` costs `tau * t` up to `t = tau`, then `(2 * gamma * tau * t - t**2 -
    tau**2) / (2 * (gamma - 1))` up to `t = gamma * tau`, and `(gamma + 1) * tau**2 / 2` beyond.
    Otherwise as `mcp`.

    Args:
        gamma: A scalar above 2.

    >>> from pdncg_jax import pdncg
    >>> b = jnp.array([0.5, 1.5, 4.0])
    >>> phi = lambda x: jnp.sum((x - b) ** 2) / 2
    >>> pdncg(phi, jnp.zeros(3), 1.0, penalty=scad()).x.round(3).tolist()
    [0.0, 0.5, 4.0]
    """
    return _checked(gamma, knee=1)


def _checked(gamma: Any, knee: int) -> Concave:
    value = as_scalar(gamma, "gamma")
    spec = Concave(np.asarray(value) if is_concrete(value) else value, knee)
    if is_concrete(spec) and not spec.valid:
        raise ValueError(f"gamma must be finite and above {2 * knee}, but it is {gamma}.")
    return spec
