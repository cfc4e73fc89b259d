"""Checks the data of a built-in loss, and puts the loss together."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from pdncg_jax._arrays import Array, Flag, along_rows, is_concrete, namespace
from pdncg_jax._losses import rows as kinds
from pdncg_jax._losses.frames import Names
from pdncg_jax._losses.linear import LinearLoss
from pdncg_jax._losses.matrix_free import LinearMap
from pdncg_jax._losses.model import is_coupled
from pdncg_jax._matrices.inputs import Sparse, as_matrix, as_numbers, as_real, require_finite
from pdncg_jax._matrices.sharded import ShardedMatrix
from pdncg_jax._matrices.tables import column_names


def as_scalar(value: Any, name: str) -> Array:
    array = as_real(value, name)
    if array.shape:
        raise ValueError(f"{name} must be a scalar, but it has shape {array.shape}.")
    return array


def numbered(labels: Any) -> Any:
    """Labels that are strings, as their places in sorted order. Others are left alone."""
    if isinstance(labels, jax.Array) or not is_concrete(labels):
        return labels
    array = np.asarray(labels)
    if array.dtype.kind not in "OSU":
        return labels
    named = [isinstance(label, str | bytes) for label in array.flat]
    if any(named) and not all(named):
        raise ValueError(
            f"y mixes strings with other values, such as {array.flat[named.index(False)]}."
        )
    return np.unique(array, return_inverse=True)[1] if all(named) else labels


class Data:
    """Checks the arguments of a loss: by raising if their values are known, else by a flag."""

    def __init__(self, A: Any, sample_weight: Any, real: bool = True) -> None:
        """Unless they must be `real`, the matrix and the targets may be complex."""
        A, counted = (A.matrix, A.weights) if isinstance(A, ShardedMatrix) else (A, None)
        self.matrix: Any = A
        self.names = Names(column_names(A))
        self.valid: Flag
        self.valid, self.real = np.True_, real
        self.weighted = sample_weight is not None or counted is not None
        if not isinstance(A, LinearMap):
            self.matrix = as_matrix(A, real=real)
            if isinstance(self.matrix, Sparse):  # the loss may become an argument of a `jit`
                self.matrix = self.matrix.with_band()
            require_finite(self.matrix, "A")
        elif real and A.dtype.kind == "c":
            raise TypeError("A must give real scores in any loss but least_squares, not complex.")
        weights: Array = np.ones((), np.float32)
        self.weights = weights
        if sample_weight is not None:
            self.weights = weights = self.per_row(sample_weight, "sample_weight", True)
            message = "sample_weight must not be negative, nor all zero."
            self.require(lambda: (weights >= 0).all() & (weights > 0).any(), weights, message)
        if counted is not None:  # padding counts for nothing
            self.weights = counted if sample_weight is None else counted * weights

    def require(self, test: Callable[[], Flag], value: Any, message: str) -> None:
        if not is_concrete(value):
            self.valid &= test()
            return
        with jax.ensure_compile_time_eval():
            if not test():
                raise ValueError(message)

    def per_row(self, value: Any, name: str, scalar: bool = False, tasks: bool = False) -> Array:
        array, count = as_numbers(value, name, self.real or not tasks), self.matrix.shape[0]
        array = self.matrix.by_row(array) if isinstance(self.matrix, LinearMap) else array
        fits = array.shape[:1] == (count,) and array.ndim <= 1 + tasks and array.size
        if not (fits or (scalar and not array.shape)):
            shape = self.matrix.rows if isinstance(self.matrix, LinearMap) else (count,)
            raise ValueError(
                f"{name} has shape {np.shape(value)}, but it must have shape {shape}, with one "
                f"entry for each row of A."
            )
        require_finite(array, name)
        return array

    def offset(self, value: Any) -> Array:
        return np.zeros((), np.float32) if value is None else self.per_row(value, "offset", True)

    def signs(self, labels: Any) -> Array:
        y = self.per_row(numbered(labels), "y")
        with jax.ensure_compile_time_eval():
            low, high = y.min(), y.max()
            message = "y holds only one class, but two are needed."
            self.require(lambda: low < high, y, message)
            message = "y holds more than two classes. For many classes, use multinomial."
            self.require(lambda: ((y == low) | (y == high)).all(), y, message)
            return namespace(y).where(y == high, np.int8(1), np.int8(-1))

    def loss(
        self, rows: Any, l2: Any, intercept: bool, outputs: tuple[int, ...] = ()
    ) -> LinearLoss:
        if not isinstance(intercept, bool | np.bool_):
            raise TypeError(f"intercept must be True or False, but it is {intercept!r}.")
        ridge: Any
        ridge, columns = as_real(l2, "l2"), self.matrix.shape[1:]
        shape = (*columns, *outputs)
        if isinstance(self.matrix, LinearMap):
            columns, shape = self.matrix.domain, self.matrix.unknowns(outputs, intercept)
        if ridge.shape not in ((), columns):
            raise ValueError(f"l2 has shape {ridge.shape}, but must have shape () or {columns}.")
        message = f"l2 must be finite and not negative, but it is {l2}."
        self.require(lambda: ((ridge >= 0) & (ridge < np.inf)).all(), ridge, message)
        if isinstance(ridge, np.ndarray) and not ridge.any():
            ridge = None
        else:
            xp, margins = namespace(ridge), [(0, int(intercept))] + [(0, 0)] * (len(columns) - 1)
            ridge = xp.pad(xp.broadcast_to(ridge, columns), margins)
            ridge = along_rows(ridge, np.empty((0, *shape[1:])))
        known = isinstance(rows, kinds.Rows) and not is_coupled(rows)
        phi = LinearLoss(self.matrix, rows, ridge, self.valid, outputs, bool(intercept), known)
        return phi.named(self.names)
