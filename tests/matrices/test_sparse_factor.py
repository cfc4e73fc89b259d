"""The sparse Cholesky factor, against NumPy's dense arithmetic."""

import re

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from pdncg_jax._matrices.host import HostMatrix
from pdncg_jax._matrices.ordering import LITTLE_FILL, find_order

pytestmark = pytest.mark.usefixtures("standard_promotion")


def band(random, size=394):
    offsets = np.arange(-5, 4)
    values = [random.normal(size=size - abs(k)) for k in offsets]
    return scipy.sparse.diags_array(values, offsets=offsets, format="csr")


def crossed_band(random):
    """With two dense rows, and a dense column in its middle."""
    A = scipy.sparse.vstack([band(random, 393), random.normal(size=(2, 393))], "csr")
    return scipy.sparse.hstack([A[:, :200], random.normal(size=(395, 1)), A[:, 200:]], "csr")


def shuffled_grids(random):
    """Two parts that share nothing, and some empty rows and columns."""
    line = scipy.sparse.eye_array(14, k=1) + 2 * scipy.sparse.eye_array(14)
    grid = scipy.sparse.kron(line, line)
    parts = scipy.sparse.block_diag([grid, grid, scipy.sparse.csr_array((3, 2))], "csr")
    return parts[random.permutation(395)][:, random.permutation(394)].sorted_indices()


def tree(random, size=394):
    """No order makes a band of it, but eliminating its leaves first fills nothing in."""
    children = np.arange(1, size)
    columns = np.stack([(children - 1) // 3, children], axis=1).ravel()
    pointers = np.arange(0, len(columns) + 1, 2)
    return scipy.sparse.csr_array((random.normal(size=len(columns)), columns, pointers))


def gram_of(A, intercept, columns, weights):
    store = HostMatrix(A, intercept, (A.shape[0], 400))
    if store.profile.search < np.inf:
        store.search(np.inf)
    return store.restrict(columns, True).tiled_gram(weights[:, None])


@jax.jit
def applied(gram, added, free, v):
    return gram.matvec(v), gram.diagonal(), gram.inverse(added, free, 1e-14)(v * free)


@pytest.mark.parametrize("some", [False, True])
@pytest.mark.parametrize("make", [band, crossed_band, shuffled_grids, tree])
def test_the_product_the_diagonal_and_the_inverse(make, some):
    random = np.random.default_rng(0)
    A, columns = make(random), np.arange(400)
    if some:  # a working set with an intercept, and a size that fills no last tile
        columns = np.r_[np.sort(random.permutation(394)[:250]), 394, 400, 400]
    dense = np.c_[A.toarray(), np.full(A.shape[0], some), np.zeros((A.shape[0], 6))][:, columns]
    weights, size = random.random(A.shape[0]) * (random.random(A.shape[0]) < 0.9), len(columns)
    added, free, v = random.random(size) / 100, random.random(size) < 0.8, random.normal(size=size)
    image, diagonal, solved = applied(gram_of(A, some, columns, weights), added, free, v)

    hessian = (weights * dense.T) @ dense
    assert_allclose(image, hessian @ v, atol=1e-10)
    assert_allclose(diagonal, np.diag(hessian), atol=1e-10)
    assert_allclose(((hessian + np.diag(added)) @ solved)[free], v[free], atol=1e-6)
    assert not np.any(solved[~free])


def test_a_singular_matrix_still_gives_a_direction_that_descends():
    random = np.random.default_rng(0)
    A = band(random)[::3]
    gram, right = gram_of(A, False, np.arange(400), np.ones(132)), random.normal(size=400)
    solved = applied(gram, np.full(400, 1e-300), np.arange(400) < 394, right)[2]
    assert 0 < solved @ right < np.inf


def test_minimum_degree_finds_what_a_band_cannot():
    assert find_order(tree(np.random.default_rng(0), 3000), np.inf)[0].fill < LITTLE_FILL


def test_no_order_is_sought_for_a_full_gram_matrix():
    A = scipy.sparse.random_array((2000, 300), density=0.03, format="csr", random_state=0)
    assert find_order(A, np.inf) == (None, np.inf)


@pytest.mark.parametrize("skewed", [False, True])
def test_minimum_degree_is_not_run_where_it_would_be_slow(skewed, monkeypatch):
    """On words or random links it would take far longer than the whole solve, and find nothing."""
    shares = np.random.default_rng(0).random((30_000, 5))
    columns = np.sort(3000**shares - 1 if skewed else 3000 * shares, axis=1).astype(int).ravel()
    A = scipy.sparse.csr_array((np.ones(150_000), columns, np.arange(0, 150_001, 5)))
    monkeypatch.setattr("pdncg_jax._matrices.ordering._minimum_degree", None)
    store = HostMatrix(A, False, A.shape)
    profile = store.profile if skewed else store.search(budget=25 * 30_000)
    assert profile.fill is None and profile.search > 20 * 25 * 30_000


def test_each_loop_is_one_kernel_that_copies_no_vector():
    """Were XLA to interpret them they would be far slower, and with a copy, quadratic."""
    gram = gram_of(band(np.random.default_rng(0)), False, np.arange(400), np.ones(394))
    ones = np.ones(400)
    computations = applied.lower(gram, ones, ones > 0, ones).compile().as_text().split("\n\n")
    entry = next(text for text in computations if "ENTRY" in text)
    assert len(re.findall(r' call\(.*inlineable="false",xla_cpu_small_call', entry)) == 4
    bodies = set(re.findall(r"body=(%[\w.]+)", "".join(computations)))
    loops = [text for text in computations if text.split(" ")[0] in bodies]
    assert len(loops) >= 9 and not re.search(r"f64\[\d{3,},\S* copy\(", "".join(loops))


def test_the_order_of_a_bands_rows_does_not_fill_its_factor():
    A = scipy.sparse.diags_array([1.0, 2, 3, 2, 1], offsets=range(-2, 3), shape=(400, 400)).tocsr()
    counts = []
    for rows in np.arange(400), np.random.default_rng(0).permutation(400):
        part = HostMatrix(A[rows], False, A.shape).restrict(np.arange(400), True)
        counts.append(part.tiled_gram(np.ones((400, 1))).pattern.starts[-1])
    assert counts == [199, 199]
