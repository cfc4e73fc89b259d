"""Race `path` against scikit-learn, celer and adelie over 100 values of tau.

    python -m benchmarks.paths DATA --adelie-python PYTHON

The path falls from tau_max to 1e-4 of it on dense data, and to 1e-2 on text. To finish, every
solution must be within 1e-6 of its optimum, which a duality gap of 1e-8 proves. A peer gets the
loosest tolerance that does so. For logistic loss scikit-learn means LIBLINEAR, which has no warm
start. The largest problems run only when named. Results merge into paths.json.
"""

from collections.abc import Sequence

import numpy as np

from benchmarks import cli, field, standings
from benchmarks.cli import FINISH, say
from benchmarks.isolate import run_alone

_PEERS = ("adelie", "celer", "sklearn")
_DENSE = ("gasoline", "tecator", "corn", "mpg7", "abalone7", "housing7-4", "madelon")
_DENSE += ("riboflavin", "leukemia")
_TEXT = ("news20", "news20-bigram", "reuters", "news20-lasso")
_LARGE = ("abalone7", "housing7-4", "news20-bigram")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = cli.parser(__doc__, 5, "seconds for a peer's path")
    cli.add_problem_options(parser, _DENSE + _TEXT)
    field.add_options(parser, _PEERS)
    parser.add_argument(
        "--our-cap", type=cli.positive, default=200.0, help="seconds for our path (default 200)"
    )
    options = parser.parse_args(arguments)
    entrants = options.peer or ["pdncg", *_PEERS]

    results = cli.read_results(options.out, "paths")
    with field.workers(options) as pool:
        for name in cli.chosen_names(options.problem, _DENSE + _TEXT):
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
                    record = run_alone("benchmarks.ours:measure_path", options.memory, **task)
                    row["pdncg"] = record | {"cap": options.our_cap}
                    say(f"    pdncg: {field.cell(row['pdncg'])}")
                if optima := row["pdncg"].get("optima"):
                    starts = field.starts(row, [peer for peer in _PEERS if peer in entrants])
                    field.race(pool, row, starts, options.cap, file, taus, optima)
            cli.write_results(options.out, "paths", results)
    results = {name: results[name] for name in _DENSE + _TEXT if name in results}
    standings.plot(results, _PEERS, "Time for a path of 100 taus", options.out / "paths.png")
    cli.publish(options.out, "paths", standings.times(results, _PEERS), standings.machine(results))


if __name__ == "__main__":
    main()
