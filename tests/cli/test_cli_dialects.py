"""A file is read in one way, settled once and remembered, and no row is lost in silence."""

import gzip
import io
import json
import struct
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from pdncg_jax._cli.dataset import read_dataset
from pdncg_jax._cli.errors import InputError
from pdncg_jax._cli.main import main
from pdncg_jax._cli.model import FittedModel
from pdncg_jax._cli.model_file import format_model
from pdncg_jax._cli.request import Dialect, Request

A, y = np.array([[1.5, -2], [3, 4.25], [5, 600]]), np.array([0.5, 7, 2])
FRAME = pd.DataFrame({"a": A[:, 0], "b": A[:, 1], "y": y})


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(contents, name="data"):
    """In text, a slash ends a line."""
    if isinstance(contents, str):
        contents = contents.replace("/", "\n").encode()
    Path(name).write_bytes(contents)
    return name


def read(contents, name="data", rhs=None, stated=None, **request):
    request = Request(None if rhs else "y", stated=stated or Dialect())._replace(**request)
    return read_dataset(save(contents, name), rhs and save(rhs, "rhs"), request=request)


def savetxt(array, **options):
    np.savetxt(stream := io.BytesIO(), array, **options)
    return stream.getvalue()


@pytest.fixture
def predict(capsys):
    """Predicts with a model that sums the features of the `training` table."""

    def call(training, contents, options="", name="data", **request):
        data = read(training, "train", **request)
        width = data.matrix.shape[1]
        fields = {"target": data.target, "names": data.names, "dialect": data.dialect}
        fields |= {"indices": list(range(1, width + 1)), "coefficients": [1] * width}
        model = FittedModel("least_squares", 1, 0, None, False, True, width, 1, None, 0, **fields)
        Path("model").write_text(format_model(model))
        status = main(
            f"{save(contents, name)} --model model --predict out --json {options}".split()
        )
        out, err = capsys.readouterr()
        if status:
            assert status == 2 and len(err.splitlines()) == 1 and not Path("out").exists()
            return err
        return np.loadtxt("out", ndmin=1).tolist(), json.loads(out).get("note", "")

    return call


WRITTEN = {
    "numpy": savetxt(FRAME, header="a b y"),
    "numpy, commas": savetxt(FRAME, header="a,b,y", delimiter=","),
    "numpy, commas above": savetxt(FRAME, header="a, b, y"),
    "numpy, commas below": savetxt(FRAME, header="a b y", delimiter=","),
    "numpy, notes": savetxt(FRAME, header="y by a and b\na b y", footer='the "end, 1 2'),
    "numpy, units": savetxt(FRAME, header="a,b,y\ny in kg", delimiter=","),
    "numpy, spaces and units": savetxt(FRAME, header="a b y\ny in kg"),
    "pandas, backslashes": FRAME.set_axis(['say \\"hi\\"', "C:\\", "d"]).to_csv(sep="\t"),
    "pandas, two lines": FRAME.set_axis(
        pd.MultiIndex.from_arrays([["#1"] * 3, ["p\nq"] * 3])
    ).to_csv(),
    "pandas": FRAME.to_csv(),
    "pandas, times": FRAME.set_axis([0.5, -1, 2]).to_csv(),
    "pandas, two levels": FRAME.set_axis(pd.MultiIndex.from_arrays([["p", "q", "r"], y])).to_csv(),
    "pandas, twice": pd.read_csv(io.StringIO(FRAME.to_csv())).to_csv(),
    "pandas, printed": FRAME.to_string(),
    "pandas, spaces": FRAME.to_csv(sep=" ", decimal=",", index=False),
    "pandas, spaces and index": FRAME.to_csv(sep=" "),
    "R": '"a" "b" "y"/"1" 1.5 -2 0.5/"2" 3 4.25 7/"3" 5 6e+02 2',
    "R, commas": '"a","b","y"/"1",1.5,-2,0.5/"2",3,4.25,7/"3",5,600,2',
    "R, escapes": '"a" "b" "y"/"the \\"one\\"" 1.5 -2 0.5/"2" 3 4.25 7/"3" 5 600 2',
    "R, unquoted": "a\tb\ty/g1\t1.5\t-2\t0.5/g2\t3\t4.25\t7/g3\t5\t600\t2",
    "R, csv2": '"";"a";"b";"y"/"1";1,5;-2;0,5/"2";3;4,25;7/"3";5;600;2',
    "comments": "# run 2, of 3/a b y/1.5 -2 0.5 # odd, this/# 1 2/3 4.25 7#ok/5 600 2",
    "gnuplot": "#a b y/1.5 -2 0.5/3 4.25 7/5 600 2",
    "a date as title": "Measured May 3, 2024/a b y/1.5 -2 0.5/3 4.25 7/5 600 2",
    "a title with a name": "Yield of y/a b y/# y is yield/1.5 -2 0.5/3 4.25 7/5 600 2",
    "a title of numbers": "Run 3 of 5; 1,2,3/a b y/1,5 -2 0,5/3 4,25 7/5 600 2",
    "separators at the ends": "a,b,y/1.5,-2,0.5,/3,4.25,7,/5,600,2,",
}


