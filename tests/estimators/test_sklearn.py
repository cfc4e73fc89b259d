"""The estimators give scikit-learn's answers, in its shapes, with JAX in its default state."""

import io
import pickle
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model as theirs
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from pdncg_jax import sklearn as ours

random = np.random.default_rng(0)
X = random.normal(size=(60, 8)) + 0.5
y = X[:, :3] @ [2.0, -1.0, 0.5] + 3 + random.normal(size=60)
weights = random.integers(0, 4, 60).astype(float)
TWO = np.where(y > 4, "yes", "no")
THREE = np.array(["low", "mid", "high"])[np.digitize(y, [3, 5])]
SAGA = {"solver": "saga", "tol": 1e-11, "max_iter": 10**5, "random_state": 0}
SAMPLES = Path(__file__).parents[1] / "samples"


@pytest.fixture(autouse=True)
def default_precision():
    with jax.enable_x64(False):
        yield


def assert_same(model, expected, names, atol):
    for name in names.split():
        value, wanted = getattr(model, name), getattr(expected, name)
        if isinstance(wanted, dict):
            assert list(value) == list(wanted)
            value, wanted = list(value.values()), list(wanted.values())
        assert np.shape(value) == np.shape(wanted), name
        assert_allclose(value, wanted, atol=atol, err_msg=name)


@pytest.mark.parametrize("name", [n for n in ours.__all__ if n[0].isupper() and n != "GroupLasso"])
def test_parameters_and_defaults(name):
    model, expected = (getattr(module, name)().get_params() for module in (ours, theirs))
    changed = {"l1_ratio", "solver"} if name == "PoissonRegressor" else set()
    if name.startswith("Logistic"):
        changed = {"penalty", "l1_ratio", "l1_ratios", "solver"}
        # From 1.10, C gives way to its reciprocal. The default is 1, or a count, either way.
        for new, old in (("alpha", "C"), ("alphas", "Cs")):
            if new in expected:
                expected[old] = expected.pop(new)
    for key, default in expected.items():
        if key not in changed and default not in ("warn", "deprecated"):
            assert model[key] == default, key


@pytest.mark.parametrize(
    ("name", "options", "matrix", "target"),
    [
        ("Lasso", {}, X, y),
        ("Lasso", {}, scipy.sparse.coo_array(X), y),
        ("Lasso", {}, X, y[:, None]),
        ("Lasso", {"positive": True}, X, y),
        ("Lasso", {"fit_intercept": False}, X, y),
        ("ElasticNet", {"l1_ratio": 0.3}, X, np.column_stack([y, -(y**2)])),
        ("ElasticNet", {"positive": True}, X, y),
    ],
)
def test_regressors(name, options, matrix, target):
    model = getattr(ours, name)(0.1, **options).fit(matrix, target, weights)
    expected = getattr(theirs, name)(0.1, tol=1e-14, **options).fit(X, target, weights)
    assert_same(model, expected, "coef_ intercept_ dual_gap_", atol=1e-7)
    assert_array_equal(model.coef_ == 0, expected.coef_ == 0)
    assert_allclose(model.predict(matrix), expected.predict(X), atol=1e-7, strict=True)
    assert model.sparse_coef_.shape == expected.sparse_coef_.shape


@pytest.mark.parametrize("options", [{}, {"positive": True}, {"alphas": [0.01, 1.0, 0.1]}])
def test_lasso_cv(options):
    options = {"alphas": 6, "cv": 3, **options}
    model = ours.LassoCV(**options).fit(X, y, weights)
    expected = theirs.LassoCV(tol=1e-14, **options).fit(X, y, weights)
    assert_same(model, expected, "alphas_ alpha_ mse_path_ coef_ intercept_", atol=1e-6)


