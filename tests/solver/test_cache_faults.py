"""Whatever goes wrong with the cache on disk costs a compilation, and the log says why."""

import errno
import importlib
import logging
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache
from jax.experimental.layout import Format, Layout
from numpy.testing import assert_allclose

from pdncg_jax import _compat
from pdncg_jax._programs import bounded_jit, folder, keys
from pdncg_jax._tracing import tracing
from pdncg_jax._tracing.recognition import recognise

ROOT = Path(__file__).parents[2]
TRACES = []


@pytest.fixture
def cache(tmp_path, monkeypatch, caplog):
    """A folder of this test's own, which takes the functions of this file for the package's."""
    monkeypatch.setenv("PDNCG_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(keys, "OWN", (*keys.OWN, __name__.partition(".")[0]))
    caplog.set_level(logging.DEBUG, "pdncg_jax")
    return tmp_path / "cache"


def wave(x):
    TRACES.append(x.shape)
    return 2 * jnp.sin(x)


def is_traced(x=None, **options):
    """Whether a call with no program in memory traces the function. Its answer must be right."""
    TRACES.clear()
    x = np.arange(3.0) if x is None else x
    expected = 2 * np.sin(np.asarray(x) + 0)
    assert_allclose(bounded_jit(**options)(wave)(x), expected)
    return bool(TRACES)


def run(script, *arguments, **variables):
    command = [sys.executable, "-c", script, *arguments]
    return subprocess.check_output(command, env=os.environ | variables, cwd=ROOT, text=True)


@pytest.fixture
def jaxs_cache(tmp_path):
    wanted = {"jax_compilation_cache_dir": str(tmp_path / "jax")}
    wanted["jax_persistent_cache_min_compile_time_secs"] = 0
    usual = {name: getattr(jax.config, name) for name in wanted}

    def use(options):
        for item in options.items():
            jax.config.update(*item)
        compilation_cache.reset_cache()

    use(wanted)
    yield tmp_path / "jax"
    use(usual)


def test_what_jaxs_cache_supplies_is_saved_only_if_it_can_run(cache, jaxs_cache, caplog):
    is_traced()
    assert list(jaxs_cache.iterdir())
    next(cache.iterdir()).unlink()
    jax.monitoring.clear_event_listeners()
    assert is_traced()
    assert bool(list(cache.iterdir())) != ("No copy of" in caplog.text)
    is_traced()
    assert "Could not load" not in caplog.text


# XLA runs a large program in the background, and reports its failure only when it is waited for.
@pytest.mark.parametrize("size", [3, 10**5])
@pytest.mark.parametrize("options", [{}, {"packs": True}, {"donate_argnums": 0}], ids=str)
def test_an_entry_without_its_kernels_is_replaced(cache, monkeypatch, caplog, options, size):
    def saved_twice(compiled, serialize=_compat.serialize_executable):
        hollow.append(serialize(_compat.load_executable(*(parts := serialize(compiled)))))
        hollow.append(parts)
        return parts

    def fresh():
        return jnp.asarray(np.arange(float(size)))

    hollow = []
    with monkeypatch.context() as patch:
        patch.setattr(_compat, "serialize_executable", saved_twice)
        is_traced(fresh(), **options)
    if len(hollow[0][0]) >= len(hollow[1][0]):
        pytest.skip("this XLA keeps the kernels of a program that it has loaded")
    loads = iter([hollow[0]])
    load = _compat.load_executable
    monkeypatch.setattr(_compat, "load_executable", lambda *parts: load(*next(loads, parts)))
    assert [is_traced(fresh(), **options), is_traced(fresh(), **options)] == [True, False]
    assert "NOT_FOUND" in caplog.text


def test_an_entry_that_fails_on_a_later_call_is_dropped(cache, monkeypatch, caplog):
    def runs_once(*parts, load=_compat.load_executable):
        programs = [load(*parts)]
        return lambda x: programs.pop()(x)

    is_traced()
    monkeypatch.setattr(_compat, "load_executable", runs_once)
    call = bounded_jit()(wave)
    for x in np.eye(3):
        assert_allclose(call(x), 2 * np.sin(x))
    assert caplog.text.count("failed as it ran") == 1 and not list(cache.iterdir())


def test_an_unusual_layout_does_not_cost_a_sound_entry(cache):
    x = jnp.arange(6.0).reshape(2, 3)
    assert is_traced(x)
    is_traced(jax.device_put(x, Format(Layout((1, 0)), x.sharding)))
    assert not is_traced(x)


FLAGS = """
import os, sys, jax
from pdncg_jax._programs import keys
if sys.argv[1]:
    os.environ["XLA_FLAGS"] = sys.argv[1]
jax.devices()
del os.environ["XLA_FLAGS"]
print(keys.Key(1).name)
"""


def test_the_key_has_the_flags_that_xla_read():
    fast = "--xla_cpu_enable_fast_math=true"
    at_start, after_import = run(FLAGS, "", XLA_FLAGS=fast), run(FLAGS, fast, XLA_FLAGS="")
    assert at_start == after_import != run(FLAGS, "", XLA_FLAGS="")


def refuse(*_, **__):
    raise OSError(errno.ENOSPC, "No space left")


@pytest.mark.parametrize(
    ("reason", "spoil"),
    [
        ("PDNCG_CACHE_DIR is empty", lambda file, patch: patch.setenv("PDNCG_CACHE_DIR", "")),
        ("Not a directory", lambda file, patch: patch.setenv("PDNCG_CACHE_DIR", f"{file}/below")),
        ("cache has mode 775", lambda file, patch: file.parent.chmod(0o775)),
        ("another user", lambda file, patch: patch.setattr(os, "geteuid", lambda: -1)),
        ("cannot tell who", lambda file, patch: patch.delattr(os, "geteuid")),
        ("file has mode 666", lambda file, patch: file.chmod(0o666)),
        ("checksum", lambda file, patch: file.write_bytes(b"")),
        ("Could not load", lambda file, patch: folder.write(file.stem, b"no program")),
        (
            "No space left",
            lambda file, patch: (file.unlink(), patch.setattr(os, "replace", refuse)),
        ),
        ("more than the cache may", lambda file, patch: patch.setattr(folder, "MOST_BYTES", 9)),
        ("has no key", lambda file, patch: patch.setattr(keys, "OWN", ("pdncg_jax",))),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_log_gives_the_reason(cache, monkeypatch, caplog, reason, spoil):
    is_traced()
    assert reason not in caplog.text
    spoil(next(cache.iterdir()), monkeypatch)
    assert is_traced() and reason in caplog.text


def test_the_log_says_what_leaves_a_call_to_jit(cache, caplog):
    with jax.debug_nans(True):
        is_traced()
    with jax.default_device(jax.devices()[0]):
        is_traced()
    jax.vmap(bounded_jit()(wave))(np.ones(2))
    for reason in "jax_debug_nans", "jax_default_device", "under a transformation":
        assert reason in caplog.text


def test_what_tracing_swallows_is_logged(cache, monkeypatch, caplog):
    @jax.custom_jvp
    def ruled(x):
        return x.sum()

    ruled.defjvp(lambda *_: 1 / 0)
    x = np.arange(3.0)
    assert tracing.trace(ruled, x)(x) == 3 and "ZeroDivisionError" in caplog.text
    assert tracing.trace(lambda x, n: x[: int(n[0])].sum(), x, np.array([2]))(x) == 1
    assert "needs the values" in caplog.text
    monkeypatch.setattr(tracing, "stage", refuse)
    monkeypatch.setattr("pdncg_jax._tracing.recognition.make_plan", refuse)
    traced = tracing.trace(jnp.sum, x)
    assert traced(x) == 3 and "taken whole" in caplog.text
    recognise(traced)
    assert caplog.text.count("OSError: [Errno 28] No space left") == 2


AT_IMPORT = [
    "jax._src.array:ArrayImpl",
    "jax._src.config:trace_context",
    "jax._src.core:trace_state_clean",
    "jax._src.sharding_impls:SingleDeviceSharding",
]
WHEN_USED = [
    "jax.experimental.serialize_executable:serialize",
    "jax.experimental.serialize_executable:deserialize_and_load",
    "jax._src.lax.linalg:initialize_lapack",
    "jax._src.lib:xla_client",
]
WAYS = ["module", "attribute", "signature"]
SPOIL = """
def spoil(patch, name, way):
    module, attribute = name.split(":")
    home = importlib.import_module(module)
    if way == "module":
        patch.setitem(sys.modules, module, None)
    elif way == "attribute":
        patch.delattr(home, attribute)
    else:
        patch.setattr(home, attribute, lambda *, changed: None)
"""
exec(SPOIL, shared := {"importlib": importlib, "sys": sys})


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", WHEN_USED)
def test_without_a_private_name_nothing_is_loaded_or_saved(cache, monkeypatch, caplog, name, way):
    shared["spoil"](monkeypatch, name, way)
    assert is_traced() and is_traced() and not list(cache.iterdir())
    assert "Error(" in caplog.text


def test_without_the_inner_parts_of_a_program_nothing_is_saved(cache, monkeypatch, caplog):
    kind = type(jax.jit(wave).lower(np.ones(3)).compile()._executable)
    monkeypatch.setattr(kind, "_unloaded_executable", property(None, lambda *_: None))
    assert is_traced() and not list(cache.iterdir()) and "AttributeError" in caplog.text


@pytest.mark.parametrize("way", WAYS)
def test_results_reach_the_device_without_the_quick_way(cache, monkeypatch, caplog, way):
    put, name = jax.device_put, "jax._src.interpreters.pxla:batched_device_put"
    with monkeypatch.context() as patch:
        shared["spoil"](patch, name, way)
        patch.setattr(jax, "device_put", lambda arrays: (patch.undo(), put(arrays))[1])
        (array,) = _compat.to_default_device([np.arange(3.0)])
    assert isinstance(array, jax.Array) and array.tolist() == [0, 1, 2]
    assert "quick way" in caplog.text


# JAX's own modules need these names, so they are imported first. Those of `AT_IMPORT` come back
# once the package has looked for them.
IMPORT = f"""
import importlib, logging, sys, numpy as np, pytest
import jax.experimental.sparse, jax.experimental.xla_metadata, jax.extend
{SPOIL}
logging.basicConfig(stream=sys.stdout)
logging.getLogger("pdncg_jax.cache").setLevel("DEBUG")
for name, way in zip(sys.argv[1::2], sys.argv[2::2]):
    for module in [each for each in sys.modules if each.startswith("pdncg_jax")]:
        del sys.modules[module]
    spoil(patch := pytest.MonkeyPatch(), name, way)
    import pdncg_jax
    if name in {AT_IMPORT}:
        patch.undo()
        assert pdncg_jax._compat.LOST
    assert pdncg_jax._programs.bounded_jit()(abs)(np.array(-2)) == 2
    if name not in {AT_IMPORT} and len(sys.argv) > 3:
        patch.undo()
result = pdncg_jax.pdncg(pdncg_jax.least_squares(np.eye(3), [3.0, -2.0, 0.5]), np.zeros(3), 1.0)
np.testing.assert_allclose(result.x, [2, -1, 0], atol=1e-5)
assert result.converged
"""
CASES = [(name, way) for name in WHEN_USED + AT_IMPORT for way in WAYS]


def test_the_package_imports_without_any_one_private_name(tmp_path):
    log = run(IMPORT, *(word for case in CASES for word in case), PDNCG_CACHE_DIR=str(tmp_path))
    assert "private names have changed" in log and not list(tmp_path.iterdir())


@pytest.mark.parametrize(("name", "way"), [CASES[0], CASES[-1]], ids=["when used", "at import"])
def test_a_solve_is_right_without_a_private_name(tmp_path, name, way):
    assert "Error(" in run(IMPORT, name, way, PDNCG_CACHE_DIR=str(tmp_path))
    assert not list(tmp_path.iterdir())