@pytest.mark.parametrize("contents", WRITTEN.values(), ids=WRITTEN)
def test_tables_as_programs_write_them(contents):
    data = read(contents)
    assert [name.lstrip("#") for name in data.names] == ["a", "b"]
    assert_array_equal(np.column_stack([data.matrix, data.labels]), FRAME)


@pytest.mark.parametrize(
    ("features", "responses"),
    [
        (savetxt(A), savetxt(y)),
        (savetxt(A, delimiter=",", header="made by hand"), savetxt(y[None])),
        (pd.DataFrame(A).to_csv(), pd.Series(y).to_csv()),
        (pd.DataFrame(A).to_csv(index=False), pd.Series(y).to_csv(index=False)),
        (FRAME[["a", "b"]].to_csv(index=False), FRAME.y.to_csv(index=False)),
        ('"V1" "V2"/"1" 1.5 -2/"2" 3 4.25/"3" 5 600', '"x"/"1" 0.5/"2" 7/"3" 2'),
        ("1,5;-2/3;4,25/5;600", "0,5/7/2"),
    ],
    ids=range(7),
)
def test_features_and_responses_in_two_files(features, responses):
    data = read(features, rhs=responses)
    assert_array_equal(np.column_stack([data.matrix, data.labels]), FRAME)


def test_the_count_of_rows_shows_a_header_over_words():
    for text in ("no/yes/no", "class/no/yes/no", ",class/0,no/1,yes/2,no"):
        assert read("0 1/2 3/4 5", rhs=text).labels.tolist() == ["no", "yes", "no"]
    for text in ("no/no/yes/no", "0/1/2/3"):
        with pytest.raises(InputError, match="has 4 values, but data has 3 rows"):
            read("0 1/2 3/4 5", rhs=text)
    with pytest.raises(InputError, match="either --target or --rhs"):
        read("a,y/1,2", rhs="2", target="y")
    with pytest.raises(InputError, match="has 2 columns"):
        read("0 1/2 3/4 5", rhs="0,5/1,3/2,7")


@pytest.mark.parametrize(
    ("features", "responses", "first", "note"),
    [
        ("0,1/1,0/0,5", "0/7/8", [1, 0], "line 1 of data was taken to name"),
        ("400,410/1.5,2.5/3,4", "0/7/8", [1.5, 2.5], "line 1 of data was taken to name"),
        ("400,410/1,2/3,4", "y/7/8", [1, 2], "was taken for names, to match"),
        ("0,1/2,3", "7/8", [0, 1], "was taken for data, to match"),
        ("0 1/2 3", "7/8", [0, 1], "was taken for data, not for names"),
        (",a,b/5,1,0/6,0,1", ",y/0,7/1,8", [1, 0], "have other names, and were paired by position"),
    ],
)
def test_a_doubtful_pairing_of_two_files_is_noted(features, responses, first, note):
    data = read(features, rhs=responses)
    assert (data.matrix[0].tolist(), data.labels.tolist()) == (first, [7, 8])
    assert note in "; ".join(data.notes)


