"""Every way to store a matrix gives the dense matrix's entries, and so its answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_array_equal

from benchmarks.fuzz.layouts import DENSE, JAX, LAYOUTS, MULTIPLIABLE, SCIPY
from pdncg_jax import explain, least_squares, pdncg
from pdncg_jax._matrices.inputs import as_matrix
from tests import reference
from tests.reference import ZERO, Squares

pytestmark = pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")

A, B = reference.regression()
rng = np.random.default_rng(0)
TALL = rng.normal(size=(300, 5)) * (rng.random((300, 5)) < 0.5)  # more rows than uint8 counts


def assert_holds(matrix, triplets, expected):
    values, rows, columns = map(np.asarray, (triplets.values, triplets.rows, triplets.columns))
    assert rows.dtype == columns.dtype == np.int32 and min(rows.min(), columns.min()) >= 0
    real, dense = (rows < len(expected)) & (columns < expected.shape[1]), np.zeros(expected.shape)
    np.add.at(dense, (rows[real], columns[real]), values[real])
    assert_array_equal(dense, expected)
    tidy = matrix.to_scipy(float)
    assert tidy.has_canonical_format
    assert_array_equal(tidy.toarray(), expected)


@pytest.mark.parametrize("name", SCIPY | JAX)
def test_known_entries(name):
    matrix = as_matrix(LAYOUTS[name](TALL))
    assert_holds(matrix, matrix.triplets(), TALL)


@pytest.mark.parametrize("name", JAX)
def test_traced_entries(name):
    read = jax.jit(lambda given: (as_matrix(given), as_matrix(given).triplets()))
    assert_holds(*read(JAX[name](TALL)), TALL)


def test_rows_that_share_their_values():
    places = jnp.array([[[0], [1]], [[2], [0]]], np.uint8)
    matrix = as_matrix(BCOO((jnp.array([[1.0, 2.0]]), places), shape=(2, 3)))
    assert_holds(matrix, matrix.triplets(), np.array([[1, 2, 0], [2, 0, 1]]))


@pytest.mark.parametrize(
    "make", [BCOO.from_scipy_sparse, BCSR.from_scipy_sparse, scipy.sparse.csr_array]
)
def test_the_usual_layouts_are_not_copied(make):
    given = make(scipy.sparse.csr_array(TALL))
    matrix = as_matrix(given)
    assert matrix.values is given.data and matrix.indices is given.indices


@pytest.mark.parametrize("name", LAYOUTS)
def test_a_built_in_loss(name):
    result = pdncg(least_squares(LAYOUTS[name](A), B), ZERO, 5.0)
    reference.assert_solves(result, Squares(A, B), 5.0)


@pytest.mark.parametrize("name", [*DENSE, *MULTIPLIABLE])
def test_a_function_is_recognised(name):
    matrix = LAYOUTS[name](A)
    assert explain(lambda x: jnp.sum((matrix @ x - B) ** 2), ZERO).route == "linear"


def test_a_function_is_solved():
    matrix = JAX["batched-uint8"](A)
    result = pdncg(lambda x: jnp.sum((matrix @ x - B) ** 2) / 2, ZERO, 5.0)
    reference.assert_solves(result, Squares(A, B), 5.0)
