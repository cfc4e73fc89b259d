"""Categorical columns, from a raw table to predictions."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn import linear_model

from pdncg_jax._cli.dataset import read_dataset
from pdncg_jax._cli.request import Request

SAMPLES = Path(__file__).parents[1] / "samples"
A = scipy.io.mmread(SAMPLES / "matrix.mtx", spmatrix=False).toarray()
TOWNS, ROOMS = np.resize(["Ayr", "Bath", "St Ives"], 30), np.resize([2, 10, 2, 1], 30)
FRAME = pd.DataFrame({"town": TOWNS, "area": A[:, 0], "rooms": ROOMS, "age": A[:, 2]})
PRICE = (
    scipy.io.mmread(SAMPLES / "rhs.mtx", spmatrix=False).ravel()
    + 3 * (TOWNS == "Bath")
    - 2 * (ROOMS == 10)
)
DUMMIES = pd.get_dummies(FRAME, columns=["town", "rooms"], prefix_sep="=", dtype=float)
PEER = linear_model.ElasticNet(0.1, l1_ratio=2 / 3, tol=1e-14, max_iter=10**5).fit(DUMMIES, PRICE)
FIT = "train --target price --categorical town rooms --intercept --tau 2 --l2 1 -o model"
MODEL = "coefficients_v3_categorical.json"


@pytest.fixture
def run(run, tmp_path):
    shutil.copytree(SAMPLES, tmp_path, dirs_exist_ok=True)
    FRAME.assign(price=PRICE).to_csv("train", sep=";", decimal=",", index=False)
    return run


def test_a_fit_matches_one_on_dummies_and_the_stored_sample(run):
    """Users keep these files. Never regenerate the sample: add one for each new version."""
    FRAME.assign(price=PRICE)[TOWNS != "Ayr"].iloc[:, ::-1].to_csv("test")
    report = run(f"{FIT} --test test")
    expected = PEER.score(DUMMIES[TOWNS != "Ayr"], PRICE[TOWNS != "Ayr"])
    assert_allclose(report["test"]["r_squared"], expected, rtol=1e-6)
    peer = dict(zip(DUMMIES, PEER.coef_, strict=True))
    assert {"town=Bath", "rooms=10"} <= {entry["name"] for entry in report["largest"]}
    for entry in report["largest"]:
        assert_allclose(entry["coefficient"], peer[entry["name"]], rtol=1e-5)
    fresh, sample = (json.loads(Path(name).read_text()) for name in ("model", MODEL))
    assert list(fresh) == list(sample) and fresh["version"] == 3
    assert all(fresh[name] == sample[name] for name in ("names", "dialect", "categorical"))


def test_indicators_are_sparse_and_in_place(run):
    data = read_dataset("train", request=Request("price", categorical=("rooms", "town")))
    assert scipy.sparse.issparse(data.matrix) and data.matrix.nnz <= FRAME.size
    assert data.names[2:7] == ["town=St Ives", "area", "rooms=1", "rooms=2", "rooms=10"]
    assert_allclose(data.matrix.toarray(), DUMMIES[data.names])


@pytest.mark.parametrize(
    ("frame", "options"),
    [
        (FRAME.iloc[:, ::-1], ""),
        (FRAME[4:5], "--categorical town"),
        (FRAME.assign(town=FRAME.town.str.upper(), rooms=1.0 * ROOMS), ""),
        (FRAME[1:3], "--no-header"),
    ],
    ids=range(4),
)
def test_the_model_remembers_the_levels(frame, options, run):
    frame.to_csv("new", index=False, header=options != "--no-header")
    run(f"new --model {MODEL} --predict out {options}")
    assert_allclose(np.loadtxt("out"), PEER.predict(DUMMIES.loc[frame.index]), atol=1e-5)


def test_columns_that_go_by_number(run):
    FRAME.assign(price=PRICE).to_csv("train", index=False, header=False)
    report = run(FIT.replace("price", "5 --no-header").replace("town rooms", "1 3"))
    assert "1=Bath" in [entry["name"] for entry in report["largest"]]
    FRAME.to_csv("new", index=False, header=False)
    run("new --model model --predict out")
    assert_allclose(np.loadtxt("out"), PEER.predict(DUMMIES), atol=1e-5)


def test_levels_that_may_be_slips_are_remarked_on(run):
    Path("words").write_text("c,y\nred,a\nRed,b\nNA,a\n")
    notes = read_dataset("words", request=Request("y", categorical=("c",))).notes
    assert "'Red', 'red' of column 'c' were kept apart" in notes[0] and "'NA' of" in notes[1]


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        (f"new --model {MODEL} --predict out", "new, line 3, column 'town': the level 'Rye'"),
        (f"{FIT} --test new", "line 3, column 'town': the level 'Rye' was not in the training"),
        ("new --target price --categorical town rooms", "line 2, column 'rooms': the value is"),
        ("train --target price", "a column of text needs --ignore or --categorical"),
        ("train --target price --categorical city", "no column 'city', which --categorical names"),
        ("train --target price --categorical town price", "cannot be --categorical"),
        (f"new --model {MODEL} --categorical age", "was not fitted with --categorical 'age'"),
    ],
    ids=range(7),
)
def test_faults_get_one_line(command, cause, run):
    Path("new").write_text("town,area,rooms,age,price\nAyr,1,,1,1\nRye,1,2,1,1\n")
    assert cause in run(command, 2)
    assert not Path("out").exists()


@pytest.mark.parametrize(
    ("field", "change"),
    [
        ("dialect", {"separator": '"'}),
        ("dialect", {"encoding": "rot13"}),
        ("dialect", {"decimal": "."}),
        ("categorical", {"first": 8}),
        ("categorical", {"levels": ["a", "a", "b"]}),
        ("categorical", {"levels": []}),
    ],
)
def test_damaged_fields(field, change, run):
    fields = json.loads(Path(MODEL).read_text())
    (fields[field][0] if field == "categorical" else fields[field]).update(change)
    Path("model").write_text(json.dumps(fields))
    assert f'the field "{field}" is invalid' in run("train --model model", 2)
