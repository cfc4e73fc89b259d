"""The estimators among scikit-learn's own parameters, scorers, selectors and routing."""

import pickle

import jax
import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from sklearn import linear_model as theirs
from sklearn import metrics
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GroupKFold, KFold
from sklearn.pipeline import make_pipeline

from pdncg_jax import sklearn as ours

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:Inconsistent values")

random = np.random.default_rng(0)
X = random.normal(size=(60, 8))
y = X[:, :3] @ [2.0, 0.0, -1.5] + 0.3 * random.normal(size=60)
TWO = np.where(y + 2 * random.normal(size=60) > 0, "yes", "no")
RARE = np.where(np.isin(np.arange(60), [0, 25]), "rare", TWO)
GROUPS = np.arange(60) % 5
SAGA = {"solver": "saga", "tol": 1e-10, "max_iter": 10**5, "random_state": 0}
SEARCH = {"Cs": [0.5, 1.0, 3.0], "l1_ratios": [1.0], "use_legacy_attributes": False}


def their_classifier(name, **options):
    made = getattr(theirs, name)
    if {"penalty", "l1_ratio"} & set(options) and "penalty" not in made().get_params():
        pytest.skip("scikit-learn 1.10 has no penalty, and its l1_ratio cannot be None")
    return made(**options, **SAGA).fit(X, TWO)


def parameters(model):
    """Without those that scikit-learn 1.10 offers in place of C."""
    return {key: value for key, value in model.get_params().items() if not key.startswith("alpha")}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"penalty": "l1"},
        {"penalty": "l2", "l1_ratio": 1.0},
        {"penalty": "elasticnet", "l1_ratio": 0.5},
        {"l1_ratio": None},
    ],
    ids=str,
)
def test_scikit_learns_parameters_give_its_fit(options):
    expected = their_classifier("LogisticRegression", C=0.2, **options)
    model = ours.LogisticRegression(**parameters(expected)).fit(X, TWO)
    assert_allclose(model.coef_, expected.coef_, atol=1e-6)
    assert parameters(expected).items() <= model.get_params().items()


@pytest.mark.parametrize("options", [{}, {"penalty": "l1"}], ids=str)
def test_scikit_learns_parameters_give_its_search(options):
    expected = their_classifier("LogisticRegressionCV", Cs=SEARCH["Cs"], cv=3, **options)
    model = ours.LogisticRegressionCV(**parameters(expected)).fit(X, TWO)
    assert_allclose(model.coef_, expected.coef_, atol=1e-5)
    assert_equal(*(jax.tree.map(np.shape, own.scores_) for own in (model, expected)))
    assert_allclose(*(jax.tree.leaves(own.scores_) for own in (model, expected)))


def test_an_l1_penalty_overrides_the_ratio_and_says_so():
    with pytest.warns(UserWarning, match="overrides the l1 ratio"):
        model = ours.LogisticRegression("l1", C=0.1, l1_ratio=0.5).fit(X, TWO)
    expected = theirs.LogisticRegression(C=0.1, l1_ratio=1, **SAGA).fit(X, TWO)
    assert_allclose(model.coef_, expected.coef_, atol=1e-6)


def test_in_a_pickle_of_version_1_the_l1_penalty_follows_the_ratio():
    state = ours.LogisticRegression("l1", l1_ratio=0.5).__getstate__() | {"_pickle_version": 1}
    model = ours.LogisticRegression.__new__(ours.LogisticRegression)
    model.__setstate__(state)
    expected = theirs.LogisticRegression(l1_ratio=0.5, **SAGA).fit(X, TWO)
    assert_allclose(pickle.loads(pickle.dumps(model)).fit(X, TWO).coef_, expected.coef_, atol=1e-6)