def test_groups_reach_the_splitter():
    groups = np.arange(60) % 4
    model = ours.LassoCV(alphas=6, cv=GroupKFold(2)).fit(X, y, groups=groups)
    expected = theirs.LassoCV(alphas=6, cv=list(GroupKFold(2).split(X, y, groups)), tol=1e-14)
    assert_same(model, expected.fit(X, y), "mse_path_", atol=1e-6)


@pytest.mark.parametrize("labels", [TWO, THREE], ids=["two", "three"])
@pytest.mark.parametrize(
    ("options", "equivalent"),
    [
        ({}, {"l1_ratio": 1}),
        ({"l1_ratio": 0.4, "C": 0.3, "class_weight": "balanced"},) * 2,
        ({"penalty": "l2"}, {"l1_ratio": 0}),
    ],
)
def test_classifier(labels, options, equivalent):
    model = ours.LogisticRegression(**options).fit(X, labels, weights)
    rows = np.repeat(np.arange(60), weights.astype(int))  # SAGA can diverge with weights.
    expected = theirs.LogisticRegression(**equivalent, **SAGA).fit(X[rows], labels[rows])
    assert_same(model, expected, "coef_ intercept_", atol=1e-6)
    assert_array_equal(model.predict(X), expected.predict(X))
    for method in ("decision_function", "predict_proba", "predict_log_proba"):
        assert_allclose(getattr(model, method)(X), getattr(expected, method)(X), atol=1e-5)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    ("labels", "options"),
    [
        (TWO, {"l1_ratios": [1.0]}),
        (TWO, {"l1_ratios": [0.5, 1.0], "use_legacy_attributes": False, "refit": False}),
        (THREE, {"l1_ratios": [0.5, 1.0]}),
    ],
)
def test_classifier_cv(labels, options):
    options = {"Cs": [0.3, 1.0, 3.0], "cv": 3, "scoring": "neg_log_loss", **options}
    model = ours.LogisticRegressionCV(**options).fit(X, labels)
    as_array = {"l1_ratios": np.array(options["l1_ratios"])}
    expected = theirs.LogisticRegressionCV(**options | as_array, **SAGA).fit(X, labels)
    names = "C_ Cs_ l1_ratio_ l1_ratios_ scores_ coefs_paths_ coef_ intercept_"
    assert_same(model, expected, names, atol=1e-5)
    assert model.n_iter_.shape == expected.n_iter_.shape
    assert_allclose(model.score(X, labels), expected.score(X, labels), atol=1e-6)


def test_a_class_without_weight_is_never_predicted():
    model = ours.LogisticRegression().fit(X, THREE, THREE != "low")
    assert model.classes_.tolist() == ["high", "low", "mid"]
    assert not model.predict_proba(X)[:, 1].any()
    shares = model.predict_proba(X[THREE != "low"]).sum(axis=0)
    assert_allclose(shares, [sum(THREE == "high"), 0, sum(THREE == "mid")], atol=1e-4)


def test_pipeline_and_grid_search_on_a_frame():
    frame = pd.DataFrame(X, columns=list("abcdefgh"))

    def search(lasso):
        pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), lasso)
        return GridSearchCV(pipeline, {"lasso__alpha": [0.01, 0.1, 1]}, cv=2).fit(frame, y)

    found, expected = search(ours.Lasso()), search(theirs.Lasso(tol=1e-14))
    assert_allclose(found.cv_results_["mean_test_score"], expected.cv_results_["mean_test_score"])
    assert found.best_estimator_[-1].feature_names_in_.tolist() == list(frame)


