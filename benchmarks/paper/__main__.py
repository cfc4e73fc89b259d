"""The paper's experiments: objective against wall time, for pdNCG and its rivals.

    python -m benchmarks.paper conditioning     # kappa = 1e2 to 1e12 at m = 2^22
    python -m benchmarks.paper size             # m = 2^20, 2^22 and 2^24 at kappa = 1e8
    python -m benchmarks.paper layers           # one to three layers of rotations at m = 2^16
    python -m benchmarks.paper dual             # with and without the dual variable as mu falls
    python -m benchmarks.paper logistic DATA    # the three text sets, or any LIBSVM files

"published" is the paper's algorithm, by `init` and `step` at mu = 1e-4. "default" is `pdncg`,
drawn as one point for each of two whole solves, at tol=1e-2 and at the default. Its time includes
converting the matrix; that of the others does not. Compiling is not drawn for anyone.
Results merge into EXPERIMENT.json, so that --method can run one method again.
"""

import argparse
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import problems
from benchmarks.harness import cli
from benchmarks.harness.cli import FINISH, number, say
from benchmarks.harness.isolate import GIGABYTE, OVER_TIME, Record, run_alone
from benchmarks.paper import curves
from benchmarks.problems import LOGISTIC, Planted, Problem

_TEXT = ("news20", "news20-bigram", "reuters")
_PAPER_MU = 1e-4
_TRACED_TO = 1e-9  # A rival stops at this relative error.


class Case(NamedTuple):
    """One panel of an experiment."""

    problem: Problem
    solution: np.ndarray | None = None
    mu: float = _PAPER_MU
    facts: Record | None = None


def _planted(name: str, power: int, kappa: float, layers: int = 1) -> Case:
    problem, x = problems.plant(Planted("other", 2**power, kappa, layers))
    return Case(problem._replace(name=name), x)


def _conditioning(options: argparse.Namespace) -> Iterator[Case]:
    for digits in range(2, 13, 2):
        power = options.log2_m or (12 if options.quick else 22)
        yield _planted(f"m = 2^{power}, kappa = 1e{digits}", power, 10.0**digits)


def _size(options: argparse.Namespace) -> Iterator[Case]:
    largest = options.log2_m or (14 if options.quick else 24)
    for power in (largest - 4, largest - 2, largest):
        yield _planted(f"m = 2^{power}, kappa = 1e8", power, 1e8)


def _layers(options: argparse.Namespace) -> Iterator[Case]:
    power = options.log2_m or (10 if options.quick else 16)
    for layers in (1, 2, 3):
        yield _planted(f"m = 2^{power}, kappa = 1e8, layers = {layers}", power, 1e8, layers)


def _dual(options: argparse.Namespace) -> Iterator[Case]:
    power = options.log2_m or (10 if options.quick else 16)
    for digits in (2, 4, 6, 8):
        case = _planted(f"m = 2^{power}, kappa = 1e4, mu = 1e-{digits}", power, 1e4)
        yield case._replace(mu=10.0**-digits)


