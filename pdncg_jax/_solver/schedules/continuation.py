"""The paper's steps with continuation on mu, for when there is no factor, and for groups.

Smoothing is lowered whenever Newton's method has caught up with it. Once the support stands out,
the polish begins. If that is given up, smoothing resumes where it left off.
"""

import jax.numpy as jnp

from pdncg_jax._arrays import Array, either
from pdncg_jax._losses.model import Local
from pdncg_jax._penalties.smoothing import Smoothed, direction
from pdncg_jax._solver.certificate import dual_variable
from pdncg_jax._solver.schedules.polish import SETBACK, STALL, Separable, least_level, survey
from pdncg_jax._solver.schedules.stage import LOWERING, Observation, smoothing
from pdncg_jax._solver.state import BEGIN, Control, Iterate, LoopState, Task

SUPPORT = 10.0  # a block this many times its mu is taken to be in the support
BLURRED = 3.0  # and one within this factor of that could be on either side
CLEAR = 0.2  # the support stands out once the blurred blocks are only this share of it
SEED = 3.0  # a block enters a working set at this many times its mu
ETA, INEXACT_ETA = 0.1, 0.25  # CG's relative residual, with a factorisation and without


class Continuation(Separable):
    @staticmethod
    def prepared(task: Task, state: LoopState) -> tuple[Iterate, Control]:
        """The first level is a hundredth of the largest move that one block alone would make.

        Later, the blocks that join a set start on the side that they are pushed to.
        """
        penalty, at, control = task.penalty, state.iterate, state.control
        gradient = jnp.where(task.pinned, 0, state.last.corrected)
        violation, warm = survey(task, at.x, gradient)
        level = 0.01 * jnp.max(violation / jnp.sqrt(penalty.blockwise(task.metric)))
        level, polish = jnp.maximum(level, least_level(task.dtype)), warm & (not task.smoothed)
        begun = control._replace(level=level, polish=polish.astype(control.polish.dtype))

        y = dual_variable(penalty, 0 * at.x, gradient, 0 * task.mu)
        seed = SEED * smoothing(task, control.level) * y
        if task.smoothed:  # where it would rest, were the others to hold still
            seed /= jnp.maximum(SEED * jnp.sqrt(jnp.maximum(1 - penalty.inner(y, y), 0)), 1)
        seed, new = penalty.clip(seed), (penalty.norm(at.kept_x) == 0) & (penalty.norm(at.x) == 0)
        joined = Iterate.at(penalty, seed, y)._replace(x=jnp.where(control.polish > 0, 0, seed))
        joined = either(new, joined, at)._replace(best_x=at.best_x)
        first = Iterate.at(penalty, at.x, direction(penalty, at.x, 0.0))
        return either(control.pending == BEGIN, (first, begun), (joined, control))

    def __init__(self, task: Task, state: LoopState, phi: Local) -> None:
        super().__init__(task, state, phi)
        y, mu, within, free = self.expansions()
        barrier = self.barrier(phi.x, ~self.polishing, lasting=not task.smoothed)
        self.psi = Smoothed(task.penalty, phi.x, y, mu, within, barrier)
        self.free = free & self.unheld()

    def advance(self, seen: Observation) -> tuple[Iterate, Control]:
        task, at, old, seen = self.task, self.at, self.old, self.unseeded(seen)
        step = seen.step
        # Dropping blocks gains nothing, but cannot go on for ever.
        excused = self.polishing & step.clipped & ~old.settled
        ratio, bias, idle, caught_up = self.headway(seen, excused)
        lowest = (old.level**2 <= self.eps**2 * seen.scale) & (not task.smoothed)  # else rounding
        last_stage = self.arrived | (lowest & self.polishing)
        caught_up &= ~self.polishing & ~last_stage
        polish = self.judged(seen, idle, lowest)
        converged = (seen.proof.error <= task.tol) & ~polish.linger

        # Once Newton's method has caught up: hand back, begin the polish, or lower mu. Without a
        # factorisation a polish is dear, so the set is checked before one.
        blurred = self._count((ratio > BLURRED) & (ratio < BLURRED * SUPPORT))
        clear = blurred <= 2 + CLEAR * self._count(ratio > SUPPORT)
        pause = caught_up & (bias < jnp.where(clear & self.inexact, LOWERING, 1) * task.pause)
        ready = caught_up & ~pause & (clear | lowest) & (not task.smoothed)
        begin, give_up = ready & ~converged, polish.give_up & ~converged
        lower = (caught_up & ~pause & ~ready) | give_up
        stalled = last_stage & (idle >= STALL)
        following, control = self.carry_on(seen, converged, stalled, pause | polish.pause)

        x = jnp.where(begin, self._cornered(step.x), step.x)
        steady = polish.settled | (step.length == 0) | (self.inexact & (step.length >= SETBACK))
        return following._replace(
            x=jnp.where(give_up, at.kept_x, x),
            y=jnp.where(give_up, at.kept_y, step.y),
            kept_x=jnp.where(self.polishing, at.kept_x, step.x),
            kept_y=jnp.where(self.polishing, at.kept_y, step.y),
        ), control._replace(
            level=old.level / jnp.where(lower & ~lowest, LOWERING, 1),
            polish=jnp.where(begin, 1, jnp.where(give_up, 0, old.polish + polish.setback)),
            settled=steady & ~begin,
            eta=self._eta(seen, bias, self.polishing & ~give_up, polish.settled),
            lingered=old.lingered + polish.linger,
            idle=jnp.where(lower | begin, 0, idle),
            least_error=jnp.where(begin, jnp.inf, control.least_error),
        )

    def _cornered(self, x: Array) -> Array:
        """`x`, with whatever does not stand clear of a corner or a bound put on it."""
        penalty, barrier, small = self.task.penalty, self.psi.barrier, jnp.bool_(False)
        for norm in filter(None, (penalty, penalty.lasso)):
            small |= (norm.tau > 0) & (norm.norm(x) / self.mu <= SUPPORT)
        if not barrier:
            return jnp.where(small, 0, x)
        lower, upper = barrier.box.lower, barrier.box.upper
        bound = jnp.where(x - lower <= upper - x, lower, upper)
        near = (barrier.ratio(x) <= SUPPORT) & ~(small & (jnp.abs(x) < jnp.abs(x - bound)))
        return jnp.where(near, bound, jnp.where(small, penalty.origin(x), x))

    def _eta(self, seen: Observation, bias: Array, polishing: Array, settled: Array) -> Array:
        """Once the support holds still, the proof is only as good as the linear solve."""
        decrement, loose = seen.step.decrement, jnp.where(self.inexact, INEXACT_ETA, ETA)
        negligible = self.task.tol * seen.scale * jnp.where(self.inexact, 1e-4, 1)
        finishing = (polishing & settled) | (self.arrived & (decrement <= bias))
        finishing |= (polishing | self.arrived) & (decrement <= negligible)
        return jnp.where(finishing, jnp.maximum(self.old.eta * loose, self.eps**0.6), loose)

    def _count(self, marked: Array) -> Array:
        return (self.task.penalty.lasso or self.task.penalty).total(marked.astype(self.mu.dtype))
