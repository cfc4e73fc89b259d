"""The command's bounds, and its losses besides those of test_cli."""

import json
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.optimize
import scipy.stats
from numpy.testing import assert_allclose
from sklearn import linear_model, metrics

import pdncg_jax
from pdncg_jax import cross_validate, quantile
from pdncg_jax._cli import scores

SAMPLES = Path(__file__).parents[1] / "samples"
A = scipy.io.mmread(SAMPLES / "matrix.mtx", spmatrix=False).toarray()
b = scipy.io.mmread(SAMPLES / "rhs.mtx", spmatrix=False).ravel()
FRAME = pd.DataFrame(A, columns=list("abcdef"))
RANDOM = np.random.default_rng(0)
TIME, EVENT = np.exp(RANDOM.normal(size=30) - b / 4), RANDOM.random(30) < 0.7
TRIALS = RANDOM.integers(1, 9, 30)
SUCCESSES = RANDOM.binomial(TRIALS, 1 / (1 + np.exp(-b / 4)))


def coefficients():
    fields, x = json.loads(Path("model").read_text()), np.zeros(6)
    x[np.array(fields["indices"], int) - 1] = fields["coefficients"]
    return x


def fit_and_predict(run, options, **response):
    """The scores and predictions, which every way of applying the model must agree on."""
    FRAME.assign(**response).to_csv("train", index=False)
    report = run(f"train --target y {options} --test train -o model")
    scipy.io.savemat("new.mat", {"X": A, **response})
    FRAME.to_csv("bare", index=False)
    FRAME.to_csv("nameless", index=False, header=False)
    FRAME.assign(y=response["y"]).to_csv("half", index=False)
    assert report["test"] == {"rows": 30, **report["train"]}
    for file in ("train", "new.mat"):
        assert run(f"{file} --model model --predict out")["test"] == pytest.approx(report["test"])
    predictions = np.loadtxt("out")
    for file in ("bare", "nameless --no-header", "half")[: len(response) + 1]:
        assert "test" not in run(f"{file} --model model --predict out")
        assert_allclose(np.loadtxt("out"), predictions)
    return report["test"], predictions


def pairwise_concordance(time, event, risk):
    t, e, r = time[:, None], event[:, None], risk[:, None]
    known = e & ((t < time) | ((t == time) & ~event))
    return np.mean((np.sign(r - risk)[known] + 1) / 2)


def test_bounds_are_in_the_units_of_the_file(run):
    FRAME.assign(y=b).to_csv("train", index=False)
    run("train --target y --tau 0 --lower 0 -o model")
    assert_allclose(coefficients(), scipy.optimize.nnls(A, b)[0], atol=1e-6)
    for lower, upper in (("-5e-1", 1), (0.25, 2)):
        run(f"train --target y --tau 0 --lower {lower} --upper {upper} --standardise -o model")
        expected = scipy.optimize.lsq_linear(A, b, (float(lower), upper), "bvls").x
        assert_allclose(coefficients(), expected, atol=1e-6)
        assert float(lower) <= coefficients().min() and coefficients().max() <= upper
    report = run("train --target y --tau-ratio 0.5 --upper 0")
    assert_allclose(report["tau"], (-A.T @ b).max() / 2)


def test_quantile(run):
    score, fitted = fit_and_predict(run, "--loss quantile --q 0.75 --tau 1.5 --intercept", y=b)
    expected = linear_model.QuantileRegressor(quantile=0.75, alpha=1.5 / 30).fit(A, b)
    assert_allclose(fitted, expected.predict(A), atol=1e-6)
    assert_allclose(score["mean_pinball_loss"], metrics.mean_pinball_loss(b, fitted, alpha=0.75))
    assert_allclose(score["d_squared"], metrics.d2_pinball_score(b, fitted, alpha=0.75))

    report = run("train --target y --loss quantile --intercept --n-taus 4 --folds 3")
    chosen = cross_validate(quantile, A, b, n_taus=4, folds=3, q=0.5, intercept=True)
    assert_allclose(report["tau"], chosen.tau)
    assert_allclose(report["validation"]["loss"], chosen.scores.mean(axis=1).min())


def test_hinge(run):
    signs = np.where((b > 0) == EVENT, 1, -1)
    score, classes = fit_and_predict(run, "--loss hinge --tau 0.5 --intercept", y=5 + 2 * signs)
    x, c = cp.Variable(6), cp.Variable()
    objective = cp.sum(cp.pos(1 - cp.multiply(signs, A @ x + c))) + cp.norm1(x) / 2
    cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    assert_allclose(coefficients(), x.value, atol=1e-5)
    assert_allclose(classes, 5 + 2 * np.sign(A @ x.value + c.value))
    assert score["accuracy"] == np.mean(classes == 5 + 2 * signs)
    assert json.loads(Path("model").read_text())["version"] == 3


