"""Draw objective against wall time on logarithmic axes, one panel a problem."""

import math
from pathlib import Path

import numpy as np

from benchmarks.harness.isolate import Record

LABELS = {
    "default": "pdncg, default",
    "published": "pdNCG as published",
    "primal": "primal Newton-CG",
    "fista": "FISTA",
    "pcdm": "PCDM",
}
_COLOURS = {"default": "C3", "published": "C1", "primal": "C4", "fista": "C0", "pcdm": "C2"}
_FLOOR = 1e-12


def plot(results: Record, title: str, file: Path, relative: bool) -> None:
    """Plot the objective, or with `relative` its relative error, which shows the last digits."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import NullFormatter

    columns = 2 if len(results) == 4 else min(len(results), 3)
    rows = math.ceil(len(results) / columns)
    figure = Figure(figsize=(max(3.7 * columns, 7), 2.9 * rows + 0.9), layout="constrained")
    handles = {}
    for place, (name, row) in enumerate(results.items(), 1):
        axes = figure.add_subplot(rows, columns, place, xscale="log", yscale="log")
        axes.set_title(name, fontsize=10)
        for method, label in LABELS.items():
            record = row.get(method, {})
            if not record.get("times"):
                continue
            values = np.array(record["objectives"])
            if relative:
                values = np.maximum(values / row["optimum"] - 1, _FLOOR)
            style = {"marker": "o", "markevery": [-1], "markersize": 4}
            if method == "default":
                style = {"marker": "*", "markersize": 11, "linestyle": ":", "zorder": 3}
            (handles[label],) = axes.plot(record["times"], values, color=_COLOURS[method], **style)
        if not relative and math.isfinite(row["optimum"]):
            handles["optimum"] = axes.axhline(row["optimum"], color="0.6", linewidth=0.8, zorder=0)
        axes.set(xlabel="seconds", ylabel="objective / optimum - 1" if relative else "objective")
        if math.log10(axes.get_xlim()[1] / axes.get_xlim()[0]) > 0.5:
            axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(color="0.92")
    figure.suptitle(title)
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(file, dpi=100)
