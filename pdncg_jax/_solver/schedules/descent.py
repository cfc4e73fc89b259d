"""Descent to a stationary point, for a loss that need not be convex.

Every step is one of the polish, so it lowers the objective itself. Levenberg-Marquardt damping
keeps it where the quadratic model holds, and CG stops where it meets negative curvature.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import lax

from pdncg_jax._arrays import PROBES, Array, random_signs
from pdncg_jax._losses.model import Local, perturbation
from pdncg_jax._newton.preconditioners import Linear, Preconditioner
from pdncg_jax._newton.search import Corners
from pdncg_jax._newton.step import Solver, Step, primal_dual_product
from pdncg_jax._penalties.norms import Penalty
from pdncg_jax._penalties.smoothing import Smoothed, direction, net_gradient, radius
from pdncg_jax._solver.certificate import Certificate, Evidence, penalty_value
from pdncg_jax._solver.schedules.indefinite import RowNorms, bent_direction, truncated_cg
from pdncg_jax._solver.schedules.polish import Separable
from pdncg_jax._solver.schedules.stage import Observation
from pdncg_jax._solver.state import Control, Iterate, LoopState, Task, magnitude
from pdncg_jax._solver.status import Status

ETA = 0.2  # CG's relative residual, far from a stationary point
# The share of its first-order promise that a step keeps. An exact Newton step keeps a half.
POOR, GOOD, TIMID = 0.15, 0.35, 0.9
STALL = 15  # steps without progress
# The share of the objective that is progress whatever tol is, and under heavy damping, as at kinks.
SLIGHT, CRAWL = 1e-6, 1e-4
LOOSEST = 1e-4  # residual: the row norms can make a coordinate seem far stiffer than it is
CORNER = 3.0  # with a given mu, a block this many times as large still sees a corner at zero
LEAP = 64  # times the error allowed, which a trial move off a bound promises to gain
SEARCH = 100  # iterations of CG, in the search for negative curvature at a stationary point


class Descent(Separable):
    @staticmethod
    def prepared(task: Task, state: LoopState) -> tuple[Iterate, Control]:
        x, control = state.iterate.x, state.control
        polish, damping = jnp.int32(not task.smoothed), jnp.ones_like(control.damping)
        at = Iterate.at(task.penalty, x, direction(task.penalty, x, task.mu))
        return at, control._replace(polish=polish, damping=damping, eta=ETA * damping)

    def __init__(self, task: Task, state: LoopState, phi: Local) -> None:
        # Where there was next to no curvature at the start, a seed would be far from negligible.
        size = abs(phi.value) + task.penalty(phi.x) + magnitude(task)
        blur = jnp.minimum(jnp.sum(jnp.abs(phi.gradient)), 1) * perturbation(task.dtype) ** 0.5
        implied = jnp.where(size > blur, phi.gradient * (phi.gradient / size), 0)
        super().__init__(replace(task, metric=jnp.fmax(task.metric, implied)), state, phi)
        self.mu = self.mu if task.smoothed else jnp.ones_like(self.mu)  # 1 only avoids 0 / 0
        y, mu, within, free = self.expansions()
        self.psi = Smoothed(task.penalty, phi.x, y, mu, within)
        self.free = free & self.unheld()

    def restrain(
        self, preconditioner: Preconditioner, curvature: Array, damping: Array
    ) -> tuple[Array, Corners | None]:
        assert isinstance(preconditioner, RowNorms)
        task, self.curvature, self.metric = self.task, curvature, curvature + preconditioner.floor
        # A row norm under its scaling is about the geometric mean of that and the true curvature.
        scaling = jnp.maximum(self.metric, preconditioner.scaling)
        self.faint = curvature / scaling if preconditioner.known_diagonal is None else 1.0
        self.hinted = preconditioner.known_inverse is not None
        self.corners: Corners | None = None
        for norm in filter(None, (task.penalty.lasso, task.penalty)):
            watched = (norm.tau > 0) & (norm.norm(self.phi.x) > CORNER * task.mu)
            pull = jnp.full_like(curvature, jnp.inf)
            self.corners = Corners(norm, watched, pull, self.polishing, self.corners)
        return self.old.damping * self.metric, self.corners

    def magnitude(self) -> Array:
        """The loss at zero may be vast, and must not pass a rise off as rounding."""
        size, spread = abs(self.phi.value), self._spread(self.at.x)
        at_zero, harmless = magnitude(self.task), self.task.tol * size / (64 * self.eps)
        cancelled = jnp.fmin(at_zero + spread, harmless) + jnp.fmin(at_zero, spread) / 32
        return cancelled + jnp.sqrt(size) * jnp.sqrt(spread)

    def _spread(self, x: Array) -> Array:
        return jnp.sum(self.curvature * x * x)

    def correct(self, solver: Solver) -> Solver:
        precondition = solver.precondition if self.hinted else self._blockwise(solver.damping)

        def truncated(matrix: Linear, right: Array, solver: Solver) -> Array:
            effort = self.old.damping, solver.eta, solver.limit
            given = matrix, right, precondition, self._stop, self.free, self.metric
            self.found = bent_direction(*given, *effort)
            return self.found.d

        return solver._replace(method=truncated)

    def _blockwise(self, damping: Array | float) -> Linear:
        """Inverts the diagonal plus the penalty, under which a small group moves only radially."""
        psi, penalty = self.psi, self.task.penalty
        own = self.curvature + damping + self.eps * self.metric
        if penalty.scalar_blocks:
            return lambda r: r / (own + psi.diagonal())
        stiff, u = penalty.tau * psi.D, jnp.where(self.free, psi.Dz, 0)
        own += psi.stiffness + 4 * self.eps * stiff
        slack = jnp.maximum(1 - penalty.inner(u, u), 0)
        along = u / (own + stiff)
        weight = stiff / (slack + penalty.inner(along, own * u))
        return lambda r: r / (own + stiff) + weight * along * penalty.inner(along, r)

    def _stop(self, d: Array) -> tuple[Array, Array]:
        """`d`, cut short just past each corner and bound, where the search will put it on them."""
        x, corners, crossed = self.phi.x, self.corners, jnp.bool_(False)
        while corners:
            crossed |= corners.watched & (corners.penalty.inner(x, x + d) <= 0)
            corners = corners.within
        aim = self.task.penalty.clip(jnp.where(crossed, 0, x + d))
        stopped = self.free & (crossed | (aim != x + d))
        return jnp.where(stopped, (1 + 64 * self.eps) * (aim - x), d), stopped

    def prove(self, step: Step, evidence: Evidence) -> Certificate:
        """Of the point that the step starts from, whose gradient is known."""
        x, curvature = self.at.x, evidence.curvature
        # A flat coordinate's stand-in curvature forgives its own slope, and no other.
        felt = self.faint * jnp.minimum(self.curvature, curvature)
        given = self.phi.gradient, curvature, evidence.scale, self.faint, jnp.sum(felt * x * x)
        residual = _residual(self.task, x, *given)
        return Certificate(jnp.full_like(residual, jnp.nan), residual, residual)

    def advance(self, seen: Observation) -> tuple[Iterate, Control]:
        task, at, old, seen = self.task, self.at, self.old, self.unseeded(seen)
        step, allowed = seen.step, task.tol * seen.scale
        noise = 64 * self.eps * (abs(self.phi.value) + self.magnitude())
        promise = -jnp.sum((self.phi.gradient + self.psi.gradient) * (step.x - at.x))
        measured = self._gain(step.x)
        gain = jnp.where(promise > noise, measured, promise / 2)

        first = jnp.where(jnp.isinf(old.potential), seen.objective, old.potential)  # at `kept_x`
        stationary = (seen.proof.error <= jnp.minimum(task.tol, LOOSEST)) & (gain <= allowed)
        # `phi` may have been expanded too far from a zero. A perfect fit at zero cannot tell.
        perfect = (task.at_zero == 0) & jnp.all(jnp.abs(at.x) <= perturbation(task.dtype))
        stationary &= perfect | ~(measured > allowed + noise)
        stationary &= ~self._running_off(seen, first) & ~self._has_risen(seen, first)
        x, escaped = self._escape(
            stationary, seen.scale, allowed + noise, self._specks(seen, first)
        )
        x = jnp.where(stationary | escaped, x, step.x)

        kept = gain / promise
        factor = jnp.select([kept > TIMID, kept > GOOD, kept > POOR], [0.1, 1 / 3, 1], 2)
        factor = jnp.where(step.length < 1, jnp.minimum(2 / step.length, 10), factor)
        damping = jnp.clip(jnp.fmax(factor * old.damping, self.found.damping), self.eps**2, 1e12)
        least = jnp.maximum(jnp.minimum(task.tol, SLIGHT), CRAWL * jnp.minimum(damping, 1))
        gained = (gain > least * seen.scale) | (seen.proof.error < 0.7 * old.least_error)
        idle = jnp.where(gained, 0, old.idle + ((factor >= 1) | (damping <= self.eps)))

        step, solved = step._replace(x=x), self.found.solved
        seen = seen._replace(step=step, solved=solved, concave=jnp.bool_(False))
        following, control = self.carry_on(seen, stationary & ~escaped, idle >= STALL, False)
        eta = jnp.clip(jnp.sqrt(seen.proof.residual), self.eps**0.25, ETA)
        return following, control._replace(damping=damping, eta=eta, idle=idle, potential=first)

    def _running_off(self, seen: Observation, first: Array) -> Array:
        """Far along an endless valley the slope looks negligible, and in the end like rounding.

        Rounding is no excuse unless the start, with its `first` objective, accounts for its size.
        """
        task, x = self.task, self.at.x
        slope = jnp.sum(jnp.where(self.free, self.phi.gradient + self.psi.gradient, 0) * x)
        fall = jnp.maximum(first, jnp.nan_to_num(task.at_zero, posinf=0)) - seen.objective
        fall = jnp.maximum(fall, 0)  # with a given mu, only the smoothed objective must fall
        excused = jnp.maximum(task.tol, 1e3 * self.eps) * fall + jnp.sqrt(task.tol) * seen.scale
        excused += jnp.where(seen.objective < 0, 0, 64 * self.eps * self._spread(self.at.kept_x))
        return self.eps * self._spread(x) - slope > excused

    def _has_risen(self, seen: Observation, first: Array) -> Array:
        """Steps that rounding drowns are judged by their slopes, and so can cross a hill.

        Where a constant drowns the whole loss, only a short way from the start is safe.
        """
        task, x, start = self.task, self.at.x, self.at.kept_x
        now, then = (penalty_value(task.penalty, z, task.mu, None) for z in (x, start))
        rise = (seen.objective - first) + (now - task.penalty(x)) - (then - task.penalty(start))
        allowed = jnp.maximum(task.tol * seen.scale, self.eps * jnp.abs(first))
        spread = self._spread(x)
        cancelled = jnp.fmin(magnitude(task), spread) + jnp.sqrt(jnp.abs(first)) * jnp.sqrt(spread)
        noise = 64 * self.eps * jnp.abs(first)
        drowned = (jnp.abs(task.at_zero - seen.objective) <= noise) & (rise > -noise / 16)
        blind = drowned & (self._spread(x - start) > noise)
        return blind | (rise > allowed + 2 * self.eps * cancelled)

    def _gain(self, x: Array) -> Array:
        return self.phi.value - self.task.model(x) - self.psi.change(x - self.phi.x)

    def _specks(self, seen: Observation, first: Array) -> Array:
        """Where a perfect fit needs a zero, steps on an unpenalised coordinate only approach it."""
        vanished = abs(seen.objective) <= self.eps**2 * abs(first)
        return vanished & (jnp.abs(self.at.x) <= self.eps * jnp.max(jnp.abs(self.at.kept_x)))

    def _escape(
        self, wanted: Array, scale: Array, enough: Array, specks: Array
    ) -> tuple[Array, Array]:
        """A point that gains `enough`, and whether there is any.

        It is `wanted` if `x` seems stationary. Else it is only `x` without its `specks`.
        """
        x, (d, concave) = self.at.x, self._negative_curvature(wanted, scale + enough)
        # Far out, a gradient may be exactly zero only because a term of it has overflowed.
        flung = (self.phi.gradient == 0) & (self.psi.gradient == 0)
        d = jnp.where(concave, d, wanted * (self._off_bounds(enough) - flung * x / 2) - specks * x)

        def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            length = state[0]
            trial = self.task.penalty.clip(x + length * d)
            gain = self._gain(trial)
            gained = (gain > enough) & (gain < jnp.inf)
            more = concave & ~gained & (jnp.abs(length) > self.eps)
            return jnp.where(more, -length / 2, 0), jnp.where(gained, trial, x), gained

        start: tuple[Array, Array, Array] = jnp.any(d != 0).astype(x.dtype), x, jnp.bool_(False)
        return lax.while_loop(lambda state: state[0] != 0, attempt, start)[1:]

    def _negative_curvature(self, wanted: Array, scale: Array) -> tuple[Array, Array]:
        """A move along which it would gain about the objective's size, and whether there is any.

        CG meets negative curvature before it can solve for a random vector.
        """
        x, free = self.at.x, self.free & ~self.entering
        precondition = self._blockwise(self.metric - self.curvature)

        def product(v: Array) -> Array:
            return jnp.where(free, primal_dual_product(self.phi, self.psi, v), 0)

        # Signs alone would often be at right angles to a direction of symmetry.
        mix = jnp.sqrt(jnp.arange(2, 2 + PROBES, dtype=x.dtype)) @ random_signs(1, x)
        right = jnp.where(free, mix * jnp.sqrt(self.metric), 0)
        goal = self.eps * jnp.sum(right * precondition(right))
        limit = jnp.where(wanted, SEARCH, 0)
        end = truncated_cg(product, right, precondition, self.metric, 0.0, goal, limit)
        size = scale + abs(self.phi.value)
        size = jnp.where(size > perturbation(x.dtype), size, 1)
        d = end.p * jnp.sqrt(size / -end.curvature) / jnp.sqrt(jnp.sum(self.metric * end.p**2))
        return d, end.curvature < -jnp.sqrt(self.eps)

    def _off_bounds(self, enough: Array) -> Array:
        """On its bound `x log x` is so sharply curved that any slope looks negligible."""
        box, x, force = self.task.penalty.box, self.at.x, self.phi.gradient + self.psi.gradient
        if box is None:
            return jnp.zeros_like(x)
        behind = jnp.where(force < 0, x - box.lower, box.upper - x)
        force = jnp.where(self.free & (self.metric * behind**2 <= enough), force, 0)
        return jnp.where(force != 0, -LEAP * enough * force / jnp.sum(force**2), 0)

    @staticmethod
    def conclude(task: Task, state: LoopState) -> tuple[Array, Array, Array, Array]:
        control, x = state.control, state.iterate.best_x
        phi, curvature = Local(task.model, x), state.last.curvature
        gradient, scale = phi.gradient, task.scale(x, phi.value, curvature)
        given = jnp.where(task.pinned, 0, gradient), curvature, scale
        residual = _residual(task, x, *given, 1.0, jnp.sum(curvature * x * x))
        residual = jnp.where(control.status == Status.CONVERGED, control.residual, residual)
        y = task.dual_variable(x, gradient)
        return y, jnp.full_like(residual, jnp.nan), residual, task.mu


def _residual(
    task: Task,
    x: Array,
    gradient: Array,
    curvature: Array,
    scale: Array,
    faint: Array | float,
    spread: Array,
) -> Array:
    """The largest force that no corner or bound bears, beyond what rounding `x` explains.

    It is relative to tau, plus a tenth of the force that would gain `scale` against the curvature.
    Only the share `faint` of that curvature is sure enough to excuse a force. Rounding grows with
    the `spread`, the squared length of `x` in the curvature's units.
    """
    penalty: Penalty = task.penalty
    limits, root = jnp.finfo(x.dtype), jnp.sqrt(penalty.blockwise(curvature))
    force = net_gradient(penalty, x, gradient, task.mu)
    force = penalty.fine_norm(force + penalty.tau * direction(penalty, x, task.mu))
    force -= jnp.where(radius(penalty, x, task.mu) > 0, 0, penalty.tau)
    rounding = 4 * limits.eps * jnp.sqrt(spread + scale)
    force -= (sure := jnp.sqrt(penalty.blockwise(faint * curvature))) * rounding
    force -= jnp.where(penalty.norm(x) == 0, root * (root * perturbation(x.dtype)), 0)
    unit = jnp.maximum(penalty.tau + sure * jnp.sqrt(scale) / 10, limits.tiny)
    return jnp.max(jnp.maximum(force, 0) / unit)
