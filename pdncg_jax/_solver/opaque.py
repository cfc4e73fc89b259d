"""A loss that the driver takes whole: of unknown structure, or under a coupled penalty."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdncg_jax._arrays import Array, pytree, static
from pdncg_jax._losses.model import Local, Model, perturbation
from pdncg_jax._matrices.stores import Profile
from pdncg_jax._newton.probing import BLOCK, Probed, estimate_diagonal
from pdncg_jax._penalties.coupled import WHOLE
from pdncg_jax._penalties.norms import L1
from pdncg_jax._solver.costs import ROUND, CostModel, Method, Plan
from pdncg_jax._solver.loop import schedule
from pdncg_jax._solver.schedules.indefinite import RowNorms
from pdncg_jax._solver.setup import Setup
from pdncg_jax._solver.state import (
    Entry,
    LoopState,
    Outcome,
    Start,
    Subproblem,
    Task,
    Verdict,
    start_scale,
    unit_metric,
)
from pdncg_jax._solver.status import RUNNING, Status
from pdncg_jax._solver.working_set import Search, WorkingSet
from pdncg_jax._staging import known, piece

COUPLED_LIMIT = 100  # of CG iterations, at first


@pytree
class Opaque:
    function: Model
    hints: tuple[Any, Any]  # the user's Hessian diagonal and preconditioner, or None
    size: int = static()

    @property
    def profile(self) -> Profile:
        """All that shows of a product's cost is how much data there is."""
        size, data = self.size, sum(map(np.size, jax.tree.leaves(self.function)))
        return Profile(size, size, data + 10**5, 0, dense=True, has_rows=False)

    @property
    def rows(self) -> Any:
        return self.function.outer

    def costs(self, setup: Setup) -> CostModel:
        """Without a factor a coupled penalty is hopeless, and a user's preconditioner is final."""
        quadratic, l1 = self.function.quadratic, isinstance(setup.penalty, L1) and setup.convex
        factorise = None if setup.penalty.separable else self.size <= WHOLE
        factorise = factorise if self.hints[1] is None and setup.convex else False
        options: Any = {"factorise": factorise, "cornered": setup.cornered}
        coupled = not (setup.penalty.separable or setup.smoothed)
        options["interior"] = bool(setup.equality or (coupled and setup.penalty.scalar_blocks))
        return CostModel(1, quadratic, True, l1, ROUND, setup.dtype, **options)

    def start(self, setup: Setup, drop: Array | None) -> Start:
        return _start(setup, self, drop)

    def restricted(self, columns: Array) -> "Opaque":
        """Its only set is that of all the unknowns."""
        return self

    def subproblem(
        self,
        setup: Setup,
        plan: Plan,
        part: Any,
        search: Search,
        chosen: WorkingSet,
        curvature: Array | None,
    ) -> Subproblem:
        if not setup.convex:
            norms = RowNorms.unmeasured(known(setup.metric), *self.hints)
            return Subproblem(None, norms, plan.limit)
        separable, whole = setup.penalty.separable, plan.method == Method.PROBED
        count = setup.total if whole else BLOCK * (plan.method == Method.BLOCK and separable)
        count *= self.hints[1] is None
        probed = Probed.unmeasured(known(setup.metric), count, *self.hints)
        limit = plan.limit if separable else np.int32(COUPLED_LIMIT)
        return Subproblem(None, probed, limit, strong=np.bool_(whole or not separable or not count))

    def model(self, setup: Setup, sub: Subproblem, chosen: WorkingSet) -> Model:
        return self.function

    def screen(self, setup: Setup, sub: Subproblem, task: Task, end: LoopState) -> "Inspection":
        return Inspection(task)


@piece
def _start(setup: Setup, loss: Opaque, drop: Array | None) -> Start:
    model, (penalty, pinned) = loss.function, setup.penalty_at(0, drop).pinned()
    origin, x0 = penalty.origin(setup.start), jnp.where(pinned, 0, setup.start)
    at_zero = model(origin)

    def point(t: Array) -> Array:
        return jnp.where(t > 0, penalty.clip(t * x0), origin)

    x = point(start_scale(lambda t: model(point(t)) + penalty(point(t)), at_zero + penalty(origin)))
    x = x if setup.convex else penalty.clip(x0)
    phi = Local(model, x)
    diagonal = estimate_diagonal(phi, loss.hints[0], jnp.ones_like(x), rounds=6)
    size = jnp.abs(phi.value) + penalty(x) + jnp.where(jnp.isfinite(at_zero), jnp.abs(at_zero), 0)
    force = jnp.where(pinned, 0, jnp.abs(phi.gradient)) + (penalty.tau if penalty.separable else 0)
    if model.by_row:  # the rows' slopes may cancel in the gradient
        force = jnp.maximum(force, jnp.sqrt(len(phi.z) * phi.squared_force()))
    metric = unit_metric(diagonal if setup.convex else jnp.abs(diagonal), force, size)
    if setup.equality:
        felt = (diagonal > 0) | (force > penalty.tau)
        metric = setup.equality.completed(jnp.where(felt, metric, 0), size, penalty.tau)
        metric = jnp.where(metric > 0, metric, 1)
    # In these units the Hessian's rows have a norm of about one. If k columns are alike, its
    # largest eigenvalue is the root of k, and the gradient mostly lies along that direction.
    along = force * jnp.sign(phi.gradient) / metric
    redundancy = jnp.nan_to_num((along @ phi.hvp(along) / (along**2 @ metric)) ** 2)
    return Start(x, phi.gradient, phi.gradient, metric, at_zero, size, redundancy, None)


@pytree
class Inspection:
    """The loop has seen the whole problem, so its word stands."""

    task: Task
    curvature: Array | None = None

    def verdict(self, setup: Setup, search: Search, chosen: WorkingSet, end: LoopState) -> Verdict:
        task, control, x = self.task, end.control, end.iterate.best_x
        objective = task.model(x) + task.penalty(x)
        y, gap, residual, mu = schedule(task).conclude(task, end)
        proved = (not task.penalty.separable) & (control.least_error <= task.tol)  # before a polish
        cut_short = jnp.where(proved, Status.CONVERGED, RUNNING)
        status = jnp.where(control.status < 0, cut_short, control.status)
        if task.model.user_defined and not task.model.has_rows:
            doubted = (status == Status.CONVERGED) & _unresolved(task, x, objective)
            status = jnp.where(doubted, Status.STALLED, status)
        status, zero = status.astype(np.int32), jnp.zeros_like(gap)
        outcome = Outcome(x, y, objective, status, gap, residual, control.steps, end.history, mu)
        scale = jnp.fmin(jnp.abs(objective), jnp.abs(task.at_zero - objective))
        own = gradient = end.last.corrected
        if task.equality and (multipliers := end.iterate.multipliers):
            own = gradient - task.equality.adjoint(multipliers.value, x)
        entry, no = Entry(outcome, own), np.False_
        return Verdict(entry, status, ~no, x, gradient, residual, scale, zero, no)


def _unresolved(task: Task, x: Array, objective: Array) -> Array:
    """Whether the perturbation of a user's zeros could hide a gain that matters.

    That takes a solution whose natural size is below the perturbation.
    """
    share = jnp.where((x == 0) & ~task.pinned, jnp.sqrt(task.metric) * perturbation(x.dtype), 0)
    hidden = jnp.finfo(x.dtype).eps * jnp.sum(share) ** 2
    return (objective != 0) & (hidden > task.tol * jnp.abs(objective))
