"""Penalties whose `W` is not the identity: total variation, and the l1 norm of an operator."""

from collections.abc import Iterator
from math import prod
from typing import Any, ClassVar, cast

import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._arrays import Array, namespace, pytree, static
from pdncg_jax._penalties.norms import Penalty

WHOLE = 1024  # up to this many unknowns, a dense factor of the Newton matrix covers them all


class Coupled(Penalty):
    """A penalty that ties coordinates together."""

    dissection: Any  # a plan for factorising `W' T W` plus a diagonal, if `W` is large and sparse
    separable: ClassVar[bool] = False

    def unflatten(self, y: Array) -> Any:
        """The dual variable as the user sees it. Leading axes are kept."""
        raise NotImplementedError

    def grain(self, x: Array) -> Array:
        """About how much each entry of `W x` changes if the largest entry of `x` is rounded."""
        raise NotImplementedError

    def doubt(self, x: Array) -> Array | float:
        """How far each computed entry of `W x` may be from the truth, beyond its own rounding."""
        return 0.0

    def levelled(self, x: Array, held: Array) -> Array:
        """`x`, rounded so that the `held` entries of `W x` are exactly zero, where it can be."""
        return x


@pytree
class Differences(Coupled):
    """Anisotropic total variation. `W x` has a row for each axis and a column for each entry."""

    tau: Array
    dissection: Any
    structure: Any = static()
    shapes: tuple[tuple[int, ...], ...] = static()
    intercept: bool = static()  # the last row of the only array has no neighbours
    box: Any = None

    def apply(self, x: Array) -> Array:
        xp = namespace(x)

        def difference(leaf: Array, axis: int) -> Array:
            if axis >= leaf.ndim:
                return xp.zeros_like(leaf)
            inside = leaf[:-1] if self.intercept else leaf
            return _filled(xp.diff(inside, axis=axis), leaf.shape)

        leaves = [x[part].reshape(shape) for part, shape in self._parts()]
        axes = range(max(*map(len, self.shapes), 1))
        return xp.stack([xp.concatenate([difference(a, k).ravel() for a in leaves]) for k in axes])

    def adjoint(self, z: Array) -> Array:
        return self._spread(z, -1)

    def diagonal(self, weights: Array) -> Array:
        return self._spread(weights, 1)

    def blockwise(self, curvature: Array) -> Array:
        means = [jnp.full(prod(shape), curvature[part].mean()) for part, shape in self._parts()]
        return jnp.broadcast_to(jnp.concatenate(means), self.tau.shape)

    def grain(self, x: Array) -> Array:
        inside = x[: len(x) - self.intercept * prod(self.shapes[0][1:])]
        tops = [jnp.max(namespace(x).abs(inside[part]), initial=0) for part, _ in self._parts()]
        each = [jnp.full(prod(shape), top) for shape, top in zip(self.shapes, tops, strict=True)]
        return jnp.finfo(x.dtype).eps * jnp.concatenate(each)

    def levelled(self, x: Array, held: Array) -> Array:
        """Newton's steps can leave two entries of a run on either side of a rounding for ever."""
        if len(self.tau) > 1:
            return x
        z, gaps = self.apply(x)[0, :-1], jnp.diff(x)
        joined = held[0, :-1] & (gaps == z) & (abs(gaps) <= 4 * self.grain(x)[:-1])
        return x[lax.cummax(jnp.where(jnp.pad(joined, (1, 0)), 0, jnp.arange(len(x))))]

    def unflatten(self, y: Array) -> Any:
        return self.structure.unflatten(
            y[..., : len(shape), part].reshape(*y.shape[:-2], len(shape), *shape)
            for part, shape in self._parts()
        )

    def _spread(self, z: Array, sign: int) -> Array:
        """Add each difference's value to its far end, and `sign` times it to its near end."""
        leaves = []
        for part, shape in self._parts():
            total = jnp.zeros(shape, z.dtype)
            for axis in range(len(shape)):
                edges = z[axis, part].reshape(shape)
                edges = edges[:-1] if self.intercept else edges
                edges = edges[(slice(None),) * axis + (slice(-1),)]
                total += sign * _filled(edges, shape) + _filled(edges, shape, shifted=axis)
            leaves.append(total.ravel())
        return jnp.concatenate(leaves)

    def _parts(self) -> Iterator[tuple[slice, tuple[int, ...]]]:
        start = 0
        for shape in self.shapes:
            yield slice(start, start := start + prod(shape)), shape


@pytree
class Gradients(Differences):
    """Isotropic total variation: each column of `W x` is one block."""

    scalar_blocks: ClassVar[bool] = False

    def inner(self, a: Array, b: Array) -> Array:
        products = a * b
        return cast(Array, sum(products[axis : axis + 1] for axis in range(len(products))))


@pytree
class Transform(Coupled):
    """The l1 norm of `operator.matvec(x)`, which does not see the intercepts that end `x`."""

    tau: Array
    operator: Any  # a matrix as the compiled loop sees it, or a `Function`
    lengths: Array  # the squared length of each row
    dissection: Any
    output: Any = static()  # the layout of the operator's result
    outputs: tuple[int, ...] = static()  # the shape of a row of `x`, if a matrix acts on columns
    intercepts: int = static()
    box: Any = None

    def apply(self, x: Array) -> Array:
        return self.operator.matvec(
            x[: len(x) - self.intercepts].reshape(-1, *self.outputs)
        ).ravel()

    def adjoint(self, z: Array) -> Array:
        return self._rmatvec(self.operator, z)

    def diagonal(self, weights: Array) -> Array:
        return self._rmatvec(self.operator.squared(), weights)

    def blockwise(self, curvature: Array) -> Array:
        typical = curvature[: len(curvature) - self.intercepts].mean()
        return typical / jnp.where(self.lengths > 0, self.lengths, 1)

    def grain(self, x: Array) -> Array:
        top = jnp.max(namespace(x).abs(x[: len(x) - self.intercepts]))
        return jnp.finfo(x.dtype).eps * top * jnp.sqrt(self.lengths)

    def doubt(self, x: Array) -> Array:
        """A solve can make the computed `W x` zero where the true one is not. Taken in two halves
        of the digits, it is exact for small whole entries of `W`, and else is rounded afresh.
        """
        limits = jnp.finfo(x.dtype)
        high = lax.reduce_precision(x, limits.nexp, limits.nmant // 2)
        return 2 * abs(self.apply(high) + self.apply(x - high) - self.apply(x))

    def unflatten(self, y: Array) -> Any:
        return self.output.unflatten(y)

    def _rmatvec(self, operator: Any, z: Array) -> Array:
        return jnp.pad(operator.rmatvec(z.reshape(-1, *self.outputs)).ravel(), (0, self.intercepts))


def _filled(array: Array, shape: tuple[int, ...], shifted: int | None = None) -> Array:
    """`array` padded with zeros to `shape`, and moved on one place along the axis `shifted`."""
    before = [int(axis == shifted) for axis in range(len(shape))]
    after = np.subtract(shape, array.shape) - before
    return namespace(array).pad(array, list(zip(before, after.tolist(), strict=True)))
