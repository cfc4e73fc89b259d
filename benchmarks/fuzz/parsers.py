"""Give the command seeded mutations of good files, in a process of limited memory.

Every input must end in a result or in one clear line. Exits with 1 after a traceback, an unclear
message, a crash, a hang or a failed allocation. The solver is replaced by a stand-in, so that an
input takes milliseconds. The limit on memory needs Linux.
"""

import argparse
import bz2
import contextlib
import gzip
import io
import itertools
import json
import lzma
import multiprocessing
import random
import re
import struct
import sys
import tempfile
import time
import traceback
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Generator, Iterator, Sequence
from functools import cache
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import scipy.io
import scipy.sparse

from pdncg_jax._cli import fit, limits, model, model_file, options, report, stored
from pdncg_jax._cli.errors import InputError
from pdncg_jax._cli.request import Category, Dialect

MEMORY = 2**28  # what the command is told that the machine has, and may add to the process
LONGEST_MESSAGE = 700
GOOD = ("result", "refused")
_WORDS = [
    *b"0 1 -1 2 1e308 -1e308 1e999 1e-320 nan inf 1,5 1.234,5 1_0 0x1 1D2 + - . e true NA".split(),
    *b"65536 1000000 2147483647 2147483648 4294967296 9223372036854775808 qid:1 1:1 y k".split(),
    *b"\" ' # % : , ; | [ ] { sep=; symmetric skew-symmetric pattern array coordinate".split(),
    *(b"", b" ", b"\t", b"\n", b"\r", b"\0", b"\x0b", b"\x1c", b"\xff", b"\x1b[2J", b"9" * 5000),
    *(word.encode() for word in ("\u0663", "\u00b2", "\u2028", "\ufeff", "\u0085", "\u2212")),
]
_INTEGERS = (*range(20), 255, 2**16, 2**16 + 5, 2**20, 2**24, 2**28, 2**31 - 1, 2**31, 2**32 - 1)
_VALUES: list[Any] = [None, True, 0, -1, 1.0, 7, 1e308, 2**63 - 1, 10**30, "", "\ud800", [], {}]
_VALUES += [[[]], [1, "a"], [1, 1], [True, False], [-5, 99], ["a", "a"]]
_VALUES += ["cox", "tweedie", "multinomial", "binomial"]


class Seed(NamedTuple):
    """A good file, and the command that reads it as `{}`. An archive has several `parts`."""

    kind: str
    command: str
    parts: dict[str, bytes]


def _written(write: Any, *arguments: Any, **keywords: Any) -> bytes:
    write(stream := io.BytesIO(), *arguments, **keywords)
    return stream.getvalue()


def _model(**changes: Any) -> bytes:
    x = [1.0, -2.0]
    fitted = model.FittedModel("least_squares", 1, 0, None, False, True, 3, 1, None, 0.5, [1, 3], x)
    return model_file.format_model(fitted._replace(target="y", **changes)).encode()


_TABLE = b"a,b,c,k,y\n1.5,0,2,1,1\n0,-3.25,1,1,0\n4,1e3,0,0,1\n0,2,5.5,1,0\n"
_MATRIX = b"%%MatrixMarket matrix coordinate real general\n4 3 3\n1 1 1.5\n2 3 -2\n4 2 1e3\n"
_FIXED = {"table": _TABLE, "matrix": _MATRIX, "rhs": b"1\n0\n2.5\n1\n", "model": _model()}
_FIXED["levels"] = _model(
    names=["a", "k=0", "k=1"],
    dialect=Dialect(",", "point", "utf-8", True),
    categorical=[Category("k", 2, ["0", "1"])],
)


