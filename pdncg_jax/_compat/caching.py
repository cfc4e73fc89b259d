"""The private names of JAX on which the cache of programs rests. Any of them may go.

Those that every call needs are tried once, here. If one fails, `LOST` says why, and stand-ins send
every call through `jax.jit`. The others are looked up as they are used, by callers that take any
exception to mean that a program stays off the disk.
"""

import copyreg
from collections.abc import Callable
from typing import Any

import jax
from jax.core import ShapedArray


def _essentials() -> tuple[Any, ...]:
    from jax._src.array import ArrayImpl
    from jax._src.config import trace_context
    from jax._src.core import trace_state_clean
    from jax._src.sharding_impls import SingleDeviceSharding

    hash(context := trace_context())
    found = ArrayImpl, SingleDeviceSharding, trace_state_clean(), context
    if not all(map(isinstance, found, (type, type, bool, tuple))):
        raise TypeError(f"They gave {found}.")
    return ArrayImpl, SingleDeviceSharding, trace_state_clean, trace_context


class _Absent:
    """A class of which nothing is an instance."""


LOST: str | None = None
ConcreteArray: Any
SingleDeviceSharding: Any
is_top_level: Callable[[], bool]  # True only if no transformation is under way
trace_context: Callable[[], tuple]  # all the settings on which `jit` keys a trace
try:
    ConcreteArray, SingleDeviceSharding, is_top_level, trace_context = _essentials()
except Exception as error:  # It is logged with each program, by when logging has been set up.
    LOST = f"JAX's private names have changed: {error!r}"
    ConcreteArray, SingleDeviceSharding, is_top_level, trace_context = _Absent, _Absent, bool, tuple


def trace_settings() -> list[str]:
    """`trace_context`, outside any transformation, in words that every process would use."""
    words = [repr(each) for each in trace_context() if type(each).__name__ != "AxisEnv"]
    if nameless := [word for word in words if " at 0x" in word]:
        raise ValueError(f"A setting is known only by its address: {nameless[0]}")
    return words


def xla_options() -> bytes:
    """The options that XLA would now compile with.

    XLA reads `XLA_FLAGS` once, as it starts, so the environment may since have ceased to tell.
    """
    from jax._src.lib import xla_client

    jax.local_devices()  # Asking must not be what makes XLA read its flags.
    options = xla_client.CompileOptions()
    _ = options.executable_build_options.debug_options  # They are filled in when first read.
    return options.SerializeAsString()


def contents(value: Any) -> list[Any] | None:
    """All that defines an array's type, unless it lies on a mesh, or an equation's context."""
    if type(value) is ShapedArray and value.sharding.mesh.empty:
        placing = value.memory_space, getattr(value, "layout", None)
        return [value.shape, value.dtype, value.weak_type, repr(placing)]
    if type(value).__name__ == "JaxprEqnContext":
        return [repr(getattr(value, slot, None)) for slot in value.__slots__ if slot[0] != "_"]
    return None


def forget_traces() -> None:
    """Drop the traces of JAX's own functions, of which it keeps one for every shape, for ever."""
    from jax._src.interpreters.partial_eval import trace_to_jaxpr

    cache: Any = trace_to_jaxpr
    for function in {key[0]() for key in cache.cache_keys()}:
        home = getattr(getattr(function, "func", function), "__module__", None)
        if str(home).startswith(("jax.", "optax.")):
            cache.evict_weakref(function)


def is_self_contained(compiled: Any) -> bool:
    """Whether a compiled program runs on one device and needs no Python object of this process."""
    program = compiled._executable._unloaded_executable
    needs = program.host_callbacks, program.keepalive, program.ordered_effects
    return len(program.device_list) == 1 and not any(needs) and not program.unordered_effects


def serialize_executable(compiled: Any) -> tuple[bytes, Any, Any]:
    """A compiled program's code, and the structures of its arguments and its result."""
    from jax.experimental.serialize_executable import serialize

    # JAX 0.12 would pickle a copy of this singleton, and loaded results would match no other type.
    layout = getattr(ShapedArray((), bool), "layout", None)
    if type(layout).__name__ == "AutoLayoutSingleton":
        copyreg.pickle(type(layout), lambda _: "AutoLayout")
    code, in_tree, out_tree = serialize(compiled)
    return code, in_tree, out_tree


def load_executable(code: bytes, in_tree: Any, out_tree: Any) -> Callable[..., Any]:
    """The inverse of `serialize_executable`, on the default device."""
    from jax.experimental.serialize_executable import deserialize_and_load

    device = jax.local_devices()[0]
    if device.platform == "cpu":  # Lowering would have done this. Without it, a Cholesky crashes.
        from jax._src.lax.linalg import initialize_lapack

        initialize_lapack()
    return deserialize_and_load(
        code, in_tree, out_tree, backend=device.client, execution_devices=[device]
    )
