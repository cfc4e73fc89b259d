"""With `convex=False` a solve descends from its start, and `converged` means stationary."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.flatten_util import ravel_pytree

from pdncg_jax import (
    least_squares,
    linear_model,
    mcp,
    path,
    pdncg,
    sparse_group,
    total_variation,
)
from pdncg_jax._api.arguments import pose

pytestmark = pytest.mark.filterwarnings("ignore::pdncg_jax.ConvergenceWarning")

RANDOM = np.random.default_rng(0)
A = RANDOM.normal(size=(40, 12))
B = A[:, :3] @ [1.0, -2.0, 3.0] + 0.1 * RANDOM.normal(size=40) + 20 * (np.arange(40) < 4)
COUPLING = np.array([[1.0, 3.0], [3.0, 1.0]])

# The functions of one table share a compiled program.
PLANE = {
    "product": lambda x: (x[0] * x[1] - 1) ** 2,
    "saddle": lambda x: 0.2 * jnp.sum(jnp.cosh(x - 2)) + (x - 2) @ COUPLING @ (x - 2) / 2,
    "well": lambda x: 1 - jnp.exp(-jnp.sum((x - 1) ** 2)),
    "cap": lambda x: -x @ x,
    "ramp": lambda x: x[1] ** 2 - x[0],
    "valley": lambda x: (x[0] - x[1] - 1) ** 2 - 1e-3 * x.sum(),
    "slow valley": lambda x: (x[0] - x[1] - 1) ** 2 - jnp.log(x.sum()) + 100,
}
SPACE = [
    lambda x, A, b: jnp.sum(jnp.log1p((A @ x - b) ** 2)),
    lambda x, A, b: jnp.mean(((A @ x) ** 2 - abs(b)) ** 2),
    lambda x, A, b: jnp.sum((jnp.outer(x[:6], x[6:]) - A[:6, :6]) ** 2) + x @ x / 100,
    lambda x, A, b: x @ A[:12] @ x + jnp.sum(x**4) / 4,
    lambda x, A, b: jnp.sum(jnp.cos(A @ x - b)) + x @ x / 10,
]


def plane(x, which):
    return lax.switch(which, list(PLANE.values()), x)


def space(x, which, A, b):
    return lax.switch(which, SPACE, x, A, b)


def robust(x):
    return SPACE[0](x, A, B)


def on_plane(name, x0, tau):
    which = jnp.int32(list(PLANE).index(name))
    return pdncg(plane, np.array(x0, float), tau, args=(which,), convex=False, history=True)


def shrink(z, tau):
    return z - np.clip(z, -tau, tau)


def residual(x, gradient, tau, bounds=(-np.inf, np.inf)):
    """Of a proximal gradient step."""
    return abs(x - np.clip(shrink(x - np.asarray(gradient), tau), *bounds)).max()


def rise(result, first):
    objectives = np.r_[first, result.history.objective[: int(result.steps)]]
    return np.diff(objectives).max() / abs(objectives).min()


def test_the_start_is_kept_although_zero_is_lower():
    result = on_plane("product", [3, 3], 0.01)
    assert result.converged
    assert np.isnan(result.gap)
    np.testing.assert_allclose(result.x, 0.99749056, atol=1e-7)
    assert rise(result, 64.06) < 1e-12


@pytest.mark.parametrize(
    ("name", "x0", "tau", "least"),
    [("saddle", [12, 12], 0.01, -22.4044), ("product", [0, 0], 0.0, 0), ("well", [4, 4], 0.0, 0)],
)
def test_neither_a_saddle_nor_a_plateau_ends_a_solve(name, x0, tau, least):
    result = on_plane(name, x0, tau)
    assert result.converged
    assert float(result.objective) == pytest.approx(least, abs=1e-4)


def test_vast_curvature_on_a_bound_does_not_pass_for_a_stationary_point():
    def phi(x):
        return jnp.sum(x * jnp.log(x) + jnp.cos(3 * x))

    result = pdncg(phi, np.zeros(2), 0.1, bounds=(0, None), convex=False)
    assert result.converged
    assert residual(result.x, jax.grad(phi)(result.x), 0.1) < 1e-6


@pytest.mark.parametrize("name", ["cap", "ramp", "valley", "slow valley"])
def test_a_function_that_is_unbounded_below_does_not_converge(name):
    result = on_plane(name, [1, 2], 0.0)
    assert not result.converged
    assert result.objective < PLANE[name](np.array([1.0, 2.0])) - 10


@pytest.mark.parametrize("seed", range(30))
def test_random_problems_descend_to_a_local_minimum(seed):
    random = np.random.default_rng(seed)
    args = jnp.int32(seed % len(SPACE)), random.normal(size=A.shape), random.normal(size=40)
    tau = 10 ** random.uniform(-2, 0.5) * (random.random(12) < 0.8)
    bounds = random.choice([-np.inf, -0.5, 0, 0.1], 12), random.choice([np.inf, 0.3], 12)
    bounds = bounds if seed % 2 else (np.full(12, -1e6), np.full(12, 1e6))
    x0 = np.clip(random.normal(size=12), *bounds)
    result = pdncg(space, x0, tau, args=args, bounds=bounds, convex=False, history=True)
    x, (gradient, hessian) = np.asarray(result.x), derivatives(result.x, *args)
    assert result.converged
    assert result.steps < 100
    assert residual(x, gradient, tau, bounds) < 1e-5
    assert rise(result, space(x0, *args) + tau @ abs(x0)) < 1e-10
    assert not np.any((x != 0) & (abs(x) < 1e-9) & (tau > 0))
    free = ((x != 0) | (tau == 0)) & (bounds[0] < x) & (x < bounds[1])
    assert np.all(np.linalg.eigvalsh(np.asarray(hessian)[free][:, free]) > -1e-6)


@jax.jit
def derivatives(x, *args):
    return jax.grad(space)(x, *args), jax.hessian(space)(x, *args)


def network(layers, relu):
    z = A.astype(np.float32) @ layers["W"] + layers["b"][None]
    hidden = jnp.where(relu, jax.nn.relu(z), jnp.tanh(z))
    return jnp.mean((hidden @ layers["v"] - np.sin(A[:, 0] + A[:, 1]).astype(np.float32)) ** 2)


@pytest.mark.parametrize("relu", [False, True])
def test_a_network_in_float32_is_pruned_and_ends_soon(relu):
    random, shapes = np.random.default_rng(1), {"W": (12, 8), "b": (8,), "v": (8,)}
    x0 = {key: random.normal(0, 0.3, shape).astype(np.float32) for key, shape in shapes.items()}
    tau = {key: np.full_like(leaf, 0.005 * (key != "b")) for key, leaf in x0.items()}
    result = pdncg(network, x0, tau, args=(jnp.bool_(relu),), convex=False)
    assert result.steps < 200
    assert result.objective < network(x0, relu) / 5
    assert 0 < np.count_nonzero(result.x["W"]) < 64
    if result.converged or not relu:  # a kink may hold the other short of a stationary point
        flat = (ravel_pytree(t)[0] for t in (result.x, jax.grad(network)(result.x, relu), tau))
        assert result.converged
        assert residual(*flat) < 1e-3


def test_a_sparse_group_has_zeros_of_both_kinds():
    groups, tau = np.arange(12) // 4, 6.0
    result = pdncg(robust, np.full(12, 0.5), tau, penalty=sparse_group(groups), convex=False)
    z = shrink(np.asarray(result.x - jax.grad(robust)(result.x)), tau / 2)
    sizes = np.sqrt(np.bincount(groups, z * z))[groups]
    assert result.converged
    np.testing.assert_allclose(result.x, z * (1 - tau / 2 / sizes.clip(tau / 2)), atol=1e-6)
    assert np.flatnonzero(result.x).tolist() == [0, 1, 2]


def test_a_concave_penalty_leaves_large_entries_unshrunk():
    result = pdncg(robust, np.zeros(12), 4.0, penalty=mcp(0.1), convex=False)
    slopes = np.maximum(4 - abs(result.x) / 0.1, 0)
    assert result.converged
    assert residual(result.x, jax.grad(robust)(result.x), slopes) < 1e-5
    np.testing.assert_allclose(result.x[:3], [1, -2, 3], atol=0.1)


def test_a_linear_model_with_a_given_mu_is_stationary_for_the_smoothed_penalty():
    phi = linear_model(A, lambda z: jnp.sum(jnp.log1p((z - B) ** 2)))
    result = pdncg(phi, np.zeros(12), 4.0, 1e-3, convex=False)
    slope = jax.grad(robust)(result.x) + 4 * result.x / jnp.hypot(result.x, 1e-3)
    assert result.converged
    assert abs(slope).max() < 1e-5


def test_complex_phase_retrieval_finds_the_support():
    C, signal = A[:, :6] + 1j * A[:, 6:], np.array([1 + 1j, 2, 0, 0, 0, 0])

    def phi(x):
        return jnp.mean((abs(C @ x) ** 2 - abs(C @ signal) ** 2) ** 2)

    result = pdncg(phi, signal + 0.4, 0.5, convex=False)
    assert result.converged
    assert np.flatnonzero(result.x).tolist() == [0, 1]
    np.testing.assert_allclose(abs(result.x), abs(signal), atol=0.02)


def test_each_lane_has_its_own_start_and_derivative():
    def first(tau, x0):
        return pdncg(PLANE["product"], x0, tau, convex=False).x[0]

    starts = jnp.array([[3.0, 3.0], [-2.0, -1.0]])
    x, slope = jax.jit(jax.vmap(jax.value_and_grad(first)))(jnp.array([0.01, 0.2]), starts)
    np.testing.assert_allclose(2 * (x**3 - x), [-0.01, 0.2], atol=1e-7)
    np.testing.assert_allclose(slope, -np.sign(x) / (6 * x**2 - 2), rtol=1e-6)


def test_a_path_rises_so_that_zero_does_not_hold_it():
    result = path(PLANE["product"], np.full(2, 3.0), [5.0, 0.2, 0.01], convex=False)
    assert result.converged.all()
    np.testing.assert_allclose(result.x[:, 0], [0, 0.945649, 0.997491], atol=1e-6)


def test_a_default_grid_needs_a_slope_at_zero():
    with pytest.raises(ValueError, match="Pass taus"):
        path(PLANE["product"], np.full(2, 3.0), convex=False)


def test_a_coupled_penalty_and_a_flag_of_another_type_are_refused():
    with pytest.raises(ValueError, match="total_variation"):
        pdncg(robust, np.zeros(12), 1.0, penalty=total_variation(), convex=False)
    with pytest.raises(TypeError, match="True or False"):
        pdncg(robust, np.zeros(12), 1.0, convex="no")


def test_a_built_in_loss_keeps_its_proof():
    assert pose(least_squares(A, B), np.zeros(12), 4.0, convex=False)[0].convex
