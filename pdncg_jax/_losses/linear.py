"""A loss of `A @ x`, as users hold it and as the drivers take it apart."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from pdncg_jax._arrays import Array, namespace, pytree, static
from pdncg_jax._compat import entry_point
from pdncg_jax._losses.model import Model
from pdncg_jax._losses.rows import Rows
from pdncg_jax._matrices.inputs import Matrix, as_operator
from pdncg_jax._matrices.operators import Operator, WithIntercept


@pytree
class LinearLoss:
    """`rows(A @ x) + l2 / 2 * |x|^2`: a callable pytree, to pass to `pdncg` as `phi`.

    Calling it, `shape` and `predict` are public. Its other attributes are private.
    """

    matrix: Matrix
    rows: Any  # a callable pytree of the scores
    l2: Array | None  # broadcasts to `shape`
    valid: Array  # whether the values passed the checks that could not raise under `jit`
    outputs: tuple[int, ...] = static(())
    intercept: bool = static(False)
    by_row: bool = static(True)  # `rows` is known to be a sum over rows
    wide_rows: Any = None  # a user's `rows` traced in float64, if `rows` takes float32

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `x`. An intercept is its last entry, or row."""
        return (self.matrix.shape[1] + self.intercept, *self.outputs)

    @entry_point
    def __call__(self, x: Array) -> Array:
        x = self._flat(x)
        return self.for_type(x.dtype).model(x.dtype)(x)

    @entry_point
    def predict(self, x: Array) -> Array:
        """The scores `A @ x`, plus the intercept."""
        x = self._flat(x)
        return self.model(x.dtype).push(x)

    def for_type(self, dtype: Any) -> "LinearLoss":
        """The loss with only those `rows` that take scores of this type without rounding them."""
        if self.wide_rows is None:
            return self
        rows = self.wide_rows if dtype == np.float64 else self.rows
        return replace(self, rows=rows, wide_rows=None)

    def model(self, dtype: Any) -> Model:
        operator: Operator = as_operator(self.matrix)
        operator = WithIntercept(operator) if self.intercept else operator
        user_defined = not isinstance(self.rows, Rows)
        rows, l2 = self.rows_as(dtype), self.flat_l2(dtype)
        return Model(operator, rows, l2, self.outputs, self.by_row, user_defined)

    def rows_as(self, dtype: Any) -> Any:
        if not isinstance(self.rows, Rows):
            return self.rows
        fields = vars(self.rows).items()
        return type(self.rows)(**{k: namespace(v).asarray(v, dtype) for k, v in fields})

    def flat_l2(self, dtype: Any) -> Array | None:
        if self.l2 is None:
            return None
        xp = namespace(self.l2)
        return xp.broadcast_to(xp.asarray(self.l2, dtype), self.shape).ravel()

    def require_shape(self, shape: tuple[int, ...], name: str) -> None:
        if shape != self.shape and not (shape == () and self.shape == (1,)):
            rows, columns = self.matrix.shape
            extra = " and the loss has an intercept" if self.intercept else ""
            raise ValueError(
                f"{name} has shape {shape}, but it must have shape {self.shape}, because A is "
                f"{rows} x {columns}{extra}."
            )

    def _flat(self, x: Array) -> Array:
        x = jnp.asarray(x)
        self.require_shape(np.shape(x), "x")
        return x.ravel().astype(jnp.result_type(x, float))
