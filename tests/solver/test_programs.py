"""The cache of compiled programs frees what it drops, and never trusts a doubtful file."""

import errno
import gc
import mmap
import os
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from pdncg_jax import _programs
from pdncg_jax._compat import Primitive
from pdncg_jax._programs import KEPT, SPARED, bounded_jit, folder, keys
from pdncg_jax._tracing.tracing import trace

ROOT = Path(__file__).parents[2]


def test_only_the_programs_last_run_are_kept(compilations):
    double, client = bounded_jit()(lambda x: 2 * x), jax.devices()[0].client

    def alive_after(sizes):
        for size in sizes:
            assert np.sum(np.asarray(double(np.ones(size)))) == 2 * size
            double(np.ones(1))
        gc.collect()
        return len(client.live_executables())

    full = alive_after(range(1, KEPT + 1))
    assert alive_after(range(KEPT + 1, KEPT + 21)) <= full
    assert len(compilations) == KEPT + 20  # the size that kept being run was compiled once


def test_programs_are_freed_before_the_memory_mappings_run_out(compilations):
    double, client = bounded_jit()(lambda x: 2 * x), jax.devices()[0].client
    setting = Path("/proc/sys/vm/max_map_count")
    if not setting.exists() or (limit := int(setting.read_text())) > 2**20:
        pytest.skip("this system has no limit within reach")
    for size in range(1, 2 * SPARED):
        double(np.ones(size))
    before, spare = len(client.live_executables()), 0.7 - _programs._share_of_mappings()
    ballast = [mmap.mmap(-1, 1) for _ in range(int(spare * limit))]
    try:
        for size in [100, 101, 102] * 2:
            assert np.sum(np.asarray(double(np.ones(size)))) == 2 * size
    finally:
        for mapping in ballast:
            mapping.close()
    assert len(client.live_executables()) <= before - SPARED
    assert len(compilations) <= 2 * SPARED + 2  # the last few were kept


