"""Linear constraints."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from pdncg_jax import (
    ConvergenceWarning,
    Status,
    group_norm,
    least_squares,
    logistic,
    path,
    pdncg,
    quantile,
    tau_max,
    total_variation,
)

ROWS, SIZE = 40, 12
rng = np.random.default_rng(0)
A = rng.normal(size=(ROWS, SIZE)) + 2 * rng.normal(size=(ROWS, 1))
B = A[:, 0] - A[:, 1] + rng.normal(size=ROWS)
ZERO, FREE = np.zeros(SIZE + 1), (np.full(SIZE, -1e3), np.full(SIZE, 1e3))
TWO, TARGETS = rng.normal(size=(2, SIZE)), np.array([0.5, -1.0])
C, D = np.vstack([TWO, TWO.sum(axis=0)]), np.append(TARGETS, TARGETS.sum())  # the last is dependent
SIMPLEX = np.outer([1, 0, 0], np.ones(SIZE)), np.array([1.0, 0, 0])
SQUARES = least_squares(A, B, intercept=True)
LOSSES = {
    "squares": (SQUARES, lambda z: cp.sum_squares(z - B) / 2),
    "logistic": (
        logistic(A, B > 0, intercept=True),
        lambda z: cp.sum(cp.logistic(-cp.multiply(np.sign(B), z))),
    ),
    "quantile": (quantile(A, B, intercept=True), lambda z: cp.norm1(z - B) / 2),
}


def clarabel(loss, tau, equality, bounds):
    x, intercept = cp.Variable(SIZE), cp.Variable()
    total = loss(A @ x + intercept) + tau * cp.norm1(x)
    rules = [equality[0] @ x == equality[1], x >= bounds[0], x <= bounds[1]]
    problem = cp.Problem(cp.Minimize(total), rules)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return problem.value, x.value


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("simplex", [False, True])
def test_each_kind_of_loss_agrees_with_clarabel(name, simplex):
    (phi, loss), equality = LOSSES[name], SIMPLEX if simplex else (C, D)
    bounds = (0 * FREE[0], FREE[1]) if simplex else FREE
    result = pdncg(phi, ZERO, 3.0, equality=equality, bounds=bounds)
    least, x = clarabel(loss, 3.0, equality, bounds)
    assert result.gap <= 1e-8 and result.steps <= 30
    assert_allclose(result.objective, least, rtol=1e-8)
    assert_allclose(equality[0] @ result.x[:-1], equality[1], atol=1e-14)
    assert_array_equal(result.x[:-1] != 0, abs(x) > 1e-6)


@pytest.mark.parametrize("name", LOSSES)
def test_what_cannot_be_met_is_infeasible(name):
    contradiction, beyond = (C, D + 1e-3 * np.eye(3)[2]), (SIMPLEX[0], -SIMPLEX[1])
    for equality, bounds in [(contradiction, FREE), (beyond, (0 * FREE[0], FREE[1]))]:
        with pytest.warns(ConvergenceWarning, match="No x meets"):
            result = pdncg(LOSSES[name][0], ZERO, 3.0, equality=equality, bounds=bounds)
        assert result.status == Status.INFEASIBLE and result.steps <= 10


@pytest.mark.parametrize("unit", [2.0**-50, 2.0**50])
def test_a_column_that_only_the_constraints_feel_may_have_any_units(unit):
    def solved(unit):
        phi = least_squares(unit * A * (np.arange(SIZE) > 1), B, intercept=True)
        bounds = np.array(FREE) / unit
        return pdncg(phi, ZERO, 3 * unit, equality=(unit * C, D), bounds=tuple(bounds))

    result, plain = solved(unit), solved(1.0)
    assert result.converged and result.steps <= plain.steps + 2
    assert_allclose(unit * C @ result.x[:SIZE], D, atol=1e-13)
    assert_allclose(unit * result.x[:SIZE], plain.x[:SIZE], atol=1e-9)


def test_an_unpenalised_coordinate_that_the_constraints_hold_at_zero():
    tau = np.r_[0, np.full(SIZE - 1, 1e6), 0]
    result = pdncg(SQUARES, ZERO, tau, equality=(C, 0 * D), bounds=FREE)
    assert result.converged and not result.x[:SIZE].any()
    assert result.x[SIZE] == pytest.approx(B.mean())


def test_constraints_that_leave_no_interior():
    equality = np.vstack([np.eye(SIZE)[:2], np.ones(SIZE)]), np.array([0.0, 0, 1])
    bounds = 0 * FREE[0], FREE[1]
    result = pdncg(SQUARES, ZERO, 1.0, equality=equality, bounds=bounds)
    least = clarabel(LOSSES["squares"][1], 1.0, equality, bounds)[0]
    assert_allclose(result.objective, least, rtol=1e-8)
    assert not result.x[:2].any() and result.steps <= 30


def test_a_sparse_linear_programme_is_the_best_assignment():
    costs, ones, eye = rng.random((6, 6)), np.ones((1, 6)), scipy.sparse.eye_array(6)
    sums = scipy.sparse.vstack([scipy.sparse.kron(eye, ones), scipy.sparse.kron(ones, eye)])
    options = {"equality": (sums, 1.0), "bounds": (0, None)}
    x = pdncg(lambda x: costs.ravel() @ x, np.zeros(36), 0.0, **options).x.reshape(6, 6)
    assert_array_equal(np.nonzero(x), scipy.optimize.linear_sum_assignment(costs))


def test_a_sparse_matrix_with_a_few_more_entries_compiles_nothing(compilations):
    b = np.arange(6.0)
    for count in 3, 5:
        before, C = len(compilations), scipy.sparse.csr_array(1.0 * (b < count)[None])
        result = pdncg(least_squares(np.eye(6), b), np.zeros(6), 0.0, equality=(C, 0.0))
        assert_allclose(result.x, b - (b < count) * b[:count].mean(), atol=1e-9)
    assert len(compilations) == before


def test_a_recognised_loss_that_reorders_x_and_whose_intercept_is_constrained():
    dated, row = A + 100, np.arange(1.0, SIZE + 2)

    def phi(x):
        return jnp.sum((dated @ x[1:] + x[0] - B) ** 2) / 2

    whole = np.column_stack([np.ones(ROWS), dated])
    saddle = np.block([[whole.T @ whole, row[:, None]], [row, 0]])
    exact = np.linalg.solve(saddle, np.append(whole.T @ B, 2))[:-1]
    assert_allclose(pdncg(phi, ZERO, 0.0, equality=(row, 2.0)).x, exact, rtol=1e-6)


def test_a_large_loss_without_a_factor(plans):
    target = np.cos(np.arange(6000.0))

    def phi(x):
        return jnp.sum(jnp.cosh(x - target))

    result = pdncg(phi, 0 * target, 0.5, equality=(np.ones(6000), 100.0))

    def solution(price):
        low, high = (target - np.arcsinh(price + sign * 0.5) for sign in (1, -1))
        return np.maximum(low, 0) + np.minimum(high, 0)

    price = scipy.optimize.brentq(lambda p: solution(p).sum() - 100, -1, 1, xtol=1e-15)
    assert_allclose(result.x, solution(price), atol=1e-5)
    assert all(plan.method.name == "BLOCK" for plan in plans)


@pytest.mark.parametrize("d", [0 * D, D], ids=["zero is feasible", "it is not"])
def test_tau_max_is_where_the_penalty_stops_falling(d):
    options = {"equality": (C, d), "bounds": FREE}
    top = float(tau_max(SQUARES, ZERO, **options))
    x = path(SQUARES, ZERO, [100 * top, top, 0.999 * top], **options).x[:, :-1]
    least = scipy.optimize.linprog(np.ones(2 * SIZE), A_eq=np.hstack([C, -C]), b_eq=d).fun
    assert_allclose(abs(x[:2]).sum(axis=1), least, rtol=1e-10)
    assert abs(x[2]).sum() > least + 1e-6


def test_derivatives_in_the_constraints_agree_with_differences():
    def value(two, targets):
        equality = jnp.vstack([two, two.sum(axis=0)]), jnp.append(targets, targets.sum())
        result = pdncg(SQUARES, ZERO, 3.0, equality=equality, bounds=FREE)
        return result.objective + (result.x + result.y) @ np.cos(np.arange(SIZE + 1))

    dC, dd = 1e-6 * np.sin(TWO), 1e-6 * np.ones(2)
    in_C, in_d = jax.grad(value, (0, 1))(TWO, TARGETS)
    change = value(TWO + dC, TARGETS) - value(TWO - dC, TARGETS)
    assert_allclose(np.sum(in_C * dC), change / 2, rtol=1e-5)
    change = value(TWO, TARGETS + dd) - value(TWO, TARGETS - dd)
    assert_allclose(in_d @ dd, change / 2, rtol=1e-5)


def test_jit_and_vmap_over_d_give_each_its_status():
    def fit(d):
        return pdncg(SQUARES, ZERO, 3.0, equality=(C, d))

    results = jax.jit(jax.vmap(fit))(np.stack([D, D + np.eye(3)[2], D * np.nan]))
    assert_array_equal(results.status, [Status.CONVERGED, Status.INFEASIBLE, Status.INVALID_INPUT])
    least = clarabel(LOSSES["squares"][1], 3.0, (C, D), FREE)[0]
    assert_allclose(results.objective[0], least, rtol=1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"equality": C}, "must be a pair"),
        ({"equality": (C[:, 1:], D)}, r"C of equality has shape \(3, 11\)"),
        ({"equality": (C, D[1:])}, r"d of equality has shape \(2,\)"),
        ({"equality": (C * np.nan, D)}, "C of equality must be finite"),
        ({"equality": (C, D * np.inf)}, "d of equality must be finite"),
        ({"equality": (C * 1j, D)}, "C of equality must hold real"),
        ({"equality": (C, D), "penalty": total_variation()}, "not with the penalty"),
        ({"equality": (C, D), "penalty": group_norm(np.arange(SIZE) // 2)}, "not with the penalty"),
        ({"equality": (C, D), "convex": False}, "convex=False"),
        ({"equality": (C, D), "x0": np.zeros((3, 4))}, "one flat vector"),
        ({"equality": (C, D), "x0": np.zeros(SIZE, complex)}, "needs a real x0"),
    ],
)
def test_a_bad_argument_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pdncg(lambda x: jnp.sum(abs(x) ** 2), **{"x0": np.zeros(SIZE), "tau": 1.0} | options)