def test_a_coefficient_file_of_version_3_is_still_read_and_written(run):
    """Users keep these files. Never regenerate the sample: add one for each new version."""
    FRAME.assign(y=b).to_csv("train", index=False)
    sample = json.loads((SAMPLES / "coefficients_v3.json").read_text())
    Path("old").write_text(json.dumps(sample))
    report = run("train --target y --loss quantile --q 0.75 --tau 1.5 --intercept -o model")
    assert run("train --model old")["test"] == pytest.approx({"rows": 30, **report["train"]})
    fresh = json.loads(Path("model").read_text())
    assert list(fresh) == [*sample, "dialect"]
    assert all(fresh[name] == pytest.approx(value) for name, value in sample.items())
    for change in ({"q": 1}, {"q": None}, {"q": "0.5"}, {"loss": "huber"}):
        Path("old").write_text(json.dumps(sample | change))
        assert 'the field "q" is invalid' in run("train --model old", 2)


def test_binomial(run):
    options = "--loss binomial --trials n --tau 0 --l2 2"
    score, chances = fit_and_predict(run, options, y=SUCCESSES, n=TRIALS)
    expected = linear_model.LogisticRegression(C=1 / 2, fit_intercept=False, tol=1e-12)
    expected.fit(np.vstack([A, A]), np.repeat([1, 0], 30), np.r_[SUCCESSES, TRIALS - SUCCESSES])
    assert_allclose(chances, expected.predict_proba(A)[:, 1], atol=1e-4)
    best, own = (
        scipy.stats.binom.logpmf(SUCCESSES, TRIALS, p) for p in (SUCCESSES / TRIALS, chances)
    )
    assert_allclose(score["mean_deviance"], 2 * np.mean(best - own))


def test_tweedie(run):
    amounts = TIME * EVENT
    score, means = fit_and_predict(run, "--loss tweedie --power 1.3 --tau 0 --l2 3", y=amounts)
    expected = linear_model.TweedieRegressor(power=1.3, alpha=0.1, fit_intercept=False, tol=1e-12)
    assert_allclose(means, expected.fit(A, amounts).predict(A), rtol=1e-3)
    assert_allclose(
        score["mean_deviance"], metrics.mean_tweedie_deviance(amounts, means, power=1.3)
    )


def test_cox(run):
    score, risks = fit_and_predict(run, "--loss cox --event died --tau 0", y=TIME, died=EVENT)

    def loss(x):
        return np.sum((np.log((TIME[:, None] <= TIME) @ np.exp(A @ x)) - A @ x)[EVENT])

    assert_allclose(coefficients(), scipy.optimize.minimize(loss, np.zeros(6)).x, atol=1e-3)
    assert_allclose(risks, A @ coefficients())
    assert_allclose(score["concordance"], pairwise_concordance(TIME, EVENT, risks))
    assert "has no column 'died'" in run("half --model model", 2)
    assert "--trials needs a model whose loss is binomial" in run(
        "half --model model --trials a", 2
    )
    FRAME.assign(y=TIME, other=EVENT).to_csv("renamed", index=False)
    assert run("renamed --model model --event other")["test"] == score


def test_scores_at_ties_and_at_the_ends_of_the_power():
    time, risk = np.random.default_rng(1).integers(0, 7, (2, 30))
    assert_allclose(scores.concordance(time, EVENT, risk), pairwise_concordance(time, EVENT, risk))
    assert np.isnan(scores.concordance(time, 0 * EVENT, risk))
    for power in (1, 2):
        expected = metrics.mean_tweedie_deviance(TIME, np.exp(b), power=power)
        loss = scores.row_losses("tweedie", TIME, b, None, power).mean()
        assert_allclose(scores.named("tweedie", loss, TIME, None, power)["mean_deviance"], expected)


