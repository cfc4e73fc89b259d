"""Untidy files give the clean file's data; broken ones name the line and the cause."""

import bz2
import gzip
import io
import lzma
import re
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from pdncg_jax._cli import limits
from pdncg_jax._cli.dataset import align, read_dataset
from pdncg_jax._cli.errors import InputError
from pdncg_jax._cli.matrix_market import parse_matrix_market

SAMPLES = Path(__file__).parents[1] / "samples"
SVMLIGHT, MATRIX, RHS = (SAMPLES / name for name in ("classes.svm", "matrix.mtx", "rhs.mtx"))
A = scipy.io.mmread(MATRIX, spmatrix=False).toarray()
b = scipy.io.mmread(RHS, spmatrix=False).ravel()
y = np.loadtxt(SVMLIGHT, usecols=0)
BANNER = "%%MatrixMarket matrix coordinate real general\n"


@pytest.fixture
def save(tmp_path):
    def write(contents, name="data"):
        (tmp_path / name).write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return str(tmp_path / name)

    return write


def zipped(text, names=("data.txt",)):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name in names:
            archive.writestr(name, text)
    return buffer.getvalue()


def dense(matrix):
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


SAVED_AS = {
    "clean": lambda text: text,
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf16 unmarked": lambda text: text.encode("utf-16-be"),
    "utf32": lambda text: text.encode("utf-32"),
    "code page": lambda text: text.replace("\n", "\n# Größe\n", 3).encode("cp1252"),
    "blank lines": lambda text: "\n" + text.replace("\n", " \n\t\n"),
    "comments": lambda text: "# title\n" + text.replace("5\n", "5 # note: 1,5\n"),
    "no last newline": lambda text: text.rstrip() + " ",
    "dos end": lambda text: text + "\x1a",
    "tabs": lambda text: text.replace(" ", "\t"),
    "typeset": lambda text: text.replace(" ", "\u00a0").replace("-", "\u2212"),
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "zip": zipped,
}


@pytest.mark.parametrize("change", SAVED_AS.values(), ids=SAVED_AS)
def test_saving_differently_changes_nothing(change, save):
    data = read_dataset(save(change(SVMLIGHT.read_text())))
    assert_array_equal(dense(data.matrix), A)
    assert_array_equal(data.labels, y)
    data = read_dataset(save(change(MATRIX.read_text())), save(change(RHS.read_text()), "rhs"))
    assert_array_equal(dense(data.matrix), A)
    assert_array_equal(data.labels, b)


