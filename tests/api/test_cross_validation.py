"""Cross-validation against scikit-learn's fits on folds that are really cut out."""

import functools

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model, metrics

import pdncg_jax
from pdncg_jax import cross_validate, least_squares, logistic, multinomial, poisson
from pdncg_jax._matrices.sharded import ShardedMatrix

random = np.random.default_rng(0)
A = random.normal(size=(60, 8))
b = A[:, :3] @ [2.0, -1.0, 0.5] + 3 + random.normal(size=60)
weights = random.integers(0, 4, 60).astype(float)
FOLDS = np.arange(60) % 7 % 3
TAUS = np.array([3.0, 100.0, 20.0, 0.5])


def reference(rows, tau, w, l2=0.0):
    model = linear_model.ElasticNet((tau + l2) / w.sum(), l1_ratio=tau / (tau + l2), tol=1e-14)
    return model.fit(A[rows], b[rows], sample_weight=w[rows])


@pytest.mark.parametrize(
    ("score", "metric"),
    [
        (None, lambda *a, **k: metrics.mean_squared_error(*a, **k) / 2),
        (metrics.mean_absolute_error,) * 2,
    ],
)
def test_scores_are_those_of_fits_on_the_other_rows(score, metric):
    options = {"intercept": True, "l2": 5.0, "sample_weight": weights, "tol": 1e-12}
    chosen = cross_validate(least_squares, A, b, TAUS, folds=FOLDS, score=score, **options)
    expected = np.empty((4, 3))
    for i, fold in np.ndindex(4, 3):
        out = fold == FOLDS
        predictions = reference(~out, TAUS[i], weights, l2=5.0).predict(A[out])
        expected[i, fold] = metric(b[out], predictions, sample_weight=weights[out])
    assert_allclose(chosen.scores, expected, rtol=1e-6)
    assert_array_equal(chosen.taus, TAUS)
    assert chosen.tau == TAUS[expected.mean(axis=1).argmin()]
    final = reference(slice(None), chosen.tau, weights, l2=5.0)
    assert_allclose(chosen.result.x, [*final.coef_, final.intercept_], atol=1e-6)


def test_quantile_scores_are_the_pinball_losses_of_fits_on_the_other_rows():
    options = {"q": 0.77, "intercept": True, "sample_weight": weights}
    chosen = cross_validate(pdncg_jax.quantile, A, b, TAUS, folds=FOLDS, **options)
    for i, fold in np.ndindex(4, 3):
        out = fold == FOLDS
        model = linear_model.QuantileRegressor(quantile=0.77, alpha=TAUS[i] / weights.sum())
        z = model.fit(A[~out], b[~out], weights[~out]).predict(A[out])
        expected = metrics.mean_pinball_loss(b[out], z, alpha=0.77, sample_weight=weights[out])
        assert_allclose(chosen.scores[i, fold], expected, rtol=1e-6)


def test_hinge_scores_on_the_automatic_grid():
    y = np.where(b > 3.5, 1, -1)
    chosen = cross_validate(pdncg_jax.hinge, A, y, n_taus=4, folds=FOLDS, intercept=True)
    for i, fold in np.ndindex(4, 3):
        out, x, c = fold == FOLDS, cp.Variable(8), cp.Variable()
        losses = cp.pos(1 - cp.multiply(y, A @ x + c))
        objective = cp.mean(losses[~out]) + chosen.taus[i] / 60 * cp.norm1(x)
        cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
        assert_allclose(chosen.scores[i, fold], losses.value[out].mean(), rtol=1e-5)
    assert chosen.result.converged and chosen.tau < chosen.taus[0]


def test_penalty_weights_and_the_one_standard_error_rule():
    factors = np.linspace(0.5, 2, 8)
    options = {"folds": FOLDS, "n_taus": 60, "intercept": True, "tol": 1e-12}
    chosen = cross_validate(least_squares, A, b, weights=[*factors, 1], rule="1se", **options)
    assert_allclose(chosen.taus[0], abs((b - b.mean()) @ A / factors).max())

    def fit(rows, tau):  # A weight on a coefficient is a scale of its column.
        return linear_model.Lasso(tau / 60, tol=1e-14).fit((A / factors)[rows], b[rows])

    expected = np.empty((60, 3))
    for i, fold in np.ndindex(60, 3):
        out = fold == FOLDS
        errors = fit(~out, chosen.taus[i]).predict((A / factors)[out]) - b[out]
        expected[i, fold] = np.mean(errors**2) / 2
    assert_allclose(chosen.scores, expected, rtol=1e-5)
    means = expected.mean(axis=1)
    near = means <= means.min() + scipy.stats.sem(expected[means.argmin()])
    assert chosen.tau == chosen.tau_1se == chosen.taus[near].max()
    assert chosen.tau > chosen.tau_min == chosen.taus[means.argmin()]
    assert_allclose(chosen.result.x[:-1], fit(slice(None), chosen.tau).coef_ / factors, atol=1e-6)


@pytest.mark.parametrize("bound", [False, True])
def test_a_score_gets_predictions_with_the_offset(bound):
    counts, exposure = np.round(abs(b)), 1 + weights
    offset = {"offset": np.log(exposure)}
    loss, options = (functools.partial(poisson, **offset), {}) if bound else (poisson, offset)

    def deviance(y, z):
        return metrics.mean_poisson_deviance(y, np.exp(z))

    options |= {"folds": FOLDS, "score": deviance, "intercept": True, "tol": 1e-12}
    chosen = cross_validate(loss, A, counts, [1e4], **options)
    for fold, found in enumerate(chosen.scores[0]):
        out = fold == FOLDS
        rate = counts[~out].sum() / exposure[~out].sum()
        assert_allclose(found, deviance(counts[out], np.log(rate * exposure[out])), rtol=1e-5)


