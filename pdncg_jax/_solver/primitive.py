"""The solve as a JAX primitive, so that each transformation gets the driver that suits it.

With known values it runs the eager drivers, whose sizes may depend on the data; that holds under
`grad` and `vmap` too. Under `jit` it is lowered to the fixed-size driver.
"""

from collections.abc import Sequence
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
from pdncg_jax._solver.derivatives import tangents
from pdncg_jax._solver.problem import Problem
from pdncg_jax._solver.routes import Route
from pdncg_jax._solver.state import History, Outcome
from pdncg_jax._tracing.manual_axes import on_each_device, varying_alike
from pdncg_jax._tracing.tracing import refuse_ordered_effects

_solve = Primitive("pdncg")
_solve.multiple_results = True


def solve(problem: Problem) -> Outcome:
    if is_concrete(problem) and not is_staging():
        return Route(problem).solve(problem, eager=True)
    leaves, structure = jax.tree.flatten(varying_alike(problem))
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
        return jax.tree.leaves(on_each_device(lambda p: Route(p).solve(p, eager), problem))
    problem = jax.tree.map(lambda a: a if isinstance(a, jax.Array) else np.asarray(a), problem)
    return jax.device_put(jax.tree.leaves(Route(problem).solve(problem, eager)))


def _shapes(*avals: Any, structure: Any) -> list[ShapedArray]:
    problem = structure.unflatten([jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals])
    penalty, x = problem.penalty, problem.x0
    z = jax.eval_shape(lambda penalty, x: penalty.apply(x), penalty, x)
    blocks = jax.eval_shape(lambda penalty, x: penalty.blockwise(x), penalty, x)
    real, whole = partial(ShapedArray, dtype=x.dtype), ShapedArray((), np.int32)
    history = [real((problem.max_steps,))] * (4 * problem.history)
    mu = real(() if penalty.separable else blocks.shape)
    out = [real(x.shape), real(z.shape), real(()), whole, real(()), real(()), whole, *history, mu]
    return [with_varying_axes(aval, varying_axes(avals[0])) for aval in out]


def _batch(leaves: Sequence[Any], axes: Sequence[Any], *, structure: Any) -> tuple[Any, Any]:
    """Each lane is its own solve, so none waits for another or is harmed by it."""
    varying = [place for place, axis in enumerate(axes) if axis is not None]
    eager = is_concrete(leaves) and not is_staging()
    leaves = [np.asarray(a) if eager and i in varying else a for i, a in enumerate(leaves)]
    lanes = [namespace(leaves[i]).moveaxis(leaves[i], axes[i], 0) for i in varying]

    def filled(lane: Sequence[Any]) -> list[Any]:
        own = dict(zip(varying, lane, strict=True))
        return [own.get(place, leaf) for place, leaf in enumerate(leaves)]

    def one(lane: Sequence[Any]) -> list[Array]:
        return _solve.bind(*filled(lane), structure=structure)

    if eager and len(lanes[0]):
        problems = [structure.unflatten(filled(lane)) for lane in zip(*lanes, strict=True)]
        shared = min(varying) >= len(jax.tree.leaves(problems[0].loss))
        route = Route(problems[0]) if shared else None
        outcomes = [jax.tree.leaves((route or Route(p)).solve(p, eager=True)) for p in problems]
        results = jax.device_put([np.stack(field) for field in zip(*outcomes, strict=True)])
    elif not is_staging() and len(lanes[0]):
        outcomes = [one([lane[i] for lane in lanes]) for i in range(len(lanes[0]))]
        results = [jax.numpy.stack(field) for field in zip(*outcomes, strict=True)]
    elif jax.default_backend() == "cpu":
        results = jax.lax.map(one, lanes)
    else:
        results = jax.vmap(lambda lane: _run(*filled(lane), structure=structure, eager=False))(
            lanes
        )
    return results, [0] * len(results)


def _jvp(leaves: Sequence[Any], dots: Sequence[Any], *, structure: Any) -> tuple[Any, Any]:
    results = _solve.bind(*leaves, structure=structure)
    moving = {i: dot for i, dot in enumerate(dots) if not isinstance(dot, ad.Zero)}
    with auto_context():
        moved = on_each_device(tangents, structure.unflatten(leaves), _outcome(results), moving)
    rest = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results[len(moved) :]]
    return results, [*for_caller(moved), *rest]


_solve.def_impl(entry_point(partial(_run, eager=True)))
_solve.def_abstract_eval(entry_point(_shapes))
mlir.register_lowering(_solve, entry_point(mlir.lower_fun(partial(_run, eager=False))))
batching.primitive_batchers[_solve] = entry_point(_batch)
ad.primitive_jvps[_solve] = entry_point(_jvp)
