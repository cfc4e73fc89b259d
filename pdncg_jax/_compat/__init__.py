"""The only package that touches JAX's less stable interfaces."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from functools import lru_cache, wraps
from typing import Any, ParamSpec, TypeVar

import jax
from jax.core import ShapedArray, eval_jaxpr
from jax.experimental.sparse import BCOO, BCSR
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive
from jax.interpreters import ad, batching, mlir

from pdncg_jax._compat.caching import (
    LOST,
    ConcreteArray,
    SingleDeviceSharding,
    contents,
    forget_traces,
    is_self_contained,
    is_top_level,
    load_executable,
    serialize_executable,
    trace_context,
    trace_settings,
    xla_options,
)
from pdncg_jax._compat.cpu import (
    jit_for_cpu,
    one_kernel,
    quick_compile_flags,
    unwritten,
    upper_cholesky,
)

__all__ = [
    "BCOO",
    "BCSR",
    "LOST",
    "ClosedJaxpr",
    "ConcreteArray",
    "Jaxpr",
    "JaxprEqn",
    "Literal",
    "Primitive",
    "ShapedArray",
    "SingleDeviceSharding",
    "ad",
    "batching",
    "contents",
    "eval_jaxpr",
    "forget_traces",
    "is_self_contained",
    "is_top_level",
    "is_tracer",
    "jit_for_cpu",
    "load_executable",
    "mlir",
    "one_kernel",
    "quick_compile_flags",
    "serialize_executable",
    "trace_context",
    "trace_settings",
    "unwritten",
    "upper_cholesky",
    "xla_options",
]

P = ParamSpec("P")
T = TypeVar("T")
_log = logging.getLogger("pdncg_jax")

# JAX's strict modes, and the values that turn them off. The guard on transfers to the host is not
# among them. The solver meets NaN and infinity on purpose, as in a trial step that it then rejects.
_LENIENT: dict[Any, Any] = {
    jax.numpy_rank_promotion: "allow",
    jax.numpy_dtype_promotion: "standard",
    jax.debug_nans: False,
    jax.debug_infs: False,
    jax.transfer_guard_host_to_device: "allow",
    jax.transfer_guard_device_to_device: "allow",
}
_SUSPENDED: ContextVar[tuple[tuple[Any, Any], ...]] = ContextVar("SUSPENDED", default=())


@contextmanager
def library_settings() -> Iterator[None]:
    """Suspend JAX's strict modes, in this thread. They are meant for the caller's own code."""
    strict = {mode: off for mode, off in _LENIENT.items() if mode.value not in (off, None)}
    suspended = *_SUSPENDED.get(), *((mode, mode.value) for mode in strict)
    with _switched(strict, suspended) if strict else nullcontext():
        yield


@contextmanager
def caller_settings() -> Iterator[None]:
    """Undo `library_settings`, to call a function of the user's."""
    with _switched(dict(_SUSPENDED.get()), ()):
        yield


@contextmanager
def _switched(values: dict[Any, Any], suspended: tuple[tuple[Any, Any], ...]) -> Iterator[None]:
    with ExitStack() as stack:
        stack.callback(_SUSPENDED.reset, _SUSPENDED.set(suspended))
        for mode, value in values.items():
            stack.enter_context(mode(value))
        yield


def entry_point(function: Callable[P, T]) -> Callable[P, T]:
    """Run under `library_settings` a function that users call, or a rule that JAX calls."""

    @wraps(function)
    def entered(*args: P.args, **named: P.kwargs) -> T:
        with library_settings():
            return function(*args, **named)

    return entered


def is_tracer(x: Any) -> bool:
    """Whether `x` stands for a value that a JAX transformation has yet to supply."""
    return isinstance(x, jax.core.Tracer)


def staged_atom(x: Any) -> Any:
    """The jaxpr variable or literal that `x` stands for, if it is a tracer of `jit`'s kind."""
    return x.val if type(x).__name__ == "DynamicJaxprTracer" else None


def varying_axes(aval: Any) -> frozenset[Any]:
    """The axes of a `shard_map` along which an array of this type may differ between devices."""
    return aval.manual_axis_type.varying if isinstance(aval, ShapedArray) else frozenset()


def with_varying_axes(aval: Any, axes: frozenset[Any]) -> Any:
    """The same type, but for its `varying_axes`."""
    if axes == varying_axes(aval):
        return aval
    sharding = aval.sharding.update(mesh=jax.sharding.get_abstract_mesh())
    kind = aval.manual_axis_type.update(varying=axes)
    return aval.update(sharding=sharding, manual_axis_type=kind)


def named_axes(code: Any) -> list[Any]:
    """The axes of an enclosing `vmap` or `shard_map` that a jaxpr or equation names."""
    return [effect.name for effect in code.effects if type(effect).__name__ == "NamedAxisEffect"]


def writes_outside(closed: ClosedJaxpr) -> bool:
    """Whether a function writes to a `Ref` that it did not make."""
    return any(type(effect).__name__ in ("WriteEffect", "AccumEffect") for effect in closed.effects)


