"""The form that a batch takes on an accelerator, run on the CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pdncg_jax import Status, logistic, pdncg
from pdncg_jax._solver import batches
from tests import reference
from tests.reference import Logistic, Squares

pytestmark = pytest.mark.usefixtures("standard_promotion")

A = reference.regression(0, 30, 200)[0]
TARGETS = np.random.default_rng(1).normal(size=(7, 30))


@pytest.fixture
def widths(monkeypatch):
    """Makes the CPU take the accelerators' form, and lists how many members each chunk holds."""
    found = []

    def bind(*leaves, batch):
        found.append(batch.width)
        return batches.side_by_side(*leaves, batch=batch)

    monkeypatch.setattr(batches._batch, "bind", bind)
    return found


def test_a_bad_member_harms_no_other_and_memory_is_bounded(widths, monkeypatch):
    monkeypatch.setattr(batches, "ROOM", 2**19)
    targets, taus = TARGETS.copy(), np.geomspace(0.01, 30, 7)
    targets[2, 5], taus[4] = np.nan, -1

    def solve(b, tau):
        return pdncg(lambda x: jnp.sum((A @ x - b) ** 2) / 2, np.zeros(200), tau)

    result = jax.device_get(jax.jit(jax.vmap(solve))(targets, taus))
    assert widths == [2]
    assert result.status[2] == Status.NOT_FINITE and result.status[4] == Status.INVALID_INPUT
    for k in (0, 1, 3, 5, 6):
        assert result.converged[k]
        assert reference.violation(Squares(A, targets[k]), result.x[k], taus[k]) < 1e-5 * taus[k]


def test_members_with_matrices_of_their_own(widths):
    matrices, labels = A.T.reshape(4, 50, 30).transpose(0, 2, 1), np.sign(TARGETS[0])
    solve = jax.jit(jax.vmap(lambda A: pdncg(logistic(A, labels), np.zeros(50), 0.3)))
    result = jax.device_get(solve(matrices))
    assert widths == [4] and result.converged.all()
    for matrix, x in zip(matrices, result.x, strict=True):
        assert reference.violation(Logistic(matrix, labels), x, 0.3) < 1e-4


def test_the_gradient_of_a_compiled_batch_has_its_closed_form():
    matrix = A[:, :12]

    def codes(targets):
        solve = jax.vmap(lambda b: pdncg(reference.squares(matrix, b), np.zeros(12), 2.0).x)
        return (x := solve(targets)).sum(), x

    gradient, x = jax.device_get(jax.jit(jax.grad(codes, has_aux=True))(TARGETS))
    for found, code in zip(gradient, x, strict=True):
        active = matrix[:, code != 0]
        assert 0 < active.shape[1] < 12
        np.testing.assert_allclose(found, np.linalg.pinv(active).sum(axis=0), atol=1e-9)
