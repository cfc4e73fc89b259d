"""A compiled batch of solves: in turn on the CPU, and side by side on an accelerator.

On the CPU a vectorised member would only wait for the slowest, and pay for the branches of all. The
batch is a primitive so that the form which a platform does not use is never traced.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._arrays import Array
from pdncg_jax._compat import Primitive, ShapedArray, ad, batching, entry_point, mlir
from pdncg_jax._matrices.meshes import mesh_of
from pdncg_jax._solver.problem import Problem

MOST_UNKNOWNS = 1024  # of a problem that is too small to keep an accelerator busy
ROOM = 2**27  # numbers, for the members that are solved side by side
COPIES = 4  # of its data and of a dense factor, that a member may hold

_batch = Primitive("pdncg_batch")
_batch.multiple_results = True


class Rules(NamedTuple):
    """Those of one solve. Each takes the leaves of a problem, and its `structure`."""

    bind: Callable[..., list[Array]]
    staged: Callable[..., list[Array]]  # its operations, with no primitive around them
    jvp: Callable[..., Any]  # of its first results, given the `results` and the `moving` leaves


class Batch(NamedTuple):
    rules: Rules
    structure: Any
    varying: tuple[int, ...]  # the leaves that have a first axis for the members
    width: int  # the most members that an accelerator solves at once

    def members(self, leaves: Sequence[Any]) -> list[Any]:
        return [leaves[place] for place in self.varying]


def solve_batch(
    rules: Rules, structure: Any, leaves: Sequence[Any], varying: Sequence[int]
) -> list[Array]:
    shapes = [np.shape(leaf)[place in varying :] for place, leaf in enumerate(leaves)]
    width = _width(structure.unflatten([np.broadcast_to(0, shape) for shape in shapes]))
    batch = Batch(rules, structure, tuple(varying), min(width, len(leaves[varying[0]])))
    if batch.width <= 1 or not jax.sharding.get_abstract_mesh().empty or any(map(mesh_of, leaves)):
        return in_turn(*leaves, batch=batch)
    return _batch.bind(*leaves, batch=batch)


def filled(leaves: Sequence[Any], varying: Sequence[int], member: Sequence[Any]) -> list[Any]:
    """The `leaves`, with those of one `member` in the `varying` places."""
    by_place = dict(zip(varying, member, strict=True))
    return [by_place.get(place, leaf) for place, leaf in enumerate(leaves)]


def _width(problem: Problem) -> int:
    size, data = problem.x0.size, sum(map(np.size, jax.tree.leaves(problem)))
    each = COPIES * (data + size**2 + len(problem.scales) * size)
    return 1 if size > MOST_UNKNOWNS else ROOM // each


def in_turn(*leaves: Any, batch: Batch) -> list[Array]:
    def one(member: Sequence[Any]) -> list[Array]:
        return batch.rules.bind(*filled(leaves, batch.varying, member), structure=batch.structure)

    return lax.map(one, batch.members(leaves))


def side_by_side(*leaves: Any, batch: Batch) -> list[Array]:
    def one(member: Sequence[Any]) -> list[Array]:
        problem = batch.structure.unflatten(filled(leaves, batch.varying, member))
        own, structure = jax.tree.flatten(replace(problem, vectorised=True))
        return batch.rules.staged(*own, structure=structure)

    return _in_chunks(one, batch.width, batch.members(leaves))


def _in_chunks(function: Callable[[Any], Any], width: int, stacks: Any) -> Any:
    """The last chunk is filled up, since a shorter one would be compiled by itself."""
    count = len(jax.tree.leaves(stacks)[0])
    chunks = -(-count // width)
    members = np.minimum(np.arange(chunks * -(-count // chunks)), count - 1).reshape(chunks, -1)
    found = lax.map(jax.vmap(function), jax.tree.map(lambda a: jnp.asarray(a)[members], stacks))
    return jax.tree.map(lambda a: a.reshape(members.size, *a.shape[2:])[:count], found)


def _shapes(*avals: Any, batch: Batch) -> list[ShapedArray]:
    given = (jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals)
    found = jax.eval_shape(partial(in_turn, batch=batch), *given)
    return [ShapedArray(a.shape, a.dtype) for a in found]


def _jvp(leaves: Sequence[Any], dots: Sequence[Any], *, batch: Batch) -> tuple[Any, Any]:
    results, moving = _batch.bind(*leaves, batch=batch), moving_leaves(dots)

    def one(member: tuple[Any, Any, dict[int, Array]]) -> Any:
        own = filled(leaves, batch.varying, member[0])
        given = {"results": member[1], "moving": moving | member[2]}
        return batch.rules.jvp(*own, structure=batch.structure, **given)

    stacks = batch.members(leaves), results, {k: moving[k] for k in batch.varying if k in moving}
    ways = {"cpu": partial(lax.map, one), "default": partial(_in_chunks, one, batch.width)}
    return results, with_zeros(lax.platform_dependent(stacks, **ways), results)


def moving_leaves(dots: Sequence[Any]) -> dict[int, Array]:
    return {place: dot for place, dot in enumerate(dots) if not isinstance(dot, ad.Zero)}


def with_zeros(moved: Sequence[Any], results: Sequence[Any]) -> list[Any]:
    """The tangents of all the `results`, of which only the first have any."""
    return [*moved, *(ad.Zero(jax.typeof(r).to_tangent_aval()) for r in results[len(moved) :])]


def _batched(leaves: Sequence[Any], axes: Sequence[Any], *, batch: Batch) -> tuple[Any, Any]:
    results = jax.vmap(partial(in_turn, batch=batch), tuple(axes))(*leaves)
    return results, [0] * len(results)


_batch.def_impl(entry_point(in_turn))
_batch.def_abstract_eval(entry_point(_shapes))
mlir.register_lowering(_batch, entry_point(mlir.lower_fun(side_by_side)))
mlir.register_lowering(_batch, entry_point(mlir.lower_fun(in_turn)), platform="cpu")
batching.primitive_batchers[_batch] = entry_point(_batched)
ad.primitive_jvps[_batch] = entry_point(_jvp)
