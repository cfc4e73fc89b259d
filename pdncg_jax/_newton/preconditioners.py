"""Preconditioners for the Newton system.

Each holds a copy of the loss's Hessian, or of a part of it. At every step `inverse` adds the
penalty's exact curvature to that, restricts the sum to the free coordinates, and factorises.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve

from pdncg_jax._arrays import Array, Flag, pytree, static
from pdncg_jax._compat import upper_cholesky
from pdncg_jax._losses.model import Local
from pdncg_jax._matrices.grams import DenseGram
from pdncg_jax._matrices.meshes import mesh_of
from pdncg_jax._matrices.operators import EXACT, dense_entries, dense_gram
from pdncg_jax._matrices.tiles import TiledGram
from pdncg_jax._penalties.smoothing import Smoothed

Linear = Callable[[Array], Array]


class System(NamedTuple):
    """What the Newton matrix holds besides the loss's Hessian."""

    psi: Smoothed
    extra: Array  # the diagonal of the penalty's matrix, plus damping
    diagonal: Array  # the whole diagonal
    free: Array
    strong: Flag  # whether more than the diagonal has proved worth its cost


class Preconditioner:
    is_factor = True  # it factorises the whole Newton matrix
    measured: ClassVar[tuple[str, ...]] = ()  # the fields that `update` may change

    def update(self, phi: Local, psi: Smoothed, free: Array, stale: Array) -> Self:
        """With its copy of the Hessian brought up to date, if that is cheap or it is `stale`."""
        return self

    def diagonal(self, phi: Local) -> Array:
        """Of the loss's Hessian."""
        raise NotImplementedError

    def inverse(self, phi: Local, system: System) -> Linear:
        """A positive definite function that roughly solves the Newton system."""
        raise NotImplementedError

    def is_inexact(self, strong: Flag, active: Array) -> Array:
        """Whether CG is left to resolve the coupling between the `active` coordinates."""
        return jnp.bool_(not self.is_factor)


@pytree
class Diagonal(Preconditioner):
    """The paper's preconditioner. Those that hold no Gram matrix take their diagonal from it."""

    estimate: Array

    is_factor = False
    measured: ClassVar[tuple[str, ...]] = ("estimate",)

    def update(self, phi: Local, psi: Smoothed, free: Array, stale: Array) -> Self:
        if phi.model.quadratic:
            return replace(self, estimate=lax.cond(stale, phi.diagonal, lambda: self.estimate))
        return replace(self, estimate=phi.diagonal())

    def diagonal(self, phi: Local) -> Array:
        return self.estimate

    def inverse(self, phi: Local, system: System) -> Linear:
        return lambda r: r / system.diagonal


