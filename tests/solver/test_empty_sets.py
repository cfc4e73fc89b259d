"""A working set may hold no column, or only empty ones, of a matrix too large to be made dense."""

import numpy as np
import pytest
import scipy.sparse

from pdncg_jax import least_squares, logistic, pdncg, tau_max

ROWS, COLUMNS = 3000, 1500


def sparse_matrix(pattern):
    if pattern == "band":
        A = scipy.sparse.diags_array([1.0, 2.0, 1.0], offsets=[-1, 0, 1], shape=(ROWS, COLUMNS))
    else:
        A = scipy.sparse.random_array((ROWS, COLUMNS), density=pattern, rng=0)
    return scipy.sparse.csr_array(A @ scipy.sparse.diags_array(1.0 * (np.arange(COLUMNS) > 0)))


@pytest.mark.parametrize("pattern", ["band", 0.001, 0.01])
@pytest.mark.parametrize(("loss", "slope"), [(least_squares, 1.0), (logistic, 0.5)])
def test_no_column_of_a_sparse_matrix_can_enter(loss, slope, pattern):
    A, b = sparse_matrix(pattern), np.sign(np.sin(np.arange(ROWS) + 0.5))
    phi, x0 = loss(A, b), np.zeros(COLUMNS)
    np.testing.assert_allclose(tau_max(phi, x0), slope * abs(A.T @ b).max())
    for first in np.inf, 0.0:  # the first column is empty
        result = pdncg(phi, x0, np.r_[first, np.full(COLUMNS - 1, np.inf)])
        assert result.converged and not np.any(result.x)
