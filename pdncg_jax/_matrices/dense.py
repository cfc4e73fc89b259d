"""The store for a dense matrix that is traced, or lies on devices."""

from typing import Any

import jax.numpy as jnp
from jax import lax

from pdncg_jax._arrays import Array, pytree, static
from pdncg_jax._matrices.operators import EXACT, Dense, Operator, WithIntercept
from pdncg_jax._programs import bounded_jit


@pytree
class DeviceDense:
    """A `Store`, and also a `Part` of one."""

    entries: Array
    intercept: bool = static(False)
    dense, cost, costly = True, 0.0, False

    @property
    def shape(self) -> tuple[int, int]:
        return self.entries.shape[0], self.entries.shape[1] + self.intercept

    @property
    def operator(self) -> Operator:
        return WithIntercept(Dense(self.entries)) if self.intercept else Dense(self.entries)

    @bounded_jit(inline=True)
    def push(self, v: Array) -> Array:
        return self.operator.push(v)

    @bounded_jit(inline=True)
    def pull(self, r: Array) -> Array:
        return self.operator.pull(r)

    @bounded_jit(inline=True)
    def squared_norms(self) -> Array:
        norms = jnp.einsum("ij,ij->j", self.entries, self.entries, precision=EXACT)
        return jnp.pad(norms, (0, int(self.intercept)), constant_values=self.shape[0])

    def plan(self, most: float, per_entry: float, thorough: bool) -> None:
        return None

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
        A = self._take(jnp.arange(self.shape[1])) if self.intercept else self.entries

        def gram(own: Array) -> Array:
            return jnp.matmul(A.T * own, A, precision=EXACT)

        return gram(weights[:, 0])[None] if weights.shape[1] == 1 else lax.map(gram, weights.T)

    @bounded_jit(inline=True)
    def _take(self, columns: Array) -> Array:
        count = self.entries.shape[1]
        beyond = ((columns == count) & self.intercept).astype(self.entries.dtype)
        return jnp.where(columns < count, self.entries.at[:, columns].get(mode="clip"), beyond)
