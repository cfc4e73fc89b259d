"""Passes the small arrays of a call as one vector for each type.

Every array that enters or leaves a compiled program costs about ten microseconds, and the state of
a solve has a hundred of them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdncg_jax._compat import is_tracer

SMALL = 2048  # entries, which are copied in less time than it takes to pass them alone


@dataclass(frozen=True)
class Packing:
    """Where each leaf of a pytree lies among the arrays that are passed."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[str | None, ...]  # None for a leaf that is passed alone

    @classmethod
    def of(cls, structure: Any, leaves: Sequence[Any]) -> "Packing":
        types = [jax.typeof(leaf) for leaf in leaves]
        dtypes = (a.dtype.name if _is_small(a) else None for a in types)
        return cls(structure, tuple(a.shape for a in types), tuple(dtypes))

    @cached_property
    def _groups(self) -> list[tuple[str | None, list[tuple[int, slice, tuple[int, ...]]]]]:
        """For each array: its type, and the number, place and shape of the leaves in it."""
        groups: dict[Any, Any] = {}
        for k, (shape, dtype) in enumerate(zip(self.shapes, self.dtypes, strict=True)):
            members = groups.setdefault(dtype or k, (dtype, []))[1]
            start = members[-1][1].stop if members else 0
            members.append((k, slice(start, start + prod(shape)), shape))
        return list(groups.values())

    def pack(self, leaves: Sequence[Any], xp: Any) -> list[Any]:
        return [
            xp.concatenate([leaves[k] for k, _, _ in members], axis=None, dtype=dtype)
            if dtype
            else leaves[members[0][0]]
            for dtype, members in self._groups
        ]

    def unpack(self, arrays: Sequence[Any], read: Callable[[Any], Any]) -> Any:
        leaves: list[Any] = [None] * len(self.shapes)
        for array, (dtype, members) in zip(arrays, self._groups, strict=True):
            array = read(array) if dtype else array
            for k, place, shape in members:
                leaves[k] = array[place].reshape(shape) if dtype else array
        return self.structure.unflatten(leaves)


jax.tree_util.register_static(Packing)


def _is_small(aval: Any) -> bool:
    return aval.size <= SMALL and not aval.weak_type and getattr(aval.dtype, "kind", "V") in "biuf"


def packed(function: Callable[..., Any], packing: Packing) -> Callable[..., Any]:
    """A function of the leaves, as one of packed arrays. It returns their like and a `Packing`."""

    def call(*arrays: Any) -> tuple[Packing, list[Any]]:
        leaves, structure = jax.tree.flatten(function(*packing.unpack(arrays, jnp.asarray)))
        leaves = [jnp.asarray(leaf, jnp.result_type(leaf)) for leaf in leaves]
        result = Packing.of(structure, leaves)
        return result, result.pack(leaves, jnp)

    call.__name__ = call.__qualname__ = function.__name__
    return call


def call_packed(program: Callable[..., Any], arrays: list[Any]) -> Any:
    """The small arrays of the result are NumPy's."""
    result, arrays = program(*arrays)
    return result.unpack(arrays, np.asarray)


def with_known_scalars(result: Any) -> Any:
    """The result of a call that was not packed, with its scalars fetched all at once."""
    leaves, structure = jax.tree.flatten(result)
    arrays = ((k, a) for k, a in enumerate(leaves) if isinstance(a, jax.Array))
    wanted = {k: a for k, a in arrays if not (a.ndim or is_tracer(a))}
    fetched = jax.device_get(wanted)
    return jax.tree.unflatten(structure, [fetched.get(k, leaf) for k, leaf in enumerate(leaves)])
