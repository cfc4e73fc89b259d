"""What is asked of XLA's CPU back end by its private names: options, kernels and LAPACK."""

import logging
import os
from collections.abc import Callable
from functools import cache, partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jaxlib.lapack import prepare_lapack_call

T = TypeVar("T")
_log = logging.getLogger("pdncg_jax")


def jit_for_cpu(function: Callable[..., Any], narrow: bool, level: int = 1) -> Callable[..., Any]:
    """`jax.jit`, with options under which a loop of many small kernels compiles twice as fast.

    Tree reductions cost two kernels each, but a `narrow` float type needs their accuracy.
    `level` is LLVM's, unless `XLA_FLAGS` names one. Small kernels gain nothing beyond 1, and code
    that runs but once is spared all passes by 0. The options are private to XLA, so any that it
    refuses is left out.
    """
    wanted: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    if not level or "xla_backend_optimization_level" not in os.environ.get("XLA_FLAGS", ""):
        wanted["xla_backend_optimization_level"] = level
    if not level:
        wanted["xla_cpu_parallel_codegen_split_count"] = 1
    if not narrow:
        wanted["xla_disable_hlo_passes"] = "tree_reduction_rewriter"
    options = {key: value for key, value in wanted.items() if _accepts(key, value)}
    return jax.jit(function, compiler_options=options)


def one_kernel(loop: Callable[[], T]) -> T:
    """The result of a `lax.while_loop`, which XLA is to compile for the CPU as a single kernel.

    It does so by itself if a loop touches under a kilobyte, and interprets any other at about a
    microsecond for each operation. `loop` must be nothing but that loop, which may only index and
    do arithmetic. Other back ends ignore the request.
    """
    return set_xla_metadata(jax.jit(loop)(), xla_cpu_small_call="true", inlineable="false")


def upper_cholesky(matrix: jax.Array) -> jax.Array:
    """The factor of a symmetric matrix in its upper triangle. Failure leaves NaN in the last entry.

    Around LAPACK's routine, `lax.linalg.cholesky` transposes the matrix twice and masks it, which
    takes half as long again. So the CPU calls that routine itself, by its name in JAX's exports.
    """

    def in_place(matrix: jax.Array) -> jax.Array:
        name = prepare_lapack_call("potrf_ffi", matrix.dtype)
        types = matrix, jax.ShapeDtypeStruct((), np.int32)
        call = jax.ffi.ffi_call(name, types, vmap_method="sequential", input_output_aliases={0: 0})
        upper, failed = call(matrix, uplo=np.uint8(ord("L")))  # LAPACK reads the transpose
        return upper.at[-1, -1].multiply(jax.numpy.where(failed == 0, 1, np.nan))

    def portable(matrix: jax.Array) -> jax.Array:
        return jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False).T

    return jax.lax.platform_dependent(matrix, cpu=in_place, default=portable)


def unwritten(after: Any, like: jax.ShapeDtypeStruct) -> jax.Array:
    """An array that costs neither time nor memory, since nothing writes to it.

    On the CPU `lax.empty` writes zeros. So there LAPACK is asked for the factor of one number,
    with room for far more. That number depends on `after`, or XLA would share the room, and copy.
    """

    def empty(_: Any) -> jax.Array:
        return jax.lax.empty(like.shape, like.dtype)

    if like.size < 2**12 or like.dtype not in (np.float32, np.float64) or not _leaves_room():
        return empty(after)
    return jax.lax.platform_dependent(after, cpu=partial(_room, like), default=empty)


def _room(like: jax.ShapeDtypeStruct, number: jax.Array) -> jax.Array:
    name = prepare_lapack_call("potrf_ffi", like.dtype)
    types = jax.ShapeDtypeStruct(like.shape, like.dtype), jax.ShapeDtypeStruct((), np.int32)
    call = jax.ffi.ffi_call(name, types, vmap_method="sequential")
    return call(number.astype(like.dtype).reshape(1, 1), uplo=np.uint8(ord("L")))[0]


@cache
def _leaves_room() -> bool:
    """Whether JAX's wrapper of LAPACK accepts a result that is larger than it needs."""
    room, one = partial(_room, jax.ShapeDtypeStruct((2, 2), np.float32)), np.ones((1, 1), "f4")
    try:
        with jax.core.eval_context():
            jax.jit(room)(one).block_until_ready()
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        _log.debug("LAPACK leaves no room unwritten: %r", error)
        return False
    return True


def quick_compile_flags() -> str:
    """A value of `XLA_FLAGS` under which code compiles quickly, and runs slowly.

    A process aborts on a flag that its XLA does not know, so any such flag is left out.
    """
    wanted = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
    wanted["xla_cpu_parallel_codegen_split_count"] = 1
    known = (f"--{key}={value}" for key, value in wanted.items() if _accepts(key, value))
    return " ".join(known).lower()


@cache
def _accepts(option: str, value: Any) -> bool:
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda: ()).lower().compile({option: value})
    except jax.errors.JaxRuntimeError as error:
        _log.debug("XLA refuses the option %s: %r", option, error)
        return False
    return True
