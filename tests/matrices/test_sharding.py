"""Rows split over four CPU devices.

JAX fixes its devices when it starts, so each test marked `on_four_devices` runs in one other
process, which is this file run as a script. Answers are judged by their optimality conditions,
worked out in NumPy from the rows without any padding.
"""

import faulthandler
import functools
import json
import os
import re
import subprocess
import sys
import traceback
import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from jax.experimental.sparse import BCOO, BCSR
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import pdncg_jax
from pdncg_jax import explain, least_squares, logistic, multinomial, pdncg, shard_rows
from pdncg_jax._api.arguments import pose
from pdncg_jax._compat import quick_compile_flags
from pdncg_jax._losses.model import Local
from pdncg_jax._matrices.devices import device_store
from pdncg_jax._newton.preconditioners import Cholesky, Clusters
from pdncg_jax._solver import host
from pdncg_jax._solver.loop import run
from pdncg_jax._solver.routes import plain_model

ROWS, UNEVEN, COLUMNS, TAU = 200, 197, 900, 3.0
RANDOM = np.random.default_rng(0)
DENSE = RANDOM.normal(size=(ROWS, COLUMNS)) * (RANDOM.random((ROWS, COLUMNS)) < 0.1)
SPARSE = scipy.sparse.csr_array(DENSE)
Y = np.sign(DENSE[:, :8].sum(axis=1) + 0.5 + RANDOM.normal(size=ROWS) / 4)
ZERO = np.zeros(COLUMNS + 1)
TAUS = np.append(np.full(COLUMNS, TAU), 0)


@functools.cache
def worker():
    settings = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4", "JAX_ENABLE_X64": "1"}
    settings["XLA_FLAGS"] = quick_compile_flags()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, __file__], env=os.environ | settings, **pipes)


@pytest.fixture(scope="module", autouse=True)
def end_worker():
    yield
    if worker.cache_info().currsize:
        worker().kill()
        worker().communicate()
        worker.cache_clear()


def on_four_devices(test):
    @functools.wraps(test)
    def remote(**parameters):
        print(json.dumps([test.__name__, parameters]), file=worker().stdin, flush=True)
        if failure := json.loads(worker().stdout.readline() or '"The worker died."'):
            pytest.fail(failure, pytrace=False)

    return remote


def serve():
    warnings.simplefilter("error", pdncg_jax.ConvergenceWarning)
    answers, sys.stdout = sys.stdout, sys.stderr
    for name, parameters in map(json.loads, sys.stdin):
        failure = None
        faulthandler.dump_traceback_later(900, exit=True)  # a collective can wait for ever
        try:
            globals()[name].__wrapped__(**parameters)
        except Exception:
            failure = traceback.format_exc()
        print(json.dumps(failure), file=answers, flush=True)


def mesh(kind="Auto"):
    return jax.make_mesh((4,), ("rows",), (AxisType[kind],))


def put(tree, kind="Auto"):
    return jax.device_put(tree, NamedSharding(mesh(kind), PartitionSpec("rows")))


def uneven(A, kind="Auto"):
    return shard_rows(A[:UNEVEN], Y[:UNEVEN], mesh=mesh(kind))


def placed_sparse(layout, kind):
    """The matrix as a user would place it: by rows, or by entries in any order."""
    if layout == "batched":
        return put(BCOO.fromdense(DENSE, n_batch=1), kind)
    spare = 4 - SPARSE.nnz % 4
    values = np.pad(SPARSE.data, (0, spare))
    if layout == "bcsr":
        parts = put((values, np.pad(SPARSE.indices, (0, spare))), kind)
        return BCSR((*parts, SPARSE.indptr), shape=SPARSE.shape)
    indices = np.pad(np.stack(SPARSE.tocoo().coords, 1), ((0, spare), (0, 0)), constant_values=9999)
    order = np.random.default_rng(1).permutation(len(values))
    return BCOO(put((values[order], indices[order]), kind), shape=SPARSE.shape)


def by_hand(A, y, weights=1.0):
    return lambda x: jnp.sum(weights * jnp.logaddexp(0, -y * (A @ x[:-1] + x[-1])))


def require_stationary(gradient, x, tau):
    assert np.where(x != 0, abs(gradient + tau * np.sign(x)), abs(gradient) - tau).max() < 1e-4


def require_logistic_optimum(result, rows):
    x, A, y = np.asarray(result.x), np.c_[DENSE, np.ones(ROWS)][:rows], Y[:rows]
    assert result.converged and 0 < np.count_nonzero(x) < 100
    require_stationary(A.T @ (-y / (1 + np.exp(y * (A @ x)))), x, TAUS)
    objective = np.logaddexp(0, -y * (A @ x)).sum() + TAUS @ abs(x)
    np.testing.assert_allclose(result.objective, objective, rtol=1e-10)


