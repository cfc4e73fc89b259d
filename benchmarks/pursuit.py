"""Race `basis_pursuit` against spgl1, on Gaussian and coherent matrices and on an operator.

The finish is an l1 norm within 1e-6 of the least, with a misfit that exceeds sigma by no more than
1e-6 of sigma, or of the norm of b if sigma is 0. spgl1 gets the loosest tolerance, in steps of ten,
with which it finishes, no limit on its iterations, and the faster of its settings. Times are warm.
"""

import itertools
import logging
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
from scipy.sparse.linalg import LinearOperator

from benchmarks.harness import cli
from benchmarks.harness.cli import FINISH, number, say
from benchmarks.harness.isolate import Record, Worker, best_time, timed

# Rows, columns and planted non-zeros.
SHAPES = {
    "gaussian": (256, 1024, 40),
    "gaussian-large": (1000, 4000, 150),
    "cosines": (100, 2000, 10),
    "correlated": (256, 1024, 20),
    "operator": (4096, 16384, 400),
}
NOISES = 0.0, 0.02  # as shares of the signal's norm
OVERSAMPLING, CORRELATION = 10, 0.95


class Data(NamedTuple):
    ours: Any
    theirs: Any
    b: np.ndarray
    sigma: float


def _matrix(name: str, random: np.random.Generator) -> np.ndarray:
    rows, columns, _ = SHAPES[name]
    A = random.normal(size=(rows, columns))
    if name == "cosines":
        A = np.cos(2 * np.pi * np.outer(random.random(rows), np.arange(columns)) / OVERSAMPLING)
    if name == "correlated":
        for k in range(1, columns):
            A[:, k] = CORRELATION * A[:, k - 1] + (1 - CORRELATION**2) ** 0.5 * A[:, k]
    return A / np.linalg.norm(A, axis=0)


def _operators(random: np.random.Generator) -> tuple[Any, LinearOperator]:
    """Some rows of the discrete cosine transform."""
    from jax.scipy.fft import dct

    from pdncg_jax import operator

    rows, columns, _ = SHAPES["operator"]
    kept = np.sort(random.choice(columns, rows, replace=False))

    def adjoint(r: np.ndarray) -> np.ndarray:
        full = np.zeros(columns)
        full[kept] = r
        return scipy.fft.idct(full, norm="ortho")

    theirs = LinearOperator(
        (rows, columns), lambda x: scipy.fft.dct(x, norm="ortho")[kept], adjoint, dtype=float
    )
    return operator(lambda x: dct(x, norm="ortho")[kept], columns), theirs


def _data(name: str, noise: float) -> Data:
    (rows, columns, count), random = SHAPES[name], np.random.default_rng(0)
    ours, theirs = _operators(random) if name == "operator" else [_matrix(name, random)] * 2
    x = np.zeros(columns)
    x[random.choice(columns, count, replace=False)] = random.normal(size=count)
    signal, error = theirs @ x, random.normal(size=rows)
    sigma = noise * float(np.linalg.norm(signal))
    return Data(ours, theirs, signal + sigma * error / np.linalg.norm(error), sigma)


def _spgl1(data: Data, tol: float, **settings: Any) -> np.ndarray:
    from spgl1 import spgl1

    tols = {"opt_tol": tol, "bp_tol": tol, "ls_tol": tol / 100}
    return spgl1(data.theirs, data.b, sigma=data.sigma, iter_lim=10**6, **tols, **settings)[0]


def race(name: str, noise: float, cap: float) -> Iterator[Record]:
    """The job for a worker."""
    from pdncg_jax import basis_pursuit

    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    data = _data(name, noise)
    proved = basis_pursuit(data.ours, data.b, data.sigma, tol=FINISH / 100)
    if not proved.converged:
        yield {"stopped": "the optimum was not proved"}
        return

    def error(x: np.ndarray) -> float:
        excess = np.linalg.norm(data.theirs @ x - data.b) - data.sigma
        excess /= data.sigma or np.linalg.norm(data.b)
        return float(max(abs(abs(x).sum() / float(proved.objective) - 1), excess))

    def ours() -> np.ndarray:
        return np.asarray(basis_pursuit(data.ours, data.b, data.sigma, tol=FINISH).x)

    yield {"support": int(np.count_nonzero(proved.x)), "error": error(ours())}
    yield {"seconds": best_time(ours, cap, enough=1)}
    best, closest = np.inf, np.inf
    for memory in (3, 10):  # of the line search
        for tol in 10.0 ** np.arange(-4, -12, -1):
            peer = partial(_spgl1, data, tol, n_prev_vals=memory)
            seconds, x = timed(peer, cap)
            yield {"peer_error": (closest := min(closest, error(x)))}
            if error(x) <= FINISH:
                yield {"peer": (best := min(best, best_time(peer, cap, (seconds,))))}
                break


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = cli.parser(__doc__, 20, "seconds for one solve")
    parser.add_argument("--matrix", nargs="+", choices=SHAPES, default=list(SHAPES))
    parser.add_argument("--noise", nargs="+", type=float, default=NOISES)
    options = parser.parse_args(arguments)

    rows = []
    with Worker(options.memory, cached=True) as worker:
        for name, noise in itertools.product(options.matrix, options.noise):
            found = worker.run("benchmarks.pursuit:race", name=name, noise=noise, cap=options.cap)
            say(f"{name}, {noise}: {found}")
            ours, theirs = found.get("seconds", np.nan), found.get("peer", np.nan)
            peer = number(theirs) if "peer" in found else found.get("stopped", "did not finish")
            problem = "{}, {} x {}".format(name, *SHAPES[name]), noise, found.get("support", "-")
            rows.append([*problem, number(ours), peer, number(theirs / ours)])
    header = ["matrix", "noise", "support", "pdncg (s)", "spgl1 (s)", "speed-up"]
    cli.publish(options.out, "pursuit", cli.table(header, rows), cli.hardware([]))


if __name__ == "__main__":
    main()
