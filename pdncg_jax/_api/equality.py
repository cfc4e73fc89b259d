"""Checks the `equality` of a solve."""

from dataclasses import replace
from typing import Any

import numpy as np

from pdncg_jax._arrays import bucket, is_concrete, namespace, padded
from pdncg_jax._losses.matrix_free import LinearMap
from pdncg_jax._matrices.inputs import Sparse, as_matrix, as_operator, as_real, require_finite
from pdncg_jax._matrices.operators import Operator, Triplets
from pdncg_jax._penalties.equality import Equality
from pdncg_jax._solver.costs import LARGEST
from pdncg_jax._solver.problem import Problem
from pdncg_jax._tracing.layout import Layout

C_NAME, D_NAME = "C of equality", "d of equality"


def constrained(problem: Problem, equality: Any, layout: Layout) -> Problem:
    if equality is None:
        return problem
    if not isinstance(equality, tuple | list) or len(equality) != 2:
        raise TypeError(f"equality must be a pair (C, d), not a {type(equality).__name__}.")
    _require_support(problem, layout)
    C, d = equality
    if isinstance(C, LinearMap) or callable(C):
        raise TypeError(
            f"{C_NAME} must be a dense or sparse matrix, not a function or an operator. "
            "jax.jacobian gives the matrix of a linear function."
        )
    if not hasattr(C, "todense") and (C := as_real(C, C_NAME)).ndim == 1:
        C = C[None]
    if not isinstance(C, Sparse) and C.ndim == 2 and not C.shape[0]:
        return problem
    C, d = as_matrix(C, C_NAME), as_real(d, D_NAME)
    (rows, columns), intercepts = C.shape, getattr(problem.loss, "intercepts", 0)
    if columns not in (layout.size, layout.size - intercepts):
        spare = f", or {layout.size - intercepts} without the intercept" * bool(intercepts)
        raise ValueError(
            f"{C_NAME} has shape {C.shape}, but it must have a column for each entry of "
            f"{layout.name}: {layout.size}{spare}."
        )
    if d.shape not in ((), (rows,)):
        raise ValueError(
            f"{D_NAME} has shape {d.shape}, but it must have shape {(rows,)}, with one entry for "
            "each row of C."
        )
    if rows > LARGEST:
        raise ValueError(f"{C_NAME} has {rows} rows, but at most {LARGEST} can be factorised.")
    require_finite(C, C_NAME)
    require_finite(d, D_NAME)

    dtype, xp = layout.dtype, namespace(d) if not is_concrete(d) else np
    if not isinstance(C, Sparse):
        C = values = np.array(C, dtype) if is_concrete(C) else C.astype(dtype)
    else:
        C = as_matrix(C.to_scipy(dtype)) if is_concrete(C) else C
        C = replace(C, values=(values := C.values.astype(dtype)))
    d = xp.broadcast_to(xp.array(d, dtype), (rows,))
    valid = problem.valid & (abs(values) < np.inf).all() & (abs(d) < np.inf).all()
    places = np.arange(columns, dtype=np.int32)
    return replace(problem, equality=Equality(_rounded_up(as_operator(C)), d, places), valid=valid)


def _rounded_up(C: Operator) -> Operator:
    """With zeros added to a sparse matrix, so that similar counts of entries share a program."""
    if not (isinstance(C, Triplets) and is_concrete(C)):
        return C
    count = bucket(len(C.values), least=64)
    values, rows, columns = (padded(np.asarray(a), count) for a in (C.values, C.rows, C.columns))
    return Triplets(values, rows, columns, C.shape)


def _require_support(problem: Problem, layout: Layout) -> None:
    if layout.complex:
        raise TypeError(f"equality needs a real {layout.name}. For complex ones see basis_pursuit.")
    if len(layout.shapes) > 1 or len(layout.shapes[0]) > 1:
        raise ValueError(
            f"equality needs {layout.name} to be one flat vector, but it has the shapes "
            f"{list(layout.shapes)}. Reshape it inside phi."
        )
    if not (problem.penalty.separable and problem.penalty.scalar_blocks):
        raise ValueError(
            "equality works with the l1 norm, mcp and scad, but not with the penalty of "
            "group_norm, sparse_group, total_variation or analysis."
        )
    if not problem.convex:
        raise ValueError("equality does not work with convex=False.")
