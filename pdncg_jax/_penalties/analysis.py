"""`total_variation` and `analysis` as users name them, before they meet `x0` and `tau`."""

from collections.abc import Callable
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from pdncg_jax._arrays import Array, Flag, is_concrete, namespace, pytree, static
from pdncg_jax._losses.linearity import require_linear
from pdncg_jax._losses.matrix_free import LinearMap
from pdncg_jax._matrices.dissection import Dissection, dissect_grids, dissect_rows
from pdncg_jax._matrices.functions import Function
from pdncg_jax._matrices.inputs import Sparse, as_matrix, as_operator, require_finite
from pdncg_jax._penalties.coupled import WHOLE, Differences, Gradients, Transform
from pdncg_jax._penalties.groups import PenaltySpec, Weigh
from pdncg_jax._penalties.norms import Penalty
from pdncg_jax._penalties.recovery import sparse_matrix
from pdncg_jax._programs import bounded_jit
from pdncg_jax._staging import known
from pdncg_jax._tracing.advice import advising
from pdncg_jax._tracing.layout import Layout
from pdncg_jax._tracing.tracing import trace


@pytree
class TotalVariation(PenaltySpec):
    isotropic: bool = static()

    def bind(self, weigh: Weigh, layout: Layout, intercepts: int) -> tuple[Penalty, Flag]:
        tau, shapes = weigh(None), layout.shapes
        plan = dissect_grids(shapes, bool(intercepts)) if layout.size > WHOLE else None
        grid = plan, layout.structure, shapes, bool(intercepts)
        depth = max(*map(len, shapes), 1)
        if self.isotropic and depth > 1:
            return Gradients(tau[None], *grid), np.True_
        return Differences(namespace(tau).tile(tau, (depth, 1)), *grid), np.True_


@pytree
class MatrixAnalysis(PenaltySpec):
    matrix: Any

    def bind(self, weigh: Weigh, layout: Layout, intercepts: int) -> tuple[Penalty, Flag]:
        seen, (rows, columns) = layout.without_intercepts(intercepts), self.matrix.shape
        outputs: tuple[int, ...] = ()
        if columns != seen.size:
            if len(seen.shapes) > 1 or len(seen.shapes[0]) != 2 or seen.shapes[0][0] != columns:
                raise ValueError(
                    f"operator has {columns} columns, but x0 has {seen.size} entries"
                    f"{' besides the intercept' * bool(intercepts)}. It needs a column for each "
                    "entry, or for each row if x0 is a matrix."
                )
            outputs = seen.shapes[0][1:]
        output = Layout(jax.tree.structure(0), ((rows, *outputs),), (layout.dtype,))
        matrix, plan, copies = self.matrix, None, prod(outputs)
        lengths: Array
        if is_concrete(matrix):
            matrix, lengths = _tidied(matrix, layout.dtype)
            if layout.size > WHOLE and isinstance(matrix, Sparse):
                plan = _dissected(matrix.to_scipy(layout.dtype), copies, seen, layout.size)
        else:
            lengths = as_operator(matrix).squared().matvec(jnp.ones(columns, layout.dtype))
        lengths = namespace(lengths).repeat(lengths, copies)
        operator = as_operator(matrix)
        penalty = Transform(weigh(output), operator, lengths, plan, output, outputs, intercepts)
        return penalty, (lengths < np.inf).all()


@pytree
class FunctionAnalysis(PenaltySpec):
    function: Callable[[Any], Any] = static()

    def bind(self, weigh: Weigh, layout: Layout, intercepts: int) -> tuple[Penalty, Flag]:
        seen, outputs = layout.without_intercepts(intercepts), []

        def flat(x: Array) -> Array:
            tree = seen.unflatten(x)
            with advising("operator", tree):
                leaves, structure = jax.tree.flatten(self.function(tree))
            if any(jnp.iscomplexobj(leaf) for leaf in leaves):
                raise TypeError("operator must return real numbers, but it returned complex ones.")
            if not sum(map(jnp.size, leaves)):
                raise ValueError("operator must return at least one number, but it returned none.")
            shapes = tuple(map(jnp.shape, leaves))
            outputs.append(Layout(structure, shapes, (layout.dtype,) * len(leaves)))
            return jnp.concatenate([jnp.ravel(leaf).astype(x.dtype) for leaf in leaves])

        traced = trace(flat, jax.ShapeDtypeStruct((seen.size,), layout.dtype))
        operator, cure = Function(traced, seen.size), "Move a constant term into phi by shifting x."
        valid = require_linear(operator, layout.dtype, "operator", cure)
        lengths, finite = _measure(operator, np.ones(seen.size, layout.dtype))
        if is_concrete(finite) and not finite:
            raise ValueError(
                "operator must be a linear function of x with finite values, but it is not finite."
            )
        valid = valid & known(finite)
        output, plan = outputs[-1], None
        if layout.size > WHOLE and is_concrete(operator):
            matrix = sparse_matrix(operator, layout.dtype)
            plan = None if matrix is None else _dissected(matrix, 1, seen, layout.size)
        return Transform(weigh(output), operator, lengths, plan, output, (), intercepts), valid


