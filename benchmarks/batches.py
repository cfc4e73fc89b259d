"""Time `jit(vmap)` over 500 right-hand sides of one 64 x 256 lasso, as in sparse coding.

    python -m benchmarks.batches

jaxopt's proximal gradient gets the loosest tolerance at which every member is within 1e-6. The
gradient with respect to the matrix is then timed while other processes keep every core busy, with
BLAS's own number of threads and with one.
"""

import contextlib
import os
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_limits

import pdncg_jax
from benchmarks.harness import cli
from benchmarks.harness.cli import FINISH
from benchmarks.harness.isolate import Record, best_time, busy_core, run_alone, timed

ROWS, COLUMNS, MEMBERS, TAU = 64, 256, 500, 0.1


def _data() -> tuple[jax.Array, jax.Array]:
    random = np.random.default_rng(0)
    D = random.normal(size=(ROWS, COLUMNS))
    D /= np.linalg.norm(D, axis=0)
    codes = random.normal(size=(MEMBERS, COLUMNS)) * (random.random((MEMBERS, COLUMNS)) < 0.03)
    return jnp.asarray(D), jnp.asarray(codes @ D.T + 0.05 * random.normal(size=(MEMBERS, ROWS)))


def _loss(x: jax.Array, D: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.sum((D @ x - b) ** 2) / 2


def _ours(D: jax.Array, b: jax.Array) -> jax.Array:
    return pdncg_jax.pdncg(_loss, jnp.zeros(COLUMNS), TAU, args=(D, b), tol=FINISH).x


def _jaxopts(tol: float, D: jax.Array, b: jax.Array) -> jax.Array:
    import jaxopt

    solver = jaxopt.ProximalGradient(_loss, jaxopt.prox.prox_lasso, tol=tol, maxiter=10_000)
    return solver.run(jnp.zeros(COLUMNS), TAU, D, b).params


def measure(cap: float) -> Iterator[Record]:
    """Yield each row of the table."""
    jax.config.update("jax_enable_x64", True)
    D, B = _data()

    def compiled(function: Any) -> Any:
        jitted = jax.jit(function)
        return lambda: jax.block_until_ready(jitted(D, B))

    def objectives(solve: Any) -> jax.Array:
        x = timed(solve, cap)[1]
        return jax.vmap(_loss, (0, None, 0))(x, D, B) + TAU * abs(x).sum(axis=1)

    ours = compiled(jax.vmap(_ours, (None, 0)))
    least = objectives(ours)
    yield {"pdncg": best_time(ours, cap, enough=5)}
    for tol in np.geomspace(1e-3, 1e-7, 9):
        theirs = compiled(jax.vmap(partial(_jaxopts, tol), (None, 0)))
        if jnp.max(objectives(theirs) / least) <= 1 + FINISH:
            yield {"jaxopt": best_time(theirs, cap, enough=5)}
            break

    def misfit(D: jax.Array, B: jax.Array) -> jax.Array:
        return jax.vmap(lambda b: _loss(_ours(D, b), D, b))(B).sum()

    gradient = compiled(jax.grad(misfit))
    timed(gradient, cap)
    yield {"gradient": best_time(gradient, cap)}
    with contextlib.ExitStack() as stack:
        for _ in range(os.cpu_count() or 1):
            stack.enter_context(busy_core())
        yield {"gradient, busy cores": best_time(gradient, cap, enough=5)}
        with threadpool_limits(1, "blas"):
            yield {"gradient, busy cores, one BLAS thread": best_time(gradient, cap, enough=5)}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    options = cli.parser(__doc__, 120, "seconds for each call").parse_args(arguments)
    record = run_alone("benchmarks.batches:measure", options.memory, cap=options.cap)
    rows = [[label, cli.number(value)] for label, value in record.items() if type(value) is float]
    cli.write_results(options.out, "batches", record)
    cli.publish(options.out, "batches", cli.table(["call", "seconds"], rows), cli.hardware([]))
    return int("stopped" in record)


if __name__ == "__main__":
    raise SystemExit(main())
