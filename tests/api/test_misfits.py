"""Inputs that are not what they seem: operators, padding, tables, models and short weights."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose, assert_array_equal

from pdncg_jax import (
    ConvergenceWarning,
    Status,
    analysis,
    basis_pursuit,
    cross_validate,
    explain,
    group_norm,
    huber,
    least_squares,
    operator,
    path,
    pdncg,
    tau_max,
    total_variation,
)
from pdncg_jax._api.arguments import pose
from pdncg_jax._api.failures import warn_of_failure
from tests import reference
from tests.reference import COLUMNS, ZERO, Squares

A, B = reference.regression()
M, TARGET, START = A[:4, :4], np.array([3.0, 5.0, -2.0, 1.0]), np.zeros(4)


def with_adjoint(adjoint):
    f = jax.custom_vjp(lambda x: M @ x)
    f.defvjp(lambda x: (M @ x, None), lambda _, r: (adjoint @ r,))
    return f


def with_tangent(tangent):
    f = jax.custom_jvp(lambda x: M @ x)
    f.defjvp(lambda x, v: (M @ x[0], tangent @ v[0]))
    return f


HIDDEN = {
    "integers": lambda x: x.astype(int).astype(float),
    "round": jnp.round,
    "floor": lambda x: x + jnp.floor(x),
    "sign": jnp.sign,
    "comparison": lambda x: x + (x > 2).astype(float),
    "stop_gradient": lambda x: x + lax.stop_gradient(M @ x),
    "adjoint": with_adjoint(0.9 * M.T),
    "tangent": with_tangent(M.T),
}
NOT_LINEAR = HIDDEN | {
    "abs": jnp.abs,
    "relu": jax.nn.relu,
    "clip": lambda x: x.clip(-1e9, 1e9),
    "far comparison": lambda x: x + (x > 1e9).astype(float),
    "affine": lambda x: x + 1e-12,
    "filled": lambda x: jnp.take(x, np.arange(1, 5), fill_value=1.0),
    "index": lambda x: x[np.arange(1, 5)],
}


@pytest.mark.parametrize("name", NOT_LINEAR)
def test_an_operator_that_is_not_linear_is_refused(name):
    f = NOT_LINEAR[name]
    with pytest.raises(ValueError, match="matvec must be a linear function"):
        pdncg(least_squares(operator(f, 4), TARGET), START, 0.1)
    with pytest.raises(ValueError, match="matvec must be a linear function"):
        basis_pursuit(operator(f, 4), TARGET)
    with pytest.raises(ValueError, match="operator must be a linear function"):
        pdncg(least_squares(M, TARGET), START, 0.1, penalty=analysis(f))
    with pytest.raises(TypeError, match="C of equality must be a dense or sparse matrix"):
        pdncg(least_squares(M, TARGET), START, 0.1, equality=(operator(f, 4), TARGET))


@pytest.mark.parametrize(
    "f",
    [
        lambda x: (M @ x).astype(np.float32),
        lambda x: with_adjoint(M.T)(x).astype(np.float16),
        with_tangent(M),
        lambda x: (M @ x)[np.arange(4)],
        lambda x: jnp.linalg.solve(np.linalg.inv(M), x),
    ],
)
def test_a_linear_operator_passes(f):
    loss = least_squares(operator(f, 4), TARGET)
    assert_allclose(loss(TARGET), np.sum((M @ TARGET - TARGET) ** 2) / 2, rtol=2e-3)


@pytest.mark.parametrize("name", HIDDEN)
def test_a_gradient_that_misses_a_change_is_refused(name):
    with pytest.raises(ValueError, match="zero gradient would prove nothing"):
        pdncg(lambda x: jnp.sum((HIDDEN[name](x) - TARGET) ** 2) + x @ x / 100, START, 0.1)


def test_traced_wrong_slopes_are_invalid():
    @jax.jit
    def valid(target):
        rule = least_squares(operator(HIDDEN["adjoint"], 4), target)
        losses = rule, lambda x: jnp.sum((jnp.round(x) - target) ** 2) + x @ x
        return [pose(phi, START, 0.1)[0].valid for phi in losses]

    assert not any(valid(TARGET))


def masked_huber(x):
    inside = (abs(r := M @ x - TARGET) < 1).astype(x.dtype)
    return jnp.sum(inside * r * r / 2 + (1 - inside) * abs(r) - (1 - inside) / 2)


def shifted_log_sum(x):
    shift = lax.stop_gradient(x.mean())
    return jnp.log(jnp.exp(x - shift).sum()) + shift


@pytest.mark.parametrize(
    "phi", [masked_huber, shifted_log_sum, lambda x: jnp.sum(1 / (1 + with_adjoint(M.T)(x)))]
)
def test_smooth_losses_may_use_flat_steps(phi):
    assert pose(phi, START, 0.1)[0].valid


@jax.custom_vjp
def guarded_softplus(z):
    return -jnp.log(jax.nn.sigmoid(-z) + 1e-12)


guarded_softplus.defvjp(lambda z: (guarded_softplus(z), z), lambda z, g: (g * jax.nn.sigmoid(z),))


@pytest.mark.parametrize("scale", [1e-3, 1, 1e3])
@pytest.mark.parametrize(
    "row",
    [guarded_softplus, lambda z: jnp.exp(z + lax.stop_gradient(z.clip(-30, 30) - z))],
    ids=["rule", "clip"],
)
def test_a_guard_against_overflow_is_no_fault(row, scale):
    def phi(x, matrix):
        return jnp.sum(row(matrix @ x) - np.where(B > 0, 1.0, 0.0) * (matrix @ x))

    assert pose(phi, ZERO, 0.1, args=(scale * A,))[0].valid


def test_hidden_curvature_is_no_corner():
    def phi(x):
        slope = lax.stop_gradient(jnp.clip(A @ x - B, -1, 1))
        return jnp.sum(slope * (A @ x - B) - slope**2 / 2)

    assert_allclose(pdncg(phi, ZERO, 3.0).objective, pdncg(huber(A, B), ZERO, 3.0).objective, 1e-6)


SPARSE = np.where(A > 0.3, A, 0)
LOGS = np.log(np.where(SPARSE > 0, SPARSE, 1))


def padded(kind, dense=SPARSE, **options):
    """The logarithms of the entries, with infinities in the padding."""
    rows = dense if options else dense.reshape(1, -1)
    nse = int(np.count_nonzero(rows, axis=1).max()) + 5
    spare = jax.jit(lambda D: kind.fromdense(D, nse=nse, **options))(dense)
    leaves, structure = jax.tree.flatten(spare)
    return structure.unflatten([jnp.log(leaves[0]), *leaves[1:]])


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize(
    ("kind", "options"), [(BCOO, {}), (BCSR, {}), (BCOO, {"n_batch": 1})], ids=str
)
def test_padding_is_ignored(kind, options, traced):
    def products(S):
        return jax.jit(jax.value_and_grad(least_squares(S, B)))(ZERO + 1)

    S, x = padded(kind, **options), ZERO + 1
    assert np.isinf(S.data).any()
    value, gradient = (jax.jit(products) if traced else products)(S)
    assert_allclose(value, np.sum((LOGS @ x - B) ** 2) / 2)
    assert_allclose(gradient, LOGS.T @ (LOGS @ x - B))


def test_padding_is_ignored_in_a_solve_but_entries_are_not():
    S = padded(BCOO)
    reference.assert_solves(pdncg(least_squares(S, B), ZERO, 3.0), Squares(LOGS, B), 3.0)
    few = padded(BCOO, SPARSE[:2])
    assert explain(least_squares(A, B), ZERO, penalty=analysis(S)).route == "linear"
    assert pose(least_squares(A, B), ZERO, 1.0, equality=(few, 0.0))[0].valid
    with pytest.raises(ValueError, match="1 of its entries"):
        least_squares(BCOO((S.data.at[0].set(np.nan), S.indices), shape=S.shape), B)


@pytest.mark.parametrize("kind", [BCOO, BCSR])
def test_padding_is_not_blamed_for_a_failure(kind):
    S = padded(kind)
    problem = pose(lambda x: jnp.log(S @ x).sum(), ZERO, 1.0)[0]
    with pytest.warns(ConvergenceWarning):
        warn_of_failure(Status.NOT_FINITE, problem, None, 1)


@pytest.mark.parametrize(
    ("values", "dtype"),
    [
        (["x", "y", "z"], None),
        (["x", "y", "x"], "category"),
        ([1, None, 2], "category"),
        (["2020-01-01"] * 3, "datetime64[s]"),
        ([1, None, 2], "Int64"),
        ([1, None, 2], "Float64"),
        ([True, None, False], "boolean"),
    ],
)
def test_a_column_that_holds_no_numbers_is_named(values, dtype):
    pd = pytest.importorskip("pandas")
    good = pd.DataFrame({"a": [1.0, 2, 3], "b": pd.array([1, 0, 1], "Int64")})
    bad, y = good.assign(odd=pd.Series(values, dtype=dtype)), [1, 2, 3]
    assert huber(good, y).shape == (2,)
    for call in (
        lambda: huber(bad, y),
        lambda: huber(bad[["odd"]], y),
        lambda: huber(good, bad.odd),
        lambda: huber(good, y, sample_weight=bad.odd),
        lambda: analysis(bad),
        lambda: pdncg(jnp.sum, np.zeros(3), bad.odd),
        lambda: pdncg(jnp.sum, np.zeros(3), 1.0, equality=(bad, 0.0)),
    ):
        with pytest.raises((TypeError, ValueError), match="column 'odd'"):
            call()


@pytest.mark.parametrize("leaf", [jax.nn.relu, "relu", 2, jax.random.key(0)], ids=type)
def test_a_leaf_that_is_no_unknown_is_named(leaf):
    def phi(model):
        weights, size = model["layers"]
        return weights.reshape(size, -1).sum()

    with pytest.raises(TypeError, match=r"x0\['layers'\]\[1\]"):
        pdncg(phi, {"layers": [START, leaf]}, 1.0)


def test_other_trees_and_lists_name_their_bad_entry():
    x0 = {"a": START, "b": START}
    with pytest.raises(TypeError, match=r"tau\['b'\]"):
        pdncg(lambda x: x["a"].sum(), x0, {"a": 1.0, "b": "2"})
    with pytest.raises(TypeError, match=r"groups\['b'\]"):
        group_norm({"a": np.arange(4), "b": START})
    with pytest.raises(TypeError, match=r"entry \[1, 0\] is 'x'"):
        huber([[1, 2], ["x", 3]], [1, 2])


def test_weights_may_leave_out_the_intercept():
    phi, x0 = least_squares(A, B, intercept=True), np.zeros(COLUMNS + 1)
    short = np.linspace(1, 3, COLUMNS)
    full, centred = np.append(short, 7.0), A - A.mean(axis=0)
    assert_allclose(tau_max(phi, x0, short), np.max(abs(centred.T @ B) / short))
    assert_array_equal(pdncg(phi, x0, short).x, pdncg(phi, x0, full).x)
    stacked = path(phi, x0, [2.0, 1.0], weights=short)
    mapped = jax.vmap(lambda tau: pdncg(phi, x0, tau))(np.stack([2 * short, short]))
    assert np.all(mapped.status == Status.CONVERGED)
    assert_allclose(mapped.x, stacked.x, atol=1e-7)
    chosen = cross_validate(least_squares, A, B, [1.0], folds=2, weights=short, intercept=True)
    assert_allclose(chosen.result.x, stacked.x[1], atol=1e-7)
    with pytest.raises(ValueError, match=r"\(13,\), or to \(12,\) without the intercept"):
        pdncg(phi, x0, short[1:])


@pytest.mark.parametrize("columns", [1, 2])
@pytest.mark.parametrize("labels", [COLUMNS, COLUMNS + 1])
def test_weights_of_many_outputs_may_leave_out_the_intercepts(columns, labels):
    phi = least_squares(A, np.stack([B, -B], axis=1), intercept=True)
    short = np.arange(1.0, COLUMNS + 1)[:, None] * np.ones(columns)
    expected = np.append(np.repeat(short[:, 0], 2), [0, 0])
    rows = np.arange(labels)[:, None]
    for penalty in (None, total_variation(), group_norm(rows), group_norm(np.repeat(rows, 2))):
        found = pose(phi, np.zeros(phi.shape), short, penalty=penalty)[0].penalty
        assert_array_equal(found.tau.ravel(), expected)
