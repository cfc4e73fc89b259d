"""The built-in losses. Each is a sum, not a mean."""

import logging
from collections.abc import Callable
from dataclasses import replace
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdncg_jax._arrays import Array, is_concrete
from pdncg_jax._compat import entry_point
from pdncg_jax._losses import rows as kinds
from pdncg_jax._losses.data import Data, as_scalar, numbered
from pdncg_jax._losses.linear import LinearLoss
from pdncg_jax._losses.matrix_free import LinearMap
from pdncg_jax._matrices.inputs import Sparse
from pdncg_jax._matrices.sharded import distinct
from pdncg_jax._tracing.advice import advising
from pdncg_jax._tracing.tracing import trace


@entry_point
def least_squares(
    A: Any, b: Any, *, sample_weight: Any = None, l2: Any = 0.0, intercept: bool = False
) -> LinearLoss:
    """The loss `0.5 * |A @ x - b|^2`.

    Args:
        A: A NumPy or JAX array, a data frame, a BCOO or BCSR matrix, or any SciPy sparse matrix.
            It is not copied, so do not change it while the loss is in use. Or an `operator`.
        b: One target for each row, or one column of targets for each task. In this loss alone,
            `A` and `b` may be complex. `x` is complex if `x0` is.
        sample_weight: A weight for each row. Whole numbers act like repeating the rows.
        l2: Adds `l2 / 2 * |x|^2`. A scalar, or a weight for each column.
        intercept: Gives `x` one more entry, at its end, which is added to every score and is
            never penalised.

    Returns:
        A callable pytree to pass as `phi`. Its `shape` is that of `x`, and `predict(x, A=None)`
        gives the scores of its own rows or of others.

    >>> float(least_squares([[1.0], [2.0]], [1.0, 2.0])(jnp.zeros(1)))
    2.5
    """
    data = Data(A, sample_weight, real=False)
    b = data.per_row(b, "b", tasks=True)
    return data.loss(kinds.Squares(b, data.weights), l2, intercept, b.shape[1:])


@entry_point
def logistic(
    A: Any,
    y: Any,
    offset: Any = None,
    *,
    sample_weight: Any = None,
    l2: Any = 0.0,
    intercept: bool = False,
) -> LinearLoss:
    """The loss `sum(log(1 + exp(-y * z)))` with `z = A @ x + offset`.

    Args:
        y: A label for each row. Of its two values, the larger counts as +1 and the other as -1.
        offset: Added to the scores. A scalar, or one entry for each row.
        A, sample_weight, l2, intercept: As for `least_squares`.

    >>> round(float(logistic([[1.0], [2.0]], [0, 1])(jnp.zeros(1))), 3)  # 2 log 2
    1.386
    """
    data = Data(A, sample_weight)
    signs = data.signs(y)
    if offset is None:
        return data.loss(kinds.Logistic(signs, data.weights), l2, intercept)
    rows = kinds.Binomial(signs > 0, data.weights, data.offset(offset), np.ones((), np.float32))
    return data.loss(rows, l2, intercept)


