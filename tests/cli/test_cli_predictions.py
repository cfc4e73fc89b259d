"""The command carries a model from one file to another, whatever their formats."""

import csv
import importlib.metadata
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose
from sklearn import datasets, linear_model

from pdncg_jax import cross_validate, least_squares
from pdncg_jax._cli import limits
from pdncg_jax._cli.main import main

SAMPLES = Path(__file__).parents[1] / "samples"
A = scipy.io.mmread(SAMPLES / "matrix.mtx", spmatrix=False).toarray()
b = scipy.io.mmread(SAMPLES / "rhs.mtx", spmatrix=False).ravel()
WORDS = np.where(np.loadtxt(SAMPLES / "classes.svm", usecols=0) > 0, "well", "ill")
FRAME = pd.DataFrame(A, columns=["a_1", "b", "c", "d", "e", "f"])
LASSO = linear_model.Lasso(3 / 30, tol=1e-14).fit(A, b)
SAGA = {"solver": "saga", "tol": 1e-11, "max_iter": 10**6, "random_state": 0}
LOGISTIC = linear_model.LogisticRegression(l1_ratio=1, **SAGA).fit(A, WORDS)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(SAMPLES, tmp_path / "samples"))

    def call(command, status=0):
        assert main([*command.split(), "--json"]) == status
        out, err = capsys.readouterr()
        return json.loads(out) if status == 0 else err

    return call


def test_a_table_from_fit_to_predictions(run):
    FRAME.assign(price=b).to_csv("train", sep=";", decimal=",")
    FRAME.assign(price=b, remark="x").iloc[:, ::-1].to_csv("test", sep="\t", index=False)
    report = run("train --target price --intercept --tau 3 --test test -o model")
    assert_allclose(report["test"]["r_squared"], LASSO.score(A, b))
    order = np.argsort(-abs(LASSO.coef_))[: min(5, np.count_nonzero(LASSO.coef_))]
    assert [entry["name"] for entry in report["largest"]] == list(FRAME.columns[order])
    assert_allclose([each["coefficient"] for each in report["largest"]], LASSO.coef_[order], 1e-5)

    FRAME.iloc[:, ::-1].to_csv("bare", index=False)
    FRAME.assign(price=np.nan).to_csv("blank", index=False)
    FRAME.to_csv("nameless", index=False, header=False)
    scipy.io.savemat("new.mat", {"X": A})
    rows = Path("classes.svm").read_text().splitlines()
    Path("sparse").write_text("\n".join(row.partition(" ")[2] for row in rows))
    for file in (
        "test",
        "bare",
        "blank",
        "nameless --no-header",
        "new.mat",
        "matrix.mtx",
        "sparse",
    ):
        assert ("test" in run(f"{file} --model model --predict out")) == (file == "test")
        assert_allclose(np.loadtxt("out"), LASSO.predict(A), atol=1e-6, err_msg=file)


def test_the_text_summary_names_the_largest_coefficient(run, capsys):
    FRAME.assign(price=b).to_csv("train", index=False)
    assert main(["train", "--target", "price", "--intercept", "--tau", "3"]) == 0
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    _, name, value = next(words for words in lines if words[0] == "coefficient")
    first = abs(LASSO.coef_).argmax()
    assert name == repr(FRAME.columns[first])
    assert_allclose(float(value), LASSO.coef_[first], rtol=1e-5)


def test_a_coefficient_file_of_version_2_is_still_read(run):
    """Users keep these files. Never regenerate the sample: add one for each new version."""
    FRAME.assign(health=WORDS).to_csv("table", index=False)
    Path("capitals").write_text(Path("table").read_text().upper())
    report = run("capitals --model coefficients_v2.json --predict out")
    assert report["test"]["accuracy"] == LOGISTIC.score(A, WORDS)
    assert Path("out").read_text().split() == LOGISTIC.predict(A).tolist()
    run("table --target health --tau 1 --intercept -o new")
    new, old = (json.loads(Path(name).read_text()) for name in ("new", "coefficients_v2.json"))
    assert_allclose(new["coefficients"], old["coefficients"], atol=1e-4)
    for field in ("classes", "names", "target", "indices"):
        assert new[field] == old[field]


