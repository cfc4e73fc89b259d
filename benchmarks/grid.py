"""Solve a grid of 32 taus by `vmap`, by a Python loop and by `path`.

    python -m benchmarks.grid

The problems are dense, with correlated columns. The taus run from tau_max to a hundredth of it.
"""

from collections.abc import Sequence

import numpy as np

from benchmarks import cli
from benchmarks.cli import number, say
from benchmarks.isolate import Record, run_alone
from benchmarks.problems import LOGISTIC, SQUARES
from benchmarks.synthetic import correlated

_WAYS = ("vmap", "loop", "path")
_SHAPES = ((200, 50, SQUARES), (1000, 200, SQUARES), (1000, 200, LOGISTIC), (200, 2000, SQUARES))
_TAUS = 32


def _cell(record: Record) -> str:
    if "stopped" in record:
        return record["stopped"]
    failed = _TAUS - record["converged"]
    times = f"{number(record['seconds'])} ({number(record['first'], '.1f')})"
    return times + f", {failed} not converged" * bool(failed)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = cli.parser(__doc__, 60, "seconds for each grid")
    parser.add_argument("--quick", action="store_true", help="only the smallest problem")
    options = parser.parse_args(arguments)

    rows, records = [], []
    for shape in _SHAPES[:1] if options.quick else _SHAPES:
        problem = correlated(*shape)
        taus = (problem.tau_max() * np.geomspace(1, 0.01, _TAUS)).tolist()
        with cli.staged(problem) as file:
            task = {"file": file, "taus": taus, "cap": options.cap}
            ways = [
                run_alone("benchmarks.ours:measure_grid", options.memory, way=way, **task)
                for way in _WAYS
            ]
        objectives = np.array([way["objectives"] for way in ways if "objectives" in way])
        spread = np.max(objectives / objectives.min(axis=0) - 1) if len(objectives) > 1 else None
        rows.append([problem.name, *map(_cell, ways), number(spread, ".0e")])
        records += ways
        say(", ".join(rows[-1]))
    cli.publish(
        options.out,
        "grid",
        cli.table(["problem", *_WAYS, "the objectives differ by"], rows),
        "Warm seconds for the whole grid, and in brackets those of the first call.",
        cli.hardware(records),
    )


if __name__ == "__main__":
    main()