def with_rounds(solve):
    """The result of `solve`, and the task and state of each round that it ran on the devices."""
    with mock.patch.object(host, "run_in_bursts", side_effect=host.run_in_bursts) as spy:
        result = solve()
    rounds = [call.args[:2] for call in spy.call_args_list]
    for task, _ in rounds:
        assert all(len(a.devices()) == 4 for a in jax.tree.leaves(task.model.operator))
    return result, rounds


def collectives(compiled):
    """The name and the type of the result of each collective in a compiled program."""
    names = "all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter"
    found = re.findall(rf"= (\S+|\(.*?\)) ({names})(?:-start)?\(", compiled.as_text())
    return [(name, kind) for kind, name in found]


def require_only_sums_over_rows(compiled):
    found = collectives(compiled)
    assert found and not [pair for pair in found if pair[0] != "all-reduce"]
    assert not [kind for _, kind in found if re.search(rf"\b({ROWS}|{ROWS // 4})\b", kind)]


def require_one_all_reduce_per_product(model, size):
    def products(count):
        def apply(model, x):
            phi = Local(model, x)
            return functools.reduce(lambda v, _: phi.hvp(v), range(count), x)

        return jax.jit(apply).lower(model, np.ones(size)).compile()

    for count in (1, 3):
        require_only_sums_over_rows(compiled := products(count))
        assert len(collectives(compiled)) == count, collectives(compiled)


@pytest.mark.parametrize("layout", ["dense", "sparse"])
@on_four_devices
def test_uneven_rows_give_the_one_device_answer(layout):
    A, y = uneven(DENSE if layout == "dense" else SPARSE)
    assert A.shape == (ROWS, COLUMNS) and A.weights.sum() == UNEVEN
    assert all(4 * a.addressable_data(0).size == a.size for a in jax.tree.leaves((A, y)))
    result, rounds = with_rounds(lambda: pdncg(logistic(A, y, intercept=True), ZERO, TAU))
    require_logistic_optimum(result, UNEVEN)
    alone = pdncg(logistic(DENSE[:UNEVEN], Y[:UNEVEN], intercept=True), ZERO, TAU)
    np.testing.assert_allclose(result.x, alone.x, atol=1e-5)
    assert np.array_equal(result.x == 0, alone.x == 0)

    task, state = rounds[-1]
    assert len(state.iterate.x) < COLUMNS
    require_one_all_reduce_per_product(task.model, len(state.iterate.x))
    if layout == "sparse":
        assert isinstance(state.preconditioner, Cholesky)
        require_only_sums_over_rows(jax.jit(run).lower(task, state, np.int32(1)).compile())


@pytest.mark.parametrize("layout", ["dense", "batched", "bcoo", "bcsr"])
@on_four_devices
def test_arrays_that_the_user_placed(layout):
    A = put(DENSE, "Explicit") if layout == "dense" else placed_sparse(layout, "Explicit")
    result, rounds = with_rounds(lambda: pdncg(logistic(A, Y, intercept=True), ZERO, TAU))
    require_logistic_optimum(result, ROWS)
    assert rounds


@on_four_devices
def test_a_lambda_on_explicit_axes_gets_a_working_set():
    with jax.set_mesh(mesh("Explicit")):
        A, y = uneven(SPARSE, "Explicit")
        result, rounds = with_rounds(lambda: pdncg(by_hand(A, y, A.weights), ZERO, TAUS))
    require_logistic_optimum(result, UNEVEN)
    assert rounds


@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
@on_four_devices
def test_lambdas_are_recognised_and_gather_nothing(kind):
    for A in (put(DENSE, kind), placed_sparse("batched", kind)):
        phi = by_hand(A, put(Y, kind))
        assert explain(phi, ZERO).route == "linear"
        problem = pose(phi, ZERO, TAU)[0]
        require_one_all_reduce_per_product(plain_model(problem), len(ZERO))


@on_four_devices
def test_an_intercept_costs_no_second_all_reduce():
    for A in (DENSE, SPARSE):
        model = logistic(*uneven(A), intercept=True).model(np.float64)
        require_one_all_reduce_per_product(model, len(ZERO))


@on_four_devices
def test_the_general_route_under_jit_on_explicit_axes():
    def solve(A, y):
        return pdncg(by_hand(A, y), ZERO, TAUS, recognise=False)

    with jax.set_mesh(mesh("Explicit")):
        data = put((DENSE, Y), "Explicit")
        compiled = jax.jit(solve).lower(*data).compile()
        require_logistic_optimum(compiled(*data), ROWS)
    require_only_sums_over_rows(compiled)


