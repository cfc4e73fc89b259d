"""The paper's rivals reach the solutions that the benchmarks measure them against."""

import collections
import contextlib
import itertools
import math

import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import LogisticRegression

from benchmarks.harness.synthetic import correlated
from benchmarks.paper import tracing
from benchmarks.paper.rivals.fista import fista
from benchmarks.paper.rivals.newton import primal_newton
from benchmarks.paper.rivals.pcdm import pcdm, step_parameter
from benchmarks.problems import LOGISTIC, Planted, plant

METHODS = {"fista": fista, "pcdm": pcdm, "newton": lambda problem: primal_newton(problem, 1e-7)}


@pytest.fixture(autouse=True)
def two_threads():
    import numba

    before = numba.get_num_threads()
    numba.set_num_threads(min(2, before))
    yield
    numba.set_num_threads(before)


def run(iterates, close_enough, steps=5000):
    return any(close_enough(x) for x in itertools.islice(iterates, steps))


@pytest.mark.parametrize("method", METHODS)
def test_reaches_the_planted_solution(method):
    problem, x = plant(Planted("easy", 256, 30.0, layers=2))
    assert run(METHODS[method](problem), lambda at: abs(at - x).max() < 1e-4 * abs(x).max())


@pytest.mark.parametrize("method", METHODS)
def test_agrees_with_liblinear(method):
    problem = correlated(60, 12, LOGISTIC, 0.3)
    problem.A[:, 3] = 0  # An empty column has no curvature to divide by.
    model = LogisticRegression(
        l1_ratio=1, C=1 / problem.tau, solver="liblinear", tol=1e-10, fit_intercept=False
    )
    problem = problem._replace(optimum=problem.objective(model.fit(problem.A, problem.b).coef_))
    assert run(METHODS[method](problem), lambda at: abs(problem.error(at)) < 1e-6)


def test_primal_newton_ends_at_the_smoothed_minimiser():
    problem, mu = plant(Planted("easy", 64, 1e3))[0], 1e-2
    (x,) = collections.deque(itertools.islice(primal_newton(problem, mu), 500), maxlen=1)
    gradient = problem.A.T @ (problem.A @ x - problem.b) + problem.tau * x / np.hypot(mu, x)
    assert abs(gradient).max() < 1e-4


def test_the_step_parameter_follows_the_longest_row():
    A = np.eye(24)
    A[5, :3] = 1
    assert step_parameter(scipy.sparse.csc_array(A)) == pytest.approx(4)


def test_a_trace_ends_on_the_last_iterate_however_it_was_sampled(monkeypatch):
    problem, x = plant(Planted("other", 16, 1e2, 1))

    def method(*_):
        yield from itertools.repeat(0 * x, 2000)
        yield x

    monkeypatch.setitem(tracing._METHODS, "fista", method)
    monkeypatch.setattr(tracing, "restore", lambda _: problem)
    monkeypatch.setattr(tracing, "deadline", lambda _: contextlib.nullcontext())
    *_, last = tracing.trace("", "fista", math.inf, 0.0, -math.inf)
    assert last["steps"] == 2001 and last["objectives"][-1] == pytest.approx(problem.optimum)
