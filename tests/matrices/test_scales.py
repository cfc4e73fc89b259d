"""The scales of columns, against scikit-learn's scaler and NumPy."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose
from sklearn.preprocessing import StandardScaler

from pdncg_jax._matrices.inputs import Sparse, as_matrix
from pdncg_jax._matrices.scales import column_scales, divided

rng = np.random.default_rng(0)
A = (3 + rng.normal(size=(30, 5))) * (rng.random((30, 5)) < [1, 0.8, 0.5, 0.3, 0.3])
WEIGHTS = rng.integers(0, 4, 30)
PLAIN = [np.array, scipy.sparse.csr_array]


def in_halves(A):
    """A padded BCOO matrix that holds each entry twice."""
    half = BCOO.fromdense(A / 2, nse=A.size)
    return BCOO((np.tile(half.data, 2), np.tile(half.indices, (2, 1))), shape=A.shape)


@pytest.mark.parametrize(
    "stored",
    [
        *PLAIN,
        jnp.asarray,
        pd.DataFrame,
        scipy.sparse.csc_matrix,
        in_halves,
        BCSR.fromdense,
        lambda A: BCOO.fromdense(A, n_batch=1),
    ],
)
def test_every_kind_of_matrix(stored):
    expected = StandardScaler().fit(A, sample_weight=WEIGHTS).scale_
    assert_allclose(column_scales(stored(A), WEIGHTS), expected, rtol=1e-13)
    squares = np.average(A**2, axis=0, weights=WEIGHTS)
    assert_allclose(column_scales(stored(A), WEIGHTS, centred=False), np.sqrt(squares), rtol=1e-13)
    scaled = divided(as_matrix(stored(A)), expected)
    assert_allclose(
        scaled.to_scipy(float).toarray() if isinstance(scaled, Sparse) else scaled, A / expected
    )


@pytest.mark.parametrize("stored", PLAIN)
def test_awkward_entries(stored):
    for unit in (1e-250, 1e250, 3 - 4j):
        assert_allclose(column_scales(stored(A * unit)), A.std(axis=0) * abs(unit), rtol=1e-13)
    assert_allclose(column_scales(stored(A + 1e9)), A.std(axis=0), rtol=1e-6)
    assert_allclose(column_scales(stored(A > 0)), [1, *(A[:, 1:] > 0).std(axis=0)])
    assert_allclose(column_scales(stored(0 * A)), 1)


@pytest.mark.parametrize("stored", PLAIN)
def test_columns_that_are_constant_in_the_rows_that_count(stored):
    weights = rng.random(5000) * (np.arange(5000) > 0)
    columns = np.tile([-0.1, 0.0, 0.3], (5000, 1))
    columns[0], columns[::2, 2] = 1e300, 0.1 + 0.2
    assert_allclose(column_scales(stored(columns), weights), [0.1, 1, 0.3], rtol=1e-13)
