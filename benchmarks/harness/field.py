"""Race the peers on one problem, each at the loosest of its tolerances that finishes."""

import argparse
import contextlib
import math
from collections.abc import Callable, Iterator, Sequence

from benchmarks.harness.cli import FINISH, RUN, number, positive, say
from benchmarks.harness.isolate import OVER_TIME, Record, Worker
from benchmarks.problems import SQUARES

PEERS = ("skglm", "sklearn", "celer", "adelie", "lars", "clarabel", "glum")
_SQUARES_ONLY = ("lars", "clarabel")

# A tolerance is 10**-digits. adelie's bounds a squared change, so it needs more digits, glum's is
# strict, and LARS has none.
_DIGITS = {peer: range(1, 15) for peer in PEERS} | {"adelie": range(4, 25), "lars": range(1, 2)}
_DIGITS["glum"] = range(-2, 15)
_FIRST_DIGITS = dict.fromkeys(PEERS, 1) | {"adelie": 7, "glum": -2}
_LEAST_PATIENCE = 4.0  # seconds


def add_options(parser: argparse.ArgumentParser, peers: Sequence[str], lead: float = 0) -> None:
    """Add `--peer` and `--adelie-python`, and `--lead` if it has a default."""
    parser.add_argument(
        "--peer", nargs="+", action="extend", choices=["pdncg", *peers], help="race only these"
    )
    parser.add_argument("--adelie-python", help="the Python of an environment that has adelie")
    if lead:
        told = f"stop a peer at this multiple of pdncg's time, but not before {_LEAST_PATIENCE:g} s"
        parser.add_argument("--lead", type=positive, default=lead, help=f"{told} ({lead:g})")


def patience(row: Record, options: argparse.Namespace) -> float:
    """The seconds that a peer may take while no other has finished."""
    if not finished(row.get("pdncg", {})):
        return options.cap
    return min(options.cap, max(_LEAST_PATIENCE, options.lead * row["pdncg"]["seconds"]))


def able(peers: Sequence[str], loss: str) -> list[str]:
    """Those of the peers that take this loss."""
    return [peer for peer in peers if loss == SQUARES or peer not in _SQUARES_ONLY]


@contextlib.contextmanager
def workers(options: argparse.Namespace) -> Iterator[dict[str, Worker]]:
    """A process for each peer, kept between problems so that numba compiles only once."""
    pythons = {"adelie": options.adelie_python}
    with contextlib.ExitStack() as stack:
        yield {
            peer: stack.enter_context(Worker(options.memory, pythons.get(peer))) for peer in PEERS
        }


def loosest(
    attempt: Callable[[int], Record], ladder: range, digits: int, beaten: float = math.inf
) -> Record:
    """Search the ladder, from `digits`, for the fewest digits of tolerance that finish.

    The search closes in between a tolerance that returns short of the finish and the next, which
    either finishes or is stopped. A stopped attempt rules out all tighter ones, and so does one
    that returns short after more than `beaten` seconds: its time is then the peer's lower bound.
    """
    too_few, enough = ladder[0] - 1, None
    outcome: Record = {"stopped": "inexact"}
    previous = 0.0
    while True:
        record = attempt(digits)
        if record.get("error", math.inf) <= FINISH:
            enough = digits
            outcome = {"seconds": record["seconds"], "error": record["error"], "digits": digits}
        elif "stopped" in record:
            enough = digits
            if "seconds" not in outcome:
                outcome = {"stopped": record["stopped"], "digits": digits}
        elif record["seconds"] > beaten and "seconds" not in outcome and len(ladder) > 1:
            return {"stopped": OVER_TIME, "limit": record["seconds"], "digits": digits + 1}
        else:
            too_few = digits
        if too_few + 1 == enough or too_few == ladder[-1]:
            return outcome
        if enough is None:  # Stride while the finish is far and the time grows slowly.
            far = record["error"] > 100 * FINISH and record["seconds"] < 1.5 * previous
            digits, previous = min(digits + 1 + far, ladder[-1]), record["seconds"]
        else:  # Looser attempts are cheap, and each stopped one costs the whole limit.
            digits = enough - 1 if "seconds" in outcome else too_few + 1


def starts(
    row: Record, peers: Sequence[str], likeliest: tuple[str, int] | None = None
) -> dict[str, int | None]:
    """The peers, likeliest first, with the digits at which each is expected to finish."""
    hints = dict([likeliest] if likeliest else [])
    known = {peer: row[peer] for peer in peers if finished(row.get(peer, {}))}
    order = sorted(peers, key=lambda p: (known.get(p, {}).get("seconds", math.inf), p not in hints))
    for peer in peers:  # One that was stopped last time starts at its last attempt that returned.
        if "digits" in row.get(peer, {}):
            hints[peer] = max(row[peer]["digits"] - (peer not in known), _DIGITS[peer][0])
    return {peer: hints.get(peer) for peer in order}


def race(
    pool: dict[str, Worker],
    row: Record,
    entrants: dict[str, int | None],
    cap: float,
    file: str,
    taus: list[float],
    optima: list[float],
) -> None:
    """Race the `entrants` of `starts` in order, and enter their records in `row`.

    A peer is stopped at `cap`, or once it is clearly slower than the best so far.
    """
    for peer in entrants:
        row.pop(peer, None)
    for peer, digits in entrants.items():
        times = [row[other]["seconds"] for other in PEERS if "seconds" in row.get(other, {})]
        best = min(times, default=math.inf)
        limit = min(cap, 1.2 * best + 0.1)

        def attempt(digits: int, peer: str = peer, limit: float = limit) -> Record:
            ready = pool[peer].run("benchmarks.harness.peers:prepare", peer=peer, file=file)
            if "stopped" in ready:
                return ready
            task = {"peer": peer, "file": file, "taus": taus, "optima": optima, "finish": FINISH}
            return pool[peer].run(
                "benchmarks.harness.peers:attempt",
                fork=True,
                tol=10.0**-digits,
                limit=limit,
                **task,
            )

        record = pool[peer].run("benchmarks.harness.peers:prepare", peer=peer, file=file)
        if "stopped" not in record:
            record |= loosest(
                attempt,
                _DIGITS[peer],
                _FIRST_DIGITS[peer] if digits is None else digits,
                best + 0.1,
            )
        row[peer] = {"limit": limit, "run": RUN} | record
        tolerance = f" at tol 1e{-record['digits']}" if "digits" in record else ""
        say(f"    {peer}: {cell(row[peer])}{tolerance}")


def finished(record: Record) -> bool:
    """Whether a record holds a time to the finish, which pdncg must also have proved."""
    reached = "seconds" in record and record.get("error", math.inf) <= FINISH
    return reached and record.get("converged", True)


def cell(record: Record | None) -> str:
    """A contestant's time, a lower bound on it, or why there is none."""
    if record is None:
        return "-"
    if finished(record):
        return number(record["seconds"])
    if record.get("stopped") == OVER_TIME:
        return f">{number(record.get('limit') or record.get('cap'))}"
    return record.get("stopped", "inexact").split(":")[0]


def best_peer(row: Record, peers: Sequence[str] = PEERS) -> tuple[float, bool] | None:
    """The best peer's time, and whether that is only a lower bound."""
    times = []
    for record in (row[peer] for peer in peers if peer in row):
        if finished(record):
            times.append((record["seconds"], False))
        elif record.get("stopped") == OVER_TIME:
            times.append((record["limit"], True))
    return min(times, default=None)
