"""Tables and files of arrays give the clean data, or one line that says where the fault is."""

import gzip
import io
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_array_equal

from pdncg_jax._cli import limits
from pdncg_jax._cli.dataset import read_dataset
from pdncg_jax._cli.errors import InputError
from pdncg_jax._cli.request import Dialect, Request, Training

HEAD = "age,dose µg,weight,outcome\n"
BODY = "31,1.5,-1200.25,yes\n45,0.25,3400.5,no\n52,2.125,1800,yes\n"
TABLE = HEAD + BODY
A = np.array([[31, 1.5, -1200.25], [45, 0.25, 3400.5], [52, 2.125, 1800]])
NAMES, WORDS, y = ["age", "dose µg", "weight"], ["yes", "no", "yes"], np.array([1.0, 0, 2])
GERMAN = TABLE.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def call(contents, target="outcome", name="data", rhs=None, **request):
        (tmp_path / name).write_bytes(contents.encode() if isinstance(contents, str) else contents)
        if rhs is not None:
            (tmp_path / "rhs").write_bytes(rhs)
            rhs = str(tmp_path / "rhs")
        stated = Dialect(**{n: request.pop(n) for n in Dialect._fields if n in request})
        known = request.pop("names", None)
        request |= {"stated": stated, "training": known and Training(len(known), known)}
        return read_dataset(str(tmp_path / name), rhs, request=Request(target, **request))

    return call


def each_line(change, text=TABLE):
    return "".join(f"{change(line)}\n" for line in text.splitlines())


SAVED_AS = {
    "clean": TABLE,
    "tabs": TABLE.replace(",", "\t"),
    "semicolons": TABLE.replace(",", ";"),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1200", "1.200").replace("1800", "1.800"),
    "thousands spaces": GERMAN.replace("3400", "3\u00a0400"),
    "thousands commas": TABLE.replace("1800", '"1,800"'),
    "quoted decimal commas": each_line(lambda line: '"' + line.replace(";", '","') + '"', GERMAN),
    "aligned": TABLE.replace(",", "   ").replace("dose µg", '"dose µg"'),
    "spaces": TABLE.replace(",", " , "),
    "byte-order mark": TABLE.replace("\n", "\r\n").encode("utf-8-sig"),
    "code page": TABLE.encode("cp1252"),
    "gzip": gzip.compress(TABLE.encode("utf-16")),
    "empty rows": "\n,,,\n" + TABLE.replace("\n", "\n,,,\n \n"),
    "title": '"The" outcome, by dose\n\nExported 12:30\nTarget,outcome\nRows,3,,\n' + TABLE,
    "groups above": "inputs,,,outcome\n" + TABLE,
    "hint": "sep=;\n" + GERMAN,
    "comments": "# " + TABLE.replace("no\n", "no\n# checked, twice\n"),
    "fence": f"```csv\n{TABLE}```\n",
    "last column empty": each_line(lambda line: line + ","),
    "row names": "," + HEAD + each_line(lambda line: f"{line[:2]},{line}", BODY),
    "response first": each_line(lambda line: ",".join(line.rsplit(",", 1)[::-1])),
    "capitals": TABLE.replace("outcome", "Outcome "),
}


@pytest.mark.parametrize("contents", SAVED_AS.values(), ids=SAVED_AS)
def test_saving_differently_changes_nothing(contents, read):
    data = read(contents)
    assert_array_equal(data.matrix, A)
    assert (data.names, data.labels.tolist()) == (NAMES, WORDS)


def test_columns_are_taken_by_name(read):
    other = each_line(lambda line: ",".join(["note", *line.upper().split(",")[::-1]]))
    assert_array_equal(read(other, names=NAMES).matrix, A)
    data = read(TABLE, "age", ignore=("outcome",))
    assert_array_equal(np.column_stack([data.labels, data.matrix]), A)


def test_names_that_are_numbers_and_no_names(read):
    assert read("900,902,904,outcome\n" + BODY).names == ["900", "902", "904"]
    assert read("0,1,2,3\n" + BODY, "3").labels.tolist() == WORDS
    assert_array_equal(read(BODY, "4", header=False).matrix, A)
    with pytest.raises(InputError, match="--no-header"):
        read("5,3,1\n2,7,4\n", "3")


