"""Degenerate folds and targets, and the attributes of scikit-learn's own estimators."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model as theirs
from sklearn.model_selection import KFold, TimeSeriesSplit

from pdncg_jax import sklearn as ours

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")

random = np.random.default_rng(0)
X = random.normal(size=(60, 8))
y = X[:, :3] @ [2.0, 0.0, -1.5] + random.normal(size=60)
Y = np.column_stack([y, X[:, 4]])
COUNTS = random.poisson(np.exp(y / 4))
TWO, THREE, ROWS = (y > 0).astype(int), np.digitize(y, [-1, 1]), np.arange(60)
LATE = TWO * (ROWS >= 20)
SEARCH = {"Cs": [0.01, 0.3, 10.0], "l1_ratios": [0.0], "use_legacy_attributes": False}
SEARCH |= {"cv": TimeSeriesSplit(3), "tol": 1e-10, "max_iter": 1000}


def unweighted_accuracy(model, X, labels, **weights):
    """From 1.10, scikit-learn hands the class weights to the scorer too."""
    return np.mean(model.predict(X) == labels)


@pytest.mark.parametrize(
    ("labels", "options", "weights"),
    [
        (LATE, {}, None),
        (1 - LATE, {"class_weight": "balanced", "scoring": unweighted_accuracy}, None),
        (LATE, {"fit_intercept": False, "scoring": "neg_log_loss"}, None),
        (LATE, {"scoring": "neg_brier_score"}, None),
        (np.where(ROWS < 20, 1, THREE), {}, None),
        (np.where(ROWS < 35, THREE % 2, THREE), {}, None),
        (TWO * (ROWS < 45), {"scoring": "neg_log_loss"}, None),
        (TWO, {}, 1.0 * ((ROWS >= 20) | (TWO == 0))),
    ],
    ids=[
        "late",
        "early",
        "no intercept",
        "brier",
        "one of three",
        "two of three",
        "test",
        "weights",
    ],
)
def test_a_fold_that_lacks_a_class_gives_scikit_learns_search(labels, options, weights):
    model, expected = (
        module.LogisticRegressionCV(**SEARCH | options).fit(X, labels, weights)
        for module in (ours, theirs)
    )
    for name in "C_", "scores_", "coef_", "intercept_":
        assert_allclose(getattr(model, name), getattr(expected, name), atol=1e-4, err_msg=name)


@pytest.mark.parametrize("labels", [LATE, 1 - LATE, np.where(ROWS < 20, 1, THREE)])
def test_a_fold_with_one_class_is_left_out_of_the_average(labels):
    options = SEARCH | {"refit": False, "Cs": [1.0]}
    model = ours.LogisticRegressionCV(**options).fit(X, labels)
    later = list(SEARCH["cv"].split(X))[1:]
    expected = theirs.LogisticRegressionCV(**options | {"cv": later}).fit(X, labels)
    assert_allclose(model.predict_proba(X), expected.predict_proba(X), atol=1e-4)


@pytest.mark.parametrize(("labels", "kept"), [(TWO, 0), (TWO, 1), (THREE, 1)])
def test_weights_that_leave_one_class_predict_it(labels, kept):
    model = ours.LogisticRegression(l1_ratio=0, warm_start=True).fit(X, labels, labels == kept)
    expected = theirs.LogisticRegression(tol=1e-10).fit(X, labels, labels == kept)
    assert_allclose(model.predict_proba(X), expected.predict_proba(X), atol=1e-6)
    assert_allclose(model.fit(X, labels).coef_, expected.fit(X, labels).coef_, atol=1e-4)
    by_class = {label: float(label == kept) for label in set(labels.tolist())}
    search = ours.LogisticRegressionCV(Cs=2, cv=KFold(2), class_weight=by_class, refit=False)
    assert_array_equal(search.fit(X, labels).predict(X), kept)


@pytest.mark.parametrize("name", ["LogisticRegression", "LogisticRegressionCV"])
def test_labels_of_one_class_are_refused(name):
    with pytest.raises(ValueError, match="only one class"):
        getattr(ours, name)().fit(X, 0 * TWO)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_the_poisson_score_of_a_constant():
    model = ours.PoissonRegressor(0.1, 0).fit(X, COUNTS)
    expected = theirs.PoissonRegressor(alpha=0.1).fit(X, COUNTS)
    for data in (X, np.ones(60)), (X, np.zeros(60)), (X[:1], [1]), (X, COUNTS, 1.0 * (COUNTS == 1)):
        assert_array_equal(model.score(*data), expected.score(*data))
    assert model.score(X, np.full(60, 0.1), ROWS / 7) == -np.inf
    assert np.isnan(model.fit(X, np.ones(60)).score(X, np.ones(60)))


def test_counts_that_are_all_zero_predict_zero():
    model = ours.PoissonRegressor(0.1, warm_start=True).fit(X, COUNTS, COUNTS == 0)
    assert not model.predict(X).any() and not model.coef_.any()
    assert_allclose(model.fit(X, COUNTS).predict(X).sum(), COUNTS.sum(), rtol=1e-4)


@pytest.mark.parametrize("intercept", [True, False])
def test_the_multi_task_lassos_other_attributes(intercept):
    model, expected = (
        module.MultiTaskLasso(0.3, fit_intercept=intercept, tol=1e-12).fit(X, Y + 1)
        for module in (ours, theirs)
    )
    assert_allclose(model.sparse_coef_.toarray(), expected.sparse_coef_.toarray(), atol=1e-6)
    assert model.sparse_coef_.nnz == expected.sparse_coef_.nnz < model.coef_.size
    assert_allclose(model.eps_, expected.eps_)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("name", [n for n in ours.__all__ if n[0].isupper() and n != "GroupLasso"])
def test_every_public_attribute_of_the_namesake_is_there(name):
    target = {"Log": TWO, "Mul": Y, "Poi": COUNTS}.get(name[:3], y)
    options = {"cv": 2} if name.endswith("CV") else {}
    model, expected = (getattr(m, name)(**options).fit(X, target) for m in (ours, theirs))
    public = {key for key in dir(expected) if key[0] != "_" and hasattr(expected, key)}
    absent = {"param", "set_callbacks", "solver_"}  # The first is a stray variable of a loop.
    absent |= {"alpha", "alphas", "alpha_", "alphas_"} if name.startswith("Log") else set()
    assert not [key for key in public - absent if not hasattr(model, key)]
