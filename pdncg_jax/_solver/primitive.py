"""The solve as a JAX primitive, so that each transformation gets what suits it.

With known values it runs piece by piece, with sizes that may depend on the data; that holds under
`grad` and `vmap` too. Under `jit` it is lowered to one program. A `vmap` over tau becomes a path.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from pdncg_jax._arrays import Array, is_concrete, namespace
from pdncg_jax._compat import (
    Primitive,
    ShapedArray,
    ad,
    batching,
    entry_point,
    is_staging,
    mlir,
    varying_axes,
    with_varying_axes,
)
from pdncg_jax._matrices.meshes import auto_context, for_caller
from pdncg_jax._solver.batches import Rules, filled, moving_leaves, solve_batch, with_zeros
from pdncg_jax._solver.derivatives import tangents
from pdncg_jax._solver.problem import Problem
from pdncg_jax._solver.resuming import solve_eagerly
from pdncg_jax._solver.routes import solve_path
from pdncg_jax._solver.state import History, Outcome
from pdncg_jax._solver.structure import with_band
from pdncg_jax._staging import known
from pdncg_jax._tracing.manual_axes import on_each_device, varying_alike
from pdncg_jax._tracing.tracing import refuse_ordered_effects

_solve = Primitive("pdncg")
_solve.multiple_results = True


def solve(problem: Problem) -> Outcome:
    """The outcome of each point of the path, stacked along a first axis."""
    if problem.is_known and not is_staging():
        return solve_eagerly(problem)
    leaves, structure = jax.tree.flatten(varying_alike(with_band(problem)))
    return _outcome(_solve.bind(*leaves, structure=structure))


def _outcome(leaves: Sequence[Any]) -> Outcome:
    """The outcome whose leaves these are."""
    x, y, objective, status, gap, residual, steps, *history, mu = leaves
    past = History(*history) if history else None
    return Outcome(x, y, objective, status, gap, residual, steps, past, mu)


def _run(*leaves: Any, structure: Any, eager: bool) -> list[Array]:
    problem = structure.unflatten(leaves)
    if not eager:
        refuse_ordered_effects(problem)
        return jax.tree.leaves(on_each_device(solve_path, problem))
    problem = jax.tree.map(lambda a: a if isinstance(a, jax.Array) else np.asarray(a), problem)
    return jax.device_put(jax.tree.leaves(solve_eagerly(problem)))


def _shapes(*avals: Any, structure: Any) -> list[ShapedArray]:
    problem = structure.unflatten([jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals])
    penalty, x, points = problem.penalty, problem.x0, problem.scales.shape[:1]
    z = jax.eval_shape(lambda penalty, x: penalty.apply(x), penalty, x)
    blocks = jax.eval_shape(lambda penalty, x: penalty.blockwise(x), penalty, x)

    def real(*shape: int) -> ShapedArray:
        return ShapedArray((*points, *shape), x.dtype)

    whole, history = (
        ShapedArray(points, np.int32),
        [real(problem.max_steps)] * (4 * problem.history),
    )
    mu = real() if penalty.separable else real(*blocks.shape)
    out = [real(*x.shape), real(*z.shape), real(), whole, real(), real(), whole, *history, mu]
    return [with_varying_axes(aval, varying_axes(avals[0])) for aval in out]


def _batch(leaves: Sequence[Any], axes: Sequence[Any], *, structure: Any) -> tuple[Any, Any]:
    """Each member of the batch is its own solve, so none is harmed by another."""
    varying = [place for place, axis in enumerate(axes) if axis is not None]
    eager = is_concrete(leaves) and not is_staging()
    leaves = [np.asarray(a) if eager and i in varying else a for i, a in enumerate(leaves)]
    batch = [namespace(leaves[i]).moveaxis(leaves[i], axes[i], 0) for i in varying]

    leaves = filled(leaves, varying, batch)

    def one(member: Sequence[Any]) -> list[Array]:
        return _solve.bind(*filled(leaves, varying, member), structure=structure)

    places, problem = structure.unflatten(range(len(leaves))), structure.unflatten(leaves)
    only_tau = {places.penalty.tau} <= set(varying) <= {places.penalty.tau, places.valid}
    only_tau &= problem.convex and not problem.concave  # else the answer depends on the start
    if only_tau and len(problem.scales) == 1 and len(batch[0]):
        stacks = jax.tree.leaves(solve(_as_points(problem, places.valid in varying)))
        results = [stack[:, None] for stack in stacks]
    elif not is_staging() and len(batch[0]):
        outcomes = [one([stack[i] for stack in batch]) for i in range(len(batch[0]))]
        fields = zip(*outcomes, strict=True)
        results = [
            np.stack([*map(known, field)]) if eager else jax.numpy.stack(field) for field in fields
        ]
    else:
        results = solve_batch(_RULES, structure, leaves, varying)
    return jax.device_put(results) if eager else results, [0] * len(results)


def _as_points(batched: Problem, each_valid: bool) -> Problem:
    """The problem with a point for each row of its penalty's tau."""
    penalty = batched.penalty.scaled(batched.scales)
    ones = np.ones(penalty.tau.shape[1:], penalty.tau.dtype)
    valid = batched.valid.reshape(-1) if each_valid else batched.valid
    return replace(batched, penalty=replace(penalty, tau=ones), scales=penalty.tau, valid=valid)


def _jvp(leaves: Sequence[Any], dots: Sequence[Any], *, structure: Any) -> tuple[Any, Any]:
    results = _solve.bind(*leaves, structure=structure)
    moved = _moved(*leaves, structure=structure, results=results, moving=moving_leaves(dots))
    return results, with_zeros(moved, results)


def _moved(*leaves: Any, structure: Any, results: Sequence[Any], moving: dict[int, Array]) -> Any:
    with auto_context():
        moved = on_each_device(tangents, structure.unflatten(leaves), _outcome(results), moving)
    return for_caller(moved)


_RULES = Rules(_solve.bind, partial(_run, eager=False), _moved)
_solve.def_impl(entry_point(partial(_run, eager=True)))
_solve.def_abstract_eval(entry_point(_shapes))
mlir.register_lowering(_solve, entry_point(mlir.lower_fun(_RULES.staged)))
batching.primitive_batchers[_solve] = entry_point(_batch)
ad.primitive_jvps[_solve] = entry_point(_jvp)
