"""The user's pytree of unknowns, and the flat vector that the solver works on.

A complex entry is two coordinates of that vector, its real and its imaginary part.
"""

from dataclasses import dataclass, field, replace
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdncg_jax._arrays import Array, namespace, stretched
from pdncg_jax._compat import is_tracer
from pdncg_jax._matrices.inputs import as_numbers, as_real
from pdncg_jax._matrices.pairs import joined, paired, split

CLOSE_OVER = (
    "Pass only the float arrays to be fitted, and let phi close over the rest, as "
    "equinox.partition and equinox.combine allow."
)


def named_leaves(tree: Any, name: str) -> tuple[list[str], list[Any], Any]:
    """What errors call each leaf, such as `x0.layers[0].bias`; the leaves; and the structure."""
    pairs, structure = jax.tree.flatten_with_path(tree)
    names = [name + jax.tree_util.keystr(path) for path, _ in pairs]
    return names, [leaf for _, leaf in pairs], structure


@dataclass(frozen=True)
class Layout:
    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]
    name: str = field(default="x0", compare=False)  # what errors call the point
    whole: tuple[str, ...] = field(default=(), compare=False)  # the leaves that held integers

    @classmethod
    def of(cls, x0: Any, name: str = "x0") -> "Layout":
        names, leaves, structure = named_leaves(x0, name)
        try:
            arrays = list(map(as_numbers, leaves, names))
        except TypeError as error:
            if names != [name]:
                error.add_note(f"Every leaf of {name} is an unknown. {CLOSE_OVER}")
            raise
        if not sum(array.size for array in arrays):
            raise ValueError(f"{name} must hold at least one number, but it is {x0!r}.")
        dtypes, shapes = tuple(map(_float_type, arrays, names)), tuple(a.shape for a in arrays)
        whole = (n for n, a in zip(names, arrays, strict=True) if a.dtype.kind in "biu")
        return cls(structure, shapes, dtypes, name, tuple(whole))

    @property
    def dtype(self) -> Any:
        """The real type of the flat vector."""
        return np.finfo(np.result_type(*self.dtypes)).dtype

    @property
    def complex(self) -> bool:
        return any(dtype.kind == "c" for dtype in self.dtypes)

    @property
    def size(self) -> int:
        return sum(map(_coordinates, self.shapes, self.dtypes))

    @property
    def entries(self) -> Array:
        """For each coordinate, the place of its entry among those of the ravelled leaves."""
        ends = np.cumsum([0, *map(prod, self.shapes)])
        places = map(np.reshape, map(np.arange, ends[:-1], ends[1:]), self.shapes)
        return self.flatten(self.structure.unflatten(places), self.name, np.int32)

    def without_intercepts(self, intercepts: int) -> "Layout":
        """The layout of `x` without its intercepts, which are its last row."""
        if not intercepts:
            return self
        rows, *rest = self.shapes[0]
        return replace(self, shapes=((rows - 1, *rest),))

    def flatten(self, tree: Any, name: str, dtype: Any = None, like: str = "") -> Array:
        """One vector from a real tree like `x0`, or from a prefix of it whose leaves broadcast.

        Both coordinates of a complex entry get that entry's value, as its weight or its label.
        """
        arrays = self._leaves(tree, name, like or self.name, real=True)
        pairs = zip(arrays, self.dtypes, strict=True)
        parts = [paired(array, array) if own.kind == "c" else array for array, own in pairs]
        return _chained(parts, dtype or self.dtype)

    def coefficients(self, tree: Any, name: str, intercepts: int, dtype: Any = None) -> Array:
        """`flatten` for all but the intercepts, whose entries `tree` may have or leave out."""
        if not intercepts:
            return self.flatten(tree, name, dtype)
        tree, short = as_real(tree, name), self.without_intercepts(intercepts)
        if _broadcasts(tree.shape, self.shapes[0]):
            return self.flatten(tree, name, dtype)[: short.size]
        if not _broadcasts(tree.shape, short.shapes[0]):
            raise ValueError(
                f"{name} has shape {tree.shape}, which must broadcast to {self.name}'s shape "
                f"{self.shapes[0]}, or to {short.shapes[0]} without the intercept."
            )
        return short.flatten(tree, name, dtype)

    def point(self, tree: Any, name: str) -> Array:
        """One vector from a value of the unknowns, which may be complex where `x0` is."""
        parts = []
        for array, own in zip(self._leaves(tree, name, self.name, False), self.dtypes, strict=True):
            parts.append(split(array) if own.kind == "c" else as_real(array, name))
        return _chained(parts, self.dtype)

    def _leaves(self, tree: Any, name: str, like: str, real: bool) -> list[Array]:
        if isinstance(tree, list | tuple) and jax.tree_util.treedef_is_leaf(self.structure):
            tree = as_numbers(tree, name, real)
        full = self.structure.unflatten(range(len(self.shapes)))
        try:
            names, leaves, _ = named_leaves(jax.tree.broadcast(tree, full), name)
        except ValueError:
            leaves = []
        if len(leaves) != len(self.shapes):
            raise ValueError(
                f"{name} must be a scalar, an array or a pytree prefix of {like}, but it has the "
                f"structure {jax.tree.structure(tree)} and {like} has {self.structure}."
            )
        parts = []
        for place, (leaf, shape) in enumerate(zip(leaves, self.shapes, strict=True)):
            own = name if leaf is tree else names[place]
            array = _on_host_if_free(as_numbers(leaf, own, real))
            if not _broadcasts(array.shape, shape):
                raise ValueError(
                    f"{own} has shape {array.shape}, which must broadcast to {like}'s shape "
                    f"{shape}."
                )
            parts.append(stretched(array, shape))
        return parts

    def unflatten(self, flat: Array) -> Any:
        """The inverse of `point`. Leading axes are kept."""
        leaves, start = [], 0
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            stop = start + _coordinates(shape, dtype)
            part = flat if len(self.shapes) == 1 else flat[..., start:stop]
            part = joined(part, shape) if dtype.kind == "c" else part
            leaves.append(part.reshape(flat.shape[:-1] + shape).astype(dtype, copy=False))
            start = stop
        return self.structure.unflatten(leaves)


def _broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    trailing = zip(shape[::-1], target[::-1], strict=False)
    return len(shape) <= len(target) and all(own in (1, full) for own, full in trailing)


def _coordinates(shape: tuple[int, ...], dtype: Any) -> int:
    return prod(shape) * (2 if dtype.kind == "c" else 1)


def _chained(parts: list[Array], dtype: Any) -> Array:
    xp = namespace(*parts)
    parts = [xp.asarray(part, dtype).ravel() for part in parts]
    return parts[0] if len(parts) == 1 else xp.concatenate(parts)


def _float_type(array: Array, name: str) -> Any:
    if not jnp.issubdtype(array.dtype, jnp.inexact):
        return np.dtype(jnp.result_type(float))
    if jnp.finfo(array.dtype).bits not in (32, 64):
        raise TypeError(f"{name} must be float32 or float64, but it is {array.dtype}.")
    return np.dtype(jax.dtypes.canonicalize_dtype(array.dtype))


def _on_host_if_free(array: Array) -> Array:
    """NumPy reshapes a known vector without compiling anything."""
    if not isinstance(array, jax.Array) or is_tracer(array):
        return array
    return np.asarray(array) if array.is_fully_addressable | array.is_fully_replicated else array
