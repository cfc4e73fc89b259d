"""Race the other penalties to a relative error of 1e-6.

    python -m benchmarks.penalties groups DATA --adelie-python PYTHON
    python -m benchmarks.penalties deblur

groups: the group lasso on the spectra and polynomial problems, against skglm, celer and adelie.
Every five adjacent columns form a group of weight 1, and tau is the same share of tau_max as in
the problem's l1 form. A peer gets the loosest of its tolerances that finishes.

deblur: isotropic total variation with a periodic Gaussian blur, against Chambolle-Pock with the
loss's exact proximal map and a step tuned on the very problem: as pyproximal has it, and compiled
by JAX with over-relaxation. They are stopped at the finish, which only pdncg has to prove.
"""

import argparse
import math
from collections.abc import Sequence

from benchmarks.harness import cli, field, standings
from benchmarks.harness.cli import FINISH, number, say
from benchmarks.harness.isolate import Record, Worker, run_alone

# The peers, with the digits of tolerance from which the search starts.
_PEERS = {"skglm": 4, "celer": 5, "adelie": 10}
_LADDERS = {"skglm": range(1, 15), "celer": range(1, 15), "adelie": range(4, 25)}
_GROUPED = ("gasoline", "tecator", "corn", "mpg7", "abalone7", "housing7-3", "housing7-4")
_IMAGES = {"photograph": 1e-3, "shapes": 5e-3}  # with tau
_GROUPS, _DEBLUR = "benchmarks.penalties.groups:", "benchmarks.penalties.deblur:"


def _race_peer(worker: Worker, peer: str, file: str, optimum: float, limit: float) -> Record:
    def prepare() -> Record:
        return worker.run(_GROUPS + "prepare", peer=peer, file=file)

    def attempt(digits: int) -> Record:
        if "stopped" in (ready := prepare()):
            return ready
        task = {"peer": peer, "file": file, "optimum": optimum, "limit": limit, "finish": FINISH}
        return worker.run(_GROUPS + "attempt", fork=True, tol=10.0**-digits, **task)

    record = prepare()
    if "stopped" not in record:
        record |= field.loosest(attempt, _LADDERS[peer], _PEERS[peer])
    return record | {"limit": limit}


def _groups(options: argparse.Namespace) -> None:
    stem, entrants = "penalties-groups", options.peer or ["pdncg", *_PEERS]
    results = cli.read_results(options.out, stem)
    with field.workers(options) as pool, Worker(options.memory) as ours:
        for name in cli.chosen_names(options.problem, _GROUPED):
            row = results.setdefault(name, {"kind": "groups"})
            with cli.staged(cli.load(name, options.data)) as file:
                if "pdncg" in entrants or "optimum" not in row.get("pdncg", {}):
                    task = {"file": file, "tol": FINISH, "cap": options.cap + 60}
                    row["pdncg"] = ours.run(_GROUPS + "measure", **task)
                optimum, limit = row["pdncg"].get("optimum", math.nan), options.cap
                for peer in _PEERS:
                    if peer in entrants and not math.isnan(optimum):
                        row[peer] = _race_peer(pool[peer], peer, file, optimum, limit)
                    if field.finished(row.get(peer, {})):
                        limit = min(limit, 1.15 * row[peer]["seconds"] + 0.1)
            times = (f"{each} {field.cell(row.get(each))}" for each in ("pdncg", *_PEERS))
            say(f"{name}: {', '.join(times)}")
            cli.write_results(options.out, stem, results)
    cli.publish(options.out, stem, standings.times(results, [*_PEERS]), standings.machine(results))


def _deblur(options: argparse.Namespace) -> None:
    results, rows = {}, []
    for image in options.image or _IMAGES:
        task = {"image": image, "size": options.size, "tau": options.tau_factor * _IMAGES[image]}
        task |= {"finish": options.finish, "cap": options.cap}
        ours = run_alone(_DEBLUR + "measure", options.memory, **task)
        row = results[image] = {"kind": "deblur", "pdncg": ours}
        say(f"{image}: pdncg {field.cell(ours)}")
        if "objective" not in ours:
            continue
        task["reference"] = ours["objective"]
        row["jax"] = tuned = run_alone(_DEBLUR + "compiled", options.memory, **task)
        say(f"{image}: Chambolle-Pock in JAX {field.cell(tuned)}")
        if "plain_iterations" in tuned:
            task |= {"step": tuned["step"], "iterations": tuned["plain_iterations"]}
            row["pyproximal"] = run_alone(_DEBLUR + "library", options.memory, **task)
        counts = [ours["steps"], ours["steps_to_finish"]]
        counts += [number(tuned.get(key)) for key in ("step", "plain_iterations", "iterations")]
        ratios = (standings.speed_up(row, [peer]) for peer in ("pyproximal", "jax"))
        cells = ["-" if ratio is None else ">" * ratio[1] + number(ratio[0]) for ratio in ratios]
        times = [field.cell(row.get(each)) for each in ("pdncg", "pyproximal", "jax")]
        rows.append([image, f"{task['tau']:g}", *times, *cells, *counts])
    header = [
        "image",
        "tau",
        "pdncg (s)",
        "pyproximal (s)",
        "CP in JAX (s)",
        "speed-up over pyproximal",
    ]
    header += [
        "over JAX",
        "Newton steps",
        "to the finish",
        "CP's step",
        "iterations",
        "over-relaxed",
    ]
    note = (
        f"Warm seconds to an error of {options.finish:g} at {options.size} x {options.size}. "
        "Chambolle-Pock's error is measured from pdncg's objective, which lies above the optimum."
    )
    cli.write_results(options.out, "penalties-deblur", results)
    parts = cli.table(header, rows), note, standings.machine(results)
    cli.publish(options.out, "penalties-deblur", *parts)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    chooser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    chooser.add_argument("race", choices=["groups", "deblur"])
    chooser.add_argument("options", nargs=argparse.REMAINDER, help="see RACE --help")
    chosen = chooser.parse_args(arguments)
    if chosen.race == "groups":
        parser = cli.parser(__doc__, 4, "seconds for a peer's solve")
        cli.add_problem_options(parser, _GROUPED)
        field.add_options(parser, [*_PEERS])
        _groups(parser.parse_args(chosen.options))
        return
    parser = cli.parser(__doc__, 60, "seconds for each solve")
    parser.add_argument("--size", type=int, choices=[32, 64, 128, 256, 512], default=256)
    parser.add_argument("--image", nargs="+", choices=[*_IMAGES], help="default: both")
    parser.add_argument("--finish", type=cli.positive, default=FINISH, help="the relative error")
    parser.add_argument("--tau-factor", type=cli.positive, default=1.0, help="multiply every tau")
    _deblur(parser.parse_args(chosen.options))


if __name__ == "__main__":
    main()
