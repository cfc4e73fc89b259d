"""The one model of costs, from which every choice of working set and preconditioner is made.

Costs are seconds on a nominal CPU, estimated from shapes and counts of entries. Only their ratios
matter. Where the cheaper of two routes cannot be known beforehand, the solver takes the one that
may be very cheap, and turns to the predictable one once it has spent as much as that would cost.
So no solve costs much over twice its best route.
"""

from enum import Enum
from math import inf
from typing import NamedTuple

import numpy as np

from pdncg_jax._arrays import Array, Count, Scalar, pytree, static
from pdncg_jax._matrices.stores import SHORT_ROWS, Profile
from pdncg_jax._matrices.tiles import SIDE
from pdncg_jax._newton.probing import BLOCK

DENSE_ENTRY, SPARSE_ENTRY = 2e-10, 1.2e-9  # in a product with a vector
FLOP = 2.5e-11  # of BLAS on one core. In a product of dense matrices, XLA does two in that time
PAIR = 5e-9  # of entries that share a row, in a sparse Gram matrix
COPY = 1.5e-9  # of an entry
LAYOUT = 2e-8  # of a sparse entry, for the compiled loop
TILE = 2e-8  # a product with a tile of a sparse factor
SEARCH = 3e-8  # of a pair, in the search for a sparse factor
ELEMENTWISE = 5e-8  # a step's work on a coordinate, or on a row of a loss that is no quadratic
STEP, ROUND, HOST_ROUND = 1e-4, 5e-4, 4e-3  # whatever the size

STEPS, ROUNDS, RENEWALS = 12, 6, 4  # of a typical solve: the last are of a Hessian that changes
PRODUCTS = 120  # that the diagonal needs on columns of which nothing is known
HARD = 15.0  # the hardness of columns on which CG is slow, or which cannot be tried, as under `jit`
CORNERED = 300.0  # and of rows with corners, whose curvature lies in a few that are very stiff
CERTAINTY = 1.3  # how much more a factor may cost than CG is expected to
LARGEST = 12288  # rows of a dense factor, of which a step holds several copies in memory
FACTORED = 1024  # up to this capacity, even a sparse set is likely to have a dense factor
FIRST = 128  # the least capacity, unless the whole matrix is smaller


class Method(Enum):
    """How the Newton system is preconditioned."""

    DIAGONAL = "the diagonal"
    CLUSTERS = "small blocks of correlated sparse columns"
    BLOCK = "a block of the most active coordinates"
    PROBED = "a factor of the Hessian, formed from products with it"
    CHOLESKY = "a factor of the Gram matrix"
    SHORT_SIDE = "a factor the size of the rows"
    SPARSE = "a sparse factor of the Gram matrix, as of a band"


