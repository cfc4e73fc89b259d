"""Takes the level out of columns whose mean dwarfs their spread, and gives it to the intercept.

Such a column is a copy of the intercept's to all but its last digits. Subtracting one of its
entries from the others is exact, and leaves the same problem in better coordinates.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from pdncg_jax._arrays import Array, Flag, gathered, is_concrete, namespace
from pdncg_jax._losses.linear import LinearLoss
from pdncg_jax._losses.rows import Rows
from pdncg_jax._matrices.inputs import Matrix, Sparse, as_matrix, as_operator
from pdncg_jax._programs import bounded_jit
from pdncg_jax._solver.placing import host_can_slice
from pdncg_jax._solver.problem import Problem
from pdncg_jax._solver.stratum_levels import levelled
from pdncg_jax._staging import known

NEAR = 0.25  # a column is shifted if all of its entries are within this share of its first
SAMPLE = 8  # rows that rule most columns out


def centred(loss: LinearLoss, problem: Problem) -> tuple[LinearLoss, Array | None]:
    """The problem's `loss` with such columns shifted, and by how much, if by anything."""
    invariant = getattr(loss.rows, "shift_invariant", False)  # then nothing makes up for it
    movable = problem.penalty.separable or isinstance(problem.loss, LinearLoss)
    if problem.equality and len(problem.equality.places) == len(problem.x0):
        movable = False  # the constraints see the intercept
    if not ((loss.intercept and movable) or invariant):
        return loss, None
    dtype, free = problem.x0.dtype, _has_free_intercept(loss, problem)
    loss = levelled(loss, dtype)
    weights = loss.rows.weights if isinstance(loss.rows, Rows) else np.ones(())
    shift: Array
    if is_concrete((loss, free)) and host_can_slice(loss):
        counted = np.broadcast_to(np.asarray(weights) > 0, loss.matrix.shape[:1])
        matrix, shift = _on_host(loss.matrix, np.flatnonzero(counted & known(free)), dtype)
    else:
        matrix, shift = _on_devices(loss.matrix, (weights > 0) & free, np.zeros((), dtype))
        shift = known(shift)
    if is_concrete(shift) and not shift.any():
        return loss, None
    linear_term = None if loss.linear_term is None else unshifted_gradient(loss.linear_term, -shift)
    return replace(loss, matrix=matrix, linear_term=linear_term), None if invariant else shift


def _has_free_intercept(loss: LinearLoss, problem: Problem) -> Flag:
    if isinstance(problem.loss, LinearLoss):
        return np.True_
    last, l2 = slice(-int(np.prod(loss.outputs)), None), loss.flat_l2(problem.x0.dtype)
    free = (problem.penalty.tau[last] == 0).all() | (problem.scales[..., last] == 0).all()
    if box := problem.penalty.box:
        free &= (box.lower[last] == -np.inf).all() & (box.upper[last] == np.inf).all()
    return free if l2 is None else free & (l2[last] == 0).all()


def shifted(x: Array, shift: Array) -> Array:
    """Flat unknowns, along the last axis, for the matrix from which `shift` was taken."""
    xp, table = namespace(x, shift), x.reshape(*x.shape[:-1], len(shift) + 1, -1)
    slopes, intercept = table[..., :-1, :], table[..., -1:, :]
    intercept = intercept + xp.sum(slopes * shift.reshape(len(shift), -1), axis=-2, keepdims=True)
    return xp.concatenate([slopes, intercept], axis=-2).reshape(x.shape)


def unshifted_gradient(gradient: Array, shift: Array) -> Array:
    """A gradient for that matrix, as one for the user's."""
    xp, table = (
        namespace(gradient, shift),
        gradient.reshape(*gradient.shape[:-1], len(shift) + 1, -1),
    )
    shift = xp.pad(shift.reshape(len(shift), -1), ((0, 1), (0, 0)))
    return (table + shift * table[..., -1:, :]).reshape(gradient.shape)


def _near(values: Array, first: Array) -> Array:
    xp = namespace(values, first)
    return xp.abs(values - first) < NEAR * xp.abs(first)


def _on_host(matrix: Matrix, rows: np.ndarray, dtype: Any) -> tuple[Matrix, np.ndarray]:
    shift, sparse = np.zeros(matrix.shape[1], dtype), isinstance(matrix, Sparse)
    if not len(rows):
        return matrix, shift
    A = matrix.to_scipy(dtype) if sparse else np.asarray(matrix)

    def dense(part: Any) -> np.ndarray:
        return np.asarray(part.toarray() if sparse else part, dtype)

    first = dense(A[rows[:1]])[0]
    columns = np.flatnonzero(first)
    for chosen in (rows[:: -(-len(rows) // SAMPLE)], rows):
        if len(columns):
            part = A[chosen][:, columns] if len(chosen) <= SAMPLE else A[:, columns][chosen]
            columns = columns[_near(dense(part), first[columns]).all(axis=0)]
    shift[columns] = first[columns]
    if not len(columns):
        return matrix, shift
    if not sparse:
        return dense(A) - shift, shift
    ones = scipy.sparse.csr_array(np.ones((A.shape[0], 1), dtype))
    return as_matrix(A - ones @ scipy.sparse.csr_array(shift[None])), shift


@bounded_jit(inline=True)
def _on_devices(matrix: Matrix, counted: Array, like: Array) -> tuple[Matrix, Array]:
    height = matrix.shape[0]
    counted = jnp.broadcast_to(counted, (height,))
    leading = counted & (
        jnp.arange(height) == jnp.min(jnp.where(counted, jnp.arange(height), height))
    )
    first: Array
    if not isinstance(matrix, Sparse):
        A = matrix.astype(like.dtype)
        first = jnp.where(leading[:, None], A, 0).sum(axis=0)
        shift = jnp.where((_near(A, first) | ~counted[:, None]).all(axis=0), first, 0)
        return A - shift, shift

    def pull(values: Array, r: Array) -> Array:
        return as_operator(replace(matrix, values=values)).rmatvec(r)

    values = matrix.values.astype(like.dtype)
    first, columns = pull(values, leading.astype(like.dtype)), matrix.triplets().columns
    columns = columns.reshape(values.shape)
    near = _near(values, gathered(first, columns))

    # Each counted row must have exactly one such entry. Their number and a checksum show that.
    mixed = (jnp.arange(height, dtype=np.uint32) + 1) * np.uint32(0x9E3779B9)
    marks = jnp.stack([jnp.ones_like(mixed), (mixed ^ (mixed >> 15)) * mixed], axis=1)
    marks = jnp.where(counted[:, None], marks, 0)
    full = (pull(near, marks) == marks.sum(axis=0, dtype=np.uint32)).all(axis=1)
    shift = jnp.where(full, first, 0)
    return replace(matrix, values=values - jnp.where(near, gathered(shift, columns), 0)), shift
