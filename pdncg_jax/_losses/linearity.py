"""Checks that a user's operator is linear, and that its derivative is its transpose."""

import jax
import jax.numpy as jnp
import numpy as np

from pdncg_jax._arrays import Array, Flag, is_concrete
from pdncg_jax._compat import is_staging
from pdncg_jax._matrices.functions import Function, noise
from pdncg_jax._programs import bounded_jit
from pdncg_jax._staging import known
from pdncg_jax._tracing.degree import is_linear
from pdncg_jax._tracing.roughness import survey

# The steps whose derivative is a promise, not a fact: rules, and code that could not be read.
_TRUSTED = frozenset(
    {"custom_jvp", "custom_vjp", "nonlinear custom_vjp", "stop_gradient", "opaque"}
    | {"custom_linear_solve", "linear_call"}
)
SOLVED = 0.01  # how far from its transpose an ill-conditioned solve may be


def require_linear(operator: Function, dtype: np.dtype, name: str, cure: str) -> Flag:
    """Raise unless it is, or with traced values return whether. `cure` is for a constant term."""
    program = operator.function.program
    found, proved = survey(program), is_linear(program.body, program.body.inputs)
    if not proved and (found.discrete or found.slopeless or not operator.transposable(dtype)):
        raise ValueError(
            f"{name} must be a linear function of x, but it could not be shown to be one. "
            "Build it from sums, slices, reshapes, FFTs and products with fixed arrays."
        )
    # JAX clamps an index that is out of range, but leaves it out of the derivative.
    indexed = "gather" in found.steps and is_concrete(operator) and not is_staging()
    probed = indexed or not _TRUSTED.isdisjoint(found.steps)
    if proved and not probed:
        return np.True_
    zeros = np.zeros(operator.size, dtype)
    keeps, miss = map(known, _tried(operator, zeros, probed=probed))
    if is_concrete(keeps) and not keeps:
        raise ValueError(
            f"{name} must be a linear function of x with finite values, but it is not zero at "
            f"zero. {cure}"
        )
    allowed = max(found.eps ** (1 / 3), SOLVED * ("custom_linear_solve" in found.steps))
    agrees = ~(miss > allowed)
    if is_concrete(agrees) and not agrees:
        raise ValueError(
            f"{name} must be a linear function of x, but its derivative is not its transpose: "
            f"they differ by {miss:.2g} of their size. Look for a wrong custom_vjp or custom_jvp "
            "rule, a stop_gradient, or an index that is out of range."
        )
    return keeps & agrees if probed else keeps


@bounded_jit(static_argnames="probed")
def _tried(operator: Function, zeros: Array, probed: bool) -> tuple[Array, Array | float]:
    """Whether it is zero at zero, and if `probed`, how far `r @ A(v)` is from `A.T(r) @ v`."""
    image = operator.matvec(zeros)
    if not probed:
        return jnp.all(image == 0), 0.0

    def compared(pair: Array) -> Array:
        v, r = pair[: zeros.size], pair[zeros.size :].reshape(image.shape)
        forward, backward = r * operator.matvec(v), v * operator.rmatvec(r)
        size = jnp.maximum(jnp.abs(forward).max(), jnp.abs(backward).max())
        forward, backward = forward / size, backward / size
        spread = jnp.sqrt(jnp.sum(forward**2) + jnp.sum(backward**2))
        return jnp.abs(forward.sum() - backward.sum()) / spread

    pairs = noise(jnp.zeros(zeros.size + image.size, zeros.dtype), 3)
    return jnp.all(image == 0), jax.lax.map(compared, pairs).max()
