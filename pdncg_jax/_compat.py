"""The only module that touches JAX's less stable interfaces."""

from typing import Any

import jax
from jax.core import ShapedArray
from jax.experimental.sparse import BCOO, BCSR
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

__all__ = ["BCOO", "BCSR", "Primitive", "ShapedArray", "ad", "batching", "is_tracer", "mlir"]


def is_tracer(x: Any) -> bool:
    """Whether `x` stands for a value that a JAX transformation has yet to supply."""
    return isinstance(x, jax.core.Tracer)
