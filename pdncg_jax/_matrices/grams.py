"""A Gram matrix `A' diag(w) A`, as the compiled loop holds it."""

import jax.numpy as jnp

from pdncg_jax._arrays import Array, pytree
from pdncg_jax._matrices.operators import EXACT


@pytree
class DenseGram:
    blocks: Array  # (outputs, size, size)

    def matvec(self, v: Array) -> Array:
        if v.ndim == 1:
            return jnp.matmul(self.blocks[0], v, precision=EXACT)
        return jnp.einsum("kij,jk->ik", self.blocks, v, precision=EXACT)

    def diagonal(self) -> Array:
        return jnp.diagonal(self.blocks, axis1=1, axis2=2).T.ravel()