def _logistic(options: argparse.Namespace) -> Iterator[Case]:
    for problem in _classification_problems(options.data):
        if problem.loss != LOGISTIC:
            raise SystemExit(f"{problem.name} must have exactly two labels.")
        order = np.random.default_rng(0).permutation(len(problem.b))
        order = order[:1000] if options.quick else order
        held_out, kept = np.split(order, [len(order) // 5])
        used = np.flatnonzero(abs(problem.A[kept]).sum(axis=0))
        training = problem._replace(A=problem.A[kept][:, used], b=problem.b[kept])
        say(f"{problem.name}: choosing tau")
        with cli.staged(training) as file:
            task = {"file": file, "taus": options.taus, "cap": 5 * options.default_cap}
            chosen = run_alone("benchmarks.harness.ours:choose_tau", options.memory, **task)
        if "stopped" in chosen:
            say(f"    left out: {chosen['stopped']}")
            continue
        x = np.array(chosen.pop("x"))
        predicted = np.where(problem.A[held_out][:, used] @ x > 0, 1.0, -1.0)
        chosen["accuracy"] = float(np.mean(predicted == problem.b[held_out]))
        training = training._replace(tau=chosen["tau"])
        optimum = training.objective(x) if chosen["converged"] else math.nan
        yield Case(training._replace(optimum=optimum), facts=chosen | {"shape": training.A.shape})


def _classification_problems(paths: Sequence[Path]) -> Iterator[Problem]:
    for path in paths:
        if path.is_dir():
            yield from (cli.load(name, path) for name in _TEXT)
        else:
            yield problems.load_file(path, 1.0)


_EXPERIMENTS = {
    "conditioning": _conditioning,
    "size": _size,
    "layers": _layers,
    "dual": _dual,
    "logistic": _logistic,
}


def _measure(case: Case, methods: Sequence[str], options: argparse.Namespace) -> Record:
    row: Record = {"optimum": case.problem.optimum, "facts": case.facts}
    with cli.staged(case.problem) as file:
        for method in methods:
            if method == "default":
                task: Record = {"cap": options.default_cap, "warm": False, "tols": [1e-2, None]}
                if case.solution is not None:
                    task["solution"] = str(Path(file).with_name("solution.npy"))
                    np.save(task["solution"], case.solution)
                job = "benchmarks.harness.ours:measure"
            else:
                finish = -math.inf if options.experiment == "dual" else _TRACED_TO
                task = {"cap": options.cap, "method": method, "mu": case.mu, "finish": finish}
                job = "benchmarks.paper.tracing:trace"
            row[method] = {"cap": task["cap"]} | run_alone(job, options.memory, file=file, **task)
            say(f"{case.problem.name}: {method}: {_outcome(row[method], row['optimum'])}")
    return row


def _outcome(record: Record, optimum: float) -> str:
    """The time to the finish, or else how far the method got."""
    errors = [objective / optimum - 1 for objective in record.get("objectives", [])]
    for seconds, error in zip(record.get("times", []), errors, strict=True):
        if error <= FINISH:
            return number(seconds)
    if not errors:
        return record.get("stopped", "-")
    stopped_at = record["cap"] if record.get("stopped") == OVER_TIME else 0
    return f"{min(errors):.0e} after {number(max(record['times'][-1], stopped_at))}"


def _steps(record: Record) -> str:
    return ">" * ("stopped" in record) + number(record.get("steps")) if record else "-"


def _report(results: Record, methods: Sequence[str]) -> Iterator[str]:
    labels = [curves.LABELS[method] for method in methods]
    yield cli.table(
        ["problem", *labels],
        (
            [name, *(_outcome(row.get(method, {}), row["optimum"]) for method in methods)]
            for name, row in results.items()
        ),
    )
    caps = sorted({(m, row[m]["cap"]) for row in results.values() for m in methods if m in row})
    yield (
        f"Warm seconds to a relative error of {FINISH:g}, or the error at which a method ended. "
        f"Time caps: {', '.join(f'{method} {cap:g} s' for method, cap in caps)}."
    )
    if "primal" in methods:
        rows = ([name, *(_steps(row.get(m, {})) for m in methods)] for name, row in results.items())
        yield cli.table(["Newton steps to the smoothed minimum", *labels], rows)
    solves = {name: row["default"] for name, row in results.items() if "default" in row}
    if solves:
        header = ["default pdncg", "status", "steps", "distance to the planted x"]
        yield cli.table(
            [*header, "seconds with compiling", "peak (GB)"],
            (
                [
                    name,
                    solve.get("stopped") or solve["status"],
                    number(solve.get("steps")),
                    number(solve.get("distance"), ".1e"),
                    number(solve.get("first")),
                    number(solve.get("peak_bytes", math.nan) / GIGABYTE, ".2f"),
                ]
                for name, solve in solves.items()
            ),
        )
    facts = {name: row["facts"] for name, row in results.items() if row["facts"]}
    if facts:
        yield cli.table(
            ["problem", "training set", "tau", "cross-validation (s)", "held-out accuracy"],
            (
                [
                    name,
                    "{} x {}".format(*fact["shape"]),
                    number(fact["tau"]),
                    number(fact["seconds"]),
                    f"{fact['accuracy']:.1%}",
                ]
                for name, fact in facts.items()
            ),
        )
        yield "A random fifth of the rows is held out. Accuracy over five folds chooses tau."
    yield cli.hardware(solves.values())


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = cli.parser(__doc__, 10, "seconds for each method but the default; a fifth if --quick")
    parser.add_argument("experiment", choices=_EXPERIMENTS)
    parser.add_argument("data", nargs="*", type=Path, help="the data folder, or LIBSVM files")
    parser.add_argument("--quick", action="store_true", help="small sizes")
    parser.add_argument("--log2-m", type=int, choices=range(6, 31), metavar="N", help="m = 2^N")
    parser.add_argument("--method", nargs="+", action="extend", choices=curves.LABELS)
    parser.add_argument(
        "--default-cap", type=cli.positive, default=120.0, help="seconds for pdncg (default 120)"
    )
    parser.add_argument(
        "--taus",
        nargs="+",
        type=cli.positive,
        default=[2.56, 0.64, 0.16, 0.04, 0.01],
        help="the candidates of the cross-validation",
    )
    options = parser.parse_args(arguments)
    if bool(options.data) != (options.experiment == "logistic"):
        parser.error("logistic, and no other experiment, takes the data folder or LIBSVM files")
    if absent := [str(path) for path in options.data if not path.exists()]:
        parser.error(f"not found: {', '.join(absent)}")
    options.cap /= 5 if options.quick else 1

    methods = ["default", "published", "fista", "pcdm"]
    methods = ["published", "primal"] if options.experiment == "dual" else methods
    stem = options.experiment + "-quick" * options.quick
    stem += f"-{options.log2_m}" if options.log2_m else ""
    stored, results = cli.read_results(options.out, stem), {}
    for case in _EXPERIMENTS[options.experiment](options):
        name = case.problem.name
        row = stored.get(name, {})
        if not math.isclose(row.get("optimum", math.nan), case.problem.optimum, rel_tol=1e-7):
            row = {}
        results[name] = row | _measure(case, options.method or methods, options)
        cli.write_results(options.out, stem, stored | results)
    if not results:
        raise SystemExit("No problem could be run.")
    methods = [m for m in curves.LABELS if any(m in row for row in results.values())]
    title = f"The {options.experiment} experiment"
    curves.plot(results, title, options.out / f"{stem}.png", relative=False)
    curves.plot(results, title, options.out / f"{stem}-error.png", relative=True)
    cli.publish(options.out, stem, *_report(results, methods))


if __name__ == "__main__":
    main()