@on_four_devices
def test_many_outputs_with_weights_and_a_ridge():
    labels, weights = np.arange(UNEVEN) % 3 + 1, 1.0 + np.arange(UNEVEN) % 2
    A, y, w = shard_rows(SPARSE[:UNEVEN], labels, weights)
    phi = multinomial(A, y, sample_weight=w, l2=0.5, intercept=True)
    x = np.asarray(pdncg(phi, np.zeros(phi.shape), 2 * TAU).x)
    full = np.c_[DENSE, np.ones(ROWS)][:UNEVEN]
    slope = weights[:, None] * (scipy.special.softmax(full @ x, axis=1) - np.eye(3)[labels - 1])
    assert np.count_nonzero(x) > 10
    require_stationary(full.T @ slope + 0.5 * x * (TAUS > 0)[:, None], x, 2 * TAUS[:, None])


@on_four_devices
def test_clusters_precondition_a_large_ill_conditioned_set():
    instance = pdncg_jax.generate(2**16, 1e8)
    phi = least_squares(*shard_rows(instance.A, instance.b))
    result, rounds = with_rounds(lambda: pdncg(phi, np.zeros(2**16), instance.tau))
    assert any(isinstance(state.preconditioner, Clusters) for _, state in rounds)
    best = np.sum((instance.A @ instance.x - instance.b) ** 2) / 2
    best += instance.tau * abs(instance.x).sum()
    np.testing.assert_allclose(result.objective, best, rtol=1e-7)


@on_four_devices
def test_gram_matrices_on_the_devices_are_exact():
    A, weights = shard_rows(SPARSE, np.linspace(0, 2, ROWS)[:, None])
    store = device_store(A.matrix, True, np.float64)
    columns = np.arange(0, COLUMNS + 60, 30, dtype=np.int32)  # the intercept's, and then padding
    part = store.restrict(columns, True).laid_out(np.arange(ROWS) % 3 == 0)
    own = np.c_[DENSE[:, columns[:-2]], np.ones(ROWS), np.zeros(ROWS)]
    gram = own.T @ (np.asarray(weights) * own)
    np.testing.assert_allclose(part.gram(weights)[0], gram, atol=1e-12)
    members, blocks = map(np.asarray, part.clusters(weights, np.ones(32, bool), np.False_))
    assert sorted(members[members < 32]) == list(range(32))
    expected = np.pad(gram, (0, 1))[members[:, None], members[None]]
    assert np.count_nonzero(expected) > 2 * len(gram)
    np.testing.assert_allclose(blocks, expected, atol=1e-12)


@on_four_devices
def test_working_sets_under_jit_gather_nothing():
    def solve(A, y):
        return pdncg(logistic(A, y, intercept=True), ZERO, TAU)

    for A in (DENSE, SPARSE):
        compiled = jax.jit(solve).lower(*uneven(A)).compile()
        require_logistic_optimum(compiled(*uneven(A)), UNEVEN)
        require_only_sums_over_rows(compiled)


@on_four_devices
def test_the_product_has_derivatives_and_batches():
    A, v = shard_rows(SPARSE, mesh=mesh("Explicit")), np.linspace(-1, 1, COLUMNS)
    np.testing.assert_allclose(jax.vmap(lambda v: A @ v)(np.stack([v, -v]))[1], -DENSE @ v)
    gradient = jax.jit(jax.grad(lambda v, A: jnp.sum((A @ v) ** 2) / 2))(v, A)
    np.testing.assert_allclose(gradient, DENSE.T @ (DENSE @ v), atol=1e-12)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: shard_rows(DENSE, Y[1:]), ValueError, r"Vector 0 has shape \(199,\)"),
        (lambda: shard_rows(Y), ValueError, "must be a matrix"),
        (lambda: shard_rows(SPARSE[:0]), ValueError, "at least one process"),
        (lambda: shard_rows(DENSE, Y.astype(str)), TypeError, "real numbers"),
        (lambda: shard_rows(DENSE, mesh=4), TypeError, "mesh must be"),
        (lambda: jax.jit(shard_rows)(DENSE), TypeError, "outside jit"),
        (lambda: shard_rows(SPARSE) @ ZERO, ValueError, "900 columns"),
        (lambda: logistic(*shard_rows(SPARSE * np.nan, Y)), ValueError, "must be finite"),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call()


if __name__ == "__main__":
    serve()
