"""Taking the shardings out of a traced program, so that it runs on Auto axes."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import jax
from jax import lax

from pdncg_jax._compat import ShapedArray
from pdncg_jax._matrices.blocks import product
from pdncg_jax._matrices.meshes import auto_mesh
from pdncg_jax._tracing.fingerprint import Block, Instruction, Operation, Program, construct


@lru_cache(maxsize=32)
def unsharded(program: Program) -> Program:
    """The same function, with the compiler left to choose where each array lies.

    The inside of a `shard_map` is left as it is.
    """
    return Program(_block(program.body))


@dataclass(frozen=True)
class _WithoutMesh:
    """An equation's context, less the mesh under which it was traced."""

    context: Any

    @property
    @contextmanager
    def manager(self) -> Iterator[None]:
        mesh = jax.sharding.get_abstract_mesh()
        with self.context.manager, jax.sharding.use_abstract_mesh(mesh):
            yield


def _block(body: Block) -> Block:
    steps = tuple(map(_step, body.steps))
    return Block(_atoms(body.inputs), steps, _atoms(body.outputs), _atoms(body.free))


def _atoms(atoms: tuple[Any, ...]) -> tuple[Any, ...]:
    def plain(aval: Any) -> Any:
        if not isinstance(aval, ShapedArray) or aval.sharding.mesh.manual_axes:
            return aval
        return ShapedArray(aval.shape, aval.dtype, aval.weak_type)

    return tuple(atom._replace(aval=plain(atom.aval)) for atom in atoms)


def _step(step: Instruction) -> Instruction:
    inputs, outputs, captured = map(_atoms, (step.inputs, step.outputs, step.captured))
    blocks = tuple(map(_block, step.blocks))
    return Instruction(_operation(step), inputs, outputs, blocks, captured, step.effectful)


def _operation(step: Instruction) -> Operation:
    operation, params = step.operation, step.params
    if step.name == "shard_map":
        return construct(step.name, **(params | {"mesh": auto_mesh(params["mesh"])}))
    if operation.primitive is None or any(_is_manual(var.aval) for var in step.outputs):
        return operation
    context = _WithoutMesh(operation.context)
    if step.name == "reshard":
        return Operation("copy", {}, (), lax.copy_p, context)
    if _multiplies_batched_rows(step):  # its own transpose would gather the matrix
        shape = tuple(params["lhs_spinfo"].shape)
        return Operation(product.name, {"shape": shape}, shape, product, context)
    if step.name != "sharding_constraint":
        params = params | dict.fromkeys(params.keys() & {"sharding", "out_sharding"})
    return replace(operation, params=params, context=context)


def _is_manual(aval: Any) -> bool:
    return isinstance(aval, ShapedArray) and bool(aval.sharding.mesh.manual_axes)


def _multiplies_batched_rows(step: Instruction) -> bool:
    """Whether `step` is `A @ x` for a BCOO matrix with one list of entries for each row."""
    if step.name != "bcoo_dot_general" or len(step.params["lhs_spinfo"].shape) != 2:
        return False
    values, indices, x = (atom.aval for atom in step.inputs)
    contracted, batch = step.params["dimension_numbers"]
    return (
        (*contracted[0], *contracted[1], *batch[0]) == (1, 0)
        and values.shape[:1] == step.params["lhs_spinfo"].shape[:1]
        and indices.shape == (*values.shape, 1)
        and (values.ndim, x.ndim) in ((2, 1), (2, 2))
        and step.outputs[0].aval.dtype == jax.numpy.result_type(values.dtype, x.dtype)
    )
