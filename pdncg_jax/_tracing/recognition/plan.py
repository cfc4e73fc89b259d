"""Cutting a program into its matrix, its function of the scores and its ridge term."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import count
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._compat import ShapedArray
from pdncg_jax._tracing.fingerprint import (
    Atom,
    Block,
    Constant,
    Operation,
    Program,
    Step,
    Var,
    block,
)
from pdncg_jax._tracing.recognition.flow import Flow, Form, Part, as_scaled, has_scores
from pdncg_jax._tracing.recognition.positions import Refusal
from pdncg_jax._tracing.recognition.product import Matrix
from pdncg_jax._tracing.recognition.separable import is_separable
from pdncg_jax._tracing.staging import stage


class Plan(NamedTuple):
    """All that recognition learns from structure. The blocks read the original's leaves."""

    matrix: Matrix
    parts: Block  # Computes the matrix's parts.
    outputs: int
    intercept: bool
    order: np.ndarray | None
    rows: Program
    ridge: Program | None  # The ridge term plus a constant, as a function of x.
    separable: bool


@lru_cache(maxsize=32)
def make_plan(program: Program) -> Plan | str:
    """The plan for `program`, or the reason why it has none."""
    try:
        return _plan(program.body)
    except Refusal as refusal:
        return str(refusal)


def _plan(body: Block) -> Plan:
    x, result = body.inputs[0].aval, body.outputs[0].aval
    if x.ndim != 1 or not jnp.issubdtype(x.dtype, jnp.floating):
        raise Refusal("x is not a real vector")
    if result.shape or not jnp.issubdtype(result.dtype, jnp.floating):
        raise Refusal("the loss is not a real scalar")
    flow = Flow(body)
    for var in flow.products:
        if any(var.aval.sharding.spec):
            raise Refusal("the product is sharded by hand")

    matrix, columns = flow.product.matrix, flow.product.columns
    outputs = columns.shape[1]
    intercepts = [flow.intercepts.get(output, -1) for output in range(outputs)]
    intercept = max(intercepts) >= 0
    if intercept and (min(intercepts) < 0 or len(set(intercepts)) < outputs):
        raise Refusal("the outputs do not each have an intercept of their own")
    order = np.append(columns, intercepts) if intercept else columns.flatten()
    if np.any(np.bincount(order, minlength=x.size) != 1):
        raise Refusal("each entry of x must be one coefficient of the product or one intercept")
    order.flags.writeable = False

    z = Var(0, ShapedArray((matrix.shape[0], outputs), x.dtype))
    rows = _rows(body, flow, z)
    ridge = None
    if flow.forms[body.outputs[0]] is Part.BOTH:
        ridge = Program(block(body.inputs, _zeroed(body, flow, has_scores), body.outputs))
    return Plan(
        matrix=matrix,
        parts=block((), body.steps, matrix.parts),
        outputs=outputs,
        intercept=intercept,
        order=None if np.array_equal(order, np.arange(x.size)) else order,
        rows=Program(rows),
        ridge=ridge,
        separable=is_separable(rows),
    )


def _assign(var: Var, atom: Atom, flow: Flow) -> Step:
    context = flow.makers[next(iter(flow.products))].operation.context
    return Step(Operation("copy", {}, (), lax.copy_p, context), (atom,), (var,))


def _zeroed(body: Block, flow: Flow, chosen: Callable[[Form | None], bool]) -> list[Step]:
    """The steps of `body`, with zeros in place of the results that have a chosen form."""
    steps = []
    for step in body.steps:
        if chosen(flow.forms.get(step.outputs[0])):
            steps += [_assign(var, Constant(var.aval), flow) for var in step.outputs]
        else:
            steps.append(step)
    return steps


def _rows(body: Block, flow: Flow, z: Var) -> Block:
    """`body` with `z` for the product, and zeros for the intercept and the ridge term."""
    numbers = count(-1, -1)
    (x,) = body.inputs
    steps = [_assign(x, Constant(x.aval), flow)]
    for step in _zeroed(body, flow, lambda form: form is Part.RIDGE or bool(as_scaled(form))):
        if step.outputs[0] in flow.products:
            steps += _from_scores(step.outputs[0], flow, z, numbers)
        else:
            steps.append(step)
    return block([z], steps, body.outputs)


def _from_scores(result: Var, flow: Flow, z: Var, numbers: Iterator[int]) -> list[Step]:
    """Steps that compute one of the program's products from `z`."""
    product, factors = flow.products[result]
    constants = [atom for step in factors for atom in step.inputs if atom not in flow.forms]

    def scores(z: Any, *scalars: Any) -> Any:
        out = product.arrange(z).astype(result.aval.dtype)
        for step, scalar in zip(factors, scalars, strict=True):
            scalar = scalar.astype(out.dtype)
            out = out * scalar if step.name == "mul" else out / scalar
        return out

    # Stand-ins for the scalars come back as leaves, which says where to put the real ones.
    stand_ins = [object() for _ in constants]
    jaxpr = jax.make_jaxpr(scores)(z.aval, *(atom.aval for atom in constants))
    inner, leaves = stage(jaxpr, stand_ins)
    names: dict[Atom, Any] = {inner.inputs[0]: z}
    for var, leaf in zip(inner.free, leaves, strict=True):
        names[var] = constants[stand_ins.index(leaf)]
    steps = []
    for step in inner.steps:
        names.update({var: Var(next(numbers), var.aval) for var in step.outputs})
        inputs, outputs = (tuple(names[a] for a in atoms) for atoms in (step.inputs, step.outputs))
        steps.append(Step(step.operation, inputs, outputs))
    return [*steps, _assign(result, names[inner.outputs[0]], flow)]