def test_a_model_without_names_takes_a_table_by_position(run):
    FRAME.to_csv("table", index=False)
    run("table --model coefficients_v1.json --predict out")
    assert_allclose(np.loadtxt("out"), np.where(LOGISTIC.predict(A) == "well", 1, -1))
    FRAME.assign(extra=1).to_csv("table", index=False)
    assert "has 7 features" in run("table --model coefficients_v1.json --predict out", 2)


@pytest.mark.parametrize(
    ("label", "written"),
    [
        *((start + "1+A1", f"'{start}1+A1") for start in "=+-@\uff1d"),
        ("\t=A1", "'=A1"),
        ('"=A1"', '\'"=A1"'),
        ("a;=A1", "a;=A1"),
        ("a,\n=A1", "a, =A1"),
    ],
)
def test_no_label_can_run_as_a_formula(label, written, run):
    fields = json.loads(Path("coefficients_v2.json").read_text())
    Path("model").write_text(json.dumps(fields | {"classes": ["ill", label]}))
    run("matrix.mtx --model model --predict out")
    for separator in ",;\t":
        rows = csv.reader(Path("out").read_text("utf-8").splitlines(), delimiter=separator)
        assert set(map(tuple, rows)) == {("ill",), (written,)}


def test_two_files_with_two_index_bases(run):
    datasets.dump_svmlight_file(A, b, "zero", zero_based=True)
    datasets.dump_svmlight_file(A[:, :4], b, "narrow", zero_based=True)
    datasets.dump_svmlight_file(A, b, "one", zero_based=False)
    fit, whole = "--intercept --tau 3 -o model", LASSO.score(A, b)
    for command, expected in [
        (f"matrix.mtx --rhs rhs.mtx --test zero --index-base 0 {fit}", whole),
        ("narrow --model model --index-base 0", LASSO.score(A * (np.arange(6) < 4), b)),
        (f"zero --test matrix.mtx --test-rhs rhs.mtx {fit}", whole),
        ("one --model model --index-base 1", whole),
        (f"one --test one {fit}", whole),
        ("zero --model model --index-base 0", whole),
    ]:
        assert_allclose(run(command)["test"]["r_squared"], expected, rtol=1e-6, err_msg=command)


def test_the_rule_reaches_cross_validation(run):
    np.savez("data.npz", A=A, b=b)
    report = run("data.npz --target b --intercept --n-taus 20 --rule 1se")
    chosen = cross_validate(least_squares, A, b, n_taus=20, intercept=True)
    assert report["tau"] == pytest.approx(chosen.tau_1se) and chosen.tau_1se > chosen.tau


def test_options_without_effect_are_remarked_on(run, capsys):
    command = "matrix.mtx --rhs rhs.mtx --intercept --tau 3 --seed 1 --index-base 0 --target y"
    assert main(command.split()) == 0
    out, err = capsys.readouterr()
    assert "--seed had no effect" in err
    assert "--index-base had no effect" in out and "--target had no effect" in out


def test_too_many_rows_are_called_rows(run, monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 256_000)
    Path("long").write_text("".join(f"{k} 1:1 2:1\n" for k in range(1001)))
    assert "long: 1,001 rows and 2 columns would not fit" in run("long --tau 1", 2)


def test_help_needs_no_installation(monkeypatch, capsys):
    def missing(name):
        raise importlib.metadata.PackageNotFoundError(name)

    monkeypatch.setattr(importlib.metadata, "version", missing)
    with pytest.raises(SystemExit, match="0"):
        main(["--help"])
    assert "usage: pdncg" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("options", "labels", "cause"),
    [
        ("--loss huber", "a b a b a b", "line 2, column 'y': the label 'a' is a word"),
        ("", "a b a B a b", "line 5, column 'y': the label 'B' differs from 'b' only in case"),
        ("", "a b a b bb a b", "line 6, column 'y': the label 'bb' is unlike every other"),
        ("", "1kg 2kg 3kg 4kg", "the label '1kg' is not a number, and most labels differ"),
        ("--predict out", "1 2", "--predict needs --model"),
        ("--model coefficients_v1.json --predict f", "1 2", "choose another name for --predict"),
    ],
)
def test_faults_get_one_line(options, labels, cause, run):
    Path("f").write_text("x,y\n" + "".join(f"1,{label}\n" for label in labels.split()))
    (line,) = run(f"f --target y {options}", 2).splitlines()
    assert cause in line
