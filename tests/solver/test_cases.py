"""Inputs that break other l1 solvers.

Recompiling and bad lanes are in test_transformations.py, and derivatives in test_derivatives.py.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose, assert_array_equal

from pdncg_jax import (
    ConvergenceWarning,
    Status,
    least_squares,
    logistic,
    pdncg,
    tau_grid,
    tau_max,
)
from tests import reference
from tests.reference import COLUMNS, ROWS, ZERO, Logistic, Squares, softplus, squares

B = np.array([1.0, 2.0, 3.0])
LINE = B[:, None]
FORMS = ["built-in", "lambda", "general"]


def fit(form, A, b, x0, tau, losses=(least_squares, squares), **options):
    phi = losses[form != "built-in"](A, b)
    return pdncg(phi, x0, tau, recognise=form != "general", **options)


def classify(form, *problem, **options):
    return fit(form, *problem, losses=(logistic, softplus), **options)


def assert_answer(result, expected, rtol=1e-7):
    assert result.converged
    assert_allclose(result.x, expected, rtol=rtol, atol=0)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("x0", [(0.0, 0.0), (0.0, 5.0), (1.0, 0.5)])
def test_empty_column(form, x0):
    assert_answer(fit(form, np.c_[B, 0 * B], B, np.array(x0), 1.0), [13 / 14, 0])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("x0", [(0.0, 0.0), (2.0, -1.0)])
def test_repeated_column(form, x0):
    result = fit(form, np.c_[B, B], B, np.array(x0), 1.0)
    assert result.converged and (result.x >= 0).all()
    assert_allclose(result.x.sum(), 13 / 14, rtol=1e-7)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("A", "b"), [(LINE, 0 * B), (0 * LINE, B), (0 * LINE, 0 * B)])
@pytest.mark.filterwarnings("error")
def test_nothing_to_fit(form, A, b):
    for x0 in (np.zeros(1), np.ones(1)):
        assert_answer(fit(form, A, b, x0, 1.0), [0])
    grid = tau_grid((least_squares if form == "built-in" else squares)(A, b), np.zeros(1))
    assert np.isfinite(grid).all() and (grid > 0).all()


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("tau", [14.0, 28.0])
def test_tau_at_or_over_tau_max(form, tau):
    result = fit(form, LINE, B, np.zeros(1), tau)
    assert_answer(result, [0])
    assert result.steps == 0
    assert_allclose(result.y, [14 / tau])


@pytest.mark.parametrize("loss", [least_squares, squares])
def test_tau_max_of_the_line(loss):
    assert tau_max(loss(LINE, B), np.zeros(1)) == 14


@pytest.mark.parametrize("form", FORMS)
def test_no_penalty(form):
    A, b = reference.regression(0, 100, 20)
    assert_answer(fit(form, A, b, np.zeros(20), 0.0), np.linalg.lstsq(A, b)[0], rtol=1e-5)
    weights = np.where(np.arange(20) == 7, 0.0, 20.0)
    result = fit(form, A, b, np.zeros(20), weights)
    reference.assert_solves(result, Squares(A, b), weights)
    assert abs(Squares(A, b).gradient(np.asarray(result.x))[7]) < 1e-5


@pytest.mark.parametrize("shape", [(1,), ()])
def test_one_unknown(shape):
    for phi in (least_squares(LINE, B), lambda x: jnp.sum((B * x - B) ** 2) / 2):
        result = pdncg(phi, np.zeros(shape) if shape else 0.0, 1.0)
        assert result.x.shape == result.y.shape == shape
        assert_answer(result, 13 / 14)


@pytest.mark.parametrize("huge", [1e6, 1e100])
def test_the_intercept_is_not_penalised(huge):
    A, y = np.arange(10.0)[:, None], np.array([1.0] * 7 + [-1.0] * 3)
    expected = [0, np.log(7 / 3)]
    assert_answer(pdncg(logistic(A, y, intercept=True), np.zeros(2), huge), expected, 1e-6)
    for form in FORMS[1:]:
        result = classify(form, np.c_[A, np.ones(10)], y, np.zeros(2), np.array([huge, 0]))
        assert_answer(result, expected, 1e-6)


@pytest.mark.parametrize("form", FORMS)
def test_separable_classes(form):
    y = np.array([-1.0, 1.0])
    for tau in (1e-2, 1e-6):
        assert_answer(classify(form, y[:, None], y, np.zeros(1), tau), np.log(2 / tau - 1), 1e-6)
    with pytest.warns(ConvergenceWarning, match="minimiser"):
        assert not classify(form, y[:, None], y, np.zeros(1), 0.0).converged


def test_one_class():
    with pytest.raises(ValueError, match="only one class"):
        logistic(LINE, np.ones(3))


@pytest.mark.parametrize("form", FORMS)
def test_wild_column_norms(form):
    A, b = reference.regression()
    units = np.geomspace(1e-6, 1e6, COLUMNS)
    result = fit(form, A * units, b, ZERO, 1.0)
    unscaled = result._replace(x=result.x * units)
    reference.assert_solves(unscaled, Squares(A, b), 1 / units)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("entry", [1e100, 1e200])
def test_a_huge_entry_is_never_a_false_success(form, entry):
    A, b = reference.regression()
    A[0, 0] = entry
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        result = fit(form, A, b, ZERO, 5.0)
    # The first unknown now fits the first row for nothing, and leaves the other rows alone.
    rest = Squares(A[1:, 1:], b[1:])
    least = reference.objective(rest, reference.minimiser(rest, 5.0), 5.0)
    assert not result.converged or abs(result.objective / least - 1) < 1e-8


def test_overflow_in_a_trial_step():
    assert_answer(pdncg(lambda x: jnp.exp(x) - 1000 * x, 0.0, 1.0), np.log(999))


@pytest.mark.parametrize(
    ("loss", "plain", "data"),
    [
        (least_squares, Squares, reference.regression),
        (logistic, Logistic, reference.classification),
    ],
)
def test_whole_sample_weights_repeat_rows(loss, plain, data):
    A, b = data()
    counts = np.random.default_rng(1).integers(0, 5, ROWS)
    weighted = loss(A, b, sample_weight=counts)
    repeated = plain(A.repeat(counts, axis=0), b.repeat(counts))
    reference.assert_solves(pdncg(weighted, ZERO, 8.0), repeated, 8.0)
    assert_allclose(tau_max(weighted, ZERO), abs(repeated.gradient(ZERO)).max(), rtol=1e-12)


@pytest.mark.parametrize("form", FORMS[:2])
@pytest.mark.usefixtures("standard_promotion")
def test_integers(form):
    result = fit(form, LINE.astype(int), B.astype(int), np.zeros(1, int), 1)
    assert result.x.dtype == np.float64
    assert_answer(result, [13 / 14])


@pytest.mark.parametrize("form", FORMS)
def test_float32_converges_and_then_admits_its_limit(form):
    A, y = (array.astype(np.float32) for array in reference.classification(0, 200, 50))
    x0, exact = np.zeros(50, np.float32), Logistic(A.astype(float), y.astype(float))
    result = classify(form, A, y, x0, 6.0)
    assert result.x.dtype == result.objective.dtype == np.float32
    reference.assert_solves(result, exact, 6.0, tol=1e-4)
    with pytest.warns(ConvergenceWarning, match="float64"):
        result = classify(form, A, y, x0, 6.0, tol=1e-12)
    assert result.status == Status.STALLED
    assert_allclose(result.x, reference.minimiser(exact, 6.0), atol=1e-3)


@pytest.mark.parametrize("form", FORMS[:2])
@pytest.mark.parametrize("data", [np.float32, np.float64])
@pytest.mark.usefixtures("standard_promotion")
def test_mixed_widths(form, data):
    result = fit(form, LINE.astype(data), B.astype(data), np.zeros(1, np.float32), 1.0)
    assert {leaf.dtype for leaf in (result.x, result.y, result.objective)} == {np.dtype("f4")}
    assert_answer(result, [13 / 14], 1e-5)


def untidy(kind):
    values, places = np.array([2.0, 1.0, 2.0]), np.array([[1, 0], [0, 1], [0, 1]])
    if kind == "coo":
        return scipy.sparse.coo_array((values, tuple(places.T)), shape=(2, 2))
    if kind == "csr":
        return scipy.sparse.csr_array((values[[1, 0, 2]], [1, 1, 0], [0, 2, 3]), shape=(2, 2))
    if kind == "padded BCSR":
        parts = [1.0, 2.0, 2.0, 0.0], [1, 1, 0, 2], [0, 2, 3]
        return BCSR(tuple(jnp.array(part) for part in parts), shape=(2, 2))
    if kind == "padded BCOO":
        values, places = np.append(values, 7.0), np.vstack([places, [2, 2]])
    return BCOO((jnp.array(values), jnp.array(places)), shape=(2, 2))


@pytest.mark.parametrize("kind", ["coo", "csr", "BCOO", "padded BCOO", "padded BCSR"])
def test_untidy_sparse_input(kind):
    A, b = untidy(kind), np.array([3.0, 2.0])
    before = np.array(A.data)
    assert_answer(pdncg(least_squares(A, b), np.zeros(2), 1.0), [3 / 4, 8 / 9])
    assert_array_equal(A.data, before)
    if "BCOO" in kind:
        assert_answer(pdncg(squares(A, b), np.zeros(2), 1.0), [3 / 4, 8 / 9])
    if kind == "padded BCOO":
        assert_answer(jax.jit(pdncg)(least_squares(A, b), np.zeros(2), 1.0), [3 / 4, 8 / 9])


def test_pytrees_under_jit():
    A, b = reference.regression()

    def phi(p):
        return squares(A, b)(jnp.concatenate([p["head"].ravel(), p["tail"]]))

    x0 = {"head": np.zeros((2, 2)), "tail": np.zeros(COLUMNS - 4)}
    x = jax.jit(lambda x0, tau: pdncg(phi, x0, tau).x)(x0, 10.0)
    assert x["head"].shape == (2, 2)
    expected = reference.minimiser(Squares(A, b), 10.0)
    assert_allclose(np.append(x["head"], x["tail"]), expected, rtol=1e-5)


@pytest.mark.parametrize("recognise", [True, False])
def test_a_loss_whose_autodiff_is_wrong_at_zero(recognise):
    A, y = reference.classification()

    def phi(x):
        z = -y * (A @ x)
        return jnp.sum(jnp.maximum(z, 0) + jnp.log1p(jnp.exp(-jnp.abs(z))))

    reference.assert_solves(pdncg(phi, ZERO, 3.0, recognise=recognise), Logistic(A, y), 3.0)


def test_a_squared_norm_whose_autodiff_is_nan_at_the_start():
    def phi(x):
        return jnp.linalg.norm(LINE @ x - B) ** 2 / 2

    assert_answer(pdncg(phi, np.ones(1), 1.0), [13 / 14])


def test_an_overflowing_loss_is_solved_or_reported():
    def solve(shift, x0):
        return pdncg(lambda x: jnp.log1p(jnp.exp(shift + x)) - 0.75 * x, x0, 0.1)

    assert_answer(solve(np.zeros(()), 800.0), np.log(0.65 / 0.35), 1e-6)
    with pytest.warns(ConvergenceWarning, match="softplus"):
        assert solve(np.full((), 800.0), 0.0).status == Status.NOT_FINITE


@pytest.mark.parametrize("recognise", [True, False])
@pytest.mark.parametrize("constant", [1e9, -1e9, -27 / 28, -1 / 28])
def test_a_constant_in_the_loss(constant, recognise):
    constant = np.asarray(constant)
    result = pdncg(lambda x: squares(LINE, B)(x) + constant, np.zeros(1), 1.0, recognise=recognise)
    assert_answer(result, [13 / 14])
    assert_allclose(result.objective, 27 / 28 + constant, rtol=1e-14, atol=1e-12)


@pytest.mark.parametrize("tau", [0.1, 1.0, 3.0])
def test_not_convex(tau):
    with pytest.warns(ConvergenceWarning, match="not convex"):
        result = pdncg(lambda x: -jnp.sum(x**2), np.ones(3), tau)
    assert result.status == Status.NOT_CONVEX and not result.converged


@pytest.mark.filterwarnings("ignore::pdncg_jax.ConvergenceWarning")
def test_the_rounding_of_a_saturated_softmax_is_not_taken_for_concavity():
    A = np.array([[1.0, 0, 0], [1, 1, 1], [1, 0, 0], [1, 0, 0], [0, 0, 0], [0, 0, 0]])
    labels = np.array([1, 2, 2, 1, 0, 2])

    def phi(x):
        scores = A @ x
        return jnp.sum(jax.nn.logsumexp(scores, axis=1) - scores[np.arange(6), labels])

    # Two blank rows cost log 3 each, and three equal rows split two to one.
    infimum = 2 * np.log(3) + np.log(27 / 4)
    for tau in 5.6019e-9 * np.geomspace(0.1, 10, 9):
        result = pdncg(phi, np.zeros((3, 3)), tau, 4.339975821535776e-06, tol=1e-8)
        # This tolerance is at the limit of float64, where a stall is the truth.
        assert result.status in (Status.CONVERGED, Status.STALLED)
        assert_allclose(result.objective, infimum, rtol=1e-5)