def without_refs(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The same function on plain arrays. A `Ref` that it closes over is read now."""
    if not any(
        type(e).__name__ in ("ReadEffect", "InternalMutableArrayEffect") for e in closed.effects
    ):
        return closed
    from jax._src.state.discharge import discharge_state

    contents = {i: c[...] for i, c in enumerate(closed.consts) if isinstance(c, jax.Ref)}

    def with_own_refs(*args: Any) -> list:
        consts = [
            jax.new_ref(contents[i]) if i in contents else c for i, c in enumerate(closed.consts)
        ]
        return eval_jaxpr(closed.jaxpr, consts, *args)

    return discharge_state(jax.make_jaxpr(with_own_refs)(*closed.in_avals))


def is_ordered(params: dict[str, Any]) -> bool:
    """Whether these are the parameters of a callback or a print with `ordered=True`."""
    return bool(params.get("ordered")) or type(params.get("effect")).__name__.startswith("Ordered")


def bind(primitive: Primitive, params: dict[str, Any], context: Any, args: Sequence) -> list:
    """Apply one equation of a jaxpr to `args`."""
    with context.manager:
        out = primitive.bind(*args, **primitive.get_bind_params(params))
    return out if primitive.multiple_results else [out]


def called(eqn: JaxprEqn) -> Any:
    """The jaxpr that `eqn` does no more than call on its arguments, or None."""
    key = _CALLS.get(eqn.primitive.name)
    return None if key is None else eqn.params[key]


# JAX 0.10 has `closed_call` where later versions have `eval_jaxpr`.
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "eval_jaxpr": "call_jaxpr"}


def scan_sizes(eqn: JaxprEqn) -> tuple[int, int]:
    """How many of a `scan`'s arguments are constants, and how many after those are carried."""
    if "ft_in" not in eqn.params:
        return eqn.params["num_consts"], eqn.params["num_carry"]
    constants, carried, _ = eqn.params["ft_in"].unpack()
    return len(constants), len(carried)


def is_random_generator(value: Any) -> bool:
    """Whether `value` is the algorithm behind a typed key. Its functions hold no data."""
    return type(value).__name__ == "PRNGImpl"


def numpy_operation(value: Any) -> tuple[Any, ...] | None:
    """All that defines `value`, if it is an operation object of `jax.numpy`, else None.

    Newer versions record `searchsorted`, `ldexp` and a few others as one primitive, with such an
    object for its parameter. Unlike those of `custom_root` or of a user, these hold no functions.
    """
    if type(value).__module__.startswith("jax._src.numpy.") and hasattr(value, "in_avals_flat"):
        avals = tuple(value.in_avals_flat), tuple(value.out_avals_flat)
        return type(value), tuple(value.params.items()), *avals
    return None


def jvp_rule(eqn: JaxprEqn, zeros: Sequence[bool]) -> tuple[ClosedJaxpr, list[bool]]:
    """The rule of a `custom_jvp_call`, and which output tangents it leaves out as zero.

    The rule maps the primals and the tangents not marked in `zeros` to outputs and tangents.
    """
    jaxpr, consts, out_zeros = eqn.params["jvp_jaxpr_fun"].call_wrapped(*zeros)
    return ClosedJaxpr(jaxpr, consts), out_zeros


def vjp_rule(eqn: JaxprEqn, active: Sequence[bool]) -> tuple[ClosedJaxpr, ClosedJaxpr]:
    """The two passes of a `custom_vjp_call`.

    The first maps the arguments to residuals and outputs. The second maps arguments, residuals
    and the outputs' cotangents to the cotangents of the `active` arguments.
    """
    skipped = eqn.params["num_consts"]
    forward = ClosedJaxpr(*eqn.params["fwd_jaxpr_thunk"].call_wrapped(*active))
    sources = eqn.params["out_trees"]()[2]  # For each residual: the argument it repeats, or None.

    def backward(args: list, residuals: list, cotangents: list) -> list:
        computed = iter(residuals)
        saved = [next(computed) if i is None else args[i - skipped] for i in sources]
        out = eqn.params["bwd"].call_wrapped(*saved, *cotangents)
        if len(out) == 2 and isinstance(out[0], list | tuple):  # Newer versions add logs.
            out = out[0]
        return [ad.instantiate_zeros(ct) for ct, wanted in zip(out, active, strict=True) if wanted]

    residuals = forward.out_avals[: sources.count(None)]
    cotangents = [var.aval.to_tangent_aval() for var in eqn.outvars]
    return forward, jax.make_jaxpr(backward)(forward.in_avals, residuals, cotangents)


def to_default_device(arrays: list[Any]) -> list[jax.Array]:
    """`jax.device_put` of NumPy arrays, which takes as long as a small solve's Newton steps."""
    config: Any = jax.config
    try:
        plain = config.jax_default_device is None and jax.sharding.get_abstract_mesh().empty
        if plain and is_top_level():
            from jax._src.interpreters.pxla import batched_device_put as put

            device = jax.local_devices()[0]
            sharding = SingleDeviceSharding(device)
            return [
                put(_array_type(a.shape, a.dtype), sharding, [a], [device], committed=False)
                for a in arrays
            ]
    except Exception as error:
        _log.debug("The quick way to the device failed: %r", error)
    return jax.device_put(arrays)


_array_type = lru_cache(maxsize=64)(ShapedArray)  # `jax.typeof` is slow on NumPy's scalars


def is_staging() -> bool:
    """Whether operations on known values are being recorded, as under `jit`, and not run."""
    return is_tracer(_probe.bind())


_probe = Primitive("pdncg_probe")
_probe.def_impl(lambda: False)
_probe.def_abstract_eval(lambda: ShapedArray((), bool))
mlir.register_lowering(_probe, mlir.lower_fun(lambda: False, multiple_results=False))
