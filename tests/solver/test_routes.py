"""Each route and preconditioner reaches the same answer."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose

from pdncg_jax import (
    ConvergenceWarning,
    Status,
    explain,
    generate,
    least_squares,
    linear_model,
    logistic,
    pdncg,
)
from pdncg_jax._solver import host, routes
from pdncg_jax._solver.costs import Method
from tests import reference
from tests.reference import COLUMNS, ROWS, ZERO, Logistic, Squares, softplus, squares

A, B = reference.regression()
Y = reference.classification()[1]


@pytest.mark.parametrize(
    ("phi", "options", "route", "words"),
    [
        (least_squares(A, B), {}, "linear", "built-in"),
        (linear_model(A, jnp.cosh), {}, "linear", "linear_model"),
        (linear_model(A, jax.nn.logsumexp), {}, "linear", "may be coupled"),
        (squares(A, B), {}, "linear", "60 x 12"),
        (lambda x, A: squares(A, B)(x), {"args": (A,)}, "linear", "60 x 12"),
        (squares(A, B), {"recognise": False}, "general", "recognise"),
        (squares(A, B), {"hessian_diagonal": jnp.ones_like}, "general", "diagonal"),
        (lambda x: jax.nn.logsumexp(A @ x), {}, "linear", "may be coupled"),
        (lambda x: jnp.sum(jnp.cumsum(x) ** 2), {}, "general", ""),
    ],
)
def test_explain(phi, options, route, words):
    found = explain(phi, ZERO, **options)
    assert found.route == route and found.reason and words in found.reason
    assert str(found) == f"{route} route: {found.reason}"


COUNTS = np.arange(ROWS) % 3
AS_BCOO, AS_BCSR = BCOO.fromdense(A), BCSR.from_scipy_sparse(scipy.sparse.csr_array(A))
WRITTEN = {
    "transposed": (lambda x: optax.l2_loss(x @ A.T, B).sum(), Squares(A, B)),
    "mean": (lambda x: ROWS / 2 * jnp.mean((jnp.einsum("ij,j", A, x) - B) ** 2), Squares(A, B)),
    "BCOO": (squares(AS_BCOO, B), Squares(A, B)),
    "BCSR": (squares(AS_BCSR, B), Squares(A, B)),
    "weights and ridge": (
        lambda x: COUNTS @ optax.sigmoid_binary_cross_entropy(jnp.dot(A, x), Y > 0) + x @ x,
        Logistic(A.repeat(COUNTS, axis=0), Y.repeat(COUNTS), 2.0),
    ),
    "intercept first": (
        lambda x: jnp.sum((A[:, 1:] @ x[1:] + x[0] - B) ** 2) / 2,
        Squares(np.c_[np.ones(ROWS), A[:, 1:]], B),
    ),
}


@pytest.fixture
def no_general_route(monkeypatch):
    """The general route would quietly repair a wrong answer from the linear one."""

    def refuse(*args):
        raise AssertionError("The solve left the working-set driver.")

    monkeypatch.setattr(routes, "_solve_opaque", refuse)


@pytest.mark.parametrize("name", WRITTEN)
@pytest.mark.usefixtures("standard_promotion")
def test_recognised_losses(name, no_general_route):
    phi, dense = WRITTEN[name]
    weights = np.linspace(0, 6, COLUMNS)
    reference.assert_solves(pdncg(phi, ZERO, weights), dense, weights)


@pytest.mark.usefixtures("standard_promotion")
@pytest.mark.thorough
def test_recognised_equals_general_for_a_matrix_of_unknowns():
    labels = np.digitize(B, [-1, 1])

    def phi(p):
        scores = A @ p["w"] + p["b"]
        loss = optax.softmax_cross_entropy_with_integer_labels(scores, labels).sum()
        return loss + jnp.sum(p["w"] ** 2) / 10

    x0, tau = {"w": np.zeros((COLUMNS, 3)), "b": np.zeros(3)}, {"w": 2.0, "b": 0.0}
    assert explain(phi, x0).route == "linear"
    fast, general = (pdncg(phi, x0, tau, recognise=flag) for flag in (True, False))
    assert_allclose(fast.objective, general.objective, rtol=1e-8)
    assert_allclose(fast.x["w"], general.x["w"], atol=1e-4)


@pytest.mark.parametrize("compiled", [False, True])
def test_a_wrong_recognition_is_caught(compiled, monkeypatch):
    honest, tampered = routes.find_structure, []

    def wrong(problem):
        found = honest(problem)
        tampered.append(found)
        return found._replace(linear=replace(found.linear, matrix=1.01 * found.linear.matrix))

    def solve(tau):
        return pdncg(squares(A, B), ZERO, tau)

    monkeypatch.setattr(routes, "find_structure", wrong)
    if compiled:
        assert jax.jit(solve)(5.0).status == Status.STALLED
    else:
        with pytest.warns(ConvergenceWarning, match="recognise=False"):
            assert solve(5.0).status == Status.STALLED
    assert tampered


SIZE = 48
KERNEL = np.exp(-(np.arange(-3, 4) ** 2) / 3)
SIGNAL = np.random.default_rng(0).normal(size=SIZE)
PADDED = np.pad(KERNEL, (0, SIZE - len(KERNEL)))


def by_fft(x):
    return jnp.fft.irfft(jnp.fft.rfft(x) * np.fft.rfft(PADDED), SIZE)


def by_scan(x):
    return jax.lax.scan(lambda level, value: (0.9 * level + value,) * 2, 0.0, x)[1]


@pytest.mark.parametrize(
    ("operator", "matrix"),
    [
        (by_fft, scipy.linalg.circulant(PADDED)),
        (
            lambda x: jnp.convolve(x, KERNEL, "same"),
            scipy.linalg.convolution_matrix(KERNEL, SIZE, "same"),
        ),
        (by_scan, np.tril(scipy.linalg.toeplitz(0.9 ** np.arange(SIZE)))),
    ],
    ids=["fft", "convolution", "scan"],
)
def test_losses_without_a_matrix(operator, matrix):
    result = pdncg(lambda x: jnp.sum((operator(x) - SIGNAL) ** 2) / 2, np.zeros(SIZE), 0.2)
    reference.assert_solves(result, Squares(matrix, SIGNAL), 0.2)


def test_a_loss_mapped_over_batches():
    def phi(x):
        batches = A.reshape(6, 10, COLUMNS), Y.reshape(6, 10)
        return jax.lax.map(lambda batch: softplus(*batch)(x), batches).sum()

    reference.assert_solves(pdncg(phi, ZERO, 3.0), Logistic(A, Y), 3.0)


@pytest.mark.parametrize("hint", ["hessian_diagonal", "preconditioner"])
def test_the_users_hints_are_used(hint):
    calls = []

    def diagonal(x, A):
        jax.debug.callback(lambda: calls.append(1))
        return jnp.sum(A**2, axis=0)

    def inverse(x, shift, r, A):
        jax.debug.callback(lambda: calls.append(1))
        return jnp.linalg.solve(A.T @ A + jnp.diag(shift), r)

    given = {hint: diagonal if hint == "hessian_diagonal" else inverse}
    result = pdncg(lambda x, A: squares(A, B)(x), ZERO, 5.0, args=(A,), **given)
    reference.assert_solves(result, Squares(A, B), 5.0)
    jax.effects_barrier()
    assert len(calls) >= result.steps


def test_the_general_route_with_more_unknowns_than_its_block_holds():
    matrix, b, tau, x = generate(1500, 1e6)
    result = pdncg(squares(BCOO.from_scipy_sparse(matrix), b), 0 * x, tau, recognise=False)
    assert result.converged
    assert_allclose(result.x, x, atol=1e-6 * abs(x).max())


@pytest.fixture
def rounds(monkeypatch):
    """The name of the preconditioner of each round that the host runs."""
    run, names = host.run_in_bursts, []

    def record(task, state, *rest, **options):
        rare = "Rare" * bool(getattr(state.preconditioner, "rare", False))
        names.append(rare + type(state.preconditioner).__name__)
        return run(task, state, *rest, **options)

    monkeypatch.setattr(host, "run_in_bursts", record)
    return names


@pytest.mark.parametrize(("kappa", "layers"), [(1e2, 1), (1e12, 1), (1e8, 3)])
def test_planted_solutions(kappa, layers, rounds):
    matrix, b, tau, x = generate(8192, kappa, layers=layers, sparsity=0.2)
    result = pdncg(least_squares(matrix, b), 0 * x, tau)
    assert result.converged and ("Clusters" if layers == 1 else "SparseCholesky") in rounds
    assert np.linalg.norm(result.x - x) <= 1e-6 * np.linalg.norm(x)


def assert_optimal(result, loss, tau):
    assert result.converged and result.gap <= 1e-8
    assert reference.violation(loss, result.x, tau) < 1e-3 * tau


def test_a_wide_dense_problem_takes_several_rounds(plans, monkeypatch):
    """The rounds are counted as they run, so programs that were compiled before count alike."""
    ends, advance = [], host._advance

    def counting(*arguments):
        ends.append(state := advance(*arguments))
        return state

    monkeypatch.setattr(host, "_advance", counting)
    matrix, b = reference.regression(0, 150, 3000)
    tau = 0.003 * abs(matrix.T @ b).max()
    assert_optimal(pdncg(least_squares(matrix, b), np.zeros(3000), tau), Squares(matrix, b), tau)
    assert ends[-1].search.tally.rounds > 1
    assert len({len(state.chosen.columns) for state in ends}) > 1 and plans[-1].capacity < 1000
    assert {plan.method for plan in plans} <= {Method.CHOLESKY, Method.SHORT_SIDE}


def test_a_text_like_problem_with_a_large_support(rounds):
    random = np.random.default_rng(0)
    matrix = scipy.sparse.random_array(
        (2500, 4000), density=0.03, format="csr", random_state=random
    )
    y = np.sign(matrix @ random.normal(size=4000))
    assert_optimal(pdncg(logistic(matrix, y), np.zeros(4000), 0.5), Logistic(matrix, y), 0.5)
    assert rounds[0] == "Diagonal" and "Cholesky" not in rounds


@pytest.mark.thorough
def test_near_copies_among_rare_columns_are_clustered(rounds):
    random = np.random.default_rng(0)
    common = scipy.sparse.random_array(
        (1500, 1200), density=0.05, format="csc", random_state=random
    )
    rare = scipy.sparse.random_array((1500, 200), density=0.004, format="csc", random_state=random)
    copies = rare.copy()
    copies.data *= 1 + 0.02 * random.normal(size=copies.nnz)
    matrix, b = scipy.sparse.hstack([common, rare, copies], "csr"), random.normal(size=1500)
    result = pdncg(least_squares(matrix, b), np.zeros(1600), 0.01)
    assert_optimal(result, Squares(matrix, b), 0.01)
    assert "RareClusters" in rounds


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
def test_a_users_quadratic_keeps_its_value_under_a_large_offset(layout):
    matrix, b = reference.regression(0, 40, 8)
    expected = pdncg(least_squares(matrix, b, intercept=True), np.zeros(9), 1.0)
    phi = linear_model(layout(matrix), lambda z: (z - (b + 1e8)) ** 2 / 2, intercept=True)
    result = pdncg(phi, np.zeros(9), 1.0)
    assert result.converged
    assert_allclose(result.objective, expected.objective, rtol=1e-6)
