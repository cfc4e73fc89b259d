"""Total variation and analysis penalties, against Clarabel and closed forms."""

import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose

from pdncg_jax import (
    ConvergenceWarning,
    Status,
    analysis,
    least_squares,
    logistic,
    path,
    pdncg,
    total_variation,
)
from pdncg_jax._api.arguments import pose
from pdncg_jax._matrices.fronts import block_elements, factorise

ROWS, SHAPE, SIZE = 20, (4, 6), 24
rng = np.random.default_rng(0)
WIDE, TARGET = rng.normal(size=(ROWS, SIZE)), rng.normal(size=ROWS)
_U, _, _V = np.linalg.svd(WIDE, full_matrices=False)
MATRICES = {
    "wide": WIDE,
    "ill-conditioned": _U * np.geomspace(1, 1e-7, ROWS) @ _V,
    "rank three": WIDE[:, :3] @ WIDE[:3],
    "unseen entries": np.eye(SIZE)[rng.integers(0, SIZE // 2, ROWS)],
    "wild columns": WIDE * np.geomspace(1e-3, 1e3, SIZE),
}
BENDS = np.diff(np.eye(SIZE), 2, axis=0)


def differences(shape):
    """The matrix of forward differences along each axis."""
    matrices = []
    for axis, length in enumerate(shape):
        line = scipy.sparse.diags_array(
            [np.r_[-np.ones(length - 1), 0], np.ones(length - 1)], offsets=[0, 1]
        )
        before, after = (int(np.prod(part)) for part in (shape[:axis], shape[axis + 1 :]))
        matrix = scipy.sparse.kron(scipy.sparse.eye_array(before), line)
        matrices.append(scipy.sparse.kron(matrix, scipy.sparse.eye_array(after), format="csr"))
    return matrices


def variation(x, shape, order=2):
    """Each entry's share of the total variation of a flat cvxpy variable."""
    return cp.norm(cp.vstack([D @ x for D in differences(shape)]), order, axis=0)


def excess(objective, variable, x):
    """How far the objective at `x` lies above that at Clarabel's solution, relatively."""
    variable.value = np.ravel(x).astype(float)
    ours = objective.value
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an inexact solution is still a bound
        problem = cp.Problem(cp.Minimize(objective / min(ours, 1)))
        problem.solve(cp.CLARABEL, tol_gap_rel=1e-11, tol_gap_abs=1e-13, tol_feas=1e-11)
    return ours / objective.value - 1


def misfit(x, A, b):
    return jnp.sum((A @ x.ravel() - b) ** 2) / 2


def solve(A, tau, mu=None, b=TARGET, x0=None, **options):
    """Isotropic total variation with an opaque loss. Every call shares one compilation."""
    x0 = np.zeros(SHAPE) if x0 is None else x0
    options = {"penalty": total_variation(), "recognise": False} | options
    return pdncg(misfit, x0, tau, mu, args=(A, b), **options)


def isotropic_excess(A, tau, x):
    v = cp.Variable(SIZE)
    weights = np.broadcast_to(tau, SHAPE).ravel()
    return excess(cp.sum_squares(A @ v - TARGET) / 2 + weights @ variation(v, SHAPE), v, x)


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("share", [1e-5, 1e-2, 10])
def test_isotropic_matches_clarabel(name, share):
    A = MATRICES[name]
    tau = share * abs(A.T @ TARGET).max()
    result = solve(A, tau)
    assert result.converged
    assert abs(isotropic_excess(A, tau, result.x)) < 1e-8


@pytest.mark.filterwarnings("ignore::pdncg_jax.ConvergenceWarning")
@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("tol", [1e-1, 1e-3, 1e-6])
def test_success_is_true_at_any_tolerance(name, tol):
    A = MATRICES[name]
    for tau in (1e-9, 1e-6, 1e-2):
        result = solve(A, tau, tol=tol, max_steps=100)
        assert not result.converged or isotropic_excess(A, tau, result.x) <= tol / (1 - tol)


def test_a_distant_solution_along_a_flat_direction_is_not_missed():
    """At the start the gradient is tiny, yet most of the objective is still to be gained."""
    A = MATRICES["ill-conditioned"]
    near = _V[:10].T @ (_U[:, :10].T @ TARGET / np.geomspace(1, 1e-7, ROWS)[:10])
    result = solve(A, 1e-7, x0=near.reshape(SHAPE), tol=1e-3)
    assert isotropic_excess(A, 1e-7, near) > 0.1
    assert result.converged and isotropic_excess(A, 1e-7, result.x) < 1e-3


def test_weights_and_the_dual_variable():
    tau = rng.uniform(0, 1, SHAPE) * (np.arange(6) != 2)
    result = solve(WIDE, tau)
    assert abs(isotropic_excess(WIDE, tau, result.x)) < 1e-8
    assert result.y.shape == (2, *SHAPE) and np.hypot(*result.y).max() <= 1 + 1e-15
    pull = sum(D.T @ np.ravel(tau * y) for D, y in zip(differences(SHAPE), result.y, strict=True))
    assert_allclose(pull, WIDE.T @ (TARGET - WIDE @ result.x.ravel()), atol=1e-6)


@pytest.mark.parametrize("mu", [1.0, 1e-3])
def test_smoothed_solution_is_stationary(mu):
    matrices = [D.toarray() for D in differences(SHAPE)]

    def smoothed(x):
        squares = sum((D @ x) ** 2 for D in matrices)
        return misfit(x, WIDE, TARGET) + 0.5 * jnp.sqrt(mu**2 + squares).sum()

    result = solve(WIDE, 0.5, mu, tol=1e-12)
    assert abs(jax.jit(jax.grad(smoothed))(result.x.ravel())).max() < 1e-6


def test_closed_forms_at_the_extremes():
    ones = WIDE.sum(axis=1)
    assert_allclose(solve(WIDE, 1e4).x, ones @ TARGET / (ones @ ones), rtol=1e-7)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        # One rounding of x costs more than the tolerance here, so a proof is the processor's luck.
        assert_allclose(solve(WIDE, 1e9).x, ones @ TARGET / (ones @ ones), rtol=1e-7)
    assert_allclose(solve(WIDE, 1.0, b=0.7 * ones).x, 0.7, rtol=1e-9)
    assert_allclose(WIDE @ solve(WIDE, 0.0).x.ravel(), TARGET, atol=1e-9)
    assert not solve(WIDE, 1.0, b=0 * TARGET).x.any()


def test_too_few_steps_warn():
    with pytest.warns(ConvergenceWarning):
        assert solve(WIDE, 1.0, max_steps=3).status == Status.OUT_OF_STEPS


def test_anisotropic_on_a_pytree_varies_each_array_alone():
    x0 = {"bias": 0.0, "cube": np.zeros((2, 3, 3)), "line": np.zeros(5)}

    def phi(x):
        flat = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(x)])
        return misfit(flat, WIDE, TARGET)

    tau = {"bias": 9.0, "cube": 0.3, "line": 0.6}
    result = pdncg(phi, x0, tau, penalty=total_variation(isotropic=False), recognise=False)
    v = cp.Variable(SIZE)
    penalty = 0.3 * cp.sum(variation(v[1:19], (2, 3, 3), 1)) + 0.6 * cp.tv(v[19:])
    x = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(result.x)])
    assert abs(excess(cp.sum_squares(WIDE @ v - TARGET) / 2 + penalty, v, x)) < 1e-8
    assert [y.shape for y in result.y.values()] == [(0,), (3, 2, 3, 3), (1, 5)]


