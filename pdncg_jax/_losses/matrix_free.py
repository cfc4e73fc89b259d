"""`operator` as users name it, and the function of a flat `x` that it becomes in a solve."""

from collections.abc import Callable
from math import prod
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from pdncg_jax._arrays import Array, Flag, namespace, pytree, static
from pdncg_jax._compat import ShapedArray, entry_point, with_varying_axes
from pdncg_jax._losses.linearity import require_linear
from pdncg_jax._matrices.functions import Function
from pdncg_jax._matrices.pairs import joined, split
from pdncg_jax._tracing.advice import advising
from pdncg_jax._tracing.tracing import trace

Shape = tuple[int, ...]


@pytree
class LinearMap:
    """A matrix-free `A`, to pass to a built-in loss. All of its attributes are private."""

    matvec: Partial
    domain: Shape = static()
    image: Shape = static()  # the shape of the result
    dtype: Any = static()  # of the result, for the first type of `x` that `matvec` takes
    classes: bool = static(False)  # the result's last axis runs over classes, not over rows

    @property
    def rows(self) -> Shape:
        return self.image[:-1] if self.classes else self.image

    @property
    def shape(self) -> tuple[int, int]:
        return prod(self.rows), prod(self.domain)

    def by_row(self, array: Array) -> Array:
        """With one axis for the rows, if it is shaped as they are or as their leading axes are."""
        if array.shape and array.shape == self.rows[: array.ndim]:
            array = array.reshape(array.shape + (1,) * (len(self.rows) - array.ndim))
            return namespace(array).broadcast_to(array, self.rows).ravel()
        return array

    def unknowns(self, outputs: Shape, intercept: bool) -> Shape:
        """The shape of `x`. As with a matrix, a function of vectors serves each column of it."""
        if self.classes and outputs != self.image[-1:]:
            raise ValueError(
                f"matvec must return a column for each of the {outputs[0]} classes, but it "
                f"returned shape {self.image}."
            )
        if intercept and self.domain[1:] not in ((), self.image[1:]):
            raise ValueError(
                f"An intercept is one more row of x, which is added to each row of the result. So "
                f"it cannot go with an operator from shape {self.domain} to shape {self.image}."
            )
        return self.domain[0] + intercept, *self.domain[1:], *(() if self.classes else outputs)

    def scores(self, x: Array, intercept: bool) -> Array:
        matvec: Any = self.matvec
        if x.ndim > len(self.domain):
            matvec = jax.vmap(matvec, -1, -1)
        with advising("matvec"):
            z = matvec(x[:-1] if intercept else x)
        return z + x[-1] if intercept else z

    def bind(
        self, outputs: Shape, intercept: bool, dtype: Any, pairs: bool, axes: frozenset[Any]
    ) -> tuple[Function, bool, Flag]:
        """The real function of a flat `x` of this type, which varies over `axes`.

        Also gives whether it returns real pairs, as it must if `pairs`, and whether it is valid.
        """
        shape, real = self.unknowns(outputs, intercept), np.finfo(dtype).dtype
        size = prod(shape) * (1 + (dtype != real))

        def flat(x: Array) -> Array:
            nonlocal pairs
            z = self.scores(x.reshape(shape) if dtype == real else joined(x, shape), intercept)
            z, pairs = z.reshape(-1, *outputs), pairs or jnp.iscomplexobj(z)
            return (split(z) if pairs else z).astype(real)

        traced = trace(flat, with_varying_axes(ShapedArray((size,), real), axes))
        function = Function(traced, size)
        cure = "Move a constant term into the targets or the offset of the loss."
        return function, pairs, require_linear(function, real, "matvec", cure)


@entry_point
def operator(matvec: Callable[[Array], Array], shape: int | Shape) -> LinearMap:
    """A matrix-free `A` for any built-in loss, whose scores are then `matvec(x)`.

    The transpose comes from automatic differentiation, and the solve reports a true duality gap.

    Args:
        matvec: A linear JAX function of `x` that returns one array. Each entry of it is a row of
            the loss, whose targets have its shape. It may be complex for `least_squares`.
        shape: The shape of `x`, without any intercept.

    >>> from pdncg_jax import least_squares, pdncg
    >>> low = operator(lambda x: jnp.fft.fft(x)[:3], 8)
    >>> b = jnp.fft.fft(jnp.zeros(8).at[2].set(2.0))[:3]
    >>> pdncg(least_squares(low, b), jnp.zeros(8), tau=1.5).x.round(3).tolist()
    [0.0, 0.0, 1.5, 0.0, 0.0, 0.0, 0.0, 0.0]
    """
    if not callable(matvec):
        raise TypeError(f"matvec must be a function of x, but it is a {type(matvec).__name__}.")
    sizes: Any = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
    if not all(isinstance(size, Integral) and not isinstance(size, bool) for size in sizes):
        raise TypeError(f"shape must be an integer or a tuple of them, but it is {shape!r}.")
    if not sizes or min(sizes) < 1:
        raise ValueError(f"shape must hold one or more positive sizes, but it is {shape!r}.")
    function, domain = (
        matvec if isinstance(matvec, Partial) else Partial(matvec),
        (*map(int, sizes),),
    )
    result = _rehearsed(function, domain)
    if not isinstance(result, jax.ShapeDtypeStruct) or not result.size:
        raise TypeError(f"matvec must return one array that is not empty, but it gave {result}.")
    return LinearMap(function, domain, result.shape or (1,), result.dtype)


def _rehearsed(matvec: Callable[[Array], Array], domain: Shape) -> Any:
    """What `matvec` gives for the first type that it takes. `x0` has yet to say which is wanted."""
    errors = []
    for kind in (float, complex, np.float32, np.complex64):
        dtype = jnp.result_type(kind)
        try:
            with advising("matvec"):
                return jax.eval_shape(lambda x: matvec(x), jax.ShapeDtypeStruct(domain, dtype))
        except (TypeError, ValueError) as error:
            errors.append(error)
    errors[0].add_note(f"matvec was given an x of shape {domain}. shape is that of x, not of A.")
    raise errors[0]
