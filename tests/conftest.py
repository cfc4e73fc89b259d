import gc
import os
import subprocess
import sys
import tempfile
from pathlib import Path

# Workers share the cores, where spinning BLAS threads would starve each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Writing the Python stack into each operation takes a part of every lowering.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")

import jax
import pytest

ASK = "from pdncg_jax._compat import quick_compile_flags; print(quick_compile_flags())"
THOROUGH = """
batches benchmarks cache_faults compiled distributed export fuzz fuzz_kinds invariance nonconvex
plans programs rivals settings sharding sklearn_checks steps working_sets
"""  # the files all of whose tests are


def pytest_configure(config):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_numpy_rank_promotion", "raise")
    jax.config.update("jax_numpy_dtype_promotion", "strict")
    # Tracing makes millions of objects that live on, which Python would search again and again.
    gc.set_threshold(100_000, 50, 100)
    if "PYTEST_XDIST_WORKER" in os.environ:
        return

    # The run's workers and subprocesses share a new folder of compiled programs, or CI's.
    programs = tempfile.TemporaryDirectory(prefix="pdncg-tests-")
    config.add_cleanup(programs.cleanup)
    os.environ["PDNCG_CACHE_DIR"] = os.environ.get("PDNCG_TEST_CACHE_DIR", programs.name)
    if config.option.markexpr != "optimised":
        # The problems are tiny, so nearly all of the time would go on optimising their code.
        jax.config.update("jax_disable_most_optimizations", True)
        os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
        # XLA reads its flags once, so another process has to find out which of these it knows.
        root = Path(__file__).parents[1]
        flags = subprocess.check_output([sys.executable, "-c", ASK], text=True, cwd=root)
        os.environ.setdefault("XLA_FLAGS", flags.strip())


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        if item.path.stem.removeprefix("test_") in THOROUGH.split():
            item.add_marker("thorough")
    if not config.option.markexpr:
        named = config.args_source == pytest.Config.ArgsSource.ARGS
        config.option.markexpr = "not optimised" + " and not thorough" * (not named)


@pytest.fixture
def standard_promotion():
    """JAX's default rules, for code that mixes ranks and types on purpose, as users' code does."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@pytest.fixture
def compilations(monkeypatch):
    """A list that gains the name of each function that JAX compiles during the test."""
    monkeypatch.setenv("PDNCG_CACHE_DIR", "")
    names = []

    def listen(event, duration, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def plans(monkeypatch):
    """A list that gains each plan that an eager solve follows, or that a program holds."""
    from pdncg_jax._solver import driver

    found, fitted = [], driver.fitted

    def record(setup, plan, *rest):
        found.extend(getattr(plan, "members", [plan]))
        return fitted(setup, plan, *rest)

    monkeypatch.setattr(driver, "fitted", record)
    return found
