"""Solve seeded hostile problems, and judge each answer in long double.

Exits with 1 on a false claim, a bad result, a crash or a hang, or if under 99.9% of the solvable
float64 problems converge, or under 98% of those in float32.
"""

import argparse
import os
import re
import sys
import threading
from collections import Counter
from collections.abc import Sequence

import jax
from threadpoolctl import threadpool_limits

from benchmarks.fuzz import trial
from benchmarks.fuzz.cases import Case, draw
from benchmarks.fuzz.forms import FORMS, Form
from benchmarks.fuzz.reference import EPS
from benchmarks.fuzz.trial import Finding, examine

TARGETS = {"float64": 0.999, "float32": 0.98}


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fuzz", description=__doc__)
    parser.add_argument("--count", type=int, default=500, help="problems, shared among the forms")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--form", default="", help="a regular expression that forms must contain")
    parser.add_argument("--only", nargs="+", metavar="ID", help="problems, as FORM:NUMBER")
    parser.add_argument("--patience", type=float, default=120, help="seconds that make a hang")
    options = parser.parse_args(arguments)
    if EPS > 1e-18:
        parser.error("the judge needs a long double that is wider than float64")
    forms = [form for name, form in FORMS.items() if re.search(options.form, name)]
    if not forms or options.count < 1:
        parser.error(f"nothing to run. The forms are: {' '.join(FORMS)}")
    plan = sorted((forms[i % len(forms)], i // len(forms)) for i in range(options.count))
    if options.only:
        try:
            plan = [(FORMS[name], int(n)) for name, n in (one.split(":") for one in options.only)]
        except (KeyError, ValueError):
            parser.error(f"an ID is a form and a number, such as {forms[0].name}:7")

    jax.config.update("jax_enable_x64", True)
    findings: list[tuple[Form, Finding]] = []
    for form, number in plan:
        case = draw(form, options.seed, number)
        finding = _patiently(case, options.patience)
        findings.append((form, finding))
        if options.only or finding.kind not in (trial.CONVERGED, trial.REFUSED):
            traits = " ".join(case.traits)
            print(f"{form.name}:{number} {finding.kind}: {finding.detail} [{traits}]", flush=True)
        if finding.kind == trial.HANG:
            summarise(findings)
            os._exit(1)  # a thread that is stuck in compiled code cannot be stopped
    return 0 if summarise(findings) else 1


def _patiently(case: Case, patience: float) -> Finding:
    found: list[Finding] = []
    thread = threading.Thread(target=lambda: found.append(examine(case)), daemon=True)
    thread.start()
    thread.join(patience)
    if found:
        return found[0]
    if thread.is_alive():
        return Finding(trial.HANG, None, f"no answer in {patience:g} s")
    return Finding(trial.CRASH, None, "the judge raised")


def summarise(findings: list[tuple[Form, Finding]]) -> bool:
    """Print the counts, and say whether the targets are met."""
    met = not any(finding.kind in trial.FAULTS for _, finding in findings)
    for name, target in TARGETS.items():
        own = [finding for form, finding in findings if form.float32 == (name == "float32")]
        kinds = Counter(finding.kind for finding in own)
        solvable = [finding.kind == trial.CONVERGED for finding in own if finding.solvable]
        share = sum(solvable) / len(solvable) if solvable else 1.0
        met &= share >= target
        if own:
            print(f"\n{name}: {len(own)} problems, of which {len(solvable)} are solvable")
            print(f"  {'solvable and converged':24}{sum(solvable):6} ({share:.2%})")
            for kind in (trial.MISSED, trial.REFUSED, trial.UNJUDGED, *trial.FAULTS):
                print(f"  {kind:24}{kinds[kind]:6}", flush=True)
    return met


if __name__ == "__main__":
    with threadpool_limits(1, "blas"):
        sys.exit(main())
