"""Preconditioners for the Newton system.

Each holds an approximation of the loss's Hessian. At every step `inverse` adds the penalty's
exact curvature to it, restricts the sum to the free coordinates, and factorises.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve

from pdncg_jax._arrays import Array, pytree
from pdncg_jax._compat import is_tracer
from pdncg_jax._losses.model import Local
from pdncg_jax._matrices.fronts import factorise, row_elements
from pdncg_jax._matrices.meshes import mesh_of
from pdncg_jax._matrices.operators import EXACT, dense_entries
from pdncg_jax._matrices.row_plans import RowPlan
from pdncg_jax._penalties.smoothing import Smoothed

Linear = Callable[[Array], Array]
FEW_ROWS = 256  # up to this many, `ShortSide` is cheap enough to factorise at every step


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

        def factor_of(block: Array, members: Array, own: Array) -> tuple[Array, Array]:
            return cholesky(lambda: unit_matrix(block, members, own, system), system.strong)

        if outputs == 1:  # XLA would transpose a batch of one
            factor = factor_of(self.blocks[0], members[0], whole[0])
            return lambda r: substitute(factor, r * lax.rsqrt(whole[0])) * lax.rsqrt(whole[0])
        # Batched LAPACK waits for XLA's threads, for ever if each is running a CPU device.
        each: Any = _one_by_one if mesh_of(self.blocks) else jax.vmap
        factors = each(factor_of)(self.blocks, members, whole)

        def apply(r: Array) -> Array:
            scaled = r.reshape(size, outputs).T * lax.rsqrt(whole)
            return (each(substitute)(factors, scaled) * lax.rsqrt(whole)).T.ravel()

        return apply


@pytree
class Clusters(Jacobi):
    """Many small blocks of correlated columns, inverted side by side.

    The blocks give their correlations, and each step its own diagonal.
    """

    members: Array  # (width, count); a member past the end marks an empty place
    blocks: Array  # (width, width, count)
    rare: Array  # they hold only the columns with few entries, where near copies are most common

    def is_rough(self, strong: Array, active: Array) -> Array:
        return jnp.asarray(self.rare)

    def inverse(self, phi: Local, system: System) -> Linear:
        members = self.members
        inverses = lax.cond(
            system.strong, lambda: self._inverted(phi, system), lambda: jnp.zeros_like(self.blocks)
        )

        def apply(r: Array) -> Array:
            solved = jnp.sum(inverses * r[members][None], axis=1)
            return (r / system.diagonal).at[members].set(solved, mode="drop")

        return apply

    def _inverted(self, phi: Local, system: System) -> Array:
        members, width, own = self.members, len(self.members), system.diagonal[self.members]
        then = jnp.diagonal(self.blocks).T
        now = jnp.maximum(system.diagonal - system.extra - phi.model.ridge(1.0), 0)[members]
        growth = jnp.where(then > 0, jnp.sqrt(now) * lax.rsqrt(then), 0)
        root = jnp.where((members < len(system.free)) & system.free[members], lax.rsqrt(own), 0)
        coupled = self.blocks * growth[:, None] * growth[None]
        coupled += system.psi.coupling(members[:, None], members[None])
        eye = jnp.eye(width, dtype=bool)[:, :, None]
        matrices = jnp.where(eye, 1 + shift(own), coupled * root[:, None] * root[None])

        def eliminate(k: Array, a: Array) -> Array:  # Gauss-Jordan, in place
            pivot, hot = jnp.maximum(a[k, k], shift(own)), jnp.arange(width)[:, None] == k
            row, column = jnp.where(hot, 1, a[k]) / pivot, a[:, k]
            a = jnp.where(hot[None], 0, a) - column[:, None] * row[None]
            return jnp.where(hot[:, None], row[None], a)

        return lax.fori_loop(0, width, eliminate, matrices) * root[:, None] * root[None]


@pytree
class Multifrontal(Jacobi):
    """The sparse Cholesky factor of the whole Hessian."""

    plan: RowPlan

    def is_rough(self, strong: Array, active: Array) -> Array:
        return jnp.bool_(False)

    def inverse(self, phi: Local, system: System) -> Linear:
        whole = system.diagonal
        own = system.extra + phi.model.ridge(1.0) + shift(whole) * whole
        own = jnp.where(system.free, own, whole / jnp.finfo(whole.dtype).eps)  # too stiff to move
        return factorise(self.plan, row_elements(self.plan, phi.curvature.clip(0)), own, whole)


@pytree
class Either(Jacobi):
    """One of the above, when the choice is traced."""

    kind: Array
    options: tuple[Jacobi, ...]

    def diagonal(self, phi: Local) -> Array:
        return lax.switch(self.kind, [partial(own.diagonal, phi) for own in self.options])

    def is_rough(self, strong: Array, active: Array) -> Array:
        return jnp.stack([own.is_rough(strong, active) for own in self.options])[self.kind]

    def inverse(self, phi: Local, system: System) -> Linear:
        systems = (system._replace(strong=self.kind == k) for k in range(len(self.options)))
        inverses = [own.inverse(phi, next(systems)) for own in self.options]
        return lambda r: lax.switch(self.kind, inverses, r)


@pytree
class ShortSide:
    """For a wide dense matrix: the Woodbury identity, which factorises a matrix of its rows."""

    estimate: Array  # of the Hessian's diagonal
    spread: Array  # one over the diagonal that is added to it
    roots: Array  # of the rows' curvatures
    lower: Array

    @classmethod
    def unmeasured(cls, rows: int, like: Array) -> "ShortSide":
        zeros = jnp.zeros if is_tracer(like) else np.zeros
        return cls(like, like, zeros(rows, like.dtype), zeros((rows, rows), like.dtype))

    def diagonal(self, phi: Local) -> Array:
        return self.estimate

    def is_rough(self, strong: Array, active: Array) -> Array:
        return jnp.bool_(False)

    def refreshed(self, phi: Local, psi: Smoothed, free: Array, wanted: Array) -> "ShortSide":
        def measure() -> ShortSide:
            A, estimate = dense_entries(phi.model.operator), phi.diagonal()
            assert A is not None
            added = psi.diagonal() + phi.model.ridge(1.0)
            added += jnp.finfo(A.dtype).eps ** 0.65 * estimate  # or the identity cancels to nothing
            if len(A) <= FEW_ROWS:  # a factor that is kept must still suit those that come free
                added = jnp.where(free, added, added + estimate / jnp.finfo(A.dtype).eps ** 0.5)
            spread, roots = jnp.where(added > 0, 1 / added, 1), jnp.sqrt(phi.curvature.clip(0))
            count = A.shape[1]  # an intercept comes after these
            inner = jnp.matmul(A * spread[:count], A.T, precision=EXACT) + spread[count:].sum()
            inner = inner * roots[:, None] * roots + jnp.eye(len(A), dtype=A.dtype)
            unit = lax.rsqrt(jnp.diagonal(inner))
            lower, found = cholesky(lambda: inner * unit[:, None] * unit, jnp.bool_(True))
            lower = jnp.where(found, lower, jnp.eye(len(A), dtype=A.dtype))
            return ShortSide(estimate, spread, jnp.where(found, roots * unit, 0), lower)

        return measure() if len(self.roots) <= FEW_ROWS else lax.cond(wanted, measure, lambda: self)

    def inverse(self, phi: Local, system: System) -> Linear:
        def apply(r: Array) -> Array:
            scores = self.roots * phi.model.push(self.spread * r)
            return self.spread * (
                r - phi.model.pull(self.roots * cho_solve((self.lower, True), scores))
            )

        return apply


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
