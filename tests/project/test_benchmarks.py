"""The benchmarks' rules: caps, the search over tolerances, lower bounds and the loader."""

import json
import lzma
import sys

import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import dump_svmlight_file

from benchmarks import mutate, ordinary, problems, race, solve, sweep
from benchmarks.harness import field, forms, peers, standings, synthetic
from benchmarks.harness.isolate import MISSING, OVER_MEMORY, OVER_TIME, Worker
from benchmarks.uses.__main__ import ratio

JOBS = """
import os, time
from benchmarks.harness.isolate import deadline

def identify():
    print("noise")
    yield {"pid": os.getpid()}

def dawdle():
    yield {"began": True}
    with deadline(0.05):
        time.sleep(60)

def hoard():
    pile = b"x" * 2**28
    time.sleep(60)
    yield {"size": len(pile)}

def import_absent():
    import an_absent_peer
    yield {}

def locate():
    import pdncg_jax
    yield {"file": pdncg_jax.__file__}

def fail():
    yield {"ratio": 1 / 0}
"""


@pytest.fixture
def worker(tmp_path, monkeypatch):
    (tmp_path / "jobs.py").write_text(JOBS)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with Worker(memory=0.15) as made:
        yield made


@pytest.fixture
def data(tmp_path, monkeypatch):
    """A data folder with one small problem, whose optimum is known, listed as "small"."""
    problem = problems.plant(problems.Planted("easy", 32, 100.0))[0]
    with lzma.open(tmp_path / "small.svm.xz", "wb") as stream:
        dump_svmlight_file(problem.A, problem.b, stream, zero_based=False)
    row = problems.FromFile("easy", "small.svm.xz", problem.loss, problem.tau, problem.optimum)
    monkeypatch.setitem(problems.PROBLEMS, "small", row)
    monkeypatch.delenv(problems.CACHE_VARIABLE, raising=False)
    return tmp_path


@pytest.mark.parametrize("fork", [False, True])
def test_a_deadline_keeps_what_was_measured_and_spares_only_a_forking_worker(worker, fork):
    before = worker.run("jobs:identify")
    assert worker.run("jobs:dawdle", fork=fork) == {"began": True, "stopped": OVER_TIME}
    assert (worker.run("jobs:identify")["pid"] == before["pid"]) == fork


@pytest.mark.parametrize(
    ("job", "cause"),
    [("hoard", OVER_MEMORY), ("import_absent", MISSING), ("fail", "ZeroDivisionError")],
)
def test_a_job_that_cannot_finish_says_why(worker, job, cause):
    assert worker.run(f"jobs:{job}", fork=True)["stopped"].startswith(cause)


@pytest.mark.usefixtures("worker")
def test_a_worker_can_take_the_package_from_another_checkout(tmp_path):
    (tmp_path / "other").mkdir()
    (file := tmp_path / "other" / "pdncg_jax.py").touch()
    with Worker(memory=1, checkout=str(file.parent)) as other:
        assert other.run("jobs:locate") == {"file": str(file)}


def test_a_use_has_a_ratio_only_if_its_answers_are_right():
    base = {"seconds": 2.0, "error": 0.0, "objectives": [1.0, 2.0]}
    assert ratio(base | {"seconds": 3.0}, base) == "1.5"
    assert ratio(base | {"objectives": [1.0, 2.001]}, base) == "inexact"
    assert ratio(base | {"error": 1e-3}, base) == "inexact"
    assert ratio({"stopped": OVER_TIME, "cap": 30}, base) == ">30 s"
    assert ratio(base, {"stopped": "unconverged"}) == "-"


@pytest.mark.parametrize("start", [1, 4, 7, 12])
@pytest.mark.parametrize("needed", [1, 5, 6, 14, 15])
@pytest.mark.parametrize("affordable", [0, 5, 14])
def test_the_search_finds_the_loosest_tolerance_that_finishes(start, needed, affordable):
    def attempt(digits):
        if digits > affordable:
            return {"stopped": OVER_TIME}
        return {"seconds": float(digits), "error": 1e-7 if digits >= needed else 1.0}

    outcome = field.loosest(attempt, range(1, 15), start)
    if needed <= affordable:
        assert (outcome["digits"], outcome["seconds"]) == (needed, needed)
    else:
        assert outcome["stopped"] == ("inexact" if affordable == 14 else OVER_TIME)


def test_a_peer_that_returns_short_later_than_the_best_is_bounded_by_that_time():
    tried = []

    def attempt(digits):
        tried.append(digits)
        return {"seconds": 2.0**digits, "error": 1.0}

    outcome = field.loosest(attempt, range(1, 15), 1, beaten=5)
    assert tried == [1, 2, 3]
    assert field.best_peer({"glum": outcome}) == (8, True)


@pytest.mark.parametrize("peer", ["lars", "clarabel"])
def test_a_peer_that_solves_another_form_finds_the_planted_solution(peer):
    problem, x = problems.plant(problems.Planted("hard", 32, 1e4))
    found = peers.SOLVERS[peer](
        problem._replace(A=problem.A.toarray()), np.array([problem.tau]), 1e-11
    )
    np.testing.assert_allclose(found, [x], atol=1e-6 * abs(x).max())