def test_an_ambiguous_comma_needs_the_option(read):
    text = "a;outcome\n7;1\n1,234;2\n"
    with pytest.raises(InputError, match=r"line 3, column 'a': .*--decimal"):
        read(text)
    assert [read(text, decimal=mark).matrix[1, 0] for mark in ("comma", "point")] == [1.234, 1234]


def test_truth_values_and_classes_called_none(read):
    data = read("a,b,outcome\nTrue,1,None\nFALSE,2,-\n")
    assert (data.matrix.tolist(), data.labels.tolist()) == ([[1, 1], [0, 2]], ["None", "-"])


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("1,,3,no", ", column 'dose µg': the value is missing"),
        ("1,2,NaN,no", ", column 'weight': 'NaN' is a missing value"),
        ("#N/A,2,3,no", ", column 'age': '#N/A' is a missing value"),
        ("1,2,1e999,no", ", column 'weight': '1e999' is not finite"),
        ("1,2 mg,3,no", ", column 'dose µg': '2 mg' is not a number"),
        ("1_0,2,3,no", ", column 'age': '1_0' is not a number"),
        ('1,"2,5",3,no', ", column 'dose µg': '2,5' does not have the decimal point"),
        ("1,2,3,", ", column 'outcome': the value is missing"),
        ("1,2,3,NA", ", column 'outcome': 'NA' is a missing value"),
        ("1,2,3,0", ", column 'outcome': '0' is a number among labels that are words"),
        ("1,2", ", column 'weight': the row ends after 2"),
        ("1,2,5,3,no", ": has 5 cells, but the table has 4"),
        ('1,2,3,"no', ": a quotation mark is unmatched"),
    ],
)
def test_broken_rows(row, cause, read):
    with pytest.raises(InputError, match=f"data, line 7{cause}"):
        read(f"title\n\n{TABLE}{row}\n{BODY}")


@pytest.mark.parametrize(
    ("contents", "request_", "cause"),
    [
        (TABLE, {"target": None}, "--target, from 'age', 'dose µg', 'weight', 'outcome'"),
        (TABLE, {"target": "price"}, "line 1: has no column 'price'"),
        (TABLE, {"target": "age"}, "line 2, column 'outcome': 'yes' is not a number.*--ignore"),
        (TABLE, {"names": ["age", "height"]}, "no column 'height', which the model has"),
        (TABLE.replace("weight", "age"), {}, "columns 1 and 3 are both called 'age'"),
        (TABLE.replace("weight", ""), {}, "line 2, column 3: holds a value, but has no name"),
        (HEAD + "years,µg,kg,class\n" + BODY, {}, "line 2, column 'age': 'years' is not"),
        (HEAD, {}, "no rows of data"),
        (BODY, {}, "no row that names its columns"),
    ],
    ids=range(9),
)
def test_unusable_tables(contents, request_, cause, read):
    with pytest.raises(InputError, match=cause):
        read(contents, **request_)


def saved(save, *args, **named):
    buffer = io.BytesIO()
    save(buffer, *args, **named)
    return buffer.getvalue()


def mat(compress=True, version="5", **arrays):
    return saved(scipy.io.savemat, arrays, do_compression=compress, format=version)


ARRAYS = {
    "npz": (saved(np.savez, X=A, outcome=y, X_test=A[:2], seed=1), y),
    "npz of words": (saved(np.savez_compressed, X=A, outcome=WORDS, names=NAMES), WORDS),
    "mat": (mat(X=A, outcome=y, n=3, title="abc"), y),
    "sparse mat": (mat(False, X=scipy.sparse.csc_array(A), outcome=y[:, None]), y),
    "mat of cells": (mat(X=A, outcome=np.array(WORDS, object)), WORDS),
    "mat of characters": (mat(X=A, outcome=WORDS), WORDS),
    "mat 4": (mat(version="4", X=A, outcome=y), y),
}