@cache
def seeds() -> list[Seed]:
    A, y = np.arange(12.0).reshape(4, 3) % 5, np.array([1.0, 0, 1, 0])
    sparse, words = scipy.sparse.csr_array(A), np.array(["yes", "no", "yes", "no"])
    fitting, banner = "{} --target y --tau 1 -o @out", b"%%MatrixMarket matrix "
    bare, applying = "{} --rhs @rhs --tau 1 --standardise", "{} --model @model --predict @out"
    svmlight = b"# note\n1 1:1.5 3:2\n-1 qid:4 2:-3e2\n1 3:1 1:4 # note\n-1\n"
    german = b'Title\n\n;a;"b c";y\n1;1,5;1.200,5;yes\n2;0;true;no\n3;2;3;yes\n'
    from_r = b'"a" "k" "y"\n"1" T "b \\"c\\"" 1\n"2" F "d" 2.5\n"3" T "d" 0\n'
    files = [
        *(("svmlight", command, svmlight) for command in ("{} --tau 1 -o @out", applying)),
        ("svmlight", "@matrix --rhs @rhs --tau 1 --test {}", svmlight),
        *(("mtx", command, _MATRIX) for command in (bare, applying)),
        ("mtx", bare, banner + b"coordinate pattern symmetric\n% note\n4 4 2\n2 1\n4 4\n"),
        ("mtx", bare, banner + b"array integer skew-symmetric\n4 4\n1\n2\n3\n4\n5\n6\n"),
        ("mtx", "@matrix --rhs {} --tau 1", banner + b"array real general\n4 1\n1\n2\n3\n4\n"),
        ("rhs", "@matrix --rhs {} --tau 1", _FIXED["rhs"]),
        *(("table", fitting, text) for text in (_TABLE, german, _TABLE.replace(b",", b" "))),
        ("table", f"{fitting} --loss cox --event k", _TABLE.replace(b",", b"\t")),
        ("table", f"{fitting} --loss binomial --trials a --ignore k", _TABLE),
        ("table", "{} --no-header --target 5 --standardise --tau 1", _TABLE.partition(b"\n")[2]),
        ("table", f"{applying} --ignore k", _TABLE),
        ("table", "@table --target y --tau 1 --test {}", _TABLE),
        ("table", f"{fitting} --categorical k a --standardise", _TABLE),
        ("table", f"{fitting} --categorical k", from_r),
        ("table", "@table --target y --categorical k --tau 1 --test {}", _TABLE),
        ("table", "{} --model @levels --predict @out", _TABLE.replace(b",", b";")),
        ("table", bare, b"# a b\n1 2.5 # note\n3 4\n5 6\n7 8\n"),
        ("rhs", "@matrix --rhs {} --tau 1", b",0\n0,1.5\n1,2\n2,0\n3,1\n"),
        *(("npy", bare, _written(np.save, a)) for a in (A, np.asfortranarray(A, ">i2"))),
        ("mat4", fitting, _written(scipy.io.savemat, {"A": A, "y": y}, format="4")),
        ("mat4", fitting, _written(scipy.io.savemat, {"A": sparse, "y": words}, format="4")),
    ]
    pairs = ((A, y), (sparse, words), (sparse > 1, words.astype(object)), (A, {"field": y}))
    for matrix, labels in pairs:
        data = _written(scipy.io.savemat, {"A": matrix, "y": labels, "note": {"n": 1}})
        files.append(("mat", fitting, b"MATLAB 5.0 MAT-file".ljust(116) + data[116:]))
    many = {"intercept": [0, 1, 2], "coefficients": [[1, 2, 3], [4, 5, 6]]}
    for text in (
        _model(names=["a", "b", "c"]),
        _model(loss="logistic", classes=[0, 1]),
        _model(loss="multinomial", classes=["0", "1", "2"], **many),
        _model(loss="tweedie", power=1.5, lower=-2.0),
        _model(loss="cox", event="k"),
        _FIXED["levels"],
    ):
        files.append(("model", "@table --ignore k --model {} --predict @out", text))
    found = [Seed(kind, command, {"": data}) for kind, command, data in files]
    archives = [(fitting, _written(np.savez, A=A, y=labels)) for labels in (y, words)]
    for form in ("csr", "csc", "coo", "dia", "bsr"):
        archives.append((bare, _written(scipy.sparse.save_npz, sparse.asformat(form))))
    for command, data in archives:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            found.append(Seed("npz", command, {n: archive.read(n) for n in archive.namelist()}))
    return found


