"""Finding the linear maps in a user's function, from its structure and never from its values."""

import logging
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pdncg_jax._arrays import Array, namespace
from pdncg_jax._matrices.assembly import Piece, assembled
from pdncg_jax._matrices.inputs import as_matrix
from pdncg_jax._matrices.meshes import mesh_of
from pdncg_jax._matrices.symmetric import symmetric
from pdncg_jax._programs import bounded_jit
from pdncg_jax._staging import known
from pdncg_jax._tracing.evaluation import run
from pdncg_jax._tracing.fingerprint import Program
from pdncg_jax._tracing.recognition.flow import Part
from pdncg_jax._tracing.recognition.plan import Recipe, bare_rows, make_plan
from pdncg_jax._tracing.tracing import Traced

__all__ = ["Recognised", "recognise"]

_BASE = 4096  # positions are read as two digits, each of which float32 holds with room to spare
_log = logging.getLogger("pdncg_jax.tracing")


class Recognised(NamedTuple):
    """A loss of the form `rows(z) + sum(l2 * v**2) / 2 + sum(linear_term * v)`.

    Here `v = x[order].reshape(m + intercept, outputs)` and `z = A @ v[:m]`, plus `v[m]` if there
    is an intercept. With one output, v and z are vectors. If `A` is `Symmetric`, its quadratic
    form stands for `rows`, which is then only the value at zero.
    """

    A: Any  # as the user stores it, unless it is `assembled`
    rows: Any
    l2: Array | None
    linear_term: Array | None
    outputs: int
    intercept: bool
    order: np.ndarray | None  # None if x is in this order already
    separable: bool  # whether `rows` is provably a sum of functions of one row of z each
    assembled: bool
    bare: bool  # whether some scores are entries of x themselves


def recognise(traced: Traced, assemble: bool = True) -> Recognised | str:
    """The parts of a scalar function of a flat vector, or the reason why it has no such parts.

    Unless it may `assemble` one, the function must hold its matrix just as the solver needs it.
    """
    try:
        plan = make_plan(traced.program)
        if isinstance(plan, str):
            return plan
        if not (plan.as_stored or assemble):
            return "x does not simply multiply one matrix, as this penalty needs"
        if not plan.as_stored and any(map(mesh_of, traced.leaves)):
            return "the data is sharded, and x does not simply multiply one matrix"
        return _fill(plan, traced)
    except Exception as error:  # Recognition only changes speed, so it must never stop a solve.
        _log.debug("The loss could not be analysed.", exc_info=True)
        return f"the loss could not be analysed ({type(error).__name__}: {error})"


