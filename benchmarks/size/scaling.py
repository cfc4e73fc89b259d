"""How time and memory grow with the input, and what a busy machine costs.

    python -m benchmarks.size.scaling

The sizes are generated instances with kappa = 1e8. The second table solves small problems,
where threads wait on each other most, with and without another process spinning on one core.
"""

import math
from collections.abc import Sequence

from benchmarks.harness import cli, field
from benchmarks.harness.cli import FINISH, number, say
from benchmarks.harness.isolate import GIGABYTE, Record, Worker, busy_core
from benchmarks.harness.synthetic import correlated
from benchmarks.problems import LOGISTIC, Planted, Problem, plant


def _seconds(record: Record) -> float:
    return record["seconds"] if record.get("converged") and "seconds" in record else math.nan


def _cell(record: Record) -> str:
    if "stopped" in record:
        return field.cell(record)
    return number(record["seconds"]) if record["converged"] else record["status"]


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = cli.parser(__doc__, 60, "seconds for each call")
    parser.add_argument("--log2-m", type=int, nargs="+", default=[18, 20, 22], metavar="N")
    options = parser.parse_args(arguments)
    records = []

    def measure(worker: Worker, problem: Problem) -> Record:
        with cli.staged(problem) as file:
            task = {"file": file, "cap": options.cap, "tol": FINISH}
            records.append(worker.run("benchmarks.harness.ours:measure", **task))
        say(f"{problem.name}: {_cell(records[-1])}")
        return records[-1]

    sizes = []
    for power in options.log2_m:
        problem = plant(Planted("hard", 2**power, 1e8))[0]
        with Worker(options.memory) as worker:
            record = measure(worker, problem)
        matrix = problem.matrix_bytes() / GIGABYTE
        peak = record.get("peak_bytes", math.nan) / GIGABYTE
        times = number(record.get("first")), _cell(record)
        each = number(1e6 * _seconds(record) / 2**power)
        memory = (number(value, ".2f") for value in (matrix, peak, 3 * matrix + 1))
        sizes.append([f"2^{power}", *times, each, *memory])

    loads = []
    small = plant(Planted("hard", 2**16, 1e8))[0]
    for problem in (correlated(200, 2000), correlated(2000, 500, LOGISTIC, 1e-3), small):
        with Worker(options.memory) as worker:
            quiet = measure(worker, problem)
            with busy_core():
                busy = measure(worker, problem)
        ratio = number(_seconds(busy) / _seconds(quiet))
        loads.append([problem.name, _cell(quiet), _cell(busy), ratio])

    header = ["m", "first call (s)", "warm (s)", "warm, per column (us)"]
    cli.publish(
        options.out,
        "scaling",
        cli.table([*header, "matrix (GB)", "peak (GB)", "3 x matrix + 1 GB"], sizes),
        cli.table(["problem", "quiet (s)", "one core busy (s)", "ratio"], loads),
        cli.hardware(records),
    )


if __name__ == "__main__":
    main()
