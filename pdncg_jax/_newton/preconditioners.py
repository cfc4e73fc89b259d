"""Preconditioners for the Newton system.

Each holds a copy of the loss's Hessian, or of a part of it. At every step `factor` adds the
penalty's exact curvature to that, restricts the sum to the free coordinates, and factorises.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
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

    def factor(self, phi: Local, system: System) -> Any:
        """All that `apply` needs and that is worth working out only once in a step."""
        return None

    def apply(self, factor: Any, phi: Local, system: System, r: Array) -> Array:
        """A positive definite function of `r` that roughly solves the Newton system."""
        return r / system.diagonal

    def inverse(self, phi: Local, system: System) -> Linear:
        return partial(self.apply, self.factor(phi, system), phi, system)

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

    def factor(self, phi: Local, system: System) -> tuple[Array, Array]:
        blocks, root = self.gram.blocks, lax.rsqrt(system.diagonal)
        members = jnp.arange(root.size).reshape(-1, len(blocks)).T

        def factor_of(block: Array, members: Array, root: Array) -> Array:
            return newton_factor(block, members, root, system)

        free = _by_output(jnp.where(system.free, root, 0), blocks)
        return _for_each_output(factor_of, blocks, members, free), root

    def apply(self, factor: tuple[Array, Array], phi: Local, system: System, r: Array) -> Array:
        upper, root = factor
        return root * _substituted(upper, root * r)


@pytree
class ShortSide(Diagonal):
    """For a wide dense matrix: the Woodbury identity, which factorises a matrix of its rows."""

    is_factor = True

    def factor(self, phi: Local, system: System) -> tuple[Array, ...]:
        model, roots = phi.model, jnp.sqrt(_row_weights(phi)).T
        A = dense_entries(model.operator)
        assert A is not None
        count = A.shape[1]  # an intercept comes after these
        added = system.extra + model.ridge(1.0)
        added += jnp.finfo(A.dtype).eps ** 0.7 * system.diagonal  # or the identity cancels
        spread = jnp.where(system.free, 1 / added, 0)

        def factor_of(spread: Array, roots: Array) -> tuple[Array, Array]:
            inner = jnp.matmul(A * spread[:count], A.T, precision=EXACT) + spread[count:].sum()
            unit = roots * lax.rsqrt(roots**2 * jnp.diagonal(inner) + 1)
            return cholesky(inner, unit), unit

        upper, units = _for_each_output(factor_of, _by_output(spread, roots), roots)
        return upper, units.T.ravel(), spread

    def apply(self, factor: tuple[Array, ...], phi: Local, system: System, r: Array) -> Array:
        (upper, units, spread), model = factor, phi.model
        scores = model.matvec(spread * r)
        solved = units * _substituted(upper, units * scores.ravel())
        return spread * (r - model.rmatvec(solved.reshape(scores.shape)))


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

    def factor(self, phi: Local, system: System) -> tuple[Array, Array]:
        members = jnp.where(self.used, self.members, len(system.free))
        return members, lax.cond(
            self.used, lambda: self._inverted(phi, system), lambda: jnp.zeros_like(self.blocks)
        )

    def apply(self, factor: tuple[Array, Array], phi: Local, system: System, r: Array) -> Array:
        members, inverses = factor
        solved = jnp.sum(inverses * r[members][None], axis=1)
        return jnp.asarray(r / system.diagonal).at[members].set(solved, mode="drop")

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


def _substituted(upper: Array, flat: Array) -> Array:
    """`substitute`, with one factor or with a stack that has one for each output."""
    if upper.ndim == 2:
        return substitute(upper, flat)
    return _for_each_output(substitute, upper, _by_output(flat, upper)).T.ravel()


def _for_each_output(function: Callable[..., Any], *stacks: Array) -> Any:
    """`jax.vmap`, but for two cases.

    A single result is not stacked, since XLA would copy it. And batched LAPACK waits for XLA's
    threads, for ever if each is running a CPU device.
    """
    if len(stacks[0]) == 1:
        return function(*(stack[0] for stack in stacks))
    if mesh_of(stacks[0]):
        return lax.map(lambda entries: function(*entries), stacks)
    return jax.vmap(function)(*stacks)


def shift(like: Array) -> float:
    """What is added to a unit diagonal so that dependent columns still factorise."""
    return 1e-6 if like.dtype == jnp.float32 else 1e-14


def newton_factor(
    block: Array, members: Array, root: Array, system: System, wanted: Flag | bool = True
) -> Array:
    """`cholesky` of the Newton matrix on `members`, whose diagonal is `root**-2` if free."""
    coupled = block + system.psi.coupling(members[:, None], members[None])
    return cholesky(coupled, root, shift(block), wanted)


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
