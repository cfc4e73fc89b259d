"""Solve the benchmark problems, each in a new process, and show accuracy and times.

    python -m benchmarks.solve DATA [--problem corn a9a] [--form lambda] [--mu 1e-4]

The error is that of the objective against the listed optimum. At another tau, or on another
file, no optimum is listed and the duality gap speaks for it. Exits with 1 if a solve fails.
"""

from collections.abc import Sequence

from benchmarks.harness import cli
from benchmarks.harness.cli import number
from benchmarks.harness.isolate import GIGABYTE, Record, run_alone

HEADER = (
    *("problem", "status", "error", "gap", "residual", "steps", "support"),
    *("first call (s)", "warm (s)", "compilations", "peak (GB)"),
)


def cells(name: str, record: Record) -> list[str]:
    """A row under `HEADER`."""
    return [
        name,
        record.get("stopped") or record["status"],
        *(number(record.get(key), ".1e") for key in ("error", "gap", "residual")),
        *(number(record.get(key), "d") for key in ("steps", "support")),
        *(number(record.get(key)) for key in ("first", "seconds", "compilations")),
        number(record.get("peak_bytes", float("nan")) / GIGABYTE, ".2f"),
    ]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    parser = cli.parser(__doc__, 60, "seconds for each call")
    cli.add_problem_options(parser)
    cli.add_variation_options(parser)
    parser.add_argument("--tol", type=cli.positive, help="default: pdncg's own")
    parser.add_argument("--mu", type=cli.positive, help="solve the smoothed problem")
    parser.add_argument(
        "--form",
        choices=["builtin", "lambda", "opaque"],
        default="builtin",
        help="opaque is a lambda with recognise=False",
    )
    parser.add_argument("--jit", action="store_true", help="put the whole solve under jax.jit")
    options = parser.parse_args(arguments)
    settings = {key: getattr(options, key) for key in ("form", "tol", "mu", "jit")}

    records: dict[str, Record] = {}
    for problem in cli.chosen_problems(options):
        with cli.staged(problem) as file:
            records[problem.name] = run_alone(
                "benchmarks.harness.ours:measure",
                options.memory,
                file=file,
                cap=options.cap,
                **settings,
            )
        name, *values = cells(problem.name, records[problem.name])
        cli.say(f"{name}: " + ", ".join(map(" ".join, zip(HEADER[1:], values, strict=True))))

    variant = [options.form, "jit" * options.jit, "mu" * bool(options.mu)]
    variant += ["others" * options.others, f"tau{options.tau_factor:g}" * (options.tau_factor != 1)]
    cli.publish(
        options.out,
        "-".join(["solve", *filter(None, variant)]),
        cli.table(HEADER, (cells(*item) for item in records.items())),
        ", ".join(f"{key}={value}" for key, value in settings.items()) + ".",
        cli.hardware(records.values()),
    )
    return int(any("stopped" in record or not record["converged"] for record in records.values()))


if __name__ == "__main__":
    raise SystemExit(main())
