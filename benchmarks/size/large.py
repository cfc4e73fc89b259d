"""A logistic problem shaped like the paper's kdd (algebra) set, beside LIBLINEAR.

    python -m benchmarks.size.large --fraction 0.01 0.03 0.1

Each solver runs once in a process of its own, so pdncg's time includes compiling. LIBLINEAR
runs through scikit-learn. Its tolerance is tightened tenfold, from a fresh start each time, until
its objective is within 1e-6 of the best found, and only the last run is timed. From two or more
fractions the command also estimates the largest one that fits in the memory cap.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from benchmarks.harness import cli
from benchmarks.harness.cli import FINISH, number, say
from benchmarks.harness.isolate import GIGABYTE, Record, peak_bytes, run_alone, timed
from benchmarks.problems import LOGISTIC, Problem
from benchmarks.size import kdd


def _problem(fraction: float) -> Problem:
    return Problem("kdd", "large", *kdd.rows(fraction), LOGISTIC, kdd.TAU, math.nan)


def _measured(problem: Problem, solve: Callable[[], Any], cap: float) -> Record:
    """Time a call that returns a solution."""
    began = time.process_time()
    seconds, x = timed(solve, cap)
    times = {"seconds": seconds, "cpu_seconds": time.process_time() - began}
    sizes = {"peak_bytes": peak_bytes(), "entries": problem.A.nnz, "support": int((x != 0).sum())}
    return {**times, "objective": problem.objective(x), **sizes}


def ours(fraction: float, cap: float) -> Iterator[Record]:
    """The job that times pdncg."""
    import pdncg_jax
    from benchmarks.harness.ours import device

    problem = _problem(fraction)
    x0 = np.zeros(problem.A.shape[1])

    ending: Record = {}

    def solve() -> np.ndarray:
        phi = pdncg_jax.logistic(problem.A, problem.b)
        result = pdncg_jax.pdncg(phi, x0, problem.tau, tol=FINISH)
        status = pdncg_jax.Status(int(result.status)).name.lower()
        ending.update(note=f"{status}, {int(result.steps)} steps", proved=bool(result.converged))
        return np.asarray(result.x)

    yield {"device": device()}
    yield _measured(problem, solve, cap) | ending


def liblinear(fraction: float, cap: float, optimum: float | None) -> Iterator[Record]:
    """The job that times LIBLINEAR. Without an `optimum`, it stops when it stops gaining."""
    from sklearn.linear_model import LogisticRegression

    problem, last = _problem(fraction), math.inf
    options = {"l1_ratio": 1, "solver": "liblinear", "fit_intercept": False, "random_state": 0}

    def solve(tol: float) -> np.ndarray:
        model = LogisticRegression(C=1 / problem.tau, tol=tol, max_iter=10**6, **options)
        return model.fit(problem.A, problem.b).coef_[0]

    for power in range(3, 10):
        record = _measured(problem, partial(solve, 10.0**-power), cap)
        yield record | {"note": f"tol 1e-{power}"}
        excess = record["objective"] - optimum if optimum else last - record["objective"]
        if excess <= FINISH * record["objective"]:
            return
        last = record["objective"]


def estimate(runs: dict[float, Record], memory: float) -> str:
    """Extrapolate from the two largest finished runs: memory by a line, and time by a power."""
    done = sorted(fraction for fraction, run in runs.items() if "stopped" not in run)[-2:]
    if len(done) < 2:
        return ""
    peaks, times = ([runs[f][name] for f in done] for name in ("peak_bytes", "seconds"))
    slope, base = np.polyfit(done, np.array(peaks) / GIGABYTE, 1)
    if slope <= 0 or base >= memory:
        return ""
    fits = min((memory - base) / slope, 1)
    power = max(np.polyfit(np.log(done), np.log(times), 1)[0], 1)
    return (
        f"the full size needs {base + slope:.0f} GB; a fraction of {fits:.2f} fits in {memory:g} "
        f"GB and takes about {times[1] * (fits / done[1]) ** power:.0f} s"
    )


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = cli.parser(__doc__, 600, "seconds for each call")
    parser.set_defaults(memory=16.0)
    parser.add_argument("--fraction", type=cli.positive, nargs="+", default=[0.01, 0.03])
    parser.add_argument("--alone", action="store_true", help="leave LIBLINEAR out")
    options = parser.parse_args(arguments)
    runs: dict[str, dict[float, Record]] = {"pdncg": {}, "LIBLINEAR": {}}
    lines = []
    for fraction in sorted(set(options.fraction)):
        task = {"memory": options.memory, "fraction": fraction, "cap": options.cap}
        found = {"pdncg": run_alone("benchmarks.size.large:ours", **task)}
        say(f"{fraction:g}: pdncg {number(found['pdncg'].get('seconds'))} s")
        if not options.alone:
            optimum = found["pdncg"]["objective"] if found["pdncg"].get("proved") else None
            found["LIBLINEAR"] = run_alone(
                "benchmarks.size.large:liblinear", **task, optimum=optimum
            )
        best = min(record.get("objective", math.inf) for record in found.values())
        for name, record in found.items():
            runs[name][fraction] = record
            size = "{} x {}".format(*kdd.shape(fraction)), number(record.get("entries"))
            peak = number(record.get("peak_bytes", math.nan) / GIGABYTE, ".2f")
            excess = number(record.get("objective", math.nan) / best - 1, ".1e")
            note = "; then ".join(record[key] for key in ("note", "stopped") if key in record)
            times = number(record.get("seconds")), number(record.get("cpu_seconds"))
            cost = *times, peak, excess, number(record.get("support"), "d")
            lines.append([f"{fraction:g}", *size, name, *cost, note])

    header = ["fraction", "shape", "entries", "solver", "time (s)", "CPU (s)", "peak (GB)"]
    guesses = {name: estimate(own, options.memory) for name, own in runs.items()}
    cli.publish(
        options.out,
        "large",
        cli.table([*header, "above the best", "support", "end"], lines),
        *(f"Estimate for {name}: {text}." for name, text in guesses.items() if text),
        cli.hardware(runs["pdncg"].values()),
    )


if __name__ == "__main__":
    main()
