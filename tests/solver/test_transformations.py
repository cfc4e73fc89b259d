"""The solve under `jit` and `vmap`, and what is compiled and kept."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pdncg_jax import Status, least_squares, logistic, pdncg
from tests import reference
from tests.reference import COLUMNS, ZERO, Logistic, Squares, softplus, squares

A, B = reference.regression()
Y = reference.classification()[1]
TAUS = np.array([20.0, 5.0, 0.5])


def lane(result, index):
    return jax.tree.map(lambda field: np.asarray(field)[index], result)


def solve(A, b, x0, tau):
    return pdncg(squares(A, b), x0, tau)


@jax.jit
def classify(A, y, tau, mu, weights):
    return pdncg(logistic(A, y, sample_weight=weights), ZERO, tau, mu)


every_lane = jax.jit(jax.vmap(solve))


def stacked(*lanes):
    return [np.stack(field) for field in zip(*lanes, strict=True)]


def test_jit_with_a_built_in_loss_and_a_traced_mu():
    result = classify(A, Y, 3.0, 1e-3, np.ones_like(Y))
    reference.assert_solves(result, Logistic(A, Y), 3.0, 1e-3)
    assert result.gap <= 1e-8


@pytest.mark.parametrize(
    "change",
    [{"tau": -1.0}, {"mu": -1.0}, {"mu": np.nan}, {"y": abs(Y)}, {"y": B}, {"weights": Y}],
)
def test_bad_traced_values_give_a_status(change):
    given = {"A": A, "y": Y, "tau": 3.0, "mu": 1e-3, "weights": np.ones_like(Y)} | change
    result = classify(*given.values())
    assert result.status == Status.INVALID_INPUT and not result.converged and result.steps == 0


def test_jit_of_vmap_over_everything():
    data = [reference.regression(seed) for seed in range(3)]
    starts = np.outer([0, 0.1, -5], np.ones(COLUMNS))
    result = every_lane(*stacked(*data), starts, TAUS)
    for index, tau in enumerate(TAUS):
        reference.assert_solves(lane(result, index), Squares(*data[index]), tau)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize(
    ("bad", "status"),
    [
        ((A, B, ZERO, np.nan), Status.INVALID_INPUT),
        ((A, B, ZERO + np.inf, 5.0), Status.INVALID_INPUT),
        ((A, B * np.nan, ZERO, 5.0), Status.NOT_FINITE),
        ((A * np.inf, B, ZERO, 5.0), Status.NOT_FINITE),
    ],
)
def test_a_bad_lane_harms_no_other(bad, status, compiled):
    lanes = (A, B, ZERO, 5.0), bad, (A, B, ZERO, 1e4)
    result = (every_lane if compiled else jax.vmap(solve))(*stacked(*lanes))
    assert result.status.tolist() == [0, status, 0] and result.steps[1] <= 1
    for index in (0, 2):
        reference.assert_solves(lane(result, index), Squares(A, B), lanes[index][3])


@pytest.mark.parametrize("loss", [least_squares, squares])
def test_one_bad_tau_on_the_line(loss):
    b = np.array([1.0, 2.0, 3.0])
    taus = np.array([1, np.nan, 28])
    result = jax.vmap(lambda tau: pdncg(loss(b[:, None], b), np.zeros(1), tau))(taus)
    assert result.status.tolist() == [0, Status.INVALID_INPUT, 0] and result.steps[1] == 0
    assert_allclose(np.asarray(result.x)[::2, 0], [13 / 14, 0], rtol=1e-8)


@pytest.mark.parametrize("loss", [logistic, softplus])
@pytest.mark.parametrize(
    ("place", "values"),
    [
        (0, np.stack([A, 2 * A, A[::-1]])),
        (1, np.stack([Y, -Y, Y[::-1]])),
        (2, np.outer([0, 0.01, 1], np.ones(COLUMNS))),
        (3, TAUS),
        (4, TAUS / 100),
    ],
    ids=["A", "y", "x0", "tau", "mu"],
)
def test_a_lane_equals_its_single_solve(loss, place, values):
    def one(value):
        given = [A, Y, ZERO, 3.0, None]
        given[place] = value
        return pdncg(loss(*given[:2]), *given[2:])

    result = jax.vmap(one, in_axes=-1)(np.moveaxis(values, 0, -1))
    for index, value in enumerate(values):
        single = one(value)
        assert lane(result, index).converged
        assert_allclose(lane(result, index).x, single.x, rtol=1e-9)


def test_nested_vmap():
    def grid(b):
        return jax.vmap(lambda tau: solve(A, b, ZERO, tau))(TAUS)

    result = jax.vmap(grid)(np.stack([B, Y]))
    reference.assert_solves(lane(result, (0, 1)), Squares(A, B), TAUS[1])
    reference.assert_solves(lane(result, (1, 2)), Squares(A, Y), TAUS[2])


CALLS = {
    "built-in": lambda A, b, tau: pdncg(least_squares(A, b), ZERO, tau),
    "lambda": lambda A, b, tau: pdncg(squares(A, b), ZERO, tau),
    "general": lambda A, b, tau: pdncg(squares(A, b), ZERO, tau, recognise=False),
    "jitted": lambda A, b, tau: pdncg(jax.jit(squares(A, b)), ZERO, tau),
    "args": lambda A, b, tau: pdncg(lambda x, *data: squares(*data)(x), ZERO, tau, args=(A, b)),
}


@pytest.mark.parametrize("form", CALLS)
def test_ten_fresh_calls_compile_once(form, compilations):
    jax.jit(lambda x: x + 1)(np.zeros(7))
    assert compilations  # the counter works
    for seed in range(10):
        data, tau = reference.regression(seed), 2.0 + seed
        result = CALLS[form](*data, tau)
        assert seed == 0 or not compilations
        reference.assert_solves(result, Squares(*data), tau)
        compilations.clear()


def test_a_new_python_number_in_phi_compiles_nothing(compilations):
    for ridge in (0.25, 0.75, 3.0):
        result = pdncg(lambda x: softplus(A, Y)(x) + ridge * x @ x / 2, ZERO, 3.0)  # noqa: B023
        assert ridge == 0.25 or not compilations
        reference.assert_solves(result, Logistic(A, Y, ridge), 3.0)
        compilations.clear()


@pytest.mark.parametrize("recognise", [True, False])
@pytest.mark.parametrize("loss", [least_squares, squares])
def test_data_overwritten_between_calls_is_seen(loss, recognise):
    matrix, b = A.copy(), B.copy()
    phi = loss(matrix, b)
    pdncg(phi, ZERO, 5.0, recognise=recognise)
    matrix[:], b[:] = reference.regression(1)
    reference.assert_solves(pdncg(phi, ZERO, 5.0, recognise=recognise), Squares(matrix, b), 5.0)


def test_data_rebound_between_calls_is_seen():
    data = {"A": A, "b": B}

    def phi(x):
        return squares(**data)(x)

    pdncg(phi, ZERO, 5.0)
    data["b"] = Y
    reference.assert_solves(pdncg(phi, ZERO, 5.0), Squares(A, Y), 5.0)


@pytest.mark.parametrize("form", CALLS)
@pytest.mark.parametrize("array", [np.array, jnp.array])
def test_no_data_is_kept_alive(form, array):
    data = [array(A), array(B)]
    watched = [weakref.ref(item) for item in data]
    result = CALLS[form](*data, 5.0)
    del data
    gc.collect()
    assert result.converged and [item() is None for item in watched] == [True, True]


@pytest.mark.parametrize("form", ["built-in", "lambda"])
def test_data_is_not_baked_into_the_executable(form):
    data = reference.regression(0, 20_000, COLUMNS)
    text = jax.jit(CALLS[form]).lower(*data, 5.0).as_text()
    assert max(map(len, text.splitlines())) < 20_000


def test_a_solve_is_repeatable():
    first, second = (pdncg(softplus(A, Y), ZERO, 3.0, recognise=False) for _ in range(2))
    jax.tree.map(assert_array_equal, first, second)