# The methods without a factor, and the iterations of CG after which each has fallen short.
LIMITS = {Method.DIAGONAL: 40, Method.CLUSTERS: 200, Method.BLOCK: BLOCK // 16}


class Prices(NamedTuple):
    """What the solve adds to its count of the time spent."""

    step: Scalar  # without CG
    product: Scalar  # an iteration of CG
    survey: Scalar  # the pass that ends a round
    layout: Scalar  # of a new set, with its preconditioner


@pytree
class Plan:
    """How the next rounds are to run."""

    limit: Count  # of CG iterations, which cost as much as a better preconditioner would
    prices: Prices
    allowance: Array  # what the solve may have cost before another plan is due
    size: Count  # the most columns in the working set
    capacity: int = static()  # the places that it has for them
    method: Method | None = static()  # unless that is known only when the program runs
    corrected: bool = static()
    cheap: bool = static()  # whether the Gram matrix is formed anew at each step


class Cost(NamedTuple):
    method: Method
    once: float  # for each new set, and each renewal of the Hessian
    step: float
    product: float
    total: float  # of a whole solve
    cheap: bool = False


class CostModel(NamedTuple):
    """What the costs depend on, apart from the matrix."""

    outputs: int
    quadratic: bool
    probed: bool  # the Hessian is known only by its products
    l1: bool  # the penalty takes corrected steps
    round: float
    dtype: np.dtype
    warm: bool = False  # most solves start from a near answer, and so take few steps and one round
    factorise: bool | None = None  # if there is no choice
    hardness: float = 1.0  # the products that the diagonal needs, as a multiple of PRODUCTS
    cornered: bool = False  # the rows have corners, so every step is a corrected one
    interior: bool = False  # so it is with constraints, and under an l1 norm of `W x`

    def product(self, matrix: Profile) -> float:
        entry, call = (DENSE_ENTRY, 0) if matrix.dense else (SPARSE_ENTRY, STEP / 3)
        vectors = (matrix.rows + matrix.columns) * 2 * COPY
        return call + self.outputs * (2 * matrix.entries * entry + vectors)

    def gram(self, matrix: Profile) -> float:
        size = matrix.columns
        if matrix.dense:
            return 2 * matrix.pairs * FLOP + (matrix.entries + size**2) * COPY
        return matrix.pairs * PAIR + matrix.entries * 4 * COPY

    def step(self, matrix: Profile) -> float:
        """The gradient, the search and the checks of a step that reads the matrix."""
        rows = matrix.rows / (5 if self.quadratic else 1)
        return (
            STEP + self.outputs * (rows + matrix.columns) * ELEMENTWISE + 3 * self.product(matrix)
        )

    def iterative(self, matrix: Profile) -> Cost:
        product, once = self.product(matrix), 0 if matrix.dense else matrix.entries * LAYOUT
        method = Method.BLOCK if matrix.columns * self.outputs > 2 * BLOCK else Method.DIAGONAL
        if not matrix.dense:
            method = Method.CLUSTERS
            once += self.round + (2 * self.gram(matrix) if matrix.row_length <= SHORT_ROWS else 0)
        hardness = CORNERED if self.cornered else max(self.hardness, HARD * self.interior)
        total = once + hardness * (STEPS * self.step(matrix) + PRODUCTS * product)
        return Cost(method, once, self.step(matrix), product, total)

    def factors(self, matrix: Profile) -> list[Cost]:
        """The cost of each factor that the matrix allows."""
        size, outputs = matrix.columns, self.outputs
        product, step = self.product(matrix), self.step(matrix)
        found = []
        if self.probed or (outputs > 1 and not self.quadratic):
            once = size * outputs * product / (3 if matrix.dense else 1)
            found.append(
                self._formed(Method.PROBED, once, step + _cholesky(size * outputs), product)
            )
        if self.probed:
            return found
        # A factor that leaves out what couples the outputs, or a group, leaves more work to CG.
        blocks, groups = 4 if found else 1, 1 if self.l1 else 10
        once, factor = outputs * self.gram(matrix), outputs * _cholesky(size)
        cheap = inf if self.cornered else 4 * product + self.round
        if self.quadratic:  # the steps then need nothing but the Gram matrix
            whole = Profile.of_dense(size // 2, size)
            found.append(
                self._formed(Method.CHOLESKY, once, factor + self.step(whole), factor / 20)
            )
        elif matrix.dense and matrix.has_rows and once <= cheap:
            each = step + factor + once
            found.append(Cost(Method.CHOLESKY, 0, each, product, blocks * STEPS * each, True))
        else:
            cost = self._formed(Method.CHOLESKY, once + self.round, step + factor, product)
            found.append(cost._replace(total=blocks * cost.total))
        if matrix.dense and matrix.has_rows and matrix.rows < size:
            inner = matrix.rows * matrix.entries * FLOP + matrix.entries * COPY + STEP
            each = step + outputs * (inner + _cholesky(matrix.rows)) + 3 * product
            found.append(Cost(Method.SHORT_SIDE, 0, each, product, blocks * groups * STEPS * each))
        if matrix.fill and outputs == 1:
            found.append(self._sparse_factor(matrix, matrix.fill))
        return found

    def factor(self, matrix: Profile) -> Cost:
        return min(self.factors(matrix), key=lambda cost: cost.total)

    def _sparse_factor(self, matrix: Profile, fill: float) -> Cost:
        visit = matrix.columns / SIDE * fill * TILE  # of every tile
        step, product = self.step(matrix), self.product(matrix)
        if self.quadratic:  # the steps then need nothing but the tiles
            step, product = STEP + 3 * matrix.columns * ELEMENTWISE + 4 * visit, visit
        once = self.round + self.gram(matrix) / 2 + 20 * visit
        return self._formed(Method.SPARSE, once, step + (fill / 3 + 5) * visit, product + 2 * visit)

    def _formed(self, method: Method, once: float, step: float, product: float) -> Cost:
        """A factor of a Hessian that is kept for as long as CG copes with its age."""
        if self.quadratic:
            return Cost(method, once, step, product, once + STEPS * (step + product))
        renewals = STEPS if self.cornered else RENEWALS
        return Cost(method, once, step, product, renewals * once + STEPS * (step + 4 * product))

    def survey(self, whole: Profile) -> float:
        """The pass over the whole matrix that ends a round."""
        return self.round + self.step(whole) - 2.5 * self.product(whole)

    def in_rounds(self, whole: Profile, capacity: int) -> float:
        """A solve on working sets that end up with this capacity."""
        part = whole.restricted(capacity)
        cost = min(self.factor(part), self.iterative(part), key=lambda cost: cost.total)
        each = self.survey(whole) + part.entries * 2 * COPY + cost.once / 2
        # Each new set upsets the balance of the rows' pairs, which takes steps to restore.
        return ROUNDS * each + (5 if self.cornered else 2) * cost.total

    def spare(self, whole: Profile) -> int:
        """The sparse columns a set may take in on the chance. Without a factor they are cheap."""
        if whole.dense:
            return 0
        room = whole.columns if whole.fill else min(whole.columns // 16, whole.rows // 4)
        part = whole.restricted(max(min(room, whole.columns), 1))
        free = room > FIRST and self.factor(part).total > 4 * CERTAINTY * self.iterative(part).total
        return room if free or whole.fill or whole.row_length <= SHORT_ROWS else FIRST * 2 // 3

    def ceiling(self, whole: Profile) -> float:
        """The solve that is sure to work: a factor of the whole matrix."""
        return self.factor(whole).total + self.round

    def fuses(self, whole: Profile) -> bool:
        """Whether to copy a dense matrix for XLA, whose Gram matrices take twice BLAS's time."""
        if not whole.dense:
            return False
        gram = self.gram(whole.restricted(min(whole.columns, whole.rows // 2, 512)))
        extra = 2 * whole.entries * COPY + gram / 2 * (1 if self.quadratic else RENEWALS)
        return extra <= ROUNDS * HOST_ROUND

    def plan(self, whole: Profile, part: Profile, spent: float, most: float = inf) -> Plan:
        """For these columns, until the solve has cost the `most` or something else is due."""
        # Little fill means that columns overlap only their neighbours. CG is slow there.
        local = part.fill and 3 * SIDE * part.fill < part.columns
        hardness = HARD if local and self.l1 else self.hardness
        if part.dense:  # and the wider they are, the nearer to square the support may be
            hardness = max(hardness, part.columns / part.rows)
        factor, iterative = self.factor(part), self._replace(hardness=hardness).iterative(part)
        most = min(most, self.ceiling(whole)) if part.columns < whole.columns else most
        due = factor.total <= max(CERTAINTY * iterative.total, spent)
        if due if self.factorise is None else self.factorise:
            return self.priced(whole, part, factor, inf if part.columns == whole.columns else most)
        allowance = min(factor.total, most) if self.factorise is None else inf
        return self.priced(whole, part, iterative, allowance)

    def priced(self, whole: Profile, part: Profile, cost: Cost, allowance: float) -> Plan:
        limit = LIMITS.get(cost.method) or int(min(max(cost.once / cost.product / 4, 8), 32))
        real, layout = self.dtype.type, cost.once + part.entries * 2 * COPY
        prices = Prices(*map(real, (cost.step, cost.product, self.survey(whole), layout)))
        factorised = cost.method not in LIMITS or (part.blocks and self.outputs == 1)
        corrected = self.cornered or self.interior or (self.l1 and factorised)
        kinds = part.columns, cost.method, corrected, cost.cheap
        return Plan(np.int32(limit), prices, real(allowance), np.int32(part.columns), *kinds)


def densifies(matrix: Profile) -> bool:
    """Whether a sparse matrix is so small that a dense copy costs less than a round on the host."""
    each = COPY + 2 * min(matrix.rows, matrix.columns) * FLOP  # with its share of a Gram matrix
    return not matrix.fill and matrix.rows * matrix.columns * each <= HOST_ROUND


def _cholesky(size: int) -> float:
    return size**3 / 3 * FLOP + size**2 * 4e-9 if size <= LARGEST else inf
