"""A function's structure as plain values that hold no data, and so can key a compilation cache.

A `Program` is both the fingerprint and the code that runs: nothing that affects a value or a
derivative is kept outside what is compared. Variables are numbered across the whole program, and
a nested block may read those of the blocks around it.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from pdncg_jax._compat import ad, is_ordered, varying_axes


class Var(NamedTuple):
    """An array that is an input, a leaf or the result of a step."""

    number: int
    aval: Any


class Constant(NamedTuple):
    """A scalar that is part of the structure or, without `data`, an array of zeros."""

    aval: Any
    data: bytes = b""

    @property
    def value(self) -> Any:
        if self.data:
            return np.frombuffer(self.data, self.aval.dtype).reshape(())
        if varying_axes(self.aval):  # Plain zeros would be typed as the same on every device.
            return ad.instantiate_zeros(ad.Zero(self.aval))
        on_device = self.aval.shape and jnp.issubdtype(self.aval.dtype, jnp.number)
        return (jnp if on_device else np).zeros(self.aval.shape, self.aval.dtype)


Atom = Var | Constant


@dataclass(frozen=True)
class Operation:
    """A JAX primitive with its parameters or, with no primitive, a construct that has blocks."""

    name: str
    params: dict[str, Any] = field(compare=False)
    key: Hashable  # Stands for `params` in comparisons.
    primitive: Any = None
    context: Any = None


def construct(name: str, **params: Hashable) -> Operation:
    """A loop, branch or custom derivative, whose parameters are their own key."""
    return Operation(name, params, tuple(params.items()))


class Instruction(NamedTuple):
    """`outputs = operation(*inputs)`, where `blocks` may also read the variables `captured`."""

    operation: Operation
    inputs: tuple[Atom, ...]
    outputs: tuple[Var, ...]
    blocks: tuple["Block", ...] = ()
    captured: tuple[Var, ...] = ()
    effectful: bool = False

    @property
    def name(self) -> str:
        return self.operation.name

    @property
    def params(self) -> dict[str, Any]:
        return self.operation.params

    @property
    def reads(self) -> tuple[Atom, ...]:
        return self.inputs + self.captured


class Block(NamedTuple):
    """Steps in order, with the variables that they take from the enclosing scope in `free`."""

    inputs: tuple[Var, ...]
    steps: tuple[Instruction, ...]
    outputs: tuple[Atom, ...]
    free: tuple[Var, ...]


def block(inputs: Iterable[Var], steps: Sequence[Instruction], outputs: Iterable[Atom]) -> Block:
    """A block of those `steps` that the outputs need or that have effects."""
    inputs, outputs = tuple(inputs), tuple(outputs)
    live, kept = set(outputs), []
    for step in reversed(steps):
        if step.effectful or not live.isdisjoint(step.outputs):
            kept.append(step)
            live.difference_update(step.outputs)
            live.update(step.reads)
    free = sorted(atom for atom in live.difference(inputs) if isinstance(atom, Var))
    return Block(inputs, tuple(reversed(kept)), outputs, tuple(free))


@dataclass(frozen=True, repr=False)
class Program:
    """A block of one input and one output, whose free variables are the leaves of a `Traced`."""

    body: Block

    @cached_property
    def _hash(self) -> int:
        return hash(self.body)

    def __hash__(self) -> int:
        return self._hash

    def __repr__(self) -> str:
        return f"Program({' '.join(step.name for step in self.body.steps)})"


def has_ordered_effect(body: Block) -> bool:
    """Whether any step, at any depth, is a callback or a print with `ordered=True`."""
    steps = (step for step in body.steps if step.effectful)
    return any(is_ordered(s.params) or any(map(has_ordered_effect, s.blocks)) for s in steps)


def is_inexact(aval: Any) -> bool:
    """Whether arrays of this type have derivatives."""
    return hasattr(aval, "dtype") and jnp.issubdtype(aval.dtype, jnp.inexact)
