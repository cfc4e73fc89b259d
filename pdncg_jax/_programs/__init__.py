"""One bounded cache for the compiled programs whose shapes follow the user's.

`jax.jit` keeps thousands of programs. One of ours holds hundreds of memory mappings, and Linux
aborts a process that has 65,530, so it would not survive solves of 150 different shapes.

A program that is not in memory is looked for on disk before anything is traced: `keys` names it,
`executables` turns it into bytes and back, and `folder` keeps those.
"""

import inspect
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache, partial, wraps
from typing import Any

import jax
import numpy as np

from pdncg_jax._compat import ConcreteArray, SingleDeviceSharding, is_top_level, trace_context
from pdncg_jax._programs import executables
from pdncg_jax._programs.packing import Packing, call_packed, packed, with_known_scalars

KEPT = 96  # a solve uses three to ten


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
            plain = eager and local and _runs_plainly()
            result = program.run(leaves) if plain else program.jitted(*leaves)
            return (
                with_known_scalars(result) if packs and not (plain and program.packing) else result
            )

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


class _Program:
    """A function of the leaves of its arguments, for one structure, set of types and context."""

    def __init__(self, source: _Source, structure: Any, fixed: tuple, *_: Hashable) -> None:
        self._recipe = source, structure, fixed
        self._executable: Callable[..., Any] | None = None
        self.packing: Packing | None = None

    @cached_property
    def jitted(self) -> Any:
        return self._jit()

    def _jit(self, packing: Packing | None = None) -> Any:
        source, structure, fixed = self._recipe

        # JAX's caches hold a program for as long as the function that it came from lives.
        def flat(*leaves: Any) -> Any:
            args, named = structure.unflatten(leaves)
            for place, _, value in fixed:
                (args if isinstance(place, int) else named)[place] = value
            return source.function(*args, **named)

        flat.__name__ = flat.__qualname__ = getattr(source.function, "__name__", "program")
        donated = _leaf_numbers(structure, source.donated)
        options = source.options | ({"donate_argnums": donated} if donated else {})
        return source.jit(packed(flat, packing) if packing else flat, **options)

    def run(self, leaves: list[Any]) -> Any:
        """Call the program on arrays that are on the host or the default device."""
        if self._executable is None and self._recipe[0].packs and jax.default_backend() == "cpu":
            self.packing = Packing.of(jax.tree.structure([0] * len(leaves)), leaves)
        packing = self.packing
        arrays = packing.pack(leaves, np) if packing else leaves
        if self._executable is None:
            jit = partial(self._jit, packing)
            self._executable = executables.obtain((self._recipe, packing), arrays, jit) or jit()
        try:
            return call_packed(self._executable, arrays) if packing else self._executable(*arrays)
        except (TypeError, ValueError):  # An executable refuses layouts that `jit` adapts to.
            if not isinstance(self._executable, jax.stages.Compiled):
                raise
        return with_known_scalars(self.jitted(*leaves)) if packing else self.jitted(*leaves)


# Tracing one program calls many small ones, which must not push out those that are compiled.
_run, _traced = (lru_cache(maxsize=KEPT)(_Program) for _ in range(2))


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


def _runs_plainly() -> bool:
    """Whether `jit` would do no more than run a program on the default device."""
    config: Any = jax.config
    debugging = config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs
    return not debugging and config.jax_default_device is None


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
