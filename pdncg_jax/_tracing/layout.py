"""The user's pytree of unknowns, and the flat vector that the solver works on."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdncg_jax._arrays import Array, namespace
from pdncg_jax._compat import is_tracer
from pdncg_jax._matrices.inputs import as_real


@dataclass(frozen=True)
class Layout:
    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]
    name: str = field(default="x0", compare=False)  # what errors call the point

    @classmethod
    def of(cls, x0: Any, name: str = "x0") -> "Layout":
        leaves, structure = jax.tree.flatten(x0)
        arrays = [as_real(leaf, name) for leaf in leaves]
        if not sum(array.size for array in arrays):
            raise ValueError(f"{name} must hold at least one number, but it is {x0!r}.")
        dtypes = tuple(_float_type(array, name) for array in arrays)
        return cls(structure, tuple(array.shape for array in arrays), dtypes, name)

    @property
    def dtype(self) -> Any:
        return np.result_type(*self.dtypes)

    @property
    def size(self) -> int:
        return sum(int(np.prod(shape)) for shape in self.shapes)

    def without_intercepts(self, intercepts: int) -> "Layout":
        """The layout of `x` without its intercepts, which are its last row."""
        if not intercepts:
            return self
        rows, *rest = self.shapes[0]
        return replace(self, shapes=((rows - 1, *rest),))

    def flatten(self, tree: Any, name: str, dtype: Any = None, like: str = "") -> Array:
        """One vector from a tree like `x0`, or from a prefix of it whose leaves broadcast."""
        like = like or self.name
        if isinstance(tree, list | tuple) and jax.tree_util.treedef_is_leaf(self.structure):
            tree = as_real(tree, name)
        full = self.structure.unflatten(range(len(self.shapes)))
        try:
            leaves = jax.tree.leaves(jax.tree.broadcast(tree, full))
        except ValueError:
            leaves = []
        if len(leaves) != len(self.shapes):
            raise ValueError(
                f"{name} must be a scalar, an array or a pytree prefix of {like}, but it has the "
                f"structure {jax.tree.structure(tree)} and {like} has {self.structure}."
            )
        arrays = [_on_host_if_free(as_real(leaf, name)) for leaf in leaves]
        xp, parts = namespace(*arrays), []
        for array, shape in zip(arrays, self.shapes, strict=True):
            trailing = zip(array.shape[::-1], shape[::-1], strict=False)
            if array.ndim > len(shape) or any(own not in (1, full) for own, full in trailing):
                raise ValueError(
                    f"{name} has shape {array.shape}, which must broadcast to {like}'s shape "
                    f"{shape}."
                )
            parts.append(xp.broadcast_to(xp.asarray(array, dtype or self.dtype), shape).ravel())
        return parts[0] if len(parts) == 1 else xp.concatenate(parts)

    def unflatten(self, flat: Array) -> Any:
        """The inverse of `flatten`. Leading axes are kept."""
        leaves, start = [], 0
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            stop = start + int(np.prod(shape))
            part = flat if len(self.shapes) == 1 else flat[..., start:stop]
            leaves.append(part.reshape(flat.shape[:-1] + shape).astype(dtype))
            start = stop
        return self.structure.unflatten(leaves)


def _float_type(array: Array, name: str) -> Any:
    if not jnp.issubdtype(array.dtype, jnp.floating):
        return np.dtype(jnp.result_type(float))
    if array.dtype.itemsize not in (4, 8):
        raise TypeError(f"{name} must be float32 or float64, but it is {array.dtype}.")
    return np.dtype(jax.dtypes.canonicalize_dtype(array.dtype))


def _on_host_if_free(array: Array) -> Array:
    """NumPy reshapes a known vector without compiling anything."""
    known = isinstance(array, jax.Array) and not is_tracer(array)
    return (
        np.asarray(array)
        if known and array.is_fully_addressable | array.is_fully_replicated
        else array
    )
