"""Following x through a program, to show that it enters only by `A @ v + intercept` and a ridge.

Each variable that depends on x is given one of the forms below, or the program is refused.
"""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from pdncg_jax._tracing.degree import PRODUCTS, is_square, linear_inputs
from pdncg_jax._tracing.fingerprint import Atom, Block, Step, Var
from pdncg_jax._tracing.recognition.positions import Refusal, move
from pdncg_jax._tracing.recognition.product import MATRIX_PRODUCTS, Product, read_product


class Term(NamedTuple):
    """`sign * source[positions]`, for a flat source."""

    sign: int
    positions: np.ndarray


class Affine(NamedTuple):
    """Entries of the product, plus entries of x, plus a constant if `shifted`."""

    product: Term | None
    x: Term | None
    shifted: bool = False


class Scaled(NamedTuple):
    """Constants times `x[positions]`; if all are scalars, `factors` are the steps that scale."""

    positions: np.ndarray
    factors: tuple[Step, ...] | None


class Part(Enum):
    ROWS = auto()  # Any function of the scores.
    RIDGE = auto()  # Each entry is a weighted sum of squares of entries of x.
    BOTH = auto()  # The sum of one of each.


Form = Affine | Scaled | Part


def as_scaled(form: Form | None) -> Scaled | None:
    """The form as a multiple of entries of x, if it is one."""
    if isinstance(form, Affine) and form.x and not form.product and not form.shifted:
        return Scaled(form.x.positions, () if form.x.sign == 1 else None)
    return form if isinstance(form, Scaled) else None


def has_scores(form: Form | None) -> bool:
    """Whether the form involves the product and no ridge."""
    return form is Part.ROWS or (isinstance(form, Affine) and form.product is not None)


class Flow:
    """The forms of a block's variables, and what they show. Raises `Refusal`."""

    def __init__(self, body: Block) -> None:
        (x,) = body.inputs
        self.forms: dict[Atom, Form] = {x: Affine(None, Term(1, np.arange(x.aval.size)))}
        self.makers: dict[Atom, Step] = {var: step for step in body.steps for var in step.outputs}
        self.products: dict[Var, tuple[Product, tuple[Step, ...]]] = {}
        self.intercepts: dict[int, int] = {}  # For each output, an index of x; -1 for none.
        for step in body.steps:
            if step.effectful:
                raise Refusal(f"the loss has a side effect ({step.name})")
            if any(atom in self.forms for atom in step.reads):
                self.forms.update(zip(step.outputs, self.follow(step), strict=True))
        if not self.products:
            raise Refusal("x is never multiplied by a constant matrix")
        if self.forms[body.outputs[0]] is not Part.BOTH:
            self.use_as_scores(self.forms[body.outputs[0]], "the result")

    @property
    def product(self) -> Product:
        return next(iter(self.products.values()))[0]

    def follow(self, step: Step) -> list[Form]:
        forms = [self.forms.get(atom) for atom in step.reads]
        if not step.blocks:
            if (moved := _moved(step, forms)) is not None:
                return moved
            form = _sum(step, forms) or _scaled(step, forms) or _square(step, forms)
            if form := form or self.multiply(step, forms):
                return [form]

        if any(form is Part.RIDGE or form is Part.BOTH for form in forms):
            return [self.combine(step, forms)] * len(step.outputs)
        for form in filter(None, forms):
            self.use_as_scores(form, f"`{step.name}`")
        return [Part.ROWS] * len(step.outputs)

    def multiply(self, step: Step, forms: list[Form | None]) -> Form | None:
        varying = [i for i, form in enumerate(forms) if form is not None]
        scaled = as_scaled(forms[varying[0]])
        if step.name not in MATRIX_PRODUCTS or len(varying) > 1 or scaled is None:
            return None
        if scaled.factors is None:
            raise Refusal("x is rescaled before the product; scale the matrix instead")
        if step.outputs[0].aval.dtype.itemsize < step.inputs[varying[0]].aval.dtype.itemsize:
            raise Refusal("the product is rounded to a narrower type")
        product = read_product(step, varying[0], scaled.positions, self.makers)
        self.products[step.outputs[0]] = product, scaled.factors
        if product.matrix != self.product.matrix:
            raise Refusal("x is multiplied by more than one matrix")
        if not np.array_equal(product.columns, self.product.columns):
            raise Refusal("the matrix multiplies more than one part of x")
        positions = product.arrange(np.arange(step.outputs[0].aval.size))
        scores = Affine(Term(1, positions), None)
        if not scaled.factors:
            return scores
        self.use_as_scores(scores, step.name)
        return Part.ROWS

    def combine(self, step: Step, forms: list[Form | None]) -> Part:
        """The form of a step that reads a ridge term, and so must be linear."""
        varying = [i for i, form in enumerate(forms) if form is not None]
        linear = varying if step.name in PRODUCTS and len(varying) == 1 else linear_inputs(step)
        if not set(varying) <= set(linear):
            raise Refusal(f"squares of x pass through `{step.name}`, so they are not a ridge term")
        for form in filter(None, forms):
            if not isinstance(form, Part):
                self.use_as_scores(form, f"`{step.name}`")
        pure = step.name != "gather" and all(forms[i] is Part.RIDGE for i in linear)
        return Part.RIDGE if pure else Part.BOTH  # A gather may fill in a constant.

    def use_as_scores(self, form: Form, where: str) -> None:
        """Check that `form` depends on x only through the scores, and note its intercepts."""
        if form is Part.ROWS:
            return
        if not isinstance(form, Affine) or form.product is None:
            raise Refusal(
                f"x reaches {where} directly, and not through a constant matrix, "
                "an intercept or a ridge term"
            )
        if form.x and form.x.sign != form.product.sign:
            raise Refusal("the intercept is subtracted from the product, not added to it")
        count = self.product.columns.shape[1]
        outputs = form.product.positions % count
        picks = form.x.positions if form.x else -1
        found = np.full(count, -2)
        found[outputs] = picks
        if np.any(found[outputs] != picks):
            raise Refusal("the entries of x that are added to the product differ from row to row")
        for output, pick in enumerate(found.tolist()):
            if pick != -2 and self.intercepts.setdefault(output, pick) != pick:
                raise Refusal("the product is used with different intercepts, or with and without")


