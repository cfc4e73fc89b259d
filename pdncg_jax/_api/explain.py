"""Tells a user which route a solve takes."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

from pdncg_jax._api.arguments import pose
from pdncg_jax._api.solve import pdncg
from pdncg_jax._compat import entry_point
from pdncg_jax._matrices.meshes import auto_context
from pdncg_jax._solver.structure import find_structure


class Explanation(NamedTuple):
    """`route` is "linear" or "general". `reason` is for people, and its wording may change."""

    route: str
    reason: str

    def __str__(self) -> str:
        return f"{self.route} route: {self.reason}"


@entry_point
def explain(
    phi: Callable[..., Any], x0: Any, tau: Any = 1.0, mu: Any = None, **options: Any
) -> Explanation:
    """Which route `pdncg(phi, x0, tau, mu, **options)` takes, and why. Nothing is solved.

    The linear route is the fast path for losses of `A @ x`. The general route takes anything.

    Args:
        phi, x0, tau, mu: As for `pdncg`.
        **options: Any keywords of `pdncg`.

    Returns:
        A pair of the `route`, "linear" or "general", and a `reason`, whose wording may change.

    >>> import jax.numpy as jnp
    >>> A = jnp.ones((3, 2))
    >>> print(explain(lambda x: jnp.sum((A @ x - 1) ** 2), jnp.zeros(2)))
    linear route: x enters through a product with a 3 x 2 matrix
    """
    if unknown := options.keys() - inspect.signature(pdncg).parameters:
        raise TypeError(f"explain takes the arguments of pdncg, which has no {min(unknown)!r}.")
    problem = pose(phi, x0, tau, mu, proves=False, **options)[0]
    with auto_context():
        route = find_structure(problem)
    return Explanation("general" if route.linear is None else "linear", route.reason)
