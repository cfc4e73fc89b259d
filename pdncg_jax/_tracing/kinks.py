"""Rewriting `norm(r)**2` and `abs(r)**2`, whose automatic derivatives fail at zero."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import jax

from pdncg_jax._compat import ClosedJaxpr
from pdncg_jax._tracing.degree import is_square
from pdncg_jax._tracing.fingerprint import Atom, Instruction, Var, is_inexact


def without_kink(
    step: Instruction, makers: Mapping[Atom, Instruction]
) -> tuple[ClosedJaxpr, Var] | None:
    """A smooth function and its argument to stand for `step`, if it is such a square."""
    inner = makers.get(step.inputs[0]) if is_square(step) else None
    if inner is None or not isinstance(operand := inner.inputs[0], Var):
        return None
    if inner.name == "sqrt" and _is_sum_of_squares(operand, makers):
        return _identity(operand.aval), operand
    if inner.name == "abs" and is_inexact(operand.aval):
        return _squared_modulus(operand.aval), operand
    return None


def _is_sum_of_squares(atom: Atom, makers: Mapping[Atom, Instruction]) -> bool:
    step = makers.get(atom)
    if step is None or atom.aval.dtype.kind != "f":
        return False
    if step.name in ("reduce_sum", "add"):
        return all(_is_sum_of_squares(term, makers) for term in step.inputs)
    if step.name == "real" and (product := makers.get(step.inputs[0])):
        other = makers.get(product.inputs[-1]) if product.name == "mul" else None
        return other is not None and (other.name, other.inputs) == ("conj", product.inputs[:1])
    return is_square(step)


@lru_cache(maxsize=32)
def _identity(aval: Any) -> ClosedJaxpr:
    return jax.make_jaxpr(lambda r: r)(aval)


@lru_cache(maxsize=32)
def _squared_modulus(aval: Any) -> ClosedJaxpr:
    if aval.dtype.kind == "c":
        return jax.make_jaxpr(lambda r: r.real**2 + r.imag**2)(aval)
    return jax.make_jaxpr(lambda r: r**2)(aval)
