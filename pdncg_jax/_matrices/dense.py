"""The store for a dense matrix that is traced, or lies on devices."""

from typing import Any

import jax.numpy as jnp

from pdncg_jax._arrays import Array, pytree, static
from pdncg_jax._matrices.meshes import mesh_of
from pdncg_jax._matrices.operators import EXACT, Dense, Operator, WithIntercept, dense_gram
from pdncg_jax._matrices.stores import Profile
from pdncg_jax._programs import bounded_jit


@pytree
class DeviceDense:
    """A `Store`, and also a `Submatrix` of one."""

    entries: Array
    intercept: bool = static(False)
    dense = True

    @property
    def shape(self) -> tuple[int, int]:
        return self.entries.shape[0], self.entries.shape[1] + self.intercept

    @property
    def profile(self) -> Profile:
        return Profile.of_dense(*self.shape)._replace(has_rows=mesh_of(self.entries) is None)

    @property
    def operator(self) -> Operator:
        return WithIntercept(Dense(self.entries)) if self.intercept else Dense(self.entries)

    @bounded_jit(inline=True)
    def matvec(self, v: Array) -> Array:
        return self.operator.matvec(v)

    @bounded_jit(inline=True)
    def rmatvec(self, r: Array) -> Array:
        return self.operator.rmatvec(r)

    @bounded_jit(inline=True)
    def column_norms(self) -> Array:
        if mesh_of(self.entries) is None:
            return self.operator.squared().rmatvec(jnp.ones(self.shape[0], self.entries.dtype))
        # On a mesh, `squared` would write out a second matrix.
        norms = jnp.einsum("ij,ij->j", self.entries, self.entries, precision=EXACT)
        return jnp.pad(norms, (0, int(self.intercept)), constant_values=self.shape[0])

    def restrict(self, columns: Array, quadratic: bool) -> Any:
        return self if len(columns) == self.shape[1] else DeviceDense(self._take(columns))

    def laid_out(self, light: Array | None) -> "DeviceDense":
        return self

    def read(self, array: Array) -> Array:
        return array

    def on_rows(self, array: Array) -> Array:
        return array

    @bounded_jit(inline=True)
    def gram(self, weights: Array) -> Array:
        return dense_gram(self.operator, weights)

    @bounded_jit(inline=True)
    def _take(self, columns: Array) -> Array:
        count = self.entries.shape[1]
        beyond = ((columns == count) & self.intercept).astype(self.entries.dtype)
        # Row by row, or XLA would lay the result out by columns, and transpose it for each use.
        places = jnp.broadcast_to(jnp.minimum(columns, count - 1), (self.shape[0], len(columns)))
        along: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
        return jnp.where(
            columns < count, jnp.take_along_axis(self.entries, places, 1, **along), beyond
        )
