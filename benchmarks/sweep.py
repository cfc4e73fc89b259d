"""Race scikit-learn's solvers on ordinary problems, and look for cliffs.

    python -m benchmarks.sweep --seed 5 [--count 40] [--only 7 12]

The race's problems are few and were picked, so rules can come to fit them. These are drawn afresh
for each seed. The rules are the race's. A cliff is a solve that fails, or takes over four times
the sum of the best peer's time and 5 ms. Exits with 1 if there is one.
"""

from collections.abc import Sequence

import scipy.sparse

from benchmarks import ordinary
from benchmarks.harness import cli, field
from benchmarks.harness.cli import FINISH, number
from benchmarks.harness.isolate import Record, Worker
from benchmarks.problems import Problem

CLIFF, SLACK = 4.0, 0.005
COMPILING = 60.0  # seconds


def _race(problem: Problem, ours: Worker, pool: dict[str, Worker], cap: float) -> Record:
    """The optimum is taken from a solve whose gap proves it to a hundredth of the finish."""
    with cli.staged(problem) as file:
        job, task = "benchmarks.harness.ours:measure", {"file": file, "cap": cap + COMPILING}
        exact = ours.run(job, warm=False, tol=FINISH / 100, **task)
        if not exact.get("converged"):
            return {"pdncg": {"stopped": exact.get("stopped") or exact["status"]}}
        record = ours.run(job, tol=FINISH, **task)
        record["error"] = record.get("objective", float("inf")) / exact["objective"] - 1
        row, peers = {"pdncg": record}, ["lars", "sklearn"][scipy.sparse.issparse(problem.A) :]
        starts = field.starts(row, field.able(peers, problem.loss))
        starts["sklearn"] = 3
        field.race(pool, row, starts, cap, file, [problem.tau], [exact["objective"]])
    return row


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    parser = cli.parser(__doc__, 2, "seconds for a peer's solve")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--count", type=int, default=40, help="problems")
    parser.add_argument("--only", type=int, nargs="+", metavar="NUMBER", help="these problems")
    parser.set_defaults(adelie_python=None)
    options = parser.parse_args(arguments)

    lines, ratios, cliffs, records = [], [], 0, []
    with field.workers(options) as pool, Worker(options.memory, cached=True) as ours:
        for k in options.only or range(options.count):
            problem = ordinary.draw(options.seed, k)
            cli.say(f"{k}: {problem.name}")
            row = _race(problem, ours, pool, options.cap)
            record, peer = row["pdncg"], (field.best_peer(row) or (options.cap,))[0]
            cliff = not field.finished(record) or record["seconds"] > CLIFF * (peer + SLACK)
            if field.finished(record):
                ratios.append(peer / record["seconds"])
            cliffs += cliff
            records.append(record)
            steps = number(record.get("steps"), "d")
            lines.append(
                [k, problem.name, steps, field.cell(record), number(peer), "cliff" * cliff]
            )

    header = "number", "problem", "steps", "pdncg (s)", "best peer (s)", ""
    mean = number(cli.geometric_mean(ratios), ".2f")
    summary = f"{mean} times the best peer's speed in geometric mean; "
    summary += f"{cliffs} of {len(lines)} are cliffs."
    table, machine = cli.table(header, lines), cli.hardware(records)
    cli.publish(options.out, f"sweep-{options.seed}", table, summary, machine)
    return int(cliffs > 0)


if __name__ == "__main__":
    raise SystemExit(main())
