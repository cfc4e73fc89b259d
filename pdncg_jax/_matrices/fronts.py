"""Factorises `W' T W` plus a diagonal along a `Dissection`: the multifrontal Cholesky method.

`T` ranges over ten orders of magnitude, and for isotropic total variation its blocks are nearly
singular in directions that change from pixel to pixel. An exact factor is indifferent to both.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax

from pdncg_jax._arrays import Array
from pdncg_jax._matrices.dissection import Dissection, Level
from pdncg_jax._matrices.operators import EXACT


def block_elements(plan: Dissection, blocks: Array) -> Array:
    """The elements of `W' blocks W`, where `blocks` has the shape (rows, rows, elements)."""
    stencils, rows = jnp.asarray(plan.stencils, blocks.dtype), range(len(blocks))
    elements = sum(blocks[a, b] * stencils[a, :, None] * stencils[b] for a in rows for b in rows)
    return jnp.moveaxis(jnp.asarray(elements), -1, 0)


def factorise(
    plan: Dissection, remainders: Array, added: Array, whole: Array
) -> Callable[[Array], Array]:
    """The inverse of the sum of these elements and `diag(added)`, whose diagonal is `whole`."""
    # This outweighs the rounding of the remainders.
    added = added + 8 * jnp.finfo(added.dtype).eps * whole
    factors = []
    for level in plan.levels:
        factor, remainders = _eliminate(level, remainders, added)
        factors.append(factor)

    def apply(r: Array) -> Array:
        halfway = []
        for level, factor in zip(plan.levels, factors, strict=True):
            swept = jnp.einsum("bif,bi->bf", factor, _take(r, level.inner), precision=EXACT)
            solved, passed = jnp.split(swept, [level.inner.shape[1]], axis=1)
            r = jnp.asarray(r).at[level.outer].add(passed, mode="drop")
            halfway.append(solved)
        x = jnp.asarray(r / whole)
        for level, factor in zip(plan.levels[::-1], factors[::-1], strict=True):
            known = jnp.concatenate([halfway.pop(), _take(x, level.outer)], axis=1)
            solved = jnp.einsum("bif,bf->bi", factor, known, precision=EXACT)
            x = x.at[level.inner].set(solved, mode="drop")
        return x

    return apply


def _eliminate(level: Level, remainders: Array, added: Array) -> tuple[Array, Array]:
    """Add up each box's matrix `[[A, B], [B', C]]`, and eliminate its inner coordinates.

    With `A = L L'`, returns `[inv(L)', -inv(A) B]`, which serves both sweeps of a solve and makes
    it positive definite whatever the rounding, and the remainder `C - B' inv(A) B`.
    """
    (boxes, inner), places = level.inner.shape, level.places
    width = inner + level.outer.shape[1]
    targets = level.parents[:, None, None], places[:, :, None], places[:, None]
    front = jnp.zeros((boxes, width, width), added.dtype).at[targets].add(remainders, mode="drop")
    eye = jnp.eye(inner, dtype=added.dtype)
    A = front[:, :inner, :inner] + eye * _take(added, level.inner, 1)[:, None]
    lower = lax.linalg.cholesky(A, symmetrize_input=False)
    right = jnp.concatenate([jnp.broadcast_to(eye, A.shape), -front[:, :inner, inner:]], axis=2)
    # Solving the transposed system spares LAPACK a copy.
    turned = lax.linalg.triangular_solve(lower, right.mT, lower=True, transpose_a=True)
    products = jnp.matmul(turned, turned[:, inner:].mT, precision=EXACT)
    factor = jnp.concatenate([turned[:, :inner], products[:, :inner]], axis=2)
    return factor, front[:, inner:, inner:] - products[:, inner:]


def _take(vector: Array, indices: Array, fill: int = 0) -> Array:
    return jnp.asarray(vector).at[indices].get(mode="fill", fill_value=fill)
