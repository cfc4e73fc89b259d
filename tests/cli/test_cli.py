"""The command, from its arguments to its summary, files and exit status."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose
from sklearn import linear_model, metrics

from pdncg_jax import cross_validate, logistic
from pdncg_jax._cli.main import main

SAMPLES = Path(__file__).parents[1] / "samples"
SPARSE = scipy.io.mmread(SAMPLES / "matrix.mtx", spmatrix=False).tocsr()
A = SPARSE.toarray()
b = scipy.io.mmread(SAMPLES / "rhs.mtx", spmatrix=False).ravel()
y = np.loadtxt(SAMPLES / "classes.svm", usecols=0)
REGRESSION = "matrix.mtx --rhs rhs.mtx --intercept"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    shutil.copytree(SAMPLES, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    def call(command, status=0):
        assert main([*command.split(), "--json"]) == status
        out, err = capsys.readouterr()
        assert len(err.splitlines()) == (status != 0)
        return err if status == 2 else json.loads(out)

    return call


def save(name, matrix, labels, index=lambda j: j + 1):
    rows = (" ".join(f"{index(j)}:{row[j]}" for j in np.flatnonzero(row)) for row in matrix)
    Path(name).write_text("".join(f"{a} {row}\n" for a, row in zip(labels, rows, strict=True)))


def stored(name="out.json"):
    fields = json.loads(Path(name).read_text())
    x = np.zeros((fields["columns"], *np.shape(fields["intercept"])))
    x[np.array(fields["indices"], int) - fields["index_base"]] = fields["coefficients"]
    return x, fields


def saga(tau):
    options = {"solver": "saga", "tol": 1e-11, "max_iter": 10**6, "random_state": 0}
    return linear_model.LogisticRegression(C=1 / tau, l1_ratio=1, **options)


def test_generated_problem_needs_no_extras_and_no_settings():
    code = "import runpy, sys; sys.modules.update(sklearn=None, matplotlib=None);"
    code += "runpy.run_module('pdncg_jax', run_name='__main__')"
    env = {**os.environ, "JAX_ENABLE_X64": "0"}
    command = [sys.executable, "-c", code, "--columns", "256"]
    done = subprocess.run(command, capture_output=True, text=True, env=env, timeout=600)
    assert (done.returncode, done.stderr) == (0, "")
    report = dict(map(str.strip, line.split("  ", 1)) for line in done.stdout.splitlines())
    assert report["converged"] == "yes"
    assert float(report["relative distance"]) < 1e-8
    assert report["nonzeros"] == report["known nonzeros"]


def test_least_squares_matches_scikit_learn(run):
    report = run(f"{REGRESSION} --tau 3 -o out.json --test matrix.mtx --test-rhs rhs.mtx")
    expected = linear_model.Lasso(3 / 30, tol=1e-14).fit(A, b)
    x, fields = stored()
    assert_allclose([*x, fields["intercept"]], [*expected.coef_, expected.intercept_], atol=1e-7)
    assert report["nonzeros"] == np.count_nonzero(expected.coef_)
    assert_allclose(report["test"]["r_squared"], expected.score(A, b))


def test_tau_ratio(run):
    report = run(f"{REGRESSION} --tau-ratio 0.5")
    assert_allclose(report["tau"], np.abs(A.T @ (b - b.mean())).max() / 2)


@pytest.mark.parametrize("pair", [(-1, 1), (0, 1), (1, 2), (2, 4)])
def test_any_two_labels_and_test_files_of_other_widths(pair, run):
    labels = np.where(y > 0, pair[1], pair[0])
    expected = saga(1.0).fit(A, labels)
    save("train", A, labels)
    for width in (2, 6, 8):
        save("test", np.hstack([A, A])[:, :width], labels)
        report = run("train --tau 1 --intercept -o out.json --test test")
        assert report["test"]["accuracy"] == expected.score(A * (np.arange(6) < width), labels)
    assert_allclose(stored()[0], expected.coef_[0], atol=1e-5)


def test_indices_are_the_files_own(run):
    save("hashed", A, b, index=lambda j: 100_000 * j)
    run("hashed --tau 3 --intercept -o out.json")
    expected = linear_model.Lasso(3 / 30, tol=1e-14).fit(A, b).coef_
    assert_allclose(stored()[0][::100_000], expected, atol=1e-7)


def test_standardising_undoes_the_units_of_the_columns(run):
    units = np.array([1e6, 1, 1, 1e-3, 1, 1])
    save("train", A * units, b)
    assert "--standardise" in run("train --intercept --n-taus 2")["note"]
    scipy.io.mmwrite("dense.mtx", A * units)
    expected = linear_model.Lasso(3 / 30, tol=1e-14).fit(A / A.std(axis=0), b)
    for files in ("train", "dense.mtx --rhs rhs.mtx"):
        run(f"{files} --intercept --standardise --tau 3 -o out.json")
        assert_allclose(stored()[0] * units * A.std(axis=0), expected.coef_, atol=1e-7)


def test_cross_validation(run):
    report = run("classes.svm --intercept --n-taus 5 --min-ratio 0.05 --folds 3 --seed 2")
    options = {"n_taus": 5, "min_ratio": 0.05, "folds": 3, "seed": 2, "intercept": True}
    chosen = cross_validate(logistic, SPARSE, y, **options)
    assert_allclose(report["tau"], chosen.tau)
    assert_allclose(report["validation"]["loss"], chosen.scores.mean(axis=1).min())


def test_many_classes_and_scoring_a_stored_model(run):
    labels = 10 * np.digitize(b, [-1, 1]) + 5
    save("train", A, labels)
    report = run("train --loss multinomial --tau 1 --intercept -o out.json")
    expected = saga(1.0).fit(A, labels)
    assert_allclose(stored()[0], expected.coef_.T, atol=1e-4)
    accuracy = run("train --model out.json")["test"]["accuracy"]
    assert accuracy == report["train"]["accuracy"] == expected.score(A, labels)


def test_poisson(run):
    counts = np.round(np.abs(b))
    save("train", A, counts)
    report = run("train --loss poisson --tau 0 --l2 3 --intercept")
    expected = linear_model.PoissonRegressor(alpha=3 / 30, tol=1e-12).fit(A, counts)
    deviance = metrics.mean_poisson_deviance(counts, expected.predict(A))
    assert_allclose(report["train"]["mean_deviance"], deviance, rtol=1e-4)


def test_a_coefficient_file_of_version_1_is_still_read_and_written(run):
    """Users keep these files. Never regenerate the sample: add one for each new version."""
    assert run("classes.svm --model coefficients_v1.json")["test"]["accuracy"] == (
        saga(1.0).fit(A, y).score(A, y)
    )
    run("classes.svm --tau 1 --intercept -o out.json")
    (x, fields), (old_x, old_fields) = stored(), stored("coefficients_v1.json")
    assert_allclose(x, old_x, atol=1e-5)
    assert fields.keys() >= old_fields.keys()


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"version": 99}, "upgrade"), ({"indices": [1]}, "coefficients"), ({"format": 1}, "format")],
)
def test_unusable_coefficient_files(change, cause, run):
    Path("bad.json").write_text(json.dumps(stored("coefficients_v1.json")[1] | change))
    assert cause in run("classes.svm --model bad.json", status=2)


def test_not_converging_sets_the_exit_status(run):
    report = run("classes.svm --intercept --tau 0.01 --max-steps 1 -o out.json", status=1)
    assert report["converged"] is stored()[1]["converged"] is False


def test_advice_is_in_the_terms_of_the_command(capsys):
    main(["classes.svm", "--intercept", "--tau", "0.01", "--max-steps", "1"])
    assert "Raise --max-steps, and" in capsys.readouterr().err


def test_tau_ratio_without_a_tau_max(run):
    save("none.svm", A, 0 * b)
    assert "no tau_max" in run("none.svm --loss poisson --intercept --tau-ratio 0.1", status=2)


def test_an_input_is_never_overwritten(run):
    os.link("rhs.mtx", "alias")
    for name in ("matrix.mtx", "./rhs.mtx", "alias"):
        assert "is also an input" in run(f"{REGRESSION} --tau 3 -o {name}", status=2)


def test_a_failed_write_leaves_the_old_file(run, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    Path("out.json").write_text("old")
    before = set(os.listdir())
    monkeypatch.setattr(os, "fsync", full)
    assert "No space left" in run(f"{REGRESSION} --tau 3 -o out.json", status=2)
    assert (Path("out.json").read_text(), set(os.listdir())) == ("old", before)


@pytest.mark.parametrize(
    ("command", "text", "cause"),
    [
        ("missing", "", "missing: cannot be read"),
        ("f --loss logistic", "1 1:1\n2 1:1\n\n3 1:2", "f, line 4: the label 3 is a third class"),
        ("f --loss logistic", "1 1:1\n1 1:2", "f: every label is 1"),
        ("f --loss poisson", "1 1:1\n-2 1:2", "f, line 2: the label -2 is negative"),
        ("f --loss multinomial", "1 1:1\n2.5 1:2\n3 1:1", "line 2: the label 2.5 is not a whole"),
        ("f", "1 1:1\n1 1:2\n0 1:3", "f, line 3: the label 0 is alone in its class"),
        ("f", "1 1:1\n2 1:2\n3 1:3", "too few for 5 folds"),
        ("f", "1\n2\n3", "holds no features"),
        ("classes.svm --test f", "1 1:1\n0 1:2", "f, line 2: the label 0 is not among"),
        ("classes.svm -o nowhere/out.json", "", "its folder does not exist"),
        ("classes.svm --n-taus 99999999999999", "", "the limit is"),
        ("classes.svm --tau -1", "", "--tau: must be a number, at least 0"),
        ("classes.svm --tau nan", "", "--tau: must be"),
        ("classes.svm --tau 1 --folds 3", "", "--folds is for cross-validation"),
        ("classes.svm --delta 2", "", "--delta needs --loss huber"),
        ("--output out.json", "", "--output needs a FILE"),
        ("--columns 99999999999", "", "the limit is"),
    ],
)
def test_faults_get_one_line(command, text, cause, run):
    Path("f").write_text(text)
    assert cause in run(command, status=2)