@pytest.mark.parametrize(("contents", "labels"), ARRAYS.values(), ids=ARRAYS)
def test_files_of_arrays(contents, labels, read):
    data = read(contents, name="data.mat")
    assert_array_equal(scipy.sparse.csr_array(data.matrix).toarray(), A)
    assert data.labels.tolist() == list(labels)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "dia", "bsr"])
def test_a_sparse_npz_with_its_right_hand_side(layout, read):
    matrix = saved(scipy.sparse.save_npz, scipy.sparse.csr_array(A).asformat(layout))
    data = read(matrix, None, rhs=saved(np.save, y))
    assert_array_equal(data.matrix.toarray(), A)
    assert_array_equal(data.labels, y)


def test_of_two_matrices_one_must_be_named(read):
    contents = saved(np.savez, X=A, Z=-A, outcome=y)
    with pytest.raises(InputError, match="'X', 'Z'; choose one with --matrix"):
        read(contents)
    assert_array_equal(read(contents, matrix="Z").matrix, -A)


def sparse_parts(**change):
    parts = {"format": "csr", "shape": [3, 3], "data": y, "indices": [0, 1, 2], "indptr": range(4)}
    return saved(np.savez, outcome=y, **parts | change)


def stating(shape):
    """An archive whose matrix has this shape in its header, and no data."""
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    buffer = io.BytesIO(saved(np.savez, outcome=y))
    with zipfile.ZipFile(buffer, "a") as archive:
        archive.writestr("X.npy", saved(np.lib.format.write_array_header_1_0, header))
    return buffer.getvalue()


BROKEN = {
    "only pickle reads": saved(np.savez, X=A.astype(object), outcome=y),
    "row 2, column 3 of 'X', 'nan' is a missing": mat(X=np.where(A > 3000, np.nan, A), outcome=y),
    "row 2 of 'outcome', 'inf' is not finite": mat(X=A, outcome=[1, np.inf, 2]),
    "not a matrix of real numbers": mat(X=A * 1j, outcome=y),
    "no array 'outcome'; it has 'X', 'y'": mat(X=A, y=y),
    "not one column": mat(X=A, outcome=A),
    "transpose it": mat(X=A[:2], outcome=y),
    "damaged or cut short": mat(X=A, outcome=y)[:-9],
    "-v7": b"MATLAB 7.3".ljust(124) + b"\0\2IM",
    "damaged": sparse_parts(indices=[0, 1, 7]),
    "3 x 99,999,999,999, would not fit": sparse_parts(shape=[3, 10**11 - 1]),
    "entries of 'X' would not fit": stating((10**6, 10**6)),
}


@pytest.mark.parametrize(("cause", "contents"), BROKEN.items(), ids=range(len(BROKEN)))
def test_unusable_arrays(cause, contents, read):
    with pytest.raises(InputError, match=cause):
        read(contents)


def test_the_size_limits_hold(read, monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 256_000)
    assert read("a,outcome\n" + "1,2\n" * 1000).matrix.shape == (1000, 1)
    wide = ",".join(f"c{k}" for k in range(20)) + ",outcome\n" + ("1," * 20 + "2\n") * 401
    hollow = mat(X=scipy.sparse.csc_array(np.ones((100, 100))), outcome=np.ones(100))
    for contents, limit in [
        ("a,outcome\n" + "1,2\n" * 1001, "1,000"),
        (wide, "8,000"),
        (saved(np.savez_compressed, X=np.zeros((3, 1001)), outcome=y), "1,000"),
        (hollow, "64,000"),
    ]:
        with pytest.raises(InputError, match=f"the limit is {limit}"):
            read(contents)


def test_a_row_of_totals_is_not_data(read):
    rows = ",x,outcome\nShell,1,4\nEni,2,5\nTotal,{},9\n"
    assert len(read(rows.format(7)).labels) == 3
    with pytest.raises(InputError, match="line 4: holds the totals"):
        read(rows.format(3))


def test_a_gap_among_truth_values_is_not_blamed_on_the_column(read):
    with pytest.raises(InputError, match=r"fill it in, or remove the row$"):
        read("x,smoker,outcome\n1,true,2\n3,,4\n")
