"""What the benchmark commands share: options, the choice of problems, tables and result files."""

import argparse
import contextlib
import json
import math
import os
import platform
import statistics
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from benchmarks import problems
from benchmarks.harness.isolate import Record, run_alone
from benchmarks.problems import PROBLEMS, Problem

FINISH = 1e-6  # the relative error of the objective at which a race ends
RUN = time.strftime("%Y-%m-%d %H:%M:%S")  # marks the records of this command
_START = time.monotonic()


def parser(description: str | None, cap: float = 0, cap_help: str = "") -> argparse.ArgumentParser:
    """A parser with the options of every command, and `--cap` if it has a default."""
    made = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    if cap:
        told = f"{cap_help} (default {cap:g})"
        made.add_argument("--cap", type=positive, default=cap, help=told)
    made.add_argument("--memory", type=positive, default=14.0, help="GB for each process")
    results = Path(__file__).parents[1] / "results"
    made.add_argument("--out", type=Path, default=results, help="the folder for the results")
    return made


def add_problem_options(made: argparse.ArgumentParser, names: Iterable[str] = PROBLEMS) -> None:
    """Add the data folder and `--problem`."""
    names = list(names)
    made.add_argument("data", type=folder, help="the folder of data files")
    made.add_argument(
        "--problem",
        nargs="+",
        action="extend",
        choices=[*names, "hard", "easy"],
        metavar="NAME",
        help=f"hard, easy, or any of {', '.join(names)}",
    )


def add_variation_options(made: argparse.ArgumentParser) -> None:
    """Add the options that `chosen_problems` reads besides those of `add_problem_options`."""
    made.add_argument("--tau-factor", type=positive, default=1.0, help="multiply every tau")
    made.add_argument(
        "--others", action="store_true", help="the folder's other files, at 1e-3 of tau_max"
    )


def positive(text: str) -> float:
    """An option that must be a positive number."""
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"must be positive and finite, but was {text}")
    return float(text)


def folder(text: str) -> Path:
    """An option that must be a folder."""
    if not Path(text).is_dir():
        raise argparse.ArgumentTypeError(f"{text} is not a folder")
    return Path(text)


def chosen_names(asked: Sequence[str] | None, names: Iterable[str] = PROBLEMS) -> list[str]:
    """The names that `--problem` selects, by name or by kind."""
    kinds = {name: row.kind for name, row in PROBLEMS.items()}
    return [name for name in names if not asked or name in asked or kinds.get(name) in asked]


def load(name: str, data: Path) -> Problem:
    """Load a problem, or exit with one line if its file is absent."""
    try:
        return problems.load(name, data)
    except FileNotFoundError as error:
        raise SystemExit(str(error)) from None


def chosen_problems(options: argparse.Namespace) -> Iterator[Problem]:
    """Load, one at a time, the problems that the options select."""
    if options.others:
        loaded = (problems.load_file(file, 1e-3) for file in problems.other_files(options.data))
    else:
        loaded = (load(name, options.data) for name in chosen_names(options.problem))
    return (problem.with_tau(options.tau_factor * problem.tau) for problem in loaded)


@contextlib.contextmanager
def staged(problem: Problem) -> Iterator[str]:
    """A temporary file from which other processes restore the problem."""
    with tempfile.TemporaryDirectory(prefix="pdncg-bench-") as directory:
        file = Path(directory, "problem.npz")
        problems.save(problem, file)
        yield str(file)


def with_optimum(problem: Problem, memory: float, cap: float = 120.0) -> Problem:
    """Fill in an unknown optimum from a solve whose duality gap proves it. NaN if that fails."""
    if not math.isnan(problem.optimum):
        return problem
    with staged(problem) as file:
        record = run_alone(
            "benchmarks.harness.ours:measure", memory, file=file, cap=cap, warm=False
        )
    return problem._replace(optimum=record["objective"]) if record.get("converged") else problem


def say(message: str) -> None:
    """Show progress, with the time since the command began."""
    minutes, rest = divmod(int(time.monotonic() - _START), 60)
    print(f"[{minutes:2d}:{rest:02d}] {message}", file=sys.stderr, flush=True)


def number(value: float | None, style: str = ".3g") -> str:
    """A table's cell for a number that may not have been measured."""
    if value is None or math.isnan(value):
        return "-"
    return f"{value:.0f}" if style == ".3g" and value >= 999.5 else format(value, style)


def geometric_mean(values: Sequence[float]) -> float:
    """NaN when there are no values."""
    return statistics.geometric_mean(values) if values else math.nan


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table that also lines up as plain text."""
    cells = [[str(cell) for cell in row] for row in [header, *rows]]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells)


def hardware(records: Iterable[Record]) -> str:
    """The processor, and the JAX devices that the records name."""
    processor, details = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    for line in details.read_text().splitlines() if details.exists() else []:
        if line.startswith("model name"):
            processor = line.split(":", 1)[1].strip()
    devices = sorted({record["device"] for record in records if "device" in record})
    return "; ".join([f"{processor}, {os.cpu_count()} cores", *devices]) + "."


def read_results(out: Path, name: str) -> Record:
    """The results of earlier runs, into which a new run merges its own."""
    file = out / f"{name}.json"
    return json.loads(file.read_text()) if file.exists() else {}


def write_results(out: Path, name: str, results: Record) -> None:
    """Replace the results file in one move."""
    out.mkdir(parents=True, exist_ok=True)
    partial = out / f"{name}.partial"
    partial.write_text(json.dumps(results, indent=1))
    partial.replace(out / f"{name}.json")


def publish(out: Path, name: str, *paragraphs: str) -> None:
    """Print a report and write it as Markdown."""
    text = "\n\n".join(filter(None, paragraphs))
    out.mkdir(parents=True, exist_ok=True)
    (out / f"{name}.md").write_text(text + "\n")
    print(text)
    say(f"wrote {out / name}.*")
