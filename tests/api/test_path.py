"""`tau_max`, `tau_grid` and `path`."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from pdncg_jax import (
    ConvergenceWarning,
    Status,
    least_squares,
    logistic,
    path,
    pdncg,
    tau_max,
)
from tests import reference
from tests.reference import COLUMNS, ZERO, Squares, squares

A, B = reference.regression()
Y = reference.classification()[1]
TOP = abs(A.T @ B).max()


def assert_path(result, dense, taus, mu=None):
    for index, tau in enumerate(taus):
        one = jax.tree.map(lambda field, index=index: np.asarray(field)[index], result)
        reference.assert_solves(one, dense, tau, mu)


@pytest.mark.parametrize("loss", [least_squares, squares])
@pytest.mark.parametrize("unit", [1e-40, 1.0, 1e40])
def test_tau_max_with_weights(loss, unit):
    weights = np.append(np.zeros(2), np.linspace(0.5, 3, COLUMNS - 2))
    rest = B - A[:, :2] @ np.linalg.lstsq(A[:, :2], B)[0]
    expected = (abs(A[:, 2:].T @ rest) / weights[2:]).max()
    assert_allclose(tau_max(loss(A, unit * B), ZERO + 1, weights), unit * expected, rtol=1e-8)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("weight", [1e-20, 1.0, 1e25])
def test_tau_max_in_float32_at_any_scale(unit, weight):
    phi = least_squares(A.astype(np.float32), (unit * B).astype(np.float32))
    assert_allclose(tau_max(phi, ZERO.astype(np.float32), weight), unit * TOP / weight, 1e-5)


def test_a_vast_tau_max():
    assert_allclose(tau_max(least_squares(A, 1e120 * B), ZERO), 1e120 * TOP)


@pytest.mark.parametrize("mu", [None, 1e-3])
def test_results_come_in_the_order_given(mu):
    taus, weights = np.array([3.0, 300.0, 0.0, 30.0, 3.0]), np.linspace(0, 2, COLUMNS)
    result = path(lambda x, b: squares(A, b)(x), ZERO, taus, mu, weights=weights, args=(B,))
    assert_path(result, Squares(A, B), np.outer(taus, weights), mu)


def test_warm_starts_save_steps_and_nothing_recompiles(compilations):
    phi, taus = logistic(A, Y), np.geomspace(10, 0.5, 30)
    cold = sum(int(pdncg(phi, ZERO, tau).steps) for tau in taus)
    path(phi, ZERO, taus[:20])
    compilations.clear()
    result = path(phi, ZERO, taus)
    assert not compilations
    assert np.asarray(result.steps).sum() < 0.6 * cold


def test_a_path_under_jit_with_a_bad_tau():
    taus = np.array([3.0, np.nan, 30.0, -1.0, 10.0])
    result = jax.jit(lambda b, taus: path(least_squares(A, b), ZERO, taus))(B, taus)
    assert result.status[1::2].tolist() == [Status.INVALID_INPUT] * 2
    good = jax.tree.map(lambda field: np.asarray(field)[::2], result)
    assert_path(good, Squares(A, B), taus[::2])


def test_failures_give_one_warning():
    with pytest.warns(ConvergenceWarning, match="2 of 3 solves") as caught:
        result = path(least_squares(A, B), ZERO, [2 * TOP, 10.0, 1.0], max_steps=1)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert result.converged.tolist() == [True, False, False]


def test_progress_bar(capsys):
    path(least_squares(A, B), ZERO, n_taus=4, progress=True)
    out, err = capsys.readouterr()
    assert not out and "1/4" in err and err.endswith("4/4\n")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"taus": [1.0, -1.0]}, "taus must be finite and not negative"),
        ({"taus": []}, "taus must be a vector"),
        ({"taus": 1.0}, "taus must be a vector"),
        ({"n_taus": 0}, "n_taus must be"),
        ({"min_ratio": 2.0}, "min_ratio must be"),
        ({"min_ratio": "low"}, "min_ratio must"),
        ({"weights": -1.0}, "weights must be finite and not negative"),
    ],
)
def test_bad_arguments_are_named(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        path(least_squares(A, B), ZERO, **options)