@pytest.mark.parametrize("base", [0, 1])
@pytest.mark.parametrize("order", [1, -1])
def test_qid_and_any_order_and_base_of_indices(base, order, save):
    rows = ([f"{j + base}:{row[j]}" for j in np.flatnonzero(row)[::order]] for row in A)
    text = "".join(f"{label} qid:7 {' '.join(row)}\n" for label, row in zip(y, rows, strict=True))
    data = read_dataset(save(text))
    assert_array_equal(dense(data.matrix), A)
    assert data.index_base == base


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1 1:2 1:3", "index 1 appears twice"),
        ("1 -1:2", "index -1 is negative"),
        ("1 1:2,5", "'2,5' has a comma"),
        ("1,2 1:2", "the label '1,2' has a comma"),
        ("1 1:nan", "not finite"),
        ("1 1:1e999", "not finite"),
        ("inf 1:1", "the label 'inf' is not finite"),
        ("1 1:", "'1:' is not of the form index:value"),
        ("1 0.5 0.25", "not of the form index:value"),
        ("1,0.5,0.25", "looks like CSV"),
        ("spam 1:1", "the label 'spam' is not a number"),
        ("1:1 2:1", "not with a label"),
        ("1 1:1\0 2:1", "binary data"),
        ("1 2147483647:1", "would not fit .*the limit is"),
        ("1 99999999999999999999:1", "would not fit"),
    ],
)
def test_broken_svmlight(line, cause, save):
    file = save(f"# title\r\n1 2:1 1:1\r\n\r\n{line}\r\n-1 1:1\r\n")
    with pytest.raises(InputError, match=f"^{re.escape(file)}, line 4: .*{cause}"):
        read_dataset(file)


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        (b"", "holds no data"),
        (b"# only a comment\n", "holds no data"),
        (gzip.compress(b"1 1:1\n" * 50)[:-9], "cut short"),
        (lzma.compress(b"1 1:1\n" * 50)[:-9], "cut short"),
        (zipped("1 1:1", names=("a", "b")), "of 2 files"),
        ("1 1:1\n".encode("utf-16")[:-1], "broken UTF-16"),
        (BANNER + "1 1 1\n1 1 1\n", "needs its right-hand side"),
    ],
    ids=range(7),
)
def test_unusable_files(contents, cause, save):
    with pytest.raises(InputError, match=cause):
        read_dataset(save(contents))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("array real general\n2 2\n1\n+2.\n.3E+1\n4D-1", [[1, 3], [2, 0.4]]),
        ("array integer symmetric\n2 2\n1\n2\n3", [[1, 2], [2, 3]]),
        ("array real skew-symmetric\n2 2\n5", [[0, -5], [5, 0]]),
        ("coordinate integer general\n1 2 1\n1 2 2.5", [[0, 2.5]]),
        ("coordinate real general\n1 2 2\n1 2 1\n% between\n1 2 2", [[0, 3]]),
        ("Coordinate Pattern Symmetric\n  2  2  2\n2 1\n  2 2", [[0, 1], [1, 1]]),
        ("coordinate real symmetric\n2 2 1\n1 2 7", [[0, 7], [7, 0]]),
        ("coordinate real general\n1 2 0", [[0, 0]]),
    ],
)
def test_kinds_of_matrix_market(text, expected):
    matrix = parse_matrix_market(f"%%MatrixMarket matrix {text}\n".encode(), "file")
    assert_array_equal(dense(matrix), expected)


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        (BANNER + "2 2 2\n1 1 1\n\n2 2 1,5", 5, "has a comma"),
        (BANNER + "2 2 1\n1 1 1 7", 3, "not of the form 'row column value'"),
        (BANNER + "2 2 1\n1 1", 3, "not of the form"),
        (BANNER + "2 2 1\n1 1 NaN", 3, "not finite"),
        (BANNER + "2 2 1\n1 1 1e999", 3, "not finite"),
        (BANNER + "% note\n2 2 1\n0 1 1", 4, "the row '0' is not a whole number from 1 to 2"),
        (BANNER + "2 2 1\n1 3 1", 3, "the column '3'"),
        (BANNER + "2 2 2\n1 1 1", 2, "calls for 2 entries, but the file has 1"),
        (BANNER + "2 2 1\n1 1 1\n2 2 1", 2, "calls for 1 entries, but the file has 2"),
        (BANNER + "2 2\n1 1 1", 2, "is not the size"),
        (BANNER + "0 2 0", 2, "empty"),
        (BANNER, 1, "no size"),
        (BANNER + "2 9000000000 1\n1 1 1", 2, "would not fit"),
        (BANNER + "2 2 9000000000000\n1 1 1", 2, "would not fit"),
        (BANNER.replace("coordinate", "array") + "2000000 2000000\n1", 2, "would not fit"),
        (BANNER.replace("real", "complex") + "1 1 1\n1 1 1 1", 1, "'complex' is not supported"),
        (BANNER.replace("general", "symmetric") + "2 2 2\n2 1 1\n1 2 1", 4, "mirror image"),
        (BANNER.replace("general", "symmetric") + "2 3 1\n2 1 1", 2, "cannot be 2 x 3"),
    ],
    ids=range(18),
)
def test_broken_matrix_market(text, line, cause):
    with pytest.raises(InputError, match=f"^file, line {line}: .*{cause}"):
        parse_matrix_market(f"{text}\n".encode(), "file")


def test_right_hand_sides(save):
    plain = "".join(f"{value}\n" for value in b)
    assert_array_equal(read_dataset(str(MATRIX), save(plain)).labels, b)
    as_row = RHS.read_text().replace("30 1", "1 30")
    assert_array_equal(read_dataset(str(MATRIX), save(as_row)).labels, b)
    with pytest.raises(InputError, match=r"has 31 values, but .* has 30 rows"):
        read_dataset(str(MATRIX), save(plain + "1\n"))
    with pytest.raises(InputError, match="line 2, column 1: 'b' is not a number"):
        read_dataset(str(MATRIX), save("1\nb\n" + plain))
    with pytest.raises(InputError, match="has one column"):
        read_dataset(str(MATRIX), str(MATRIX))


def test_files_that_count_differently_are_not_guessed_at(save):
    from_zero = read_dataset(save("1 1:1\n1 0:1 2:1\n", "zero"))
    from_one = read_dataset(save("1 1:1\n1 3:1\n", "one"))
    with pytest.raises(InputError, match="zero, line 2: has index 0"):
        align(from_zero, index_base=1, columns=3, stated=False)
    with pytest.raises(InputError, match="one, line 2: seems to count from 1"):
        align(from_one, index_base=0, columns=3, stated=False)
    with pytest.raises(InputError, match="line 2: has index 0, but --index-base is 1"):
        read_dataset(from_zero.file, index_base=1)


def test_limits_follow_the_memory(save, monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 256_000)
    assert read_dataset(save("1 1000:1")).matrix.shape == (1, 1000)
    with pytest.raises(InputError, match="the limit is 1,000"):
        read_dataset(save("1 1001:1"))
    with pytest.raises(InputError, match="the limit is 64,000"):
        read_dataset(save(gzip.compress(b"1 1:1\n" * 20_000)))


def test_missing_scikit_learn_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.datasets", None)
    with pytest.raises(InputError, match=r"pdncg-jax\[sklearn\]"):
        read_dataset(str(SVMLIGHT))
