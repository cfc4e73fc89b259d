"""`basis_pursuit`: the least l1 norm that fits the data to within a budget."""

import logging
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._api.arguments import pose
from pdncg_jax._api.failures import warn_of_failure
from pdncg_jax._api.pursuit_derivatives import differentiable
from pdncg_jax._api.pursuit_series import Series
from pdncg_jax._api.solve import Result
from pdncg_jax._arrays import Array, Flag, is_concrete, namespace
from pdncg_jax._compat import is_staging, to_default_device
from pdncg_jax._losses.builtin import least_squares
from pdncg_jax._losses.data import as_scalar
from pdncg_jax._losses.linear import LinearLoss
from pdncg_jax._losses.matrix_free import LinearMap
from pdncg_jax._matrices.inputs import Sparse
from pdncg_jax._matrices.sharded import ShardedMatrix
from pdncg_jax._solver.host import eager_settings
from pdncg_jax._solver.problem import Problem
from pdncg_jax._solver.status import Status
from pdncg_jax._staging import known

ADVICE = (
    "basis_pursuit could not show both that x meets the constraint and that its norm is the least. "
    "Loosen tol or raise sigma."
)


def basis_pursuit(A: Any, b: Any, sigma: Any = 0.0, weights: Any = None, tol: Any = None) -> Result:
    """Minimise `sum(weights * abs(x))` subject to `norm(A @ x - b) <= sigma`.

    It takes a short series of lasso solves, and works under `jit` and `vmap`. `x` has the float
    type of the data, and is complex if `A` or `b` is. `x` and `objective` have first derivatives in
    `A`, `b`, `sigma` and `weights`. With `sigma=0`, those in `A`, `b` and `sigma` are NaN unless
    the columns of the support form a square, invertible matrix.

    Args:
        A: A NumPy or JAX array, a BCOO or BCSR matrix, any SciPy sparse matrix, or an `operator`.
        b: The measurements, shaped as `A @ x` is.
        sigma: The noise budget. With 0, `A @ x` must equal `b` to within rounding.
        weights: Each coordinate's weight, as an array that broadcasts to `x`. The default is 1.
            A weight of 0 leaves its coordinate free, and an infinite one holds it at 0.
        tol: The relative error of the objective to prove, and the share by which the misfit may
            exceed `sigma`: 1e-8 in float64 and 1e-4 in float32.

    Returns:
        A `Result`. Its `objective` is the weighted l1 norm, and its `residual` is the misfit beyond
        `sigma`, over `norm(b)`. If no `x` meets the constraint, the status is `INFEASIBLE` and `x`
        is a least-squares fit.

    Raises:
        ValueError, TypeError: For a bad argument. A bad value that is traced gives the status
            `INVALID_INPUT` instead.

    >>> A, b = [[1.0, 0.0, 1.0], [0.0, 1.0, 1.0]], [2.0, 2.0]
    >>> basis_pursuit(A, b).x.round(4).tolist()
    [0.0, 0.0, 2.0]
    >>> basis_pursuit(A, b, sigma=0.5**0.5).x.round(4).tolist()
    [0.0, 0.0, 1.5]
    """
    if isinstance(A, ShardedMatrix):
        raise TypeError("A must be a matrix or an operator, not the result of shard_rows.")
    loss = least_squares(A, b)
    x0, weights = np.zeros(loss.shape, _unknown_type(loss)), 1.0 if weights is None else weights
    problem, layout = pose(loss, x0, weights, tol=tol, tau_name="weights", x_name="x")
    sigma, valid = _checked_sigma(sigma, layout.dtype)
    problem, unit = _in_units(replace(problem, valid=problem.valid & valid))
    with np.errstate(over="ignore"):
        sigma = sigma / unit

    given = problem, sigma
    frozen = given if is_concrete(given) else lax.stop_gradient(given)
    eager = is_concrete(frozen) and not is_staging()
    with eager_settings() if eager else nullcontext():
        x, y, objective, status, gap, residual, steps = Series(*frozen, eager).run()
    if not is_concrete(given):
        x, y, objective = differentiable(*given, x, y, objective, status)

    stalled = eager and status == Status.STALLED
    warn_of_failure(status, problem, None, stacklevel=3, advice=ADVICE if stalled else None)
    converged = status == int(Status.CONVERGED)
    fields: tuple[Any, ...] = objective * unit, converged, status, gap, residual, steps, None
    result = Result(layout.unflatten(x * unit), layout.unflatten(y), *fields)
    (leaves, structure), ready = jax.tree.flatten(result), is_concrete(result)
    return jax.tree.unflatten(structure, to_default_device(leaves) if ready else leaves)


def _unknown_type(loss: LinearLoss) -> np.dtype:
    """An operator has no precision of its own, unless it gives only float32."""
    A = loss.matrix.values if isinstance(loss.matrix, Sparse) else loss.matrix
    types = [loss.rows.targets.dtype, A.dtype]
    bits = [jnp.finfo(dtype).bits for dtype in types if jnp.issubdtype(dtype, jnp.inexact)]
    wide = (min if isinstance(A, LinearMap) else max)(bits, default=64) > 32
    real = jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32)
    both = np.result_type(real, np.complex64)
    if loss.complex and isinstance(A, LinearMap):
        try:
            jax.eval_shape(lambda x: A.matvec(x), jax.ShapeDtypeStruct(A.domain, both))
        except (TypeError, ValueError) as error:  # as `rfft` raises
            logging.getLogger("pdncg_jax.tracing").debug("A takes only real input: %r", error)
            return real
    return both if loss.complex else real


def _checked_sigma(given: Any, dtype: np.dtype) -> tuple[Array, Flag]:
    sigma = known(as_scalar(given, "sigma")).astype(dtype)
    valid = (sigma >= 0) & (sigma < np.inf)
    if is_concrete(valid) and not valid:
        raise ValueError(f"sigma must be finite and not negative, but it is {given}.")
    return sigma, valid


def _in_units(problem: Problem) -> tuple[Problem, Array]:
    """With `b` divided by a power of two, so that its squares neither overflow nor underflow."""
    loss: Any = problem.loss
    b = known(loss.rows.targets).astype(problem.x0.dtype)
    xp = namespace(b)
    largest = abs(b if xp is np else lax.stop_gradient(b)).max()
    unit = xp.ldexp(xp.ones_like(largest), xp.frexp(largest)[1] - 1)
    return replace(problem, loss=replace(loss, rows=replace(loss.rows, targets=b / unit))), unit
