"""A preconditioner built from Hessian products alone, inside the compiled loop."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._arrays import PROBES, Array, Flag, namespace, pytree, random_signs
from pdncg_jax._losses.model import Local
from pdncg_jax._matrices.operators import EXACT, dense_entries, take_columns
from pdncg_jax._newton.coupled import coupled_inverse
from pdncg_jax._newton.preconditioners import (
    Diagonal,
    Linear,
    System,
    newton_factor,
    substitute,
)
from pdncg_jax._penalties.coupled import WHOLE
from pdncg_jax._penalties.smoothing import Smoothed

BLOCK = 512  # coordinates, when the block cannot hold them all
BATCH = 32  # products that are taken at once


@pytree
class Probed(Diagonal):
    """A Cholesky block on the most active coordinates, or on all, and the diagonal on the rest."""

    members: Array
    block: Array
    known_diagonal: Any = None  # the user's function of x
    known_inverse: Any = None  # the user's function of (x, shift, r), stacked

    measured = ("estimate", "members", "block")

    @classmethod
    def unmeasured(cls, estimate: Array, count: int, *hints: Any) -> "Probed":
        """With room for a block of `count` coordinates."""
        block = namespace(estimate).zeros((count, count), estimate.dtype)
        return cls(estimate, np.arange(count, dtype=np.int32), block, *hints)

    @property
    def is_factor(self) -> bool:  # type: ignore[override]
        return len(self.members) == len(self.estimate)

    def is_inexact(self, strong: Flag, active: Array) -> Array:
        if self.known_inverse is not None:
            return jnp.bool_(False)
        return ~strong | (active.sum() > 2 * len(self.members))

    def diagonal(self, phi: Local) -> Array:
        if self.known_diagonal is not None:
            return self.known_diagonal(phi.x)
        return self.estimate

    def update(self, phi: Local, psi: Smoothed, free: Array, stale: Array) -> "Probed":
        size, count = len(self.estimate), len(self.members)

        def measure() -> tuple[Array, Array, Array]:
            estimate, members = self.estimate, self.members
            if count < size:
                estimate = estimate_diagonal(phi, self.known_diagonal, estimate, rounds=1)
            if 0 < count < size:
                activity = jnp.where(free, estimate / (estimate + psi.diagonal()), -1)
                members = lax.top_k(jnp.nan_to_num(activity).astype(jnp.float32), count)[1]
            block = hessian_block(phi, members) if count else self.block
            return jnp.asarray(estimate).at[members].set(jnp.diagonal(block)), members, block

        kept = self.estimate, self.members, self.block
        cheap = 0 < count <= BATCH and not phi.model.quadratic
        estimate, members, block = measure() if cheap else lax.cond(stale, measure, lambda: kept)
        return replace(self, estimate=estimate, members=members, block=block)

    def inverse(self, phi: Local, system: System) -> Linear:
        if self.known_inverse is not None:
            return lambda r: self.known_inverse(jnp.stack([phi.x, system.extra, r]))
        if not len(self.members) and not system.psi.penalty.separable:
            return coupled_inverse(system, jnp.maximum(self.diagonal(phi), 0), phi.hvp)
        return super().inverse(phi, system)

    def factor(self, phi: Local, system: System) -> tuple[Array, Array] | None:
        members, block, psi = self.members, self.block, system.psi
        if not len(members):
            return None
        extra = system.extra[members]
        if not psi.penalty.separable:  # the block covers everything; `psi.diagonal` is an estimate
            block = block + dense_block(psi.times, phi.x, members)
            extra = jnp.maximum(system.extra - psi.diagonal(), 0)
        root = lax.rsqrt(jnp.maximum(jnp.diagonal(block), 0) + extra)
        free = jnp.where(system.free[members], root, 0)
        return newton_factor(block, members, free, system, system.strong), root

    def apply(self, factor: Any, phi: Local, system: System, r: Array) -> Array:
        plain = jnp.asarray(r / system.diagonal)
        if factor is None:
            return plain
        (upper, root), members = factor, self.members

        def with_block() -> Array:
            return plain.at[members].set(root * substitute(upper, root * r[members]))

        return (
            with_block() if self.is_factor else lax.cond(system.strong, with_block, lambda: plain)
        )


def estimate_diagonal(phi: Local, known: Any, guess: Array, rounds: int) -> Array:
    """The Hessian's diagonal, or failing that a scaling that gives its rows unit norm.

    Random probes of the diagonal itself drown in the other entries when columns are correlated.
    Row norms do not, and each round halves the error in their logarithms. A negative result
    means that a probe met negative curvature.
    """
    if known is not None:
        return known(phi.x)
    if phi.model.by_row:
        return phi.diagonal()
    if guess.size <= PROBES:
        return jnp.diagonal(hessian_block(phi, jnp.arange(guess.size)))

    def improve(index: Array, guess: Array) -> Array:
        root = jnp.sqrt(jnp.where(guess > 0, guess, 1))
        probes = random_signs(index, guess) / root
        images = jax.vmap(phi.hvp)(probes)
        concave = jnp.sum(probes * images) < -1e-3 * jnp.sum(jnp.abs(probes * images))
        largest = jnp.max(jnp.abs(images), axis=0)
        norms = largest * jnp.sqrt(jnp.mean((images / jnp.where(largest > 0, largest, 1)) ** 2, 0))
        return jnp.where(concave, -1, 1) * root * norms

    return lax.fori_loop(0, rounds, improve, guess)


def exact_diagonal(phi: Local) -> Array:
    """The Hessian's diagonal: estimated only where it would cost too many products."""
    size = phi.x.size
    if phi.model.by_row or size > WHOLE:
        return estimate_diagonal(phi, None, jnp.ones_like(phi.x), rounds=4)
    return jnp.diagonal(hessian_block(phi, jnp.arange(size)))


def hessian_block(phi: Local, members: Array) -> Array:
    """The Hessian on `members`."""
    model, entries = phi.model, dense_entries(phi.model.operator)
    if entries is None or model.outputs or not model.by_row:
        return dense_block(phi.hvp, phi.x, members)
    columns = take_columns(entries, members).astype(phi.x.dtype)
    block = jnp.matmul(columns.T * phi.curvature, columns, precision=EXACT)
    return block if model.l2 is None else block + jnp.diag(model.l2[members])


def dense_block(product: Linear, x: Array, members: Array) -> Array:
    """The entries, on `members`, of a symmetric matrix that multiplies vectors like `x`."""

    def column(member: Array) -> Array:
        return product((jnp.arange(x.size) == member).astype(x.dtype))[members]

    # Whole batches only, so that the product is compiled once.
    batch = min(len(members), BATCH if x.size < 2**16 else 8)
    filled = jnp.resize(members, (-(-len(members) // batch), batch))
    block = lax.map(jax.vmap(column), filled).reshape(-1, len(members))[: len(members)]
    return (block + block.T) / 2
