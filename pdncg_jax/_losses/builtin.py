"""The built-in losses. Each is a sum over rows, not a mean."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdncg_jax._arrays import Array, along_rows, is_concrete, namespace
from pdncg_jax._compat import entry_point
from pdncg_jax._losses import rows as kinds
from pdncg_jax._losses.linear import LinearLoss
from pdncg_jax._matrices.inputs import Sparse, as_matrix, as_real, require_finite
from pdncg_jax._matrices.sharded import ShardedMatrix, distinct
from pdncg_jax._tracing.advice import advising
from pdncg_jax._tracing.tracing import trace


@entry_point
def least_squares(
    A: Any, b: Any, *, sample_weight: Any = None, l2: Any = 0.0, intercept: bool = False
) -> LinearLoss:
    """The loss `0.5 * |A @ x - b|^2`.

    Args:
        A: A NumPy or JAX array, a BCOO or BCSR matrix, or any SciPy sparse matrix. It is not
            copied, so do not change it while the loss is in use.
        b: One target for each row, or one column of targets for each task.
        sample_weight: A weight for each row. Whole numbers act like repeating the rows.
        l2: Adds `l2 / 2 * |x|^2`. A scalar, or a weight for each column.
        intercept: Gives `x` one more entry, at its end, which is added to every score and is
            never penalised.

    Returns:
        A callable pytree to pass as `phi`. Its `shape` is that of `x`, and `predict(x)` gives
        the scores.

    >>> float(least_squares([[1.0], [2.0]], [1.0, 2.0])(jnp.zeros(1)))
    2.5
    """
    data = _Data(A, sample_weight)
    b = data.per_row(b, "b", tasks=True)
    return data.loss(kinds.Squares(b, data.weights), l2, intercept, b.shape[1:])


@entry_point
def logistic(
    A: Any, y: Any, *, sample_weight: Any = None, l2: Any = 0.0, intercept: bool = False
) -> LinearLoss:
    """The loss `sum(log(1 + exp(-y * (A @ x))))`.

    `y` holds any two values, of which the larger counts as +1. Otherwise as `least_squares`.
    """
    data = _Data(A, sample_weight)
    return data.loss(kinds.Logistic(data.signs(y), data.weights), l2, intercept)


@entry_point
def poisson(
    A: Any,
    y: Any,
    offset: Any = None,
    *,
    sample_weight: Any = None,
    l2: Any = 0.0,
    intercept: bool = False,
) -> LinearLoss:
    """The loss `sum(exp(z) - y * z)` with `z = A @ x + offset`, for counts or rates `y >= 0`.

    `offset` is the logarithm of each row's exposure. Otherwise as `least_squares`.
    """
    data = _Data(A, sample_weight)
    y = data.per_row(y, "y")
    data.require(lambda: (y >= 0).all(), y, "y must not be negative for the Poisson loss.")
    offset = np.zeros((), np.float32) if offset is None else data.per_row(offset, "offset", True)
    return data.loss(kinds.Poisson(y, data.weights, offset), l2, intercept)


@entry_point
def huber(
    A: Any,
    b: Any,
    delta: Any = 1.0,
    *,
    sample_weight: Any = None,
    l2: Any = 0.0,
    intercept: bool = False,
) -> LinearLoss:
    """The loss `r**2 / 2` for residuals up to `delta`, and `delta * (|r| - delta / 2)` beyond.

    Otherwise as `least_squares`.
    """
    data = _Data(A, sample_weight)
    b, width = data.per_row(b, "b"), as_real(delta, "delta")
    if width.shape:
        raise ValueError(f"delta must be a scalar, but it has shape {width.shape}.")
    message = f"delta must be positive and finite, but it is {delta}."
    data.require(lambda: (width > 0) & (width < np.inf), width, message)
    return data.loss(kinds.Huber(b, data.weights, width), l2, intercept)


@entry_point
def squared_hinge(
    A: Any, y: Any, *, sample_weight: Any = None, l2: Any = 0.0, intercept: bool = False
) -> LinearLoss:
    """The loss `sum(max(0, 1 - y * (A @ x))**2)`. Labels are as in `logistic`."""
    data = _Data(A, sample_weight)
    return data.loss(kinds.SquaredHinge(data.signs(y), data.weights), l2, intercept)


@entry_point
def multinomial(
    A: Any,
    y: Any,
    *,
    n_classes: int | None = None,
    sample_weight: Any = None,
    l2: Any = 0.0,
    intercept: bool = False,
) -> LinearLoss:
    """The softmax cross-entropy of the scores `A @ x`, where `x` has one column for each class.

    The classes are the distinct values of `y` in rising order. With `n_classes`, which a traced
    `y` needs, they are 0 to `n_classes - 1`. Otherwise as `least_squares`.
    """
    data = _Data(A, sample_weight)
    if n_classes is not None and not isinstance(n_classes, Integral):
        raise TypeError(f"n_classes must be an integer, but it is {n_classes!r}.")
    if n_classes is not None and n_classes < 2:
        raise ValueError(f"n_classes must be at least 2, but it is {n_classes}.")
    y = data.per_row(_numbered(y) if n_classes is None else y, "y")
    if n_classes is None and not is_concrete(y):
        raise TypeError("y is traced, so its classes cannot be counted. Pass n_classes.")
    classes = distinct(y) if n_classes is None else np.arange(n_classes)
    if len(classes) < 2:
        raise ValueError(f"y holds only one class, {classes}, but at least two are needed.")
    hot = y[:, None] == classes
    message = f"y must hold whole numbers from 0 to {len(classes) - 1}."
    data.require(lambda: hot.any(axis=1).all(), hot, message)
    return data.loss(kinds.Multinomial(hot, data.weights), l2, intercept, (len(classes),))


@entry_point
def linear_model(
    A: Any,
    loss: Callable[[Array], Array],
    *,
    sample_weight: Any = None,
    l2: Any = 0.0,
    intercept: bool = False,
) -> LinearLoss:
    """The loss `sum(loss(A @ x))`, where `loss` maps the scores to one convex loss for each row.

    Otherwise as `least_squares`.

    >>> b = jnp.array([1.0, 2.0])
    >>> phi = linear_model([[1.0], [2.0]], lambda z: jnp.cosh(z - b))
    >>> float(phi(jnp.ones(1)))
    2.0
    """
    if not callable(loss):
        raise TypeError(f"loss must be a function of the scores, but it is {loss!r}.")
    data = _Data(A, sample_weight)
    count, matrix = data.matrix.shape[0], data.matrix

    def total(z: Array) -> Array:
        with advising("loss"):
            values = jnp.asarray(loss(z))
        if values.shape != (count,) and (values.shape or data.weighted):
            raise ValueError(
                f"loss must return one value for each of the {count} rows, but it returned shape "
                f"{values.shape}."
            )
        return jnp.sum(data.weights * values if data.weighted else values)

    dtype = jnp.result_type((matrix.values if isinstance(matrix, Sparse) else matrix).dtype, float)
    dtype, widest = jnp.promote_types(dtype, np.float32), jnp.result_type(float)
    phi = data.loss(trace(total, jax.ShapeDtypeStruct((count,), dtype)), l2, intercept)
    if dtype != widest:  # `x0` may yet be wider than `A`
        with suppress(TypeError, ValueError):  # `loss` may take float32 alone
            return replace(phi, wide_rows=trace(total, jax.ShapeDtypeStruct((count,), widest)))
    return phi


def _numbered(labels: Any) -> Any:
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


class _Data:
    """Checks the arguments of a loss: by raising if their values are known, else by a flag."""

    def __init__(self, A: Any, sample_weight: Any) -> None:
        A, counted = (A.matrix, A.weights) if isinstance(A, ShardedMatrix) else (A, None)
        self.matrix, self.valid = as_matrix(A), np.True_
        self.weighted = sample_weight is not None or counted is not None
        require_finite(self.matrix, "A")
        self.weights = weights = np.ones((), np.float32)
        if sample_weight is not None:
            self.weights = weights = self.per_row(sample_weight, "sample_weight", True)
            message = "sample_weight must not be negative, nor all zero."
            self.require(lambda: (weights >= 0).all() & (weights > 0).any(), weights, message)
        if counted is not None:  # padding counts for nothing
            self.weights = counted if sample_weight is None else counted * weights

    def require(self, test: Callable[[], Array], value: Array, message: str) -> None:
        if not is_concrete(value):
            self.valid &= test()
            return
        with jax.ensure_compile_time_eval():
            if not test():
                raise ValueError(message)

    def per_row(self, value: Any, name: str, scalar: bool = False, tasks: bool = False) -> Array:
        array, count = as_real(value, name), self.matrix.shape[0]
        fits = array.shape[:1] == (count,) and array.ndim <= 1 + tasks and array.size
        if not (fits or (scalar and not array.shape)):
            raise ValueError(
                f"{name} has shape {array.shape}, but it must have shape ({count},), with one "
                f"entry for each row of A."
            )
        require_finite(array, name)
        return array

    def signs(self, labels: Any) -> Array:
        y = self.per_row(_numbered(labels), "y")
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
        ridge, columns = as_real(l2, "l2"), self.matrix.shape[1]
        if ridge.shape not in ((), (columns,)):
            raise ValueError(f"l2 has shape {ridge.shape}, but must have shape () or ({columns},).")
        message = f"l2 must be finite and not negative, but it is {l2}."
        self.require(lambda: ((ridge >= 0) & (ridge < np.inf)).all(), ridge, message)
        if isinstance(ridge, np.ndarray) and not ridge.any():
            ridge = None
        else:
            xp = namespace(ridge)
            ridge = xp.pad(xp.broadcast_to(ridge, (columns,)), (0, int(intercept)))
            ridge = along_rows(ridge, np.empty((0, *outputs)))
        known = isinstance(rows, kinds.Rows)
        return LinearLoss(self.matrix, rows, ridge, self.valid, outputs, bool(intercept), known)
