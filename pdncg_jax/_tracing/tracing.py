"""Splitting a user's function into structure, which keys compilation, and data, which does not."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdncg_jax._compat import ClosedJaxpr, without_refs, writes_outside
from pdncg_jax._tracing.collectives import evaluated_outside
from pdncg_jax._tracing.degree import is_quadratic
from pdncg_jax._tracing.evaluation import run
from pdncg_jax._tracing.fingerprint import Program, has_ordered_effect
from pdncg_jax._tracing.manual_axes import on_each_device
from pdncg_jax._tracing.staging import stage, stage_whole

_log = logging.getLogger("pdncg_jax.tracing")


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class Traced:
    """A function of one array, as a pytree whose leaves are all of its data.

    Two of these have the same tree structure only if they compute the same values and derivatives
    from the same leaves, so `jax.jit` compiles once for all functions of one form.
    """

    program: Program
    leaves: tuple[Any, ...]

    def __call__(self, x: Any) -> jax.Array:
        return on_each_device(Traced._run, self, x)

    def _run(self, x: Any) -> jax.Array:
        body = self.program.body
        expected = body.inputs[0].aval
        if jnp.shape(x) != expected.shape:
            raise ValueError(f"Traced for shape {expected.shape}, but called with {jnp.shape(x)}.")
        scope = dict(zip(body.free, self.leaves, strict=True))
        return jnp.asarray(run(body, scope, [jnp.asarray(x, expected.dtype)])[0])

    @property
    def out(self) -> jax.ShapeDtypeStruct:
        """The shape and type of the result."""
        aval = self.program.body.outputs[0].aval
        return jax.ShapeDtypeStruct(aval.shape, aval.dtype)

    @property
    def quadratic(self) -> bool:
        """True only if the function is provably a polynomial of degree at most 2."""
        return is_quadratic(self.program.body)

    def tree_flatten(self) -> tuple[tuple[Any, ...], Program]:
        return self.leaves, self.program

    @classmethod
    def tree_unflatten(cls, program: Program, leaves: Sequence[Any]) -> "Traced":
        return cls(program, tuple(leaves))


def trace(fn: Callable[..., Any], x: Any, *args: Any) -> Traced:
    """Trace `lambda x: fn(x, *args)` at the shape and type of `x`.

    The leaves are the arrays and tracers that `fn` closes over or finds in `args`, uncopied, and
    its floating-point scalars. Integers and exponents are part of the structure.

    >>> def scaled(c):
    ...     return trace(lambda x: c * jnp.sum(x**2), jnp.ones(3))
    >>> jax.tree.structure(scaled(2.0)) == jax.tree.structure(scaled(3.0))
    True
    >>> float(scaled(3.0)(jnp.ones(3)))
    9.0
    """
    entries, structure = jax.tree.flatten(args)
    places = [i for i, entry in enumerate(entries) if _is_numpy_data(entry)]
    data = [entries[i] for i in places]

    def with_data(x: Any, *data: Any) -> Any:
        given = dict(zip(places, data, strict=True))
        new = [given.get(i, entry) for i, entry in enumerate(entries)]
        return fn(x, *jax.tree.unflatten(structure, new))

    # NumPy arguments are traced, as `jit` would, unless the function needs their values.
    if data:
        try:
            return _traced(_jaxpr(with_data, x, *data), data)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            _log.debug("The function needs the values of its arguments: %r", error)
    return _traced(_jaxpr(lambda x: fn(x, *args), x), [])


def _is_numpy_data(entry: Any) -> bool:
    return type(entry) in (np.ndarray, np.memmap) and entry.dtype.kind in "biufc"


def _jaxpr(fn: Callable[..., Any], *args: Any) -> ClosedJaxpr:
    # JAX remembers a function's trace, so `fn` must be new, or a rebound variable would be missed.
    closed, out = jax.make_jaxpr(fn, return_shape=True)(*args)
    if not isinstance(out, jax.ShapeDtypeStruct):
        raise TypeError(f"The loss must return one array, but it returned {out}.")
    return closed


def _traced(closed: ClosedJaxpr, data: Sequence[Any]) -> Traced:
    if writes_outside(closed):
        raise TypeError(
            "The function writes to a jax.Ref from outside it, but a solve needs a function that "
            "is the same at every call. It may only read such a Ref."
        )
    try:
        closed = without_refs(closed)
    except NotImplementedError as error:  # JAX cannot take a `Ref` out of every primitive.
        _log.debug("The function keeps its Refs: %r", error)
    evaluated = evaluated_outside(closed, data)
    try:
        body, leaves = stage(closed, data, evaluated)
        _rehearse(program := Program(body))
    except Exception:  # Reading a function only changes speed, so it must never stop a solve.
        _log.debug("The function could not be read, so it is taken whole.", exc_info=True)
        body, leaves = stage_whole(closed, data)
        program = Program(body)
    return Traced(program, leaves)


@lru_cache(maxsize=64)
def _rehearse(program: Program) -> None:
    """Raise if JAX refuses a loop, a branch or a rule in the form in which `run` rebuilds it."""
    body = program.body
    if any(step.blocks for step in body.steps):
        avals = [var.aval for var in body.free], body.inputs[0].aval
        jax.make_jaxpr(lambda leaves, x: Traced(program, leaves)(x))(*avals)


def refuse_ordered_effects(tree: Any) -> None:
    """Raise if a function in `tree` has an effect that a compiled solve cannot keep in order."""
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Traced)):
        if isinstance(node, Traced) and has_ordered_effect(node.program.body):
            raise TypeError(
                "A callback or print with ordered=True cannot be part of a solve under jit. "
                "Pass ordered=False, or call pdncg outside jit."
            )
