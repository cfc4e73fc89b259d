"""Loads a program from disk, or compiles and saves it. A fault here costs only a compilation."""

import io
import logging
import pickle
from collections import Counter
from collections.abc import Callable
from functools import cache
from typing import Any

import jax

from pdncg_jax import _compat
from pdncg_jax._programs import folder, keys

_log = logging.getLogger("pdncg_jax.cache")


def obtain(recipe: Any, leaves: list[Any], jit: Callable[[], Any]) -> Callable[..., Any] | None:
    """The program for leaves of these types, or None if it has no place on disk.

    `recipe` holds all else that it depends on. Only if it must be compiled is `jit` called, to
    make a jitted function that JAX has not seen before.
    """
    if not folder.is_usable():
        return None
    avals = [jax.typeof(leaf) for leaf in leaves]
    try:
        key = keys.Key((recipe, avals))
    except Exception as error:
        _log.debug("A program has no key: %r", error)
        return None
    if (entry := folder.read(key.name)) is not None:
        try:
            return _compat.load_executable(*_loads(entry, key))
        except Exception as error:
            _log.debug("Could not load %s: %r", key.name, error)
    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]
    hits = _jax_cache_hits()
    before = hits.total()
    compiled = jit().lower(*shapes).compile()
    try:
        if hits.total() != before:  # XLA would save it without its kernels, and fail as it ran.
            raise ValueError("It came from JAX's own cache.")
        _save(compiled, key)
    except Exception as error:
        _log.debug("Could not save %s: %r", key.name, error)
    return compiled


@cache
def _jax_cache_hits() -> Counter[str]:
    """A running count of the programs that JAX's persistent cache has supplied."""
    hits: Counter[str] = Counter(found=0)

    def listen(event: str, **_: Any) -> None:
        if event == "/jax/compilation_cache/cache_hits":
            hits["found"] += 1

    jax.monitoring.register_event_listener(listen)
    return hits


def _save(compiled: Any, key: keys.Key) -> None:
    if not _compat.is_self_contained(compiled):
        raise ValueError("It has callbacks or runs on several devices.")
    if not keys.source_is_unchanged():
        raise ValueError("The package has changed since it was imported.")
    parts = _compat.serialize_executable(compiled)
    entry = _dumps(parts, key)
    if _loads(entry, key) != parts:
        raise ValueError("The structure of its result cannot be restored.")
    folder.write(key.name, entry)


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