@entry_point
def binomial(
    A: Any,
    successes: Any,
    trials: Any = 1,
    offset: Any = None,
    *,
    sample_weight: Any = None,
    l2: Any = 0.0,
    intercept: bool = False,
) -> LinearLoss:
    """The loss `sum(trials * log(1 + exp(z)) - successes * z)` with `z = A @ x + offset`.

    Args:
        successes: One count for each row, from 0 to `trials`. It may be a fraction.
        trials, offset: Each is a scalar, or has one entry for each row.
        A, sample_weight, l2, intercept: As for `least_squares`.

    >>> round(float(binomial([[1.0], [2.0]], [1, 3], trials=5)(jnp.zeros(1))), 3)  # 10 log 2
    6.931
    """
    data = Data(A, sample_weight)
    successes, trials = data.per_row(successes, "successes"), data.per_row(trials, "trials", True)
    data.require(lambda: (trials >= 0).all(), trials, "trials must not be negative.")
    data.require(lambda: (successes >= 0).all(), successes, "successes must not be negative.")
    message = "successes must not exceed trials, which is 1 unless it is given."
    data.require(lambda: (successes <= trials).all(), (successes, trials), message)
    rows = kinds.Binomial(successes, data.weights, data.offset(offset), trials)
    return data.loss(rows, l2, intercept)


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

    Args:
        y: A count or a rate for each row.
        offset: The logarithm of each row's exposure.
        A, sample_weight, l2, intercept: As for `least_squares`.

    >>> float(poisson([[1.0], [2.0]], [0, 3])(jnp.zeros(1)))
    2.0
    """
    data = Data(A, sample_weight)
    y = data.per_row(y, "y")
    data.require(lambda: (y >= 0).all(), y, "y must not be negative for the Poisson loss.")
    return data.loss(kinds.Poisson(y, data.weights, data.offset(offset)), l2, intercept)


@entry_point
def tweedie(
    A: Any,
    y: Any,
    power: Any = 1.5,
    offset: Any = None,
    *,
    sample_weight: Any = None,
    l2: Any = 0.0,
    intercept: bool = False,
) -> LinearLoss:
    """The Tweedie loss with a log link, for amounts `y >= 0` and a `power` p from 1 to 2.

    With `z = A @ x + offset`, a row's loss is `exp((2 - p) z) / (2 - p) - y exp((1 - p) z) /
    (1 - p)`. At p = 1 it is the Poisson loss. At p = 2 it is the Gamma loss `z + y exp(-z)`.

    Args:
        y: An amount for each row. It must be positive if `power` is 2.
        power: The p above. The variance of `y` is taken to grow as its mean to this power.
        offset: Added to the scores. A scalar, or one entry for each row.
        A, sample_weight, l2, intercept: As for `least_squares`.

    >>> float(tweedie([[1.0], [2.0]], [0.0, 3.0])(jnp.zeros(1)))
    10.0
    """
    data = Data(A, sample_weight)
    y, p = data.per_row(y, "y"), as_scalar(power, "power")
    data.require(lambda: (p >= 1) & (p <= 2), p, f"power must be from 1 to 2, but it is {power}.")
    data.require(lambda: (y >= 0).all(), y, "y must not be negative for the Tweedie loss.")
    message = "y must be positive when power is 2, which is the Gamma loss."
    given = y, p, data.weights
    data.require(lambda: (p < 2) | ((y > 0) | (data.weights == 0)).all(), given, message)
    return data.loss(kinds.Tweedie(y, data.weights, data.offset(offset), p), l2, intercept)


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

    Args:
        b: A target for each row. The residuals are `r = A @ x - b`.
        delta: The positive size of residual at which the loss turns from square to straight.
        A, sample_weight, l2, intercept: As for `least_squares`.

    >>> float(huber([[1.0], [2.0]], [1.0, 3.0])(jnp.zeros(1)))  # 0.5 + 2.5
    3.0
    """
    data = Data(A, sample_weight)
    b, width = data.per_row(b, "b"), as_scalar(delta, "delta")
    message = f"delta must be positive and finite, but it is {delta}."
    data.require(lambda: (width > 0) & (width < np.inf), width, message)
    return data.loss(kinds.Huber(b, data.weights, width), l2, intercept)


@entry_point
def squared_hinge(
    A: Any, y: Any, *, sample_weight: Any = None, l2: Any = 0.0, intercept: bool = False
) -> LinearLoss:
    """The loss `sum(max(0, 1 - y * (A @ x))**2)`.

    Args:
        y: A label for each row, as for `logistic`.
        A, sample_weight, l2, intercept: As for `least_squares`.

    >>> float(squared_hinge([[1.0], [2.0]], [0, 1])(jnp.zeros(1)))
    2.0
    """
    data = Data(A, sample_weight)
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
    """The loss `sum(logsumexp(z[i]) - z[i, y[i]])`, where `z = A @ x` has a column for each class.

    Args:
        y: A label for each row. The classes are its distinct values, in rising order.
        n_classes: If given, the classes are 0 to `n_classes - 1`. A traced `y` needs it.
        A, sample_weight, l2, intercept: As for `least_squares`.

    >>> round(float(multinomial([[1.0], [2.0]], [0, 1])(jnp.zeros((1, 2)))), 3)  # 2 log 2
    1.386
    """
    if isinstance(A, LinearMap):
        A = replace(A, classes=len(A.image) > 1)
    data = Data(A, sample_weight)
    if n_classes is not None and not isinstance(n_classes, Integral):
        raise TypeError(f"n_classes must be an integer, but it is {n_classes!r}.")
    if n_classes is not None and n_classes < 2:
        raise ValueError(f"n_classes must be at least 2, but it is {n_classes}.")
    y = data.per_row(numbered(y) if n_classes is None else y, "y")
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
    """The loss `sum(loss(A @ x))`, for a function of the scores that you write.

    Args:
        loss: A smooth convex JAX function that maps the scores to one loss for each row.
        A, sample_weight, l2, intercept: As for `least_squares`.

    >>> b = jnp.array([1.0, 2.0])
    >>> phi = linear_model([[1.0], [2.0]], lambda z: jnp.cosh(z - b))
    >>> float(phi(jnp.ones(1)))
    2.0
    """
    if not callable(loss):
        raise TypeError(f"loss must be a function of the scores, but it is {loss!r}.")
    data = Data(A, sample_weight)
    count, matrix = data.matrix.shape[0], data.matrix
    shape = matrix.rows if isinstance(matrix, LinearMap) else (count,)

    def total(z: Array) -> Array:
        with advising("loss"):
            values = jnp.asarray(loss(z.reshape(shape)))
        values = values.ravel() if values.shape == shape else values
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
        try:
            wide_rows = trace(total, jax.ShapeDtypeStruct((count,), widest))
            return replace(phi, wide_rows=wide_rows).named(data.names)
        except (TypeError, ValueError) as error:
            logging.getLogger("pdncg_jax.tracing").debug("loss takes float32 alone: %r", error)
    return phi
