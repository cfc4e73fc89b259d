"""The warning that float64 data is about to be rounded."""

import contextlib
import functools
import inspect
import threading
import warnings
from typing import Any

import jax
import numpy as np

_FIRST = threading.Lock()  # whoever takes it warns, and it is never released


def warn_if_rounded(phi: Any, given: Any) -> None:
    if _FIRST.locked() or jax.dtypes.canonicalize_dtype(float) == np.float64:
        return
    leaves = jax.tree.leaves((given, phi, _captured(phi)))
    doubles = np.float64, np.complex128
    wide = any(getattr(leaf, "dtype", None) in doubles and np.ndim(leaf) for leaf in leaves)
    if wide and _FIRST.acquire(blocking=False):
        warnings.warn(
            "float64 data is being rounded to float32, because jax_enable_x64 is off. To keep it, "
            'start your program with jax.config.update("jax_enable_x64", True).',
            UserWarning,
            stacklevel=5,
        )


def _captured(phi: Any) -> list[Any]:
    """The arrays that a function names. Tracing would show them only after rounding."""
    if isinstance(phi, functools.partial):
        values = [*phi.args, *phi.keywords.values(), *_captured(phi.func)]
    else:
        values = []
        with contextlib.suppress(TypeError, ValueError):
            names = inspect.getclosurevars(inspect.unwrap(phi))
            values = [*names.nonlocals.values(), *names.globals.values()]
    return [value for value in values if isinstance(value, np.ndarray)]
