"""What the estimators have beyond scikit-learn's: `rule`, `positive` for groups, and an offset."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model as theirs
from sklearn.metrics import d2_tweedie_score
from sklearn.model_selection import GridSearchCV, KFold, ShuffleSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from pdncg_jax import cross_validate, least_squares
from pdncg_jax import sklearn as ours

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")

random = np.random.default_rng(0)
X = random.normal(size=(60, 8))
y = X[:, :3] @ [2.0, -1.0, 0.5] - 3 + random.normal(size=60)
Y = np.column_stack([y, X[:, 1] - X[:, 4] + random.normal(size=60)])
EXPOSURES = random.uniform(0.2, 9, 60)
OFFSET, COUNTS = np.log(EXPOSURES), random.poisson(EXPOSURES * np.exp(X[:, 0] / 2))
weights = random.integers(0, 4, 60).astype(float)
SHARES = weights / weights.sum()


def near_the_least(losses):
    """Which rows have a mean within one standard error of the least mean."""
    best = losses[losses.mean(axis=1).argmin()]
    return losses.mean(axis=1) <= best.mean() + best.std(ddof=1) / np.sqrt(len(best))


@pytest.mark.parametrize("options", [{}, {"l1_ratio": [0.3, 0.9]}], ids=["lasso", "elastic net"])
def test_the_one_standard_error_rule_of_the_regressors(options):
    name, options = "ElasticNetCV" if options else "LassoCV", {"alphas": 12, "cv": 4, **options}
    model = getattr(ours, name)(rule="1se", **options).fit(X, y)
    least = getattr(theirs, name)(tol=1e-13, **options).fit(X, y)
    ratio = getattr(least, "l1_ratio_", 1.0)
    row = options["l1_ratio"].index(ratio) if "l1_ratio" in options else ...
    alpha = least.alphas_[row][near_the_least(least.mse_path_[row])].max()
    assert model.alpha_ == pytest.approx(alpha) and alpha > least.alpha_
    expected = theirs.ElasticNet(alpha, l1_ratio=ratio, tol=1e-13).fit(X, y)
    assert_allclose(model.coef_, expected.coef_, atol=1e-5)


def test_the_rule_chooses_as_cross_validate_does():
    folds = np.arange(60) // 15
    model = ours.LassoCV(alphas=12, cv=4, rule="1se").fit(X, y)
    options = {"taus": 60 * model.alphas_, "folds": folds, "rule": "1se", "intercept": True}
    assert cross_validate(least_squares, X, y, **options).tau == pytest.approx(60 * model.alpha_)


@pytest.mark.parametrize("refit", [True, False])
def test_the_one_standard_error_rule_of_the_classifier(refit):
    Cs, labels = np.array([3, 0.01, 1, 0.1, 10, 0.3, 0.6]), y + X[:, 7] * X[:, 6] > -3
    options = {"Cs": Cs, "l1_ratios": [0.0], "cv": 4, "scoring": "neg_log_loss", "tol": 1e-10}
    options["use_legacy_attributes"] = False
    model = ours.LogisticRegressionCV(rule="1se", refit=refit, **options).fit(X, labels)
    best = theirs.LogisticRegressionCV(**options).fit(X, labels)
    C = Cs[near_the_least(-best.scores_[:, 0].T)].min()
    assert Cs.min() < model.C_ == C < best.C_
    expected = theirs.LogisticRegressionCV(**options | {"Cs": [C]}, refit=refit).fit(X, labels)
    assert_allclose(model.coef_, expected.coef_, atol=1e-4)


def test_one_fold_has_no_standard_error():
    with pytest.raises(ValueError, match="at least 2 folds"):
        ours.LassoCV(alphas=3, cv=ShuffleSplit(1, random_state=0), rule="1se").fit(X, y)


def test_positive_groups():
    model = ours.GroupLasso(3, 0.2, positive=True).fit(X, y, weights)
    w, c = cp.Variable(8, nonneg=True), cp.Variable()
    norms = cp.norm(w[:3]) + cp.norm(w[3:6]) + cp.norm(w[6:])
    cp.Problem(cp.Minimize(SHARES @ cp.square(X @ w + c - y) / 2 + 0.2 * norms)).solve(cp.CLARABEL)
    assert_allclose([*model.coef_, model.intercept_], [*w.value, c.value], atol=1e-4)
    assert_array_equal(model.sparse_coef_.toarray()[0] == 0, w.value < 1e-6)
    assert model.coef_[1] == 0 < model.coef_[0] and model.intercept_ < 0


def test_positive_tasks_from_a_start_that_is_not():
    model = ours.MultiTaskLasso(0.2, warm_start=True).fit(X, Y)
    model.set_params(positive=True).fit(X, Y)
    W, centred = cp.Variable((8, 2), nonneg=True), X - X.mean(axis=0)
    loss = cp.sum_squares(centred @ W - (Y - Y.mean(axis=0))) / 120
    cp.Problem(cp.Minimize(loss + 0.2 * cp.sum(cp.norm(W, axis=1)))).solve(cp.CLARABEL)
    assert_allclose(model.coef_.T, W.value, atol=1e-4)
    assert_allclose(model.predict(X).mean(axis=0), Y.mean(axis=0), atol=1e-5)
    assert model.coef_.min() == 0


def by_rates(alpha, rows=slice(None), matrix=X):
    """scikit-learn's fit of the rates, weighted by exposure, is the fit with an offset."""
    exposures = EXPOSURES[rows]
    model = theirs.PoissonRegressor(alpha=alpha / exposures.mean(), tol=1e-12, max_iter=1000)
    return model.fit(matrix[rows], COUNTS[rows] / exposures, exposures)


