"""All that recognition learns from a program's structure, which is worked out once."""

import logging
from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from pdncg_jax._compat import ShapedArray
from pdncg_jax._tracing.fingerprint import Atom, Block, Program, Var, block
from pdncg_jax._tracing.recognition.cutting import Cutter
from pdncg_jax._tracing.recognition.flow import Flow, Part, QuadraticForm
from pdncg_jax._tracing.recognition.forms import Term
from pdncg_jax._tracing.recognition.positions import Refusal
from pdncg_jax._tracing.recognition.separable import is_separable

_log = logging.getLogger("pdncg_jax.tracing")


class Placed(NamedTuple):
    """A term, and where it lies in the whole matrix. What only the data can tell is None."""

    term: Term
    start: int
    columns: np.ndarray | None
    factors: np.ndarray | None


class Recipe(NamedTuple):
    """Its programs read the leaves of the original."""

    terms: tuple[Placed, ...]
    shape: tuple[int, int]  # of the whole matrix, less an intercept
    parts: Block  # computes the arrays of the terms' matrices
    sources: Program  # computes what the terms multiply
    kinds: Part
    direct: Program  # the linear and ridge terms, plus a constant
    outputs: int = 1
    order: np.ndarray | None = None
    as_stored: bool = False  # the first term's matrix is the whole
    intercept: bool = False
    rows: Program | None = None
    separable: bool = False
    gain: Var | None = None  # a leaf of `rows`: the factor that all of x has, if not 1
    offsets: tuple[Var, ...] = ()  # its other new leaves
    at_zero: Program | None = None  # which computes those, at x = 0
    quadratic: QuadraticForm | None = (
        None  # instead of `rows`. `direct` then takes the product too.
    )


@lru_cache(maxsize=32)
def make_plan(program: Program) -> Recipe | str:
    """The plan for `program`, or the reason why it has none."""
    try:
        return _plan(program.body)
    except Refusal as refusal:
        _log.debug("No matrix was found in the loss: %s", refusal)
        return str(refusal)


def _plan(body: Block) -> Recipe:
    x, result = body.inputs[0].aval, body.outputs[0].aval
    if x.ndim != 1 or not jnp.issubdtype(x.dtype, jnp.floating):
        raise Refusal("x is not a real vector")
    if result.shape or not jnp.issubdtype(result.dtype, jnp.floating):
        raise Refusal("the loss is not a real scalar")
    flow = Flow(body)
    cutter = Cutter(body, flow)
    if flow.quadratics:
        if flow.uses or len(flow.quadratics) > 1:
            raise Refusal(
                "a quadratic form stands beside terms that are neither linear nor a ridge"
            )
        (form,) = flow.quadratics
        terms = _placed(flow, [(form.scores.terms[0], 0)], x.size)[0]
        direct = Program(cutter.given(form.scores.origin))
        return Recipe(
            terms, (x.size,) * 2, *_readers(body, terms), flow.parts, direct, quadratic=form
        )

    stacked, starts, height = _stacked(flow)
    if not any(term.matrix for term, _ in stacked):
        raise Refusal("x is never multiplied by a constant matrix")
    outputs = stacked[0][0].places.shape[1]
    if any(term.places.shape[1] != outputs for term, _ in stacked):
        raise Refusal("the products do not all have the same number of columns")
    order = _order_as_stored(flow, stacked, x.size)
    if as_stored := order is not None:
        terms, width = (Placed(stacked[0][0], 0, None, None),), len(stacked[0][0].places)
    else:
        (terms, order), width = _placed(flow, stacked, x.size), x.size // outputs
    scaled = as_stored and flow.picks(terms[0].term)[1].flat[0] != 1
    gain = cutter.new(ShapedArray((), x.dtype)) if scaled else None

    z = Var(0, ShapedArray((height, outputs) if outputs > 1 else (height,), x.dtype))
    rows = cutter.rows(z, starts, gain)
    separable, bare = is_separable(rows), bare_rows(terms)
    if not separable and bare > 1:  # one may be an intercept
        raise Refusal("entries of x are coupled without passing through a constant matrix")
    return Recipe(
        terms,
        (height, width),
        *_readers(body, terms),
        flow.parts,
        Program(cutter.direct()),
        outputs=outputs,
        order=None if order is None or np.array_equal(order, np.arange(x.size)) else order,
        as_stored=as_stored,
        intercept=as_stored and len(stacked) > 1,
        rows=Program(rows),
        separable=separable,
        gain=gain,
        offsets=tuple(cutter.at_zero.values()),
        at_zero=Program(block(body.inputs, body.steps, cutter.at_zero)),
    )


def bare_rows(terms: tuple[Placed, ...]) -> int:
    """How many of the scores pass through no matrix."""
    covered = {own.start for own in terms if own.term.matrix}
    return sum({t.start: len(t.term.places) for t in terms if t.start not in covered}.values())


def _readers(body: Block, terms: tuple[Placed, ...]) -> tuple[Block, Program]:
    parts = [part for own in terms if own.term.matrix for part in own.term.matrix.parts]
    sources = [own.term.source for own in terms]
    return block((), body.steps, parts), Program(block(body.inputs, body.steps, sources))


def _stacked(flow: Flow) -> tuple[list[tuple[Term, int]], dict[Atom, int], int]:
    """Each term with its first row, each use's first row, and the count of rows."""
    terms, starts, height = [], {}, 0
    blocks: dict[tuple, int] = {}
    for atom, scores in flow.uses.items():
        key = tuple((t.matrix, *(a.tobytes() for a in flow.picks(t))) for t in scores.terms)
        if key not in blocks:
            terms += [(term, height) for term in scores.terms]
            blocks[key], height = height, height + scores.shape[0]
        starts[atom] = blocks[key]
    return terms, starts, height


def _order_as_stored(flow: Flow, terms: list[tuple[Term, int]], size: int) -> np.ndarray | None:
    """The order of x in which the scores are one matrix times it, plus an intercept, if any is."""
    (first, _), *rest = terms
    if not first.matrix or len(rest) > 1 or any(term.matrix or start for term, start in rest):
        return None
    positions, factors = zip(*(flow.picks(term) for term, _ in terms), strict=True)
    if any(np.any(own != factors[0].flat[0]) for own in factors):
        return None
    if any(np.any(own != own[0]) for own in positions[1:]):
        return None
    order = np.vstack([positions[0], *(own[:1] for own in positions[1:])]).ravel()
    return order if np.array_equal(np.sort(order), np.arange(size)) else None


def _placed(
    flow: Flow, terms: list[tuple[Term, int]], size: int
) -> tuple[tuple[Placed, ...], np.ndarray | None]:
    """The terms' columns, and the order of x that makes a row of it for each column."""
    positions, factors = zip(*(flow.picks(term) for term, _ in terms), strict=True)
    columns, order = [own[:, 0] if own.max() < size else None for own in positions], None
    if positions[0].shape[1] > 1:
        table, places = np.unique(np.vstack(positions), axis=0, return_inverse=True)
        alike = all(np.all(own == own[:, :1]) for own in factors)
        if not (alike and np.array_equal(np.sort(order := table.ravel()), np.arange(size))):
            raise Refusal("the columns of the product take or scale the entries of x differently")
        columns = list(np.split(places.ravel(), np.cumsum([len(own) for own in positions])[:-1]))
    signs = [own[:, 0] if np.all(abs(own) == 1) else None for own in factors]
    every = zip(terms, columns, signs, strict=True)
    return tuple(Placed(*term, own, sign) for term, own, sign in every), order
