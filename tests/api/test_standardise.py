"""`standardise=True`, against columns that are scaled by hand in each fold."""

import functools

import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import ElasticNet
from sklearn.preprocessing import StandardScaler

import pdncg_jax as lib
from pdncg_jax import cross_validate, least_squares, path
from pdncg_jax._api.standardising import Scaling

rng = np.random.default_rng(0)
PLAIN = (1 + rng.normal(size=(60, 8))) * (rng.random((60, 8)) < 0.7)
UNITS = np.geomspace(1e-4, 1e5, 8)
A, b = PLAIN * UNITS, PLAIN[:, :3] @ [2.0, -1.0, 0.5] + 3 + rng.normal(size=60)
WEIGHTS, FOLDS = rng.integers(0, 4, 60).astype(float), np.arange(60) % 7 % 3
TAUS = np.array([100.0, 20.0, 3.0, 0.5])
run = functools.partial(cross_validate, folds=FOLDS, sample_weight=WEIGHTS, tol=1e-12)


def deviations(weights):
    return StandardScaler().fit(A, sample_weight=weights).scale_


def check(chosen, fit):
    """`fit(weights)` gives a path in the data's units, with the intercept last."""
    for fold in range(3):
        out = fold == FOLDS
        x = fit(WEIGHTS * ~out * WEIGHTS.sum() / WEIGHTS[~out].sum())
        errors = x[:, :8] @ A.T + x[:, 8:] - b
        assert_allclose(chosen.scores[:, fold], np.average(errors**2 / 2, 1, WEIGHTS * out), 1e-5)
    expected = fit(WEIGHTS)[chosen.tau == TAUS][0]
    assert_allclose(chosen.result.x, expected, rtol=1e-5)


@pytest.mark.parametrize("stored", [np.array, scipy.sparse.csc_array, BCOO.fromdense])
def test_the_elastic_net_is_scikit_learns_on_scaled_folds(stored):
    def fit(weights):
        scales = deviations(weights)
        models = [
            ElasticNet((t + 5) / WEIGHTS.sum(), l1_ratio=t / (t + 5), tol=1e-14) for t in TAUS
        ]
        models = [model.fit(A / scales, b, weights) for model in models]
        return np.array([[*model.coef_ / scales, model.intercept_] for model in models])

    check(run(least_squares, stored(A), b, TAUS, standardise=True, intercept=True, l2=5.0), fit)


@pytest.mark.parametrize(
    "options",
    [
        {"weights": np.array([0, 1, 2, np.inf, 1, 1, 3, 1, 0])},
        {"penalty": lib.group_norm(np.arange(8) // 2)},
        pytest.param({"penalty": lib.mcp(0.1)}, marks=pytest.mark.thorough),
        pytest.param({"penalty": lib.total_variation()}, marks=pytest.mark.thorough),
    ],
)
def test_penalties_act_on_the_scaled_coefficients(options):
    def fit(weights):
        scales = deviations(weights)
        phi = least_squares(A / scales, b, sample_weight=weights, intercept=True)
        return np.asarray(path(phi, np.zeros(9), TAUS, tol=1e-12, **options).x) / [*scales, 1]

    check(run(least_squares, A, b, TAUS, standardise=True, intercept=True, **options), fit)


@pytest.mark.parametrize("standardise", [True, Scaling.UNCENTRED])
def test_bounds_are_in_the_datas_units(standardise):
    bounds = np.array([-0.3, 0.7])[:, None] / UNITS

    def fit(weights):  # For the l1 norm, a scale is a weight.
        squares = np.average(A**2, axis=0, weights=weights)
        scales = deviations(weights) if standardise is True else np.sqrt(squares)
        phi = least_squares(A, b, sample_weight=weights, intercept=True)
        options = {"weights": np.append(scales, 0), "bounds": tuple(bounds), "tol": 1e-12}
        return np.asarray(path(phi, np.zeros(9), TAUS, **options).x)

    options = {"standardise": standardise, "intercept": True, "bounds": tuple(bounds)}
    check(chosen := run(least_squares, A, b, TAUS, **options), fit)
    assert_array_equal(chosen.result.x[:2], [bounds[1, 0], bounds[0, 1]])


@pytest.mark.parametrize("intercept", [True, False])
def test_units_do_not_matter_even_in_constant_and_empty_columns(intercept):
    awkward = np.c_[PLAIN[:, :5], np.ones(60), np.zeros(60), PLAIN[:, 5] * (FOLDS == 0)]
    options = {"n_taus": 4, "standardise": True, "intercept": intercept}
    first, second = (run(least_squares, awkward * unit, b, **options) for unit in (1, UNITS))
    assert_allclose(second.taus, first.taus)
    assert_allclose(second.scores, first.scores, rtol=1e-6)
    assert_allclose(np.asarray(second.result.x)[:8] * UNITS, first.result.x[:8], rtol=1e-5)
    assert first.result.x[6] == 0 and (first.result.x[5] == 0) == intercept


@pytest.mark.thorough
def test_each_task_gets_the_scale_of_its_column():
    options = {"standardise": True, "intercept": True}
    both = run(least_squares, A, np.c_[b, -b], TAUS, **options).result.x
    one = np.asarray(run(least_squares, A, b, TAUS, **options).result.x)
    assert_allclose(both, np.c_[one, -one], rtol=1e-5)


def test_more_folds_compile_nothing(compilations):
    options = {"standardise": True, "intercept": True, "bounds": (0, 1)}
    run(least_squares, A, b, TAUS, **options)
    compilations.clear()
    run(least_squares, 3 * A, b, TAUS, folds=7, **options)
    assert compilations == []


def test_a_users_loss_keeps_its_own_keyword():
    def loss(A, y, sample_weight, standardise):
        assert standardise == "mine"
        return least_squares(A, y, sample_weight=sample_weight, intercept=True)

    expected = run(least_squares, 2 * PLAIN, b, TAUS, intercept=True).scores
    assert_allclose(run(loss, 2 * PLAIN, b, TAUS, standardise="mine").scores, expected)


def test_bad_arguments():
    with pytest.raises(TypeError, match="standardise must be True or False"):
        run(least_squares, A, b, standardise="yes")
    with pytest.raises(ValueError, match="A is an operator"):
        run(least_squares, lib.operator(lambda x: A @ x, 8), b, standardise=True)
    with pytest.raises(ValueError, match=r"they are \(2.0, 1.0\)"):
        run(least_squares, A, b, standardise=True, bounds=(2, 1))