@pytest.mark.parametrize("shift", [0.0, 300.0])
def test_an_offset_is_the_logarithm_of_an_exposure(shift):
    offset = pd.Series(OFFSET + shift, index=np.arange(60)[::-1])
    model, rates = ours.PoissonRegressor(0.1, 0).fit(X, COUNTS, offset=offset), by_rates(0.1)
    expected = EXPOSURES * rates.predict(X)
    assert_allclose(model.predict(X, offset=offset), expected, rtol=1e-4)
    assert_allclose(model.predict(X, offset=shift), rates.predict(X), rtol=1e-4)
    score = d2_tweedie_score(COUNTS, expected, sample_weight=weights, power=1)
    assert_allclose(model.score(X, COUNTS, weights, offset), score, rtol=1e-4)
    with pytest.warns(UserWarning, match="scored without one"):
        model.score(X, COUNTS)


@pytest.mark.parametrize("offset", [OFFSET[1:], OFFSET[:, None], OFFSET * np.nan, -np.inf])
def test_a_bad_offset_is_named(offset):
    with pytest.raises(ValueError, match="offset"):
        ours.PoissonRegressor().fit(X, COUNTS, offset=offset)


def test_an_offset_is_routed_through_a_search_and_a_pipeline():
    alphas, pipeline = [0.01, 1.0], make_pipeline(StandardScaler(), ours.PoissonRegressor(1, 0))
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(pipeline, {"poissonregressor__alpha": alphas}, cv=2)
        predicted = search.fit(X, COUNTS, offset=OFFSET).best_estimator_.predict(X, offset=OFFSET)

    def expected(alpha, rows):
        scaled = StandardScaler().fit(X[rows]).transform(X)
        return EXPOSURES * by_rates(alpha, rows, scaled).predict(scaled)

    for fold, (train, test) in enumerate(KFold(2).split(X)):
        scores = [d2_tweedie_score(COUNTS[test], expected(a, train)[test], power=1) for a in alphas]
        assert_allclose(search.cv_results_[f"split{fold}_test_score"], scores, atol=1e-4)
    assert_allclose(predicted, expected(alphas[search.best_index_], slice(None)), rtol=1e-4)