def _mutate(data: bytes, rng: random.Random, binary: bool) -> bytes:
    start = rng.randrange(len(data) + 1)
    end, choice = start + rng.choice((1, 1, 2, 4, 8, 40)), rng.random()
    if choice < 0.55 and binary:
        if data.startswith(b"\x93NUMPY") and rng.random() < 0.4:  # The header keeps its length.
            shape = tuple(rng.choices((-1, *_INTEGERS, 10**20), k=rng.randrange(4)))
            kind = rng.choice(("<f8", "<i8", "|b1", "<c8", "<U0", "<U99999", "|V0", "|O", "<f2"))
            head = str({"descr": kind, "fortran_order": False, "shape": shape}).encode()
            return data[:10] + head.ljust(117) + data[127:]
        start -= start % 4
        return data[:start] + struct.pack("<I", rng.choice(_INTEGERS)) + data[start + 4 :]
    if choice < 0.55 and (words := list(re.finditer(rb"[\w.+-]+|\W", data))):
        start, end = rng.choice(words).span()
        return data[:start] + rng.choice(_WORDS) + data[end:]
    if choice < 0.75:
        return data[:start] + rng.randbytes(1) + data[start + 1 :]
    if choice < 0.85:
        return data[:start] + data[end if rng.random() < 0.7 else len(data) :]
    if choice < 0.92:  # Long runs show up patterns that take quadratic time.
        piece = rng.choice((data[start:end], rng.choice(_WORDS)[:40]))
        return (
            data[:start]
            + piece * rng.choice((2, 3, 100, 60_000 // (len(piece) + 1)))
            + data[start:]
        )
    lines = data.splitlines(keepends=True) or [b""]
    lines[rng.randrange(len(lines))] = rng.choice(lines) * rng.randrange(3)
    return b"".join(lines)


def _zipped(parts: dict[str, bytes], method: int = zipfile.ZIP_DEFLATED) -> bytes:
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name, data in parts.items():
            archive.writestr(zipfile.ZipInfo(name or "data"), data, method)
    return stream.getvalue()


def _deflated(data: bytes, good: bytes) -> bytes:
    """A MATLAB file with each element compressed, as divided in the `good` file."""
    pieces, start = [data[:128]], 128
    while start < len(good):
        end = start + 8 + struct.unpack_from("<I", good, start + 4)[0]
        packed, start = zlib.compress(data[start:end]), end
        pieces.append(struct.pack("<II", 15, len(packed)) + packed)
    return b"".join(pieces)


def draw(seed: int, number: int) -> tuple[Seed, bytes]:
    """A good file, and a mutation of it. Archives are damaged both inside and outside."""
    rng = random.Random(f"{seed} {number}")
    good = rng.choice(seeds())
    parts, binary = dict(good.parts), good.kind in ("npy", "npz", "mat", "mat4")
    changes = rng.choice((0, 1, 1, 1, 1, 2, 2, 3, 6))
    if good.kind == "model" and rng.random() < 0.5:
        fields = json.loads(parts[""])
        fields |= {rng.choice((*model.FittedModel._fields, "version")): rng.choice(_VALUES)}
        parts[""], changes = json.dumps(fields).encode(), 0
    for name in rng.choices(list(parts), k=changes):
        parts[name] = _mutate(parts[name], rng, binary)
    data = _zipped(parts, rng.choice((0, 8, 12, 14))) if good.kind == "npz" else parts[""]
    if good.kind == "mat" and rng.random() < 0.5:
        data = _deflated(data, good.parts[""])
    if not binary and rng.random() < 0.1:
        data = data.decode(errors="replace").encode(rng.choice(("utf-16", "utf-16-be", "utf-32")))
    if rng.random() < 0.15:
        packers = (lambda d: gzip.compress(d, mtime=0), bz2.compress, lambda d: _zipped({"": d}))
        data = rng.choice((*packers, lambda d: lzma.compress(d, preset=0)))(data)
    if (not changes and good.kind != "model") or rng.random() < 0.05:
        data = _mutate(data, rng, True)
    return good, data


def _stand_in(name: str, matrix: Any, labels: Any, terms: Any, *_: Any) -> tuple[float, Any, Any]:
    classes = (int(labels.max()) + 1,) if name == "multinomial" else ()
    x = np.ones((matrix.shape[1] + terms.get("intercept", 0), *classes))
    return 1.0, argparse.Namespace(x=x, converged=True, status=0, objective=0, gap=0, steps=0), None


@contextlib.contextmanager
def prepared(folder: Path) -> Iterator[None]:
    """Write the good files that commands name, and take the solver and the disk's delay away."""
    for name, data in _FIXED.items():
        (folder / name).write_bytes(data)
    with (
        mock.patch.object(fit, "_solve", _stand_in),
        mock.patch.object(limits, "memory", lambda: MEMORY),
        mock.patch.object(options, "_parser", cache(options._parser)),
        mock.patch("os.fsync", lambda _: None),
        warnings.catch_warnings(action="ignore"),
    ):
        yield


def examine(good: Seed, data: bytes, folder: Path) -> tuple[str, str]:
    """The outcome of one input, and its message. Stray `ValueError`s count as tracebacks."""
    (file := folder / ("input.mat" if good.kind == "mat4" else "input")).write_bytes(data)
    words = [w.replace("{}", str(file)).replace("@", f"{folder}/") for w in good.command.split()]
    try:
        given = options.parse(words)
        summary = (fit.fit_file if given.model is None else stored.apply_model)(given)
        report.as_text(summary), report.as_json(summary)
    except InputError as error:
        message = str(error).replace(f"{folder}/", "")
        clear = message.isprintable() and len(message) <= LONGEST_MESSAGE
        return "refused" if clear else "unclear", ascii(message[:150])
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if "_cli" in frame.filename][-1:] or frames[-1:]
        where = f"{type(error).__name__} at {Path(own[0].filename).name}:{own[0].lineno}"
        return "memory" if isinstance(error, MemoryError) else "traceback", f"{where} {error!s:.90}"
    return "result", ""


def _work(seed: int, first: int, folder: Path, pipe: Connection) -> None:
    import resource

    with prepared(folder):
        for good in seeds():  # Import all that the readers need before memory is limited.
            examine(good, good.parts.get("") or _zipped(good.parts), folder)
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + MEMORY, used + MEMORY))
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        pipe.send("ready")
        for number in itertools.count(first):
            pipe.send(examine(*draw(seed, number), folder))


