"""The paper's algorithm as published, one iteration at a time."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from pdncg_jax._api.arguments import pose
from pdncg_jax._arrays import Array
from pdncg_jax._compat import entry_point
from pdncg_jax._losses.model import Local, Model
from pdncg_jax._newton.probing import exact_diagonal
from pdncg_jax._newton.step import Solver, newton_step, primal_dual_product
from pdncg_jax._penalties.norms import Penalty
from pdncg_jax._penalties.smoothing import Smoothed, pseudo_huber, radius
from pdncg_jax._programs import bounded_jit
from pdncg_jax._solver.problem import Problem
from pdncg_jax._solver.routes import plain_model
from pdncg_jax._solver.structure import find_structure
from pdncg_jax._tracing.layout import Layout
from pdncg_jax._tracing.manual_axes import on_each_device

ETA = 0.1


class State(NamedTuple):
    """The primal and dual iterates, both shaped like `x0`."""

    x: Any
    y: Any


class StepInfo(NamedTuple):
    """What one step did. `decrement` is `d'Hd`, which the paper's loop stops on."""

    decrement: jax.Array
    step_length: jax.Array
    direction: Any


@entry_point
def init(
    phi: Callable[..., Any], x0: Any, tau: Any, mu: Any, *, args: tuple[Any, ...] = ()
) -> State:
    """The first state for `step`: `x0`, and the dual variable `y = x0 / sqrt(mu**2 + x0**2)`.

    Args:
        phi, x0, tau, args: As for `pdncg`.
        mu: The width of the smoothing, which must be positive.

    >>> state = init(lambda x: jnp.sum((x - 3.0) ** 2) / 2, jnp.array([4.0]), tau=1.0, mu=3.0)
    >>> state.x.tolist(), state.y.round(4).tolist()
    ([4.0], [0.8])
    """
    problem, layout = _pose(phi, x0, tau, mu, args, "x0")
    x = jnp.asarray(problem.x0)
    return State(layout.unflatten(x), layout.unflatten(x / radius(problem.penalty, x, problem.mu)))


@entry_point
def step(
    phi: Callable[..., Any],
    state: State,
    tau: Any,
    mu: Any,
    *,
    args: tuple[Any, ...] = (),
    adaptive: bool = False,
) -> tuple[State, StepInfo]:
    """One compiled iteration of the paper's algorithm.

    It solves `H(x, y) d = -grad f` by diagonally preconditioned CG to a relative residual of 0.1,
    or with `adaptive` of `min(1/2, |grad f|)`; updates `y` and projects it on the unit box; and
    halves the step until `f` falls enough. `pdncg` adds a corrector, stronger preconditioners
    and a proof to this step, and is far faster on ill-conditioned data.

    Args:
        phi, tau, args: As for `pdncg`.
        state: What `init` or the last `step` returned.
        mu: The width of the smoothing, which must be positive.
        adaptive: Whether CG's tolerance tightens as the gradient falls.

    Returns:
        The next state, with `x` and `y`, and a record of the step's `decrement` (`d'Hd`),
        `step_length` and `direction`.

    >>> phi = lambda x: jnp.sum((x - 3.0) ** 2) / 2
    >>> state = init(phi, jnp.zeros(1), tau=1.0, mu=1e-4)
    >>> for _ in range(20):
    ...     state, info = step(phi, state, tau=1.0, mu=1e-4)
    >>> state.x.round(4).tolist()
    [2.0]
    """
    if not (hasattr(state, "x") and hasattr(state, "y")):
        raise TypeError(
            f"state must come from init or step, but it is a {type(state).__name__}. "
            "step returns the pair (state, info)."
        )
    problem, layout = _pose(phi, state.x, tau, mu, args, "state.x")
    linear, order, _ = find_structure(problem, assemble=False)
    model = (
        plain_model(problem) if linear is None or order is not None else linear.model(layout.dtype)
    )
    y = layout.point(state.y, "state.y")
    given = model, problem.penalty, problem.x0, y, problem.mu
    x, y, d, decrement, length = on_each_device(partial(_step, adaptive=adaptive), *given)
    state = State(layout.unflatten(x), layout.unflatten(y))
    return state, StepInfo(decrement, length, layout.unflatten(d))


@entry_point
def smoothed_objective(
    phi: Callable[..., Any], x: Any, tau: Any, mu: Any, *, args: tuple[Any, ...] = ()
) -> jax.Array:
    """The paper's `f(x) = phi(x) + tau * sum(sqrt(mu**2 + x**2) - mu)`. `jax.grad` applies.

    Args:
        phi, tau, args: As for `pdncg`.
        x: The point at which to evaluate it.
        mu: The width of the smoothing, which must be positive.

    >>> float(smoothed_objective(jnp.sum, jnp.array([4.0]), tau=1.0, mu=3.0))
    6.0
    """
    return _objective(_pose(phi, x, tau, mu, args, "x")[0])


@entry_point
def primal_dual_hvp(
    phi: Callable[..., Any],
    x: Any,
    y: Any,
    v: Any,
    tau: Any,
    mu: Any,
    *,
    args: tuple[Any, ...] = (),
) -> Any:
    """The paper's `H(x, y) v = tau * D * (1 - D * x * y) * v + hess(phi)(x) @ v`, matrix-free.

    Here `D = 1 / sqrt(mu**2 + x**2)`.

    Args:
        phi, tau, args: As for `pdncg`.
        x, y: The primal and dual variables, which have one shape.
        v: The vector to multiply, shaped like `x`.
        mu: The width of the smoothing, which must be positive.

    >>> primal_dual_hvp(lambda x: x**2, 0.0, 0.0, 1.0, tau=1.0, mu=0.5).tolist()
    4.0
    """
    problem, layout = _pose(phi, x, tau, mu, args, "x")
    y, v = layout.point(y, "y"), layout.point(v, "v")
    return layout.unflatten(on_each_device(_product, problem, y, v))


def _pose(phi: Any, x: Any, tau: Any, mu: Any, args: Any, name: str) -> tuple[Problem, Layout]:
    problem, layout = pose(phi, x, tau, mu, args=args, x_name=name, proves=False)
    if not problem.smoothed:
        raise ValueError(f"mu must be positive for the paper's iteration, but it is {mu}.")
    return problem, layout


@bounded_jit()
def _objective(problem: Problem) -> Array:
    return problem.phi(problem.x0) + pseudo_huber(problem.penalty, problem.x0, problem.mu)


@bounded_jit()
def _product(problem: Problem, y: Array, v: Array) -> Array:
    psi = Smoothed(problem.penalty, problem.x0, y, problem.mu)
    return primal_dual_product(Local(plain_model(problem), problem.x0), psi, v)


@bounded_jit(static_argnames="adaptive")
def _step(
    model: Model, penalty: Penalty, x: Array, y: Array, mu: Array, adaptive: bool
) -> tuple[Array, ...]:
    phi, psi = Local(model, x), Smoothed(penalty, x, y, mu)
    diagonal = exact_diagonal(phi) + psi.diagonal()
    diagonal = jnp.where(diagonal > 0, diagonal, 1)
    eta = jnp.minimum(0.5, jnp.linalg.norm(phi.gradient + psi.gradient)) if adaptive else ETA
    return newton_step(phi, psi, Solver(lambda r: r / diagonal, eta, 10 * x.size))[:5]
