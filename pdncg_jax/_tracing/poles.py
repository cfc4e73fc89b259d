"""The values at whose zeros a function's domain ends, though its formula goes on beyond them."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax.numpy as jnp

from pdncg_jax._tracing.degree import is_square
from pdncg_jax._tracing.evaluation import run
from pdncg_jax._tracing.fingerprint import Atom, Block, Constant, Instruction, block, is_inexact
from pdncg_jax._tracing.tracing import Traced

POLES = frozenset({"log", "div", "integer_pow", "pow", "lu"})  # the steps that can have one


def edges(function: Traced, x: Any) -> tuple[list[Any], list[Any]]:
    """What it takes a logarithm of or divides by, without any `abs`; and what it factorises."""
    body = function.program.body
    found = list(_edges(body, dict(zip(body.free, function.leaves, strict=True)), [x]))
    return [a for name, a in found if name != "lu"], [a for name, a in found if name == "lu"]


def _edges(body: Block, outer: Mapping[Any, Any], args: list[Any]) -> Iterator[tuple[str, Any]]:
    """Loops and branches are not looked into."""
    makers: dict[Atom, Instruction] = {var: step for step in body.steps for var in step.outputs}
    scope = {**outer, **dict(zip(body.inputs, args, strict=True))}
    made: Any = list(makers)
    scope.update(zip(made, run(block(body.inputs, body.steps, made), outer, args), strict=True))

    def read(atom: Atom) -> Any:
        return jnp.asarray(atom.value if isinstance(atom, Constant) else scope[atom])

    for step in body.steps:
        if step.name in ("custom_jvp", "custom_vjp"):
            yield from _edges(step.blocks[0], scope, list(map(read, step.inputs)))
        elif _has_pole(step):
            atom = step.inputs[step.name == "div"]
            while (maker := makers.get(atom)) and (maker.name == "abs" or is_square(maker)):
                atom = maker.inputs[0]
            if is_inexact(atom.aval) and atom.aval.dtype.kind != "c":
                yield step.name, read(atom)


def _has_pole(step: Instruction) -> bool:
    if step.name == "pow":
        return isinstance(step.inputs[1], Constant) and bool(step.inputs[1].value.real < 0)
    return step.params["y"] < 0 if step.name == "integer_pow" else step.name in POLES