def test_a_first_row_that_may_be_names_is_noted_until_an_option_settles_it():
    files = {"contents": "400,410/1.5,0/3,4", "rhs": "0/7/8"}
    assert "(see --header)" in read(**files).notes[-1]
    assert read(**files, stated=Dialect(header=True)).labels.tolist() == [7, 8]
    assert read("a,b/1,2/3,4", rhs="7/8").notes == ()


def test_rows_in_two_orders_are_refused():
    with pytest.raises(InputError, match="in another order"):
        read(",a/5,1/6,0", rhs=",y/6,7/5,8")


def test_labels_of_several_words():
    for labels in (["Iris setosa", "Rosa canina"], ["ham", "not spam"], ["class 1", "class 2"]):
        for head in ([], ["kind"]):
            assert read("a/1/2", rhs="/".join(head + labels)).labels.tolist() == labels


def test_columns_of_t_and_f():
    assert read("a,b,y/T,1,2/F,0,3").matrix.tolist() == [[1, 1], [0, 0]]
    for text, line in [("0.3,1/T,2", 3), ("T,1/0.3,2", 2), ("F,1/M,2", 3)]:
        with pytest.raises(InputError, match=f"line {line}, column 'a': '[TM]' is not a number"):
            read(f"a,y/{text}")


@pytest.mark.parametrize("name", ["data", "data.csv"])
@pytest.mark.parametrize("separator", ",; \t")
def test_times_are_not_svmlight(name, separator):
    rows = "8:30,1,2/9:15,3,4".replace(",", separator)
    named = read(separator.join("tay") + "/" + rows, name, ignore=("t",))
    bare = read(rows, name, stated=Dialect(header=False), target="3", ignore=("1",))
    assert named.matrix.tolist() == bare.matrix.tolist() == [[1], [3]]


def test_a_name_settles_a_doubt_but_not_a_certainty():
    assert read("1 1:2/0 2:3", "data.csv").format == "svmlight"
    assert read("a,y/1,2", "data.svm").format == "table"
    assert read("1 8:30/0 9:15", "data.tsv", stated=Dialect(header=False), target="1",
                categorical=("2",)).format == "table"  # fmt: skip
    with pytest.raises(InputError, match="line 1: the label 'title' is not a number"):
        read("title/1 1:2", "data.svm.gz")
    with pytest.raises(InputError, match="no %%MatrixMarket banner"):
        read("2 2 1/1 1 5", "data.mtx", rhs="1/2")


