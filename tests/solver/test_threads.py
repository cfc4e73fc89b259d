"""Solves from several threads at once."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from pdncg_jax import least_squares, pdncg
from pdncg_jax._threads import one_blas_thread

THREADS = 4


def problem(number):
    rng = np.random.default_rng(number)
    return rng.normal(size=(19, 7)), rng.normal(size=19), rng.uniform(0.5, 2)


def solve(number, form):
    A, b, tau = problem(number)
    phi = least_squares(A, b) if form == "built-in" else lambda x: jnp.sum((A @ x - b) ** 2) / 2
    return np.asarray(pdncg(phi, np.zeros(7), tau, recognise=form != "opaque").x)


def at_once(work, count):
    """`work(number)` for each number, with the first calls released together."""
    gate = threading.Barrier(THREADS)

    def gated(number):
        if number < THREADS:
            gate.wait(timeout=600)
        return work(number)

    with ThreadPoolExecutor(THREADS) as pool:
        return list(pool.map(gated, range(count)))


@pytest.mark.parametrize("form", ["built-in", "lambda", "opaque"])
def test_threads_agree_with_one_thread(form):
    solve(0, form)  # or each thread would compile the same loop
    for number, x in enumerate(at_once(lambda number: solve(number, form), 24)):
        np.testing.assert_array_equal(x, solve(number, form))
        A, b, tau = problem(number)
        np.testing.assert_allclose(x, shrink(x - A.T @ (A @ x - b), tau), atol=1e-5)


def shrink(x, tau):
    return np.sign(x) * np.maximum(abs(x) - tau, 0)


def test_threads_share_one_loss():
    A, b, _ = problem(0)
    loss, taus = least_squares(A, b), np.linspace(0.1, 3, 16)
    together = at_once(lambda i: pdncg(loss, np.zeros(7), taus[i]).x, len(taus))
    np.testing.assert_array_equal(together, [pdncg(loss, np.zeros(7), tau).x for tau in taus])


def test_each_thread_keeps_its_own_float_width():
    def solve_in(number):
        A, b, tau = problem(0)
        dtype = np.float64 if number % 2 else np.float32
        with jax.enable_x64(dtype is np.float64):
            phi = least_squares(A.astype(dtype), b.astype(dtype))
            return np.asarray(pdncg(phi, np.zeros(7, dtype), tau).x)

    alone = [solve_in(0), solve_in(1)]
    assert [x.dtype for x in alone] == [np.float32, np.float64]
    for number, x in enumerate(at_once(solve_in, 16)):
        np.testing.assert_array_equal(x, alone[number % 2], strict=True)


def counts():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture
def elsewhere():
    """Runs work in one other thread, with BLAS at two threads and no limit in force."""
    with ThreadPoolExecutor(1) as pool:
        limit = pool.submit(threadpool_limits, 2, "blas").result()
    with ThreadPoolExecutor(1) as pool:
        yield lambda work, *args: pool.submit(work, *args).result()
    with limit:
        pass


def test_the_main_thread_holds_blas(elsewhere):
    before = counts()
    with one_blas_thread():
        assert counts() == elsewhere(counts) == {1}
    assert counts() == before


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("solve_first", [True, False])
def test_a_solve_in_a_worker_overlaps_a_limit_in_the_main_thread(count, solve_first, elsewhere):
    before, solving, limiting = counts(), ExitStack(), ExitStack()
    if solve_first:
        elsewhere(solving.enter_context, one_blas_thread())
    limiting.enter_context(threadpool_limits(count, "blas"))
    if solve_first:
        elsewhere(solving.close)
    else:
        elsewhere(solving.enter_context, one_blas_thread())
    limiting.close()
    elsewhere(solving.close)
    assert counts() == before


@pytest.mark.parametrize("count", [1, 2])
def test_the_next_solve_mends_what_a_workers_limit_put_back(count, elsewhere):
    before, limiting = counts(), ExitStack()
    with one_blas_thread():
        elsewhere(lambda: limiting.enter_context(threadpool_limits(count, "blas")))
    elsewhere(limiting.close)
    with one_blas_thread():
        assert counts() == {1}
    assert counts() == before


def test_blas_gets_its_threads_back():
    with threadpool_limits(2, "blas"):
        before = counts()
        at_once(lambda number: solve(number, "built-in"), 24)
        assert counts() == before
