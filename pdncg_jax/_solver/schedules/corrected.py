"""The corrected steps, for an l1 norm whose Newton matrix is factorised.

A predictor chooses how far each step lowers the products of the complementary pairs. Once their sum
is within the tolerance, the polish makes the zeros exact, or with a given mu the paper's own steps
end the solve. If that goes badly it is thrown away, and the corrected steps go on.
"""

from functools import partial

import jax.numpy as jnp

from pdncg_jax._arrays import Array, either, zero_unless
from pdncg_jax._losses.model import Local
from pdncg_jax._newton.preconditioners import Preconditioner
from pdncg_jax._newton.search import Corners
from pdncg_jax._newton.step import Solver, product, solve
from pdncg_jax._penalties.interior import Interior, Pairs
from pdncg_jax._penalties.smoothing import Smoothed, direction
from pdncg_jax._solver.certificate import crude_gap
from pdncg_jax._solver.schedules import monotone
from pdncg_jax._solver.schedules.monotone import RAISES
from pdncg_jax._solver.schedules.pairs import centred, expanded, snapped
from pdncg_jax._solver.schedules.polish import SETBACKS, STALL, Separable, least_level, survey
from pdncg_jax._solver.schedules.stage import Observation
from pdncg_jax._solver.state import BEGIN, JOIN, READY, RECENTRE, Control, Iterate, LoopState, Task

ETA = 0.03  # CG's relative residual
JAMMED = 0.1  # a step this short shows that the products are too low for where the iterate is
PATIENCE = 12  # steps without progress, after which the polish must do the rest
LAG = 6.0  # the products' sum stays above this many times what a loss that is no quadratic may gain
UNDERSHOOT = 0.3  # and above this share of the error at which the round ends
HIGHEST = 0.3  # but with such a loss, it is not held above this share of the objective
# Until a step divides the products by the first of these, some coordinates are undecided. The
# polish would then fail, so it waits for a tolerance that is tighter by the second. That is
# tightened again after each of the first few setbacks.
BRISK, WARY = 20, 100


def _finishing_eta(task: Task) -> Array:
    """The proof is only as good as the linear solve. A quadratic's factor gives digits for free."""
    return jnp.asarray(
        jnp.finfo(task.dtype).eps ** 0.5 if task.model.quadratic else ETA / 10, task.dtype
    )


def _most(task: Task, objective: Array, x: Array) -> Array:
    """A larger sum of products would draw `x` beyond where a loss is like its expansion."""
    return HIGHEST * jnp.maximum(jnp.abs(objective), task.penalty(x))