def test_fused_logistic_path_leaves_the_intercept_alone():
    labels, taus = np.where(TARGET > -0.5, 1.0, -1.0), [0.2, 2.0]
    phi = logistic(WIDE, labels, intercept=True)
    result = path(phi, np.zeros(SIZE + 1), taus, penalty=total_variation())
    assert result.y.shape == (2, 1, SIZE + 1)
    for tau, x, gap in zip(taus, result.x, result.gap, strict=True):
        v = cp.Variable(SIZE + 1)
        loss = cp.sum(cp.logistic(-cp.multiply(labels, WIDE @ v[:-1] + v[-1])))
        assert -1e-8 < excess(loss + tau * cp.tv(v[:-1]), v, x) <= gap <= 1e-8


@pytest.mark.parametrize("name", MATRICES)
def test_analysis_of_a_dependent_matrix_with_row_weights(name):
    A, W = MATRICES[name], np.vstack([BENDS, 100 * BENDS[:3], np.zeros(SIZE)])
    tau = np.linspace(0, 0.1, len(W))
    result = pdncg(least_squares(A, TARGET), np.zeros(SIZE), tau, penalty=analysis(W))
    v = cp.Variable(SIZE)
    objective = cp.sum_squares(A @ v - TARGET) / 2 + tau @ cp.abs(W @ v)
    assert result.y.shape == tau.shape
    assert -1e-8 < excess(objective, v, result.x) <= result.gap + 1e-12 < 1.1e-8


def haar(x):
    details = []
    for _ in range(6):
        details.append((x[::2] - x[1::2]) * 0.5**0.5)
        x = (x[::2] + x[1::2]) * 0.5**0.5
    return {"coarse": x, "details": details}


def test_wavelet_denoising_is_soft_thresholding():
    b, tau = rng.normal(size=1280), {"coarse": 0.0, "details": 0.7}
    result = pdncg(lambda x: jnp.sum((x - b) ** 2) / 2, 0 * b, tau, penalty=analysis(haar))
    assert result.steps < 40
    distance = np.sqrt(2e-8 * result.objective)  # what the tolerance and strong convexity allow
    found, given = haar(np.asarray(result.x)), haar(b)
    assert_allclose(found["coarse"], given["coarse"], atol=1e-6)
    for x, y, z in zip(found["details"], result.y["details"], given["details"], strict=True):
        assert np.linalg.norm(x - z + z.clip(-0.7, 0.7)) < distance
        assert np.linalg.norm(0.7 * y - z.clip(-0.7, 0.7)) < distance


