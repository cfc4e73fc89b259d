"""Which plans a solve follows: in turn if its values are known, and else all in advance."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from math import inf

from pdncg_jax._arrays import bucket
from pdncg_jax._matrices.stores import Profile
from pdncg_jax._solver.costs import CERTAINTY, FACTORED, FIRST, HARD, SEARCH, CostModel, Plan

EASY = 0.4  # what the rounds cost if few columns violate optimality, as a share of the usual
SPECULATION = 0.25  # the share of a solve's usual cost that a search for a factor may take at once
WORTH_A_TRIAL = 0.1  # seconds, of a factor: SciPy's own overhead makes a trial of CG dear
LONGEST_FACTOR = 0.2  # seconds: a dearer factor is not worth its place in a traced program


@dataclass
class Planner:
    """The capacity never shrinks, and a factor that has once been due stays so along a path."""

    model: CostModel
    whole: Profile
    search: Callable[[float], Profile] | None  # for a sparse factor of the whole, on a budget
    capacity: int = 0
    sunk: float = 0.0  # the most that one tau has cost
    growths: int = 0  # of the capacity, at the present tau

    def begin(self, share: float | None, room: int, redundancy: float) -> None:
        """Size the first set, if this `share` of the columns violates and it needs this `room`."""
        if self.whole.dense:  # a few long sparse columns make it large, but do not slow CG
            self.model = self.model._replace(hardness=max(1.0, redundancy) ** 0.5)
        if self.whole.search < inf:
            usual = self.model.in_rounds(self.whole, capacity_for(FIRST, self.whole))
            self._consider_search(SPECULATION * min(usual, self.model.ceiling(self.whole)))
        self.capacity = self.whole.columns
        if share is not None:
            self.capacity = _first_room(self.model, self.whole, share, room, redundancy)

    def _consider_search(self, affordable: float) -> None:
        if self.search and SEARCH * self.whole.search <= affordable:
            self.whole = self.search(affordable / SEARCH)

    def next_set(self, room: int, spent: float) -> int:
        """Its capacity, if it needs this `room` and the present tau has cost so much.

        A set that keeps growing doubles each time, since each capacity is compiled.
        """
        self._consider_search(spent)
        whole, self.sunk, before = self.whole, max(self.sunk, spent), self.capacity
        self.growths = (self.growths + (room > before)) * (spent > 0)
        if room > before:
            least = 2 * before if self.growths > 2 else 0
            self.capacity = max(capacity_for(max(room, least), whole), before)
        if self.capacity < whole.columns:
            ceiling = self.model.ceiling(whole)
            ahead = self.model.in_rounds(whole, self.capacity) if self.capacity > before else 0
            if ceiling <= max(spent, ahead):
                self.capacity, self.sunk = whole.columns, max(self.sunk, ceiling)
        return self.capacity

    def _is_close(self, part: Profile, least: float) -> bool:
        """Whether the choice of a factor that costs over the `least` turns on the hardness.

        Unless the columns are tall that says little, since the support is only some of them.
        """
        if part.fill or 2 * part.rows < 3 * part.columns:
            return False
        now, hard = self.model.iterative(part), self.model._replace(hardness=HARD).iterative(part)
        least = max(CERTAINTY * now.total, self.sunk, least)
        return least < self.model.factor(part).total <= CERTAINTY * hard.total

    def plan(self, part: Profile, is_hard: Callable[[], bool] | bool = False) -> Plan:
        """For these columns. `is_hard` is a trial of CG on them, or what to assume without one."""
        least = WORTH_A_TRIAL if callable(is_hard) and not part.dense else 0
        if is_hard and self._is_close(part, least) and (is_hard is True or is_hard()):
            self.model = self.model._replace(hardness=max(HARD, self.model.hardness))
        return self.model.plan(self.whole, part, self.sunk, SEARCH * self.whole.search)


@lru_cache(maxsize=64)
def whole_plan(model: CostModel, rows: int, columns: int, sets: bool) -> Plan | None:
    """The only plan for a dense matrix, if its shape shows that sets would cost no less."""
    whole = Profile.of_dense(rows, columns)
    share = 1 if whole.rows < FIRST else EASY  # with few rows, the first set is soon full
    if sets and model.ceiling(whole) > share * model.in_rounds(whole, FIRST):
        return None
    return model._replace(factorise=True).plan(whole, whole, 0)


def _first_room(
    model: CostModel, whole: Profile, share: float, room: int, redundancy: float
) -> int:
    """If most columns violate and few repeat another, most will stay. A band needs them all."""
    likely = whole.columns * (share if whole.fill else share**2 / max(redundancy / 4, 1))
    likely = min(int(max(likely, share * min(2 * whole.rows, 1.5 * FIRST), FIRST)), whole.columns)
    useful = capacity_for(int(share * whole.columns), whole)
    in_rounds = (EASY + (1 - EASY) * share) * model.in_rounds(whole, likely)
    whole_is_due = 1.5 * likely > whole.columns or model.ceiling(whole) <= in_rounds
    if not (whole_is_due or whole.dense):  # each new sparse set is dear, so the first aims high
        likely = share * whole.columns / max(redundancy, 1) ** 0.6
        return capacity_for(int(min(likely, max(1.5 * room, 2 * FACTORED))), whole)
    return whole.columns if whole_is_due else min(_least_room(model, whole), useful)


def _least_room(model: CostModel, whole: Profile) -> int:
    """The most dense columns on which a round costs little more than it does on the fewest."""

    def one_round(capacity: int) -> float:
        cost = model.factor(whole.restricted(capacity))
        return cost.once + 3 * cost.step

    survey, room = model.survey(whole), min(FIRST, whole.columns)
    most = 1.4 * (survey + one_round(room)) - survey
    while whole.dense and (wider := capacity_for(room + 1, whole)) < whole.columns:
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


def traced_plans(model: CostModel, whole: Profile, sets: bool) -> list[Plan]:
    """Every plan that a solve may need when nothing is known but shapes, in the order of use."""
    ceiling, plans = model.ceiling(whole), []
    if whole.dense:
        sizes = [FIRST << k for k in range(5) if FIRST << k <= max(3 * whole.rows, FIRST)]
    else:
        sizes = [2 * FIRST, *(16 * FIRST << 3 * k for k in range(8))]
    sizes = [size for size in sizes if sets and 1.5 * size <= whole.columns]
    model = model._replace(hardness=HARD)
    for size in [*(k for k in sizes if model.in_rounds(whole, k) < ceiling), whole.columns]:
        part = whole.restricted(size)
        first, last = model.plan(whole, part, 0), model.plan(whole, part, inf)
        if first.method != last.method and model.factor(part).step > LONGEST_FACTOR:
            last = first = replace(first, allowance=last.allowance)
        plans += [first] if first.method == last.method else [first, last]
    return plans
