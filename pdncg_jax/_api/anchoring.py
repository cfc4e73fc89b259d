"""Settles the level of `x` where neither the loss nor a penalty of differences can see it.

If the rows of `A` have a constant sum, an intercept makes up for adding a constant to `x`. Newton's
steps then wander in that direction, and their rounding spoils the proof. A ridge on the first
coefficient alone picks the solution in which that is zero, and so leaves the least objective as it
was.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._arrays import Array, along_rows, is_concrete, namespace, on_host
from pdncg_jax._losses.linear import LinearLoss
from pdncg_jax._losses.rows import Multinomial
from pdncg_jax._matrices.functions import Function, noise
from pdncg_jax._matrices.inputs import Sparse
from pdncg_jax._matrices.meshes import auto_context
from pdncg_jax._programs import bounded_jit
from pdncg_jax._solver.problem import Problem
from pdncg_jax._staging import known
from pdncg_jax._tracing.layout import Layout

ROUNDINGS = 16  # by which the sums of the rows may differ


def anchored(problem: Problem, layout: Layout) -> Problem:
    penalty: Any
    loss, penalty = problem.loss, problem.penalty
    if penalty.separable or penalty.box is not None or not isinstance(loss, LinearLoss):
        return problem
    ridged = loss.l2 is not None and is_concrete(loss.l2) and known(loss.l2).any()
    if ridged or not _may_be_blind(loss, layout.dtype):
        return problem
    width = int(np.prod(layout.shapes[0][1:]))
    weights = getattr(loss.rows, "weights", np.ones(()))
    given: Any = loss, weights, replace(penalty, tau=np.ones(penalty.tau.shape, layout.dtype))
    given = jax.tree.map(lambda a: a if is_concrete(a) else lax.stop_gradient(a), given)
    with auto_context():
        ridge = known(_ridge(*given, np.zeros(layout.size, layout.dtype), width=width))
    if is_concrete(ridge) and not ridge.any():
        return problem
    if (l2 := loss.flat_l2(layout.dtype)) is not None:
        ridge = l2 + namespace(l2, ridge).where(l2.any(), 0, ridge)
    return replace(problem, loss=replace(loss, l2=ridge.reshape(loss.shape)))


def _may_be_blind(loss: LinearLoss, dtype: Any) -> bool:
    """Rules out what it can without compiling anything."""
    A, weights = loss.matrix, getattr(loss.rows, "weights", np.ones(()))
    if isinstance(loss.rows, Multinomial):
        return True
    if isinstance(A, Function) or not on_host((A, weights)):
        return bool(loss.intercepts)
    A = A.to_scipy(dtype) if isinstance(A, Sparse) else np.asarray(A)
    uneven = np.sin(1 + np.arange(A.shape[1]) ** 1.5)
    probes = np.stack([np.ones_like(uneven), uneven], 1).astype(np.result_type(A.dtype, np.float32))
    counted = np.broadcast_to(np.asarray(weights) > 0, A.shape[:1])
    with np.errstate(all="ignore"):
        sums, others = (A @ probes)[counted].T
        level = sums[0] if loss.intercept or getattr(loss.rows, "shift_invariant", False) else 0
        return bool(abs(sums - level).max() <= 1e-3 * abs(others).max())


@bounded_jit(static_argnames="width")
def _ridge(loss: LinearLoss, weights: Array, penalty: Any, zeros: Array, width: int) -> Array:
    """On the first entry of `x`, or on its first row if each column has a level of its own."""
    model, eps, places = loss.model(zeros.dtype), jnp.finfo(zeros.dtype).eps, jnp.arange(zeros.size)
    slopes = places < zeros.size - loss.intercepts
    probes = jax.vmap(model.matvec)(jnp.where(slopes[None], noise(zeros, 4), 0))
    weights = jnp.broadcast_to(along_rows(weights.astype(zeros.dtype), probes[0]), probes.shape[1:])
    counted, norms = weights > 0, jnp.sqrt(jnp.mean(probes**2, axis=0))

    def first(z: Array) -> Array:
        """The scores of the first row that counts."""
        table = (-1, width) if z.size % width == 0 else (-1, 1)
        marks = counted.reshape(table)
        return jnp.where(marks & (jnp.cumsum(marks, 0) == 1), z.reshape(table), 0).sum(axis=0)

    spread = jnp.max(jnp.where(counted, jnp.abs(probes[0] - first(probes[0])[0]), 0))

    def unseen(levels: Array) -> Array:
        v = jnp.where(slopes, jnp.tile(levels, zeros.size // width), 0)
        flat = jnp.all(jnp.abs(penalty.apply(v)) <= ROUNDINGS * penalty.grain(v).reshape(grains))
        z = model.matvec(v)
        miss, allowed = z, ROUNDINGS * eps * (jnp.abs(z) + norms)
        if loss.intercepts:
            miss = model.matvec(v.at[-width:].set(-first(z)))
        elif getattr(loss.rows, "shift_invariant", False):
            miss = z - first(z)[0]
        # One vast constant column would round the sums of all others away.
        level = (jnp.abs(miss) <= allowed) & (allowed <= ROUNDINGS * jnp.sqrt(eps) * spread)
        level = jnp.all(level | ~counted)
        if isinstance(loss.rows, Multinomial):
            level |= jnp.all(jnp.abs(z - z[:, :1]) <= allowed)
        return flat & level

    grains = (1, -1) if penalty.tau.ndim == 2 else (-1,)
    ones = jnp.ones(width, zeros.dtype)
    count = unseen(ones).astype(np.int32)
    if width > 1:
        count = jnp.where(unseen(1 + noise(ones, 1)[0] / 4), width, count)
    curvature = jnp.sum(weights * norms**2) / (zeros.size - loss.intercepts)
    return jnp.where((places.astype(np.int32) < count) & (curvature < jnp.inf), curvature, 0)
