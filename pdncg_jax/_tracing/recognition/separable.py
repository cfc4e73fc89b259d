"""A proof that a function of the scores is a sum over rows of functions of one row each.

An array is labelled with the row on which each entry depends, or -1 for a constant entry. Once
rows have been added together it is a `SUM`, and only linear steps may follow.
"""

import logging
from collections.abc import Sequence
from functools import reduce

import numpy as np

from pdncg_jax._tracing.degree import PRODUCTS, linear_inputs
from pdncg_jax._tracing.fingerprint import Atom, Block, Instruction
from pdncg_jax._tracing.recognition.positions import move, others, spread

SUM = "sum"
Label = np.ndarray | str | None  # None for an array that is constant throughout.
_log = logging.getLogger("pdncg_jax.tracing")

_ENTRYWISE = frozenset(
    {"add", "add_any", "sub", "mul", "div", "rem", "neg", "abs", "sign", "max", "min", "clamp"}
    | {"pow", "integer_pow", "square", "sqrt", "rsqrt", "cbrt", "floor", "ceil", "round"}
    | {"exp", "exp2", "expm1", "log", "log1p", "logistic", "erf", "erfc", "erf_inv"}
    | {"sin", "cos", "tan", "asin", "acos", "atan", "atan2"}
    | {"sinh", "cosh", "tanh", "asinh", "acosh", "atanh"}
    | {"lgamma", "digamma", "polygamma", "igamma", "igammac", "bessel_i0e", "bessel_i1e"}
    | {"eq", "ne", "lt", "le", "gt", "ge", "and", "or", "xor", "not", "is_finite", "select_n"}
    | {"convert_element_type", "stop_gradient", "real", "imag", "conj", "complex"}
    | {"log2", "log2p1", "exp2m1", "one_minus_square", "polynomial", "fma", "fmuladd"}
    | {"sinpi", "cospi", "tanpi", "asinpi", "acospi", "atanpi", "atan2pi"}
)
_REDUCTIONS = frozenset(
    {"reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "reduce_and", "reduce_or"}
    | {"argmax", "argmin"}
)


class _Coupled(Exception):
    """Different rows meet."""


def is_separable(body: Block) -> bool:
    """Whether a scalar function of z, of shape (n, outputs), is provably a sum over rows."""
    shape = body.inputs[0].aval.shape
    try:
        _block(body, {}, [spread(np.arange(shape[0]), [0], shape)])
    except _Coupled:
        _log.debug("The loss is not provably a sum over its rows.")
        return False
    return True


def _block(body: Block, outer: dict[Atom, Label], args: Sequence[Label]) -> list[Label]:
    labels = outer | dict(zip(body.inputs, args, strict=True))
    for step in body.steps:
        if any(labels.get(atom) is not None for atom in step.reads):
            labels.update(zip(step.outputs, _step(step, labels), strict=True))
    return [labels.get(atom) for atom in body.outputs]


def _step(step: Instruction, labels: dict[Atom, Label]) -> Sequence[Label]:
    inputs = [labels.get(atom) for atom in step.inputs]
    if step.name == "custom_jvp":  # The rule must keep rows apart as well.
        tangents = [x for x, given in zip(inputs, step.params["given"], strict=True) if given]
        values = _block(step.blocks[0], labels, inputs)
        values += _block(step.blocks[1], labels, inputs + tangents)
        size = len(step.outputs)
        return [
            _meet([_rows(label, var) for label in values[i::size]], var.aval.shape)
            for i, var in enumerate(step.outputs)
        ]
    try:
        return _within_rows(step, list(map(_rows, inputs, step.inputs)))
    except _Coupled:
        varying = {i for i, label in enumerate(inputs) if label is not None}
        if step.blocks or not (
            varying <= set(linear_inputs(step)) or (step.name in PRODUCTS and len(varying) == 1)
        ):
            raise
        return [SUM] * len(step.outputs)


def _rows(label: Label, atom: Atom) -> np.ndarray:
    if isinstance(label, str):
        raise _Coupled
    return np.broadcast_to(-1, atom.aval.shape) if label is None else label


def _within_rows(step: Instruction, rows: list[np.ndarray]) -> Sequence[Label]:
    if step.blocks:
        raise _Coupled
    shape = step.outputs[0].aval.shape
    # A cast of the bits to a type of another width adds or removes an axis.
    if step.name in _ENTRYWISE or (step.name == "bitcast_convert_type" and rows[0].shape == shape):
        return [_meet(rows, shape)]
    if step.name in _REDUCTIONS:
        return [_collapse(rows[0], step.params["axes"])]
    if step.name == "dot_general":
        return [_dot(step, *rows)]
    if step.name == "gather" and not _varies(rows[1]):
        return [_gather(step, rows[0])]
    if (moved := move(step, rows)) is None:
        raise _Coupled
    return moved


def _compact(rows: np.ndarray) -> np.ndarray:
    """Undo broadcasting, which leaves axes of length 1."""
    return rows[(*(slice(None) if stride else slice(1) for stride in rows.strides), ...)]


def _varies(rows: np.ndarray) -> bool:
    return rows.size > 0 and (rows.flat[0] >= 0 or _compact(rows).max() >= 0)


def _meet(arrays: Sequence[np.ndarray], shape: Sequence[int]) -> np.ndarray:
    """The rows of an entrywise function of `arrays`."""
    distinct = {id(array): array for array in arrays if _varies(array)}
    if len(distinct) == 1 and (only := next(iter(distinct.values()))).shape == tuple(shape):
        return only
    compact = [_compact(array) for array in distinct.values()]
    rows = reduce(np.maximum, compact, np.array(-1))
    if any(np.any((array != rows) & (array >= 0)) for array in compact):
        raise _Coupled
    return np.broadcast_to(rows, shape)


def _collapse(rows: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """The rows of a function of all the entries along `axes`."""
    compact = _compact(rows)
    top = np.asarray(compact.max(tuple(axes), keepdims=True, initial=-1))
    _meet([compact, top], compact.shape)
    shape = [rows.shape[axis] for axis in others(rows.ndim, axes)]
    return np.broadcast_to(top.squeeze(tuple(axes)), shape)


def _dot(step: Instruction, left: np.ndarray, right: np.ndarray) -> Label:
    contracted, batch = step.params["dimension_numbers"]
    shape = (*step.outputs[0].aval.shape, *(left.shape[axis] for axis in contracted[0]))
    summed = range(step.outputs[0].aval.ndim, len(shape))
    factors, start = [], len(batch[0])
    for rows, inner, shared in zip((left, right), contracted, batch, strict=True):
        own = others(rows.ndim, (*inner, *shared))
        axes = [*range(len(shared)), *range(start, start + len(own)), *summed]
        factors.append(spread(rows.transpose((*shared, *own, *inner)), axes, shape))
        start += len(own)
    if all(map(_varies, factors)) and len(batch[0]) < summed.start:
        raise _Coupled  # An outer product: too large to label, and rarely separable.
    terms = _meet(factors, shape)
    try:
        return _collapse(terms, summed)
    except _Coupled:
        return SUM


def _gather(step: Instruction, rows: np.ndarray) -> np.ndarray:
    """A gather keeps rows apart if its indices choose only among entries of one row."""
    numbers, shape = step.params["dimension_numbers"], step.outputs[0].aval.shape
    chosen = others(rows.ndim, others(rows.ndim, numbers.start_index_map))
    rows = spread(_collapse(rows, chosen), others(rows.ndim, chosen), rows.shape)
    batch = others(len(shape), numbers.offset_dims)
    pairs = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    target = {axis: batch[index] for axis, index in pairs}
    window = others(rows.ndim, (*numbers.collapsed_slice_dims, *target))
    target |= dict(zip(window, numbers.offset_dims, strict=True))
    index = (slice(shape[target[axis]]) if axis in target else 0 for axis in range(rows.ndim))
    return spread(rows[(*index, ...)], [target[axis] for axis in sorted(target)], shape)
