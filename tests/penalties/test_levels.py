"""Rows of constant sum, whose level neither the loss nor a penalty of differences can see."""

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from pdncg_jax import (
    analysis,
    least_squares,
    logistic,
    multinomial,
    operator,
    pdncg,
    total_variation,
)
from pdncg_jax._api.arguments import pose

EYE, B, TV = np.eye(30), np.arange(30) % 3 + 5.0, total_variation()
RANDOM = np.random.default_rng(0)
SHARES = RANDOM.dirichlet(np.ones(30), 30)
THIRD = np.diff(EYE, 3, axis=0)


def test_an_intercept_beside_total_variation():
    result = pdncg(least_squares(EYE, B, intercept=True), np.zeros(31), 5.0, penalty=TV)
    assert result.converged
    assert_allclose(result.objective, 10)
    assert_allclose(result.x, [0] * 30 + [6], atol=1e-9)


def test_an_intercept_beside_a_trend_filter():
    t = np.arange(30)
    phi = least_squares(EYE, b := B + t**2 / 50, intercept=True)
    result = pdncg(phi, np.zeros(31), 1e3, penalty=analysis(THIRD))
    assert result.converged
    assert_allclose(phi.predict(result.x), np.polyval(np.polyfit(t, b, 2), t))


def anchors(phi, penalty=TV, dtype=float, **options):
    l2 = pose(phi, np.zeros(phi.shape, dtype), 1.0, penalty=penalty, **options)[0].loss.l2
    return np.zeros(np.prod(phi.shape), bool) if l2 is None else l2.ravel() > 0


def with_intercept(A, b=B, **options):
    return least_squares(A, b, intercept=True, **options)


def test_a_level_that_nothing_sees_is_anchored():
    odd, tasks = np.vstack([np.arange(30), SHARES[1:]]), np.stack([B, -B], axis=1)
    for marks, count in [
        (anchors(with_intercept(SHARES), dtype=np.float32), 1),
        (anchors(with_intercept(scipy.sparse.csr_array(7e3 * SHARES))), 1),
        (anchors(with_intercept(operator(lambda x: x[::-1], 30))), 1),
        (anchors(with_intercept(odd, sample_weight=np.arange(30.0))), 1),
        (anchors(least_squares(SHARES - 1 / 30, B)), 1),
        (anchors(logistic(EYE, B > 5, intercept=True)), 1),
        (anchors(multinomial(odd, B), analysis(THIRD)), 1),
        (anchors(with_intercept(EYE, tasks)), 1),
        (anchors(with_intercept(EYE, tasks), analysis(THIRD)), 2),
        (jax.jit(lambda A: anchors(with_intercept(A)))(SHARES), 1),
    ]:
        assert_array_equal(np.flatnonzero(marks), np.arange(count))


@pytest.mark.parametrize(
    "marks",
    [
        lambda: anchors(least_squares(SHARES, B)),
        lambda: anchors(with_intercept(SHARES + 1e-12 * EYE * B[:, None])),
        lambda: anchors(with_intercept(np.column_stack([np.full(30, 1e18), SHARES[:, 1:]]))),
        lambda: anchors(with_intercept(SHARES), analysis(EYE[3:])),
        lambda: anchors(with_intercept(SHARES), bounds=(1, None)),
        lambda: anchors(with_intercept(SHARES, l2=np.arange(30.0)))[:1],
    ],
)
def test_a_level_that_anything_sees_is_left_free(marks):
    assert not marks().any()


def test_the_anchored_solution_has_derivatives():
    def intercept(b):
        return pdncg(with_intercept(EYE, b), np.zeros(31), 5.0, penalty=TV).x[-1]

    assert_allclose(jax.grad(intercept)(B), np.full(30, 1 / 30), rtol=1e-5)