def test_running_out_of_iterations_warns_as_scikit_learn_does():
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model = ours.LogisticRegression(C=1e8, max_iter=1).fit(X, X[:, 0] > 0.5)
    assert model.n_iter_.tolist() == [1]


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (ours.Lasso(-1), "alpha must be"),
        (ours.Lasso("1"), "alpha must be"),
        (ours.Lasso(max_iter=0), "max_iter must be"),
        (ours.Lasso(fit_intercept="no"), "fit_intercept must be"),
        (ours.ElasticNet(l1_ratio=2), "l1_ratio must be"),
        (ours.LassoCV(alphas=[1, np.nan]), "alphas must"),
        (ours.LassoCV(cv=[]), "at least one split"),
        (ours.LogisticRegression(C=0), "C must be"),
        (ours.LogisticRegression("l0"), "penalty must be"),
        (ours.LogisticRegressionCV(Cs=[0, 1]), "Cs must"),
        (ours.LassoCV(rule="best"), "rule must be"),
        (ours.LogisticRegressionCV(rule=None), "rule must be"),
        (ours.GroupLasso(positive="yes"), "positive must be"),
        (ours.LogisticRegression(class_weight={False: 0, True: 0}), "class_weight must"),
        (ours.LogisticRegression(class_weight={False: -1, True: 1}), "class_weight must"),
    ],
)
def test_bad_parameters(model, cause):
    with pytest.raises(ValueError, match=cause):
        model.fit(X, y > 4)


def fit_each(version):
    """The models in the sample of a version, each with its target."""
    pairs = [
        (ours.Lasso(0.1), y),
        (ours.ElasticNet(0.1), y),
        (ours.LassoCV(alphas=3, cv=2), y),
        (ours.LogisticRegression(), THREE),
        (ours.LogisticRegressionCV(Cs=[0.1, 1.0], cv=2), TWO),
    ]
    if version > 1:
        pairs += [
            (ours.LogisticRegression("l1", l1_ratio=0.0), TWO),
            (ours.ElasticNetCV(alphas=3, cv=2), y),
            (ours.GroupLasso(3, 0.1), y),
            (ours.MultiTaskLasso(0.1), np.column_stack([y, X[:, 4]])),
            (ours.PoissonRegressor(0.1), y**2),
        ]
    if version > 2:
        pairs += [
            (ours.LassoCV(alphas=9, cv=2, rule="1se"), y),
            (ours.ElasticNetCV(alphas=9, cv=2, rule="1se"), y),
            (ours.LogisticRegressionCV(Cs=[0.3, 1.0], cv=2, rule="1se"), TWO),
            (ours.GroupLasso(3, 0.1, positive=True), y),
            (ours.MultiTaskLasso(0.1, positive=True), np.column_stack([y, X[:, 4]])),
            (ours.QuantileRegressor(alpha=0.05), y),
        ]
    return [model.fit(X, target) for model, target in pairs], [target for _, target in pairs]


class PlainUnpickler(pickle.Unpickler):
    def find_class(self, module, name):
        assert module == "pdncg_jax.sklearn" or module.partition(".")[0] == "numpy"
        return super().find_class(module, name)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_pickles_are_plain_and_those_of_every_version_still_load(version):
    """Users keep these files. Never regenerate a sample: add one for each new version."""
    models, targets = fit_each(version)
    fresh = PlainUnpickler(io.BytesIO(pickle.dumps(models))).load()
    sample = SAMPLES / f"estimators_v{version}.pickle"
    stored = PlainUnpickler(io.BytesIO(sample.read_bytes())).load()
    for old, new, target in zip(stored, fresh, targets, strict=True):
        assert old.get_params() == clone(old).get_params() == new.get_params()
        assert repr(old) == repr(new)
        assert set(vars(new)) - set(vars(old)) <= {"eps_", "_had_offset"}
        assert_allclose(*(getattr(m, "predict_proba", m.predict)(X) for m in (old, new)), atol=1e-4)
        assert_allclose(old.score(X, target), new.score(X, target))
        assert_same(old, new, "coef_ intercept_", atol=1e-6)
        assert_same(old.fit(X, target), new, "coef_", atol=1e-6)


def test_a_pickle_from_a_later_format_is_refused():
    state = ours.Lasso().__getstate__() | {"_pickle_version": 99}
    with pytest.raises(ValueError, match="Upgrade pdncg-jax"):
        ours.Lasso().__setstate__(state)