def _fill(plan: Recipe, traced: Traced) -> Recognised:
    scope = dict(zip(traced.program.body.free, traced.leaves, strict=True))
    dtype, parts = traced.program.body.inputs[0].aval.dtype, iter(run(plan.parts, scope))

    def bound(program: Any) -> Traced:
        return Traced(program, tuple(scope[var] for var in program.body.free))

    unknown = any(own.columns is None or own.factors is None for own in plan.terms)
    picks = _picks(bound(plan.sources)) if plan.gain or (unknown and not plan.as_stored) else None
    pieces, flipped = [], False
    columns: Any  # None only if `picks` supplies them, or the matrix is used as stored
    factors: Any
    rows: Array | Traced
    for k, ((matrix, _, places, sign), start, columns, factors) in enumerate(plan.terms):
        if picks is not None:
            found = [known(array)[places[:, 0]] for array in picks[k]]
            columns = found[0] if columns is None else columns
            factors = sign * found[1] if factors is None else factors
        if plan.quadratic and matrix and (flipped := matrix.axes == (1, 0)):
            matrix = matrix._replace(axes=(0, 1), shape=matrix.shape[::-1])  # spares a copy
        A = matrix and as_matrix(matrix.build([next(parts) for _ in matrix.parts]))
        pieces.append(Piece(A, start, columns, factors))

    l2 = linear_term = None
    if plan.kinds & (Part.LINEAR | Part.RIDGE | Part.FORM):
        rows, linear_term, l2 = map(known, _direct_terms(bound(plan.direct)))
    if form := plan.quadratic:
        columns, factors = map(known, _partners(bound(plan.direct)))
        columns = form.partners if form.partners.max() < plan.shape[1] else columns
        sides = [(columns, factors), (pieces[0].columns, pieces[0].factors)]
        left, right = sides[::-1] if flipped else sides
        A = symmetric(pieces[0].matrix, left, right, plan.shape[1], dtype)
        rows, linear_term = (
            map(known, _value_and_slope(traced)) if form.shifted else (rows, linear_term)
        )
    else:
        A = pieces[0].matrix if plan.as_stored else assembled(pieces, plan.shape, dtype)
        if plan.gain:
            scope[plan.gain] = namespace(pieces[0].factors).asarray(pieces[0].factors[0], dtype)
        if plan.offsets:
            scope.update(zip(plan.offsets, _at_zero(bound(plan.at_zero)), strict=True))
        rows = bound(plan.rows)

    def ordered(array: Any, kind: Part) -> Array | None:
        if kind not in plan.kinds:
            return None
        return array if plan.order is None else array[plan.order]

    l2, linear_term = ordered(l2, Part.RIDGE), ordered(linear_term, Part.LINEAR)
    layout = plan.outputs, plan.intercept, plan.order, plan.separable
    return Recognised(
        A, rows, l2, linear_term, *layout, not plan.as_stored, bare_rows(plan.terms) > 0
    )


def _opened(traced: Traced) -> tuple[Callable[..., list[Array]], list[jax.Array]]:
    """A program of any number of inputs and outputs as a function, and zeros for its inputs."""
    program: Program = traced.program
    scope = dict(zip(program.body.free, traced.leaves, strict=True))
    zeros = [jnp.zeros(var.aval.shape, var.aval.dtype) for var in program.body.inputs]
    return lambda *args: run(program.body, scope, args), zeros


@bounded_jit()
def _at_zero(traced: Traced) -> list[Array]:
    function, zeros = _opened(traced)
    return function(*zeros)


@bounded_jit()
def _value_and_slope(traced: Traced) -> tuple[Array, Array]:
    return jax.value_and_grad(traced)(*_opened(traced)[1])


@bounded_jit()
def _direct_terms(direct: Traced) -> tuple[Array, Array, Array]:
    """The value, gradient and curvature at zero of a quadratic whose Hessian is diagonal."""
    function, (x, *rest) = _opened(direct)
    expansion = jax.value_and_grad(lambda x: function(x, *rest)[0].astype(x.dtype))
    (value, slope), (_, curvature) = jax.jvp(expansion, (x,), (jnp.ones_like(x),))
    return value, slope, curvature


@bounded_jit()
def _picks(sources: Traced) -> list[tuple[Array, Array]]:
    function, (x,) = _opened(sources)
    return _positions_and_factors(function, x)


@bounded_jit()
def _partners(direct: Traced) -> tuple[Array, Array]:
    """The multiple of an entry of x that each row of a quadratic form's product meets."""
    function, (x, z) = _opened(direct)
    slope = jax.grad(lambda x, z: function(x, z)[0], 1)
    return _positions_and_factors(lambda x: [slope(x, z)], x)[0]


def _positions_and_factors(function: Callable[..., list[Array]], x: Array) -> list[Any]:
    """Of flattened arrays whose entries each depend on one of x, from three derivatives."""
    probes = [jnp.ones_like(x), *(a.astype(x.dtype) for a in divmod(jnp.arange(x.size), _BASE))]
    slopes = [jax.jvp(function, (x,), (probe,))[1] for probe in probes]

    def read(factors: Array, *digits: Array) -> tuple[Array, Array]:
        high, low = (jnp.round(jnp.nan_to_num(own / factors)).astype(np.int32) for own in digits)
        return jnp.clip(high * _BASE + low, 0, x.size - 1).ravel(), factors.ravel()

    return list(map(read, *slopes))
