"""The scores of any rows, for one `x` or for a stack of them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from pdncg_jax._arrays import Array
from pdncg_jax._losses.matrix_free import LinearMap, Shape
from pdncg_jax._matrices.inputs import Matrix, Sparse, as_matrix, as_operator, require_finite
from pdncg_jax._matrices.operators import WithIntercept
from pdncg_jax._matrices.pairs import is_complex
from pdncg_jax._matrices.sharded import ShardedMatrix
from pdncg_jax._programs import bounded_jit


def other_rows(A: Any, slopes: Shape, outputs: Shape, intercept: bool, real: bool) -> Matrix:
    """`A`, checked against the shape of `x` without its intercept."""
    if isinstance(A, LinearMap):
        if real and is_complex(A):
            raise TypeError("A must give real scores in any loss but least_squares, not complex.")
        if slopes not in (A.domain, (*A.domain, *outputs)):
            raise ValueError(f"A takes shape {A.domain}, but the coefficients have shape {slopes}.")
        replace(A, classes=False).unknowns((), intercept)  # raises if the intercept cannot be added
        return A
    if slopes[1:] != outputs:
        raise TypeError(f"A must be an operator that takes shape {slopes}, as the loss's own does.")
    matrix = as_matrix(A.matrix if isinstance(A, ShardedMatrix) else A, real=real)
    if matrix.shape[1] != slopes[0]:
        hint = " Leave out the intercept's column." * (
            intercept and matrix.shape[1] == slopes[0] + 1
        )
        raise ValueError(
            f"A has {matrix.shape[1]} columns, but the loss was built with {slopes[0]}.{hint}"
        )
    require_finite(matrix, "A")
    return matrix


def scores(matrix: Matrix, x: Array, intercept: bool, depth: int) -> Array:
    """`matrix @ x` plus any intercept, where the first `depth` axes of `x` run over a stack."""
    if isinstance(matrix, LinearMap):
        return over_stack(partial(matrix.scores, intercept=intercept), depth)(x)
    x = x.astype(jnp.result_type(x, 1j)) if is_complex(matrix) else x
    if depth and isinstance(matrix, Sparse):
        stack = _in_turn(matrix, x.reshape(-1, *x.shape[depth:]), intercept)
        return stack.reshape(x.shape[:depth] + stack.shape[1:])
    return over_stack(partial(_product, matrix, intercept=intercept), depth)(x)


def over_stack(function: Callable[..., Array], depth: int) -> Callable[..., Array]:
    for _ in range(depth):
        function = jax.vmap(function)
    return function


def _product(matrix: Matrix, x: Array, intercept: bool) -> Array:
    operator = as_operator(matrix)
    return (WithIntercept(operator) if intercept else operator).matvec(x)


@bounded_jit(static_argnums=2)
def _in_turn(matrix: Sparse, stack: Array, intercept: bool) -> Array:
    """All at once, a stack would hold a copy of the matrix's entries for each of its members."""
    return jax.lax.map(partial(_product, matrix, intercept=intercept), stack)