def test_jaxs_traces_of_new_shapes_are_dropped_and_a_users_are_kept(monkeypatch):
    from jax._src.interpreters.partial_eval import trace_to_jaxpr

    monkeypatch.setattr("pdncg_jax._programs.KEPT", 4)
    users, program = jax.jit(scaled), bounded_jit()(lambda x: jnp.tanh(x))
    users.trace(np.ones(3))
    for size in range(1, 13):
        program(np.ones(size))
    names = [getattr(key[0](), "__name__", "") for key in trace_to_jaxpr.cache_keys()]
    assert 1 <= names.count("tanh") <= 4 and "scaled" in names


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """A folder of this test's own, which takes the functions of this file for the package's."""
    monkeypatch.setenv("PDNCG_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(keys, "OWN", (*keys.OWN, __name__.partition(".")[0]))
    return tmp_path / "cache"


TRACES = []


def scaled(x, factor=2):
    TRACES.append(factor)
    return {"scaled": factor * x}


def traces(function, *args, **options):
    """The result of a call with no program in memory, and whether the function was traced."""
    TRACES.clear()
    return bounded_jit(**options)(function)(*args), bool(TRACES)


def doubles_by_tracing(size=3):
    result, traced = traces(scaled, np.ones(size))
    np.testing.assert_array_equal(result["scaled"], np.full(size, 2.0))
    return traced


@pytest.mark.parametrize("options", [{"static_argnames": "factor"}, {"static_argnums": 1}])
@pytest.mark.usefixtures("standard_promotion")
def test_static_arguments_go_by_position_or_name_and_keep_their_types(cache, options):
    call, x = bounded_jit(**options)(scaled), np.arange(3)
    results = call(x), call(x, 3), call(x, factor=3.0), call(x=x, factor=4)
    assert [repr(each["scaled"][1].item()) for each in results] == ["2", "3", "3.0", "4"]


def test_only_the_donated_argument_is_used_up_by_a_compiled_or_a_loaded_program(cache):
    for _ in range(2):
        kept, given = (jnp.ones(3), jnp.ones(3)), jnp.ones(3)
        call = bounded_jit(donate_argnums=1)(lambda pair, x: pair[0] + pair[1] + x)
        np.testing.assert_array_equal(call(kept, given), [3, 3, 3])
        assert [each.is_deleted() for each in (*kept, given)] == [False, False, True]
    assert len(list(cache.iterdir())) == 1


def test_a_saved_program_is_not_traced_again_but_can_still_be_transformed(cache):
    assert [doubles_by_tracing(), doubles_by_tracing()] == [True, False]
    call = bounded_jit()(scaled)
    assert jax.grad(lambda x: call(x)["scaled"])(1.0) == 2
    assert jax.make_jaxpr(lambda: call(np.ones(3)))().eqns
    assert [stat.S_IMODE(file.stat().st_mode) for file in (cache, *cache.iterdir())] == [
        0o700,
        0o600,
    ]


def test_the_result_of_a_loaded_program_has_the_type_of_any_other_array(cache):
    x = jnp.ones(3)
    assert jax.typeof(bounded_jit()(lambda x: 2 * x)(x)) == jax.typeof(x)
    assert len(list(cache.iterdir())) == 1


def test_whatever_changes_the_program_changes_its_key(cache, monkeypatch):
    def name(value=1):
        keys._installation.cache_clear()
        return keys.Key(value).name

    def closure(factor):
        return lambda x: factor * x

    values = [1, 1.0, True, "1", (1,), [1], ((1,),), np.int32(1), np.ones(1), 0.0, -0.0]
    values += [closure(1), closure(2), jnp.sin, jnp.cos, jax.lax.sin_p, jax.lax.cos_p]
    values += [jax.typeof(x) for x in (1.0, np.float64(1), np.float32(1), np.ones(1))]
    values += [jax.tree.structure(tree) for tree in ({"a": 1}, {"b": 1}, (1, None), (None, 1))]
    names = [name(value) for value in values]
    for setting in jax.enable_x64(False), jax.default_matmul_precision("highest"):
        with setting:
            names.append(name())
    changes = [(keys, "_SOURCE", "0"), (keys, "_processor", list), (jax, "__version__", "0")]
    for change in [*changes, (os, "environ", {**os.environ, "XLA_FLAGS": "--other"})]:
        with monkeypatch.context() as patch:
            patch.setattr(*change)
            names.append(name())
    assert len(set(names)) == len(names)
    assert (name(), name(closure(1))) == (names[0], names[11])


def evaluate(function, x):
    TRACES.append(function)
    return function, function(x)


def test_a_traced_function_is_known_by_its_structure_and_comes_back_in_the_result(cache):
    x = np.arange(3.0)

    def outcome(function):
        (returned, value), traced = traces(evaluate, trace(function, x), x)
        assert value == pytest.approx(function(x)) == returned(x)
        return traced

    assert outcome(lambda x: 2.0 * jnp.sum(x**2))
    assert not outcome(lambda x: 5.0 * jnp.sum(x**2))
    assert outcome(lambda x: 5.0 * jnp.sum(x**3))
    assert outcome(lambda x: 5.0 * jnp.max(x**2))


def test_callbacks_and_the_users_own_code_stay_off_the_disk(cache, monkeypatch):
    def called_back(x):
        return jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), x.dtype), x)

    x, impostor = np.ones(3), Primitive("sin")
    assert bounded_jit()(called_back)(x) == 3
    assert traces(evaluate, trace(called_back, x), x)[0][1] == 3
    monkeypatch.setattr(keys, "OWN", ("pdncg_jax",))
    assert doubles_by_tracing()
    assert not list(cache.iterdir())
    for value in impostor, object(), scaled, Path, jax.make_mesh((1,), ("rows",)):
        with pytest.raises(keys.Unnameable):
            keys.Key(value)


@pytest.mark.parametrize("damage", ["empty", "cut", "flipped", "swapped", "unloadable", "shared"])
def test_a_damaged_entry_is_compiled_again_and_replaced(cache, damage):
    doubles_by_tracing()
    (file,) = cache.iterdir()
    content = file.read_bytes()
    if damage == "swapped":
        traces(scaled, np.ones(3), 5, static_argnames="factor")
        (set(cache.iterdir()) - {file}).pop().replace(file)
    elif damage == "unloadable":
        folder.write(file.stem, b"no program")
    elif damage == "shared":
        file.chmod(0o666)
    else:
        flipped = content[:-900] + bytes([content[-900] ^ 1]) + content[-899:]
        file.write_bytes({"empty": b"", "cut": content[:-1], "flipped": flipped}[damage])
    assert [doubles_by_tracing(), doubles_by_tracing()] == [True, False]


