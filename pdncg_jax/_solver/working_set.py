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

from pdncg_jax._arrays import Array, Count, Flag, either, gathered, namespace
from pdncg_jax._penalties.smoothing import net_gradient_at_zero
from pdncg_jax._solver.costs import FACTORED
from pdncg_jax._solver.setup import Setup
from pdncg_jax._solver.state import JOIN, Control, History, Iterate, first_control
from pdncg_jax._staging import known

PAUSE = 0.12  # corrected steps hand back once their error is this share of the whole problem's
ROOMY = 0.2  # and this share of that, if the set has taken in every column that violates
FEW = 1 / 16  # a set that so few join is often the last, and so is a first one that holds all
LARGE = 300  # columns
# A block stays in the set if it is so many times its smoothing. The bar rises to leave room for
# other columns, rather than let the set grow. A large sparse set has room to spare.
BARS, SPARSE_BAR = (1.0, 1.4, 2.0, 3.0), 2.0
PATIENCE = 12  # rounds without progress in all, after which no column is dropped
PATIENCE_IN_A_ROW = 3
DEPTH = 32  # how far down their ranking dense columns are drawn from, in places to fill


class WorkingSet(NamedTuple):
    """Arrays of a fixed capacity. The iterate is zero outside the set."""

    columns: Array  # rising, and then padding that is out of range
    iterate: Iterate
    penalty: Any = None
    pinned: Any = None  # padding, infinite weights, and groups that are not wholly in the set
    metric: Any = None
    gradient: Any = None
    l2: Array | None = None
    linear_term: Array | None = None
    constant: Array | None = None  # what a concave penalty adds to its weighted norm


class Tally(NamedTuple):
    """What the rounds at one tau have shown."""

    rounds: Array
    idle: Array  # rounds that lowered neither the objective nor the smoothing
    idle_in_a_row: Array
    stalls: Array  # rounds that ended with no proof and no column to add
    shortfalls: Array  # rounds in which CG used up its iterations
    least_objective: Array
    least_level: Array
    gap: Array  # in the objective's units
    gain: Array  # of the last round
    softness: Array  # the share of its first curvature that the loss still has

    @classmethod
    def first(cls, gap: Array) -> "Tally":
        zero, far = jnp.int32(0), jnp.full_like(gap, jnp.inf)
        return cls(zero, zero, zero, zero, zero, far, far, gap, far, jnp.ones_like(gap))


class Pauses(NamedTuple):
    """The error at which each kind of step hands back, so that the other columns are looked at."""

    corrected: Array
    costly: Array  # the paper's steps, if they cost more than that look
    cheap: Array
    last: Array  # whether the set is likely to be the last

    @classmethod
    def never(cls, dtype: np.dtype) -> "Pauses":
        zero = jnp.zeros((), dtype)
        return cls(zero, zero, zero, jnp.bool_(True))


class Search(NamedTuple):
    turn: Array  # of the point of the path that is being solved
    drop: Array | None  # of its weights, under a concave penalty
    tally: Tally
    control: Control
    history: History | None
    gradient: Array  # of the loss, as the last screening found it
    cold: Array  # the iterate is yet to be taken from the start
    rebuild: Flag  # whether there must be a new preconditioner
    reselect: Flag  # or even a new set
    room: Array  # the columns that it needs
    size: Array  # the most that the present set may hold
    plan: Count  # which one is in force, if the program holds several
    outside: Array  # how many columns beyond the set violate optimality
    pauses: Pauses


def widened(setup: Setup, chosen: WorkingSet, capacity: int) -> WorkingSet:
    """The same columns with more padding. Only `choose` can make use of it."""
    columns, iterate = jax.tree.map(known, (chosen.columns, chosen.iterate._replace(pairs=())))
    xp, extra = namespace(columns), capacity - len(columns)

    def pad(array: Array, count: int, fill: int = 0) -> Array:
        return xp.concatenate([array, np.full(count, fill, array.dtype)])

    iterate = jax.tree.map(lambda array: pad(array, extra * setup.width), iterate)
    return WorkingSet(pad(columns, extra, setup.total), iterate)


def find_originals(setup: Setup, gradient: Array) -> Array | None:
    """Copies of a column have the same gradient, so a table of hashes finds most of them."""
    if not (setup.sets and setup.dense and setup.penalty.scalar_blocks) or setup.smoothed:
        return None
    sizes = jnp.abs(gradient)
    bits = lax.bitcast_convert_type((sizes / sizes.max()).astype(np.float32), np.uint32)
    places, size = jnp.arange(len(bits), dtype=np.int32), 8 * len(bits) + 1
    slots = (bits % size).astype(np.int32)
    first = jnp.full(size, len(bits), np.int32).at[slots].min(places)[slots]
    return jnp.where(bits[first] == bits, first, places)


