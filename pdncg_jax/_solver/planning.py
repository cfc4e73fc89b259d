"""Which plans a solve follows: in turn if its values are known, and else all in advance."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from math import ceil, inf
from typing import NamedTuple

from pdncg_jax._arrays import bucket
from pdncg_jax._matrices.stores import SHORT_ROWS, Profile
from pdncg_jax._newton.probing import BLOCK
from pdncg_jax._solver.costs import (
    CERTAINTY,
    ELEMENTWISE,
    FACTORED,
    FIRST,
    HARD,
    SEARCH,
    CostModel,
    Method,
    Plan,
)
from pdncg_jax._solver.switching import Plans

EASY = 0.4  # what the rounds cost if few columns violate optimality, as a share of the usual
UNCORRELATED = 0.4  # the hardness of dense columns that show no redundancy
SPECULATION = 0.25  # the share of a solve's usual cost that a search for a factor may take at once
PATIENCE = 3  # a search waits for this many times its price where CG has clusters
WORTH_A_TRIAL = 0.1  # seconds, of a factor: SciPy's own overhead makes a trial of CG dear
SOFT = 50  # the loss's curvature over that of a given mu, summed over columns, at which CG labours
LONGEST_FACTOR = 0.2  # seconds: a dearer factor is not worth its place in a traced program

OrderSearch = Callable[[float], Profile] | None  # for a sparse factor, on a budget


class Outlook(NamedTuple):
    """What the gradient at the start shows of the columns."""

    columns: int  # 0 if there can be no working set
    distinct: int  # those that are no copy of another
    violators: int  # among the distinct ones
    room: int  # that the first set needs
    redundancy: float


@dataclass
class Planner:
    """The capacity never shrinks, and a factor that has once been due stays so along a path."""

    model: CostModel
    whole: Profile
    search: OrderSearch  # of the whole
    stiff: bool = False  # whether a given mu holds the columns far from active nearly still
    capacity: int = 0
    sunk: float = 0.0  # the most that one tau has cost
    settled: int = 0  # the capacity of the set that has solved a smoothed problem
    growths: int = 0  # of the capacity, at the present tau

    def begin(self, outlook: Outlook) -> None:
        """Size the first set."""
        if self.whole.dense:  # a few long sparse columns make it large, but do not slow CG
            hardness = UNCORRELATED * max(1.0, outlook.redundancy) ** 0.75
            self.model = self.model._replace(hardness=hardness)
        if self.whole.search < inf:
            usual = self.model.in_rounds(self.whole, capacity_for(FIRST, self.whole))
            self._consider_search(SPECULATION * min(usual, self.model.ceiling(self.whole)))
        self.capacity = self.whole.columns
        if outlook.columns:
            self.capacity = _first_room(self.model, self.whole, outlook)

    @property
    def _has_clusters(self) -> bool:
        """On short rows they are often exact, and then it is the rounds that cost, not CG."""
        sets = self.capacity < self.whole.columns
        return sets and self.whole.search < inf and self.whole.row_length <= SHORT_ROWS

    def _consider_search(self, affordable: float) -> None:
        if self.search and SEARCH * self.whole.search <= affordable:
            self.whole = self.search(affordable / SEARCH)

    def next_set(self, room: int, spent: float) -> int:
        """Its capacity, if it needs this `room` and the present tau has cost so much.

        Each plan is compiled. So a set doubles if it keeps growing, or if a step's cost lies in
        the entries that it reads. Dense columns that keep joining are correlated. Their set doubles
        sooner, then skips the small capacities, and they are taken to be harder for CG.
        """
        self._consider_search(spent / (PATIENCE if self._has_clusters else 1))
        whole, self.sunk, before = self.whole, max(self.sunk, spent), self.capacity
        if self.stiff and 0 < before < room == whole.columns:
            self.settled = before
        self.growths = (self.growths + (room > before)) * (spent > 0)
        if room > before:
            by_entries = not (whole.dense or self.model.quadratic)
            least = 2 * before - 8 if self.growths > 2 or by_entries else 0
            if whole.dense and self.growths > 1:
                if self.model.quadratic and not self.model.probed:
                    least = max(2 * before, FACTORED if self.growths > 2 else 0) - 8
                else:  # the Gram matrix is formed anew, or by products, so spare columns are dear
                    least = 2 * before - 8 if self.growths > 3 else 0
                hardness = self.model.hardness
                self.model = self.model._replace(hardness=max(hardness, min(2 * hardness, HARD)))
            self.capacity = max(capacity_for(max(room, least), whole), before)
        if self.capacity < whole.columns:
            ceiling = self.model.ceiling(whole)
            ahead = self.model.in_rounds(whole, self.capacity) if self.capacity > before else 0
            if ceiling <= max(spent, ahead):
                self.capacity, self.sunk = whole.columns, max(self.sunk, ceiling)
        return self.capacity

    def _is_close(self, part: Profile, least: float) -> bool:
        """Whether the choice of a factor that costs over the `least` turns on the hardness.

        Unless the columns are tall that says little, since the support is only some of them. Nor
        does it on short rows, where CG has the clusters.
        """
        if part.fill or part.row_length <= SHORT_ROWS or 2 * part.rows < 3 * part.columns:
            return False
        now, hard = self.model.iterative(part), self.model._replace(hardness=HARD).iterative(part)
        least = max(CERTAINTY * now.total, self.sunk, least)
        return least < self.model.factor(part).total <= CERTAINTY * hard.total

    def plan(
        self, part: Profile, is_hard: Callable[[], bool] | bool = False, search: OrderSearch = None
    ) -> Plan:
        """For these columns. `is_hard` is a trial of CG on them, or what to assume without one.

        While the whole is too dear to search for a sparse factor, a set may not be.
        """
        due = self.whole.search
        if self.settled and (plan := final_plan(self.model, self.whole, self.settled)):
            self.settled = 0  # if that runs out, a factor is due
            return plan
        if self._has_clusters and not part.fill:
            most = min(PATIENCE * SEARCH * due, self.model.ceiling(self.whole))
            return self.model.priced(self.whole, part, self.model.iterative(part), most)
        if search and 4 * part.search < due < inf and self.whole.row_length > SHORT_ROWS:
            if SEARCH * part.search <= self.sunk:
                part = search(self.sunk / SEARCH)
            if not part.fill:  # to stop for a search also costs a round
                due = min(due, part.search + self.model.round / SEARCH)
        least = WORTH_A_TRIAL if callable(is_hard) and not part.dense else 0
        if is_hard and self._is_close(part, least) and (is_hard is True or is_hard()):
            self.model = self.model._replace(hardness=max(HARD, self.model.hardness))
        return self.model.plan(self.whole, part, self.sunk, SEARCH * due)


def final_plan(model: CostModel, whole: Profile, capacity: int) -> Plan | None:
    """For all the columns of a smoothed problem that a set of this `capacity` has solved.

    The smoothing holds the other columns so stiffly that the diagonal serves them.
    """
    factor, iterative = model.factor(whole), model.iterative(whole)
    if iterative.method is not Method.BLOCK or capacity * model.outputs > BLOCK:
        return None
    if factor.step < iterative.step + 10 * iterative.product:
        return None
    return model.priced(whole, whole, iterative, model.in_rounds(whole, capacity) + factor.total)


@lru_cache(maxsize=64)
def whole_plan(model: CostModel, rows: int, columns: int, sets: bool) -> Plan | None:
    """The only plan for a dense matrix, if its shape shows that sets would cost no less."""
    whole = Profile.of_dense(rows, columns)
    share = 1 if whole.rows < FIRST else EASY  # with few rows, the first set is soon full
    if sets and model.ceiling(whole) > share * model.in_rounds(whole, FIRST):
        return None
    if sets and _keeps_its_set(model, whole):
        return None
    return model._replace(factorise=True).plan(whole, whole, 0)


def _keeps_its_set(model: CostModel, whole: Profile) -> bool:
    """Along a path a set's Gram matrix serves many steps, and that of the short side only one."""
    wide = whole.dense and whole.columns > 2 * FIRST
    return model.warm and wide and model.factor(whole).method is Method.SHORT_SIDE


