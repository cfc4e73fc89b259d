"""The solver lowers for CUDA and TPU, with nothing in its loop that needs the host.

That shows that the code lowers, not that it runs there or is fast.
"""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

from pdncg_jax import logistic, pdncg, shard_rows
from pdncg_jax._solver import placing
from pdncg_jax._solver.loop import run
from pdncg_jax._solver.pacing import Pacer

RANDOM = np.random.default_rng(0)
A = (RANDOM.normal(size=(48, 20)) * (RANDOM.random((48, 20)) < 0.3)).astype(np.float32)
Y = np.sign(A.sum(axis=1) + 0.1)
X0 = np.zeros(20, np.float32)
DEVICE_CALLS = re.compile(r"Sharding|xla\.sdy\..*|mhlo\.topk|cu(solver|blas)_\w+")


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


def test_a_function_of_unknown_structure():
    def solve(A, tau):
        return pdncg(lambda x: jax.nn.logsumexp(A @ x), X0, tau, history=True, progress=True)

    require_self_contained(
        export(lambda *given: jax.tree.leaves(solve(*given)), A, np.float32(0.1))
    )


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


@pytest.mark.usefixtures("standard_promotion")
def test_the_loop_of_a_working_set_on_one_accelerator(monkeypatch):
    """The CPU stands in for the accelerator, and its first round is caught and lowered."""

    class Caught(Exception):
        pass

    def catch(pacer, task, state, *_):
        raise Caught(task, state)

    monkeypatch.setattr(placing, "on_host", lambda _: False)
    monkeypatch.setattr(Pacer, "finish", catch)
    with pytest.raises(Caught) as caught:
        pdncg(logistic(jnp.asarray(A), Y), X0, 0.1)
    leaves, structure = jax.tree.flatten(caught.value.args)
    assert all(isinstance(leaf, jax.Array) for leaf in leaves)

    def spell(*leaves):
        return jax.tree.leaves(run(*structure.unflatten(leaves), np.int32(10)))

    require_self_contained(export(spell, *map(np.asarray, leaves)))


def test_the_search_would_find_a_transfer():
    def offload(x):
        return 2 * jax.device_put(jax.device_put(x, jax.memory.Space.Host), jax.memory.Space.Device)

    assert host_operations(export(offload, X0))
