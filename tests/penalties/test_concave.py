"""MCP and SCAD, against their thresholding rules and the conditions for a stationary point."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pdncg_jax import Status, cross_validate, least_squares, mcp, path, pdncg, scad, tau_max

ROWS, COLUMNS = 40, 9
rng = np.random.default_rng(0)
ORTHONORMAL = np.linalg.qr(rng.normal(size=(ROWS, COLUMNS)))[0]
A = ORTHONORMAL + rng.normal(size=(ROWS, 1)) / 5
A /= np.linalg.norm(A, axis=0)
TRUTH, X0 = np.array([0.3, -0.9, 1.4, -1.9, 2.4, -2.8, 3.4, -5.0, 0.0]), np.zeros(COLUMNS)
B = A @ TRUTH + 0.1 * rng.normal(size=ROWS)
SIZES = abs(TRUTH)
SOFT = np.maximum(SIZES - 1, 0)
THRESHOLDED = {
    mcp: np.sign(TRUTH) * np.minimum(SOFT * 3 / 2, SIZES),
    scad: np.sign(TRUTH) * np.clip((2.7 * SIZES - 3.7) / 1.7, SOFT, SIZES),
}


def slope(kind, size, tau):
    falling = tau - size / 3 if kind is mcp else (3.7 * tau - size) / 2.7
    return np.clip(falling, 0, tau)


@pytest.mark.parametrize("kind", [mcp, scad])
def test_orthonormal_columns_give_the_thresholding_rule(kind):
    phi = least_squares(ORTHONORMAL, ORTHONORMAL @ TRUTH)
    result, x = pdncg(phi, X0, 1.0, penalty=kind()), THRESHOLDED[kind]
    assert result.converged and np.isnan(result.gap)
    assert_allclose(result.x, x, atol=1e-7)
    assert_array_equal(result.x == 0, x == 0)
    sizes = np.linspace(0, abs(x), 4001)
    area = np.trapezoid(slope(kind, sizes, 1.0), sizes, axis=0).sum()
    assert result.objective == pytest.approx(np.sum((x - TRUTH) ** 2) / 2 + area, rel=1e-6)


@pytest.mark.parametrize("kind", [mcp, scad])
def test_each_point_of_a_path_is_stationary(kind):
    phi = least_squares(A, B)
    taus = np.geomspace(1, 0.02, 12)[:, None] * float(tau_max(phi, X0, penalty=kind()))
    x = np.asarray(path(phi, X0, taus[:, 0], penalty=kind()).x)
    force, slopes = (B - x @ A.T) @ A, slope(kind, abs(x), taus)
    assert not x[0].any() and x[1].any()
    assert_allclose(
        force, np.where(x == 0, force.clip(-taus, taus), np.sign(x) * slopes), atol=1e-4
    )


def test_bounds_go_with_a_concave_penalty():
    phi = least_squares(ORTHONORMAL, ORTHONORMAL @ TRUTH)
    result = pdncg(phi, X0, 1.0, penalty=mcp(), bounds=(0, 3.0))
    assert_allclose(result.x, THRESHOLDED[mcp].clip(0, 3), atol=1e-7)


def test_derivatives_follow_the_bend():
    phi = least_squares(ORTHONORMAL, ORTHONORMAL @ TRUTH)

    def fit(tau, gamma):
        result = pdncg(phi, X0, tau, penalty=mcp(gamma))
        return result.x, result.status

    solve = jax.jit(jax.jacfwd(fit, (0, 1), has_aux=True))
    (by_tau, by_gamma), _ = solve(1.0, 3.0)
    bent = np.sign(TRUTH) * ((SIZES > 1) & (SIZES < 3))
    assert_allclose(by_tau, -1.5 * bent, atol=1e-6)
    assert_allclose(by_gamma, -SOFT * bent / 4, atol=1e-6)
    assert solve(1.0, -1.0)[1] == Status.INVALID_INPUT


def test_cross_validation_leaves_large_coefficients_unshrunk():
    x = np.asarray(cross_validate(least_squares, A, B, n_taus=12, penalty=mcp()).result.x)
    large = abs(x) > 1
    assert large.sum() >= 5
    assert_allclose(((B - A @ x) @ A)[large], 0, atol=1e-4)


def test_bad_arguments_are_named():
    for kind, gamma in [(mcp, 0.0), (scad, 2.0), (mcp, np.nan)]:
        with pytest.raises(ValueError, match="gamma must be"):
            kind(gamma)
    with pytest.raises(ValueError, match="mu must be None"):
        pdncg(least_squares(A, B), X0, 1.0, 1e-3, penalty=mcp())
