"""Time the ways of calling the solver against one another, with a loss written by hand.

    python -m benchmarks.uses DATA [--problem corn a9a] [--use jit mu]
    python -m benchmarks.uses DATA --use baseline --baseline CHECKOUT --problem hard easy

jit         under the caller's jit, with the matrix or a built-in loss as its argument
mu          with mu = 1e-2, 1e-4 and 1e-6
positive    with bounds=(0, None), and scikit-learn's Lasso with positive=True
written     with a linear term, a scaled x, two matrices, coupled rows, or as a quadratic form
vmap        vmap and jit(vmap) against path, over shuffled values of tau
estimators  LassoCV and LogisticRegressionCV against scikit-learn's
baseline    a new process's first call, warm time and peak memory against another checkout's

A time counts only if every solve converged to 1e-6. Results merge into uses.json as they come.
"""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from benchmarks.harness import cli, field, standings
from benchmarks.harness.cli import FINISH, number, say
from benchmarks.harness.forms import WAYS
from benchmarks.harness.isolate import GIGABYTE, Record, Worker
from benchmarks.problems import PROBLEMS

_USES = ("jit", "mu", "positive", "written", "vmap", "estimators", "baseline")
_PROBLEMS = ("gasoline", "corn", "illc1033", "mpg7", "a9a", "reuters")
_MUS = {"mu=1e-2": 1e-2, "mu=1e-4": 1e-4, "mu=1e-6": 1e-6}
_WAYS = ("path", "vmap", "jit(vmap)")
_ESTIMATORS = ("LassoCV", "LogisticRegressionCV")
_JOBS = "benchmarks.uses.jobs:"
_NOTE = (
    "Times are warm, but for first calls. A column headed x holds a ratio to the last figure with "
    'a unit on its left, so less is better. ">" marks a call that was stopped after that many '
    'seconds, compiling included, and "inexact" an answer that missed the optimum or the answers '
    "of `path`."
)


def _cells(options: argparse.Namespace) -> Iterator[tuple[str, str, Record]]:
    """The label, job and arguments of each measurement that is made on every problem."""
    if {"jit", "mu", "positive", "written"} & set(options.use):
        yield "eager", "single", {}
    if "jit" in options.use:
        yield "jit, matrix", "single", {"jit": True}
        yield "jit, loss", "prebuilt", {}
    if "mu" in options.use:
        yield from ((label, "single", {"mu": mu}) for label, mu in _MUS.items())
    if "positive" in options.use:
        yield "positive", "single", {"bounds": (0, None)}
        yield "sklearn's", "positive_by_sklearn", {}
    if "written" in options.use:
        yield from ((way, "rewritten", {"way": way}) for way in WAYS)
    for count in options.taus if "vmap" in options.use else ():
        yield from ((f"{way} {count}", "grid", {"way": way, "count": count}) for way in _WAYS)


def _run(options: argparse.Namespace, results: Record) -> None:
    def enter(name: str, kind: str, label: str, worker: Worker, job: str, **task: object) -> None:
        record = worker.run(_JOBS + job, cap=options.cap, **task)
        record |= {"cap": options.cap, "run": cli.RUN}
        if "stopped" in record:
            record.pop("seconds", None)
        results.setdefault(name, {"kind": kind})[label] = record
        say(f"{name}, {label}: {field.cell(record)}")
        cli.write_results(options.out, "uses", results)

    cells, checkouts = list(_cells(options)), {}
    if "baseline" in options.use and options.baseline:
        checkouts = {"this": Path(__file__).parents[2], "baseline": options.baseline}
    with Worker(options.memory, cached=True) as worker:
        for name in _ESTIMATORS if "estimators" in options.use else ():
            for label, own in ("sklearn", False), ("pdncg", True):
                enter(name, "estimator", label, worker, "estimator", model=name, own=own)
        for name in cli.chosen_names(options.problem or _PROBLEMS) if cells or checkouts else ():
            problem = cli.load(name, options.data)
            with cli.staged(problem) as file:
                for label, job, task in cells:
                    enter(name, problem.kind, label, worker, job, file=file, **task)
                for label, folder in checkouts.items():
                    task = {"file": file, "checkout": str(folder.resolve())}
                    with Worker(options.memory, checkout=task["checkout"]) as fresh:
                        enter(name, problem.kind, label, fresh, "first_call", **task)


def ratio(record: Record | None, base: Record | None, key: str = "seconds") -> str:
    """A table's cell for one measurement over another, or why there is none."""
    if record is None or not field.finished(record):
        return field.cell(record) + " s" * field.cell(record).startswith(">")
    if base is None or not field.finished(base):
        return "-"
    if "objectives" in base:
        above = np.array(record["objectives"]) / base["objectives"] - 1
        if not np.max(np.abs(above)) <= 2 * FINISH:
            return "inexact"
    return number(record[key] / base[key])


def _compared(results: Record, base: str, labels: Sequence[str]) -> str:
    rows = [
        [name, field.cell(row[base]), *(ratio(row.get(label), row[base]) for label in labels)]
        for name, row in results.items()
        if base in row and any(label in row for label in labels)
    ]
    return (
        cli.table(["problem", f"{base} (s)", *(f"{x} (x)" for x in labels)], rows) if rows else ""
    )


def _against_baseline(results: Record) -> str:
    header = ["problem", "baseline's warm (s)", "ours (x)", "its first call (s)", "ours (x)"]
    rows = []
    for name, row in results.items():
        if (base := row.get("baseline")) is not None:
            peak = number(base.get("peak_bytes", np.nan) / GIGABYTE, ".2f")
            warm, first, memory = (
                ratio(row.get("this"), base, key) for key in ("seconds", "first", "peak_bytes")
            )
            rows.append(
                [name, field.cell(base), warm, number(base.get("first")), first, peak, memory]
            )
    return cli.table([*header, "its peak (GB)", "ours (x)"], rows) if rows else ""


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = cli.parser(__doc__, 30, "seconds for each call, compiling included")
    cli.add_problem_options(parser)
    parser.add_argument("--use", nargs="+", choices=_USES, default=_USES, help="default: all")
    parser.add_argument("--taus", nargs="+", type=int, default=[16, 100], help="default: 16 100")
    parser.add_argument("--baseline", type=cli.folder, help="another checkout of this project")
    parser.add_argument("--report", action="store_true", help="only print the stored results")
    options = parser.parse_args(arguments)
    if options.use == ["baseline"] and not options.baseline:
        parser.error("--use baseline needs --baseline")

    results = cli.read_results(options.out, "uses")
    if not options.report:
        _run(options, results)
    if not results:
        raise SystemExit(f"There are no results in {options.out}.")
    results = {name: results[name] for name in [*PROBLEMS, *results] if name in results}
    tables = [_compared(results, "eager", ["jit, matrix", "jit, loss", *_MUS])]
    tables += [_compared(results, "eager", own) for own in (["positive", "sklearn's"], WAYS)]
    for count in options.taus:
        base, *others = (f"{way} {count}" for way in _WAYS)
        tables.append(_compared(results, base, others))
    tables += [_compared(results, "sklearn", ["pdncg"]), _against_baseline(results)]
    cli.publish(options.out, "uses", *tables, _NOTE, standings.machine(results))


if __name__ == "__main__":
    main()
