"""The sparse layout for a mesh: blocks of consecutive rows, each with its own list of entries.

With the blocks split over devices, `A @ v` needs no communication and `A.T @ r` one all-reduce.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec

from pdncg_jax._arrays import Array, along_rows, namespace, pytree, static
from pdncg_jax._compat import Primitive, ShapedArray, ad, batching, mlir
from pdncg_jax._matrices.operators import Triplets


@pytree
class Blocks:
    """A sparse `Operator`. Repeats add up, and entries out of range are padding."""

    values: Array  # (blocks, capacity)
    indices: Array  # (blocks, capacity, 2): the row within the block, and the column
    shape: tuple[int, int] = static()

    @property
    def height(self) -> int:
        """The rows in each block."""
        return self.shape[0] // len(self.values)

    @property
    def rows(self) -> Array:
        if self.indices.shape[-1] == 1:  # a batched BCOO: each block is one row
            return 0 * self.columns
        return self.indices[..., 0]

    @property
    def columns(self) -> Array:
        return self.indices[..., -1]

    def matvec(self, v: Array) -> Array:
        sharding = jax.typeof(self.values).sharding
        if not sharding.mesh.explicit_axes:
            return self._matvec(v)
        with jax.sharding.use_abstract_mesh(sharding.mesh):
            out = _by_row(sharding)
            return jax.sharding.auto_axes(Blocks._matvec, out_sharding=out)(self, v)

    def _matvec(self, v: Array) -> Array:
        def block(terms: Array, rows: Array) -> Array:
            return jnp.zeros((self.height, *v.shape[1:]), v.dtype).at[rows].add(terms, mode="drop")

        terms = self._scaled(_gather(jnp.asarray(v), self.columns))
        return jax.vmap(block)(terms, self.rows).reshape(self.shape[0], *v.shape[1:])

    def rmatvec(self, r: Array) -> Array:
        blocks = jnp.reshape(r, (len(self.values), self.height, *r.shape[1:]))
        terms = self._scaled(jax.vmap(_gather)(blocks, self.rows))
        total = jnp.zeros((self.shape[1], *r.shape[1:]), r.dtype)
        return total.at[self.columns].add(terms, mode="drop")

    def squared(self) -> "Blocks":
        return Blocks(jnp.square(self.values), self.indices, self.shape)

    def triplets(self) -> Triplets:
        xp = namespace(self.indices)
        starts = self.height * xp.arange(len(self.values), dtype=self.indices.dtype)
        rows = xp.where(self.rows < self.height, starts[:, None] + self.rows, self.shape[0])
        return Triplets(self.values.ravel(), rows.ravel(), self.columns.ravel(), self.shape)

    def _scaled(self, terms: Array) -> Array:
        return terms * along_rows(self.values, terms).astype(terms.dtype)


def _gather(array: Array, places: Array) -> Array:
    return jnp.asarray(array).at[places].get(mode="fill", fill_value=0)


def _by_row(sharding: NamedSharding) -> NamedSharding:
    return NamedSharding(sharding.mesh, PartitionSpec(sharding.spec[0]))


# `A @ x` in a user's function is one primitive, so that recognition finds the matrix in it.
product = Primitive("blocks_product")


def _product(values: Array, indices: Array, x: Array, *, shape: tuple[int, int]) -> Array:
    return Blocks(values, indices, shape).matvec(x.astype(jnp.result_type(values.dtype, x.dtype)))


def _result(values: Any, indices: Any, x: Any, *, shape: tuple[int, int]) -> ShapedArray:
    dtype = jnp.result_type(values.dtype, x.dtype)
    return ShapedArray((shape[0], *x.shape[1:]), dtype, sharding=_by_row(values.sharding))


def _jvp(primals: Any, tangents: Any, *, shape: tuple[int, int]) -> tuple[Array, Array]:
    (values, indices, x), (values_dot, _, x_dot) = primals, tangents
    pairs = (values_dot, x), (values, x_dot)
    moving = [pair for pair in pairs if not any(isinstance(part, ad.Zero) for part in pair)]
    first, *rest = (_product(left, indices, right, shape=shape) for left, right in moving)
    return product.bind(*primals, shape=shape), sum(rest, first)


def _batch(operands: Any, axes: Any, *, shape: tuple[int, int]) -> tuple[Array, int]:
    return jax.vmap(partial(_product, shape=shape), tuple(axes))(*operands), 0


product.def_impl(jax.jit(_product, static_argnames="shape"))
product.def_abstract_eval(_result)
mlir.register_lowering(product, mlir.lower_fun(_product, multiple_results=False))
ad.primitive_jvps[product] = _jvp
batching.primitive_batchers[product] = _batch