def _moved(step: Step, forms: list[Form | None]) -> list[Form] | None:
    """Steps that rearrange one array, or join plain entries of x."""
    first = forms[0]
    if len(forms) > 1:
        parts = [as_scaled(form) for form in forms]
        plain = [part.positions for part in parts if part and part.factors == ()]
        moved = move(step, plain) if len(plain) == len(forms) else None
        return None if moved is None else [Affine(None, Term(1, out)) for out in moved]
    if isinstance(first, Scaled):
        moved = move(step, [first.positions])
        return None if moved is None else [Scaled(out, first.factors) for out in moved]
    if not isinstance(first, Affine):
        return None
    terms: list[list[Term | None]] = []
    for term in (first.product, first.x):
        if term is None:
            terms.append([None] * len(step.outputs))
        elif (moved := move(step, [term.positions])) is not None:
            terms.append([Term(term.sign, out) for out in moved])
        else:
            return None
    return [Affine(product, x, first.shifted) for product, x in zip(*terms, strict=True)]


def _sum(step: Step, forms: list[Form | None]) -> Affine | None:
    """Sums with at most one term from the product and one from x."""
    signs = {"add": (1, 1), "sub": (1, -1), "neg": (-1,)}.get(step.name)
    if signs is None:
        return None
    shape, shifted = step.outputs[0].aval.shape, False
    terms: list[Term | None] = [None, None]
    for sign, form in zip(signs, forms, strict=True):
        form = form or Affine(None, None, shifted=True)
        if not isinstance(form, Affine):
            return None
        shifted |= form.shifted
        for i, term in enumerate((form.product, form.x)):
            if term and terms[i]:
                return None
            if term:
                terms[i] = Term(sign * term.sign, np.broadcast_to(term.positions, shape))
    return Affine(terms[0], terms[1], shifted)


def _scaled(step: Step, forms: list[Form | None]) -> Scaled | None:
    """Entries of x times, or divided by, constants."""
    if step.name not in ("mul", "div") or all(forms):
        return None
    side = 0 if forms[0] else 1
    scaled = as_scaled(forms[side])
    if scaled is None or (step.name, side) == ("div", 1):
        return None
    scalar = scaled.factors is not None and not step.inputs[1 - side].aval.shape
    return Scaled(
        np.broadcast_to(scaled.positions, step.outputs[0].aval.shape),
        (*(scaled.factors or ()), step) if scalar else None,
    )


def _square(step: Step, forms: list[Form | None]) -> Part | None:
    """Products in which each entry of x meets only itself."""
    left, right = as_scaled(forms[0]), as_scaled(forms[-1])
    if left and is_square(step):
        return Part.RIDGE
    if not left or not right or step.name not in ("mul", "dot_general"):
        return None
    one, other = left.positions, right.positions
    if step.name == "dot_general":
        contracted, batch = step.params["dimension_numbers"]
        axes, other_axes = ((*b, *c) for b, c in zip(batch, contracted, strict=True))
        if not one.ndim == other.ndim == len(axes):
            return None
        one, other = one.transpose(axes), other.transpose(other_axes)
    return Part.RIDGE if np.all(one == other) else None