@pytest.mark.parametrize(
    ("options", "rows", "cause"),
    [
        ("--lower 2 --upper 1", "1,1", "--lower 2.0 is above --upper 1.0"),
        ("--lower -inf", "1,1", "--lower: must be a finite number"),
        ("--power 1.5", "1,1", "--power needs --loss tweedie"),
        ("--q 0.9", "1,1", "--q needs --loss quantile"),
        ("--loss quantile --q 1", "1,1", "--q: must be a number between 0 and 1, but was '1'"),
        ("--loss quantile --q nan", "1,1", "--q: must be a number between 0 and 1"),
        ("--loss quantile", "1,1 a,1", "line 3, column 'y'"),
        ("--loss hinge", "1,1 2,1 3,1", "line 4, column 'y': the label 3 is a third class"),
        ("--event k", "1,1", "--event needs --loss cox"),
        ("--loss tweedie --power 3", "1,1", "--power: must be a number from 1 to 2"),
        ("--loss tweedie --power 2", "1,1 0,1", "line 3, column 'y': the label 0 is not positive"),
        ("--loss cox", "1,1", "--loss cox needs --event"),
        ("--loss cox --event k --intercept", "1,1", "--intercept does not go with"),
        ("--loss cox --event y", "1,1", "cannot be both parts of the response"),
        ("--loss cox --event k", "1,1 -2,1", "line 3, column 'y': the label -2 is negative"),
        ("--loss cox --event k", "1,1 2,2", "line 3, column 'k': 2 is neither 1"),
        ("--loss cox --event k", "1,1 2,dead", "line 3, column 'k': 'dead' is not a number"),
        ("--loss cox --event k", "1,0 2,0", "'k' marks no event"),
        ("--loss cox --event k", "1,0 2,1", "line 3, column 'k': 1 is the only event"),
        ("--loss cox --event k --test g", "1,1 2,1", "g: has no column or array 'k'"),
        ("--loss binomial", "1,1 2,3", "name their column with --trials"),
        ("--loss binomial --trials k", "1,1 4,3", "line 3, column 'y': the label 4 is more"),
        ("--loss binomial --trials k", "1,1 0,-3", "line 3, column 'k': -3 is a negative"),
    ],
)
def test_faults_get_one_line(options, rows, cause, run):
    Path("f").write_text("x,y,k\n" + "".join(f"1,{row}\n" for row in rows.split()))
    Path("g").write_text("1 1:1\n")
    assert cause in run(f"f --target y {options}", 2)


@pytest.mark.parametrize(
    ("loss", "name", "measure"),
    [
        ("least_squares", "mean_squared_error", metrics.mean_squared_error),
        ("poisson", "mean_deviance", lambda y, z: metrics.mean_poisson_deviance(y, np.exp(z))),
        ("logistic", "mean_log_loss", lambda y, z: metrics.log_loss(y, 1 / (1 + np.exp(-z)))),
    ],
)
def test_the_held_out_figure_is_on_the_scale_of_the_training_one(loss, name, measure, run):
    """At tau_max a fold's model is a constant, and its rows are dealt out unevenly."""
    y = {"least_squares": b, "poisson": 1000 * np.arange(30.0), "logistic": 1 * (b > 0)}[loss]
    FRAME.assign(y=y).to_csv("train", index=False)
    report = run(f"train --target y --loss {loss} --intercept --n-taus 1 --folds 4 -o model")
    held_out = []
    cross_validate(
        getattr(pdncg_jax, loss),
        A,
        y,
        [report["tau"]],
        folds=4,
        intercept=True,
        score=lambda *pair: held_out.append(pair) or 0,
    )
    expected = measure(*map(np.concatenate, zip(*held_out, strict=True)))
    assert_allclose(report["validation"][name], expected, rtol=1e-6)
    intercept = json.loads(Path("model").read_text())["intercept"]
    assert_allclose(report["train"][name], measure(y, A @ coefficients() + intercept))


def test_standardised_coefficients_are_ranked_without_their_units(run):
    units = np.array([1e6, 1e-6, 1e3, 1, 1, 1])
    (FRAME * units).assign(y=b).to_csv("train", index=False)
    largest = run("train --target y --intercept --standardise --tau 0.3")["largest"]
    peer = linear_model.Lasso(0.01, tol=1e-14).fit(A / A.std(axis=0), b).coef_
    order = np.argsort(-abs(peer))[: len(largest)]
    assert [entry["name"] for entry in largest] == list(FRAME.columns[order])
    assert_allclose([entry["standardised"] for entry in largest], peer[order], rtol=1e-5)
    raw = peer / A.std(axis=0) / units
    assert_allclose([entry["coefficient"] for entry in largest], raw[order], rtol=1e-5)


def test_each_fold_is_standardised_by_its_own_rows(run):
    FRAME.assign(y=b).to_csv("train", index=False)
    report = run("train --target y --intercept --standardise --n-taus 4 --folds 3 -o model")
    options = {"n_taus": 4, "folds": 3, "intercept": True, "standardise": True}
    chosen = cross_validate(pdncg_jax.least_squares, A, b, **options)
    assert_allclose(report["validation"]["loss"], chosen.scores.mean(axis=1).min())
    assert_allclose(coefficients(), chosen.result.x[:-1], atol=1e-9)
