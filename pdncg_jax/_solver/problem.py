"""A problem as the solver gets it: flat, checked, and a pytree."""

from pdncg_jax._arrays import Array, pytree, static
from pdncg_jax._losses.linear import LinearLoss
from pdncg_jax._penalties.norms import Penalty
from pdncg_jax._tracing.tracing import Traced


@pytree
class Problem:
    loss: LinearLoss | Traced
    penalty: Penalty
    x0: Array
    mu: Array  # 0 for the exact problem
    tol: Array
    valid: Array  # whether the traced values are
    hints: tuple[Traced | None, Traced | None]  # the user's Hessian diagonal and preconditioner
    smoothed: bool = static()
    max_steps: int = static()
    history: bool = static()
    progress: bool = static()
    recognise: bool = static()

    def phi(self, x: Array) -> Array:
        loss = self.loss.model(x.dtype) if isinstance(self.loss, LinearLoss) else self.loss
        return loss(x).astype(x.dtype)
