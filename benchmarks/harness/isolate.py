"""Run jobs in another process, under caps on time and memory.

A job is a generator function, named as "module:function", that yields dictionaries. They are
merged as they arrive, so a job that is stopped still reports what it had measured.
"""

import contextlib
import importlib
import json
import os
import resource
import select
import signal
import subprocess
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TextIO

Record = dict[str, Any]

# The values of a record's "stopped" entry, apart from the text of an exception.
OVER_TIME, OVER_MEMORY, MISSING = "over time", "over memory", "missing"
# It ends with its parent, however that ends.
_SPIN = "import os\nparent = os.getppid()\nwhile os.getppid() == parent: sum(range(10**5))"
GIGABYTE = 2**30


class Worker:
    """A Python process that runs jobs one after another, and is restarted if one kills it.

    It imports pdncg_jax from `checkout` if that is given. Unless `cached`, it keeps no compiled
    programs on disk, so that a first call compiles.
    """

    def __init__(
        self, memory: float, python: str | None = None, checkout: str = "", cached: bool = False
    ) -> None:
        self._checkout, self._cached = checkout, cached
        self._memory = memory * GIGABYTE
        self._python = python or sys.executable
        self._process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> "Worker":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def run(self, job: str, *, fork: bool = False, **arguments: Any) -> Record:
        """Run a job. With `fork` it runs in a copy of the worker, which outlives a deadline."""
        request = json.dumps({"job": job, "fork": fork, "arguments": arguments})
        try:
            process = self._process = self._process or self._start()
        except OSError:
            return {"stopped": MISSING}
        assert process.stdin is not None and process.stdout is not None
        with contextlib.suppress(BrokenPipeError):
            process.stdin.write(request.encode() + b"\n")
        record: Record = {}
        pending = b""
        while True:
            if not select.select([process.stdout], [], [], 0.25)[0]:
                if _resident_bytes(process.pid) > self._memory:
                    self.close()
                    return record | {"stopped": OVER_MEMORY}
                continue
            received = process.stdout.read(1 << 16)
            if not received:
                record["stopped"] = _cause(process.wait())
                self.close()
                return record
            *lines, pending = (pending + received).split(b"\n")
            for line in lines:
                if not line:
                    return record
                record |= json.loads(line)

    def close(self) -> None:
        """End the process and any copy of it."""
        if self._process is not None:
            with self._process as process, contextlib.suppress(ProcessLookupError):
                if process.poll() is None:
                    os.killpg(process.pid, signal.SIGKILL)
            self._process = None

    def _start(self) -> "subprocess.Popen[bytes]":
        root = str(Path(__file__).resolve().parents[2])
        search_path = os.pathsep.join(filter(None, [root, os.environ.get("PYTHONPATH")]))
        settings = {"JAX_ENABLE_X64": "1", "PDNCG_BENCH_BORN": repr(time.time())}
        if not self._cached:
            settings["PDNCG_CACHE_DIR"] = ""
        program = f"from benchmarks.harness.isolate import serve; serve({self._checkout!r})"
        return subprocess.Popen(
            [self._python, "-c", program],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            env=os.environ | settings | {"PYTHONPATH": search_path},
            start_new_session=True,
        )


def run_alone(job: str, memory: float, **arguments: Any) -> Record:
    """Run one job in a new process with `memory` gigabytes."""
    with Worker(memory) as worker:
        return worker.run(job, **arguments)


@contextlib.contextmanager
def deadline(seconds: float) -> Iterator[None]:
    """End this worker if the block takes longer. A signal also reaches compiled code."""
    signal.setitimer(signal.ITIMER_REAL, max(seconds, 1e-3))
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


@contextlib.contextmanager
def busy_core() -> Iterator[None]:
    """Keep one core occupied."""
    with subprocess.Popen([sys.executable, "-c", _SPIN]) as spinner:
        try:
            yield
        finally:
            spinner.kill()


def timed(function: Callable[[], Any], cap: float) -> tuple[float, Any]:
    """The seconds that a call takes in a worker, and its value."""
    with deadline(cap):
        start = time.perf_counter()
        value = function()
        return time.perf_counter() - start, value


def best_time(
    function: Callable[[], Any], cap: float, so_far: tuple[float, ...] = (), enough: float = 2
) -> float:
    """The best of up to seven runs; fewer once they have taken `enough` seconds together."""
    times = list(so_far)
    while len(times) < 7 and sum(times) < enough:
        times.append(timed(function, cap)[0])
    return min(times)


def age() -> float:
    """The seconds since this worker was launched."""
    return time.time() - float(os.environ["PDNCG_BENCH_BORN"])


def peak_bytes() -> int:
    """The most memory that this process has had resident."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    for line in lines:  # On Linux, getrusage also counts the parent's memory at the launch.
        if line.startswith("VmHWM"):
            return 1024 * int(line.split()[1])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def serve(checkout: str) -> None:
    """The worker's loop: a request a line in, records and then an empty line out."""
    if checkout:
        sys.path.insert(0, checkout)
    channel = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)  # What a solver prints must not enter the channel.
    for line in sys.stdin:
        request = json.loads(line)
        if not request["fork"]:
            _answer(request, channel)
        elif child := os.fork():
            if code := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]):
                print(json.dumps({"stopped": _cause(code)}), file=channel)
        else:
            _answer(request, channel)
            os._exit(0)
        print(file=channel)


def _answer(request: Record, channel: TextIO) -> None:
    module, name = request["job"].split(":")
    try:
        for record in getattr(importlib.import_module(module), name)(**request["arguments"]):
            print(json.dumps(record), file=channel)
    except ModuleNotFoundError as error:
        print(json.dumps({"stopped": MISSING, "module": error.name}), file=channel)
    except MemoryError:
        print(json.dumps({"stopped": OVER_MEMORY}), file=channel)
    except Exception as error:
        traceback.print_exc()
        cause = f"{type(error).__name__}: {error}".splitlines()[0][:80]
        print(json.dumps({"stopped": cause}), file=channel)


def _cause(exit_code: int) -> str:
    return OVER_TIME if exit_code == -signal.SIGALRM else f"exit code {exit_code}"


def _resident_bytes(pid: int) -> int:
    import psutil

    try:
        process = psutil.Process(pid)
        return max(each.memory_info().rss for each in [process, *process.children()])
    except psutil.NoSuchProcess:
        return 0
