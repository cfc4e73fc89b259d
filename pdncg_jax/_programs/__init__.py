"""One bounded cache for the compiled programs whose shapes follow the user's.

`jax.jit` keeps thousands of programs. One of ours holds hundreds of memory mappings, and Linux
aborts a process that has 65,530, so it would not survive solves of 150 different shapes.
"""

from collections.abc import Callable, Hashable
from functools import lru_cache, wraps
from typing import Any

import jax
import numpy as np

KEPT = 96  # a solve uses three to ten


def bounded_jit(jit: Callable[..., Any] = jax.jit, **options: Any) -> Callable[..., Any]:
    """A decorator like `partial(jit, **options)`, which frees the programs least recently run."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        def fresh() -> Callable[..., Any]:
            # JAX's caches hold a program for as long as the function that it came from lives.
            return jit(wraps(function)(lambda *args, **named: function(*args, **named)), **options)

        @wraps(function)
        def call(*args: Any, **named: Any) -> Any:
            leaves, structure = jax.tree.flatten((args, named))
            types = [(a.shape, a.dtype) for a in leaves if isinstance(a, np.ndarray | jax.Array)]
            return _kept(fresh, structure, *types)(*args, **named)

        return call

    return decorate


@lru_cache(maxsize=KEPT)
def _kept(fresh: Callable[[], Any], *_: Hashable) -> Callable[..., Any]:
    return fresh()
