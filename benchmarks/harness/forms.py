"""The ways in which a problem's loss can be handed to a solver."""

from collections.abc import Callable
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


def built_in(problem: Problem) -> Any:
    """The package's own loss, from the NumPy or SciPy matrix."""
    return getattr(pdncg_jax, problem.loss)(problem.A, problem.b)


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

    def fft(x: jax.Array, data: Any) -> jax.Array:
        return fit(jnp.fft.irfft(data[0] * jnp.fft.rfft(x), x.size), data[1])

    def convolution(x: jax.Array, data: Any) -> jax.Array:
        return fit(jnp.convolve(x, data[0]), data[1])

    def batches(x: jax.Array, data: Any) -> jax.Array:
        return jnp.sum(jax.lax.map(lambda batch: product(x, batch), data))

    if problem.name == "fft":
        return fft, (jnp.asarray(np.fft.rfft(A[:, [0]].toarray().ravel())), b)
    if problem.name == "convolution":
        return convolution, (jnp.asarray(A[:TAPS, [0]].toarray().ravel()), b)
    if problem.name == "map":
        return batches, (jnp.asarray(A).reshape(-1, BATCH, A.shape[1]), b.reshape(-1, BATCH))
    return product, (BCOO.from_scipy_sparse(A) if scipy.sparse.issparse(A) else jnp.asarray(A), b)