def _waits(originals: Array, tally: Tally, excess: Array, slack: Array) -> Array:
    """A column stays out while its original violates as much, and the rounds make progress.

    Interior steps would share the weight among all copies, and so make the set many times larger.
    """
    copies = originals != jnp.arange(len(originals), dtype=np.int32)
    return copies & (excess <= excess[originals] + slack) & (tally.idle_in_a_row < 2)


def _scores(setup: Setup, search: Search, chosen: WorkingSet) -> tuple[Array, Array]:
    """How far each column is from optimal at zero, and which coordinates outside the set violate.

    A column that must be in the next set scores infinity.
    """
    penalty = setup.penalty_at(search.turn, search.drop)
    force, needed = net_gradient_at_zero(penalty, search.gradient), penalty.tau == 0
    excess = penalty.fine_norm(force) - penalty.tau
    if box := penalty.box:  # a column can be left out if a bound at zero may hold it there
        needed = jnp.where(box.touches(0), (box.lower > 0) | (box.upper < 0), needed)
        needed = penalty.norm(needed.astype(setup.dtype)) > 0
        excess -= abs(search.gradient - force) if penalty.scalar_blocks else 0
    limits, barred = jnp.finfo(setup.dtype), jnp.isinf(penalty.tau)
    if setup.originals is not None:
        slack = (setup.tol / 10 + 64 * limits.eps) * abs(force)  # too little to spoil the proof
        barred |= _waits(setup.originals, search.tally, excess, slack)
    excess *= lax.rsqrt(penalty.blockwise(setup.metric))
    excess = jnp.where(barred, -jnp.inf, jnp.fmin(excess, limits.max))
    needed |= search.cold & (setup.start != 0)
    score = jnp.where(needed, jnp.inf, excess).reshape(-1, setup.width).max(axis=1)
    if chosen.pinned is None:
        return score, excess > 0
    inside = setup.placed(~chosen.pinned, chosen.columns)
    score = score.at[chosen.columns].max(_stays(setup, search, chosen), mode="drop")
    return score, ((excess > 0) | needed) & ~inside


def _stays(setup: Setup, search: Search, chosen: WorkingSet) -> Array:
    """Infinity for each column that stands out from its smoothing."""
    control, tally, penalty = search.control, search.tally, chosen.penalty
    size = penalty.norm(chosen.iterate.x)
    curvature = tally.softness * penalty.blockwise(chosen.metric)
    mu = jnp.maximum(control.level * lax.rsqrt(curvature), setup.mu)
    smoothing = ((control.polish == 0) & (tally.rounds > 0)) | setup.smoothed
    bars = jnp.asarray(BARS, size.dtype) * (1 if penalty.scalar_blocks else 2)
    standing = jnp.sum(size > bars[:-1, None] * mu, axis=1, dtype=np.int32)
    crowded = standing + standing // _growth(search) > search.size * setup.width
    bar = jnp.where(setup.dense | (search.size <= FACTORED), bars[crowded.sum()], SPARSE_BAR)
    active = size > jnp.where(smoothing, bar * mu, 0)
    active |= (tally.idle >= PATIENCE) | (tally.idle_in_a_row >= PATIENCE_IN_A_ROW)
    active = (active & ~chosen.pinned).reshape(-1, setup.width).any(axis=1)
    return jnp.where(active, jnp.inf, -jnp.inf).astype(size.dtype)


def _growth(search: Search) -> Array:
    """The active columns for each new one that a set has room for. A large factor makes it dear."""
    return jnp.where((search.size > LARGE) & (search.size <= FACTORED), np.int32(3), np.int32(2))


def _with_margin(wanted: Array) -> Array:
    """So many sparse columns, and some that may come to violate once those have moved."""
    return wanted * 6 // 5 + 32


