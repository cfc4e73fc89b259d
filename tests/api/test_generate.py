import numpy as np
import pytest
from sklearn.linear_model import Lasso

from pdncg_jax import generate


@pytest.mark.parametrize("spectrum", ["log-uniform", "uniform"])
@pytest.mark.parametrize(("m", "layers"), [(2, 1), (3, 2), (64, 1), (65, 1), (64, 3), (65, 4)])
@pytest.mark.parametrize("kappa", [1.0, 1e4, 1e12])
def test_condition_number_and_optimality(m, layers, kappa, spectrum):
    A, b, tau, x = generate(m, kappa, tau=0.3, sparsity=0.1, spectrum=spectrum, layers=layers)
    assert A.shape == (2 * m, m)
    assert A.format == "csr"
    assert np.diff(A.indptr).max() <= 2 * layers
    assert np.count_nonzero(x) == max(1, round(0.1 * m))
    assert np.linalg.cond(A.toarray()) ** 2 == pytest.approx(kappa, rel=1e-8)
    slope = A.T @ (b - A @ x) / tau
    rounding = 1e-13 * max(kappa, 100)
    np.testing.assert_allclose(slope[x != 0], np.sign(x[x != 0]), atol=rounding)
    assert np.abs(slope).max() <= 1 + rounding


def test_coordinate_descent_finds_the_planted_solution():
    A, b, tau, x = generate(500, 100.0, layers=3)
    lasso = Lasso(tau / len(b), fit_intercept=False, tol=1e-14, max_iter=100_000).fit(A, b)
    np.testing.assert_allclose(lasso.coef_, x, atol=1e-7)


def test_the_solution_leans_on_the_flattest_directions():
    A, _, _, x = generate(1000, 1e8)
    assert np.linalg.norm(A @ x) / np.linalg.norm(x) < 1e-1 * np.linalg.norm(A.toarray(), 2)


def test_the_spectra_differ_as_named():
    def median(spectrum):
        A = generate(400, 1e8, spectrum=spectrum).A
        return np.median(np.linalg.svd(A.toarray(), compute_uv=False))

    assert 400 < median("uniform") < 600
    assert 5 < median("log-uniform") < 20


def test_the_seed_decides_everything():
    first, again, other = (generate(100, 1e4, seed=seed) for seed in (3, 3, 4))
    assert (first.A != again.A).nnz == 0
    np.testing.assert_array_equal(first.b, again.b)
    assert not np.array_equal(first.b, other.b)


def test_a_full_support():
    assert np.all(generate(10, 100.0, sparsity=1).x != 0)


@pytest.mark.parametrize(
    ("name", "value", "error"),
    [
        ("m", 1, ValueError),
        ("m", 8.5, TypeError),
        ("kappa", 0.5, ValueError),
        ("kappa", np.nan, ValueError),
        ("kappa", "1e8", TypeError),
        ("tau", -1, ValueError),
        ("sparsity", 0, ValueError),
        ("sparsity", 8, ValueError),
        ("spectrum", "flat", ValueError),
        ("layers", 0, ValueError),
        ("seed", -1, ValueError),
    ],
)
def test_a_bad_argument_is_named(name, value, error):
    with pytest.raises(error, match=f"^{name} must"):
        generate(**{"m": 8, "kappa": 10.0, name: value})
