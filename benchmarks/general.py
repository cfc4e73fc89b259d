"""Race losses written by hand.

    python -m benchmarks.general jaxopt DATA    # recognise=False against ProximalGradient
    python -m benchmarks.general lambda DATA    # a lambda against the built-in loss

Both run to a relative error of 1e-6, on the benchmark problems and on losses written with an
FFT, a convolution and `lax.map`, whose built-in twins hold the explicit matrix. A lambda's data
is already a JAX array or a BCOO matrix. jaxopt is stopped as soon as it is at the finish, which
it is not asked to prove.
"""

import argparse
import math
from collections.abc import Iterator, Sequence

from benchmarks.harness import cli, field, standings
from benchmarks.harness.cli import FINISH, number, say
from benchmarks.harness.isolate import Record, run_alone
from benchmarks.harness.synthetic import STRUCTURED
from benchmarks.problems import PROBLEMS, Problem

_NAMES = [*PROBLEMS, *STRUCTURED]

# Without a working set, every product on these reads over 200 MB or a million coordinates.
_LARGE = ("abalone7", "housing7-3", "housing7-4", "news20-bigram", "rotated-1e2")


def _problems(options: argparse.Namespace) -> Iterator[Problem]:
    for name in cli.chosen_names(options.problem, _NAMES):
        if name in STRUCTURED:
            yield cli.with_optimum(STRUCTURED[name](), options.memory)._replace(kind="structured")
        elif options.race == "lambda" or name not in _LARGE or name in (options.problem or ()):
            yield cli.load(name, options.data)


def _ours(file: str, form: str, options: argparse.Namespace) -> Record:
    task = {"file": file, "form": form, "tol": FINISH, "cap": options.our_cap}
    return run_alone("benchmarks.harness.ours:measure", options.memory, **task)


def _jaxopt(file: str, optimum: float, options: argparse.Namespace) -> Record:
    task = {"file": file, "method": "jaxopt", "cap": options.cap, "mu": 0, "finish": FINISH}
    record = run_alone("benchmarks.paper.tracing:trace", options.memory, **task)
    if "stopped" in record:
        return {"stopped": record["stopped"], "limit": options.cap}
    return {"seconds": record["times"][-1], "error": record["objectives"][-1] / optimum - 1}


def _twins(results: Record) -> str:
    rows = []
    for name, row in results.items():
        built_in, by_hand = row["builtin"], row["lambda"]
        ratio, within = math.nan, "-"
        if field.finished(built_in) and field.finished(by_hand):
            ratio = by_hand["seconds"] / built_in["seconds"]
            within = "yes" if by_hand["seconds"] <= 1.5 * built_in["seconds"] + 0.1 else "no"
        rows.append([name, field.cell(built_in), field.cell(by_hand), number(ratio), within])
    return cli.table(["problem", "built-in (s)", "lambda (s)", "ratio", "<= 1.5 x + 0.1 s"], rows)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = cli.parser(__doc__, 5, "seconds for jaxopt")
    parser.add_argument("race", choices=["jaxopt", "lambda"])
    cli.add_problem_options(parser, _NAMES)
    parser.add_argument(
        "--our-cap", type=cli.positive, default=20.0, help="seconds for pdncg (default 20)"
    )
    parser.add_argument(
        "--keep-jaxopt", action="store_true", help="reuse jaxopt's stored times where there are any"
    )
    options = parser.parse_args(arguments)

    stem = f"general-{options.race}"
    results = cli.read_results(options.out, stem)
    for problem in _problems(options):
        if math.isnan(problem.optimum):
            say(f"{problem.name} is left out: its optimum could not be proved")
            continue
        row = results.setdefault(problem.name, {"kind": problem.kind})
        with cli.staged(problem) as file:
            if options.race == "lambda":
                row |= {form: _ours(file, form, options) for form in ("builtin", "lambda")}
            else:
                row["pdncg"] = _ours(file, "opaque", options)
                if problem.name in STRUCTURED:
                    row["operator"] = _ours(file, "operator", options)
                if not (options.keep_jaxopt and "jaxopt" in row):
                    row["jaxopt"] = _jaxopt(file, problem.optimum, options)
        times = (f"{key} {field.cell(record)}" for key, record in row.items() if key != "kind")
        say(f"{problem.name}: {', '.join(times)}")
        cli.write_results(options.out, stem, results)
    if not results:
        raise SystemExit("No problem could be run.")
    results = {name: results[name] for name in _NAMES if name in results}
    if options.race == "jaxopt":
        title = "The general route: time to a relative error of 1e-6"
        standings.plot(results, ["jaxopt"], title, options.out / f"{stem}.png")
    report = _twins(results) if options.race == "lambda" else standings.times(results, ["jaxopt"])
    twins = [
        [name, field.cell(own["operator"])] for name, own in results.items() if "operator" in own
    ]
    operators = cli.table(["problem", "with an operator (s)"], twins) if twins else ""
    cli.publish(options.out, stem, report, operators, standings.machine(results))


if __name__ == "__main__":
    main()
