"""Rewriting a program that was traced in float32, so that it computes in float64."""

import logging
from dataclasses import replace
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from pdncg_jax._compat import ShapedArray
from pdncg_jax._tracing.fingerprint import Atom, Block, Constant, Instruction, Program
from pdncg_jax._tracing.tracing import Traced

WIDER: dict[Any, Any] = {np.dtype("f4"): np.dtype("f8"), np.dtype("c8"): np.dtype("c16")}
# Steps that hold code of their own, or that read the bits of a number.
_FIXED = "opaque", "callback", "ffi", "custom_linear_solve", "bitcast", "shard_map"


@lru_cache(maxsize=32)
def widened(program: Program) -> Program | None:
    """The same function of float64 leaves, if it has one. 64-bit types must be enabled."""
    try:
        wide = Program(_block(program.body))
        avals = [var.aval for var in wide.body.free], wide.body.inputs[0].aval
        jax.make_jaxpr(lambda leaves, x: Traced(wide, leaves)(x))(*avals)
    except Exception as error:  # each primitive has its own way to refuse a type
        logging.getLogger("pdncg_jax.tracing").debug("The function has no float64 form: %r", error)
        return None
    return wide


def _block(body: Block) -> Block:
    steps = tuple(map(_step, body.steps))
    return Block(_atoms(body.inputs), steps, _atoms(body.outputs), _atoms(body.free))


def _atoms(atoms: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(map(_atom, atoms))


def _atom(atom: Atom) -> Atom:
    aval = atom.aval
    if not isinstance(aval, ShapedArray) or aval.dtype not in WIDER:
        return atom
    wide = aval.update(dtype=WIDER[aval.dtype])
    if isinstance(atom, Constant) and atom.data:
        return Constant(wide, atom.value.astype(wide.dtype).tobytes())
    return atom._replace(aval=wide)


def _step(step: Instruction) -> Instruction:
    if any(word in step.name for word in _FIXED):
        raise TypeError(f"{step.name} keeps the types that it was traced with.")
    types = {k: WIDER[v] for k, v in step.params.items() if isinstance(v, np.dtype) and v in WIDER}
    operation = step.operation
    if types:
        operation = replace(operation, params=step.params | types, key=("float64", operation.key))
    inputs, outputs, captured = map(_atoms, (step.inputs, step.outputs, step.captured))
    blocks = tuple(map(_block, step.blocks))
    return Instruction(operation, inputs, outputs, blocks, captured, step.effectful)
