"""Which columns the next round works on, and how much room they need.

The set keeps its active columns, and fills up with those nearest to entering. Columns that are
dropped can come back, so progress is not assured by itself. When progress stops nothing more is
dropped, and a set that only grows must end as the right one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._arrays import Array, bucket, either, gathered, is_concrete
from pdncg_jax._penalties.smoothing import unresisted_at_zero
from pdncg_jax._solver.certificate import dual_variable
from pdncg_jax._solver.rounds.setup import Setup
from pdncg_jax._solver.separable import opening
from pdncg_jax._solver.state import Control, History, Iterate, first_control
from pdncg_jax._solver.status import RUNNING, Status
from pdncg_jax._staging import brief_piece

FIRST = 128  # the least capacity, unless the whole matrix is smaller
FILLED = 1024  # up to this capacity, padding costs a sparse set as much as columns do
ACTIVE = 2.0  # a block this many times its mu stays in the set
CROWDED = 5.0  # or this many, if that spares a dense set from growing
SEED = 3.0  # a block enters at this many times its mu
PATIENCE = 12  # rounds without progress in all, after which no column is dropped
PATIENCE_IN_A_ROW = 3
DEPTH = 16  # how far down their ranking dense columns are drawn from, in places to fill


class WorkingSet(NamedTuple):
    """Arrays of a fixed capacity. The iterate is zero outside the set."""

    columns: Array  # rising, and then padding that is out of range
    iterate: Iterate
    penalty: Any = None
    pinned: Array = None  # padding, infinite weights, and groups that are not wholly in the set
    metric: Array = None
    l2: Array | None = None
    tilt: Array | None = None


class Tally(NamedTuple):
    """What the rounds of one lane have shown."""

    rounds: Array
    idle: Array  # rounds that lowered neither the objective nor the smoothing
    idle_in_a_row: Array
    stalls: Array  # rounds that ended with no proof and no column to add
    shortfalls: Array  # rounds in which CG fell short
    least_objective: Array
    least_level: Array
    gap: Array  # in the objective's units
    gain: Array  # of the last round


class Search(NamedTuple):
    turn: Array  # of the lane being solved
    tally: Tally
    control: Control
    history: History | None
    gradient: Array  # of the loss, as the last screening found it
    cold: Array  # the iterate is yet to be taken from the start
    room: Array  # the columns that the next set needs
    reselect: Array  # whether there must be a next set
    rebuild: Array  # or at least a new preconditioner
    pauses: Array  # the error at which a round hands back: if its steps are cheap, and if not


def ladder(setup: Setup, rows: int, short: bool) -> list[int]:
    """The capacities that a set can have, ending with the whole matrix.

    Each is compiled, and under `jit` even those that are never reached, so there it is `short`.
    Steps on a large sparse set cost its entries, not its capacity.
    """
    total = setup.total
    if short and setup.dense:
        sizes = [FIRST << k for k in range(5) if FIRST << k <= max(3 * rows, FIRST)]
    elif short:
        sizes = [2 * FIRST, *(FILLED << 3 * k for k in range(8))]
    else:
        fine = {bucket(FIRST * k, 2) for k in range(1, 9)} | {3 << k for k in range(9, 30)}
        sizes = sorted(fine | {1 << k for k in range(11, 31)})
        if not setup.dense:
            sizes = [size for size in sizes if size <= FILLED] + [2**11, 2**13]
            sizes += [1 << k for k in range(15, 31)]
    return [size for size in sizes if size * (1.5 if short else 1.1) <= total] + [total]


def no_columns(setup: Setup) -> WorkingSet:
    iterate = Iterate.of(setup.penalty, *np.zeros((5, 0), setup.dtype))
    return WorkingSet(np.zeros(0, np.int32), iterate)


def widened(setup: Setup, chosen: WorkingSet, capacity: int) -> WorkingSet:
    """The same columns with more padding. Only `choose` can make use of it."""
    extra = capacity - len(chosen.columns)
    xp = np if is_concrete(setup) else jnp
    columns, iterate = jax.device_get(chosen[:2]) if xp is np else chosen[:2]
    columns = xp.pad(columns, (0, extra), constant_values=setup.total)
    return WorkingSet(columns, jax.tree.map(lambda a: xp.pad(a, (0, extra * setup.width)), iterate))


def _scores(setup: Setup, search: Search, chosen: WorkingSet) -> tuple[Array, Array]:
    """How far each column is from optimal at zero, in its own units, and whether it is wholly in.

    A column that must be in the next set scores infinity.
    """
    penalty = setup.lanes.at(search.turn, setup.penalty)[0]
    force, needed = unresisted_at_zero(penalty, search.gradient), penalty.tau == 0
    excess = penalty.norm(force) - penalty.tau
    if box := penalty.box:  # a column can be left out if a bound at zero may hold it there
        needed = jnp.where(box.touches(0), (box.lower > 0) | (box.upper < 0), needed)
        needed = penalty.norm(needed.astype(setup.dtype)) > 0
        excess -= abs(search.gradient - force) if penalty.scalar_blocks else 0
    excess *= setup.unit
    largest = jnp.finfo(setup.dtype).max
    excess = jnp.where(jnp.isinf(penalty.tau), -jnp.inf, jnp.fmin(excess, largest))
    needed |= search.cold & (setup.start != 0)
    score = jnp.where(needed, jnp.inf, excess).reshape(-1, setup.width).max(axis=1)
    inside = jnp.zeros(len(excess), bool)
    if chosen.pinned is None:
        return score, excess > 0
    inside = inside.at[setup.coordinates(chosen.columns)].set(~chosen.pinned, mode="drop")
    score = score.at[chosen.columns].max(_stays(setup, search, chosen), mode="drop")
    return score, ((excess > 0) | needed) & ~inside


def _stays(setup: Setup, search: Search, chosen: WorkingSet) -> Array:
    """Infinity for each column that stands out from its smoothing."""
    control, tally, penalty = search.control, search.tally, chosen.penalty
    size = penalty.norm(chosen.iterate.x)
    ratio = size / jnp.maximum(
        control.level * lax.rsqrt(penalty.blockwise(chosen.metric)), setup.mu
    )
    crowded = setup.dense & (8 * jnp.sum(ratio > ACTIVE) > 5 * len(ratio))
    smoothing = (control.polish == 0) & ((tally.rounds > 0) | setup.smoothed)
    active = jnp.where(smoothing, ratio > jnp.where(crowded, CROWDED, ACTIVE), size > 0)
    active |= (tally.idle >= PATIENCE) | (tally.idle_in_a_row >= PATIENCE_IN_A_ROW)
    active &= ~chosen.pinned
    return jnp.where(active.reshape(-1, setup.width).any(axis=1), jnp.inf, -jnp.inf).astype(
        size.dtype
    )


def surveyed(setup: Setup, search: Search, chosen: WorkingSet, finished: Array) -> Search:
    """Decide whether the set must change, and how much room that takes.

    `finished` says that the last round has done all that it could on the present set.
    """
    if len(chosen.columns) == setup.total or setup.total <= FIRST:  # there is nothing to choose
        room, pauses = jnp.int32(setup.total), jnp.zeros(2, setup.dtype)
        return search._replace(room=room, reselect=search.cold, pauses=pauses)
    score, violating = _scores(setup, search, chosen)
    active, wanted, outside = jnp.sum(score == jnp.inf), jnp.sum(score > 0), jnp.sum(violating)
    room = active + jnp.minimum(wanted - active, jnp.maximum(active // 2, 16))
    if not setup.penalty.scalar_blocks:  # one group must enter, however large
        best = jnp.argmax(jnp.where(violating, jnp.repeat(score, setup.width), -jnp.inf))
        room = jnp.maximum(room, active + jnp.round(1 / setup.penalty.share[best]).astype(int))
    if setup.dense:  # of a tall and narrow matrix, most would enter in the end
        tall = (setup.rows >= 2 * setup.columns) & (setup.columns <= 4 * FIRST)
        room = jnp.where(tall & (setup.columns <= 2 * wanted), setup.total, room)
    else:  # columns are cheap beside a pass over the matrix
        cheap = jnp.maximum(jnp.minimum(setup.columns // 16, setup.rows // 4), FILLED).astype(int)
        room = jnp.maximum(room, jnp.minimum(wanted * 6 // 5 + 32, jnp.maximum(cheap, 3 * active)))

    count, reselect = jnp.sum(chosen.columns < setup.columns), search.cold | (outside > 0)
    if setup.smoothed:  # smoothing leaves nothing zero
        everything = finished & (outside <= count // 10)
        room, reselect = jnp.where(everything, setup.total, room), reselect | everything
    return search._replace(
        room=jnp.where(reselect, jnp.minimum(room, setup.total), 0).astype(np.int32),
        reselect=reselect,
        rebuild=search.rebuild | reselect,
        pauses=_pauses(search.tally, outside // setup.width, count).astype(setup.dtype),
    )


def _pauses(tally: Tally, outside: Array, count: Array) -> Array:
    """While many columns wait outside, solving this set accurately would be wasted.

    Where steps cost more than a screening, that is always worth checking.
    """
    share = jnp.stack([0.01 * (10 * outside > count), 0.003]) * jnp.where(outside > 0, 1, 0.01)
    most = share * tally.gap
    # The gap is loose. Once rounds gain little, the smoothing is what holds them back.
    return jnp.clip(0.3 * tally.gain, 0.1 ** (1 + tally.idle) * most, most)


@brief_piece
def choose(setup: Setup, search: Search, chosen: WorkingSet) -> tuple[Search, WorkingSet]:
    """The next set, of the capacity of `chosen`, and the search as it stands on that set."""
    capacity = len(chosen.columns)
    columns = jnp.arange(capacity, dtype=np.int32)
    if capacity < setup.total:
        count = search.room if capacity > FILLED and not setup.dense else capacity
        score = _scores(setup, search, restricted(setup, search, chosen))[0]
        columns = _best(setup, score, capacity, count)
    new = restricted(setup, search, WorkingSet(columns, chosen.iterate))
    new = new._replace(iterate=_moved(setup, search, chosen, new))
    control = restarted(search.control)
    return opened(setup, search._replace(control=control, cold=jnp.bool_(False)), new)


def _best(setup: Setup, score: Array, capacity: int, count: Any) -> Array:
    """The `count` best columns, in rising order.

    The very best dense ones are often near copies of one another, of which one would do. So they
    are drawn ever more thinly down the ranking of the violators.
    """
    top = jnp.max(jnp.where(jnp.isfinite(score), abs(score), 0))
    keys = (score / jnp.where(top > 0, top, 1)).astype(np.float32)
    places = jnp.arange(capacity, dtype=np.int32)
    varied = setup.dense and setup.penalty.scalar_blocks
    keys, ranked = lax.top_k(keys, min(DEPTH * capacity // 2, len(keys)) if varied else capacity)
    if varied:
        kept = jnp.sum(keys == jnp.inf)
        skipped = jnp.minimum(jnp.sum(keys > 0), kept + DEPTH * (capacity - kept)) - capacity
        along = jnp.maximum(places - kept, 0) / jnp.maximum(capacity - kept - 1, 1)
        drawn = places + (jnp.maximum(skipped, 0) * along**3).astype(np.int32)
        keys, ranked = keys[drawn], ranked[drawn]
    return jnp.sort(jnp.where((places < count) & (keys > -jnp.inf), ranked, setup.total))


def restricted(setup: Setup, search: Search, chosen: WorkingSet) -> WorkingSet:
    """The set with the present lane's penalty, and its share of the metric and the direct terms."""
    own, penalty = setup.coordinates(chosen.columns), setup.lanes.at(search.turn, setup.penalty)[0]
    if len(own) == len(setup.start):
        penalty, pinned = penalty.pinned()
        return WorkingSet(*chosen[:2], penalty, pinned, setup.metric, setup.l2, setup.tilt)
    penalty, pinned = penalty.restrict(own).pinned()
    direct = jax.tree.map(lambda array: gathered(array, own), (setup.l2, setup.tilt))
    return WorkingSet(*chosen[:2], penalty, pinned, gathered(setup.metric, own, 1), *direct)


