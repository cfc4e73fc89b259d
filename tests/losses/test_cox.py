"""Cox's model, against the partial likelihood written out event by event."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp

from pdncg_jax import Status, cox, cross_validate, path, pdncg, tau_max

ROWS, COLUMNS = 40, 9
rng = np.random.default_rng(0)
A = rng.normal(size=(ROWS, COLUMNS))
TIME = np.ceil(4 * rng.exponential(np.exp(A[:, 1] - A[:, 0])))  # many ties
EVENT = rng.random(ROWS) < 0.7
WEIGHTS, ONES, X0 = rng.uniform(0.5, 2, ROWS), np.ones(ROWS), np.zeros(COLUMNS)


def written_out(z, ties, weights=ONES, log_of_sum=logsumexp):
    total = 0
    for time in np.unique(TIME[EVENT & (weights > 0)]):
        tied = EVENT & (time == TIME) & (weights > 0)
        total -= weights[tied] @ z[tied]
        for k in range(tied.sum()):
            shares = weights * (time <= TIME) * (1 - (ties == "efron") * tied * k / tied.sum())
            total += weights[tied].mean() * log_of_sum(z[shares > 0] + np.log(shares[shares > 0]))
    return total


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("size", [1.0, 1000.0])
def test_the_value_is_the_partial_likelihood(ties, size):
    x = size * np.linspace(-1, 1, COLUMNS)
    phi = cox(A, TIME, EVENT, ties, sample_weight=WEIGHTS)
    assert_allclose(phi(x), written_out(A @ x, ties, WEIGHTS), rtol=1e-12)


@pytest.mark.parametrize(
    ("ties", "stored"), [("efron", np.array), ("breslow", scipy.sparse.csr_array)]
)
def test_the_fit_is_clarabels(ties, stored):
    x = cp.Variable(COLUMNS)
    objective = written_out(A @ x, ties, WEIGHTS, cp.log_sum_exp) + 4 * cp.norm1(x)
    least = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    result = pdncg(cox(stored(A), TIME, EVENT, ties, sample_weight=WEIGHTS), X0, 4.0)
    assert result.converged and 0 <= result.gap <= 1e-8
    assert result.objective == pytest.approx(least, rel=1e-7)
    assert_array_equal(result.x == 0, abs(x.value) < 1e-5)


def test_the_mean_of_a_column_does_not_matter():
    near, far = (pdncg(cox(A + mean, TIME, EVENT), X0, 4.0).x for mean in (0, 1e7))
    assert_allclose(far, near, atol=1e-6)


def test_cross_validation_scores_what_a_fold_adds_to_the_likelihood():
    folds, taus = np.arange(ROWS) % 2, np.array([0.5, 0.1]) * tau_max(cox(A, TIME, EVENT), X0)
    chosen = cross_validate(cox, A, TIME, taus, event=EVENT, folds=folds)
    kept = 1.0 * (folds == 1)
    fits = path(cox(A, TIME, EVENT, sample_weight=kept), X0, taus / 2).x
    added = [
        written_out(A @ x, "efron") - written_out(A @ x, "efron", kept) for x in np.array(fits)
    ]
    assert_allclose(chosen.scores[:, 0], np.divide(added, ROWS / 2), rtol=1e-5)


def test_traced_times_give_a_derivative_or_a_refusal():
    def objective(tau, time):
        result = pdncg(cox(A, time, EVENT), X0, tau)
        return result.objective, result

    solve = jax.jit(jax.grad(objective, has_aux=True))
    slope, result = solve(4.0, TIME)
    assert result.converged and slope == pytest.approx(np.abs(result.x).sum(), rel=1e-6)
    assert solve(4.0, TIME - 2)[1].status == Status.INVALID_INPUT


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((-TIME, EVENT), "time must not be negative"),
        ((TIME, 2 * EVENT), "event must be 1"),
        ((TIME, 0 * EVENT), "no event"),
        ((TIME, EVENT, "exact"), "ties must be"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        cox(A, *arguments)
