"""A damaged file gets one line: never a traceback, a crash, a hang or a huge allocation."""

import io
import json
import struct
import time
import zipfile
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from benchmarks.fuzz import parsers
from pdncg_jax._cli import limits
from pdncg_jax._cli.dataset import read_dataset
from pdncg_jax._cli.errors import InputError
from pdncg_jax._cli.model_file import read_model
from pdncg_jax._cli.request import Request

A, y = np.eye(3), np.arange(3.0)
MODEL = json.loads((Path(__file__).parents[1] / "samples/coefficients_v2.json").read_text())


def written(write, *arguments, **keywords):
    write(stream := io.BytesIO(), *arguments, **keywords)
    return stream.getvalue()


def zipped(parts, method=zipfile.ZIP_STORED):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", method) as archive:
        for name, data in parts.items():
            archive.writestr(name, data)
    return stream.getvalue()


def npy(shape, descr="<f8"):
    header = {"descr": descr, "fortran_order": False, "shape": shape}
    return written(np.lib.format.write_array_header_1_0, header)


def sparse_npz(**changes):
    with zipfile.ZipFile(
        io.BytesIO(written(scipy.sparse.save_npz, scipy.sparse.csr_array(A)))
    ) as z:
        parts = {name: z.read(name) for name in z.namelist()}
    return zipped(
        parts | {f"{n}.npy": d for n, d in ({"y": written(np.save, y)} | changes).items()}
    )


def mat(place, value, version="5", **arrays):
    data = bytearray(written(scipy.io.savemat, arrays or {"A": A, "y": y}, format=version))
    struct.pack_into("<i", data, place, value)
    return bytes(data)


ZIP = zipped({"table": "x,y\n1,2\n"})
DAMAGED = {
    "mat data type": (mat(176, 0), "impossible type"),
    "mat data size": (mat(180, 2**31 - 1), "impossible size"),
    "mat name size": (mat(168, 1), "impossible size"),
    "mat complex flag": (mat(144, 0x806), "impossible size"),
    "mat cell count": (mat(164, 2**20, y=np.array(["a"], object), A=A), "impossible shape"),
    "mat 4 backwards": (mat(4, -1, "4"), "impossible size"),
    "npz flag": (sparse_npz(_is_array=npy((2**40,), "|b1")), "would not fit"),
    "npz pointers": (sparse_npz(indptr=written(np.save, [0, 10**9, 0, 0])), "pointers decrease"),
    "npz control codes": (sparse_npz(format=written(np.save, "\x1b[2J")), r"\x1b[2J"),
    "npz empty shape": (sparse_npz(shape=npy((2**40, 0))), "would not fit"),
    "npz blocks": (
        sparse_npz(
            format=written(np.save, "bsr"),
            data=written(np.save, np.ones((1, 2, 2))),
            indices=written(np.save, [0]),
            indptr=written(np.save, [0, 1]),
        ),
        "is damaged",
    ),
    "npy characters": (zipped({"y.npy": npy((1,), "<U1") + b"\xff" * 4}), "not Unicode"),
    "npy negative size": (zipped({"y.npy": npy((-1, 1))}), "negative size"),
    "npy long header": (b"\x93NUMPY\1\0\xff\xff" + b" " * 65535, "is damaged"),
    "zip offset": (ZIP[:-6] + struct.pack("<IH", 99, 0), "cannot be decompressed"),
    "zip of bzip2": (zipped({"y.npy": bytes(300_000)}, zipfile.ZIP_BZIP2), "would not fit"),
    "zip of lzma": (zipped({"y.npy": bytes(300_000)}, zipfile.ZIP_LZMA), "limit"),
}


@pytest.mark.parametrize("name", DAMAGED)
def test_damaged_files(name, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "most_characters", lambda: 200_000)
    data, cause = DAMAGED[name]
    (tmp_path / "f.mat").write_bytes(data)
    with pytest.raises(InputError) as caught:
        read_dataset(str(tmp_path / "f.mat"), request=Request("y"))
    assert cause in str(caught.value) and str(caught.value).isprintable()


@pytest.mark.parametrize("method", [zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_sound_members_are_still_read(method, tmp_path):
    (tmp_path / "f").write_bytes(zipped({"table": "x,y\n1,2\n"}, method))
    assert read_dataset(str(tmp_path / "f"), request=Request("y")).labels == [2]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("9" * 5000, "a number is too long"),
        ("[" * 100_000, "the lists too deep"),
        (json.dumps(MODEL | {"index_base": 1.0}), '"index_base" is invalid'),
        (json.dumps(MODEL | {"power": 1.5}), '"power" is invalid'),
    ],
    ids=["long", "deep", "base", "power"],
)
def test_damaged_coefficient_files(text, cause, tmp_path):
    (tmp_path / "f").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_model(str(tmp_path / "f"))


def test_a_long_run_of_digits_takes_linear_time(tmp_path):
    text = f"%%MatrixMarket matrix array real general\n1 1\n{'1' * 50_000}x\n"
    (tmp_path / "f").write_text(text)
    start = time.process_time()
    with pytest.raises(InputError, match="is not a number"):
        read_dataset(str(tmp_path / "f"))
    assert time.process_time() - start < 5


def test_a_sample_of_the_fuzzer(tmp_path):
    with parsers.prepared(tmp_path):
        found = [parsers.examine(*parsers.draw(0, number), tmp_path) for number in range(150)]
    assert [each for each in found if each[0] not in parsers.GOOD] == []
    assert min(Counter(outcome for outcome, _ in found).values()) > 10
