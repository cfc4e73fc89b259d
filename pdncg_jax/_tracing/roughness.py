"""Finds, from structure alone, the steps at which a function may jump, have a corner or end.

Nothing here is a verdict, since smooth functions are written with the same steps. It says which
functions are worth trying with numbers.
"""

from collections.abc import Iterator
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp

from pdncg_jax._tracing.degree import is_linear
from pdncg_jax._tracing.fingerprint import Atom, Block, Instruction, Program, Var, is_inexact


class Reach(IntEnum):
    """How a value depends on `x`."""

    FIXED = 0
    STEPPED = 1  # only through steps whose derivative is zero
    SLOPED = 2


_ROUNDING = frozenset({"round", "floor", "ceil"})
_FLAT = _ROUNDING | {"sign", "stop_gradient"}
# These may take a mask or a sign as the coefficient of one piece of a continuous function.
_PIECEWISE = frozenset({"mul", "div", "dot_general", "select_n", "custom_linear_solve"})
_ON_THE_WAY = frozenset({"select_n", "max", "broadcast_in_dim", "convert_element_type", "reshape"})
_RULES = frozenset({"custom_jvp", "custom_vjp", "nonlinear custom_vjp", "broken_rule"})
_CORNERS = {
    "abs": "abs",
    "max": "maximum or relu",
    "min": "minimum",
    "clamp": "clip",
    "reduce_max": "max",
    "reduce_min": "min",
    "reduce_window_max": "max",
    "cummax": "cummax",
    "sort": "sort",
    "top_k": "top_k",
    "sqrt": "a norm that is not squared",
    "svd": "singular values",
    "eigh": "eigenvalues",
}


class Survey(NamedTuple):
    steps: frozenset[str]  # the names of those that depend on `x`
    corners: frozenset[str]  # the steps, as users write them, that can put one in the result
    slopeless: bool  # the result depends on `x`, but its derivative is zero everywhere
    discrete: bool  # `x` decides an integer or a truth value
    hiding: str | None  # a step, as users write it, behind which the derivative may miss a change
    eps: float  # of the narrowest float type that `x` passes through


@lru_cache(maxsize=64)
def survey(program: Program) -> Survey:
    body, reach = program.body, _reaches(program.body)
    steps = [step for step in _steps(body) if any(reach.get(atom) for atom in step.reads)]
    names, varying = frozenset(step.name for step in steps), [a for a in reach if reach[a]]
    read = {atom for step in steps for atom in step.reads}.union(body.outputs)
    found = (_hiding(step, reach, "custom_linear_solve" in names) for step in steps)
    hiding = next(filter(None, found), None)
    slopeless = reach.get(body.outputs[0]) == Reach.STEPPED
    return Survey(
        names,
        frozenset(_corners(body, reach)),
        slopeless,
        any(atom in read and not is_inexact(atom.aval) for atom in varying),
        hiding or ("a comparison or sign" if slopeless else None),
        max(float(jnp.finfo(atom.aval.dtype).eps) for atom in varying if is_inexact(atom.aval)),
    )


def _values(step: Instruction) -> tuple[Block, ...]:
    """The blocks that give a step its value, and not its derivative."""
    return step.blocks[:1] if step.name in _RULES else step.blocks


def _steps(body: Block) -> Iterator[Instruction]:
    for step in body.steps:
        yield step
        for inner in _values(step):
            yield from _steps(inner)


def _corners(body: Block, reach: dict[Atom, Reach]) -> Iterator[str]:
    """A rule around an exponential is a smooth function's, and `log(abs(z))` has a pole instead."""
    needed = set(body.outputs)
    logged = {step.inputs[0] for step in body.steps if step.name == "log"}
    for step in reversed(body.steps):
        if not any(var in needed and reach.get(var) == Reach.SLOPED for var in step.outputs):
            continue
        needed.update(step.reads)
        if step.name == "abs" and step.outputs[0] in logged:
            continue
        switched = any(reach.get(atom) == Reach.STEPPED for atom in step.inputs)
        if step.name in _CORNERS:
            yield _CORNERS[step.name]
        elif step.name == "pow" and getattr(step.inputs[1], "value", None) == 0.5:
            yield _CORNERS["sqrt"]
        elif switched and (not step.blocks or step.name == "cond"):
            yield "where, sign or a comparison"
        for inner in _values(step):
            if step.name not in _RULES or all(own.name != "exp" for own in inner.steps):
                yield from _corners(inner, reach)


def _reaches(body: Block) -> dict[Atom, Reach]:
    """Of each variable at any depth, but the shift that keeps `logsumexp` and `softmax` stable."""
    reach: dict[Atom, Reach] = dict.fromkeys(body.inputs, Reach.SLOPED)
    steps = list(_steps(body))
    makers = {var: step for step in steps for var in step.outputs}
    steps = [s for s in steps if s.name != "stop_gradient" or not _is_peak(s.inputs[0], makers)]

    def lift(var: Var, level: int) -> None:
        level = level if is_inexact(var.aval) else min(level, Reach.STEPPED)
        if level > reach.get(var, 0):
            reach[var] = Reach(level)

    def most(*atoms: Atom) -> int:
        return max((reach.get(atom, 0) for atom in atoms), default=0)

    def enter(inner: Block) -> None:
        for step in inner.steps:
            if id(step) in kept:
                visit(step)

    def visit(step: Instruction) -> None:
        level = most(*step.reads)
        for inner in _values(step):
            for var, atom in zip(inner.inputs, step.inputs, strict=False):
                lift(var, most(atom))
            enter(inner)
        if step.name in ("scan", "while"):
            carried = step.blocks[-1].outputs[: step.params.get("num_carry")]
            for inner in step.blocks:
                for var, atom in zip(inner.inputs, carried, strict=False):
                    lift(var, most(atom))
        for var in step.outputs:
            lift(var, min(level, Reach.STEPPED) if step.name in _FLAT else level)

    kept, before = set(map(id, steps)), None
    while reach != before:  # a loop feeds itself
        before = dict(reach)
        enter(body)
    return reach


def _is_peak(atom: Atom, makers: dict[Var, Instruction]) -> bool:
    step = makers.get(atom) if isinstance(atom, Var) else None
    if step is None or step.name not in _ON_THE_WAY:
        return step is not None and step.name == "reduce_max"
    return any(_is_peak(given, makers) for given in step.inputs if is_inexact(given.aval))


def _hiding(step: Instruction, reach: dict[Atom, Reach], solves: bool) -> str | None:
    """JAX's linear `solves` factorise their matrix behind a `stop_gradient`, and make up for it."""
    levels = {reach.get(atom) for atom in step.inputs if is_inexact(atom.aval)}
    if Reach.SLOPED not in levels:
        return None
    result = step.outputs[0].aval if step.outputs else None
    if step.name in _ROUNDING:
        return step.name
    if step.name == "stop_gradient":
        held = result is None or (solves and result.ndim > 1)
        return step.name if step.outputs[0] in reach and not held else None
    if step.name == "convert_element_type" and not is_inexact(result):
        return "a cast to integers"
    if step.name.endswith("custom_vjp"):
        return "a custom_vjp rule"
    if step.name == "custom_jvp" and is_linear(step.blocks[0], step.blocks[0].inputs):
        return "a custom_jvp rule"  # a user's, since JAX's own functions need none for that
    mixed = Reach.STEPPED in levels and step.name not in _PIECEWISE and not step.blocks
    return "a comparison or sign" if mixed else None
