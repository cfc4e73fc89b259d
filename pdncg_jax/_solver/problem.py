"""A problem as the solver gets it: flat, checked, and a pytree."""

from dataclasses import replace
from functools import cached_property

import jax
import numpy as np

from pdncg_jax._arrays import Array, Flag, is_concrete, pytree, static
from pdncg_jax._losses.linear import LinearLoss
from pdncg_jax._losses.model import is_cornered
from pdncg_jax._matrices.bands import Band
from pdncg_jax._penalties.concave import Concave
from pdncg_jax._penalties.equality import Equality
from pdncg_jax._penalties.norms import Penalty
from pdncg_jax._tracing.tracing import Traced


@pytree
class Problem:
    loss: LinearLoss | Traced
    penalty: Penalty
    x0: Array
    mu: Array  # 0 for the exact problem
    tol: Array
    valid: Flag  # whether the traced values are: at all points of the path, or at each
    scales: Array  # (points, ...): each point multiplies tau by its row
    hints: tuple[Traced | None, Traced | None]  # the user's Hessian diagonal and preconditioner
    smoothed: bool = static()
    max_steps: int = static()
    history: bool = static()
    progress: str = static()  # what to show: "steps", "points" or nothing
    recognise: bool = static()
    concave: Concave | None = None  # bends `penalty`, which is then an l1 norm
    equality: Equality | None = None
    convex: bool = static(True)  # else the solve descends from `x0` to a stationary point
    band: Band | None = static(None)  # of the matrix, if that was known before it was traced
    vectorised: bool = static(False)  # under `vmap`, where every branch of the program is taken

    @cached_property
    def is_known(self) -> bool:
        """Whether every value is, as in an eager call."""
        return is_concrete(self)

    @property
    def cornered(self) -> bool:
        """Whether the loss has corners."""
        return is_cornered(getattr(self.loss, "rows", None))

    def reordered(self, order: np.ndarray | None) -> "Problem":
        """In the order of a recognised matrix's columns. The penalty is separable."""
        if order is None:
            return self
        penalty, x0 = jax.tree.map(lambda array: array[order], (self.penalty, self.x0))
        scales = self.scales[..., order] if self.scales.shape[-1] > 1 else self.scales
        equality = self.equality and self.equality.reordered(order)
        return replace(self, penalty=penalty, x0=x0, scales=scales, equality=equality)

    def relief(self, x: Array) -> Array:
        """What a concave penalty adds to `penalty`."""
        return self.concave.relief(self.penalty, x) if self.concave else np.zeros((), x.dtype)

    def phi(self, x: Array) -> Array:
        loss = self.loss.model(x.dtype) if isinstance(self.loss, LinearLoss) else self.loss
        return loss(x).astype(x.dtype)
