"""The paper's iteration as an optax transformation."""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp

from pdncg_jax._api.iteration import State, init, step
from pdncg_jax._compat import entry_point

if TYPE_CHECKING:
    import optax


class OptaxState(NamedTuple):
    """The dual iterate, and what the last step did. `value` and `grad` are for optax alone."""

    y: Any
    decrement: jax.Array
    step_length: jax.Array
    value: jax.Array  # always infinite, so that `optax.value_and_grad_from_state` works afresh
    grad: Any


def as_optax(tau: Any, mu: Any) -> "optax.GradientTransformationExtraArgs":
    """`step` as an optax transformation, which minimises `value_fn` plus the smoothed penalty.

    As with `optax.lbfgs`, `update` needs `params` and the keyword `value_fn`, and passes on any
    other keywords that `value_fn` names. `value_fn` is the loss alone, without the penalty. The
    step needs its curvature too, so it differentiates `value_fn` itself and ignores the gradient
    that it is handed.

    Args:
        tau: The weight of the penalty `sum(sqrt(mu**2 + x**2) - mu)`, as for `pdncg`.
        mu: The width of the smoothing, which must be positive.

    >>> loss = lambda x: jnp.sum((x - 3.0) ** 2) / 2
    >>> import optax
    >>> optimiser, x = as_optax(tau=1.0, mu=1e-4), jnp.zeros(1)
    >>> state = optimiser.init(x)
    >>> for _ in range(20):
    ...     updates, state = optimiser.update(jax.grad(loss)(x), state, x, value_fn=loss)
    ...     x = optax.apply_updates(x, updates)
    >>> x.round(4).tolist()
    [2.0]
    """
    import optax  # slow to import

    @entry_point
    def begin(params: Any) -> OptaxState:
        y = init(lambda _: 0.0, params, tau, mu).y
        infinite = jnp.asarray(jnp.inf, jnp.finfo(jnp.result_type(*jax.tree.leaves(y))).dtype)
        return OptaxState(y, infinite, jnp.zeros_like(infinite), infinite, optax.tree.zeros_like(y))

    @entry_point
    def update(
        updates: Any,
        state: OptaxState,
        params: Any = None,
        *,
        value_fn: Callable[..., Any] | None = None,
        value: Any = None,
        grad: Any = None,
        **extra: Any,
    ) -> tuple[Any, OptaxState]:
        if params is None or value_fn is None:
            raise TypeError("as_optax needs update(grads, state, params, value_fn=loss).")
        names = inspect.signature(value_fn).parameters if extra else {}
        if not any(name.kind is name.VAR_KEYWORD for name in names.values()):
            extra = {key: item for key, item in extra.items() if key in names}
        phi = (lambda x: value_fn(x, **extra)) if extra else value_fn
        new, info = step(phi, State(params, state.y), tau, mu)
        state = state._replace(y=new.y, decrement=info.decrement, step_length=info.step_length)
        return optax.tree.sub(new.x, params), state

    return optax.GradientTransformationExtraArgs(begin, update)
