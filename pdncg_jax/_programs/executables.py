"""Loads a program from disk, or compiles and saves it. A fault here costs only a compilation.

An entry is written only once a copy that was loaded from those very bytes has run. XLA serialises
a program that JAX's own cache supplied without its kernels, and nothing but running it shows that.
"""

import io
import logging
import pickle
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import jax

from pdncg_jax import _compat
from pdncg_jax._programs import folder, keys

_log = logging.getLogger("pdncg_jax.cache")
_NOT_RUN = object()


class Executable:
    """A program for arrays of one set of types, which its first call loads or compiles.

    Args:
        recipe: All that the program depends on, but for the types of the arrays.
        jit: Makes a jitted function that JAX has not seen before.
        call: Applies a program to a list of arrays.
        donated: The numbers of the arrays that a call uses up.
    """

    def __init__(
        self,
        recipe: Any,
        jit: Callable[[], Any],
        call: Callable[[Any, list[Any]], Any],
        donated: Sequence[int],
    ) -> None:
        self._recipe, self._jit, self._call, self._donated = recipe, jit, call, donated
        # The program, and the name of its entry unless the program is `_jitted`.
        self._found: tuple[Any, str | None] | None = None

    @cached_property
    def _jitted(self) -> Any:
        return self._jit()

    def __call__(self, arrays: list[Any]) -> Any:
        if self._found is None:
            program, name, result = self._find(arrays)
            self._found = program, name
            if result is not _NOT_RUN:
                return result
        program, name = self._found
        try:
            return self._call(program, arrays)
        except Exception as error:
            if name is None:
                raise
            _log.debug("%s failed as it ran, so jit takes over: %r", name, error)
            if not _refuses_layout(error):
                folder.remove(name)
                self._found = self._jitted, None
        return self._call(self._jitted, arrays)

    def _find(self, arrays: list[Any]) -> tuple[Any, str | None, Any]:
        """The program, its name, and the result of this call if its trial has given that."""
        avals = [jax.typeof(array) for array in arrays]
        if (key := _key(self._recipe, avals)) is None:
            return self._jitted, None, _NOT_RUN
        if (entry := folder.read(key.name)) is not None:
            try:
                return self._tried(entry, key, arrays)
            except Exception as error:
                _log.debug("Could not load and run %s: %r", key.name, error)
                if _refuses_layout(error):
                    return self._jitted, None, _NOT_RUN
                folder.remove(key.name)
        shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]
        compiled = self._jit().lower(*shapes).compile()
        try:
            found = self._tried(entry := _entry(compiled, key), key, arrays)
        except Exception as error:
            _log.debug("No copy of %s that runs could be made to save: %r", key.name, error)
            return compiled, key.name, _NOT_RUN
        folder.write(key.name, entry)
        return found

    def _tried(self, entry: bytes, key: keys.Key, arrays: list[Any]) -> tuple[Any, str, Any]:
        """Load an entry and run it to its end, without using up any of the arrays."""
        program = _compat.load_executable(*_loads(entry, key))
        spare = [array.copy() if k in self._donated else array for k, array in enumerate(arrays)]
        result = jax.block_until_ready(self._call(program, spare))
        return program, key.name, _NOT_RUN if self._donated else result


def _refuses_layout(error: Exception) -> bool:
    """Whether a sound program was given arrays in a layout that only `jit` adapts to."""
    return isinstance(error, TypeError | ValueError) and "layout" in str(error).lower()


def _key(recipe: Any, avals: list[Any]) -> keys.Key | None:
    """The key of a program, or None if it has no place on disk."""
    if not folder.is_usable():
        return None
    try:
        return keys.Key((recipe, avals))
    except Exception as error:
        _log.debug("A program has no key: %r", error)
        return None


def _entry(compiled: Any, key: keys.Key) -> bytes:
    if not _compat.is_self_contained(compiled):
        raise ValueError("It has callbacks or runs on several devices.")
    if not keys.source_is_unchanged():
        raise ValueError("The package has changed since it was imported.")
    parts = _compat.serialize_executable(compiled)
    entry = _dumps(parts, key)
    if _loads(entry, key) != parts:
        raise ValueError("The structure of its result cannot be restored.")
    return entry


def _dumps(value: Any, key: keys.Key) -> bytes:
    """Pickle, with a reference in place of whatever the result takes from the arguments."""

    class Pickler(pickle.Pickler):
        def persistent_id(self, part: Any) -> str | None:
            digest = key.digest_of(part)
            return None if digest is None else digest.hex()

    Pickler(stream := io.BytesIO()).dump(value)
    return stream.getvalue()


def _loads(entry: bytes, key: keys.Key) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, digest: str) -> Any:
            return key.parts[bytes.fromhex(digest)]

    return Unpickler(io.BytesIO(entry)).load()
