"""The summary that the command prints, as text or as JSON."""

import json
import math
from typing import Any

import numpy as np

from pdncg_jax import Result, Status
from pdncg_jax._cli.dataset import show_label
from pdncg_jax._cli.errors import quote

Report = dict[str, Any]


def describe(result: Result) -> Report:
    """The fields that the summary of every solve has."""
    status = Status(int(result.status))
    return {
        "converged": bool(result.converged),
        "status": status.name.lower(),
        "objective": float(result.objective),
        "gap": float(result.gap),
        "steps": int(result.steps),
    }


def as_json(report: Report) -> str:
    """Strict JSON on one line, with null for a number that is not finite."""
    return json.dumps(_plain(report), allow_nan=False)


def as_text(report: Report) -> str:
    """One aligned line for each field."""
    lines = []
    for name, value in report.items():
        if isinstance(value, list):
            lines += [_coefficient_line(entry) for entry in value]
        elif isinstance(value, dict):
            shown = {inner: each for inner, each in value.items() if inner != "loss"}  # it is named
            lines += [_line(f"{name} {inner}", each) for inner, each in shown.items()]
        elif not (name == "status" and report["converged"]):
            lines.append(_line(name, value))
    width = max(len(name) for name, _ in lines) + 2
    return "\n".join(f"{name:{width}}{value}" for name, value in lines)


def _line(name: str, value: Any) -> tuple[str, str]:
    return name.replace("_", " "), _show(name, value)


def _coefficient_line(entry: dict[str, Any]) -> tuple[str, str]:
    label = f" for class {show_label(entry['class'])}" if "class" in entry else ""
    label += f" (standardised {entry['standardised']:.6g})" if "standardised" in entry else ""
    return f"coefficient {quote(entry['name'])}", f"{entry['coefficient']:.6g}{label}"


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _plain(each) for name, each in value.items()}
    if isinstance(value, list):
        return [_plain(each) for each in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _show(name: str, value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return str(value)
    if name.endswith("seconds"):
        return f"{value:.3f}"
    digits = {"objective": 10, "gap": 2, "relative_distance": 2}.get(name, 6)
    return f"{value:.{digits}g}"