@pytest.mark.parametrize(
    ("model", "sparse"),
    [
        (ours.LogisticRegression(), True),
        (ours.LogisticRegression(l1_ratio=None), True),
        (ours.LogisticRegression(l1_ratio=0), False),
        (ours.LogisticRegression(l1_ratio=0.5), False),
        (ours.LogisticRegression("l2"), False),
        (ours.LogisticRegression(None), False),
        (ours.LogisticRegressionCV(Cs=[1.0], cv=2), True),
        (ours.LogisticRegressionCV(Cs=[1.0], cv=2, l1_ratios=[0]), False),
        (ours.LogisticRegressionCV(Cs=[1.0], cv=2, penalty="l2"), False),
    ],
    ids=str,
)
def test_a_selector_knows_whether_the_fit_is_sparse(model, sparse):
    selector = SelectFromModel(model).fit(X, TWO)
    sizes = abs(selector.estimator_.coef_[0])
    assert_array_equal(selector.get_support(), sizes > (0 if sparse else sizes.mean()))
    assert (sizes > 0).sum() > (sizes > sizes.mean()).sum()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.UndefinedMetricWarning")
@pytest.mark.parametrize(
    ("labels", "scoring"),
    [(RARE, "neg_brier_score"), (RARE, "neg_log_loss"), (RARE, "f1_macro"), (TWO, "f1")],
    ids=["brier", "log loss", "f1 macro", "f1"],
)
def test_scores_when_a_fold_lacks_a_class(labels, scoring):
    options = {**SEARCH, "cv": KFold(3), "scoring": scoring}
    model = ours.LogisticRegressionCV(**options).fit(X, labels)
    expected = theirs.LogisticRegressionCV(**options, **SAGA).fit(X, labels)
    assert_allclose(model.scores_, expected.scores_, atol=1e-5)


def test_a_class_that_one_fold_never_saw_survives_averaging():
    first = np.arange(60) < 10
    apart, labels = X + 8 * np.outer(first, np.arange(8) == 7), np.where(first, "apart", TWO)
    model = ours.LogisticRegressionCV(**SEARCH, cv=KFold(5), refit=False, scoring="neg_log_loss")
    assert_array_equal(model.fit(apart, labels).predict(apart) == "apart", first)
    assert abs(model.intercept_.sum()) < 1e-9


def test_a_warm_start_revives_a_class_that_had_no_weight():
    model = ours.LogisticRegression(warm_start=True).fit(X, RARE, RARE != "rare").fit(X, RARE)
    assert_allclose(model.predict_proba(X).sum(axis=0)[1], 2, rtol=1e-4)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize(("name", "target"), [("Lasso", y), ("LogisticRegression", TWO)])
def test_a_warm_start_from_coefficients_set_by_hand(name, target, intercept):
    model = getattr(ours, name)(warm_start=True, fit_intercept=intercept)
    model.coef_ = np.ones(8)
    options = {"tol": 1e-14} if name == "Lasso" else {"l1_ratio": 1, **SAGA}
    expected = getattr(theirs, name)(fit_intercept=intercept, **options).fit(X, target)
    assert_allclose(model.fit(X, target).coef_, expected.coef_, atol=1e-5)


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


@pytest.mark.parametrize("name", ["groups", "site"])
def test_groups_are_routed_through_a_pipeline(name, routing):
    def errors(module):
        cv = GroupKFold(3).set_split_request(groups=True if name == "groups" else name)
        pipeline = make_pipeline(module.LassoCV(alphas=6, cv=cv, tol=1e-12))
        return pipeline.fit(X, y, **{name: GROUPS})[-1].mse_path_

    assert_allclose(errors(ours), errors(theirs), atol=1e-6)


@pytest.mark.parametrize("request_", [True, False, "cost"])
def test_weights_are_routed_to_the_scorer_as_it_asks(request_, routing):
    metadata = {"groups": GROUPS, "sample_weight": 1.0 + GROUPS % 2}
    metadata |= {"cost": 1.0 + np.arange(60)} if request_ == "cost" else {}

    def scores(module):
        scorer = metrics.get_scorer("accuracy").set_score_request(sample_weight=request_)
        model = module.LogisticRegressionCV(**SEARCH, **SAGA, cv=GroupKFold(3), scoring=scorer)
        pipeline = make_pipeline(model.set_fit_request(sample_weight=True))
        return pipeline.fit(X, TWO, **metadata)[-1].scores_

    assert_allclose(scores(ours), scores(theirs))


def test_metadata_without_routing_is_refused():
    with pytest.raises(TypeError, match=r"'site'.*enable_metadata_routing"):
        ours.LassoCV().fit(X, y, site=GROUPS)