def _outcomes(seed: int, first: int, folder: Path, patience: float) -> Generator[Any]:
    """The outcome of each input in turn. A new worker takes over after a crash or a hang."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["pdncg_jax._cli.fit", "sklearn.datasets"])
    while True:
        pipe, theirs = context.Pipe(duplex=False)
        worker = context.Process(target=_work, args=(seed, first, folder, theirs), daemon=True)
        worker.start()
        theirs.close()
        pipe.recv()
        try:
            while pipe.poll(patience):
                yield pipe.recv()
                first += 1
            outcome = "hang", f"no answer in {patience} s"
        except EOFError:
            worker.join()
            outcome = "crash", f"exit code {worker.exitcode}"
        finally:
            worker.kill()
            worker.join()
        yield outcome
        first += 1


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fuzz.parsers", description=__doc__)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--first", type=int, default=0, help="the number of the first input")
    parser.add_argument("--patience", type=float, default=5, help="seconds that make a hang")
    parser.add_argument("--keep", type=Path, help="a folder for the inputs that show faults")
    given = parser.parse_args(arguments)
    counts: Counter[tuple[str, str]] = Counter()
    end = time.monotonic() + given.seconds
    with tempfile.TemporaryDirectory() as folder:
        outcomes = _outcomes(given.seed, given.first, Path(folder), given.patience)
        for number, (outcome, message) in enumerate(outcomes, given.first):
            kind = random.Random(f"{given.seed} {number}").choice(seeds()).kind
            counts[kind, outcome] += 1
            if outcome not in GOOD:
                print(f"input {number}, {kind}, {outcome}: {message}", flush=True)
                if given.keep is not None:
                    given.keep.mkdir(parents=True, exist_ok=True)
                    name = f"{given.seed}-{number}.{kind.removesuffix('4')}"
                    (given.keep / name).write_bytes(draw(given.seed, number)[1])
            if time.monotonic() > end:
                outcomes.close()
                break
    for kind in sorted({kind for kind, _ in counts}):
        print(f"{kind:9}", *(f"{n} {what}" for (k, what), n in sorted(counts.items()) if k == kind))
    faults = sum(n for (_, outcome), n in counts.items() if outcome not in GOOD)
    print(f"{counts.total()} inputs, {faults} faults")
    return int(faults > 0)


if __name__ == "__main__":
    sys.exit(main())