def total_variation(*, isotropic: bool = True) -> PenaltySpec:
    """The sum, over an array's entries, of the norm of its forward differences along every axis.

    A difference past the edge is zero, so for a vector this is the fused penalty
    `sum(abs(diff(x)))`. Each array of a pytree has its own variation, and an intercept has none.
    An array `tau` weights the differences that start at each entry. For an array `x`, `result.y`
    has the shape `(x.ndim, *x.shape)`. Flat runs of a vector are exactly equal, and so are the flat
    regions of an array if `isotropic` is False.

    Args:
        isotropic: Whether the norm is Euclidean. If not, it is the sum of absolute values.

    >>> from pdncg_jax import pdncg
    >>> b = jnp.array([1.0, 2.0, 7.0, 6.0])
    >>> phi = lambda x: jnp.sum((x - b) ** 2) / 2
    >>> pdncg(phi, jnp.zeros(4), 2.0, penalty=total_variation()).x.round(2).tolist()
    [2.5, 2.5, 5.5, 5.5]
    """
    if not isinstance(isotropic, bool | np.bool_):
        raise TypeError(f"isotropic must be True or False, but it is {isotropic!r}.")
    return TotalVariation(bool(isotropic))


def analysis(operator: Any) -> PenaltySpec:
    """The penalty `|W x|_1`, for a linear operator `W` such as wavelets or second differences.

    `tau` broadcasts to `W x`, not to `x`, and `result.y` is shaped like `W x`. The operator does
    not see an intercept. The zeros of `W x` are zero to rounding.

    Args:
        operator: A linear JAX function of `x` that returns an array or a pytree; or a dense or
            sparse matrix, with a column for each entry of `x` or each row of a two-dimensional `x`.

    >>> from pdncg_jax import pdncg
    >>> b = jnp.array([0.0, 3.0, 3.0])
    >>> phi = lambda x: jnp.sum((x - b) ** 2) / 2
    >>> bends = analysis(lambda x: jnp.diff(x, 2))
    >>> pdncg(phi, jnp.zeros(3), 1.0, penalty=bends).x.round(2).tolist()
    [0.5, 2.0, 3.5]
    """
    if isinstance(operator, LinearMap):
        raise TypeError("analysis takes the function itself, not the result of operator.")
    if callable(operator):
        return FunctionAnalysis(operator)
    matrix = as_matrix(operator, "operator")
    require_finite(matrix, "operator")
    return MatrixAnalysis(matrix)


def _tidied(matrix: Any, dtype: Any) -> tuple[Any, np.ndarray]:
    """A known matrix with no repeated entries, and the squared length of each row."""
    if isinstance(matrix, Sparse):
        tidy = matrix.to_scipy(dtype)
        return as_matrix(tidy), (tidy * tidy).sum(axis=1)
    matrix = np.asarray(matrix, dtype).view()  # JAX would miss a write to an array that it knows
    if matrix.shape[1] > WHOLE and np.count_nonzero(matrix) < matrix.size / 20:
        return _tidied(as_matrix(scipy.sparse.csr_array(matrix)), dtype)
    return matrix, np.einsum("ij,ij->i", matrix, matrix)


def _dissected(matrix: Any, copies: int, seen: Layout, size: int) -> Dissection | None:
    """The plan for a SciPy matrix that acts on each of `copies` columns of `x`."""
    identity = scipy.sparse.eye_array(copies, dtype=matrix.dtype)
    whole = scipy.sparse.kron(matrix, identity, format="csr")
    whole.eliminate_zeros()
    return dissect_rows(whole, seen.shapes[0] if len(seen.shapes) == 1 else (seen.size,), size)


@bounded_jit()
def _measure(operator: Function, ones: Array) -> tuple[Array, Array]:
    """The squared length of each row, and whether the operator is finite."""
    lengths = operator.squared().matvec(ones)
    return lengths, jnp.all(lengths < jnp.inf)
