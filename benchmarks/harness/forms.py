"""The ways in which a problem's loss can be handed to a solver."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO

import pdncg_jax
from benchmarks.harness.synthetic import BATCH, TAPS
from benchmarks.problems import LOGISTIC, Problem

Loss = Callable[[jax.Array, Any], jax.Array]
WAYS = ("linear term", "scaled", "two matrices", "coupled rows", "quadratic form")
_PRODUCTS = {
    "fft": lambda spectrum, x: jnp.fft.irfft(spectrum * jnp.fft.rfft(x), x.size),
    "convolution": lambda taps, x: jnp.convolve(x, taps),
    "map": lambda batches, x: jax.lax.map(lambda batch: batch @ x, batches).ravel(),
}


def built_in(problem: Problem) -> Any:
    """The package's own loss, from the NumPy or SciPy matrix."""
    return getattr(pdncg_jax, problem.loss)(problem.A, problem.b)


def with_operator(problem: Problem) -> Any:
    """The package's own loss, with the product of a structured problem as an operator."""
    data = by_hand(problem)[1][0]
    matvec = partial(_PRODUCTS[problem.name], data)
    A = pdncg_jax.operator(matvec, (problem.A.shape[1],))
    return getattr(pdncg_jax, problem.loss)(A, problem.b)


def by_hand(problem: Problem) -> tuple[Loss, Any]:
    """The loss as a user would write it, `loss(x, data)`, and its data as JAX arrays.

    The problems of `synthetic.STRUCTURED` are written without their matrix product.
    """
    A, b = problem.A, jnp.asarray(problem.b)

    def fit(scores: jax.Array, b: jax.Array) -> jax.Array:
        if problem.loss == LOGISTIC:
            return jnp.sum(jax.nn.softplus(-b * scores))
        return 0.5 * jnp.sum((scores - b) ** 2)

    def product(x: jax.Array, data: Any) -> jax.Array:
        return fit(data[0] @ x, data[1])

    def blurred(x: jax.Array, data: Any) -> jax.Array:
        return fit(_PRODUCTS[problem.name](data[0], x), data[1])

    def batches(x: jax.Array, data: Any) -> jax.Array:
        return jnp.sum(jax.lax.map(lambda batch: product(x, batch), data))

    if problem.name == "fft":
        return blurred, (jnp.asarray(np.fft.rfft(A[:, [0]].toarray().ravel())), b)
    if problem.name == "convolution":
        return blurred, (jnp.asarray(A[:TAPS, [0]].toarray().ravel()), b)
    if problem.name == "map":
        return batches, (jnp.asarray(A).reshape(-1, BATCH, A.shape[1]), b.reshape(-1, BATCH))
    return product, (BCOO.from_scipy_sparse(A) if scipy.sparse.issparse(A) else jnp.asarray(A), b)


def rewritten(problem: Problem, way: str) -> Callable[[jax.Array], jax.Array]:
    """The same loss as `by_hand`, in one of the `WAYS` that recognition must see through."""
    loss, (A, b) = by_hand(problem)
    count, logistic = A.shape[1], problem.loss == LOGISTIC

    def stored(matrix: Any) -> Any:
        return by_hand(problem._replace(A=matrix))[1][0]

    def fit(scores: jax.Array) -> jax.Array:
        return jnp.sum(jax.nn.softplus(-b * scores) if logistic else (scores - b) ** 2 / 2)

    c = problem.A.T @ (problem.b > 0 if logistic else problem.b)
    if way == "linear term":
        each = jax.nn.softplus if logistic else lambda z: (z**2 + b**2) / 2
        return lambda x: jnp.sum(each(A @ x)) - c @ x
    if way == "scaled":
        scale = 2.0 ** (np.arange(count) % 3)
        scaled = stored(problem.A @ scipy.sparse.diags_array(scale))
        return lambda x: loss(x / scale, (scaled, b))
    if way == "two matrices":
        left, right = stored(problem.A[:, : count // 2]), stored(problem.A[:, count // 2 :])
        return lambda x: fit(left @ x[: count // 2] + right @ x[count // 2 :])
    if way == "coupled rows":
        return lambda x: fit(jnp.cumsum(jnp.diff(A @ x, prepend=0)))
    Q, constant = stored(problem.A.T @ problem.A), problem.b @ problem.b / 2
    return lambda x: x @ Q @ x / 2 - c @ x + constant