def _moved(setup: Setup, search: Search, old: WorkingSet, new: WorkingSet) -> Iterate:
    """The iterate on a new set. Those that enter start on the side that they are pushed to."""
    control, penalty, own = search.control, new.penalty, setup.coordinates(new.columns)
    force = jnp.where(new.pinned | (search.tally.rounds == 0), 0, gathered(search.gradient, own))
    start = jnp.where(search.cold, gathered(setup.start, own), 0)
    y = dual_variable(penalty, start, force, 0 * setup.mu)
    mu = jnp.maximum(control.level * gathered(setup.unit, own), setup.mu)
    seed = SEED * mu * y
    if setup.smoothed:  # where it would rest, were the others to hold still
        seed /= jnp.maximum(SEED * jnp.sqrt(jnp.maximum(1 - penalty.inner(y, y), 0)), 1)
    seed = jnp.where(search.cold, start, penalty.clip(seed))
    x = jnp.where((control.polish > 0) & ~search.cold, 0, seed)
    entering = Iterate.of(penalty, x, y, seed, y, start)

    size = len(own)
    places = jnp.full(len(setup.start), size, np.int32)
    places = places.at[setup.coordinates(old.columns)].set(
        np.arange(size, dtype=np.int32), mode="drop"
    )
    places = jnp.where(search.cold, size, gathered(places, own, size))
    return jax.tree.map(lambda a, b: jnp.where(places < size, a[places], b), old.iterate, entering)


