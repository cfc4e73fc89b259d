"""Says what to change when JAX cannot trace a user's function."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax

from pdncg_jax._compat import caller_settings
from pdncg_jax._tracing.layout import CLOSE_OVER


@contextmanager
def advising(name: str, argument: Any = None, whole: tuple[str, ...] = ()) -> Iterator[None]:
    """Trace the function `name` on `argument` under its user's settings, and annotate errors.

    `whole` names the leaves of `argument` in which the user had put integers.
    """
    try:
        with caller_settings():
            yield
    except Exception as error:
        if type(argument) in (list, tuple) and all(getattr(x, "ndim", 1) == 0 for x in argument):
            kind = type(argument).__name__
            error.add_note(
                f"x0 is a {kind}, so {name} is given a {kind} of scalars. For a vector, pass "
                "jnp.array(x0)."
            )
        elif whole and not isinstance(argument, jax.Array):
            error.add_note(
                f"Every leaf is an unknown, so {name} is given traced floats for the integers at "
                f"{', '.join(whole[:5])}{', ...' * (len(whole) > 5)}. {CLOSE_OVER}"
            )
        elif isinstance(error, jax.errors.JAXTypeError):
            error.add_note(
                f"{name} must be a JAX function: use jax.numpy for NumPy, jnp.where for `if`, and "
                "jax.experimental.sparse.BCOO.from_scipy_sparse(A) for a SciPy matrix."
            )
        raise
