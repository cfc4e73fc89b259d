"""Two real processes on 127.0.0.1, each of which makes only its own rows.

Run as a script, this file is one of the two. The pair is started once: it reports on each solve
in a line of JSON, and then solves for ever, so that the last test can kill one half of it.
"""

import json
import os
import select
import subprocess
import sys
from pathlib import Path

import numpy as np
import psutil
import pytest
import scipy.sparse

from benchmarks.size import loopback

COUNTS, COLUMNS, TAU = (70, 41), 150, 1.0
PATIENCE = 900


def own_rows(rank):
    random = np.random.default_rng(rank)
    A = random.normal(size=(COUNTS[rank], COLUMNS)) * (random.random((COUNTS[rank], COLUMNS)) < 0.1)
    scores = A[:, :20].sum(axis=1) + 1 + random.normal(size=len(A)) / 2
    return A, np.where(scores > 0, 5.0, 2.0), scores  # zero is not a label


def serve(rank, port):
    import jax

    jax.config.update("jax_enable_x64", True)
    loopback.join(port, rank, 2)
    from pdncg_jax import least_squares, logistic, multinomial, pdncg, shard_rows

    def refusal(*arguments):
        try:
            shard_rows(*arguments)
        except ValueError as error:
            return str(error)

    def summary(result):
        return {"x": result.x.tolist(), "steps": int(result.steps), "ok": bool(result.converged)}

    def by_hand(x):
        return (D.weights * (D @ x - b) ** 2).sum() / 2

    dense, labels, scores = own_rows(rank)
    A, y = shard_rows(scipy.sparse.csr_array(dense), labels)
    D, b = shard_rows(dense, scores)
    phi, zero = logistic(A, y, intercept=True), np.zeros(COLUMNS + 1)
    first = pdncg(phi, zero, TAU)
    lopsided, fill = shard_rows(dense[: rank * 5], labels[: rank * 5])
    report = {
        "logistic": summary(first),
        "restart": summary(pdncg(phi, np.array(first.x), TAU)),
        "squares": summary(pdncg(least_squares(D, b, intercept=True), zero, TAU)),
        "lambda": summary(pdncg(by_hand, zero[1:], TAU)),
        "general": summary(pdncg(by_hand, zero[1:], TAU, recognise=False)),
        "classes": multinomial(A, y).shape[1],
        "held": [
            sum(s.data.size for s in a.addressable_shards) for a in (A.matrix.values, D.matrix)
        ],
        "lopsided": [float(lopsided.weights.sum()), float(fill.min())],
        "columns": refusal(dense[:, rank:]),
        "length": refusal(dense, labels[rank:]),
    }
    print("REPORT", json.dumps(report), flush=True)
    parent = os.getppid()
    while os.getppid() == parent:
        pdncg(phi, zero, TAU)


def read_report(process, log):
    while select.select([process.stdout], [], [], PATIENCE)[0]:
        if not (line := process.stdout.readline()):
            break
        if line.startswith(b"REPORT"):
            return json.loads(line[6:])
    pytest.fail(f"A process gave no report:\n{log.read_text()[-4000:]}")


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    from pdncg_jax._compat import quick_compile_flags

    log, port = tmp_path_factory.mktemp("pair") / "errors", loopback.free_port()
    root = str(Path(__file__).parents[2])
    settings = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1", "PYTHONPATH": root}
    settings["XLA_FLAGS"] = quick_compile_flags()
    processes = []
    try:
        with log.open("ab") as errors:
            options = {"env": settings, "stdout": subprocess.PIPE, "stderr": errors, "bufsize": 0}
            for rank in "01":
                command = [sys.executable, __file__, rank, str(port)]
                processes.append(subprocess.Popen(command, **options))
        yield processes, [read_report(process, log) for process in processes]
    finally:
        for process in processes:
            process.kill()
            process.communicate()


@pytest.fixture
def reports(pair):
    return pair[1]


@pytest.mark.parametrize("name", ["logistic", "restart", "squares", "lambda", "general"])
def test_both_get_the_optimum_of_all_the_rows(reports, name):
    assert reports[0][name] == reports[1][name]
    assert reports[0][name]["ok"]
    x = np.array(reports[0][name]["x"])
    A, labels, scores = map(np.concatenate, zip(own_rows(0), own_rows(1), strict=True))
    A, tau = np.c_[A, np.ones(len(A))][:, : len(x)], TAU * (np.arange(len(x)) < COLUMNS)
    y = np.sign(labels - 3)
    slope = -y / (1 + np.exp(y * (A @ x))) if name in ("logistic", "restart") else A @ x - scores
    gradient = A.T @ slope
    assert 10 < np.count_nonzero(x) < 100
    assert np.where(x != 0, abs(gradient + tau * np.sign(x)), abs(gradient) - tau).max() < 1e-4


def test_a_restart_takes_few_steps(reports):
    assert reports[0]["restart"]["steps"] <= 2 < reports[0]["logistic"]["steps"]


def test_each_holds_no_more_than_the_larger_share(reports):
    for report in reports:
        assert report["held"] == [np.count_nonzero(own_rows(0)[0]), max(COUNTS) * COLUMNS]


def test_labels_are_read_across_processes(reports):
    assert [report["classes"] for report in reports] == [2, 2]


def test_a_process_may_have_no_rows(reports):
    assert reports[0]["lopsided"] == [5, own_rows(1)[1][:5].min()]


def test_bad_arguments_raise_in_both(reports):
    assert all("same columns" in report["columns"] for report in reports)
    assert "Another process" in reports[0]["length"]
    assert "Vector 0 has shape (40,)" in reports[1]["length"]


def test_every_socket_is_on_the_loopback_interface(pair):
    for process in pair[0]:
        sockets = psutil.Process(process.pid).net_connections()
        hosts = {end.ip for socket in sockets for end in (socket.laddr, socket.raddr) if end}
        assert {host.removeprefix("::ffff:") for host in hosts} == {loopback.HOST}


def test_killing_one_stops_the_other_with_an_error(pair):
    survivor, victim = pair[0]
    assert survivor.poll() is None and victim.poll() is None
    victim.kill()
    assert survivor.wait(timeout=2 * loopback.HEARTBEAT) != 0


if __name__ == "__main__":
    serve(int(sys.argv[1]), int(sys.argv[2]))
