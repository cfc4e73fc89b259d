"""Matrices as the compiled loop sees them.

`matvec` is `A @ v` and `rmatvec` is `A.T @ r`, for a vector or for one column per output.
`squared()` is the matrix of squared entries, whose `rmatvec` gives the Hessian's diagonal.
"""

from typing import Protocol

import jax.numpy as jnp
from jax import lax

from pdncg_jax._arrays import Array, along_rows, pytree, static
from pdncg_jax._matrices.meshes import mesh_of

SLABS = 8
EXACT = lax.Precision.HIGHEST  # accelerators otherwise multiply float32 at lower precision


class Operator(Protocol):
    def matvec(self, v: Array) -> Array: ...
    def rmatvec(self, r: Array) -> Array: ...
    def squared(self) -> "Operator": ...


@pytree
class Identity:
    """What stands before a function whose structure is unknown."""

    def matvec(self, v: Array) -> Array:
        return v

    def rmatvec(self, r: Array) -> Array:
        return r

    def squared(self) -> "Identity":
        return self


@pytree
class Dense:
    entries: Array

    def matvec(self, v: Array) -> Array:
        return jnp.matmul(self.entries.astype(v.dtype), v, precision=EXACT)

    def rmatvec(self, r: Array) -> Array:
        return jnp.tensordot(r, self.entries.astype(r.dtype), (0, 0), precision=EXACT).T

    def squared(self) -> Operator:
        if self.entries.size < 2**20 or mesh_of(self.entries):
            return Dense(jnp.square(self.entries))
        return SquaredDense(self.entries)


@pytree
class SquaredDense:
    """The squares of a large matrix's entries, which a sum down the rows does not write out."""

    roots: Array

    def matvec(self, v: Array) -> Array:
        return Dense(jnp.square(self.roots)).matvec(v)

    def rmatvec(self, r: Array) -> Array:
        """XLA is many times slower to sum down long rows than to add slabs of them."""
        A, height = self.roots, len(self.roots) // SLABS
        if r.ndim > 1:
            return Dense(jnp.square(A)).rmatvec(r)
        slabs = (slice(k * height, (k + 1) * height) for k in range(SLABS))
        folded = jnp.asarray(sum(r[rows, None] * A[rows].astype(r.dtype) ** 2 for rows in slabs))
        rest = Dense(jnp.square(A[SLABS * height :])).rmatvec(r[SLABS * height :])
        return Dense(folded).rmatvec(jnp.ones(height, r.dtype)) + rest

    def squared(self) -> Operator:
        return SquaredDense(jnp.square(self.roots))


@pytree
class Triplets:
    """A sparse matrix in any order. Repeats add up, and entries out of range are padding."""

    values: Array
    rows: Array
    columns: Array
    shape: tuple[int, int] = static()

    def matvec(self, v: Array) -> Array:
        return self._product(v, self.columns, self.rows, self.shape[0])

    def rmatvec(self, r: Array) -> Array:
        return self._product(r, self.rows, self.columns, self.shape[1])

    def squared(self) -> "Triplets":
        return Triplets(jnp.square(self.values), self.rows, self.columns, self.shape)

    def _product(self, v: Array, source: Array, target: Array, length: int) -> Array:
        terms = jnp.asarray(v).at[source].get(mode="fill", fill_value=0)
        terms *= along_rows(self.values, terms).astype(v.dtype)
        return jnp.zeros((length, *v.shape[1:]), v.dtype).at[target].add(terms, mode="drop")


@pytree
class WithIntercept:
    """A matrix followed by a column of ones, which is never stored."""

    matrix: Operator

    def matvec(self, v: Array) -> Array:
        return self.matrix.matvec(v[:-1]) + v[-1:]

    def rmatvec(self, r: Array) -> Array:
        return jnp.concatenate([self.matrix.rmatvec(r), r.sum(axis=0, keepdims=True)])

    def squared(self) -> "WithIntercept":
        return WithIntercept(self.matrix.squared())


def dense_entries(operator: Operator) -> Array | None:
    """The entries of a dense matrix, less any intercept. None for any other kind."""
    matrix = operator.matrix if isinstance(operator, WithIntercept) else operator
    return matrix.entries if isinstance(matrix, Dense) else None


def take_columns(entries: Array, columns: Array) -> Array:
    """Columns of `dense_entries`. The one past the end is the intercept's."""
    return jnp.asarray(entries).at[:, columns].get(mode="fill", fill_value=1)


def dense_gram(operator: Operator, weights: Array) -> Array:
    """`A.T @ diag(w) @ A` of a dense operator, for each column `w` of `weights`."""
    A = dense_entries(operator)
    assert A is not None
    A = take_columns(A, jnp.arange(A.shape[1] + 1)) if isinstance(operator, WithIntercept) else A

    def gram(w: Array) -> Array:
        return jnp.matmul(A.T * w, A, precision=EXACT)

    return gram(weights[:, 0])[None] if weights.shape[1] == 1 else lax.map(gram, weights.T)