def test_a_loss_of_the_users_must_hold_its_fold_out():
    def loss(A, y, sample_weight, weights):
        kept = sample_weight if weights == "heeded" else np.ones(60)
        return pdncg_jax.linear_model(
            A, lambda z: (z - y) ** 2 / 2, sample_weight=kept, intercept=True
        )

    run = functools.partial(cross_validate, A=A, y=b, taus=TAUS, sample_weight=np.ones(60))
    expected = run(least_squares, intercept=True).scores
    assert_allclose(run(loss, weights="heeded").scores, expected, rtol=1e-5)
    with pytest.raises(ValueError, match="must pass its sample_weight on"):
        run(loss, weights="ignored")


def test_automatic_grid_and_no_compiling_for_more_folds_or_taus(caplog):
    run = functools.partial(cross_validate, least_squares, A, b, min_ratio=0.01, intercept=True)
    chosen = run(n_taus=6, folds=2)
    assert_allclose(chosen.taus, np.abs(A.T @ (b - b.mean())).max() * np.geomspace(1, 0.01, 6))
    with jax.log_compiles():
        run(taus=chosen.taus * 0.9, folds=7, seed=1)
        jax.jit(lambda x: x)(1.0)  # Shows that a compilation would be seen.
    assert caplog.text.count("Compiling") == 1


def test_folds_are_stratified_and_seeded():
    y = np.where(np.arange(60) < 10, 4, 2)

    def held_out(seed):
        seen = []
        options = {"intercept": True, "seed": seed, "sample_weight": 1.0 + np.arange(60)}

        def record(labels, predictions, sample_weight):
            assert sorted(labels) == [2] * 10 + [4] * 2
            seen.append(sample_weight.tolist())
            return 0.0

        assert cross_validate(logistic, A, y, [1e4], score=record, **options).result.converged
        return seen

    assert_array_equal(np.sort(held_out(0), axis=None), 1 + np.arange(60))
    assert held_out(0) == held_out(0) != held_out(1)


def test_a_fold_may_hold_one_class():
    y = np.where(b > 3, 1, -1)
    folds = np.where(np.arange(60) == 0, 2, np.arange(60) % 2)
    chosen = cross_validate(logistic, A, y, [1e3, 2e3], folds=folds, intercept=True)
    assert_allclose(chosen.scores[:, 2], -np.log(np.mean(y[1:] == y[0])), rtol=1e-4)


def test_the_padding_of_a_sharded_matrix_is_not_scored():
    rows = np.r_[:60, 0, 0, 0]
    padded = ShardedMatrix(jax.numpy.asarray(A[rows]), 1.0 * (np.arange(63) < 60))
    scores = [
        cross_validate(least_squares, *data, TAUS, intercept=True).scores
        for data in [(A, b), (padded, b[rows])]
    ]
    assert_allclose(*scores, rtol=1e-6)


def test_of_equal_scores_the_largest_tau_wins():
    chosen = cross_validate(least_squares, A, b, TAUS, score=lambda *_: 1.0, intercept=True)
    assert chosen.tau == 100


@pytest.mark.parametrize(
    ("change", "error", "cause"),
    [
        ({"folds": 1}, ValueError, "folds must be from 2 to"),
        ({"folds": 61}, ValueError, "folds must be from 2 to"),
        ({"folds": 2.5}, TypeError, "folds must be an integer"),
        ({"folds": [0, 1]}, ValueError, "each of 60 rows"),
        ({"folds": np.zeros(60)}, ValueError, "at least 2 folds"),
        ({"folds": [(range(9), range(9, 60))] * 2}, ValueError, "each of 60 rows"),
        ({"folds": np.r_[np.nan, FOLDS[1:]]}, ValueError, "None or NaN"),
        ({"seed": -1}, ValueError, "seed must be at least 0"),
        ({"rule": "best"}, ValueError, "rule must be"),
        ({"weights": [1, 2]}, ValueError, "weights"),
        (
            {"loss": lambda A, y, **_: least_squares(A, y, intercept=True)},
            ValueError,
            "must pass its sample_weight on",
        ),
        ({"seed": "a"}, TypeError, "seed must be"),
        ({"score": np.subtract}, TypeError, "score must return one number"),
        ({"score": lambda *_: None}, TypeError, "score must return one number"),
        ({"taus": "auto"}, TypeError, "taus must hold real numbers"),
        ({"taus": []}, ValueError, "taus must be"),
        ({"score": "mse"}, TypeError, "score must be"),
        ({"score": lambda *_: np.nan}, ValueError, "NaN"),
        ({"loss": least_squares(A, b)}, TypeError, "constructor"),
        ({"loss": multinomial, "y": np.minimum(np.arange(60), 2)}, ValueError, "class . is in one"),
        ({"loss": pdncg_jax.hinge, "y": np.minimum(np.arange(60), 1)}, ValueError, "class 0 is in"),
    ],
)
def test_bad_arguments(change, error, cause):
    arguments = {"loss": least_squares, "A": A, "y": b, "taus": TAUS, "intercept": True}
    with pytest.raises(error, match=cause):
        cross_validate(**arguments | change)
