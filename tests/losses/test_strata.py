"""Cox's model with strata and offsets, and its hazards, against sums written out and lifelines."""

import datetime

import cvxpy as cp
import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import logsumexp

from pdncg_jax import (
    baseline_hazard,
    cox,
    cross_validate,
    least_squares,
    operator,
    path,
    pdncg,
    survival_curves,
    tau_max,
)
from pdncg_jax._losses import segments

ROWS, COLUMNS = 60, 4
rng = np.random.default_rng(0)
A, NEW = rng.normal(size=(ROWS, COLUMNS)), rng.normal(size=(3, COLUMNS))
SITE, OFFSET, WEIGHTS = rng.integers(0, 3, ROWS), rng.normal(size=ROWS), rng.uniform(0.5, 2, ROWS)
TIME = np.ceil(4 * rng.exponential(np.exp(SITE - A[:, 0] - OFFSET)))  # many ties
EVENT, NAMES = rng.random(ROWS) < 0.7, np.array(["york", "bath", "ely"])
X0, X, TIMES = np.zeros(COLUMNS), np.linspace(-1, 1, COLUMNS), np.array([5, 0.5, 2, 1e3])


def build(ties="efron", A=A, **options):
    given = {"strata": SITE, "offset": OFFSET, "sample_weight": WEIGHTS} | options
    return cox(A, TIME, EVENT, ties, **given)


def written_out(z, ties="efron", weights=WEIGHTS, strata=SITE, log_of_sum=logsumexp):
    total, counted = 0, EVENT & (weights > 0)
    for stratum, time in set(zip(strata[counted], TIME[counted], strict=True)):
        risk = weights * (strata == stratum) * (time <= TIME)
        tied = EVENT & (time == TIME) & (risk > 0)
        total -= weights[tied] @ z[tied]
        for k in range(tied.sum()):
            shares = risk * (1 - (ties == "efron") * tied * k / tied.sum())
            total += weights[tied].mean() * log_of_sum(z[shares > 0] + np.log(shares[shares > 0]))
    return total


