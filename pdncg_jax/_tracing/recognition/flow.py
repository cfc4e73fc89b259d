"""Following x through a program, to find the linear maps through which it enters.

A step whose result only goes on to be summed may read x itself, as a linear term, a ridge or a
quadratic form. Whatever affine array any other step reads is a block of the scores.
"""

from enum import Flag, auto
from typing import Any, NamedTuple

import numpy as np

from pdncg_jax._tracing.degree import is_square
from pdncg_jax._tracing.fingerprint import Atom, Block, Instruction, Var
from pdncg_jax._tracing.recognition.forms import (
    Picked,
    Scores,
    StandIns,
    Term,
    adds_constant,
    as_scores,
    followed,
    is_linear,
)
from pdncg_jax._tracing.recognition.positions import Refusal
from pdncg_jax._tracing.recognition.product import MATRIX_PRODUCTS, read_product


class Part(Flag):
    """The kinds of term in a sum."""

    ROWS = auto()  # any function of the scores
    CONSTANT = auto()
    LINEAR = auto()
    RIDGE = auto()
    FORM = auto()  # entries of x times those of a product


class QuadraticForm(NamedTuple):
    scores: Scores
    partners: np.ndarray  # the position in x that each row of the product meets
    shifted: bool  # whether the form has a linear term that passes through the matrix


Form = Picked | Scores | Part


class Flow:
    """The forms of a block's variables, and the scores that it uses. Raises `Refusal`."""

    def __init__(self, body: Block) -> None:
        (x,), (result,) = body.inputs, body.outputs
        self.forms: dict[Atom, Form] = {
            x: Picked(np.arange(x.aval.size), np.ones(x.aval.size), False)
        }
        self.makers: dict[Atom, Instruction] = {
            var: step for step in body.steps for var in step.outputs
        }
        self.uses: dict[Atom, Scores] = {}
        self.sums: set[Var] = set()  # the results of affine steps that only go on to be summed
        self.quadratics: list[QuadraticForm] = []
        self.stand_ins, curved = StandIns(x.aval.size), _read_nonlinearly(body)
        for step in body.steps:
            if step.effectful:
                raise Refusal(f"the loss has a side effect ({step.name})")
            if forms := {i: self.forms[a] for i, a in enumerate(step.reads) if a in self.forms}:
                found = self._follow(step, forms, curved.isdisjoint(step.outputs))
                self.forms.update(zip(step.outputs, found, strict=True))
        self.parts = self._as_part(result) if result in self.forms else Part.CONSTANT

    def is_shifted(self, atom: Atom) -> bool:
        """Whether an array that depends on x, but on no function of the scores, is so at x = 0."""
        form = self.forms[atom]
        return Part.CONSTANT in form if isinstance(form, Part) else form.shifted

    def picks(self, term: Term) -> tuple[np.ndarray, np.ndarray]:
        """The positions and the factors of the entries of x that a term takes."""
        source: Any = self.forms[term.source]
        return source.positions.ravel()[term.places], term.sign * source.factors.ravel()[
            term.places
        ]

    def _follow(self, step: Instruction, forms: dict[int, Any], summed: bool) -> list[Any]:
        linear, kinds = is_linear(step, list(forms)), set(map(type, forms.values()))
        if summed and linear:
            self.sums.update(step.outputs)
            part = Part.CONSTANT if adds_constant(step, list(forms)) else Part(0)
            for place in forms:
                part |= self._as_part(step.inputs[place])
            return [part] * len(step.outputs)
        if kinds == {Picked} and step.name in MATRIX_PRODUCTS and len(forms) == 1:
            return [self._product(step, *forms)]
        if Part not in kinds and linear:
            if kinds == {Picked} and (picked := self.stand_ins.follow(step, forms)):
                return picked
            if found := followed(step, {i: as_scores(step.inputs[i], f) for i, f in forms.items()}):
                return found
        if Part not in kinds and summed and (quadratic := self._quadratic(step, forms)):
            return [quadratic]
        for place, form in forms.items():
            if not isinstance(form, Part):
                self.uses[step.reads[place]] = as_scores(step.reads[place], form)
        return [Part.ROWS] * len(step.outputs)

    def _as_part(self, atom: Atom) -> Part:
        form = self.forms[atom]
        if isinstance(form, Picked):
            return Part.LINEAR | Part.CONSTANT if form.shifted else Part.LINEAR
        if isinstance(form, Scores):
            self.uses[atom] = form
            return Part.ROWS
        return form

    def _product(self, step: Instruction, side: int) -> Scores:
        source, result = step.inputs[side], step.outputs[0]
        assert isinstance(source, Var)
        if result.aval.dtype.itemsize < source.aval.dtype.itemsize:
            raise Refusal("the product is rounded to a narrower type")
        if any(result.aval.sharding.spec):
            raise Refusal("the product is sharded by hand")
        places = np.arange(source.aval.size).reshape(source.aval.shape)
        product = read_product(step, side, places, self.makers)
        term = Term(product.matrix, source, product.columns)
        shape = product.matrix.shape[0], product.columns.shape[1]
        positions = product.arrange(np.arange(result.aval.size))
        return Scores((term,), shape, positions, 1, self.is_shifted(source), result, product)

    def _quadratic(self, step: Instruction, forms: dict[int, Any]) -> Part | None:
        """A product in which each entry of x meets only itself, or one row of a matrix times x."""
        if is_square(step):
            left = right = forms[0]
            met = left.positions, left.positions
        elif step.name in ("mul", "dot_general") and len(forms) == 2:
            left, right = forms.values()
            met = _aligned(step, left.positions, right.positions)
        else:
            return None
        if met is None or Picked not in (type(left), type(right)):
            return None
        more = Part.LINEAR | Part.CONSTANT if left.shifted or right.shifted else Part(0)
        if type(left) is type(right):
            return Part.RIDGE | more if np.array_equal(*met) else None
        if isinstance(left, Scores):
            left, right, met = right, left, met[::-1]
        rows, order = met[1].ravel(), np.argsort(met[1].ravel())
        one_product = right.product and len(right.terms) == right.shape[1] == 1
        if not (one_product and np.array_equal(rows[order], np.arange(right.shape[0]))):
            return None
        shifted = left.shifted or self.is_shifted(right.origin)
        self.quadratics.append(QuadraticForm(right, met[0].ravel()[order], shifted))
        return Part.FORM | more


def _read_nonlinearly(body: Block) -> set[Atom]:
    """The arrays that reach the result by way of a step that is not affine."""
    varying: set[Atom] = set(body.inputs)
    for step in body.steps:
        if not varying.isdisjoint(step.reads):
            varying.update(step.outputs)
    curved: set[Atom] = set()
    for step in reversed(body.steps):
        places = [i for i, atom in enumerate(step.reads) if atom in varying]
        if not (is_linear(step, places) and curved.isdisjoint(step.outputs)):
            curved.update(step.reads)
    return curved


def _aligned(step: Instruction, one: np.ndarray, other: np.ndarray) -> Any:
    """The labels of a product's operands, with those that meet in the same places."""
    if step.name == "mul":
        return np.broadcast_arrays(one, other)
    contracted, batch = step.params["dimension_numbers"]
    axes, other_axes = ((*b, *c) for b, c in zip(batch, contracted, strict=True))
    if not one.ndim == other.ndim == len(axes):
        return None
    return one.transpose(axes), other.transpose(other_axes)
