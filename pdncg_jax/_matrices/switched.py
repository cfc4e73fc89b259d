"""Dense columns whose number is one of a few, and is known only when the program runs.

Each number is a case of a `lax.switch`. Only the products and factors are compiled for every case.
The vectors have one length, and a case uses their leading entries.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from pdncg_jax._arrays import Array, Flag, pytree, static
from pdncg_jax._compat import unwritten
from pdncg_jax._matrices.dense import DeviceDense
from pdncg_jax._matrices.grams import DenseGram
from pdncg_jax._matrices.operators import Operator

T = TypeVar("T")


def only_if(condition: Flag, make: Callable[[], T]) -> T:
    """What `make` returns, or else arrays of the same shapes that must not be read."""
    staged = jax.jit(make, inline=True)
    shapes = jax.eval_shape(staged)
    return lax.cond(condition, staged, lambda: jax.tree.map(partial(unwritten, condition), shapes))


def extended(array: Array, length: int) -> Array:
    return jnp.pad(array, [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1))


def on_leading(
    case: Array, sizes: Sequence[int], function: Callable[[int, Array], Array], v: Array
) -> Array:
    """`function(case, v[:size])`, extended with zeros to the length of `v`."""

    def branch(k: int) -> Array:
        return extended(function(k, v[: sizes[k]]), len(v))

    return lax.switch(case, [partial(branch, k) for k in range(len(sizes))])


@pytree
class SwitchedColumns:
    """A `Submatrix`, and its `Operator`, with `length` columns of which the last are zero."""

    case: Array
    parts: tuple[DeviceDense, ...]
    length: int = static()

    @property
    def operator(self) -> Any:
        return self

    def matvec(self, v: Array) -> Array:
        def product(part: DeviceDense) -> Array:
            return part.operator.matvec(v[: part.shape[1]])

        return lax.switch(self.case, [partial(product, part) for part in self.parts])

    def rmatvec(self, r: Array) -> Array:
        return self._transposed(lambda operator: operator.rmatvec(r))

    def squared(self) -> Any:
        return _Squares(self)

    def read(self, array: Array) -> Array:
        return array

    def on_rows(self, array: Array) -> Array:
        return array

    def _transposed(self, product: Callable[[Operator], Array]) -> Array:
        def branch(part: DeviceDense) -> Array:
            return extended(product(part.operator), self.length)

        return lax.switch(self.case, [partial(branch, part) for part in self.parts])


class _Squares:
    def __init__(self, columns: SwitchedColumns) -> None:
        self.columns = columns

    def rmatvec(self, r: Array) -> Array:
        return self.columns._transposed(lambda operator: operator.squared().rmatvec(r))


@pytree
class SwitchedGram:
    """`A' diag(weights) A`. A case that has not formed it multiplies by its columns."""

    case: Array
    grams: tuple[DenseGram | None, ...]
    operators: tuple[Operator, ...]
    weights: Array
    entries: Array  # of the diagonal
    sizes: tuple[int, ...] = static()

    def matvec(self, v: Array) -> Array:
        def product(k: int, v: Array) -> Array:
            gram, operator = self.grams[k], self.operators[k]
            return gram.matvec(v) if gram else operator.rmatvec(self.weights * operator.matvec(v))

        return on_leading(self.case, self.sizes, product, v)

    def diagonal(self) -> Array:
        return self.entries
