"""A loss of `A @ x`, as users hold it and as the drivers take it apart."""

from dataclasses import replace
from math import prod
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from pdncg_jax._arrays import Array, Flag, namespace, pytree, static
from pdncg_jax._compat import entry_point
from pdncg_jax._losses.frames import Names, aligned
from pdncg_jax._losses.matrix_free import LinearMap
from pdncg_jax._losses.model import Model
from pdncg_jax._losses.prediction import other_rows, scores
from pdncg_jax._losses.rows import Rows, Squares
from pdncg_jax._matrices.inputs import Matrix, as_operator
from pdncg_jax._matrices.operators import Operator, WithIntercept
from pdncg_jax._matrices.pairs import is_complex, paired, real_matrix, split


@pytree
class LinearLoss:
    """`rows(A @ x) + l2 / 2 * |x|^2`: a callable pytree, to pass to `pdncg` as `phi`.

    Calling it, `shape` and `predict` are public. Its other attributes are private. The solver sees
    only what `for_type` makes of it, in which all is real.
    """

    matrix: Matrix  # or a `LinearMap`
    rows: Any  # a callable pytree of the scores
    l2: Array | None  # broadcasts to `shape`
    valid: Flag  # whether the values passed the checks that could not raise under `jit`
    outputs: tuple[int, ...] = static(())
    intercept: bool = static(False)
    by_row: bool = static(True)  # `rows` is known to be a sum over rows
    wide_rows: Any = None  # a user's `rows` traced in float64, if `rows` takes float32
    absorbed: int = static(0)  # intercepts that have become the last columns of the matrix
    linear_term: Array | None = None  # the flat coefficients of a user's linear term
    cohort: Any = None  # what Cox's baseline hazard needs, and the solver does not

    # No part of the pytree, or `jit` would compile for each set of names. A copy has None.
    names: ClassVar[Names | None] = None

    def named(self, names: Names) -> "LinearLoss":
        """Give a loss that has just been made its names."""
        vars(self)["names"] = names
        return self

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `x`. An intercept is its last entry, or row."""
        if isinstance(self.matrix, LinearMap):
            return self.matrix.unknowns(self.outputs, self.intercept)
        return (self.matrix.shape[1] + self.intercept, *self.outputs)

    @property
    def intercepts(self) -> int:
        """How many of the last coordinates of the flat `x` are never penalised."""
        return self.intercept * prod(self.outputs) + self.absorbed

    @property
    def complex(self) -> bool:
        """Whether the matrix or the targets are."""
        squares = isinstance(self.rows, Squares)
        return squares and (is_complex(self.matrix) or is_complex(self.rows.targets))

    @entry_point
    def __call__(self, x: Array) -> Array:
        x, flat = self._checked(x)
        return self.for_type(x.dtype).model(flat.dtype)(flat)

    @entry_point
    def predict(self, x: Array, A: Any = None) -> Array:
        """The scores `A @ x`, plus the intercept. They never include an offset.

        Args:
            x: A solution, or a stack of them such as `path` gives, whose axes then come first.
            A: The rows to score, in any form that a loss takes. By default, the loss's own. If
                both this and the loss's own are data frames, columns are matched by name.
        """
        if hasattr(x, "_fields"):
            raise TypeError(f"x must be an array, such as result.x, not a {type(x).__name__}.")
        x = jnp.asarray(x)
        depth = max(x.ndim - len(self.shape), 0)
        if x.shape[depth:] != self.shape:
            self.require_shape(x.shape, "x")
        x, matrix = x.reshape(x.shape[:depth] + self.shape), self.matrix
        if A is not None:
            slopes = self.shape[0] - self.intercept, *self.shape[1:]
            real = not isinstance(self.rows, Squares)
            matrix = other_rows(aligned(A, self.names), slopes, self.outputs, self.intercept, real)
        kind = complex if self.complex and not isinstance(matrix, LinearMap) else float
        return scores(matrix, x.astype(jnp.result_type(x, kind)), self.intercept, depth)

    def for_type(self, dtype: Any, axes: frozenset[Any] = frozenset()) -> "LinearLoss":
        """The real loss of the flat form of an `x` of this type, which varies over `axes`.

        It has only those `rows` that take its scores without rounding them.
        """
        loss, complex_x = self, np.dtype(dtype).kind == "c"
        if self.cohort is not None:
            loss = replace(self, cohort=None)
        if self.wide_rows is not None:
            rows = self.wide_rows if np.finfo(dtype).bits == 64 else self.rows
            loss = replace(self, rows=rows, wide_rows=None)
        if isinstance(self.matrix, LinearMap):
            return loss._with_function(dtype, axes)
        return loss._with_pairs(complex_x) if complex_x or self.complex else loss

    def _with_function(self, dtype: Any, axes: frozenset[Any]) -> "LinearLoss":
        given = self.outputs, self.intercept, dtype, self.complex, axes
        function, pairs, valid = self.matrix.bind(*given)
        rows, l2 = self._paired_rows() if pairs else self.rows, self.l2
        if l2 is not None:
            l2 = namespace(l2).broadcast_to(l2, self.shape)
            l2 = (l2 if l2.size == function.size else paired(l2, l2)).ravel()
        absorbed = self.intercept * function.size // self.shape[0]
        return LinearLoss(function, rows, l2, self.valid & valid, by_row=False, absorbed=absorbed)

    def _with_pairs(self, complex_x: bool) -> "LinearLoss":
        rows, l2, width = self._paired_rows(), self.l2, prod(self.outputs) * (1 + complex_x)
        if complex_x and not is_complex(self.matrix):  # the two parts are two tasks
            rows = Squares(rows.targets.reshape(-1, width), self.rows.weights)
            l2 = None if l2 is None else l2.reshape(-1, 1)
            return replace(self, rows=rows, l2=l2, outputs=(width,))
        matrix = real_matrix(self.matrix, self.intercept, complex_x)
        l2 = paired(l2, l2) if complex_x and l2 is not None else l2
        absorbed = self.intercept * width
        return LinearLoss(matrix, rows, l2, self.valid, self.outputs, absorbed=absorbed)

    def _paired_rows(self) -> Squares:
        if not isinstance(self.rows, Squares):
            raise TypeError(
                "Only least_squares takes complex scores, but x or the operator makes these "
                "complex. Use a real x0, or write the loss as a function of x."
            )
        weights = self.rows.weights
        weights = paired(weights, weights) if weights.shape else weights
        return Squares(split(self.rows.targets), weights)

    def model(self, dtype: Any) -> Model:
        operator: Operator = as_operator(self.matrix)
        operator = WithIntercept(operator) if self.intercept else operator
        user_defined = not isinstance(self.rows, Rows)
        rows, l2 = self.rows_as(dtype), self.flat_l2(dtype)
        return Model(operator, rows, l2, self.outputs, self.by_row, user_defined, self.linear_term)

    def rows_as(self, dtype: Any) -> Any:
        return self.rows.astype(dtype) if isinstance(self.rows, Rows) else self.rows

    def flat_l2(self, dtype: Any) -> Array | None:
        if self.l2 is None:
            return None
        xp = namespace(self.l2)
        return xp.broadcast_to(xp.asarray(self.l2, dtype), self.shape).ravel()

    def require_shape(self, shape: tuple[int, ...], name: str) -> None:
        if shape != self.shape and not (shape == () and self.shape == (1,)):
            A = "is {} x {}".format(*self.matrix.shape)
            A = f"takes shape {self.matrix.domain}" if isinstance(self.matrix, LinearMap) else A
            extra = " and the loss has an intercept" if self.intercept else ""
            raise ValueError(
                f"{name} has shape {shape}, but it must have shape {self.shape}, because A "
                f"{A}{extra}."
            )

    def _checked(self, x: Array) -> tuple[Array, Array]:
        """`x` in a float type, and its flat real form."""
        x = jnp.asarray(x)
        self.require_shape(np.shape(x), "x")
        x = x.reshape(self.shape).astype(jnp.result_type(x, float))
        return x, (split(x) if is_complex(x) else x).ravel()
