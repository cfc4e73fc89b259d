"""Race `path` against adelie, celer and scikit-learn, LARS included, over 100 values of tau.

    python -m benchmarks.paths DATA --adelie-python PYTHON

The path falls from tau_max to 1e-4 of it on dense data, and to 1e-2 on text. To finish, every
solution must be within 1e-6 of its optimum, which a duality gap of 1e-8 proves. A peer gets the
loosest tolerance that does so. For logistic loss scikit-learn means LIBLINEAR, which has no warm
start. LARS follows the exact path, and is read off at each tau. The largest problems run only when
named. Results merge into paths.json, which paths.md and paths.png show.
"""

from collections.abc import Sequence

import numpy as np

from benchmarks.harness import cli, field, standings
from benchmarks.harness.cli import FINISH, say
from benchmarks.harness.isolate import Worker

_PEERS = ("lars", "adelie", "celer", "sklearn")
_DENSE = ("gasoline", "tecator", "corn", "mpg7", "abalone7", "housing7-4", "madelon")
_DENSE += ("riboflavin", "leukemia")
_TEXT = ("news20", "news20-bigram", "reuters", "news20-lasso")
_LARGE = ("abalone7", "housing7-4", "news20-bigram")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = cli.parser(__doc__, 15, "seconds for a peer's path")
    cli.add_problem_options(parser, _DENSE + _TEXT)
    field.add_options(parser, _PEERS, lead=3)
    parser.add_argument(
        "--our-cap", type=cli.positive, default=200.0, help="seconds for our path (default 200)"
    )
    parser.add_argument("--report", action="store_true", help="only redraw the stored results")
    options = parser.parse_args(arguments)
    entrants = options.peer or ["pdncg", *_PEERS]

    results = cli.read_results(options.out, "paths")
    with field.workers(options) as pool, Worker(options.memory, cached=True) as ours:
        for name in [] if options.report else cli.chosen_names(options.problem, _DENSE + _TEXT):
            if name in _LARGE and name not in (options.problem or ()):
                continue
            problem = cli.load(name, options.data)
            lowest = 1e-4 if name in _DENSE else 1e-2
            taus = (problem.tau_max() * np.geomspace(1, lowest, 100)).tolist()
            row = results.setdefault(name, {"kind": problem.kind})
            say(f"{name}, {problem.A.shape[0]} x {problem.A.shape[1]}")
            with cli.staged(problem) as file:
                if "pdncg" in entrants or "optima" not in row.get("pdncg", {}):
                    task = {"file": file, "taus": taus, "tol": FINISH, "cap": options.our_cap}
                    record = ours.run("benchmarks.harness.ours:measure_path", **task)
                    row["pdncg"] = record | {"cap": options.our_cap, "run": cli.RUN}
                    say(f"    pdncg: {field.cell(row['pdncg'])}")
                if optima := row["pdncg"].get("optima"):
                    peers = field.able([peer for peer in _PEERS if peer in entrants], problem.loss)
                    starts, cap = field.starts(row, peers), field.patience(row, options)
                    field.race(pool, row, starts, cap, file, taus, optima)
            cli.write_results(options.out, "paths", results)
    if not results:
        raise SystemExit(f"There are no results in {options.out}.")
    results = {name: results[name] for name in _DENSE + _TEXT if name in results}
    standings.plot(results, _PEERS, "Time for a path of 100 taus", options.out / "paths.png")
    cli.publish(options.out, "paths", standings.times(results, _PEERS), standings.machine(results))


if __name__ == "__main__":
    main()
