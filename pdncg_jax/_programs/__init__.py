"""One bounded cache for the compiled programs whose shapes follow the user's.

`jax.jit` keeps thousands of programs. One of ours holds up to 2,000 memory mappings, and Linux
aborts a process that has 65,530, so it would not survive solves of many different shapes.

A program that is not in memory is looked for on disk before anything is traced: `keys` names it,
`executables` turns it into bytes and back, and `folder` keeps those.
"""

import gc
import inspect
import itertools
import logging
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cache, lru_cache, partial, wraps
from pathlib import Path
from typing import Any

import jax
import numpy as np

from pdncg_jax._compat import (
    LOST,
    ConcreteArray,
    SingleDeviceSharding,
    forget_traces,
    is_top_level,
    trace_context,
)
from pdncg_jax._programs.executables import Executable
from pdncg_jax._programs.packing import Packing, call_packed, packed, with_known_scalars

KEPT = 96  # a solve uses three to ten
SPARED = 16  # so few are kept even if mappings are scarce, or one solve would evict its own
_log = logging.getLogger("pdncg_jax.cache")


def bounded_jit(jit: Callable[..., Any] = jax.jit, **options: Any) -> Callable[..., Any]:
    """A decorator like `partial(jit, **options)`, which frees the programs least recently run.

    The function must depend on nothing but its arguments, its closure and this package's source.
    If it `packs`, an eager call returns its scalars in NumPy, for Python to decide by. On the CPU
    all of its small arrays are passed together, and come back in NumPy.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        rest = dict(options)
        static = _arguments(
            function, rest.pop("static_argnums", ()), rest.pop("static_argnames", ())
        )
        donated = _arguments(
            function, rest.pop("donate_argnums", ()), rest.pop("donate_argnames", ())
        )
        packs = rest.pop("packs", False)
        source = _Source(function, jit, rest, donated, packs)

        @wraps(function)
        def call(*args: Any, **named: Any) -> Any:
            dynamic = list(args)
            fixed: list[Any] = []
            for place in static:
                if isinstance(place, int) and place < len(args):
                    fixed.append((place, type(args[place]), args[place]))
                    dynamic[place] = None
                elif place in named:
                    fixed.append((place, type(named[place]), named.pop(place)))
            # Flattening our classes is most of a call's cost, so programs take the leaves.
            leaves, structure = jax.tree_util.tree_flatten((dynamic, named))
            types, local = _types(leaves)
            kept = _run if (eager := is_top_level()) else _traced
            program = kept(source, structure, tuple(fixed), types, trace_context())
            obstacle = _obstacle(eager, local)
            result = program.run_jitted(leaves, obstacle) if obstacle else program.run(leaves)
            if packs and (obstacle or not program.packing):
                return with_known_scalars(result)
            return result

        return call

    return decorate


@dataclass(frozen=True, eq=False)
class _Source:
    """A decorated function, and how it is to be compiled."""

    function: Callable[..., Any]
    jit: Callable[..., Any]
    options: dict[str, Any]
    donated: tuple[int | str, ...]
    packs: bool

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", "program")


class _Program:
    """A function of the leaves of its arguments, for one structure, set of types and context."""

    def __init__(self, source: _Source, structure: Any, fixed: tuple, *_: Hashable) -> None:
        self._recipe = source, structure, fixed
        self._executable: Executable | None = None
        self._jitted: Any = None
        self.packing: Packing | None = None

    def run(self, leaves: list[Any]) -> Any:
        """Call the program on arrays that are on the host or the default device."""
        if self._executable is None:
            source, structure, _ = self._recipe
            if source.packs and jax.default_backend() == "cpu":
                self.packing = Packing.of(jax.tree.structure([0] * len(leaves)), leaves)
            self._executable = Executable(
                (self._recipe, self.packing),
                partial(_jit, *self._recipe, self.packing),
                call_packed if self.packing else lambda program, arrays: program(*arrays),
                _leaf_numbers(structure, source.donated),
            )
        return self._executable(self.packing.pack(leaves, np) if self.packing else leaves)

    def run_jitted(self, leaves: list[Any], obstacle: str) -> Any:
        """Leave the call to `jit`, since there is an `obstacle` to `run`."""
        if self._jitted is None:
            self._jitted = _jit(*self._recipe)
            _log.debug("%s stays off the disk: %s", self._recipe[0].name, obstacle)
        return self._jitted(*leaves)


def _jit(source: _Source, structure: Any, fixed: tuple, packing: Packing | None = None) -> Any:
    # JAX's caches hold a program for as long as the function that it came from lives.
    def flat(*leaves: Any) -> Any:
        args, named = structure.unflatten(leaves)
        for place, _, value in fixed:
            (args if isinstance(place, int) else named)[place] = value
        return source.function(*args, **named)

    flat.__name__ = flat.__qualname__ = source.name
    donated = _leaf_numbers(structure, source.donated)
    options = source.options | ({"donate_argnums": donated} if donated else {})
    return source.jit(packed(flat, packing) if packing else flat, **options)


_made = itertools.count(1)


@lru_cache(maxsize=KEPT)
def _run(*key: Any) -> _Program:
    """Each time that all the programs may have been replaced, what tracing them left goes too."""
    if next(_made) % KEPT == 0:
        try:
            forget_traces()
        except Exception as error:  # JAX's private names may have changed in any way.
            _log.debug("JAX keeps its traces: %r", error)
    if _run.cache_info().currsize > SPARED and _share_of_mappings() > 2 / 3:
        _run.cache_clear()
        gc.collect()
    return _Program(*key)


def _share_of_mappings() -> float:
    """How many memory mappings the process has, as a share of the most that Linux allows it."""
    try:
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
        return used / int(Path("/proc/sys/vm/max_map_count").read_text())
    except OSError:
        return 0.0


# Tracing one program calls many small ones, which must not push out those that are compiled.
_traced = lru_cache(maxsize=KEPT)(_Program)


def _types(leaves: list[Any]) -> tuple[tuple[Any, ...], bool]:
    """The leaves' shapes and types, and whether all are on the host or the default device."""
    types: list[Any] = []
    local, several = True, _several_devices()
    for leaf in leaves:
        kind = type(leaf)
        if kind is ConcreteArray:
            aval, sharding = leaf.aval, leaf.sharding
            if type(sharding) is not SingleDeviceSharding or (
                several and sharding != SingleDeviceSharding(jax.local_devices()[0])
            ):
                local = False
        elif kind is np.ndarray or isinstance(leaf, np.generic):
            types += leaf.shape, leaf.dtype, False
            continue
        else:
            aval = jax.typeof(leaf)
            local = local and not isinstance(leaf, jax.Array)
        types += aval.shape, aval.dtype, aval.weak_type
    return tuple(types), local


