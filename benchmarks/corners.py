"""Race `QuantileRegressor` against scikit-learn's, and measure its memory on a million rows.

The columns are Gaussian with a common factor, a tenth of them matter, and the noise has heavy
tails. Both estimators fit the median with an intercept. Times are warm. scikit-learn gets the
faster of HiGHS's default and its interior point, and is not run on the largest shape.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from benchmarks.harness import cli
from benchmarks.harness.cli import number, say
from benchmarks.harness.isolate import GIGABYTE, Record, best_time, peak_bytes, run_alone

SHAPES = (215, 99), (8192, 90), (1_000_000, 50)
ALPHA, MOST_FOR_PEER = 1e-3, 10**5  # rows


def race(rows: int, columns: int, cap: float) -> Iterator[Record]:
    """The job for a worker."""
    from sklearn.linear_model import QuantileRegressor as Peer

    from pdncg_jax.sklearn import QuantileRegressor

    random = np.random.default_rng(0)
    A = random.normal(size=(rows, columns))
    A += random.normal(size=(rows, 1))
    planted = random.normal(size=columns) * (np.arange(columns) % 10 == 0)
    b = A @ planted + random.standard_t(2, rows)

    def objective(model: Peer) -> float:
        return np.mean(abs(b - model.predict(A))) / 2 + ALPHA * abs(model.coef_).sum()

    ours = QuantileRegressor(alpha=ALPHA).fit(A, b)
    yield {"peak": peak_bytes() / GIGABYTE}
    yield {"seconds": best_time(partial(ours.fit, A, b), cap)}
    if rows <= MOST_FOR_PEER:
        peers = [Peer(alpha=ALPHA, solver=solver) for solver in ("highs", "highs-ipm")]
        yield {"peer": min(best_time(partial(peer.fit, A, b), cap) for peer in peers)}
        yield {"excess": objective(ours) / objective(peers[0]) - 1}


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    options = cli.parser(__doc__, 120, "seconds for one fit").parse_args(arguments)
    table = []
    for rows, columns in SHAPES:
        job = {"rows": rows, "columns": columns, "cap": options.cap}
        found = run_alone("benchmarks.corners:race", options.memory, **job)
        say(f"{rows} x {columns}: {found}")
        speed_up = found["peer"] / found["seconds"] if "peer" in found else None
        cells = found.get("seconds"), found.get("peer"), speed_up, found.get("peak")
        table.append([f"{rows} x {columns}", *map(number, cells)])
    header = ["shape", "pdncg (s)", "scikit-learn (s)", "speed-up", "peak memory (GB)"]
    cli.publish(options.out, "corners", cli.table(header, table), cli.hardware([]))


if __name__ == "__main__":
    main()
