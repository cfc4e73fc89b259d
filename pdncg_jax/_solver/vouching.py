"""The end of a round whose dual point only the loop knows: with corners, or with constraints.

The loop's proof stands for its set, so all that is left is to look at the other columns.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from pdncg_jax._arrays import Array, pytree, static
from pdncg_jax._losses.expansion import expand
from pdncg_jax._losses.rows import Rows
from pdncg_jax._matrices.stores import Store, Submatrix
from pdncg_jax._penalties.interior import RowCorner
from pdncg_jax._penalties.smoothing import net_gradient_at_zero
from pdncg_jax._solver.certificate import crude_gap
from pdncg_jax._solver.opaque import Inspection
from pdncg_jax._solver.screening import whole_dual
from pdncg_jax._solver.setup import Setup
from pdncg_jax._solver.state import Entry, LoopState, Task, Verdict
from pdncg_jax._solver.status import RUNNING, Status
from pdncg_jax._solver.working_set import Search, WorkingSet
from pdncg_jax._staging import piece


@pytree
class Vouched:
    inspection: Inspection
    curvature: Array
    gradient: Array | None  # of the rows, on all columns, if there are sets
    built_in: bool = static()

    def verdict(self, setup: Setup, search: Search, chosen: WorkingSet, end: LoopState) -> Verdict:
        found = self.inspection.verdict(setup, search, chosen, end)
        outcome, x, columns = found.entry.outcome, found.x, chosen.columns
        if self.gradient is None:
            return found._replace(entry=Entry(outcome, None)) if self.built_in else found
        penalty, gradient = setup.penalty_at(search.turn, search.drop), jnp.asarray(self.gradient)
        if chosen.l2 is not None:
            gradient += setup.placed(chosen.l2 * x, columns)
        force = jnp.abs(net_gradient_at_zero(penalty, gradient))
        violating = ~(force <= penalty.tau) & ~setup.placed(~chosen.pinned, columns)
        shrink = jnp.min(jnp.where(violating, penalty.tau / force, 1))

        # The dual objective is concave, and is not negative at zero.
        gap, residual = outcome.gap + (1 - shrink), outcome.residual + (1 - shrink)
        ended = (found.status == Status.CONVERGED) | (found.status == Status.STALLED)
        unproved = ended & ~(gap <= setup.tol)
        status = jnp.where(unproved, Status.STALLED, found.status)
        status = jnp.where(unproved & (1 - shrink > setup.tol / 10), RUNNING, status)
        y = whole_dual(setup, penalty, chosen, x, gradient)
        outcome = outcome._replace(x=setup.placed(x, columns), y=y, gap=gap, residual=residual)
        scale, status = outcome.objective, status.astype(np.int32)
        beyond, proved = crude_gap(shrink, chosen.penalty(x), scale), status == Status.CONVERGED
        entry = Entry(outcome, None)
        return Verdict(entry, status, proved, x, gradient, gap, scale, beyond, violating.any())


def vouched(
    setup: Setup, matrix: Store, part: Submatrix, rows: Any, task: Task, end: LoopState
) -> Vouched:
    gradient = None
    if setup.cornered:
        slope, curvature = _of_pairs(end.iterate.x, rows, end.iterate.pairs[-1])
        gradient = matrix.rmatvec(slope).ravel() if setup.sets else None
    else:
        z = part.matvec(part.read(end.iterate.x).reshape(-1, *setup.outputs))
        curvature = expand(z, rows).curvature
    return Vouched(Inspection(task), curvature, gradient, isinstance(rows, Rows))


@piece
def _of_pairs(like: Array, rows: Any, pairs: RowCorner) -> tuple[Array, Array]:
    return rows.slope(pairs.kept), pairs.stiffness
