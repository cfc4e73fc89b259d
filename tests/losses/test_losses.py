"""The built-in losses against Clarabel, and their duality gaps against the true error."""

import warnings
from functools import cache

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import pdncg_jax
from pdncg_jax import ConvergenceWarning, explain, linear_model, multinomial, pdncg, tau_max
from tests import reference
from tests.reference import COLUMNS, ROWS, ZERO, Squares

A, B = reference.regression()
Y = reference.classification()[1]
RANDOM = np.random.default_rng(0)
WEIGHTS = RANDOM.uniform(0.5, 2, ROWS) * (np.arange(ROWS) % 7 > 0)
OFFSET = RANDOM.uniform(-1, 1, ROWS)
COUNTS = RANDOM.poisson(np.exp(B / 4 + OFFSET))
LABELS = np.digitize(B + RANDOM.normal(size=ROWS), [-1, 1])
TRIALS = np.arange(ROWS) % 5
SUCCESSES = RANDOM.binomial(2 * TRIALS, 1 / (1 + np.exp(-B))) / 2
AMOUNTS = RANDOM.gamma(2, np.exp(B / 4))
CLAIMS = AMOUNTS * COUNTS.clip(max=1)
TAU = 2.5

# The function, its arguments after A, and the loss of each row for cvxpy.
LOSSES = {
    "least_squares": ("least_squares", (B,), lambda z: cp.square(z - B) / 2),
    "tasks": (
        "least_squares",
        (np.c_[B, Y],),
        lambda z: cp.sum(cp.square(z - np.c_[B, Y]), axis=1) / 2,
    ),
    "logistic": ("logistic", (Y,), lambda z: cp.logistic(-cp.multiply(Y, z))),
    "poisson": (
        "poisson",
        (COUNTS, OFFSET),
        lambda z: cp.exp(z + OFFSET) - cp.multiply(COUNTS, z + OFFSET),
    ),
    "binomial": (
        "binomial",
        (SUCCESSES, 1.0 * TRIALS, OFFSET),
        lambda z: cp.multiply(TRIALS, cp.logistic(z + OFFSET)) - cp.multiply(SUCCESSES, z + OFFSET),
    ),
    "tweedie": (
        "tweedie",
        (CLAIMS, 1.3, OFFSET),
        lambda z: (
            cp.exp(0.7 * (z + OFFSET)) / 0.7
            + cp.multiply(CLAIMS / 0.3, cp.exp(-0.3 * (z + OFFSET)))
        ),
    ),
    "tweedie at 1": (
        "tweedie",
        (CLAIMS, 1.0, 0 * OFFSET),
        lambda z: cp.exp(z) - cp.multiply(CLAIMS, z),
    ),
    "tweedie at 2": (
        "tweedie",
        (AMOUNTS, 2.0, 0 * OFFSET),
        lambda z: z + cp.multiply(AMOUNTS, cp.exp(-z)),
    ),
    "huber": ("huber", (B, 0.4), lambda z: cp.huber(z - B, 0.4) / 2),
    "squared_hinge": ("squared_hinge", (Y,), lambda z: cp.square(cp.pos(1 - cp.multiply(Y, z)))),
    "multinomial": (
        "multinomial",
        (LABELS,),
        lambda z: cp.log_sum_exp(z, axis=1) - cp.sum(cp.multiply(np.eye(3)[LABELS], z), axis=1),
    ),
    "linear_model": ("linear_model", (lambda z: (z - B) ** 4,), lambda z: cp.power(z - B, 4)),
}
OPTIONS = {
    "plain": {},
    "everything": {"intercept": True, "l2": np.linspace(0, 3, COLUMNS), "sample_weight": WEIGHTS},
}
CASES = [(name, "everything") for name in LOSSES] + [
    (name, "plain") for name in ("least_squares", "logistic")
]


def build(name, options, matrix=A):
    function, given, _ = LOSSES[name]
    return getattr(pdncg_jax, function)(matrix, *given, **OPTIONS[options])


