"""Small helpers shared by every layer."""

import dataclasses
from collections.abc import Callable
from functools import partial
from math import prod
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._compat import is_tracer
from pdncg_jax._programs.packing import SMALL

# The host and the compiled loop share their formulas, so most arrays can be of either kind.
Array: TypeAlias = jax.Array | np.ndarray
Flag: TypeAlias = Array | np.bool_  # not `bool`, on which `~` is no negation
Count: TypeAlias = Array | np.int32
Scalar: TypeAlias = Array | np.number | float
T = TypeVar("T")
A = TypeVar("A", bound=Array)
_PLAIN = np.ndarray, np.generic, float, int
PROBES = 8  # the rows of `random_signs`


def static(default: Any = dataclasses.MISSING) -> Any:
    """Mark a field of a `pytree` class as part of its structure, not of its data."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True, eq_default=False)
def pytree(cls: type[T]) -> type[T]:
    """Make a frozen dataclass that passes through JAX's transformations.

    The class is part of its static data. `register_dataclass` would call two classes with fields
    alike the same structure, and `jit` would now and then run the program of one for the other.
    """
    fields = dataclasses.fields(dataclasses.dataclass(frozen=True, eq=False)(cls))  # type: ignore
    fixed = [field.name for field in fields if field.metadata.get("static")]
    data = [field.name for field in fields if field.name not in fixed]
    keys = [jax.tree_util.GetAttrKey(name) for name in data]

    def flatten(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        own = vars(node)
        return [own[name] for name in data], (cls, *[own[name] for name in fixed])

    def flatten_with_keys(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        children, structure = flatten(node)
        return list(zip(keys, children, strict=True)), structure

    def unflatten(structure: tuple[Any, ...], children: Any) -> T:
        node = object.__new__(cls)  # a frozen class's own constructor takes three times as long
        vars(node).update(zip(fixed + data, (*structure[1:], *children), strict=True))
        return node

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any argument is a JAX array, else NumPy, which compiles nothing."""
    for array in arrays:
        if not isinstance(array, _PLAIN) and isinstance(array, jax.Array):  # that test is slow
            return jnp
    return np


def is_concrete(tree: Any) -> bool:
    """Whether every leaf has a value now."""
    return isinstance(tree, _PLAIN) or not any(map(is_tracer, jax.tree_util.tree_leaves(tree)))


def on_host(tree: Any) -> bool:
    """Whether NumPy can read every leaf where it lies."""
    return all(
        not is_tracer(leaf) and [device.platform for device in leaf.devices()] == ["cpu"]
        for leaf in jax.tree.leaves(tree)
        if isinstance(leaf, jax.Array)
    )


def resident(tree: T) -> T:
    """With its NumPy arrays on the device, but for the small ones, which calls pass together."""
    leaves, structure = jax.tree.flatten(tree)
    large = {k: a for k, a in enumerate(leaves) if isinstance(a, np.ndarray) and a.size > SMALL}
    moved = jax.device_put(large)
    return jax.tree.unflatten(structure, [moved.get(k, leaf) for k, leaf in enumerate(leaves)])


def bucket(size: int, per_octave: int = 1, least: int = 1) -> int:
    """Round up to one of `per_octave` sizes per doubling, so that few shapes are compiled."""
    size = max(size, least)
    grain = max((1 << (size - 1).bit_length()) // (2 * per_octave), 1)
    return -(-size // grain) * grain


def padded(array: A, length: int, fill: float = 0) -> A | np.ndarray:
    """`array` with its first axis extended to `length`."""
    if len(array) == length:
        return array
    result = np.empty((length, *array.shape[1:]), array.dtype)
    result[: len(array)] = array
    result[len(array) :] = fill
    return result


def stretched(array: Array, shape: tuple[int, ...]) -> Array:
    """`array` broadcast to this shape."""
    return array if array.shape == shape else namespace(array).broadcast_to(array, shape)


def _aligned(make: Callable[..., np.ndarray], shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array on a 64-byte boundary, which JAX's CPU back end takes without a copy."""
    size = prod(shape) * np.dtype(dtype).itemsize
    raw = make(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


aligned_zeros, aligned_empty = partial(_aligned, np.zeros), partial(_aligned, np.empty)


def gathered(array: Array, places: Array, fill: Any = 0) -> Array:
    """`array[places]`, with `fill` for the places past its end."""
    at = jnp.asarray(array).at[places]
    return at.get(mode="fill", fill_value=fill, wrap_negative_indices=False)


def either(condition: Flag, chosen: T, otherwise: T) -> T:
    """`where` for pytrees."""
    return jax.tree.map(
        lambda a, b: namespace(condition, a, b).where(condition, a, b), chosen, otherwise
    )


def zero_unless(condition: Flag, function: Callable[[Array], Array], vector: Array) -> Array:
    """A branch, written as a loop: XLA would copy a factor on its way into a conditional."""
    start: tuple[Any, Any] = condition, jnp.where(condition, vector, 0)
    return lax.while_loop(lambda s: s[0], lambda s: (False, function(s[1])), start)[1]


def along_rows(vector: Array, like: Array) -> Array:
    """`vector`, shaped to scale the rows of `like`."""
    return vector.reshape(vector.shape + (1,) * (like.ndim - vector.ndim))


def hashed(seed: Array | int, size: int) -> Array:
    """Fixed pseudo-random words. An integer hash compiles far faster than `jax.random`."""
    bits = jnp.arange(size, dtype=jnp.uint32) + jnp.uint32(0x9E3779B9) * jnp.uint32(seed + 1)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier)
    return bits


def random_signs(seed: Array | int, like: Array) -> Array:
    """Rows of fixed pseudo-random signs."""
    bits = hashed(seed, like.size)[None] >> jnp.arange(32 - PROBES, 32, dtype=jnp.uint32)[:, None]
    return 2 * (bits & 1).astype(like.dtype) - 1
