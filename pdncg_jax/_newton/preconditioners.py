"""Preconditioners for the Newton system.

Each holds an approximation of the loss's Hessian. At every step `inverse` adds the penalty's
exact curvature to it, restricts the sum to the free coordinates, and factorises.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve

from pdncg_jax._arrays import Array, pytree
from pdncg_jax._losses.model import Local
from pdncg_jax._matrices.meshes import mesh_of
from pdncg_jax._penalties.smoothing import Smoothed

Linear = Callable[[Array], Array]


class System(NamedTuple):
    """What the Newton matrix holds besides the loss's Hessian."""

    psi: Smoothed
    extra: Array  # the diagonal of the penalty's matrix, plus damping
    diagonal: Array  # the whole diagonal
    free: Array
    strong: Array  # whether a factorisation has proved worth its cost


@pytree
class Jacobi:
    """The diagonal, as in the paper."""

    def diagonal(self, phi: Local) -> Array:
        return phi.diagonal()

    def refreshed(self, phi: Local, psi: Smoothed, free: Array, wanted: Array) -> Any:
        return self

    def is_rough(self, strong: Array, active: Array) -> Array:
        """Whether CG is left to resolve the coupling between the `active` coordinates."""
        return jnp.bool_(True)

    def inverse(self, phi: Local, system: System) -> Linear:
        return lambda r: r / system.diagonal


@pytree
class Gram(Jacobi):
    """The whole Hessian of a small working set, one block for each output."""

    blocks: Array  # (outputs, size, size), without the ridge term

    def is_rough(self, strong: Array, active: Array) -> Array:
        return ~strong

    def diagonal(self, phi: Local) -> Array:
        diagonal = jnp.diagonal(self.blocks, axis1=1, axis2=2).T.ravel()
        return diagonal + phi.model.ridge(jnp.ones_like(diagonal))

    def inverse(self, phi: Local, system: System) -> Linear:
        outputs, size, _ = self.blocks.shape
        members = jnp.arange(size * outputs).reshape(size, outputs).T
        whole = system.diagonal.reshape(size, outputs).T

        def factorise(block: Array, members: Array, own: Array) -> tuple[Array, Array]:
            return cholesky(lambda: unit_matrix(block, members, own, system), system.strong)

        if outputs == 1:  # XLA would transpose a batch of one
            factor = factorise(self.blocks[0], members[0], whole[0])
            return lambda r: substitute(factor, r * lax.rsqrt(whole[0])) * lax.rsqrt(whole[0])
        # Batched LAPACK waits for XLA's threads, for ever if each is running a CPU device.
        each: Any = _one_by_one if mesh_of(self.blocks) else jax.vmap
        factors = each(factorise)(self.blocks, members, whole)

        def apply(r: Array) -> Array:
            scaled = r.reshape(size, outputs).T * lax.rsqrt(whole)
            return (each(substitute)(factors, scaled) * lax.rsqrt(whole)).T.ravel()

        return apply


@pytree
class Clusters(Jacobi):
    """Many small blocks of correlated columns, inverted side by side."""

    members: Array  # (width, count); a member past the end marks an empty place
    blocks: Array  # (width, width, count)

    def is_rough(self, strong: Array, active: Array) -> Array:
        return jnp.bool_(False)

    def current(self, phi: Local, system: System) -> Array:
        return self.blocks

    def inverse(self, phi: Local, system: System) -> Linear:
        members, width, blocks = self.members, len(self.members), self.current(phi, system)
        real = members < len(system.diagonal)
        own = jnp.diagonal(blocks).T + (system.extra + phi.model.ridge(1.0))[members]
        root = jnp.where(real & system.free[members], lax.rsqrt(own), 0)
        coupled = blocks + system.psi.coupling(members[:, None], members[None])
        eye = jnp.eye(width, dtype=bool)[:, :, None]
        matrices = jnp.where(eye, 1 + shift(own), coupled * root[:, None] * root[None])

        def eliminate(k: Array, a: Array) -> Array:  # Gauss-Jordan, in place
            pivot, hot = jnp.maximum(a[k, k], shift(own)), jnp.arange(width)[:, None] == k
            row, column = jnp.where(hot, 1, a[k]) / pivot, a[:, k]
            a = jnp.where(hot[None], 0, a) - column[:, None] * row[None]
            return jnp.where(hot[:, None], row[None], a)

        inverses = lax.fori_loop(0, width, eliminate, matrices) * root[:, None] * root[None]

        def apply(r: Array) -> Array:
            solved = jnp.sum(inverses * r[members][None], axis=1)
            return (r / system.diagonal).at[members].set(solved, mode="drop")

        return apply


@pytree
class RareClusters(Clusters):
    """Clusters of only the columns with few entries, where near copies are most common.

    The blocks give their correlations, and each step its own diagonal.
    """

    def is_rough(self, strong: Array, active: Array) -> Array:
        return jnp.bool_(True)

    def current(self, phi: Local, system: System) -> Array:
        then = jnp.diagonal(self.blocks).T
        now = jnp.maximum(system.diagonal - system.extra - phi.model.ridge(1.0), 0)[self.members]
        growth = jnp.where(then > 0, jnp.sqrt(now) * lax.rsqrt(then), 0)
        blocks = self.blocks * growth[:, None] * growth[None]
        return jnp.where(jnp.eye(len(then), dtype=bool)[:, :, None], now[:, None], blocks)


def _one_by_one(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *stacks: lax.map(lambda entries: function(*entries), stacks)


def shift(like: Array) -> float:
    """What is added to a unit diagonal so that dependent columns still factorise."""
    return 1e-5 if like.dtype == jnp.float32 else 1e-13


def unit_matrix(block: Array, members: Array, diagonal: Array, system: System) -> Array:
    """The Newton matrix on `members`, whose diagonal is `diagonal`, scaled to a unit one."""
    root = jnp.where(system.free[members], lax.rsqrt(diagonal), 0)
    coupled = block + system.psi.coupling(members[:, None], members[None])
    eye = jnp.eye(len(members), dtype=bool)
    return jnp.where(eye, 1 + shift(block), coupled * root[:, None] * root[None])


def cholesky(matrix: Callable[[], Array], wanted: Array) -> tuple[Array, Array]:
    """The Cholesky factor, and whether it exists. Rounding errors get a larger shift."""
    shape = jax.eval_shape(matrix)
    eye = jnp.eye(shape.shape[0], dtype=shape.dtype)

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        extra = state[1]
        # Transposed, the symmetric matrix is already in the order that LAPACK reads.
        lower = lax.linalg.cholesky((matrix() + extra * eye).T, symmetrize_input=False)
        return lower, 100 * (extra + shift(eye)), jnp.isfinite(lower[-1, -1])

    start = jnp.zeros(shape.shape, shape.dtype), jnp.zeros((), shape.dtype), jnp.bool_(False)
    lower, _, found = lax.while_loop(lambda s: wanted & ~s[2] & (s[1] < 1), attempt, start)
    return lower, found


def substitute(factor: tuple[Array, Array], r: Array) -> Array:
    """Solve with the result of `cholesky`, or leave `r` alone if there is none."""
    lower, found = factor
    return jnp.where(found, cho_solve((lower, True), r), r)