@cache
def clarabel(name, options):
    """The solution, and the objective as a function."""
    x, given = cp.Variable(build(name, options).shape), OPTIONS[options]
    z = (np.c_[A, np.ones(ROWS)] if given.get("intercept") else A) @ x
    total = given.get("sample_weight", np.ones(ROWS)) @ LOSSES[name][2](z)
    total += cp.sum(given.get("l2", ZERO) @ cp.square(x[:COLUMNS])) / 2
    total += TAU * cp.sum(cp.abs(x[:COLUMNS]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        tight = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-11)
        cp.Problem(cp.Minimize(total)).solve(cp.CLARABEL, **tight)

    def objective(point):
        x.value = np.asarray(point)
        return total.value

    return x.value, objective


def assert_matches(result, name, options):
    best, objective = clarabel(name, options)
    assert result.converged
    assert_allclose(result.objective, objective(result.x), rtol=1e-12)
    assert_allclose(result.objective, objective(best), rtol=1e-8)
    assert_allclose(result.x[:COLUMNS], best[:COLUMNS], atol=1e-3)
    assert not np.asarray(result.x)[abs(best) < 1e-9].any()


@pytest.mark.parametrize(("name", "options"), CASES)
def test_against_clarabel(name, options):
    phi = build(name, options)
    x0 = np.zeros(phi.shape)
    assert explain(phi, x0).route == "linear"
    assert_matches(pdncg(phi, x0, TAU), name, options)


@pytest.mark.parametrize("name", ["least_squares", "multinomial"])
def test_a_sparse_matrix_with_an_intercept(name):
    phi = build(name, "everything", scipy.sparse.csr_array(A))
    assert_matches(pdncg(phi, np.zeros(phi.shape), TAU), name, "everything")


def test_a_loss_passed_through_jit():
    phi = build("poisson", "everything")
    assert_matches(jax.jit(pdncg)(phi, np.zeros(phi.shape), TAU), "poisson", "everything")


@pytest.mark.parametrize(("name", "options"), [c for c in CASES if c[0] != "linear_model"])
def test_the_gap_bounds_the_true_error(name, options):
    phi, (best, objective) = build(name, options), clarabel(name, options)
    x0, least = np.zeros(phi.shape), objective(best)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        results = [pdncg(phi, x0, TAU, max_steps=steps) for steps in (1, 2, 3, 5, 8)]
    results += [pdncg(phi, x0, TAU, tol=tol) for tol in (1e-1, 1e-3, 1e-6)]
    for result in results:
        value = objective(result.x)
        scale = max(abs(value), TAU * abs(np.asarray(result.x)[:COLUMNS]).sum())
        assert (value - least) / scale <= result.gap + 1e-10
    assert objective(results[0].x) - least > 1e-4 * abs(least) and results[-1].gap <= 1e-6


@pytest.mark.parametrize("name", LOSSES)
def test_tau_max_fits_the_intercept_first(name):
    phi = build(name, "everything")
    x0 = np.zeros(phi.shape)
    top = tau_max(phi, x0)
    above, below = (np.asarray(pdncg(phi, x0, factor * top).x) for factor in (1.0001, 0.999))
    assert not above[:COLUMNS].any() and above[COLUMNS].any() and below[:COLUMNS].any()


@pytest.mark.parametrize("name", ["logistic", "binomial", "multinomial", "cox"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_gap_of_saturated_rows_is_not_understated(name, dtype):
    """At a dual point of zero the gap is the loss less its infimum, which is small beside it."""
    survival = pdncg_jax.cox(A, np.arange(1.0, ROWS + 1), np.ones(ROWS))
    phi = survival if name == "cox" else build(name, "everything")
    rows = phi.rows_as(dtype)
    z = (1e4 * np.random.default_rng(0).normal(size=(ROWS, *phi.outputs))).astype(dtype)
    value, slope = jax.value_and_grad(rows)(z)
    assert value > 1e4 and rows.divergence(z, -slope) >= 0.99 * value


@pytest.mark.parametrize("name", [name for name in LOSSES if name != "linear_model"])
def test_rows_of_weight_zero_are_harmless(name):
    phi = build(name, "everything")
    rows, z = phi.rows_as(float), np.ones((ROWS, *phi.outputs))
    wild = np.where(WEIGHTS > 0, z.T, np.resize([np.inf, -1e300, np.nan], ROWS)).T
    measure = jax.jit(lambda z: (*jax.value_and_grad(rows)(z), rows.divergence(z, z / 1e3)))
    for got, expected in zip(measure(wild), measure(z), strict=True):
        assert_allclose(got, expected, equal_nan=False)


@pytest.mark.parametrize(
    ("function", "given", "message"),
    [
        ("binomial", (SUCCESSES,), "successes must not exceed trials"),
        ("binomial", (-SUCCESSES, TRIALS), "successes must not be negative"),
        ("binomial", (SUCCESSES, -TRIALS), "trials must not be negative"),
        ("tweedie", (CLAIMS, 0.5), "power must be from 1 to 2"),
        ("tweedie", (CLAIMS, np.nan), "power must be from 1 to 2"),
        ("tweedie", (-CLAIMS,), "y must not be negative"),
        ("tweedie", (CLAIMS, 2), "y must be positive"),
    ],
)
def test_values_out_of_range(function, given, message):
    make = getattr(pdncg_jax, function)
    with pytest.raises(ValueError, match=message):
        make(A, *given)
    assert not jax.jit(make)(A, *given).valid


def test_value_and_predict():
    phi = build("tasks", "everything")
    x = np.random.default_rng(1).normal(size=phi.shape)
    assert phi.shape == (COLUMNS + 1, 2)
    assert_allclose(phi.predict(x), A @ x[:-1] + x[-1])
    assert_allclose(phi(x) + TAU * abs(x[:-1]).sum(), clarabel("tasks", "everything")[1](x))
    with pytest.raises(ValueError, match=r"x has shape \(12,\)"):
        phi(ZERO)


def test_logistic_with_an_offset():
    x = np.random.default_rng(1).normal(size=COLUMNS)
    expected = np.logaddexp(0, -Y * (A @ x + OFFSET)).sum()
    assert_allclose(pdncg_jax.logistic(A, np.where(Y > 0, "yes", "no"), OFFSET)(x), expected)


def test_classes_may_be_any_values():
    x = np.random.default_rng(1).normal(size=(COLUMNS, 3))
    expected = multinomial(A, LABELS)(x)
    for names in ([-1, 5, 7.5], ["ant", "bee", "cat"]):
        assert multinomial(A, np.array(names)[LABELS])(x) == expected


def test_a_linear_model_follows_the_float_type_of_x0():
    phi = linear_model(A, lambda z: (z - B) ** 2 / 2)
    result = pdncg(phi, ZERO.astype(np.float32), 5.0)
    assert result.x.dtype == jnp.float32
    reference.assert_solves(result, Squares(A, B), 5.0, tol=1e-4)


def test_poisson_with_large_counts():
    """The first Newton step from zero overflows `exp` many times over."""
    counts = np.round(1e6 * np.exp(B / 4))
    phi = pdncg_jax.poisson(A, counts, 0 * OFFSET, l2=1e-9, intercept=True)
    result = pdncg(phi, np.zeros(COLUMNS + 1), 0.0)
    full = np.c_[A, np.ones(ROWS)]
    assert result.converged
    assert abs(full.T @ (np.exp(full @ result.x) - counts)).max() < 1e-6 * counts.sum()


def test_jit_never_takes_one_loss_for_another():
    """Its cache hashes a tree's structure to a few bits, and then trusts equality."""
    kinds = pdncg_jax.least_squares, pdncg_jax.logistic, pdncg_jax.squared_hinge
    structures = [jax.tree.structure(kind(A, Y)) for kind in kinds]
    assert [structures.count(structure) for structure in structures] == [1, 1, 1]
    assert jax.tree.structure(pdncg_jax.logistic(2 * A, -Y)) == structures[1]
