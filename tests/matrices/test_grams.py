"""The dense Gram matrices of one working set after another, against NumPy's arithmetic."""

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from pdncg_jax._compat import upper_cholesky
from pdncg_jax._matrices import host, host_algebra
from pdncg_jax._matrices.operators import Dense


@pytest.mark.parametrize("quadratic", [True, False])
@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array, scipy.sparse.csc_array])
def test_a_set_takes_what_it_can_from_the_last_gram_matrix(layout, quadratic, monkeypatch):
    random, formed, full_gram = np.random.default_rng(0), [], host_algebra.full_gram
    for module in (host, host_algebra):
        monkeypatch.setattr(module, "full_gram", lambda *a: formed.append(1) or full_gram(*a))
    A = random.normal(size=(90, 60)) * (random.random((90, 60)) < 0.1)
    store, written = host.HostMatrix(layout(A), True, (96, 64)), np.zeros((96, 65))
    written[:90, :60], written[:90, 60] = A, 1
    first, second = random.random((2, 96, 1))
    sets = [
        (np.r_[10:40, 60, 64], first, 1),
        (np.r_[0, 12:40, 50, 59, 60], first, 0),  # a few columns are new
        (np.r_[12:40, 64, 64, 64, 64], first, 0),  # none is
        (np.r_[12:44], second, 1),  # the weights are new
        (np.r_[0:12, 40:60], second, 1),  # most columns are
    ]
    for columns, weights, anew in sets:
        formed.clear()
        part = written[:, columns]
        gram = store.restrict(columns, quadratic).gram(weights)
        assert_allclose(gram[0], part.T @ (weights * part), atol=1e-12)
        assert len(formed) == anew


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_dense_factor_is_numpys_and_marks_a_failure(dtype):
    A = np.random.default_rng(0).normal(size=(40, 9)).astype(dtype)
    grams = np.stack([A.T @ A, A.T @ A - 40 * np.eye(9, dtype=dtype)])
    good, bad = jax.jit(jax.vmap(upper_cholesky))(grams)
    np.testing.assert_allclose(np.triu(good), np.linalg.cholesky(grams[0]).T, atol=1e-4)
    assert good.dtype == dtype and np.isnan(bad[-1, -1])


@pytest.mark.parametrize("shape", [(7, 2**18), (61, 2**15), (3, 5)])
def test_the_diagonal_counts_every_row_of_a_large_matrix(shape):
    random = np.random.default_rng(0)
    A, weights = random.normal(size=shape), random.random(shape[0])
    diagonal = jax.jit(lambda A: Dense(A).squared().rmatvec(weights))(A)
    assert_allclose(diagonal, weights @ A**2, rtol=1e-12)
