"""The command without a file: a generated problem, checked against its known solution."""

import argparse
import time

import jax
import numpy as np

from pdncg_jax import generate, least_squares, pdncg
from pdncg_jax._cli import limits
from pdncg_jax._cli.report import Report, describe


def demonstrate(options: argparse.Namespace) -> Report:
    """Solve the instance twice, to time it with and without compiling."""
    if 2 * options.columns > limits.longest_side():
        raise limits.too_large(
            f"{options.columns:,} columns", limits.longest_side() // 2, "--columns"
        )
    tau = 1.0 if options.tau is None else options.tau
    A, b, tau, known = generate(options.columns, options.kappa, tau=tau, seed=options.seed)
    seconds = []
    for progress in (options.progress, False):
        start = time.perf_counter()
        result = pdncg(
            least_squares(A, b),
            np.zeros_like(known),
            tau,
            tol=options.tol,
            max_steps=options.max_steps,
            progress=progress,
        )
        jax.block_until_ready(result)
        seconds.append(time.perf_counter() - start)
    x = np.asarray(result.x)
    return {
        "problem": "generated least squares",
        "rows": A.shape[0],
        "columns": A.shape[1],
        "condition_number": options.kappa,
        "tau": tau,
        **describe(result),
        "nonzeros": np.count_nonzero(x),
        "known_nonzeros": np.count_nonzero(known),
        "relative_distance": np.linalg.norm(x - known) / np.linalg.norm(known),
        "seconds": seconds[0],
        "warm_seconds": seconds[1],
    }
