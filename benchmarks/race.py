"""Race pdncg against seven other solvers to a relative error of 1e-6.

    python -m benchmarks.race DATA --adelie-python PYTHON
    python -m benchmarks.race DATA --peer pdncg     # race us again against the stored times
    python -m benchmarks.race DATA --report         # redraw the stored results

The peers are skglm, scikit-learn's coordinate descent and LARS, celer, adelie, Clarabel and glum.
A peer gets its preferred matrix layout and the loosest of its tolerances, in steps of ten, that
finishes. pdncg gets tol=1e-6 and a NumPy or SciPy matrix, whose conversion is timed. Times are
warm, the best of a few runs. Results merge into race.json, which race.md and race.png show.
"""

import argparse
import math
from collections.abc import Sequence

from benchmarks.harness import cli, field, standings
from benchmarks.harness.cli import FINISH, number, say
from benchmarks.harness.field import PEERS
from benchmarks.harness.isolate import GIGABYTE, OVER_TIME, Record, run_alone
from benchmarks.problems import PROBLEMS

# The peer to try first, and the digits of its tolerance. This only shortens the search.
_LIKELIEST = {
    **dict.fromkeys(["gasoline", "tecator", "corn"], ("lars", 1)),
    **dict.fromkeys(["illc1033", "illc1850", "rotated-1e8", "rotated-1e12"], ("clarabel", 7)),
    "peaks": ("clarabel", 7),
    "mpg7": ("celer", 6),
    "abalone7": ("skglm", 4),
    "housing7-3": ("skglm", 5),
    "housing7-4": ("skglm", 5),
    "news20": ("sklearn", 6),
    "news20-bigram": ("sklearn", 7),
    "reuters": ("skglm", 4),
    "news20-sparser": ("sklearn", 5),
    "news20-lasso": ("skglm", 3),
    "a9a": ("glum", 1),
    "w8a": ("glum", 3),
    "riboflavin": ("celer", 5),
    "leukemia": ("skglm", 5),
    "rotated-1e2": ("sklearn", 2),
}


def first_calls(results: Record) -> str:
    """The table of what a new process pays: imports, compiling and memory."""
    header = ["problem", "first answer (s)", "skglm's (s)", "compiling adds (s)", "compilations"]
    header += ["for a resized problem", "peak (GB)", "3 x matrix + 1 GB"]
    rows = []
    for name, row in results.items():
        if "seconds" in (ours := row.get("pdncg", {})):
            theirs = row.get("skglm first", {})
            late = theirs.get("stopped") == OVER_TIME
            peak, allowed = ours["peak_bytes"] / GIGABYTE, 3 * ours["matrix_bytes"] / GIGABYTE + 1
            rows.append(
                [
                    name,
                    number(ours["first_answer"]),
                    field.cell(theirs) if late else number(theirs.get("first_answer")),
                    number(ours["first"] - ours["seconds"], ".1f"),
                    ours["compilations"],
                    number(ours.get("recompilations")),
                    f"{peak:.2f}",
                    f"{allowed:.2f}" + " (exceeded)" * (peak > allowed),
                ]
            )
    note = (
        "The first answer is timed from the launch of Python, with imports and compiling but "
        "without reading the data. The resized problem has 3% fewer rows and columns."
    )
    return f"{cli.table(header, rows)}\n\n{note}" if rows else ""


def _run(options: argparse.Namespace, results: Record, stem: str) -> None:
    entrants = options.peer or ["pdncg", *PEERS]
    peers = [peer for peer in PEERS if peer in entrants]
    with field.workers(options) as pool:
        for problem in cli.chosen_problems(options):
            name, memory = problem.name, options.memory
            say(f"{name}, {problem.A.shape[0]} x {problem.A.shape[1]}")
            problem = cli.with_optimum(problem, memory)
            if math.isnan(problem.optimum):
                say("    left out: its optimum could not be proved")
                continue
            row = results.setdefault(name, {"kind": problem.kind})
            with cli.staged(problem) as file:
                if "pdncg" in entrants:
                    task = {"file": file, "cap": options.cap + 30, "tol": FINISH, "resized": True}
                    row["pdncg"] = run_alone("benchmarks.harness.ours:measure", memory, **task)
                    row["pdncg"]["run"] = cli.RUN
                    say(f"    pdncg: {field.cell(row['pdncg'])}")
                cap = field.patience(row, options)
                starts = field.starts(row, field.able(peers, problem.loss), _LIKELIEST.get(name))
                field.race(pool, row, starts, cap, file, [problem.tau], [problem.optimum])
                if (
                    name in options.first_answers
                    and "skglm" in entrants
                    and "digits" in row["skglm"]
                ):
                    task = {"peer": "skglm", "file": file, "cap": cap + 30}
                    tol = 10.0 ** -row["skglm"]["digits"]
                    row["skglm first"] = {"cap": cap + 30} | run_alone(
                        "benchmarks.harness.peers:first_answer", memory, tol=tol, **task
                    )
            cli.write_results(options.out, stem, results)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = cli.parser(__doc__, 30, "seconds for a peer's solve")
    cli.add_problem_options(parser)
    cli.add_variation_options(parser)
    field.add_options(parser, PEERS, lead=50)
    parser.add_argument(
        "--first-answers",
        nargs="+",
        default=[],
        metavar="NAME",
        help="time skglm in a new process on these problems",
    )
    parser.add_argument("--report", action="store_true", help="only redraw the stored results")
    options = parser.parse_args(arguments)

    stem = "race" + "-others" * options.others
    stem += f"-tau{options.tau_factor:g}" * (options.tau_factor != 1)
    results = cli.read_results(options.out, stem)
    if not options.report:
        _run(options, results, stem)
    if not results:
        raise SystemExit(f"There are no results in {options.out}.")
    results = {name: results[name] for name in [*PROBLEMS, *results] if name in results}
    title = "Time to a relative error of 1e-6"
    standings.plot(results, PEERS, title, options.out / f"{stem}.png")
    parts = standings.times(results, PEERS), first_calls(results), standings.machine(results)
    cli.publish(options.out, stem, *parts)


if __name__ == "__main__":
    main()
