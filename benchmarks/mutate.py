"""Show that the tests can fail: break parts of the solver in a copy, and see a test catch each."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

ROOT = Path(__file__).resolve().parent.parent


class Mutation(NamedTuple):
    name: str
    fault: str
    file: str
    old: str
    new: str
    test: str


MUTATIONS = [
    Mutation(
        "dual",
        "the dual variable is never updated",
        "_newton/step.py",
        "y = psi.dual(d)",
        "y = psi.y",
        "solver/test_theory.py::test_the_dual_stays_in_the_box_and_tends_to_dx",
    ),
    Mutation(
        "search",
        "the line search takes a step that raises the objective",
        "_newton/search.py",
        "(rise <= SUFFICIENT * predicted)",
        "True",
        "solver/test_theory.py::test_monotone_decrease_and_the_least_step",
    ),
    Mutation(
        "certificate",
        "the gap leaves out the loss's share",
        "_solver/certificate.py",
        "gap = (jnp.abs(known) + share)",
        "gap = (share)",
        "solver/test_fuzz.py::test_the_gap_of_an_unfinished_solve_bounds_its_error",
    ),
    Mutation(
        "polish",
        "the polish leaves small coordinates where they are",
        "_solver/schedules/polish.py",
        "~self.polishing | signed | (penalty.tau == 0)",
        "size >= 0",
        "solver/test_fuzz.py::test_zeros_are_exact",
    ),
]


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.mutate", description=__doc__)
    parser.add_argument("--only", choices=[mutation.name for mutation in MUTATIONS])
    only = parser.parse_args(arguments).only
    chosen = [mutation for mutation in MUTATIONS if only in (None, mutation.name)]
    with tempfile.TemporaryDirectory() as directory:
        copy = Path(directory)
        shutil.copy(ROOT / "pyproject.toml", copy)
        for name in ("pdncg_jax", "benchmarks", "tests"):
            shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
        broken = [_broken_source(copy, mutation) for mutation in chosen]
        if failure := _first_failure(copy, [mutation.test for mutation in chosen]):
            raise SystemExit(f"A test fails before anything is broken: {failure}")
        print("Unbroken, the tests pass.", flush=True)

        survivors = 0
        for mutation, source in zip(chosen, broken, strict=True):
            file = copy / "pdncg_jax" / mutation.file
            whole = file.read_text()
            file.write_text(source)
            failure = _first_failure(copy, [mutation.test])
            file.write_text(whole)
            survivors += not failure
            verdict = f"caught by {failure}" if failure else f"NOT CAUGHT by {mutation.test}"
            print(f"{mutation.name}: {mutation.fault}\n  {verdict}", flush=True)
    return 1 if survivors else 0


def _broken_source(copy: Path, mutation: Mutation) -> str:
    source = (copy / "pdncg_jax" / mutation.file).read_text()
    if (count := source.count(mutation.old)) != 1:
        raise SystemExit(f"{mutation.old!r} occurs {count} times in {mutation.file}, not once.")
    return source.replace(mutation.old, mutation.new)


def _first_failure(copy: Path, tests: list[str]) -> str | None:
    """The first test to reject an answer. A crash shows a bad mutation, so it is an error."""
    report = copy / "report.xml"
    command = [sys.executable, "-B", "-m", "pytest", "-xq", f"--junitxml={report}"]
    command += [f"tests/{test}" for test in tests]
    environment = os.environ | {"PYTHONPATH": str(copy)}
    run = subprocess.run(command, cwd=copy, env=environment, capture_output=True, text=True)
    if run.returncode == 0:
        return None
    for case in ElementTree.parse(report).iterfind(".//testcase[failure]"):
        message = case[0].get("message", "").strip().partition("\n")[0]
        if "assert" in message.lower() or "ConvergenceWarning" in message:
            return f"{case.get('classname')}::{case.get('name')}\n  {message[:96]}"
    raise SystemExit(f"pytest ended without a verdict:\n{run.stdout}{run.stderr}")


if __name__ == "__main__":
    sys.exit(main())
