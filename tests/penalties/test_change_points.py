"""The polish of fused and trend filtering penalties, their `tau_max`, and what rounding allows."""

import re

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

from pdncg_jax import (
    ConvergenceWarning,
    Status,
    analysis,
    cross_validate,
    least_squares,
    path,
    pdncg,
    tau_max,
    total_variation,
)

SIZE, EYE = 60, np.eye(60)
rng = np.random.default_rng(0)
TIMES = np.linspace(0, 1, SIZE)
SIGNAL = np.sin(9 * TIMES) + (TIMES > 0.5) + 0.2 * rng.normal(size=SIZE)
WHOLE_NUMBERS = 1.0 * rng.integers(-2, 3, SIZE)  # many zeros are then on the verge of moving


def operator(*orders):
    """Differences of these orders, with empty rows so that all operators share a compilation."""
    rows = np.vstack([np.diff(EYE, order, axis=0) for order in orders])
    return np.vstack([rows, np.zeros((2 * SIZE - len(rows), SIZE))])


def denoise(b, tau, W=None, **options):
    penalty = total_variation() if W is None else analysis(W)
    return pdncg(least_squares(EYE, b), np.zeros(SIZE), tau, penalty=penalty, **options)


def exact(b, tau, W):
    """The solution, from an active-set method on the dual."""
    W = W[W.any(axis=1)]
    dual = scipy.optimize.lsq_linear(W.T, b, (-tau, tau), "bvls", tol=1e-15, max_iter=9999)
    return b - W.T @ dual.x


@pytest.mark.parametrize("b", [SIGNAL, WHOLE_NUMBERS])
@pytest.mark.parametrize(("tau", "tol"), [(0.05, 1e-8), (1.0, 1e-8), (1.0, 1e-4), (99.0, 1e-8)])
def test_flat_runs_are_exactly_equal(b, tau, tol):
    result, solution = denoise(b, tau, tol=tol), exact(b, tau, operator(1))
    assert result.converged
    assert_allclose(result.x, solution, atol=1e-10)
    assert_array_equal(np.diff(result.x) == 0, abs(np.diff(solution)) < 1e-10)


@pytest.mark.parametrize(("order", "tau"), [(2, 0.1), (2, 10.0), (3, 5.0), (4, 100.0)])
def test_the_zeros_of_a_trend_are_zero_to_rounding(order, tau):
    W = operator(order)
    result, solution = denoise(SIGNAL, tau, W), exact(SIGNAL, tau, W)
    assert result.converged and abs(W @ solution).max() > 1e-4
    assert_array_equal(abs(W @ result.x) < 2**order * 2e-15, abs(W @ solution) < 1e-7)


def test_the_sparse_fused_lasso_has_exact_zeros_and_runs():
    fused = exact(SIGNAL, 0.5, operator(1))
    solution, x = fused - fused.clip(-0.5, 0.5), denoise(SIGNAL, 0.5, operator(0, 1)).x
    assert_array_equal(x == 0, solution == 0)
    assert_array_equal(np.diff(x) == 0, abs(np.diff(solution)) < 1e-10)


@pytest.mark.filterwarnings("ignore::pdncg_jax.ConvergenceWarning")
def test_a_solve_that_is_cut_short_keeps_its_best_proof():
    whole = denoise(SIGNAL, 1.0)
    for steps in range(3, int(whole.steps)):
        cut = denoise(SIGNAL, 1.0, max_steps=steps)
        assert -1e-15 <= 1 - whole.objective / cut.objective <= cut.gap
        assert cut.gap <= 1e-8 or not cut.converged
        assert abs(cut.y).max() <= 1


@pytest.mark.parametrize("order", [1, 2, 3])
def test_no_tau_takes_over_thirty_steps(order):
    steps = [denoise(SIGNAL, tau, operator(order)).steps for tau in np.geomspace(1e-3, 1e4, 8)]
    assert max(steps) <= 30


def test_the_warning_names_a_tolerance_that_can_be_proved():
    with pytest.warns(ConvergenceWarning, match="rounding x") as caught:
        assert denoise(SIGNAL, 1e8, operator(4)).status == Status.STALLED
    tol = float(re.search(r"tol=(\S+),", str(caught[0].message))[1])
    assert tol < 1e-3 and denoise(SIGNAL, 1e8, operator(4), tol=tol).converged


def test_a_perfect_fit_is_proved_only_if_its_zeros_are_exact():
    assert denoise(np.full(SIZE, 0.7), 1.0).converged
    W = 0 * operator(1)
    W[0] = rng.normal(size=SIZE)  # one row, which a solve can make zero as it is computed
    for b in rng.normal(size=(4, SIZE)):
        b -= W[0] * (W[0] @ b) / (W[0] @ W[0])
        with pytest.warns(ConvergenceWarning, match="perfect fit"):
            assert_allclose(denoise(b, 1.0, W).x, b, atol=1e-13)


@pytest.mark.parametrize("orders", [None, (2,), (4,), (0, 1), (1, 2)])
def test_tau_max_is_the_least_dual_variable(orders):
    W = operator(*orders or (1,))
    weights = rng.uniform(1, 2, len(W) if orders else SIZE)
    penalty = analysis(W) if orders else total_variation()
    top = tau_max(least_squares(EYE, 1e3 * SIGNAL), np.zeros(SIZE), weights, penalty=penalty)
    W = W[: len(weights)] * weights[:, None]
    others = scipy.linalg.null_space(W.T)
    y = np.linalg.lstsq(W.T, SIGNAL)[0] + others @ cp.Variable(others.shape[1])
    least = cp.Problem(cp.Minimize(cp.norm_inf(y))).solve(cp.CLARABEL)
    assert top == pytest.approx(1e3 * least, rel=1e-6)


def test_paths_find_their_own_grid():
    phi, options = least_squares(EYE, SIGNAL), {"penalty": total_variation(), "n_taus": 5}
    jumps = np.count_nonzero(np.diff(path(phi, np.zeros(SIZE), **options).x), axis=1)
    assert jumps[0] == 0 < jumps[1] and np.all(np.diff(jumps) > 0)
    chosen = cross_validate(least_squares, EYE, SIGNAL, folds=3, **options)
    assert chosen.taus[0] == pytest.approx(abs(np.cumsum(SIGNAL - SIGNAL.mean())).max())
    assert chosen.tau < chosen.taus[0]


def test_tau_max_under_jit_has_a_derivative():
    def top(b):
        return tau_max(least_squares(np.eye(3), b), np.zeros(3), penalty=total_variation())

    value, slope = jax.jit(jax.value_and_grad(top))(np.array([0.0, 1.0, 5.0]))
    assert_allclose([value, *slope], [3, -1 / 3, -1 / 3, 2 / 3], atol=1e-4)
