"""Control flow that is written once, and is run by Python or recorded by JAX.

With known values a loop is Python's, so it can call SciPy and hear Ctrl-C, and a branch that is
not taken is never compiled. Under `jit` the same code becomes `lax.while_loop` and `lax.cond`.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

from pdncg_jax._arrays import Array, Flag, is_concrete
from pdncg_jax._compat import is_staging, is_top_level, is_tracer, jit_for_cpu
from pdncg_jax._programs import bounded_jit

T = TypeVar("T")


def known(value: T) -> T | np.ndarray:
    """A small array in NumPy if it has a value, so that arithmetic on it compiles nothing."""
    if isinstance(value, jax.Array) and not is_tracer(value):
        return np.asarray(value) if _on_cpu() else jax.device_get(value)
    return value


@cache
def _on_cpu() -> bool:
    """There `np.asarray` is a view. Elsewhere it is a transfer, which a guard wants explicit."""
    return jax.default_backend() == "cpu"


def repeat(condition: Callable[[T], Flag | bool], body: Callable[[T], T], carry: T) -> T:
    if not is_concrete(carry):
        return lax.while_loop(condition, body, carry)
    while condition(carry):
        carry = body(carry)
    return carry


def when(condition: Array, then: Callable[[], T], otherwise: Callable[[], T]) -> T:
    if is_tracer(condition):
        return lax.cond(condition, then, otherwise)
    return then() if known(condition) else otherwise()


def piece(function: Callable[..., T], brief: bool = False) -> Callable[..., T]:
    """Compile a function of pytrees by itself, or as part of the program that is being recorded.

    The float type of the solve is read from the first argument. So is whether it is `heavy`, and
    so worth optimising in full.
    """
    inlined = bounded_jit(inline=True)(function)

    @cache
    def alone(narrow: bool, level: int) -> Callable[..., T]:
        return bounded_jit(jit_for_cpu, narrow=narrow, level=level, packs=True)(function)

    @wraps(function)
    def call(*args: Any) -> T:
        if not is_top_level() and is_staging():
            return inlined(*args)
        level = 0 if brief and args[0].small else 2 if getattr(args[0], "heavy", False) else 1
        return alone(args[0].dtype == np.float32, level)(*args)

    return call


def brief_piece(function: Callable[..., T]) -> Callable[..., T]:
    """A `piece` without loops. If its first argument is `small`, optimising it would not pay."""
    return piece(function, brief=True)
