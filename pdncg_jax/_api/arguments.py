"""Checks the arguments of a solve, and gathers them into one flat problem."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdncg_jax._api.anchoring import anchored
from pdncg_jax._api.bounds import bounded
from pdncg_jax._api.convexity import is_convex
from pdncg_jax._api.equality import constrained
from pdncg_jax._api.precision import warn_if_rounded
from pdncg_jax._api.slopes import with_true_slopes
from pdncg_jax._arrays import Array, Flag, is_concrete, namespace
from pdncg_jax._compat import ShapedArray, with_varying_axes
from pdncg_jax._losses.linear import LinearLoss
from pdncg_jax._matrices.inputs import as_numbers, as_real, require_finite
from pdncg_jax._penalties.concave import Concave
from pdncg_jax._penalties.groups import GroupNorm, PenaltySpec, moduli
from pdncg_jax._penalties.norms import Penalty
from pdncg_jax._solver.placing import on_auto_axes
from pdncg_jax._solver.problem import Problem
from pdncg_jax._tracing.advice import advising
from pdncg_jax._tracing.layout import Layout
from pdncg_jax._tracing.manual_axes import axes_of, varying_alike
from pdncg_jax._tracing.tracing import Traced, trace

MAX_STEPS = 2000


def pose(
    phi: Callable[..., Any],
    x0: Any,
    tau: Any,
    mu: Any = None,
    *,
    args: tuple[Any, ...] = (),
    tol: Any = None,
    max_steps: int | None = None,
    penalty: PenaltySpec | None = None,
    bounds: Any = None,
    equality: Any = None,
    convex: bool = True,
    history: bool = False,
    progress: bool = False,
    recognise: bool = True,
    hessian_diagonal: Callable[..., Any] | None = None,
    preconditioner: Callable[..., Any] | None = None,
    tau_name: str = "tau",
    x_name: str = "x0",
    proves: bool = True,
) -> tuple[Problem, Layout]:
    if isinstance(phi, LinearLoss) and isinstance(x0, list | tuple):
        x0 = as_numbers(x0, x_name)
    layout = Layout.of(x0, x_name)
    start = layout.point(x0, x_name)
    require_finite(start, x_name)
    loss = flat_loss(phi, layout, args, axes_of(start))
    # JAX remembers a NumPy array that it has converted, and would miss a write to it since.
    loss = jax.tree.map(lambda leaf: leaf.view() if type(leaf) is np.ndarray else leaf, loss)
    warn_if_rounded(phi, (x0, args))
    norm, valid = bind_penalty(penalty, tau, layout, loss, tau_name)
    norm, boxed = bounded(norm, bounds, layout, getattr(loss, "intercepts", 0))

    smoothed = not (mu is None or (isinstance(mu, int | float) and mu == 0))
    mu, mu_valid = positive(mu, "mu", layout) if smoothed else (np.zeros((), layout.dtype), True)
    if tol is None:
        tol = 1e-8 if layout.dtype == np.float64 else 1e-4
    tol, tol_valid = positive(tol, "tol", layout)
    valid = valid & boxed & mu_valid & tol_valid & getattr(loss, "valid", True)
    if not is_concrete(start):
        valid &= jnp.isfinite(start).all()

    max_steps = MAX_STEPS if max_steps is None else max_steps
    require_count(max_steps, "max_steps")
    hints = _hints(hessian_diagonal, preconditioner, layout, args)
    flags = int(max_steps), bool(history), "steps" if progress else "", bool(recognise)
    scales = np.ones((1,) * (1 + norm.tau.ndim), layout.dtype)
    problem = Problem(loss, norm, start, mu, tol, valid, scales, hints, smoothed, *flags)
    if isinstance(penalty, Concave):
        if smoothed:
            raise ValueError(f"mu must be None with mcp and scad, but it is {mu}.")
        problem = replace(problem, concave=penalty.for_type(layout.dtype))
    problem = replace(problem, convex=is_convex(convex, problem))
    if problem.cornered and not (norm.separable and norm.scalar_blocks):
        raise ValueError(
            "quantile and hinge work with the l1 norm, mcp and scad. With this penalty, use huber "
            "or squared_hinge."
        )
    problem = constrained(problem, equality, layout)
    problem = on_auto_axes(problem)
    if proves:
        problem = anchored(with_true_slopes(problem), layout)
    return varying_alike(problem), layout


def flat_loss(
    phi: Callable[..., Any], layout: Layout, args: Any, axes: frozenset[Any] = frozenset()
) -> LinearLoss | Traced:
    """`phi` as a pytree that is a function of the flat `x`, which varies over `axes`."""
    if not callable(phi):
        raise TypeError(f"phi must be a function of x, but it is a {type(phi).__name__}.")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, such as (data,), not a {type(args).__name__}.")
    if isinstance(phi, LinearLoss):
        if args:
            raise TypeError("args must be empty with a built-in loss, which holds its own data.")
        if not jax.tree_util.treedef_is_leaf(layout.structure):
            raise TypeError(
                f"{layout.name} must be one array of shape {phi.shape} for this loss, but it has "
                f"the structure {layout.structure}."
            )
        phi.require_shape(layout.shapes[0], layout.name)
        return phi.for_type(layout.dtypes[0], axes)

    def flat(x: Array, *args: Any) -> Array:
        tree = layout.unflatten(x)
        with advising("phi", tree, layout.whole):
            value = phi(tree, *args)
        if not isinstance(value, jax.Array | np.ndarray | np.generic | float | int):
            raise TypeError(f"phi must return a scalar, but it returned a {type(value).__name__}.")
        if np.shape(value):
            raise ValueError(
                f"phi must return a scalar, but it returned shape {np.shape(value)}. Sum it."
            )
        if jnp.iscomplexobj(value):
            raise TypeError("phi must return a real scalar, but it returned a complex one.")
        return jnp.asarray(value, jnp.result_type(value, float))

    return trace(flat, with_varying_axes(ShapedArray((layout.size,), layout.dtype), axes), *args)


def bind_penalty(
    spec: PenaltySpec | None, tau: Any, layout: Layout, loss: Any, name: str
) -> tuple[Penalty, Flag]:
    """The penalty on the flat `x`, and whether its traced values are valid."""
    if spec is not None and not isinstance(spec, PenaltySpec):
        raise TypeError(
            "penalty must be None, or the result of group_norm, sparse_group, mcp, scad, "
            f"total_variation or analysis, but it is {spec!r}."
        )
    if tau is None:
        raise TypeError(f"{name} must be a number or an array of weights, but it is None.")
    if layout.complex and spec is not None and not spec.takes_complex:
        raise TypeError(
            f"This penalty needs a real {layout.name}. Complex unknowns go with the l1 norm, "
            "group_norm, mcp and scad."
        )
    intercepts = getattr(loss, "intercepts", 0)
    valid: Flag = np.True_

    def weigh(output: Layout | None) -> Array:
        nonlocal valid
        if output:
            weights = output.flatten(tau, name, like="operator(x0)")
        else:
            weights = layout.coefficients(tau, name, intercepts)
        # Among the weights of a separable penalty, an infinite one holds its coordinate at zero.
        leaves = jax.tree.leaves(tau)
        pins = isinstance(spec, GroupNorm | Concave | None) and (leaves[1:] or np.ndim(leaves[0]))
        allowed = (weights >= 0) & ((weights < np.inf) | bool(pins))
        if is_concrete(valid := allowed.all()) and not valid:
            rule = "be finite and not negative" + ", or +inf to hold a coordinate at 0" * bool(pins)
            raise ValueError(f"{name} must {rule}, but it holds {weights[~allowed][0]}.")
        if intercepts and not output:
            weights = namespace(weights).pad(weights, (0, intercepts))
        return weights

    if spec is None:
        return moduli(weigh(None), layout), valid
    penalty, bound = spec.bind(weigh, layout, intercepts)
    return penalty, valid & bound


def require_integer(value: Any, name: str, least: int | None = None) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a Python integer, but it is {value!r}.")
    if least is not None and int(value) < least:
        raise ValueError(f"{name} must be at least {least}, but it is {value}.")


def require_count(value: Any, name: str) -> None:
    require_integer(value, name)
    if not 1 <= int(value) < 2**31:
        raise ValueError(f"{name} must be from 1 to 2**31 - 1, but it is {value}.")


def positive(value: Any, name: str, layout: Layout) -> tuple[Array, Array]:
    """A positive scalar in the float type of `x`, and whether it is one if it is traced."""
    array = as_real(value, name)
    if array.shape:
        raise ValueError(f"{name} must be a scalar, but it has shape {array.shape}.")
    array = np.asarray(array, layout.dtype) if is_concrete(array) else array.astype(layout.dtype)
    valid = (array > 0) & (array < np.inf)
    if is_concrete(valid) and not valid:
        raise ValueError(
            f"{name} must be positive and finite in {layout.dtype}, but it is {value}."
        )
    return array, valid


def _hints(
    diagonal: Any, inverse: Any, layout: Layout, args: Any
) -> tuple[Traced | None, Traced | None]:
    def flat_diagonal(x: Array, *args: Any) -> Array:
        with advising("hessian_diagonal"):
            value = diagonal(layout.unflatten(x), *args)
        return jnp.asarray(layout.flatten(value, "The result of hessian_diagonal"))

    def flat_inverse(stacked: Array, *args: Any) -> Array:
        x, shift, r = map(layout.unflatten, stacked)
        shift = jax.tree.map(lambda a: (a.real + a.imag) / 2 if jnp.iscomplexobj(a) else a, shift)
        with advising("preconditioner"):
            value = inverse(x, shift, r, *args)
        return jnp.asarray(layout.point(value, "The result of preconditioner"))

    def traced(given: Any, name: str, flat: Any, shape: tuple[int, ...]) -> Traced | None:
        if given is not None and not callable(given):
            raise TypeError(f"{name} must be a function, but it is a {type(given).__name__}.")
        return (
            None if given is None else trace(flat, jax.ShapeDtypeStruct(shape, layout.dtype), *args)
        )

    return (
        traced(diagonal, "hessian_diagonal", flat_diagonal, (layout.size,)),
        traced(inverse, "preconditioner", flat_inverse, (3, layout.size)),
    )