class Corrected(Separable):
    """`level` is the root of the mean product. `polish` is positive during either finish."""

    psi: Interior

    @staticmethod
    def prepared(task: Task, state: LoopState) -> tuple[Iterate, Control]:
        """Give every pair the same product. At first their sum is a guess at the error."""
        penalty, at, control = task.penalty, state.iterate, state.control
        gradient, begins = jnp.where(task.pinned, 0, state.last.corrected), control.pending == BEGIN
        violation, warm = survey(task, at.x, gradient)
        error = jnp.max(violation / jnp.sqrt(task.metric)) ** 2 + jnp.sum(violation * jnp.abs(at.x))
        level = jnp.sqrt(error / jnp.maximum(jnp.sum(~task.pinned, dtype=task.dtype), 1))
        # Columns that join a set need products in proportion to the whole problem's error.
        joined = jnp.sqrt(task.product) * (control.pending == JOIN)
        joined = jnp.fmax(control.level, joined)
        if not task.model.quadratic:
            most = _most(task, control.objective, at.x) / (2 * jnp.sum(~task.pinned))
            joined = jnp.where(control.pending == JOIN, jnp.fmin(joined, jnp.sqrt(most)), joined)
        level = jnp.where(begins, level, joined)
        level = jnp.maximum(level, least_level(task.dtype))
        polish = jnp.where(begins, warm, control.polish).astype(control.polish.dtype)

        x, pairs = centred(task, jnp.where(begins, at.x, at.kept_x), gradient, level)
        y = jnp.where(begins, direction(penalty, at.x, task.mu), at.y)
        at = at._replace(x=jnp.where(polish > 0, at.x, x), y=y, kept_x=x, pairs=pairs)
        # The first step of a warm start keeps its support, and so follows the tangent of a path.
        eta = jnp.where(polish > 0, _finishing_eta(task), ETA)
        return at, control._replace(level=level, polish=polish, eta=eta, settled=~begins)

    def __init__(self, task: Task, state: LoopState, phi: Local) -> None:
        super().__init__(task, state, phi)
        self.inside, self.arrived = self.old.polish == 0, (self.old.polish > 0) & task.smoothed
        # Without constraints, the polish can descend from wherever the corrected steps give up.
        self.guarded = bool(task.equality) and not (task.model.quadratic or task.smoothed)
        if task.smoothed:
            self.mu = jnp.full_like(phi.x, task.mu)
        y, mu, free = self.expansion(task.penalty, self.at.y)
        outside = Smoothed(task.penalty, phi.x, y, mu)
        self.psi, movable = expanded(task, outside, self.inside, self.at.pairs)
        self.free = jnp.where(self.inside, movable, free & self.unheld())

    def restrain(
        self, preconditioner: Preconditioner, curvature: Array, damping: Array
    ) -> tuple[Array, Corners | None]:
        damping, corners = super().restrain(preconditioner, curvature, damping)
        assert corners is not None
        u, v = self.at.pairs[0].slack
        self.mu = jnp.where(self.inside, 2 * jnp.sqrt(u) * jnp.sqrt(v), self.mu)
        hard = corners.hard & ~self.inside
        return damping, corners._replace(watched=corners.watched & ~self.inside, hard=hard)

    def correct(self, solver: Solver) -> Solver:
        """The predictor only guides the step, so the factor solves for it without CG."""
        task, psi = self.task, self.psi
        right = jnp.where(self.free, -(self.phi.gradient + psi.gradient), 0)
        inverse = solver.precondition
        if task.equality:  # there may be no factor
            inverse = partial(solve, product(self.phi, psi), solver=solver)
        d = zero_unless(self.inside, inverse, right)
        d = jnp.where(self.free & jnp.isfinite(d), d, 0)
        least = UNDERSHOOT * task.pause
        if not task.model.quadratic:
            energy = jnp.sum(d * (right - psi.times(d)))
            least = jnp.maximum(least, jnp.where(self.old.idle < PATIENCE // 2, LAG * energy, 0))
            x = self.at.x
            least = jnp.minimum(least, _most(task, self.phi.value + task.penalty(x), x))
        psi.correct(d, jnp.maximum(least, self.phi.shortfall()) if task.equality else least)
        if self.guarded:
            monotone.aim(psi, self.old, 0 * least)
        return solver

    def advance(self, seen: Observation) -> tuple[Iterate, Control]:
        task, at, old, seen = self.task, self.at, self.old, self.unseeded(seen)
        step, psi, inside, lowest = seen.step, self.psi, self.inside, least_level(task.dtype)
        # Dropping coordinates gains nothing, but cannot go on for ever.
        idle = self.idle(seen, excused=self.polishing & step.clipped & ~old.settled)
        last = old.level <= jnp.maximum(self.eps**0.75 * jnp.sqrt(seen.scale), lowest)
        last |= old.setbacks >= 2 * RAISES  # the polish takes over
        polish = self.judged(seen, idle, last)
        converged = (seen.proof.error <= task.tol) & ~polish.linger

        # A direction that is all rounding moves the pairs, whatever the search made of it.
        length = jnp.where(step.decrement <= seen.noise, 1, step.length)
        pairs, *lengths = psi.following(step.d, length, step.x)
        shorter = jnp.minimum(*lengths)
        total, jammed = psi.excess(pairs), shorter < JAMMED
        # Corrected steps need not descend, and could cycle. So they must keep setting records.
        before = psi.excess(at.pairs)
        potential = seen.objective + before
        record = inside & (potential < old.potential - before / 20 - seen.noise)
        idle = jnp.where(inside, jnp.where(record, 0, old.idle + ~(total < before / 2)), idle)
        spent = last | (idle >= PATIENCE) | ~jnp.isfinite(total)
        begin = inside & (spent | self._near(pairs, total, before, seen.scale))
        # Products that are too high show as an objective that rises.
        raised = inside & jammed & ~begin & ~(seen.objective > old.objective)
        raised &= (old.setbacks < RAISES) & ((total < seen.scale) | (seen.scale == 0))
        level = jnp.sqrt(total / psi.count * jnp.where(raised, 10, 1))
        arrived = begin & (task.smoothed and len(pairs) == 1)  # no product can fall further
        level = jnp.where(spent | arrived, lowest, jnp.maximum(level, lowest))

        pause = inside & ~begin & self._has_served(seen, pairs, total, shorter)
        give_up, stalled = polish.give_up & ~converged, ~inside & last & (idle >= STALL)
        following, control = self.carry_on(seen, converged, stalled, pause | polish.pause)
        x = jnp.where(begin, snapped(task, step.x, at.pairs, pairs), step.x)
        # What the polish of a warm start has gained is kept.
        anew = give_up & jnp.isinf(old.potential)
        # After corrected steps one more of them costs little, so the polish gets one setback.
        polishing = jnp.where(begin, SETBACKS, jnp.where(give_up, 0, old.polish + polish.setback))
        # The gradient of a perfect fit is all rounding, which a proof must cancel in full.
        perfect = jnp.abs(seen.objective) <= self.eps**0.5 * seen.scale
        tightest = jnp.where(perfect, self.eps**0.9, self.eps**0.6)
        tighter = jnp.maximum(old.eta / jnp.where(polish.settled, 30, 1), tightest)
        following = following._replace(
            x=jnp.where(give_up & ~anew, at.kept_x, x),
            y=jnp.where(inside, jnp.nan_to_num(pairs[0].dual[1] - 1).clip(-1, 1), step.y),
            kept_x=jnp.where(inside | anew, step.x, at.kept_x),
            pairs=either(inside, pairs, at.pairs),
        )
        control = control._replace(
            level=jnp.where(inside, level, old.level),
            pending=jnp.where(raised | anew, RECENTRE, READY),
            potential=jnp.where(record, potential, old.potential),
            setbacks=old.setbacks + (raised | give_up),
            polish=polishing,
            settled=(polish.settled | (step.length == 0)) & ~begin,
            eta=jnp.where(begin, _finishing_eta(task), jnp.where(polishing > 0, tighter, ETA)),
            lingered=old.lingered + polish.linger,
            idle=jnp.where(begin | give_up, 0, idle),
            least_error=jnp.where(begin, jnp.inf, control.least_error),
        )
        if self.guarded:
            control = monotone.guarded(psi, old, control, seen, total, inside & ~begin)
        return following, control

    def retreat(self) -> tuple[Iterate, Control]:
        """Unless the polish is the last resort, one that has left the domain is thrown away."""
        at, control = super().retreat()
        back = self.polishing & (control.setbacks < 2 * RAISES) & jnp.isfinite(control.potential)
        x = jnp.where(back, self.at.kept_x, at.x)
        return at._replace(x=x, kept_x=x), control._replace(
            pending=jnp.where(back, READY, RECENTRE).astype(control.pending.dtype),
            polish=control.polish * ~back,
            setbacks=control.setbacks + back,
        )

    def _near(self, pairs: tuple[Pairs, ...], total: Array, before: Array, scale: Array) -> Array:
        """Whether the support can be told, or the products are down to those of the given mu."""
        wary = jnp.where(BRISK * total <= before, 1, WARY).astype(scale.dtype)
        enough = jnp.clip(self.task.tol / wary, self.eps**0.5, self.eps ** (1 / 3)) * scale
        enough /= wary ** jnp.minimum(self.old.setbacks, RAISES // 2)
        if not self.task.smoothed:
            return total <= enough
        near = pairs[0].products.sum() <= 4 * self.psi.floors[0].sum()
        return near & (sum(bounds.products.sum() for bounds in pairs[1:]) <= enough)

    def _has_served(
        self, seen: Observation, pairs: tuple[Pairs, ...], total: Array, length: Array
    ) -> Array:
        """Whether the error on this working set is small enough to look at the other columns."""
        task, step, tau = self.task, seen.step, self.task.penalty.tau
        gradient = self.phi.gradient + step.length * seen.image
        gradient += sum(bounds.slope(0 * bounds.slack) for bounds in pairs[1:])
        shrink = 1 / jnp.max(
            jnp.where(self.free & (tau > 0), jnp.abs(gradient) / tau, 0), initial=1
        )
        infeasible = crude_gap(shrink, task.penalty(step.x), seen.scale)
        return total + jnp.where(length > 0.99, 0, infeasible) < task.pause
