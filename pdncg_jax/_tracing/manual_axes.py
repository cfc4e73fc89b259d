"""Running inside a caller's `shard_map`, where each device solves a problem of its own.

There JAX types every array with the mesh axes over which it varies, and a loop must keep the types
of its carry. A solve uses no collective, so it needs none of that: its inputs are all typed as the
same on every device, and its outputs as varying wherever any input did.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from pdncg_jax._compat import Primitive, ad, batching, mlir, varying_axes, with_varying_axes

T = TypeVar("T")


def axes_of(tree: Any) -> frozenset[Any]:
    """The axes over which any array of `tree` varies."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return frozenset()
    return frozenset().union(*(varying_axes(jax.typeof(leaf)) for leaf in jax.tree.leaves(tree)))


def varying_alike(tree: T) -> T:
    """`tree` with each array varying over the same axes, so that derivatives sum over devices."""
    if not (axes := axes_of(tree)):
        return tree

    def widen(leaf: Any) -> Any:
        missing = tuple(axes - varying_axes(jax.typeof(leaf)))
        return lax.pcast(leaf, missing, to="varying")

    return jax.tree.map(widen, tree)


def on_each_device(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, for a function of pytrees that closes over no array that varies."""
    if not (axes := axes_of(args)):
        return function(*args)

    def local(args: tuple[Any, ...]) -> T:
        return _retyped(function(*_retyped(args, frozenset())), axes)

    # No array may be seen outside under its false type, as a result or as a derivative's residual.
    return jax.jit(jax.checkpoint(local))(varying_alike(args))


def _retyped(tree: T, axes: frozenset[Any]) -> T:
    return jax.tree.map(lambda leaf: _retype.bind(leaf, axes=axes), tree)


_retype = Primitive("pdncg_retype")
_retype.def_abstract_eval(lambda aval, axes: with_varying_axes(aval, axes))
mlir.register_lowering(_retype, lambda context, array, axes: [array])
ad.deflinear2(_retype, lambda ct, array, axes: [_retyped(ct, varying_axes(array.aval))])
batching.primitive_batchers[_retype] = lambda args, dims, axes: (_retyped(args[0], axes), dims[0])
