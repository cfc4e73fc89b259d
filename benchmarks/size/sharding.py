"""Time and memory for each process, when one or two of them share the rows.

    python -m benchmarks.size.sharding --fraction 0.01

The problem is that of `benchmarks.size.large`. Each process makes only its own rows. The layouts
are one process with the devices that JAX finds, one process with two CPU devices, and two processes
of one CPU device each, joined on 127.0.0.1.
"""

import math
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks.harness import cli
from benchmarks.harness.cli import FINISH, number, say
from benchmarks.harness.isolate import GIGABYTE, Record, deadline, peak_bytes, run_alone, timed
from benchmarks.size import kdd, loopback

# The processes, and the CPU devices of each. None leaves the devices to JAX.
LAYOUTS = {"one": (1, None), "two-devices": (1, 2), "two-processes": (2, 1)}


def measure(layout: str, rank: int, port: int, fraction: float, cap: float) -> Iterator[Record]:
    """The job of one process."""
    import jax

    count, devices = LAYOUTS[layout]
    if devices:
        jax.config.update("jax_platforms", "cpu")
        jax.config.update("jax_num_cpu_devices", devices)
    with deadline(cap):
        if count > 1:
            loopback.join(port, rank, count)
        import pdncg_jax
        from benchmarks.harness.ours import device

        yield {"device": device(), "devices": jax.device_count(), "idle_bytes": peak_bytes()}
        A, y = pdncg_jax.shard_rows(*kdd.rows(fraction, rank, count))
        phi, x0 = pdncg_jax.logistic(A, y), np.zeros(A.shape[1])
    shards = [shard for leaf in jax.tree.leaves(A) for shard in leaf.addressable_shards]
    yield {"matrix_bytes": sum(shard.data.nbytes for shard in shards)}
    for name in ("first", "seconds"):
        seconds, result = timed(lambda: pdncg_jax.pdncg(phi, x0, kdd.TAU, tol=FINISH), cap)
        yield {name: seconds, "peak_bytes": peak_bytes(), "steps": int(result.steps)}
        yield {"converged": bool(result.converged), "objective": float(result.objective)}
    if count > 1:
        jax.distributed.shutdown()


def _run(layout: str, memory: float, **task: float) -> list[Record]:
    count, port = LAYOUTS[layout][0], loopback.free_port()

    def process(rank: int) -> Record:
        job = "benchmarks.size.sharding:measure"
        return run_alone(job, memory / count, layout=layout, rank=rank, port=port, **task)

    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(process, range(count)))


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = cli.parser(__doc__, 300, "seconds for each call")
    parser.add_argument("--fraction", type=cli.positive, default=0.01, help="of kdd (algebra)")
    parser.add_argument("--layout", nargs="+", choices=LAYOUTS, default=list(LAYOUTS))
    options = parser.parse_args(arguments)
    records, lines = [], []
    for layout in options.layout:
        found = _run(layout, options.memory, fraction=options.fraction, cap=options.cap)
        records += found
        for rank, record in enumerate(found):
            end = record.get("stopped") or ("converged" if record["converged"] else "not converged")
            say(f"{layout}, process {rank}: {end}")
            times = (number(record.get(name)) for name in ("first", "seconds", "steps"))
            sizes = (record.get(f"{name}_bytes", math.nan) for name in ("matrix", "idle", "peak"))
            memory = (number(size / GIGABYTE, ".2f") for size in sizes)
            objective = number(record.get("objective"), ".8g")
            lines.append([layout, rank, *times, *memory, objective, end])

    header = ["layout", "process", "first call (s)", "warm (s)", "steps", "its rows (GB)"]
    cli.publish(
        options.out,
        "sharding",
        "{} x {}, on {} cores in all.".format(*kdd.shape(options.fraction), os.cpu_count()),
        cli.table([*header, "after imports (GB)", "peak (GB)", "objective", "end"], lines),
        cli.hardware(records),
    )


if __name__ == "__main__":
    main()
