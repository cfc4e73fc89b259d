"""Turn a race's results, a row of records for each problem, into a table and a plot."""

from collections.abc import Sequence
from pathlib import Path

from benchmarks.harness import cli, field
from benchmarks.harness.cli import number
from benchmarks.harness.isolate import OVER_TIME, Record

_MARKERS = dict(zip(field.PEERS, "s^Dv<>p", strict=True))
_COLOURS = dict(zip(field.PEERS, ("C0", "C2", "C4", "C7", "C1", "C9", "C5"), strict=True))


def speed_up(row: Record, peers: Sequence[str]) -> tuple[float, bool] | None:
    """The best peer's time over ours, and whether that is only a lower bound."""
    best = field.best_peer(row, peers)
    if best is None or not field.finished(row.get("pdncg", {})):
        return None
    return best[0] / row["pdncg"]["seconds"], best[1]


def times(results: Record, peers: Sequence[str]) -> str:
    """The table of warm times, followed by the geometric means of each kind of problem."""
    rows = [
        [
            name,
            row["kind"],
            *(field.cell(row.get(each)) for each in ("pdncg", *peers)),
            _ratio(speed_up(row, peers)),
        ]
        for name, row in results.items()
    ]
    means = []
    for kind in dict.fromkeys(row["kind"] for row in results.values()):
        all_ratios = [speed_up(row, peers) for row in results.values() if row["kind"] == kind]
        ratios = [ratio for ratio in all_ratios if ratio is not None]
        mean = cli.geometric_mean([value for value, _ in ratios]), any(bound for _, bound in ratios)
        counted = f"{len(ratios)} of {len(all_ratios)}"
        lost = sum(_is_lost(row, peers) for row in results.values() if row["kind"] == kind)
        means.append([kind, counted, _ratio(mean), _ratio(min(ratios, default=None)), lost])
    return "\n\n".join(
        [
            cli.table(["problem", "kind", "pdncg", *peers, "speed-up"], rows),
            cli.table(["kind", "problems compared", "geometric mean", "least", "lost"], means),
            f"Warm seconds to a relative error of {cli.FINISH:g}. The speed-up is over the best "
            'peer. ">" marks a solver that was stopped at that time, and a speed-up that is '
            "therefore a lower bound; pdncg is stopped on its first call, compiling included. "
            '"inexact" means that no tolerance reached the finish, and "-" that a peer '
            "was not entered or does not take the loss.",
        ]
    )


def machine(results: Record) -> str:
    """The hardware, and the versions of the contestants."""
    records = [item for row in results.values() for item in row.items() if item[0] != "kind"]
    versions = sorted({f"{name} {each['version']}" for name, each in records if "version" in each})
    runs = {each["run"] for _, each in records if "run" in each}
    mixed = f" These results are merged from {len(runs)} runs." * (len(runs) > 1)
    return (
        f"{cli.hardware(each for _, each in records)} {', '.join(versions)}".strip(" .")
        + f".{mixed}"
    )


def plot(results: Record, peers: Sequence[str], title: str, file: Path) -> None:
    """Draw each problem's times along a logarithmic axis, with the speed-up in the margin."""
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    figure = Figure(figsize=(8.5, 1.7 + 0.32 * len(results)), layout="constrained")
    axes = figure.subplots()
    styles = {"pdncg": {"color": "C3", "marker": "o", "markersize": 8}}
    for peer in peers:
        colour, marker = _COLOURS.get(peer, "C0"), _MARKERS.get(peer, "s")
        styles[peer] = {"color": colour, "marker": marker, "markersize": 5}
    kinds = [row["kind"] for row in results.values()]
    for place, row in enumerate(results.values()):
        if place and kinds[place - 1] != row["kind"]:
            axes.axhline(place - 0.5, color="0.3", linewidth=0.8)
        if not place or kinds[place - 1] != row["kind"]:
            axes.text(0.005, place, row["kind"], transform=axes.get_yaxis_transform(), va="center")
        if ratio := speed_up(row, peers):
            ours = row["pdncg"]["seconds"]
            axes.plot([ours, ours * ratio[0]], [place, place], color="0.8", linewidth=3)
        for order, (name, style) in enumerate(styles.items()):
            offset = 0.7 * (order - (len(peers) + 1) / 2) / len(peers)
            record, height = row.get(name, {}), place + (offset if order else 0)
            if field.finished(record):
                axes.plot(record["seconds"], height, **style)
            elif record.get("stopped") == OVER_TIME:
                axes.plot(record.get("limit") or record["cap"], height, fillstyle="none", **style)
    axes.set(xscale="log", xlabel="seconds, warm", title=title, ylim=(len(results) - 0.5, -0.5))
    axes.set_xlim(left=axes.get_xlim()[0] / 2)
    axes.set_yticks(range(len(results)), list(results))
    axes.grid(axis="x", color="0.92")
    margin = axes.secondary_yaxis("right")
    margin.set_yticks(range(len(results)), [_ratio(speed_up(r, peers)) for r in results.values()])
    margin.set_ylabel("speed-up over the best peer")
    handles = [Line2D([], [], linestyle="", label=name, **style) for name, style in styles.items()]
    stopped = {"color": "0.3", "marker": "s", "fillstyle": "none"}
    handles.append(Line2D([], [], linestyle="", label="stopped unfinished", **stopped))
    figure.legend(handles=handles, loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(file, dpi=110)


def _is_lost(row: Record, peers: Sequence[str]) -> bool:
    """Whether a peer finished, and pdncg did so later or, though it was entered, not at all."""
    theirs = [row[peer]["seconds"] for peer in peers if field.finished(row.get(peer, {}))]
    if not theirs or "pdncg" not in row:
        return False
    return not field.finished(row["pdncg"]) or min(theirs) < row["pdncg"]["seconds"]


def _ratio(ratio: tuple[float, bool] | None) -> str:
    return "-" if ratio is None else ">" * ratio[1] + number(ratio[0])
