"""The elastic net's search, the paths, and the rarer regressors, against peers."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model as theirs
from sklearn.feature_selection import SelectFromModel

from pdncg_jax import sklearn as ours

random = np.random.default_rng(0)
X = random.normal(size=(60, 8)) + 0.5
y = X[:, :3] @ [2.0, -1.0, 0.5] + 3 + random.normal(size=60)
Y = np.column_stack([y, X[:, 1] - X[:, 4] + random.normal(size=60)])
COUNTS = random.poisson(np.exp(y / 4))
weights = random.integers(0, 4, 60).astype(float)
SHARES = weights / weights.sum()


def minimiser(objective):
    w, c = cp.Variable(8), cp.Variable()
    cp.Problem(cp.Minimize(objective(X @ w + c, w))).solve(cp.CLARABEL)
    return [*w.value, c.value]


@pytest.mark.parametrize(
    "options",
    [{}, {"l1_ratio": [0.2, 0.9]}, {"l1_ratio": [0, 1], "alphas": [0.01, 1.0, 0.1]}],
    ids=str,
)
def test_elastic_net_cv(options):
    options = {"alphas": 6, "cv": 3, **options}
    model = ours.ElasticNetCV(**options).fit(X, y, weights)
    expected = theirs.ElasticNetCV(tol=1e-13, **options).fit(X, y, weights)
    for name in ("alphas_", "alpha_", "mse_path_", "coef_", "intercept_"):
        assert_allclose(getattr(model, name), getattr(expected, name), atol=1e-5, strict=True)
    assert model.l1_ratio_ == expected.l1_ratio_


@pytest.mark.parametrize(
    ("name", "target", "options"),
    [
        ("lasso_path", y, {}),
        ("lasso_path", y, {"alphas": [0.1, 1.0], "coef_init": np.ones(8)}),
        ("enet_path", y, {"l1_ratio": 0.7}),
        ("enet_path", Y, {}),
    ],
    ids=["lasso", "given", "elastic net", "tasks"],
)
def test_paths(name, target, options):
    options = {"alphas": [3.0, 1.0, 0.1] if name == "enet_path" else None} | options
    *found, gaps, iterations = getattr(ours, name)(
        X, target, n_alphas=6, return_n_iter=True, **options
    )
    if options["alphas"] is None:
        options["alphas"] = abs(X.T @ y).max() / 60 * np.geomspace(1, 1e-3, 6)
    *expected, _ = getattr(theirs, name)(X, target, tol=1e-14, **options)
    for value, wanted in zip(found, expected, strict=True):
        assert_allclose(value, wanted, atol=1e-6, strict=True)
    assert gaps.max() < 1e-6 and len(gaps) == len(iterations) == len(found[0])


def test_the_grid_of_many_tasks_starts_where_the_first_column_enters():
    alphas, coefs, _ = ours.enet_path(X, Y, alphas=2, eps=0.99)
    assert_allclose(alphas[0], np.linalg.norm(X.T @ Y, axis=1).max() / 30)
    assert abs(coefs[..., 0]).max() < 1e-9 and np.count_nonzero(coefs[..., 1]) == 2


def test_multi_task_lasso():
    model = ours.MultiTaskLasso(0.3, warm_start=True).fit(X, -Y).fit(X, Y, weights)
    rows = np.repeat(np.arange(60), weights.astype(int))
    expected = theirs.MultiTaskLasso(0.3, tol=1e-14).fit(X[rows], Y[rows])
    assert_allclose(model.predict(X), expected.predict(X), atol=1e-5, strict=True)
    assert_array_equal(model.coef_ == 0, expected.coef_ == 0)


@pytest.mark.parametrize("groups", [3, list("aaabbbcc"), [[2, 1, 0], [3, 4, 5], [7, 6]]], ids=str)
def test_group_lasso(groups):
    model = ours.GroupLasso(groups, 0.3, weights=[1, 2, 0.1]).fit(X, y, weights)

    def objective(z, w):
        norms = cp.norm(w[:3]) + 2 * cp.norm(w[3:6]) + 0.1 * cp.norm(w[6:])
        return SHARES @ cp.square(z - y) / 2 + 0.3 * norms

    assert_allclose([*model.coef_, model.intercept_], minimiser(objective), atol=1e-4)
    assert_array_equal(model.coef_ == 0, np.arange(8) // 3 == 1)


def test_poisson_with_the_l1_penalty():
    selector = SelectFromModel(ours.PoissonRegressor(0.2)).fit(X, COUNTS, sample_weight=weights)
    model = selector.estimator_
    expected = minimiser(
        lambda z, w: SHARES @ (cp.exp(z) - cp.multiply(COUNTS, z)) + 0.2 * cp.norm1(w)
    )
    assert_allclose([*model.coef_, model.intercept_], expected, atol=1e-4)
    assert_array_equal(selector.get_support(), np.abs(expected[:-1]) > 1e-5)


def test_poisson_with_the_l2_penalty_is_scikit_learns():
    expected = theirs.PoissonRegressor(alpha=0.2, tol=1e-12).fit(X, COUNTS, weights)
    model = ours.PoissonRegressor(**expected.get_params() | {"l1_ratio": 0})
    model.fit(scipy.sparse.csr_array(X), COUNTS, weights)
    assert_allclose(model.predict(X), expected.predict(X), rtol=1e-5)
    assert_allclose(model.score(X, COUNTS, weights), expected.score(X, COUNTS, weights), rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "stored", "sample_weight"),
    [
        ({"alpha": 0.05}, np.array, None),
        ({"alpha": 0.0, "quantile": 0.13, "solver": "highs-ds"}, np.array, weights),
        ({"alpha": 0.04, "quantile": 0.9, "solver_options": {}}, scipy.sparse.csc_array, weights),
        ({"alpha": 0.1, "quantile": 0.3, "fit_intercept": False}, np.array, weights),
    ],
)
def test_quantile_regression_is_scikit_learns(options, stored, sample_weight):
    expected = theirs.QuantileRegressor(**options).fit(X, y, sample_weight)
    model = ours.QuantileRegressor(**expected.get_params()).fit(stored(X), y, sample_weight)
    model = pickle.loads(pickle.dumps(model))
    for name in ("coef_", "intercept_"):
        assert_allclose(getattr(model, name), getattr(expected, name), atol=1e-6, strict=True)
    assert_array_equal(model.coef_ == 0, expected.coef_ == 0)
    assert_allclose(model.score(X, y), expected.score(X, y), atol=1e-6)
    assert model.dual_gap_ < 1e-8 and model.n_iter_ >= 1


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: ours.ElasticNetCV(l1_ratio=0).fit(X, y), "since l1_ratio is 0"),
        (lambda: ours.ElasticNetCV(l1_ratio=[0.5, 2]).fit(X, y), "l1_ratio must list"),
        (lambda: ours.MultiTaskLasso().fit(X, y), "use Lasso"),
        (lambda: ours.GroupLasso([4, 4]).fit(X, y), "each of the 8 columns"),
        (lambda: ours.GroupLasso([[0, 1], range(1, 8)]).fit(X, y), "just once"),
        (lambda: ours.GroupLasso([np.nan] * 8).fit(X, y), "only labels"),
        (lambda: ours.GroupLasso(0).fit(X, y), "groups must be"),
        (lambda: ours.GroupLasso(4, weights=[1]).fit(X, y), "weights has 1 entries"),
        (lambda: ours.PoissonRegressor().fit(X, -COUNTS), "must not be negative"),
        (lambda: ours.QuantileRegressor(quantile=1).fit(X, y), "quantile must be strictly"),
        (lambda: ours.QuantileRegressor(quantile=90).fit(X, y), "quantile must be a finite"),
        (lambda: ours.QuantileRegressor(alpha=-1).fit(X, y), "alpha must be"),
        (lambda: ours.lasso_path(X, Y, positive=True), "one axis"),
        (lambda: ours.lasso_path(X, y, coef_init=[1]), "coef_init must have shape"),
    ],
)
def test_bad_arguments(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
