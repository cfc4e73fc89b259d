"""Many solves in one process: memory must stay flat, and threads must agree with one thread.

Built-in losses take new shapes throughout. Lambdas are new each time, and draw their shapes from a
short list, since each shape of a user's function takes seconds to compile. With `--new-shapes` no
two solves have the same shape, and the cache of programs must drop as many as it gains.
"""

import argparse
import gc
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import psutil
import scipy.sparse
from threadpoolctl import threadpool_limits

from pdncg_jax import least_squares, logistic, pdncg

LAMBDA_SHAPES = [(120, 60), (100, 110), (128, 90)]
KINDS = "squares", "logistic", "sparse", "lambda", "logistic lambda", "opaque"
ALLOWED_BYTES = 10_000  # growth for each solve; keeping a solve's matrix would take over 50,000
ALLOWED_OBJECTS = 1


class Usage(NamedTuple):
    resident: int
    objects: int
    arrays: int
    programs: int
    compilations: int


def solve(number: int, new_shapes: bool) -> np.ndarray:
    """The solution of one problem, which depends only on its number."""
    rng, kind = np.random.default_rng(number), KINDS[number % len(KINDS)]
    shape = LAMBDA_SHAPES[rng.integers(len(LAMBDA_SHAPES))]
    if new_shapes:  # 1,856 different ones, since 29 and 64 have no common factor
        shape = 100 + number % 29, 65 + 37 * number % 64
    elif kind in ("squares", "logistic", "sparse"):
        shape = int(rng.integers(100, 129)), int(rng.integers(65, 129))
    A = rng.normal(size=shape)
    b = A[:, :5].sum(axis=1) + rng.normal(size=len(A))
    y, factor = np.sign(b), rng.uniform(0.5, 1)
    makers: dict[str, Callable[[], Any]] = {
        "squares": lambda: least_squares(A, b),
        "logistic": lambda: logistic(A, y),
        "sparse": lambda: least_squares(scipy.sparse.csr_array(A * (abs(A) > 1)), b),
        "logistic lambda": lambda: lambda x: factor * jnp.sum(jax.nn.softplus(-y * (A @ x))),
    }
    phi = makers[kind]() if kind in makers else lambda x: factor * jnp.sum((A @ x - b) ** 2)
    result = pdncg(phi, np.zeros(shape[1]), rng.uniform(2, 10), recognise=kind != "opaque")
    if not result.converged:
        raise RuntimeError(f"Problem {number} did not converge.")
    return np.array(result.x)


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.soak", description=__doc__)
    parser.add_argument("--count", type=int, default=1000, help="solves; the first half warms up")
    parser.add_argument("--threads", type=int, default=4)
    parser.add_argument("--new-shapes", action="store_true", help="for the lambdas too")
    options = parser.parse_args(arguments)
    if options.count < 10 or options.threads < 1:
        parser.error("--count must be at least 10, and --threads at least 1")
    jax.config.update("jax_enable_x64", True)
    compilations, run = [], partial(solve, new_shapes=options.new_shapes)

    def listen(event: str, duration_secs: float, **_: object) -> None:
        if event == "/jax/core/compile/backend_compile_duration":
            compilations.append(duration_secs)

    jax.monitoring.register_event_duration_secs_listener(listen)
    print("solves  resident MB   objects  JAX arrays  programs  compilations")
    tenth, usages = options.count // 10, []
    for start in range(0, 10 * tenth, tenth):
        for number in range(start, start + tenth):
            run(number)
        gc.collect()
        resident, objects = psutil.Process().memory_info().rss, len(gc.get_objects())
        alive = len(jax.live_arrays()), len(jax.devices()[0].client.live_executables())
        usages.append(now := Usage(resident, objects, *alive, len(compilations)))
        row = f"{start + tenth:6}{resident / 1e6:13.1f}{objects:10}{now.arrays:12}"
        print(f"{row}{now.programs:10}{now.compilations:14}", flush=True)

    # The median passes over a stretch in which a rare size is compiled for the first time. With
    # new shapes JAX's traces build up and are dropped in turn, so only a rise of all counts shows.
    growth = Usage(*np.median(np.diff(usages[4:], axis=0), axis=0) / tenth)
    if options.new_shapes:
        objects = [usage.objects for usage in usages]
        growth = growth._replace(objects=(min(objects[7:]) - max(objects[4:7])) / (3 * tenth))
    flat = growth.resident < ALLOWED_BYTES and growth.objects < ALLOWED_OBJECTS
    flat &= options.new_shapes or growth.compilations <= 0
    flat &= growth.arrays <= 0 and growth.programs <= 0
    print(f"Each later solve added {growth.resident:.0f} bytes and {growth.objects:.2f} objects.")

    # Only the main thread holds BLAS to one thread by itself, and the count changes the rounding.
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(options.threads) as pool:
        together = list(pool.map(run, range(tenth)))
    differing = sum(not np.array_equal(x, run(number)) for number, x in enumerate(together))
    print(f"Of {tenth} solves on {options.threads} threads, {differing} differ from one thread's.")
    return 0 if flat and not differing else 1


if __name__ == "__main__":
    sys.exit(main())