@cache
def _several_devices() -> bool:
    return jax.device_count() > 1


def _obstacle(eager: bool, local: bool) -> str | None:
    """Why `jit` may have more to do than run a program on the default device, if it may."""
    if not eager:
        return LOST or "It is called under a transformation."
    if not local:
        return "Its arrays are not all on the default device."
    config: Any = jax.config
    try:
        if config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs:
            return "One of jax_disable_jit, jax_debug_nans and jax_debug_infs is set."
        return None if config.jax_default_device is None else "jax_default_device is set."
    except AttributeError as error:
        return f"JAX's options have changed: {error!r}"


def _arguments(function: Callable[..., Any], numbers: Any, names: Any) -> tuple[int | str, ...]:
    """The positions and the names by which these arguments can be passed."""
    numbers = [numbers] if isinstance(numbers, int) else list(numbers)
    names = [names] if isinstance(names, str) else list(names)
    places = [*numbers, *names]
    for number, (name, parameter) in enumerate(inspect.signature(function).parameters.items()):
        if parameter.kind is parameter.POSITIONAL_OR_KEYWORD and (
            number in numbers or name in names
        ):
            places += number, name
    return tuple(dict.fromkeys(places))


def _leaf_numbers(structure: Any, places: tuple[int | str, ...]) -> tuple[int, ...]:
    """Where the leaves of the arguments at `places` come among all of the leaves."""
    args, named = structure.children()
    names = named.node_data()[1]
    arguments = [*enumerate(args.children()), *zip(names, named.children(), strict=True)]
    owners = [place for place, tree in arguments for _ in range(tree.num_leaves)]
    return tuple(number for number, place in enumerate(owners) if place in places)
