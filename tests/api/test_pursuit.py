"""`basis_pursuit`, against Clarabel and against planted solutions."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from pdncg_jax import ConvergenceWarning, Status, basis_pursuit, operator
from pdncg_jax._api import pursuit_series
from pdncg_jax._compat import BCOO

ROWS, COLUMNS, SUPPORT = 16, 32, [3, 11, 24]
RANDOM = np.random.default_rng(0)
A = RANDOM.normal(size=(ROWS, COLUMNS))
PLANTED = np.zeros(COLUMNS)
PLANTED[SUPPORT] = 2.0, -1.0, 0.03
B = A @ PLANTED
NOISY = B + 0.1 * RANDOM.normal(size=ROWS)
WEIGHTS = RANDOM.uniform(0.5, 2, COLUMNS)
MIXED = np.r_[0, 0, np.inf, np.inf, WEIGHTS[4:]]
FLAT = A[:, :5] @ RANDOM.normal(size=(5, COLUMNS))  # of rank 5
PHASES = np.exp(2j * np.pi * RANDOM.random((ROWS, COLUMNS)))

jitted = jax.jit(basis_pursuit)


def least_norm(A, b, sigma, weights):
    kept = np.isfinite(weights)
    x = cp.Variable(kept.sum(), complex=np.iscomplexobj(b))
    fits = cp.norm(A[:, kept] @ x - b) <= sigma if sigma else A[:, kept] @ x == b
    problem = cp.Problem(cp.Minimize(weights[kept] @ cp.abs(x)), [fits])
    return problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)


def check(result, A, b, sigma, weights=None):
    weights = np.ones(A.shape[1]) if weights is None else weights
    x = np.asarray(result.x)
    assert result.converged and 0 <= result.gap <= 1e-8 and result.steps > 0
    assert np.linalg.norm(A @ x - b) <= sigma * (1 + 1e-8) + 2e-12 * np.linalg.norm(b)
    assert float(result.objective) == pytest.approx(weights[x != 0] @ abs(x[x != 0]), rel=1e-12)
    assert float(result.objective) == pytest.approx(least_norm(A, b, sigma, weights), rel=1e-7)


@pytest.mark.parametrize("share", [0, 1e-6, 0.02, 0.7])
@pytest.mark.parametrize(
    ("matrix", "b", "weights"),
    [
        (A, NOISY, None),
        (A, NOISY, MIXED),
        (A.cumsum(axis=1), NOISY, WEIGHTS),
        (A * np.geomspace(0.01, 100, COLUMNS), NOISY, None),
        (FLAT, FLAT @ PLANTED, None),
        (A[:, :9], A[:, :9] @ WEIGHTS[:9], None),
        (A * PHASES, NOISY * PHASES[:, 0], MIXED),
    ],
    ids=["gaussian", "weighted", "coherent", "uneven", "dependent", "tall", "complex"],
)
def test_the_norm_is_clarabels(matrix, b, weights, share):
    sigma = share * np.linalg.norm(b)
    check(basis_pursuit(matrix, b, sigma, weights), matrix, b, sigma, weights)


@pytest.mark.parametrize("form", [np.asarray, jnp.asarray, scipy.sparse.csc_array, BCOO.fromdense])
def test_a_planted_solution_comes_back_with_its_support(form):
    result = basis_pursuit(form(A), B)
    assert np.flatnonzero(result.x).tolist() == SUPPORT
    np.testing.assert_allclose(result.x, PLANTED, atol=1e-11)


def test_an_entry_as_small_as_a_speck_is_kept_if_the_fit_needs_it():
    b = B + 3e-10 * A[:, 0]
    check(basis_pursuit(A, b), A, b, 0)


@pytest.mark.parametrize("sigma", [0, 0.3])
def test_y_is_a_subgradient_that_the_rows_span(sigma):
    x, y = map(np.asarray, basis_pursuit(A, NOISY, sigma, WEIGHTS)[:2])
    assert abs(y).max() <= 1 and np.array_equal(y[x != 0], np.sign(x[x != 0]))
    assert np.linalg.lstsq(A.T, WEIGHTS * y)[1] < 1e-6


@pytest.mark.parametrize(("a", "b"), [(1, 1), (1e-6, 1e-25), (1e6, 1e25)])
def test_float32_in_any_units(a, b):
    matrix = np.float32(a * A)
    exact = basis_pursuit(matrix, np.float32(b * B))
    assert exact.x.dtype == exact.objective.dtype == np.float32
    assert np.flatnonzero(exact.x).tolist() == SUPPORT
    found = float(basis_pursuit(matrix, np.float32(b * NOISY), b * 0.3).objective) * a / b
    assert found == pytest.approx(least_norm(A, NOISY, 0.3, np.ones(COLUMNS)), rel=2e-4)


def test_float32_keeps_a_faint_entry_and_no_specks():
    x = np.where(abs(PLANTED) == 0.03, 1e-4, PLANTED)
    assert np.flatnonzero(basis_pursuit(np.float32(A), np.float32(A @ x)).x).tolist() == SUPPORT


def test_an_operator_may_be_complex_and_have_several_axes():
    kept = np.random.default_rng(1).choice(36, (4, 5), replace=False)
    fourier = operator(lambda x: jnp.fft.fft2(x).ravel()[kept], (6, 6))
    image = np.zeros((6, 6), complex)
    image[1, 2], image[4, 4] = 1 + 1j, -2
    b = np.fft.fft2(image).ravel()[kept]
    result = basis_pursuit(fourier, b)
    assert np.array_equal(result.x != 0, image != 0)
    np.testing.assert_allclose(result.x, image, atol=1e-10)
    matrix = np.fft.fft2(np.eye(36).reshape(36, 6, 6)).reshape(36, 36).T[kept.ravel()]
    result = basis_pursuit(fourier, b, 1.0)
    check(result._replace(x=result.x.ravel()), matrix, b.ravel(), 1.0)


def test_x_is_real_if_the_operator_takes_nothing_else():
    low = operator(lambda x: jnp.fft.rfft(x)[:5], COLUMNS)
    assert basis_pursuit(low, np.ones(5, complex), 9.0).x.dtype == np.float64


def test_nothing_is_penalised_if_the_budget_or_the_free_columns_suffice():
    for b, sigma in (B, 1.01 * np.linalg.norm(B)), (0 * B, 0):
        result = basis_pursuit(A, b, sigma)
        assert result.converged and not np.any(result.x) and result.steps == 0
    for sigma in 0, 0.1:
        result = basis_pursuit(A, B, sigma, 1.0 * (PLANTED == 0))
        assert result.converged and result.objective == 0
        assert np.linalg.norm(A @ np.asarray(result.x) - B) <= sigma + 1e-10


def test_a_b_beyond_reach_is_infeasible():
    distance = np.linalg.norm(FLAT @ np.linalg.lstsq(FLAT, NOISY)[0] - NOISY)
    for sigma in 0, 0.999 * distance:
        with pytest.warns(ConvergenceWarning, match="raise sigma") as caught:
            result = basis_pursuit(FLAT, NOISY, sigma)
        assert caught[0].filename == __file__
        assert result.status == Status.INFEASIBLE and not result.converged
        assert float(result.residual) == pytest.approx((distance - sigma) / np.linalg.norm(NOISY))
    check(basis_pursuit(FLAT, NOISY, 1.001 * distance), FLAT, NOISY, 1.001 * distance)
    for matrix, weights in (0 * A, None), (A, np.full(COLUMNS, np.inf)):
        with pytest.warns(ConvergenceWarning):
            assert basis_pursuit(matrix, B, 0.1, weights).status == Status.INFEASIBLE


@pytest.mark.parametrize("sigma", [0, 0.01])
def test_a_series_that_is_cut_short_claims_no_more_than_it_proved(sigma, monkeypatch):
    monkeypatch.setattr(pursuit_series, "SOLVES", 1)
    with pytest.warns(ConvergenceWarning, match="Loosen tol"):
        result = basis_pursuit(A, NOISY, sigma)
    assert result.status == Status.STALLED and result.residual > 1e-8


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("sigma", -1.0),
        ("sigma", np.nan),
        ("weights", -WEIGHTS),
        ("tol", 0.0),
        ("b", np.r_[np.nan, B[1:]]),
        ("A", np.where(A > 2, np.inf, A)),
    ],
)
def test_a_bad_value_is_named_or_else_flagged(name, value):
    given = {"A": A, "b": B, "sigma": 0.0, "weights": WEIGHTS, "tol": 1e-8} | {name: value}
    with pytest.raises(ValueError, match=f"^{name} must"):
        basis_pursuit(**given)
    result = jitted(*given.values())
    assert result.status == Status.INVALID_INPUT and not result.converged


@pytest.mark.parametrize(
    ("name", "value"),
    [("sigma", [1, 2]), ("sigma", 1j), ("sigma", None), ("weights", B), ("b", B[1:]), ("A", B)],
)
def test_a_bad_shape_or_type_is_named(name, value):
    with pytest.raises((TypeError, ValueError), match=f"^{name} "):
        basis_pursuit(**{"A": A, "b": B} | {name: value})


def test_one_program_serves_every_case():
    for b, sigma in (B, 0.0), (NOISY, 0.0), (NOISY, 0.3):
        check(jitted(A, b, sigma, MIXED, 1e-8), A, b, sigma, MIXED)
    assert jitted(FLAT, NOISY, 0.0, MIXED, 1e-8).status == Status.INFEASIBLE
    for function in basis_pursuit, lambda *_: basis_pursuit(A, B):
        assert str(jax.make_jaxpr(function)(A, B)).count(" pdncg[") == 1


def test_each_member_of_a_batch_has_its_own_answer():
    b, sigma = np.stack([B, NOISY, B, B]), np.array([0, 0.3, 99, -1])
    batch = jax.vmap(lambda b, sigma: basis_pursuit(A, b, sigma))(b, sigma)
    assert batch.status.tolist() == [0, 0, 0, Status.INVALID_INPUT]
    for k in range(3):
        np.testing.assert_allclose(batch.x[k], basis_pursuit(A, b[k], sigma[k]).x, atol=1e-9)


def outputs(*given):
    result = basis_pursuit(*given, tol=1e-12)
    return jnp.append(result.x, result.objective)


@pytest.mark.parametrize("sigma", [0.0, 0.3])
def test_derivatives_match_differences(sigma):
    given, random, h = (A, NOISY, sigma, MIXED), np.random.default_rng(2), 1e-7
    dots = tuple(abs(random.normal(size=np.shape(value))) for value in given)
    moved = (value + h * dot for value, dot in zip(given, dots, strict=True))
    expected = (outputs(*moved) - outputs(*given)) / h
    np.testing.assert_allclose(jax.jvp(outputs, given, dots)[1], expected, rtol=1e-3, atol=1e-5)
    slopes = jax.grad(lambda *given: outputs(*given)[-1], (0, 1, 2, 3))(*given)
    assert sum(map(np.vdot, slopes, dots)) == pytest.approx(float(expected[-1]), rel=1e-4)


def test_derivatives_that_do_not_exist_are_not_made_up():
    slopes = jax.grad(lambda *given: outputs(*given)[-1], (0, 1, 2, 3))(A, B, 0.0, WEIGHTS)
    assert all(np.isnan(slope).all() for slope in slopes[:3])
    np.testing.assert_allclose(slopes[3], abs(PLANTED), atol=1e-10)
    twins = np.tile(A[:, : ROWS // 2], 4)  # as many non-zeros as rows, which they do not span
    given = twins, twins @ WEIGHTS, 0.0, np.repeat([1, np.inf], ROWS)
    assert np.count_nonzero(basis_pursuit(*given).x) == ROWS
    assert np.isnan(jax.grad(lambda *given: outputs(*given)[-1], (0, 1, 2, 3))(*given)[1]).all()
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        jax.make_jaxpr(jax.hessian(lambda sigma: basis_pursuit(A, B, sigma).objective))(0.3)