def test_lars_is_read_off_between_its_knots():
    problem = synthetic.correlated(20, 30)
    taus = problem.tau_max() * np.geomspace(1, 1e-2, 7)
    exact, descent = (peers.SOLVERS[peer](problem, taus, 1e-13) for peer in ("lars", "sklearn"))
    np.testing.assert_allclose(exact, descent, atol=1e-7)


def test_speed_ups_are_over_the_best_peer_and_bounds_are_marked():
    def done(seconds, error=0.0):
        return {"seconds": seconds, "error": error}

    def late(limit):
        return {"stopped": OVER_TIME, "limit": limit}

    results = {
        "a": {"kind": "hard", "pdncg": done(1), "skglm": done(2), "celer": late(3)},
        "b": {"kind": "hard", "pdncg": done(1), "skglm": late(30), "celer": late(8)},
        "c": {"kind": "hard", "pdncg": done(1, error=1e-3), "skglm": done(2)},
    }
    lines = standings.times(results, ["skglm", "celer"]).splitlines()
    cells = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]
    assert ["a", "hard", "1", "2", ">3", "2"] in cells
    assert ["b", "hard", "1", ">30", ">8", ">8"] in cells
    assert ["c", "hard", "inexact", "2", "-", "-"] in cells
    assert ["hard", "2 of 3", ">4", "2", "1"] in cells


@pytest.mark.parametrize("name", synthetic.STRUCTURED)
def test_a_structured_loss_equals_its_matrix_form(name):
    problem = synthetic.STRUCTURED[name]()
    x = np.random.default_rng(0).standard_normal(problem.A.shape[1])
    loss, arrays = forms.by_hand(problem)
    assert float(loss(x, arrays)) == pytest.approx(problem.fit(problem.A @ x), rel=1e-10)


def test_the_objectives_of_a_path_are_those_of_its_points():
    problem = synthetic.correlated(20, 10, problems.LOGISTIC)
    xs, taus = (
        scipy.sparse.random_array((3, 10), density=0.2, random_state=0).toarray(),
        [3.0, 2.0, 1.0],
    )
    expected = [problem.with_tau(tau).objective(x) for x, tau in zip(xs, taus, strict=True)]
    np.testing.assert_allclose(problem.objectives(xs, taus), expected)


def test_the_cache_returns_the_same_problem(data, monkeypatch):
    monkeypatch.setenv(problems.CACHE_VARIABLE, str(data / "cache"))
    read = problems.load("small", data)
    (data / "small.svm.xz").unlink()
    assert problems.load("small", data).objective(np.ones(32)) == read.objective(np.ones(32))


def test_a_race_merges_into_earlier_results_and_reports_a_missing_peer(data):
    common = [str(data), "--problem", "small", "--out", str(data)]
    race.main([*common, "--peer", "sklearn"])
    race.main([*common, "--peer", "adelie", "--adelie-python", sys.executable + "-absent"])
    row = json.loads((data / "race.json").read_text())["small"]
    assert abs(row["sklearn"]["error"]) <= 1e-6
    assert row["adelie"]["stopped"] == MISSING
    assert MISSING in (data / "race.md").read_text()


def test_solve_reports_the_error_and_the_device(data, capsys):
    assert solve.main([str(data), "--problem", "small", "--out", str(data)]) == 0
    printed = capsys.readouterr().out
    name, status, error = (cell.strip() for cell in printed.splitlines()[2].split("|")[1:4])
    assert (name, status) == ("small", "converged")
    assert abs(float(error)) <= 1e-8
    assert "JAX" in printed


def test_a_seed_fixes_the_sweeps_problems():
    first, again, other = (ordinary.draw(seed, 4) for seed in (1, 1, 2))
    assert first.name == again.name != other.name and np.array_equal(first.b, again.b)
    assert first.tau_max() / 3001 < first.tau < first.tau_max() / 2.9


def test_the_sweep_reports_a_cliff(tmp_path, monkeypatch):
    monkeypatch.setattr(ordinary, "draw", lambda *_: synthetic.correlated(60, 12))
    monkeypatch.setattr(sweep, "CLIFF", 0.0)
    assert sweep.main(["--only", "0", "--out", str(tmp_path)]) == 1
    report = (tmp_path / "sweep-1.md").read_text()
    assert "1 of 1 are cliffs" in report and "nan" not in report and "inexact" not in report


@pytest.mark.parametrize("mutation", mutate.MUTATIONS, ids=lambda mutation: mutation.name)
def test_each_mutation_finds_its_line_and_its_test(mutation):
    file, name = mutation.test.split("::")
    assert (mutate.ROOT / "pdncg_jax" / mutation.file).read_text().count(mutation.old) == 1
    assert f"def {name}(" in (mutate.ROOT / "tests" / file).read_text()