def _first_room(model: CostModel, whole: Profile, outlook: Outlook) -> int:
    """If most columns violate and few repeat another, most will stay. On a band, all will."""
    share, unique = min(outlook.violators / outlook.distinct, 1), outlook.distinct / outlook.columns
    columns, redundancy = unique * whole.columns, unique * outlook.redundancy
    likely = columns * (share if whole.fill else share**2 / max(redundancy / 4, 1))
    likely = min(int(max(likely, share * min(2 * whole.rows, 1.5 * FIRST), FIRST)), whole.columns)
    in_rounds = (EASY + (1 - EASY) * share) * model.in_rounds(whole, likely)
    if 1.5 * likely > whole.columns or _at_once(model, whole) <= in_rounds:
        return capacity_for(ceil(columns), whole)
    most = share * columns
    if not whole.dense:
        most = min(most / max(redundancy, 1) ** 0.6, max(1.5 * outlook.room, 2 * FACTORED))
    most = capacity_for(int(most), whole)
    if whole.dense or model.plan(whole, whole.restricted(most), 0).method is Method.CHOLESKY:
        return min(max(_least_room(model, whole), capacity_for(likely // 2, whole)), most)
    return most  # without a dense factor, another set costs more than spare columns do


def _at_once(model: CostModel, whole: Profile) -> float:
    """A solve on all columns. Sparse ones may suit CG, but the less so the wider the matrix is."""
    if whole.dense:
        return model.ceiling(whole)
    plain = model._replace(hardness=max(whole.columns / whole.rows, 1)).iterative(whole)
    return min(model.ceiling(whole), plain.total)


def _least_room(model: CostModel, whole: Profile) -> int:
    """The most dense columns on which a round costs little more than it does on the fewest."""

    def one_round(capacity: int) -> float:
        cost = model.factor(whole.restricted(capacity))
        return cost.once + 3 * cost.step

    survey, room = model.survey(whole), min(FIRST, whole.columns)
    most = 1.4 * (survey + one_round(room)) - survey
    while (wider := capacity_for(room + 1, whole)) < whole.columns:
        if one_round(wider) > most:
            break
        room = wider
    return room


def capacity_for(room: int, matrix: Profile) -> int:
    """Few capacities are used, since each is compiled. A sparse step costs only its entries."""
    capacity = bucket(room)
    if matrix.dense or room <= FACTORED:  # the rows of a factor must not share a line of the cache
        capacity = FIRST if room <= FIRST else bucket(room + 8, 2) - 8
    if not matrix.dense and 2**11 < capacity < 2**15:
        capacity = 2**13 if capacity <= 2**13 else 2**15
    return capacity if 1.1 * capacity <= matrix.columns else matrix.columns


def traced_plans(model: CostModel, whole: Profile, sets: bool) -> list[Plan | Plans]:
    """Every plan that a solve may need when nothing is known but shapes, in the order of use.

    Each item is a copy of the solver, which takes seconds to compile. So the sets share one, and
    the whole matrix has another only if its longer vectors would slow their steps.
    """
    ceiling = model.ceiling(whole)
    model = model._replace(hardness=HARD if whole.dense or whole.columns <= FACTORED else 1)
    if whole.dense:
        most = min(max(3 * whole.rows, 2 * FIRST), 2 * FACTORED)
        # Like the others, the first is 8 short of a power of two. At 128 LAPACK takes threads.
        sizes = [(FIRST << k) - 8 for k in range(5) if FIRST << k <= most]
    else:
        sizes = [
            2 * FIRST,
            6 * FIRST,
            2 * FACTORED,
            *[whole.columns // 8] * (whole.columns > 2**15),
        ]
    sizes = [size for size in sizes if sets and not whole.fill and 1.5 * size <= whole.columns]
    least = _least_room(model, whole) if whole.dense and not model.warm else 0
    sizes = [size for size in sizes if 1.5 * size > least or size == sizes[-1]]
    easy, kept = model._replace(hardness=1), (FIRST - 8) * _keeps_its_set(model, whole)
    sizes = [size for size in sizes if size == kept or easy.in_rounds(whole, size) < ceiling]
    some = [plan for size in sizes for plan in _plans_of(model, whole, whole.restricted(size))]
    last = _plans_of(model, whole, whole)
    if not some:
        return [*last]
    if whole.dense and some[0].corrected:
        some = [plan for plan in some if plan.corrected]
    first, longer = _shared(some, some[-1].capacity), whole.columns - some[-1].capacity
    slows = longer * model.outputs * ELEMENTWISE > some[0].prices.step / 3
    if (slows and longer > first.capacity) or (
        whole.dense and first.corrected != last[0].corrected
    ):
        return [first, _shared(last, whole.columns)]
    return [Plans((*some, *last), whole.columns + 1)]  # a set with a spare place is not the whole


def _plans_of(model: CostModel, whole: Profile, part: Profile) -> list[Plan]:
    first, last = model.plan(whole, part, 0), model.plan(whole, part, inf)
    if first.method == last.method:
        return [first]
    if model.factor(part).step > LONGEST_FACTOR:
        return [replace(first, allowance=last.allowance)]
    return [first, last]


def _shared(plans: list[Plan], capacity: int) -> Plan | Plans:
    return plans[0] if len(plans) == 1 else Plans(tuple(plans), capacity)
