"""The loss on a working set, in the layout and with the preconditioner that suit it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._arrays import Array, namespace, resident
from pdncg_jax._compat import is_tracer
from pdncg_jax._losses.expansion import exact_gram, expand
from pdncg_jax._losses.model import Model, Quadratic, is_estimated
from pdncg_jax._matrices.operators import Identity
from pdncg_jax._matrices.stores import Part, Store
from pdncg_jax._newton.preconditioners import (
    Clusters,
    Either,
    Gram,
    Jacobi,
    Multifrontal,
    ShortSide,
)
from pdncg_jax._newton.probing import BLOCK, Probed
from pdncg_jax._solver.rounds.setup import Setup
from pdncg_jax._solver.rounds.working_set import Search, WorkingSet
from pdncg_jax._solver.state import Linearisation, State, Task
from pdncg_jax._staging import known, piece, when

LARGEST = 4096  # the widest dense set whose Gram matrix is factorised
LARGEST_SPARSE = 2048  # and the widest sparse one, once CG has kept falling short
SMALL = 512  # up to this width, a factor is not worth putting off
NARROW = 256  # up to this width, a sparse set goes from the diagonal straight to a factor
TINY = 64  # and up to this, it begins with one
PLAN_REACH = 16  # a matrix may be taken whole once a set would hold one column in so many
PLAN_FLOPS = 10**6  # for each column
FIRST_FLOPS = 2000  # for each entry, before CG has fallen short
STUCK = 4  # shortfalls of CG, of which a changing Hessian may excuse two
NEGLIGIBLE = 3e-3  # the share of the curvature that light rows hold
DIAGONAL, CLUSTERS, CHOLESKY = range(3)


class Subproblem(NamedTuple):
    """What lasts as long as the set and its preconditioner do."""

    part: Part
    preconditioner: Any
    limit: Array  # of CG iterations, before something stronger is called for
    renewable: Array  # whether another round could bring a better preconditioner
    lean: Array = False  # whether CG leaves out the light rows


def may_dissect(store: Store, setup: Setup, capacity: int) -> bool:
    """Whether a sparse factor of the whole matrix could beat a set of this capacity."""
    large = capacity > NARROW and PLAN_REACH * capacity >= setup.total
    return large and not (store.dense or setup.outputs)


def plan_instead(store: Store, setup: Setup, capacity: int, shortfalls: int) -> Any:
    """The plan for that factor, if it costs less than the set's dense one and than CG.

    Most matrices need none, so the search is thorough only once CG has fallen short. Each further
    shortfall shows that CG costs more.
    """
    most = min(capacity**3 / 3, PLAN_FLOPS * setup.total)
    return resident(store.plan(most, FIRST_FLOPS * 4.0**shortfalls, shortfalls > 0))


def subproblem(
    store: Store,
    rows: Any,
    setup: Setup,
    search: Search,
    chosen: WorkingSet,
    curvature: Array,
    plan: Any,
) -> Subproblem:
    quadratic, size = setup.quadratic, len(chosen.columns)
    part = store.restrict(chosen.columns, quadratic and plan is None and not setup.coupled)
    shortfalls, curvature = known(search.tally.shortfalls), part.read(curvature)
    weights = curvature.clip(0).reshape(len(curvature), -1)
    limit = max(size // 32, 10) * (1 + shortfalls // STUCK)

    def gram(part: Part) -> Gram:
        """Of coupled rows, an estimate is far cheaper, and serves for as long as CG copes."""
        if setup.outputs or not is_estimated(rows):
            return Gram(part.gram(weights))

        def exact() -> Array:
            return exact_gram(chosen.iterate.x, part.operator, rows)

        return Gram(when(quadratic or shortfalls >= STUCK, exact, lambda: part.gram(weights)))

    if plan is not None:
        return Subproblem(part.laid_out(None), Multifrontal(plan), limit, False)
    if not store.dense:
        return _sparse(part, setup, chosen, weights, gram, shortfalls, limit)

    height, dtype = store.shape[0], setup.dtype
    wide = size > 2 * height and height <= LARGEST and not setup.outputs
    if wide and (size > LARGEST or (setup.smoothed and size == setup.total)):
        return Subproblem(part, ShortSide.unmeasured(height, chosen.metric), limit, False)
    if size <= LARGEST:
        return Subproblem(part, gram(part), limit, not quadratic)
    members, block = np.arange(BLOCK, dtype=np.int32), np.zeros((BLOCK, BLOCK), dtype)
    return Subproblem(part, Probed(chosen.metric, members, block), BLOCK // 16, False)


def _kind(size: int, cost: Array, shortfalls: Array, quadratic: bool) -> tuple[Array, Array]:
    """The preconditioner for a sparse set, and whether clusters are only of its rare columns.

    `cost` is that of the Gram matrix. Rows of two or three entries leave little to factorise.
    """
    xp, stuck = namespace(cost, shortfalls), shortfalls >= STUCK - 2 * quadratic
    cheap = (size <= xp.where(cost <= 3, NARROW, 1024)) & (cost <= 40)
    stuck |= (size <= NARROW) & (shortfalls > 0)
    factorise = cheap | (stuck & (size <= LARGEST_SPARSE) & (cost < np.inf))
    rare = cost > xp.where(stuck, 64, 16)
    return xp.where(
        factorise, CHOLESKY, xp.where(rare & (shortfalls == 0), DIAGONAL, CLUSTERS)
    ), rare


def _sparse(
    part: Part,
    setup: Setup,
    chosen: WorkingSet,
    weights: Array,
    gram: Callable[[Part], Gram],
    shortfalls: Array,
    limit: Array,
) -> Subproblem:
    quadratic = setup.quadratic
    size, width, cost = len(chosen.columns), setup.width, known(part.cost)
    if size <= TINY:
        part = part.laid_out(None)
        return Subproblem(part, gram(part), limit, not quadratic)
    (kind, rare), xp = _kind(size, cost, shortfalls, quadratic), namespace(cost, shortfalls)
    every_row = quadratic or setup.coupled
    lean = (kind == DIAGONAL) & (not every_row)
    light = None if every_row or not (is_tracer(lean) or lean) else _light_rows(weights, lean)
    part = part.laid_out(light)

    def clusters() -> Clusters:
        support = part.read(chosen.iterate.x).reshape(size, width).any(axis=1)
        members, blocks = part.clusters(weights, support, rare)
        own = namespace(members)
        members = own.hstack([members * width + k for k in range(width)])
        return Clusters(members, own.tile(blocks, width), rare)

    options: list[Any] = [Jacobi, clusters if size > NARROW else Jacobi]
    options += [lambda: gram(part)] * (size <= LARGEST_SPARSE)
    final, final_rare = _kind(size, cost, STUCK + 0 * shortfalls, quadratic)
    ages = (not quadratic) & ((kind != CLUSTERS) | ~rare | (shortfalls < STUCK))
    limit = xp.where(kind == CHOLESKY, limit, xp.where(kind == DIAGONAL, 40, 200))
    renewable = ages | (final != kind) | (final_rare != rare)
    return Subproblem(part, _one_of(kind, options), limit, renewable, lean)


def _one_of(kind: Array, options: Sequence[Callable[[], Any]]) -> Any:
    """Build only the option that is wanted. If that is traced, the others are left as zeros."""
    if not is_tracer(kind):
        return options[int(kind)]()

    def built(wanted: Array, build: Callable[[], Any]) -> Any:
        shapes = jax.eval_shape(build)
        return lax.cond(wanted, build, lambda: jax.tree.map(jnp.zeros_like, shapes))

    return Either(kind, tuple(built(kind == k, build) for k, build in enumerate(options)))


@piece
def _light_rows(weights: Array, wanted: Array) -> Array:
    """The rows that together hold a negligible share of the curvature, if they are many."""
    own = weights.sum(axis=1)
    share = own / own.sum()
    grade = jnp.clip(-4 * jnp.log2(share), 0, 255).astype(np.int32)  # in quarters of an octave
    below = lax.cumsum(jnp.zeros(256, own.dtype).at[grade].add(share), reverse=True)
    light = below[grade] <= NEGLIGIBLE
    return wanted & light & (5 * light.sum() > len(light))


def posed(
    sub: Subproblem, rows: Any, setup: Setup, search: Search, chosen: WorkingSet
) -> tuple[Task, State]:
    """One round for the compiled loop. A quadratic is held as its expansion at the start."""
    part, preconditioner, x, outputs = sub.part, sub.preconditioner, chosen.iterate.x, setup.outputs
    strong: Array = True
    whole = setup.dense and isinstance(preconditioner, Gram)  # the Hessian, so no rows are needed
    expanded = setup.quadratic and (whole or not setup.coupled)
    if expanded:
        x = part.read(x)
        here = expand(part.push(x.reshape(-1, *outputs)), rows)
    if not expanded:
        model = Model(part.operator, rows, None, outputs, not setup.coupled, setup.user_defined)
    elif whole:
        slope = part.pull(here.slope)
        outer = Quadratic(
            here.value, slope, preconditioner.blocks, x.reshape(slope.shape), full=True
        )
        model = Model(Identity(), outer, None, outputs)
        strong = (len(chosen.columns) <= SMALL) | (known(search.tally.shortfalls) > 0)
    else:
        outer = Quadratic(here.value, *map(part.on_rows, (here.slope, here.curvature, here.z)))
        model = Model(part.operator, outer, None, outputs, by_row=True)
    model = replace(model, l2=chosen.l2, tilt=chosen.tilt)

    def scalar(value: Any, dtype: Any) -> Array:
        return namespace(value).asarray(value, dtype)

    pauses, costly = known(search.pauses), known(part.costly)
    pause = namespace(pauses, costly).where(costly, pauses[1], pauses[0])
    settings = setup.mu, setup.tol, setup.at_zero, pause, scalar(sub.renewable, bool)
    task = Task(model, chosen.penalty, chosen.pinned, chosen.metric, *settings)
    strong = scalar(strong, bool)
    control = search.control._replace(
        limit=scalar(sub.limit, np.int32), strong=strong, stale=strong
    )
    return task, State(
        chosen.iterate,
        control,
        Linearisation(x, x, x, chosen.metric),
        preconditioner,
        search.history,
    )
