"""The arrays that are affine in x, and the steps that keep them so."""

from typing import Any, NamedTuple

import numpy as np

from pdncg_jax._tracing.degree import PRODUCTS, linear_inputs
from pdncg_jax._tracing.fingerprint import Instruction, Var
from pdncg_jax._tracing.recognition.positions import move
from pdncg_jax._tracing.recognition.product import Matrix, Product

_SIGNS = {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}
_CHOICES = frozenset(
    {"gather", "dynamic_slice", "dynamic_update_slice", "scatter", "select_n"}
    | {"pad", "tile", "concatenate", "stack"}
)


class Picked(NamedTuple):
    """`factors * x[positions]`, plus a constant if `shifted`.

    The values of data are not known here, so random numbers stand in for them as factors, and new
    numbers past the end of x as positions. Equal stand-ins still mean equal values.
    """

    positions: np.ndarray
    factors: np.ndarray
    shifted: bool


class Term(NamedTuple):
    """`sign * matrix @ source.ravel()[places]`, for a `Picked` source. No matrix means none."""

    matrix: Matrix | None
    source: Var
    places: np.ndarray  # one column for each output
    sign: int = 1


class Scores(NamedTuple):
    """`sign * z.ravel()[positions]`, plus a constant if `shifted`, where z sums the `terms`.

    Given z in place of `origin`, and the other operands at x = 0, the `path` computes it.
    """

    terms: tuple[Term, ...]
    shape: tuple[int, int]  # of z
    positions: np.ndarray
    sign: int  # 0 stands for any other factors
    shifted: bool
    origin: Var
    product: Product | None  # how z is arranged in the origin, if not in its own order
    path: tuple[tuple[Instruction, int, int], ...] = ()  # each step, with its input and its output


def is_linear(step: Instruction, varying: list[int]) -> bool:
    """Whether `step` is affine in these of its inputs."""
    return set(varying) <= set(linear_inputs(step)) or (step.name in PRODUCTS and len(varying) == 1)


def adds_constant(step: Instruction, varying: list[int]) -> bool:
    """Whether a step that is affine in these inputs may be other than zero where they are."""
    return step.name == "gather" or not set(linear_inputs(step)) <= set(varying)


def as_scores(var: Any, form: Picked | Scores) -> Scores:
    if isinstance(form, Scores):
        return form
    places = np.arange(var.aval.size)
    term, positions = Term(None, var, places[:, None]), places.reshape(var.aval.shape)
    return Scores((term,), (len(places), 1), positions, 1, form.shifted, var, None)


class StandIns:
    """Makes the `Picked` results of steps, for an x of this size."""

    def __init__(self, size: int) -> None:
        self.used, self.random = size, np.random.default_rng(0)

    def follow(self, step: Instruction, forms: dict[int, Picked]) -> list[Picked] | None:
        """`forms` are those of the inputs that vary, in which the step is affine."""
        own, shape = list(forms.values()), step.outputs[0].aval.shape
        shifted = adds_constant(step, list(forms)) or any(form.shifted for form in own)
        if len(own) == len(step.inputs) and (moved := move(step, [f.positions for f in own])):
            pairs = zip(moved, move(step, [form.factors for form in own]) or (), strict=True)
            return [Picked(*pair, shifted) for pair in pairs]
        if step.name in _CHOICES:
            first, self.used = self.used, self.used + step.outputs[0].aval.size
            return [Picked(np.arange(first, self.used).reshape(shape), self._any(shape), shifted)]
        if len(own) > 1 or step.name not in (*_SIGNS, "mul", "div"):
            return None
        (side,) = forms
        if step.name in _SIGNS:
            factors = own[0].factors * _SIGNS[step.name][side]
        else:
            factors = own[0].factors * self._any(step.inputs[1 - side].aval.shape)
        positions, factors = (np.broadcast_to(a, shape) for a in (own[0].positions, factors))
        return [Picked(positions, factors, shifted)]

    def _any(self, shape: tuple[int, ...]) -> np.ndarray:
        return self.random.uniform(1, 2, shape)


def followed(step: Instruction, forms: dict[int, Scores]) -> list[Scores] | None:
    """The results of a step that is affine in its inputs of these `forms`, if they are scores."""
    shifted = adds_constant(step, list(forms)) or any(form.shifted for form in forms.values())
    signs, shape = _SIGNS.get(step.name, (0, 0)), step.outputs[0].aval.shape
    for side, lead in sorted(forms.items(), key=lambda item: item[1].product is None):
        results, sign = move(step, [lead.positions]) if len(step.inputs) == 1 else None, 1
        terms: tuple[Term, ...] = ()
        if results is None and step.name in (*_SIGNS, "mul", "div"):
            results, sign = [np.broadcast_to(lead.positions, shape)], signs[side]
        if results is None:
            return None
        other = forms.get(1 - side)
        if other and not (terms := _added(lead, other, sign * signs[1 - side], shape)):
            continue
        lead = lead._replace(terms=lead.terms + terms, sign=sign * lead.sign, shifted=shifted)
        return [
            lead._replace(positions=positions, path=(*lead.path, (step, side, k)))
            for k, positions in enumerate(results)
        ]
    return None


def _added(lead: Scores, other: Scores, sign: int, shape: tuple[int, ...]) -> tuple[Term, ...]:
    """The terms of `other` on the rows of `lead`. There are none unless each row meets just one."""
    mine, theirs = (np.broadcast_to(form.positions, shape) for form in (lead, other))
    picks, sign = np.full(np.prod(lead.shape), -1), sign * lead.sign * other.sign
    picks[mine] = theirs
    in_line = lead.shape == other.shape and np.array_equal(mine, theirs)
    if not sign or np.any(picks[mine] != theirs):
        return ()
    if not in_line and any(term.matrix for term in other.terms):
        return ()
    picks = picks.reshape(lead.shape)
    picks = np.where(picks < 0, picks.max(axis=0), picks)  # any will do for a row that is not used
    return tuple(
        Term(matrix, source, places if matrix else places.ravel()[picks], sign * own)
        for matrix, source, places, own in other.terms
    )
