"""A sample of every route, on the machine code that users get.

The other tests turn XLA's optimisation off. With it on, sums are fused and reordered, so rounding
differs, and the kernels that we ask for by name are really made.
"""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from benchmarks.fuzz import trial
from benchmarks.fuzz.cases import draw
from benchmarks.fuzz.forms import FORMS
from benchmarks.fuzz.reference import EPS
from pdncg_jax import generate, least_squares, logistic, pdncg
from pdncg_jax._solver.costs import Method
from tests import reference
from tests.reference import ZERO, Logistic, Squares

pytestmark = pytest.mark.optimised

# Between them these have each schedule, both float types, bounds, constraints and complex data.
SAMPLE = [
    "dense-squares-l1-any-f32",
    "dense-squares-tv-tall",
    "dense-quantile-l1-any-box",
    "dense-squares-mcp-tall-eq",
    "sparse-logistic-group-any-inf",
    "lambda-squares-l1-tall-complex",
    "lambda-cauchy-l1-tall",
    "opaque-logistic-l1-tall",
    "rows-poisson-l1-tall",
    "operator-pursuit-l1-wide",
    "vmap-squares-l1-any",
    "jit-squares-l1-tall-mu",
    "jitsparse-sqhinge-l1-tall",
    "jitlambda-squares-l1-wide-box",
    "jitvmap-squares-l1-wide",
    "jitoperator-poisson-l1-tall-box",
]


def test_optimisation_is_on():
    assert not jax.config.values["jax_disable_most_optimizations"]
    assert "optimization_level" not in os.environ.get("XLA_FLAGS", "")


def test_the_sample_has_every_route_of_the_fuzzer():
    assert {FORMS[name].route for name in SAMPLE} == {form.route for form in FORMS.values()}


@pytest.mark.skipif(EPS > 1e-18, reason="long double is no wider than float64 here")
@pytest.mark.parametrize("form", SAMPLE)
def test_small_problems_against_the_judge(form):
    findings = [trial.examine(draw(FORMS[form], 1, number)) for number in range(3)]
    assert {finding.kind for finding in findings} <= {trial.CONVERGED, trial.REFUSED}


@pytest.mark.parametrize(("layers", "method"), [(1, Method.CLUSTERS), (3, Method.SPARSE)])
def test_planted_sparse_problems(layers, method, plans):
    A, b, tau, x = generate(8192, 1e8, layers=layers, sparsity=0.2)
    result = pdncg(least_squares(A, b), 0 * x, tau)
    assert result.converged and method in {plan.method for plan in plans}
    assert np.linalg.norm(result.x - x) <= 1e-6 * np.linalg.norm(x)


def test_conjugate_gradients_without_a_factor(plans):
    random = np.random.default_rng(0)
    A = scipy.sparse.random_array((2500, 4000), density=0.03, format="csr", random_state=random)
    y = np.sign(A @ random.normal(size=4000))
    result = pdncg(logistic(A, y), np.zeros(4000), 0.5)
    assert result.converged and not plans[0].corrected
    assert reference.violation(Logistic(A, y), result.x, 0.5) < 1e-3


@pytest.mark.parametrize("call", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_working_sets_of_a_wide_matrix(call, plans):
    A, b = reference.regression(0, 150, 3000)
    tau = 0.003 * abs(A.T @ b).max()
    result = call(lambda phi: pdncg(phi, np.zeros(3000), tau))(least_squares(A, b))
    assert result.converged and plans[0].capacity < 3000
    assert reference.violation(Squares(A, b), result.x, tau) < 1e-3 * tau


def test_a_derivative_against_its_closed_form():
    A, b = reference.regression()
    x, slope = jax.jvp(lambda tau: pdncg(least_squares(A, b), ZERO, tau).x, (5.0,), (1.0,))
    S = np.flatnonzero(x)
    assert_allclose(slope[S], -np.linalg.solve(A[:, S].T @ A[:, S], jnp.sign(x[S])), rtol=1e-7)
