"""The solver lowers for CUDA and TPU, with nothing in its loop that needs the host.

That shows that the code lowers, not that it runs there or is fast.
"""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from pdncg_jax import (
    analysis,
    explain,
    group_norm,
    logistic,
    mcp,
    pdncg,
    scad,
    shard_rows,
    total_variation,
)
from pdncg_jax._solver import host, placing

RANDOM = np.random.default_rng(0)
A = (RANDOM.normal(size=(48, 20)) * (RANDOM.random((48, 20)) < 0.3)).astype(np.float32)
Y = np.sign(A.sum(axis=1) + 0.1)
X0 = np.zeros(20, np.float32)
DEVICE_CALLS = re.compile(
    r"Sharding|AllocateBuffer|xla\.sdy\..*|mhlo\.topk|cu(solver|blas|_lu)_\w+|LuDecomposition"
)


def host_operations(exported):
    """The operations of a module that reach the host, or call what is not known to stay off it."""
    text = exported.mlir_module()
    calls = re.findall(r"custom_call @([\w.]+)", text)
    found = re.findall(r"stablehlo\.(?:send|recv|infeed|outfeed)\b|pinned_host|_xla_host", text)
    return found + [name for name in calls if not DEVICE_CALLS.fullmatch(name)]


def export(function, *arguments):
    exported = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*arguments)
    assert exported.platforms == ("cuda", "tpu")
    assert not exported.ordered_effects and not exported.unordered_effects
    return exported


def require_self_contained(exported):
    assert "stablehlo.while" in exported.mlir_module()
    assert host_operations(exported) == []


@pytest.mark.parametrize(
    ("phi", "route"),
    [
        pytest.param(lambda x, A: jax.nn.logsumexp(A @ x), "linear", id="coupled rows"),
        pytest.param(
            lambda x, A: jnp.sum((abs(A) @ jnp.exp(x)) ** 2), "general", id="unknown structure"
        ),
    ],
)
def test_a_function_of_the_users(phi, route):
    def solve(A, tau):
        return jax.tree.leaves(pdncg(phi, X0, tau, args=(A,), history=True, progress=True))

    assert explain(phi, X0, args=(A,)).route == route
    require_self_contained(export(solve, A, np.float32(0.1)))


PENALTIES = {
    "groups": lambda: {"penalty": group_norm(np.arange(20) // 4)},
    "mcp": lambda: {"penalty": mcp()},
    "scad": lambda: {"penalty": scad()},
    "total variation": lambda: {"penalty": total_variation()},
    "analysis": lambda: {"penalty": analysis(np.diff(np.eye(20, dtype=np.float32), 2, axis=0))},
    "bounds and mu": lambda: {"bounds": (0, 1), "mu": 1e-2},
}


@pytest.mark.parametrize("name", PENALTIES)
def test_each_penalty(name):
    def solve(A, tau):
        return pdncg(logistic(A, Y), X0, tau, **PENALTIES[name]()).x

    require_self_contained(export(solve, A, np.float32(0.1)))


def test_a_batch_and_its_gradient_are_vectorised():
    def total(A, labels):
        return jax.vmap(lambda y: pdncg(logistic(A, y), X0, 0.1).x)(labels).sum()

    exported = export(jax.grad(total), A, np.stack([Y, -Y, Y]))
    assert "tensor<3x20x20xf32>" in exported.mlir_module()  # a factor for each member
    require_self_contained(exported)


def test_a_sparse_loss_on_a_mesh():
    sharding = NamedSharding(AbstractMesh((4,), ("rows",)), PartitionSpec("rows"))
    local = shard_rows(scipy.sparse.csr_array(A), Y, mesh=jax.sharding.Mesh(jax.devices()[:1], "r"))
    leaves, structure = jax.tree.flatten(local)
    shapes = [(4, *leaf.shape[1:]) if leaf.ndim > 1 else leaf.shape for leaf in leaves]
    leaves = [
        jax.ShapeDtypeStruct(shape, leaf.dtype, sharding=sharding)
        for shape, leaf in zip(shapes, leaves, strict=True)
    ]
    exported = export(lambda *data: pdncg(logistic(*structure.unflatten(data)), X0, 0.1).x, *leaves)
    assert exported.nr_devices == 4
    require_self_contained(exported)


WIDE = np.hstack([A, RANDOM.normal(size=(48, 5980)) * (RANDOM.random((48, 5980)) < 0.3)])
WIDE, WIDE_X0 = WIDE.astype(np.float32), np.zeros(6000, np.float32)


@pytest.mark.parametrize("layout", [jnp.asarray, BCOO.fromdense])
def test_working_sets_along_a_path(layout, plans):
    leaves, structure = jax.tree.flatten(layout(WIDE))

    def solve(taus, *leaves):
        phi = logistic(structure.unflatten(leaves), Y)
        return jax.vmap(lambda tau: pdncg(phi, WIDE_X0, tau).x)(taus)

    exported = export(solve, np.float32([1, 2]), *leaves)
    assert plans[0].capacity < len(WIDE_X0)
    choice = "topk" if layout is jnp.asarray else "searchsorted"  # of a set
    assert choice in exported.mlir_module().lower().replace("_", "")
    require_self_contained(exported)


@pytest.mark.parametrize("layout", [jnp.asarray, BCOO.fromdense])
def test_a_matrix_on_an_accelerator_stays_there(layout, monkeypatch):
    """The CPU stands in. There the guard lets views by NumPy pass, so they are watched too."""
    phi, rounds, read = logistic(layout(WIDE), jnp.asarray(Y)), [], []
    expected = pdncg(phi, WIDE_X0, 2.5)
    run, view = host.run_in_bursts, np.asarray

    def watched(array, *rest, **options):
        if isinstance(array, jax.Array):
            read.append(array.size)
        return view(array, *rest, **options)

    monkeypatch.setattr(placing, "on_host", lambda _: False)
    monkeypatch.setattr(host, "run_in_bursts", lambda *a, **k: rounds.append(a[0]) or run(*a, **k))
    with jax.transfer_guard_device_to_host("disallow"), monkeypatch.context() as inside:
        inside.setattr(np, "asarray", watched)
        result = pdncg(phi, WIDE_X0, 2.5)
    assert result.converged and float(result.objective) == pytest.approx(
        float(expected.objective), rel=2e-4
    )
    assert rounds and len(rounds[0].metric) < len(WIDE_X0)
    assert all(isinstance(a, jax.Array) for a in jax.tree.leaves(rounds[0].model.operator))
    assert 0 < max(read) <= len(WIDE_X0)


def test_the_search_would_find_a_transfer():
    def offload(x):
        return 2 * jax.device_put(jax.device_put(x, jax.memory.Space.Host), jax.memory.Space.Device)

    assert host_operations(export(offload, X0))