@pytest.mark.parametrize("fault", ["group", "everyone", "owner", "off", "file"])
def test_a_folder_that_is_not_the_users_alone_is_neither_read_nor_written(
    cache, monkeypatch, fault
):
    doubles_by_tracing()
    (file,) = cache.iterdir()
    if fault == "owner":
        monkeypatch.setattr(os, "geteuid", lambda: cache.stat().st_uid + 1)
    elif fault in ("off", "file"):
        monkeypatch.setenv("PDNCG_CACHE_DIR", "" if fault == "off" else str(file / "below"))
    else:
        cache.chmod(0o770 if fault == "group" else 0o1707)
    assert doubles_by_tracing() and doubles_by_tracing(4)
    assert list(cache.iterdir()) == [file]


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EROFS])
def test_a_disk_that_takes_no_more_is_still_read_and_left_tidy(cache, monkeypatch, code):
    def refuse(*_, **__):
        raise OSError(code, os.strerror(code))

    doubles_by_tracing()
    monkeypatch.setattr(os, "replace", refuse)
    monkeypatch.setattr(os, "utime", refuse)
    assert [doubles_by_tracing(4), doubles_by_tracing(3)] == [True, False]
    assert len(list(cache.iterdir())) == 1


def test_nothing_is_saved_once_the_source_has_been_edited(cache, monkeypatch):
    monkeypatch.setattr(keys, "_source", lambda: "edited")
    assert doubles_by_tracing()
    assert not list(cache.iterdir())


def test_the_entries_least_recently_read_make_room_and_other_files_stay(cache, monkeypatch):
    monkeypatch.setattr(folder, "MOST_BYTES", 3500)
    a, b, c, d, e = (letter * 64 for letter in "abcde")
    for age, name in enumerate([a, b, c]):
        folder.write(name, bytes(1000))
        os.utime(cache / f"{name}.program", (age, age))
    (cache / "notes.program").write_bytes(bytes(5000))
    assert folder.read(a) == bytes(1000)
    folder.write(d, bytes(1000))
    folder.write(e, bytes(4000))
    assert {file.stem for file in cache.iterdir()} == {a, c, d, "notes"}


def test_readers_among_writers_get_one_whole_entry(cache):
    name, entries = "a" * 64, [bytes([number]) * 200_000 for number in range(4)]

    def write_and_read(entry):
        folder.write(name, entry)
        return folder.read(name)

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(write_and_read, entries * 20)) <= set(entries)
    assert len(list(cache.iterdir())) == 1


def test_the_default_folder_is_in_the_users_cache(tmp_path, monkeypatch):
    monkeypatch.delenv("PDNCG_CACHE_DIR")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert folder.location() == tmp_path / "pdncg-jax"
    monkeypatch.setenv("XDG_CACHE_HOME", "relative")
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    assert folder.location().is_relative_to(tmp_path / "home")


SOLVE = """
import sys, jax, numpy as np, pdncg_jax
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
A, b = np.eye(int(sys.argv[1]), 5), np.full(int(sys.argv[1]), float(sys.argv[1]))
result = pdncg_jax.pdncg(pdncg_jax.least_squares(A, b), np.zeros(5), 1.0)
np.testing.assert_allclose(result.x, b[:5] - 1, rtol=1e-6)
print(sum(event.endswith("backend_compile_duration") for event in events))
"""


def test_a_new_process_loads_the_programs_and_jaxs_own_cache_does_no_harm(tmp_path):
    def compilations(rows, name):
        settings = {"PDNCG_CACHE_DIR": str(tmp_path / name), "JAX_ENABLE_X64": "1"}
        settings["JAX_COMPILATION_CACHE_DIR"] = str(tmp_path / "jax")
        settings["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        command = [sys.executable, "-c", SOLVE, str(rows)]
        return int(subprocess.check_output(command, env=os.environ | settings, cwd=ROOT))

    cold, saved = compilations(61, "first"), set((tmp_path / "first").iterdir())
    assert compilations(62, "first") <= cold - len(saved) < cold
    assert set((tmp_path / "first").iterdir()) == saved
    assert compilations(61, "second") > 0  # These come from JAX's cache, and could not be reloaded.
    assert not list((tmp_path / "second").iterdir())