def surveyed(
    setup: Setup, search: Search, chosen: WorkingSet, finished: Array, cut: Array
) -> Search:
    """Decide whether the set must change, and how much room that takes.

    `finished` says that the last round has done all that it could on the present set. If its
    allowance `cut` it short, a set that may be the last is kept: what violates halfway says little.
    """
    if len(chosen.columns) == setup.total or not setup.sets:  # there is nothing to choose
        room, none = jnp.int32(setup.total), jnp.int32(0)
        search = search._replace(pauses=Pauses.never(setup.dtype))
        return search._replace(room=room, reselect=search.cold, outside=none)
    score, violating = _scores(setup, search, chosen)
    active, wanted = jnp.sum(score == jnp.inf), jnp.sum(score > 0)
    outside = jnp.sum(violating.reshape(-1, setup.width).any(axis=1), dtype=np.int32)
    room = active + jnp.minimum(wanted - active, jnp.maximum(active // _growth(search), 16))
    if not setup.penalty.scalar_blocks:  # one group must enter, however large
        best = jnp.argmax(jnp.where(violating, jnp.repeat(score, setup.width), -jnp.inf))
        room = jnp.maximum(room, active + jnp.round(1 / setup.penalty.share[best]).astype(int))
    if not setup.dense:  # columns are cheap beside a pass over the matrix
        most = jnp.maximum(setup.counts.spare, 3 * active)
        room = jnp.maximum(room, jnp.minimum(_with_margin(wanted), most))

    reselect: Any = search.cold | (outside > 0)
    count = jnp.sum(chosen.columns < setup.counts.columns)
    if setup.smoothed:  # smoothing leaves nothing zero
        everything = finished & (outside <= count // 10) & (search.size < setup.total)
        room, reselect = jnp.where(everything, setup.total, room), reselect | everything
    room = jnp.where(reselect, jnp.minimum(room, setup.total), 0).astype(np.int32)
    pauses = _pauses(search.tally, outside, count)
    if len(chosen.columns) > setup.total:
        pauses = either(search.size < setup.total, pauses, Pauses.never(setup.dtype))
    before = search.room, search.reselect, search.pauses
    room, reselect, pauses = either(cut & search.pauses.last, before, (room, reselect, pauses))
    rebuild = search.rebuild | reselect
    return search._replace(
        room=room, reselect=reselect, rebuild=rebuild, outside=outside, pauses=pauses
    )


def _pauses(tally: Tally, outside: Array, count: Array) -> Pauses:
    """While many columns wait outside a set of this `count`, solving it accurately is wasted."""

    def papers(share: Array | float) -> Array:
        """Their gap is loose. Once rounds gain little, the smoothing is what holds them back."""
        most = tally.gap * share * jnp.where(50 * outside > count, 1, 0.01)
        return jnp.clip(0.3 * tally.gain, 0.1 ** (1 + tally.idle) * most, most).astype(most.dtype)

    corrected = jnp.where(outside > 0, PAUSE * tally.gap, 0)
    cheap = papers(jnp.where(10 * outside > count, 0.01, 0))
    return Pauses(corrected, papers(0.003), cheap, last=outside <= FEW * count)


def choose(
    setup: Setup, search: Search, chosen: WorkingSet, most: Count
) -> tuple[Search, WorkingSet]:
    """The next set, of at `most` so many columns, and the search as it stands on that set."""
    capacity, size = len(chosen.columns), len(chosen.iterate.x)
    columns: Array
    columns, pauses = jnp.arange(capacity, dtype=np.int32), Pauses.never(setup.dtype)
    search = search._replace(size=jnp.asarray(most))
    if capacity != setup.total:
        score = _scores(setup, search, restricted(setup, search, chosen))[0]
        # A spare dense column costs no more than padding, but a sparse one costs its entries.
        wanted = jnp.sum(score > 0, dtype=np.int32)
        count = _with_margin(wanted) + wanted * (most <= FACTORED)
        count = jnp.minimum(most if setup.dense else jnp.maximum(count, search.room), most)
        share = jnp.where(wanted < count, ROOMY, 1)
        first = (search.tally.rounds == 0) & (search.outside <= most)
        some = search.pauses
        some = some._replace(corrected=share * some.corrected, last=some.last | first)
        best = _best(setup, score, capacity, count)
        everything: Any = capacity > setup.total and most == setup.total
        columns, pauses = either(everything, (columns, pauses), (best, some))

    # The columns that stay keep their place in the iterate, and the schedule starts the others.
    old, new = setup.coordinates(chosen.columns), setup.coordinates(columns)
    places = jnp.full(len(setup.start), size, np.int32)
    places = places.at[old].set(np.arange(size, dtype=np.int32), mode="drop")
    places = jnp.where(search.cold, size, gathered(places, new, size))
    iterate = jax.tree.map(lambda a: gathered(a, places), chosen.iterate._replace(pairs=()))
    x = jnp.where(search.cold, gathered(setup.start, new), iterate.x)
    iterate = iterate._replace(x=x, pairs=chosen.iterate.pairs)

    control = restarted(search.control)
    control = control._replace(pending=jnp.maximum(control.pending, JOIN))
    search = search._replace(control=control, cold=jnp.bool_(False), reselect=jnp.bool_(False))
    search = search._replace(pauses=pauses)
    return search, restricted(setup, search, WorkingSet(columns, iterate))


def _best(setup: Setup, score: Array, capacity: int, count: Array) -> Array:
    """The `count` best columns, in rising order."""
    top = jnp.max(jnp.where(jnp.isfinite(score), jnp.abs(score), 0))
    keys = (score / jnp.where(top > 0, top, 1)).astype(np.float32)
    if setup.dense and setup.penalty.scalar_blocks:
        return _varied(keys, capacity, count)
    # Bisecting for the least key that is taken costs far less than ranking them.
    bits = lax.bitcast_convert_type(keys, np.int32)
    ranks = jnp.where(bits < 0, ~bits, bits ^ np.int32(-(2**31))).astype(np.uint32)

    def raised(k: Array, least: Array) -> Array:
        trial = least | (np.uint32(2**31) >> k.astype(np.uint32))
        return jnp.where(jnp.sum(ranks >= trial, dtype=np.int32) >= count, trial, least)

    least = lax.fori_loop(0, 32, raised, jnp.uint32(0))
    above, tied = ranks > least, ranks == least
    taken = above | (tied & (jnp.cumsum(tied, dtype=np.int32) <= count - above.sum()))
    so_far = jnp.cumsum(taken & (keys > -jnp.inf), dtype=np.int32)
    return jnp.searchsorted(so_far, jnp.arange(1, capacity + 1, dtype=np.int32)).astype(np.int32)


def _varied(keys: Array, capacity: int, count: Array) -> Array:
    """The very best dense columns are often near copies of one another, of which one would do.

    So they are drawn ever more thinly down the ranking of the violators.
    """
    total, places = len(keys), jnp.arange(capacity, dtype=np.int32)
    # Asked for all of them, XLA would fall back on a far slower sort.
    keys, ranked = lax.top_k(keys, min(DEPTH * min(capacity, LARGE) // 2 + capacity, total - 1))
    kept, violators = jnp.sum(keys == jnp.inf), jnp.sum(keys > 0)
    depth = jnp.minimum(kept + DEPTH * (count - kept), DEPTH * count // 2 + count)
    skipped = jnp.minimum(violators, depth) - count
    along = jnp.maximum(places - kept, 0) / jnp.maximum(count - kept - 1, 1)
    drawn = places + (jnp.maximum(skipped, 0) * along**3).astype(np.int32)
    return jnp.sort(jnp.where((keys[drawn] > -jnp.inf) & (places < count), ranked[drawn], total))


def restricted(setup: Setup, search: Search, chosen: WorkingSet) -> WorkingSet:
    """The set with the present penalty, and its share of the metric and the direct terms."""
    places, penalty = setup.coordinates(chosen.columns), setup.penalty_at(search.turn, search.drop)
    constant = None
    if setup.concave and search.drop is not None:
        tau = jnp.where(search.drop > 0, penalty.tau + search.drop, 0)
        constant = penalty.total(setup.concave.cost(tau, search.drop))
    metric, direct = setup.metric, (search.gradient, setup.l2, setup.linear_term)
    if len(places) != len(setup.start):
        penalty, metric = penalty.restrict(places), gathered(metric, places, 1)
        direct = jax.tree.map(lambda array: gathered(array, places), direct)
    penalty, pinned = penalty.pinned()
    x, kept_x = (jnp.where(pinned, 0, x) for x in (chosen.iterate.x, chosen.iterate.kept_x))
    iterate = chosen.iterate._replace(x=x, kept_x=kept_x, best_x=x)
    return WorkingSet(chosen.columns, iterate, penalty, pinned, metric, *direct, constant)


def restarted(control: Control) -> Control:
    """The control for a round that starts afresh, at the smoothing that the last one reached."""
    forgotten = "idle", "lingered", "least_error", "best", "gap", "residual", "settled", "eta"
    fresh = first_control(control.level.dtype)
    control = control._replace(setbacks=fresh.setbacks, potential=fresh.potential)
    return control._replace(**{name: getattr(fresh, name) for name in forgotten})