@pytree
class Cholesky(Preconditioner):
    """The factor of a dense Gram matrix, which has one block for each output."""

    gram: DenseGram
    cheap: bool = static(False)  # to form anew at each step, from a dense matrix

    @property
    def measured(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("gram",) * self.cheap

    def update(self, phi: Local, psi: Smoothed, free: Array, stale: Array) -> "Cholesky":
        if not self.cheap:
            return self
        return Cholesky(DenseGram(dense_gram(phi.model.operator, _row_weights(phi))), True)

    def diagonal(self, phi: Local) -> Array:
        return self.gram.diagonal() + phi.model.ridge(1.0)

    def inverse(self, phi: Local, system: System) -> Linear:
        blocks, root = self.gram.blocks, lax.rsqrt(system.diagonal)
        members = jnp.arange(root.size).reshape(-1, len(blocks)).T

        def factor_of(block: Array, members: Array) -> Array:
            return newton_factor(block, members, root[members], system)

        each = _each_output(blocks)
        factors = each(factor_of)(blocks, members)
        return lambda r: root * each(substitute)(factors, _by_output(root * r, blocks)).T.ravel()


@pytree
class ShortSide(Diagonal):
    """For a wide dense matrix: the Woodbury identity, which factorises a matrix of its rows."""

    is_factor = True

    def inverse(self, phi: Local, system: System) -> Linear:
        model, A, roots = (
            phi.model,
            dense_entries(phi.model.operator),
            jnp.sqrt(_row_weights(phi)).T,
        )
        assert A is not None
        count = A.shape[1]  # an intercept comes after these
        added = system.extra + model.ridge(1.0)
        added += jnp.finfo(A.dtype).eps ** 0.7 * system.diagonal  # or the identity cancels
        spread = jnp.where(system.free, 1 / added, 0)

        def factor_of(spread: Array, roots: Array) -> tuple[Array, Array]:
            inner = jnp.matmul(A * spread[:count], A.T, precision=EXACT) + spread[count:].sum()
            unit = roots * lax.rsqrt(roots**2 * jnp.diagonal(inner) + 1)
            return cholesky(inner, unit), unit

        each = _each_output(roots)
        factors, units = each(factor_of)(_by_output(spread, roots), roots)

        def apply(r: Array) -> Array:
            scores = model.matvec(spread * r)
            solved = units * each(substitute)(factors, units * _by_output(scores, roots))
            return spread * (r - model.rmatvec(solved.T.reshape(scores.shape)))

        return apply


@pytree
class SparseCholesky(Preconditioner):
    """The factor of a sparse Gram matrix, such as that of a band."""

    gram: TiledGram

    def diagonal(self, phi: Local) -> Array:
        return self.gram.diagonal() + phi.model.ridge(1.0)

    def inverse(self, phi: Local, system: System) -> Linear:
        added = system.extra + phi.model.ridge(1.0)
        return self.gram.inverse(added, system.free, shift(added))


@pytree
class Clusters(Diagonal):
    """Many small blocks of correlated columns, inverted side by side.

    The blocks give their correlations, and each step its whole diagonal.
    """

    members: Array  # (width, count); a member past the end marks an empty place
    blocks: Array  # (width, width, count)
    rare: Array  # they hold only the columns with few entries, where near copies are most common
    used: Array  # under `jit`, they hold nothing until they are needed

    def is_inexact(self, strong: Flag, active: Array) -> Array:
        return jnp.asarray(self.rare | ~self.used)

    def inverse(self, phi: Local, system: System) -> Linear:
        members = jnp.where(self.used, self.members, len(system.free))
        inverses = lax.cond(
            self.used, lambda: self._inverted(phi, system), lambda: jnp.zeros_like(self.blocks)
        )

        def apply(r: Array) -> Array:
            solved = jnp.sum(inverses * r[members][None], axis=1)
            return jnp.asarray(r / system.diagonal).at[members].set(solved, mode="drop")

        return apply

    def _inverted(self, phi: Local, system: System) -> Array:
        members, width, whole = self.members, len(self.members), system.diagonal[self.members]
        then = jnp.diagonal(self.blocks).T
        now = jnp.maximum(system.diagonal - system.extra - phi.model.ridge(1.0), 0)[members]
        growth = jnp.where(then > 0, jnp.sqrt(now) * lax.rsqrt(then), 0)
        root = jnp.where((members < len(system.free)) & system.free[members], lax.rsqrt(whole), 0)
        coupled = self.blocks * growth[:, None] * growth[None]
        coupled += system.psi.coupling(members[:, None], members[None])
        eye = jnp.eye(width, dtype=bool)[:, :, None]
        matrices = jnp.where(eye, 1 + shift(whole), coupled * root[:, None] * root[None])

        def eliminate(k: Array, a: Array) -> Array:  # Gauss-Jordan, in place
            pivot, hot = jnp.maximum(a[k, k], shift(whole)), jnp.arange(width)[:, None] == k
            row, column = jnp.where(hot, 1, a[k]) / pivot, a[:, k]
            a = jnp.where(hot[None], 0, a) - column[:, None] * row[None]
            return jnp.where(hot[:, None], row[None], a)

        return lax.fori_loop(0, width, eliminate, matrices) * root[:, None] * root[None]


def _row_weights(phi: Local) -> Array:
    return phi.curvature.clip(0).reshape(len(phi.curvature), -1)


def _by_output(flat: Array, stack: Array) -> Array:
    return flat.reshape(-1, len(stack)).T


def _each_output(stack: Array) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.vmap`, but for two cases.

    XLA would transpose a batch of one. And batched LAPACK waits for XLA's threads, for ever if
    each is running a CPU device.
    """

    def single(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *stacks: jax.tree.map(lambda a: a[None], function(*(a[0] for a in stacks)))

    def in_turn(function: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *stacks: lax.map(lambda entries: function(*entries), stacks)

    return single if len(stack) == 1 else in_turn if mesh_of(stack) else jax.vmap


def shift(like: Array) -> float:
    """What is added to a unit diagonal so that dependent columns still factorise."""
    return 1e-6 if like.dtype == jnp.float32 else 1e-14


def newton_factor(
    block: Array, members: Array, root: Array, system: System, wanted: Flag | bool = True
) -> Array:
    """`cholesky` of the Newton matrix on `members`, whose diagonal is `root**-2`."""
    coupled = block + system.psi.coupling(members[:, None], members[None])
    return cholesky(coupled, jnp.where(system.free[members], root, 0), shift(block), wanted)


def cholesky(matrix: Array, root: Array, least: float = 0.0, wanted: Flag | bool = True) -> Array:
    """The upper factor of `matrix`, scaled by `root` on both sides, with ones on its diagonal.

    What lies off the diagonal is shrunk by the share `least`, or by more if rounding needs it.
    """

    def attempt(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        unit = root * lax.rsqrt(1 + state[1])
        eye = jnp.eye(len(root), dtype=bool)
        upper = upper_cholesky(jnp.where(eye, 1, matrix * unit[:, None] * unit))
        return upper, jnp.where(jnp.isfinite(upper[-1, -1]), jnp.inf, 30 * (state[1] + shift(root)))

    start = jnp.zeros_like(matrix), jnp.full((), least, root.dtype)
    start = attempt(start) if wanted is True else start  # which spares it a matrix of zeros
    return lax.while_loop(lambda state: wanted & (state[1] < 1), attempt, start)[0]


def substitute(upper: Array, r: Array) -> Array:
    """Solve with the result of `cholesky`, or leave `r` alone if it found no factor."""
    return jnp.where(upper[-1, -1] > 0, cho_solve((upper.T, True), r), r)
