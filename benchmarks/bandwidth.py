"""How near the matrix products come to the memory's speed, and their share of a solve.

A product's traffic is the bytes of its matrix, counted once in SciPy's or NumPy's layout. The
memory's speed is the best rate at which all cores sum an array far larger than the caches.
"""

import re
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
import scipy.sparse

from benchmarks import cli, ours
from benchmarks.problems import Problem
from pdncg_jax._compat import jit_for_cpu
from pdncg_jax._matrices import stores
from pdncg_jax._threads import in_parts, one_blas_thread

DEFAULT = ("abalone7", "housing7-3", "news20", "news20-bigram", "a9a")
REPEATS = 10
# The kernels of a sparse product: the gathers, and the loop that adds up their chunks.
_SPARSE_KERNEL = re.compile(r"multiply_add_fusion|call\.\d+")


def fastest(work: Callable[[], Any]) -> float:
    """The least time of a few calls, after one to warm up."""
    times = []
    for _ in range(6):
        began = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - began)
    return min(times[1:])


def memory_speed() -> float:
    """Bytes a second."""
    array = np.ones(2**26)
    return array.nbytes / fastest(lambda: in_parts(lambda s: array[s].sum(), 2**26, 2**26))


def pair_times(problem: Problem) -> tuple[float, float]:
    """Seconds for `A.T @ (A @ v)`: ours, and SciPy's or NumPy's on one core."""
    A, v = problem.A, np.ones(problem.A.shape[1])
    with one_blas_thread():
        theirs = fastest(lambda: A.T @ (A @ v))
        if not scipy.sparse.issparse(A):
            store = stores.DenseStore(A)
            return fastest(lambda: store.pull(store.push(v))), theirs

    def repeated(operator: Any, v: Any) -> Any:
        return jax.lax.fori_loop(0, REPEATS, lambda _, v: operator.pull(operator.push(v)) / 1e4, v)

    operator = jax.device_put(stores.SparseStore(A).operator(A.shape, None))
    compiled = jit_for_cpu(repeated, narrow=False)
    return fastest(lambda: compiled(operator, v)) / REPEATS, theirs


def share_of_solve(problem: Problem) -> float:
    """The time in the host's products and in the loop's sparse kernels, over the whole."""
    solve, spent = ours.solver(problem, tol=cli.FINISH), []
    solve()

    def clocked(name: str) -> Any:
        product = getattr(stores, name)

        def timed(*args: Any) -> Any:
            began, result = time.perf_counter(), product(*args)
            spent.append(time.perf_counter() - began)
            return result

        return mock.patch.object(stores, name, timed)

    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    with tempfile.TemporaryDirectory() as folder, clocked("_product"), clocked("_sparse_product"):
        with jax.profiler.trace(folder, profiler_options=options):
            began = time.perf_counter()
            solve()
            whole = time.perf_counter() - began
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    if scipy.sparse.issparse(problem.A):
        events = (
            event for plane in profile.planes for line in plane.lines for event in line.events
        )
        spent += [event.duration_ns / 1e9 for event in events if _SPARSE_KERNEL.match(event.name)]
    return sum(spent) / whole


def main() -> None:
    """Run the command."""
    parser = cli.parser(__doc__)
    cli.add_problem_options(parser)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    speed, rows = memory_speed(), []
    for name in cli.chosen_names(options.problem or DEFAULT):
        problem = cli.load(name, options.data)
        own, theirs = pair_times(problem)
        rate, share = 2 * problem.matrix_bytes() / own, share_of_solve(problem)
        times = (f"{1e3 * own:.2f}", f"{1e3 * theirs:.2f}")
        rows.append((name, *times, f"{rate / 1e9:.1f}", f"{rate / speed:.0%}", f"{share:.0%}"))
    header = ("problem", "ours (ms)", "SciPy or NumPy (ms)", "GB/s", "of memory", "of a solve")
    machine = cli.hardware([{"device": ours.device()}])
    summary = f"Memory: {speed / 1e9:.1f} GB/s. {machine}"
    cli.publish(options.out, "bandwidth", cli.table(header, rows), summary)


if __name__ == "__main__":
    main()