@pytest.mark.usefixtures("standard_promotion")
def test_a_large_image_with_missing_pixels():
    shape = (35, 30)
    b, seen = rng.normal(size=shape) / 5 + (np.arange(30) > 12), rng.random(shape) < 0.5
    result = pdncg(lambda x: jnp.sum(seen * (x - b) ** 2) / 2, b, 0.2, penalty=total_variation())
    v = cp.Variable(b.size)
    loss = cp.sum_squares((v - b.ravel())[seen.ravel()]) / 2
    assert abs(excess(loss + 0.2 * cp.sum(variation(v, shape)), v, result.x)) < 1e-8


@pytest.mark.parametrize("kind", ["grids", "matrix", "function"])
@pytest.mark.usefixtures("standard_promotion")
def test_the_dissection_factorises_exactly(kind):
    if kind == "grids":
        x0, spec = [np.zeros((8, 4, 4)), np.zeros(900)], total_variation()
        cube, (line,) = differences((8, 4, 4)), differences((900,))
        W = [scipy.sparse.block_diag([D, line * (k == 0)]) for k, D in enumerate(cube)]
    else:
        bends = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(510, 520))
        spec = analysis(bends if kind == "matrix" else lambda x: jnp.diff(x, 2, axis=0)[:510])
        x0, W = np.zeros((520, 2)), [scipy.sparse.kron(bends, np.eye(2))]
    plan = pose(lambda x: 0.0, x0, 1.0, penalty=spec)[0].penalty.dissection
    (count, size), depth = W[0].shape, range(len(W))
    roots = rng.normal(size=(len(W), len(W), count)) * 10 ** rng.uniform(-1, 2, count)
    blocks, own = np.einsum("ake,bke->abe", roots, roots), rng.uniform(1, 2, size)
    H = scipy.sparse.diags_array(own)
    H += sum(W[a].T @ scipy.sparse.diags_array(blocks[a, b]) @ W[b] for a in depth for b in depth)
    x = rng.normal(size=size)

    @jax.jit
    def inverse(r, plan, blocks, *diagonals):
        return factorise(plan, block_elements(plan, blocks), *diagonals)(r)

    assert_allclose(inverse(H @ x, plan, blocks, own, H.diagonal()), x, atol=1e-7)


def test_derivatives_under_jit_and_vmap():
    """With fixed runs and signs, each run is its mean moved by tau over its length."""
    b = np.array([1.0, 1.5, 0.5, 6.0, 5.0])

    def fused(tau, b, scale):
        penalty = analysis(lambda x: scale * jnp.diff(x))
        result = pdncg(lambda x: jnp.sum((x - b) ** 2) / 2, jnp.zeros(5), tau, penalty=penalty)
        return result.x, (result.x, result.status)

    lanes = jax.jit(jax.vmap(jax.jacrev(fused, (0, 1, 2), has_aux=True), (0, None, None)))
    (by_tau, by_b, by_scale), (x, status) = lanes(jnp.array([1.5, -1.0, 50.0]), b, 1.0)
    assert status.tolist() == [Status.CONVERGED, Status.INVALID_INPUT, Status.CONVERGED]
    assert_allclose(x[0], [1.5, 1.5, 1.5, 4.75, 4.75], atol=1e-6)
    assert_allclose(by_tau[0], [1 / 3] * 3 + [-1 / 2] * 2, atol=1e-5)
    assert_allclose(by_scale[0], 1.5 * by_tau[0], atol=1e-5)
    averages = scipy.linalg.block_diag(np.full((3, 3), 1 / 3), np.full((2, 2), 1 / 2))
    assert_allclose(by_b[0], averages, atol=1e-5)
    assert_allclose(by_b[2], 1 / 5, atol=1e-5)
    assert np.isnan(by_tau[1]).all()


def test_isotropic_derivative_matches_differences():
    slope = jax.jvp(lambda tau: solve(WIDE, tau, tol=1e-10).x, (1.0,), (1.0,))[1]
    above, below = (solve(WIDE, 1 + h, tol=1e-12).x for h in (1e-4, -1e-4))
    assert abs(slope).max() > 0.01
    assert_allclose(slope, (above - below) / 2e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("operator", "tau", "error", "message"),
    [
        (jnp.abs, 1.0, ValueError, "must be a linear function"),
        (lambda x: x * x, 1.0, ValueError, "must be a linear function"),
        (lambda x: jnp.maximum(x, 0), 1.0, ValueError, "must be a linear function"),
        (lambda x: x - 1, 1.0, ValueError, "not zero at zero"),
        (jnp.fft.fft, 1.0, TypeError, "real numbers"),
        (np.ones((3, 5)), 1.0, ValueError, "5 columns, but x0 has 24"),
        (np.ones(SIZE), 1.0, ValueError, "operator must be a matrix"),
        (BENDS * np.nan, 1.0, ValueError, "operator must be finite"),
        (BENDS, np.ones(SIZE), ValueError, r"operator\(x0\)'s shape \(22,\)"),
        (BENDS, -1.0, ValueError, "not negative"),
    ],
)
def test_bad_operators_are_named(operator, tau, error, message):
    with pytest.raises(error, match=message):
        pdncg(jnp.sum, np.zeros(SIZE), tau, penalty=analysis(operator))
