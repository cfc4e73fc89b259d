"""Finding the matrix in a user's function, from its structure and never from its values."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pdncg_jax._programs import bounded_jit
from pdncg_jax._tracing.evaluation import run
from pdncg_jax._tracing.fingerprint import Program
from pdncg_jax._tracing.recognition.plan import Plan, make_plan
from pdncg_jax._tracing.tracing import Traced

__all__ = ["Recognised", "recognise"]


class Recognised(NamedTuple):
    """A loss of the form `rows(z) + 0.5 * sum(l2 * v**2)`.

    Here `v = x[order].reshape(m + intercept, outputs)` and `z = A @ v[:m]`, plus `v[m]` if there
    is an intercept.
    """

    A: Any  # (n, m): dense, BCOO or BCSR, in the type in which the user stores it.
    outputs: int
    intercept: bool
    order: np.ndarray | None  # None if x is in this order already.
    l2: Any  # The Python float 0.0 if there is no ridge term, else an array shaped like v.
    rows: Traced  # A scalar function of z, of shape (n, outputs).
    separable: bool  # Whether `rows` is provably a sum of functions of one row of z each.


def recognise(traced: Traced) -> Recognised | str:
    """The parts of a scalar function of a flat vector, or the reason why it has no such parts."""
    try:
        plan = make_plan(traced.program)
        return plan if isinstance(plan, str) else _fill(plan, traced)
    except Exception as error:  # Recognition only changes speed, so it must never stop a solve.
        return f"the loss could not be analysed ({type(error).__name__}: {error})"


def _fill(plan: Plan, traced: Traced) -> Recognised:
    scope = dict(zip(traced.program.body.free, traced.leaves, strict=True))

    def with_leaves(program: Program) -> Traced:
        return Traced(program, tuple(scope[var] for var in program.body.free))

    A = plan.matrix.build(run(plan.parts, scope))
    l2 = 0.0
    if plan.ridge is not None:
        l2 = _ridge_weights(with_leaves(plan.ridge), plan.order, plan.outputs)
    rows = with_leaves(plan.rows)
    return Recognised(A, plan.outputs, plan.intercept, plan.order, l2, rows, plan.separable)


@bounded_jit(static_argnames="outputs")
def _ridge_weights(ridge: Traced, order: np.ndarray | None, outputs: int) -> jax.Array:
    """The gradient of `0.5 * sum(l2 * x**2)` at x = 1 is `l2`."""
    x = ridge.program.body.inputs[0].aval
    l2 = jax.grad(ridge)(jnp.ones(x.shape, x.dtype))
    return (l2 if order is None else l2[order]).reshape(-1, outputs)
