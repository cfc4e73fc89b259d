"""A logistic problem shaped like the paper's kdd (algebra) set, beside LIBLINEAR.

    python -m benchmarks.large --fraction 0.01 0.03 0.1

Each solver runs once in a process of its own, so pdncg's time includes compiling. LIBLINEAR
runs through scikit-learn. Its tolerance is tightened tenfold, from a fresh start each time, until
its objective is within 1e-6 of the best found, and only the last run is timed. From two or more
fractions the command also estimates the largest one that fits in the memory cap.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from benchmarks import cli, kdd
from benchmarks.cli import FINISH, number, say
from benchmarks.isolate import GIGABYTE, Record, peak_bytes, run_alone, timed
from benchmarks.problems import LOGISTIC, Problem


def _problem(fraction: float) -> Problem:
    return Problem("kdd", "large", *kdd.rows(fraction), LOGISTIC, kdd.TAU, math.nan)


def _summary(problem: Problem, x: np.ndarray, seconds: float) -> Record:
    sizes = {"peak_bytes": peak_bytes(), "entries": problem.A.nnz, "support": int((x != 0).sum())}
    return {"seconds": seconds, "objective": problem.objective(x), **sizes}


def ours(fraction: float, cap: float) -> Iterator[Record]:
    """The job that times pdncg."""
    import pdncg_jax
    from benchmarks.ours import device

    problem = _problem(fraction)
    x0 = np.zeros(problem.A.shape[1])

    def solve() -> pdncg_jax.Result:
        phi = pdncg_jax.logistic(problem.A, problem.b)
        return pdncg_jax.pdncg(phi, x0, problem.tau, tol=FINISH)

    yield {"device": device()}
    seconds, result = timed(solve, cap)
    yield _summary(problem, np.asarray(result.x), seconds)
    status = pdncg_jax.Status(int(result.status)).name.lower()
    yield {"note": f"{status}, {int(result.steps)} steps", "proved": bool(result.converged)}


def liblinear(fraction: float, cap: float, optimum: float | None) -> Iterator[Record]:
    """The job that times LIBLINEAR. Without an `optimum`, it stops when it stops gaining."""
    from sklearn.linear_model import LogisticRegression

    problem, last = _problem(fraction), math.inf
    options = {"l1_ratio": 1, "solver": "liblinear", "fit_intercept": False, "random_state": 0}
    for power in range(3, 10):
        model = LogisticRegression(C=1 / problem.tau, tol=10.0**-power, max_iter=10**6, **options)
        seconds = timed(partial(model.fit, problem.A, problem.b), cap)[0]
        record = _summary(problem, model.coef_[0], seconds)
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
        found = {"pdncg": run_alone("benchmarks.large:ours", **task)}
        say(f"{fraction:g}: pdncg {number(found['pdncg'].get('seconds'))} s")
        if not options.alone:
            optimum = found["pdncg"]["objective"] if found["pdncg"].get("proved") else None
            found["LIBLINEAR"] = run_alone("benchmarks.large:liblinear", **task, optimum=optimum)
        best = min(record.get("objective", math.inf) for record in found.values())
        for name, record in found.items():
            runs[name][fraction] = record
            size = "{} x {}".format(*kdd.shape(fraction)), number(record.get("entries"))
            peak = number(record.get("peak_bytes", math.nan) / GIGABYTE, ".2f")
            excess = number(record.get("objective", math.nan) / best - 1, ".1e")
            note = "; then ".join(record[key] for key in ("note", "stopped") if key in record)
            cost = number(record.get("seconds")), peak, excess, number(record.get("support"), "d")
            lines.append([f"{fraction:g}", *size, name, *cost, note])

    header = ["fraction", "shape", "entries", "solver", "time (s)", "peak (GB)", "above the best"]
    guesses = {name: estimate(own, options.memory) for name, own in runs.items()}
    cli.publish(
        options.out,
        "large",
        cli.table([*header, "support", "end"], lines),
        *(f"Estimate for {name}: {text}." for name, text in guesses.items() if text),
        cli.hardware(runs["pdncg"].values()),
    )


if __name__ == "__main__":
    main()