def test_words_are_not_signatures():
    text = "n,a,y/" + "x" * 250 + "mustard,1,2/oil,3,4"
    assert text[257:262] == "ustar"
    assert read(text, ignore=("n",)).labels.tolist() == [2, 4]
    assert read("BZh9,y/1,2").names == ["BZh9"]
    with tarfile.open(fileobj=(stream := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("table"))
    with pytest.raises(InputError, match="is a tar archive"):
        read(stream.getvalue())


@pytest.mark.parametrize("name", ["data.mat", "data.MAT.gz", "data"])
@pytest.mark.parametrize("order", "<>")
def test_matlab_version_4(name, order):
    contents = b"".join(
        struct.pack(f"{order}5i2s", 1000 * (order == ">"), *array.shape, 0, 2, label)
        + array.astype(f"{order}f8").tobytes("F")
        for label, array in [(b"X", A), (b"y", y[:, None])]
    )
    data = read(gzip.compress(contents) if name.endswith("gz") else contents, name)
    assert_array_equal(np.column_stack([data.matrix, data.labels]), FRAME)


def test_an_array_is_not_guessed_in_silence():
    def mat(**arrays):
        scipy.io.savemat(stream := io.BytesIO(), arrays | {"y": y[:, None]})
        return read(stream.getvalue())

    for other in (y[:, None], y[None]):
        with pytest.raises(InputError, match=r"'X' has 2 rows.*transpose it"):
            mat(X=A.T, id=other)
    with pytest.raises(InputError, match="'id', 'X'; choose one with --matrix"):
        mat(X=A[:2], id=y[:, None])
    assert "taken from 'X'" in mat(X=A, W=A.T, id=y[:, None]).notes[0]
    assert mat(X=A, n=3).notes == ()


def test_code_pages():
    text = "a,y\n1,да\n2,нет\n"
    assert "read as cp1252 (see --encoding)" in read(text.encode("cp1251")).notes[0]
    for name in ("cp1251", "shift_jis", "utf-16-le"):
        data = read(text.encode(name), stated=Dialect(encoding=name))
        assert (data.labels.tolist(), data.notes) == (["да", "нет"], ())
    assert len(set(read(b"a,y\n1,x\x81\n2,x\x8d\n").labels)) == 2
    assert read("a;y\n1\xa0200;1\n".encode("cp1252")).matrix == 1200
    with pytest.raises(InputError, match="line 2: is broken UTF-8"):
        read(text.encode("cp1251"), stated=Dialect(encoding="utf-8"))


def test_the_encoding_is_remembered(predict):
    training, stated = "вес,y\n1,2\n".encode("cp1251"), Dialect(encoding="cp1251")
    for name in ("cp1251", "utf-8", "utf-16"):
        assert predict(training, "вес\n7\n".encode(name), stated=stated) == ([7], "")


GERMAN, ENGLISH = "a;y/1.200;12,0/950;9,5", 'a,y/"1,200",12.0/950,9.5'


@pytest.mark.parametrize(
    ("training", "contents", "value"),
    [
        (GERMAN, "a;y/1.200;", 1200),
        (GERMAN, "a/1.200", 1200),
        (GERMAN, "a/1,200", 1.2),
        (GERMAN, "a,y/1.200,", 1.2),
        (ENGLISH, 'a,y/"1,200",', 1200),
        (ENGLISH, "a;y/1.200;", 1.2),
        ("a;y/1;2", "a;b/1.200;0,5", 1200),
    ],
)
def test_a_doubtful_number_is_read_as_in_training_with_a_note(training, contents, value, predict):
    values, note = predict(training, contents)
    assert values == [value] and f"was read as {value}" in note and "--decimal" in note


def test_a_file_that_plainly_differs_is_read_in_its_own_way(predict):
    assert predict(GERMAN, "a;y/1.200;/0.5;") == ([1.2, 0.5], "")
    assert predict(ENGLISH, "a;y/1.200;/0,5;") == ([1200, 0.5], "")
    assert predict(GERMAN, "a;y/1.200;", "--decimal point") == ([1.2], "")


@pytest.mark.parametrize(
    ("training", "contents", "cause"),
    [
        (GERMAN, "a;b/1.200;0.5", "pass --decimal"),
        (GERMAN, "a\ty/1.200\t", "pass --decimal"),
        (ENGLISH, "a;y/1,200;", "pass --decimal"),
        (ENGLISH, "a;y/1.200;/1,200;", "line 3, column 'a': .*pass --decimal"),
        ("a,b,y/1,2,3", "a,b,y/900,2,/1,200,3,", "line 3: has 4 cells"),
        ("a,b,y/1,2,3", "a,b,y/1,200,3,/900,2,", "line 2: has 4 cells"),
        ("a,b,y/1,2,3", "a,b,y/1,200,3,", "line 2: has 4 cells"),
        ("a,b,y/1,2,3", "a,b/1,200,3/2,400,5", "line 2: has 3 cells"),
        ("a,b,y/1,2,3", "a,b,y,/900,2,,/1,200,3,,", "line 3: has 5 cells"),
        ("a,b,y/1,2,3", "a,b,y/900,2,/1,2", "line 3, column 'y': the row ends"),
        ("a,y/1,2", 'a/1/""/3', "line 3, column 'a': the value is missing"),
        ("a,y/1,2", "a/1,2/3,4", "line 2: has 2 cells"),
        ("a;b;y/1;2;3", "a;b/1;2;3", "line 2: has 3 cells"),
        ("a,y/1,2", "1/2/3", "--no-header"),
    ],
)
def test_what_could_be_misread_is_refused(training, contents, cause, predict):
    with pytest.raises(InputError, match=cause):
        raise InputError(predict(training, contents))


def test_a_column_that_is_ignored_still_shows_the_decimal_mark():
    assert read("a;b;y/1.200;0,5;3", ignore=("b",)).matrix == 1200
    assert read("a;b;y/1,5;3.11;3", ignore=("b",)).matrix == 1.5
    assert read("a;y/" + "1.200;1/" * 300 + "2;0,5").matrix[0] == 1200


@pytest.mark.parametrize(
    ("contents", "values", "note"),
    [
        ('id,a/"# 1",1/No 2,3', [1, 3], ""),
        ("id,a/#1,1/2,3", [1, 3], ""),
        ("id,a/# 1,1/No 2,3", [1, 3], "line 2 starts with '#', but was read as data"),
        ("id,a/# 1,1/# 2,3", [1, 3], "line 2 starts with '#', but was read as data"),
        ("id,a/No 1,1/# checked, twice/No 2,3", [1, 3], "line 3 was skipped"),
        ("a,b/1,1/3,1/# 5,1", [1, 3], "line 4 was skipped"),
        ("a,b/1,1/,/3,1", [1, 3], "line 3 was skipped"),
        ("a,b/1,1/3,1/,", [1, 3], "line 4 was skipped"),
        ("a/1//3", [1, 3], "line 3 was skipped"),
        ("a,b/1,1//3,1//", [1, 3], ""),
        ('a,b/1,"/2,"/3,x', [1, 3], "quotation marks join the lines 2 to 3"),
        ("a;b/1;1;0/2;3;0", [1, 3], "was taken to name the rows"),
        ("Rows,2/a,b/1,1/3,1", [1, 3], "above line 2 was taken for a title"),
    ],
)
def test_no_row_is_dropped_in_silence(contents, values, note, predict):
    found, said = predict("a,y/1,2", contents)
    assert found == values and note in said and bool(note) == bool(said)


def test_names_that_are_numbers(predict):
    training = "400,410,420,y/1,2,3,4"
    for header in ("400,410,420", "420,400,410", "400.0,410.0,420.0"):
        assert predict(training, f"{header}/1,2,3/4,5,6") == ([6, 15], "")
    assert read("400,410,420/1,2,3", target="420").labels == 3


def test_a_table_without_a_header(predict):
    assert predict("a,y/1,2", "1/2/3", "--no-header") == ([1, 2, 3], "")
    assert predict(GERMAN, "1,5/2,5", "--no-header") == ([1.5, 2.5], "")
    assert predict("a;b;y/1;2;3", "1,5/2,5", "--no-header") == ([6, 7], "")
    fitted = {"stated": Dialect(header=False), "target": "1", "ignore": ("2",)}
    for contents in ("1,2/3,4", "9,p,1,2/9,q,3,4", ",p,1,2/,q,3,4", "a,b/1,2/3,4"):
        assert predict("9,p,1,2", contents, **fitted)[0] == [3, 7]
    values, note = predict("9,p,1,2", "0,1/1.5,2.5", **fitted)
    assert values == [1, 4] and "(see --header)" in note
    assert predict("9,p,1,2", "0,1/1.5,2.5", "--header", **fitted) == ([4], "")
    Path("out").unlink()
    assert "'x' is not a number" in predict("9,p,1,2", "1,x/3,4", **fitted)


def test_a_file_of_responses_alone_is_not_scored(capsys):
    save("1 1:1/2 1:2/4 2:1", "train"), save("a,y/1,2/2,3", "table"), save("1/2/3", "only")
    for command in ("train", "table --target y"):
        assert main(f"{command} --tau 1 --test only".split()) == 2
        assert "pdncg: only: " in capsys.readouterr().err


def test_blank_rows_of_svmlight_are_remarked_on():
    data = read("1:1//2:1", unlabelled=True)
    assert_allclose(data.matrix.toarray(), np.eye(2))
    assert "line 2 is empty" in data.notes[0]