def restarted(control: Control) -> Control:
    """The control for a round that starts afresh, at the smoothing that the last one reached."""
    fresh = first_control(control.level, control.polish, 0, True, control.level.dtype)
    return fresh._replace(steps=control.steps, damping=control.damping, rising=control.rising)


def opened(setup: Setup, search: Search, chosen: WorkingSet) -> tuple[Search, WorkingSet]:
    """Ready for a round. The first of a lane chooses its smoothing by the gradient."""
    iterate = jax.tree.map(lambda array: jnp.where(chosen.pinned, 0, array), chosen.iterate)
    gradient = gathered(search.gradient, setup.coordinates(chosen.columns))
    gradient = jnp.where(chosen.pinned, 0, gradient)
    level, polish = opening(chosen.penalty, iterate.x, gradient, chosen.metric, setup.mu)
    valid = setup.lanes.at(search.turn, setup.penalty)[1]
    first = first_control(level, polish, 0, True, setup.dtype)
    status = jnp.where(valid, RUNNING, Status.INVALID_INPUT).astype(np.int32)
    first = first._replace(status=status, steps=search.control.steps)
    control = either(search.tally.rounds == 0, first, search.control)
    everything = jnp.sum(chosen.columns < setup.columns) == setup.columns
    search = search._replace(control=control, pauses=jnp.where(everything, 0, search.pauses))
    return search, chosen._replace(iterate=iterate._replace(best_x=iterate.x))