def breslow(x, site):
    risks, own = WEIGHTS * np.exp(A @ x + OFFSET), site == SITE
    steps = [WEIGHTS[i] / risks[own & (TIME[i] <= TIME)].sum() for i in np.flatnonzero(own & EVENT)]
    return (TIME[own & EVENT] <= TIMES[:, None]) @ np.array(steps)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("strata", [SITE, np.arange(ROWS) // 2, 0 * SITE, None])
def test_the_value_is_the_sum_over_strata(ties, strata):
    weights = WEIGHTS * (np.arange(ROWS) % 7 > 0)
    phi, strata = (
        build(ties, strata=strata, sample_weight=weights),
        0 * SITE if strata is None else strata,
    )
    for x in (X, 1000 * X):
        assert_allclose(phi(x), written_out(A @ x + OFFSET, ties, weights, strata), rtol=1e-12)


@pytest.mark.parametrize(
    "labels",
    [
        NAMES[SITE],
        pd.Categorical(NAMES[SITE]),
        [[1, "1", 1.5][k] for k in SITE],
        [(k // 2, NAMES[k % 2]) for k in SITE],
        pd.DataFrame({"sex": SITE // 2, "town": NAMES[SITE % 2]}),
        2**60 + SITE,
        1 + 1e-12 * SITE,
        np.datetime64("2020-01-01", "ns") + SITE * np.timedelta64(1, "D"),
        [datetime.date(2020, 1, 1 + k) for k in SITE],
    ],
)
def test_labels_of_any_kind(labels):
    phi, one = build(strata=labels), np.asarray(labels, object)[0]
    one = labels[0] if isinstance(labels, np.ndarray) else one
    assert_allclose(phi(X), written_out(A @ X + OFFSET), rtol=1e-12)
    assert_allclose(baseline_hazard(phi, X, TIMES, stratum=one), breslow(X, SITE[0]), rtol=1e-12)


@pytest.mark.parametrize(
    ("ties", "stored"), [("efron", np.array), ("breslow", scipy.sparse.csr_array)]
)
def test_the_fit_is_clarabels_and_the_gap_bounds_the_error(ties, stored):
    x, phi = cp.Variable(COLUMNS), build(ties, stored(A))
    objective = written_out(A @ x + OFFSET, ties, log_of_sum=cp.log_sum_exp) + 6 * cp.norm1(x)
    least = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    result = pdncg(phi, X0, 6.0)
    assert result.converged and result.objective == pytest.approx(least, rel=1e-7)
    assert_array_equal(result.x == 0, abs(x.value) < 1e-5)
    for tol in (0.3, 1e-2):
        rough = pdncg(phi, X0, 6.0, tol=tol)
        assert rough.objective - result.objective <= rough.gap * rough.objective


def test_the_divergence_is_the_sum_of_each_stratums_own():
    z, move = A @ X + 1e4 * SITE, NEW[0] @ A.T / 10
    rows, divergence = build().rows_as(float), jax.jit(lambda rows, *a: rows.divergence(*a))
    slope = jax.jit(jax.grad(rows))
    shift = np.asarray(slope(z + move) - slope(z))
    alone = (build(strata=None, sample_weight=WEIGHTS * (k == SITE)) for k in range(3))
    parts = [divergence(phi.rows_as(float), z, shift * (k == SITE)) for k, phi in enumerate(alone)]
    assert np.isfinite(parts).all()
    assert_allclose(divergence(rows, z, shift), sum(parts), rtol=1e-8)
    first, second = (np.argmax(EVENT & (k == SITE)) for k in range(2))
    leak = 1e-6 * (np.eye(ROWS)[first] - np.eye(ROWS)[second])  # no dual point, though its sum is 0
    assert divergence(rows, z, shift + leak) == np.inf


def test_the_levels_of_strata_do_not_matter():
    levels, expected = np.array([1e10, 0, -1e7])[SITE], pdncg(build(), X0, 3.0).x
    for phi in (build(offset=OFFSET + levels), build(A=A + levels[:, None])):
        assert_allclose(pdncg(phi, X0, 3.0).x, expected, atol=1e-5)
    shifted = build(A=A + 1e4 * SITE[:, None])
    assert_allclose(
        survival_curves(shifted, X + 1, TIMES), survival_curves(build(), X + 1, TIMES), atol=1e-9
    )


def test_offsets_that_saturate_the_start():
    """Its Hessian is then rounding alone, which must not be taken for negative curvature."""
    for seed in range(40):
        random = np.random.default_rng(seed)
        wide, offset = random.normal(size=(8, 30)), 100 * random.normal(size=8)
        phi = cox(wide, TIME[:8], EVENT[:8], strata=SITE[:8], offset=offset)
        assert pdncg(phi, np.zeros(30), 0.01).converged


@pytest.mark.thorough
def test_a_solve_with_traced_strata_and_offsets():
    levels = 1e9 * SITE[:, None]

    def objective(offset, strata, A):
        result = pdncg(build(A=A, strata=strata, offset=offset), X0, 3.0)
        return result.objective, result

    slope, result = jax.jit(jax.grad(objective, has_aux=True))(OFFSET, 7 - 2.5 * SITE, A + levels)
    x = pdncg(build(), X0, 3.0).x
    assert result.converged
    assert_allclose(result.x, x, atol=1e-5)
    assert_allclose(slope, jax.grad(lambda offset: build(offset=offset)(x))(OFFSET), atol=1e-4)


def test_the_slope_in_a_traced_offset_with_traced_strata():
    slope = jax.jit(jax.grad(lambda offset, strata: build(offset=offset, strata=strata)(X)))
    z, move = A @ X + OFFSET, 1e-5 * A[:, 0] ** 2
    rise = written_out(z + move) - written_out(z - move)
    assert_allclose(2 * np.asarray(slope(OFFSET, SITE)) @ move, rise, rtol=1e-6)


def test_cross_validation_scores_within_strata():
    folds, options = np.arange(ROWS) % 2, {"strata": NAMES[SITE], "offset": OFFSET, "event": EVENT}
    top = tau_max(build(sample_weight=None), X0)
    chosen = cross_validate(cox, A, TIME, n_taus=2, min_ratio=0.1, folds=folds, **options)
    assert_allclose(chosen.taus, [top, 0.1 * top])
    fits = path(build(sample_weight=folds), X0, chosen.taus / 2).x
    scores = np.asarray(fits) @ A.T + OFFSET
    added = [written_out(z, weights=np.ones(ROWS)) - written_out(z, weights=folds) for z in scores]
    assert_allclose(chosen.scores[:, 0], np.divide(added, ROWS / 2), rtol=1e-5)


def test_folds_share_out_large_strata_and_keep_matched_sets_whole():
    rows = np.arange(ROWS)
    strata = np.where(rows < 24, 2 + rows // 4, rows % 2)
    event, held = np.where(rows < 24, rows % 4 == 0, rows < 42), []

    def record(time, z):  # at so large a tau, z is the offset
        held.append(np.isin(rows / 8 + 1, z))
        return 0.0

    options = {"event": event, "strata": strata, "offset": rows / 8 + 1}
    cross_validate(cox, A, TIME, [1e4, 1e5], folds=3, score=record, **options)
    for out in held[::2]:
        assert sorted(np.bincount(strata[out], minlength=8)[2:]) == [0, 0, 0, 0, 4, 4]
        for kind in (event, ~event):
            assert np.bincount(strata[out & kind])[:2].tolist() == [3, 3]
    assert_array_equal(np.sum(held[::2], axis=0), 1)


def test_the_figures_of_lifelines():
    """Recorded from `CoxPHFitter` of lifelines 0.30.3, with these strata and weights."""
    phi = build(strata=NAMES[SITE], offset=0.0)
    x = pdncg(phi, X0, 0.0, tol=1e-12).x
    assert_allclose(x, [1.12860147, 0.21543678, 0.15991305, -0.00307277], atol=1e-7)
    assert_allclose(baseline_hazard(phi, x, [2, 5], stratum="ely"), [0.0, 0.04228892], atol=1e-7)
    assert_allclose(
        survival_curves(phi, x, 5, NEW, strata=NAMES, offset=0),
        [0.10373606, 0.03541607, 0.97698793],
        atol=1e-7,
    )


def test_curves_of_a_stack_and_their_derivatives():
    phi, sites, offset = build(), np.array([2, 0, 2]), np.array([0.5, -1, 0])

    def expected(x):
        hazards = np.array([breslow(x, site) for site in sites])
        return np.exp(-hazards * np.exp(NEW @ x + offset)[:, None])

    def curves(phi, x, sites):
        return survival_curves(phi, x, TIMES, NEW, strata=sites, offset=offset)

    assert_allclose(curves(phi, np.array([X, X0]), sites), [expected(X), expected(X0)], rtol=1e-11)
    slope = jax.jit(jax.grad(lambda *given: curves(*given).sum(), 1))(phi, X, sites)
    rises = [(expected(X + h) - expected(X - h)).sum() for h in 1e-6 * np.eye(COLUMNS)]
    assert_allclose(slope, np.divide(rises, 2e-6), rtol=1e-6)
    own = survival_curves(phi, X, TIMES, A, strata=SITE, offset=OFFSET)
    assert_allclose(survival_curves(phi, X, TIMES), own)
    function = build(A=operator(lambda x: A @ x, COLUMNS))
    assert_allclose(survival_curves(function, X, TIMES), own)
    assert np.isnan(jax.jit(curves)(phi, X, np.array([0, 1, 3]))[2]).all()


def test_a_stratum_without_events_has_no_hazard():
    phi = cox(A, TIME, EVENT & (SITE != 1), strata=SITE, offset=OFFSET, sample_weight=WEIGHTS)
    assert_array_equal(baseline_hazard(phi, X, TIMES, stratum=1), 0)
    assert_allclose(baseline_hazard(phi, X, TIMES, stratum=2), breslow(X, 2), rtol=1e-12)


@pytest.mark.parametrize("backend", ["cpu", "gpu"])
def test_running_totals_start_afresh(backend, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    values, labels = np.array([1e30, 1e30, 1, 2, 3]), np.array([4, 4, 0, 0, 4])
    totals = jax.jit(lambda v, k: segments.running(jax.numpy.add, v, segments.firsts(k)))
    assert totals(values, labels).tolist() == [1e30, 2e30, 1, 3, 3]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: build(strata=SITE[1:]), ValueError, r"strata has shape \(59,\)"),
        (lambda: build(strata="site"), ValueError, r"strata has shape \(\)"),
        (lambda: build(strata=np.where(SITE, SITE, np.nan)), ValueError, "None or NaN"),
        (lambda: build(strata=[None, *NAMES[SITE[1:]]]), ValueError, "None or NaN"),
        (lambda: build(strata=[pd.NA, *SITE[1:]]), ValueError, "None or NaN"),
        (lambda: build(offset=OFFSET[1:]), ValueError, "offset has shape"),
        (lambda: baseline_hazard(least_squares(A, TIME), X, 1), TypeError, "that cox returned"),
        (lambda: baseline_hazard(build(), X, 1), TypeError, "so pass stratum"),
        (lambda: baseline_hazard(build(), X, 1, stratum="ely"), ValueError, "stratum 'ely'"),
        (lambda: baseline_hazard(build(), X, np.nan, stratum=0), ValueError, "times must not"),
        (lambda: baseline_hazard(build(strata=None), X, 1, stratum=0), TypeError, "has no strata"),
        (lambda: survival_curves(build(), X, 1, NEW, offset=0), TypeError, "so pass strata"),
        (lambda: survival_curves(build(), X, 1, NEW, strata=0), TypeError, "need an offset"),
        (lambda: survival_curves(build(), X, 1, NEW, strata=SITE, offset=0), ValueError, "shape"),
        (
            lambda: baseline_hazard(jax.device_put(build(strata=NAMES[SITE])), X, 1, stratum=0),
            TypeError,
            "small integers",
        ),
    ],
)
def test_bad_arguments_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
