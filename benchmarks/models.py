"""Race `cox` against skglm, and `tweedie` against glum, on generated data.

The finish is an error of 1e-6, relative to the objective's gain over zero if that is the smaller.
A peer gets the loosest tolerance, in steps of ten, with which it finishes. Times are warm, and
include building the loss.
"""

import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from benchmarks.harness import cli
from benchmarks.harness.cli import FINISH, number, say
from benchmarks.harness.isolate import Record, Worker, best_time, timed

POWER = 1.5
PEERS = {"cox": "skglm", "tweedie": "glum"}
# Rows, columns, the share of entries that are stored, and tau as a share of tau_max.
SHAPES = {
    "tall": (5000, 200, 1.0, 0.01),
    "wide": (400, 5000, 1.0, 0.1),
    "sparse": (10000, 3000, 0.005, 0.05),
}


class Data(NamedTuple):
    A: Any
    y: np.ndarray  # times or amounts
    event: np.ndarray


def _data(model: str, shape: str) -> Data:
    """Dense columns have a correlation of 0.9 with their neighbours. Times are whole days."""
    (rows, columns, density, _), random = SHAPES[shape], np.random.default_rng(0)
    if density < 1:
        A = scipy.sparse.random_array((rows, columns), density=density, format="csc", rng=random)
    else:
        A = random.normal(size=(rows, columns))
        for k in range(1, columns):
            A[:, k] = 0.9 * A[:, k - 1] + 0.19**0.5 * A[:, k]
    z = A @ (random.normal(size=columns) * (random.random(columns) < 30 / columns / density**0.5))
    risk = np.exp((z - z.mean()) / z.std())
    if model == "tweedie":
        return Data(A, random.gamma(2 * random.poisson(risk), 0.5), np.zeros(0))
    death, censoring = random.exponential(365 / risk), random.exponential(730, rows)
    return Data(A, np.ceil(np.minimum(death, censoring)), death <= censoring)


def _loss(model: str, data: Data) -> Any:
    import pdncg_jax

    if model == "cox":
        return pdncg_jax.cox(*data)
    return pdncg_jax.tweedie(data.A, data.y, POWER, intercept=True)


def _skglm(data: Data, tau: float, tol: float) -> np.ndarray:
    from skglm import CoxEstimator

    alpha = tau / len(data.y)
    model = CoxEstimator(alpha, l1_ratio=1.0, method="efron", tol=tol * alpha, max_iter=1000)
    return model.fit(data.A, np.c_[data.y, data.event]).coef_


def _glum(data: Data, tau: float, tol: float) -> np.ndarray:
    from glum import GeneralizedLinearRegressor, TweedieDistribution

    alpha = tau / len(data.y)
    options = {"link": "log", "l1_ratio": 1, "gradient_tol": tol * alpha, "max_iter": 1000}
    model = GeneralizedLinearRegressor(alpha=alpha, family=TweedieDistribution(POWER), **options)
    model.fit(data.A, data.y)
    return np.append(model.coef_, model.intercept_)


def race(model: str, shape: str, cap: float) -> Iterator[Record]:
    """The job for a worker."""
    from pdncg_jax import pdncg, tau_max

    warnings.simplefilter("ignore")
    data = _data(model, shape)
    phi, columns = _loss(model, data), data.A.shape[1]
    x0 = np.zeros(phi.shape)
    slope = data.A.T @ (data.y - data.y.mean()) / data.y.mean() ** (POWER - 1)
    tau = SHAPES[shape][3] * float(tau_max(phi, x0) if model == "cox" else abs(slope).max())
    proved = pdncg(phi, x0, tau, tol=FINISH / 100)
    if not proved.converged:
        yield {"stopped": "the optimum was not proved"}
        return
    least = float(proved.objective)
    scale = min(abs(least), float(phi(x0)) - least)

    def error(x: np.ndarray) -> float:
        return (float(phi(x)) + tau * abs(x[:columns]).sum() - least) / scale

    def ours() -> np.ndarray:
        return np.asarray(pdncg(_loss(model, data), x0, tau, tol=FINISH).x)

    yield {"support": int(np.count_nonzero(proved.x)), "error": error(ours())}
    yield {"seconds": best_time(ours, cap, enough=1)}
    fit = _skglm if model == "cox" else _glum
    A = data.A if scipy.sparse.issparse(data.A) else np.asfortranarray(data.A)
    peer: Callable[[float], np.ndarray] = partial(fit, data._replace(A=A), tau)
    corner = A[:100, :20] if scipy.sparse.issparse(A) else np.asfortranarray(A[:100, :20])
    fit(Data(corner, data.y[:100], data.event[:100]), tau / 1000, 0.1)  # compiles it all
    for tol in 10.0 ** np.arange(0, -9, -1):
        seconds, x = timed(partial(peer, tol), cap)
        if error(x) <= FINISH:
            yield {"peer_error": error(x), "peer": best_time(partial(peer, tol), cap, (seconds,))}
            return


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = cli.parser(__doc__, 20, "seconds for one solve")
    parser.add_argument("--model", nargs="+", choices=PEERS, default=list(PEERS))
    parser.add_argument("--shape", nargs="+", choices=SHAPES, default=list(SHAPES))
    options = parser.parse_args(arguments)

    rows = []
    with Worker(options.memory, cached=True) as worker:
        for model, shape in itertools.product(options.model, options.shape):
            found = worker.run("benchmarks.models:race", model=model, shape=shape, cap=options.cap)
            say(f"{model}, {shape}: {found}")
            ours, theirs = found.get("seconds", np.nan), found.get("peer", np.nan)
            name = "{}, {} x {}".format(shape, *SHAPES[shape])
            times = number(ours), PEERS[model], found.get("stopped", number(theirs))
            rows.append([model, name, found.get("support", "-"), *times, number(theirs / ours)])
    header = ["loss", "matrix", "support", "pdncg (s)", "peer", "peer (s)", "speed-up"]
    cli.publish(options.out, "models", cli.table(header, rows), cli.hardware([]))


if __name__ == "__main__":
    main()
