"""Reading a product of constant data with entries of x as `A @ v`."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from pdncg_jax._compat import BCOO, BCSR
from pdncg_jax._matrices.inputs import Sparse
from pdncg_jax._tracing.fingerprint import Atom, Instruction
from pdncg_jax._tracing.recognition.positions import Refusal, keeps_values, others

MATRIX_PRODUCTS = frozenset(
    {"dot_general", "bcoo_dot_general", "bcsr_dot_general", "blocks_product"}
)


class Matrix(NamedTuple):
    """How to get `A` from the values of `parts`: transpose by `axes`, and reshape to `shape`."""

    parts: tuple[Atom, ...]  # One if dense, two for BCOO, three for BCSR.
    axes: tuple[int, ...]
    shape: tuple[int, int]
    indices_sorted: bool = False
    unique_indices: bool = False
    blocks: bool = False  # The two parts are those of `Blocks`.

    def build(self, parts: Sequence[Any]) -> Any:
        """`A` itself wherever the user has it in this shape."""
        if self.blocks and parts[1].shape[-1] == 2:  # With one index, it is a batched BCOO.
            return Sparse(parts[0], parts[1], None, self.shape, "blocks")
        as_stored = self.axes == tuple(range(len(self.axes)))
        if len(parts) == 1:
            A = parts[0] if as_stored else parts[0].transpose(self.axes)
            return A if A.shape == self.shape else A.reshape(self.shape)
        A = (BCOO if len(parts) == 2 else BCSR)(
            tuple(parts),
            shape=self.shape if as_stored else self.shape[::-1],
            indices_sorted=self.indices_sorted,
            unique_indices=self.unique_indices,
        )
        return A if as_stored else A.T


class Product(NamedTuple):
    """A step whose result is `(matrix @ x[columns]).reshape(shape).transpose(axes)`."""

    matrix: Matrix
    columns: np.ndarray
    shape: tuple[int, ...]
    axes: tuple[int, ...]

    def arrange(self, z: Any) -> Any:
        """The step's result, given the scores `z` of shape (n, outputs)."""
        return z.reshape(self.shape).transpose(self.axes)


def read_product(
    step: Instruction, side: int, picks: np.ndarray, makers: Mapping[Atom, Instruction]
) -> Product:
    """The product made by `step`, whose input `side` is `x[picks]` and whose others are data."""
    dense = step.name == "dot_general"
    if not dense and side != len(step.inputs) - 1:
        raise Refusal("x holds the entries of a sparse matrix")
    if step.name == "blocks_product":
        blocks = Matrix(step.inputs[:2], (0, 1), step.params["shape"], blocks=True)
        result = step.outputs[0].aval.shape
        return Product(blocks, picks.reshape(len(picks), -1), result, tuple(range(len(result))))
    contracted, batch = step.params["dimension_numbers"]
    if batch[0]:
        raise Refusal("x is multiplied by a batch of matrices, not by one")
    inner, inner_x = map(tuple, contracted[::-1] if side == 0 else contracted)
    data = step.inputs[1:] if side == 0 else step.inputs[:-1]
    full = data[0].aval.shape if dense else step.params["lhs_spinfo"].shape
    outer, outer_x = others(len(full), inner), others(picks.ndim, inner_x)
    if not outer or not inner:
        raise Refusal("x is multiplied by a vector, not by a matrix")
    if not jnp.issubdtype(step.outputs[0].aval.dtype, jnp.floating):
        raise Refusal("the matrix is complex")

    rows, outputs = tuple(full[i] for i in outer), tuple(picks.shape[i] for i in outer_x)
    shape = math.prod(rows), math.prod(full[i] for i in inner)
    if 0 in shape + outputs:
        raise Refusal("the matrix is empty")
    if dense:
        matrix = _dense(data[0], outer + inner, shape, makers)
    else:
        matrix = _sparse(step, outer + inner, shape, makers)
    axes = tuple(range(len(rows + outputs)))
    if side == 0:
        axes = axes[len(rows) :] + axes[: len(rows)]
    columns = picks.transpose(inner_x + outer_x).reshape(shape[1], -1)
    return Product(matrix, columns, rows + outputs, axes)


def _source(atom: Atom, makers: Mapping[Atom, Instruction]) -> Atom:
    while atom in makers and keeps_values(makers[atom]):
        atom = makers[atom].inputs[0]
    return atom


def _dense(
    atom: Atom, axes: tuple[int, ...], shape: tuple[int, int], makers: Mapping[Atom, Instruction]
) -> Matrix:
    while (step := makers.get(atom := _source(atom, makers))) and step.name == "transpose":
        atom, axes = step.inputs[0], tuple(step.params["permutation"][axis] for axis in axes)
    return Matrix((atom,), axes, shape)


def _sparse(
    step: Instruction,
    axes: tuple[int, ...],
    shape: tuple[int, int],
    makers: Mapping[Atom, Instruction],
) -> Matrix:
    info, (data, *indices) = step.params["lhs_spinfo"], step.inputs[:-1]
    if len(axes) != 2:
        raise Refusal("the sparse array has more than two dimensions")
    while (maker := makers.get(data := _source(data, makers))) and maker.name == "bcoo_transpose":
        if maker.outputs != (data, *indices):
            break
        info, (data, *indices) = maker.params["spinfo"], maker.inputs
        axes = tuple(maker.params["permutation"][axis] for axis in axes)
    if axes != (0, 1) and (len(indices) > 1 or indices[0].aval.shape[1:] != (2,)):
        raise Refusal("a BCSR matrix, or a BCOO with batch or dense dimensions, is used transposed")
    return Matrix((data, *indices), axes, shape, info.indices_sorted, info.unique_indices)
