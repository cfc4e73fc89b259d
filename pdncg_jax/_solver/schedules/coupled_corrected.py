"""The corrected steps for an l1 norm of `W x`, each of whose entries has its own pairs.

Once it is plain which corners hold, a polish makes the zeros exact and proves them. If it fails,
the corrected steps go on to a proof of their own, and the polish has one more try.
"""

from functools import partial

import jax.numpy as jnp

from pdncg_jax._arrays import Array, either
from pdncg_jax._losses.model import Local
from pdncg_jax._newton.step import Solver, Step, product, solve
from pdncg_jax._penalties.held import CoupledInterior
from pdncg_jax._solver.certificate import Certificate, Evidence
from pdncg_jax._solver.schedules import coupled_polish, monotone
from pdncg_jax._solver.schedules.corrected import ETA, JAMMED, LAG
from pdncg_jax._solver.schedules.coupled import stiffened
from pdncg_jax._solver.schedules.coupled_certificate import certify_coupled
from pdncg_jax._solver.schedules.monotone import RAISES
from pdncg_jax._solver.schedules.pairs import centred, expanded, on_bounds
from pdncg_jax._solver.schedules.polish import least_level
from pdncg_jax._solver.schedules.stage import Observation, Stage
from pdncg_jax._solver.state import (
    BEGIN,
    READY,
    RECENTRE,
    Control,
    Iterate,
    LoopState,
    Task,
    first_control,
)
from pdncg_jax._solver.status import RUNNING

PATIENCE = 8  # steps without progress
CLOSING = 0.2  # of its slacks, that a predictor takes from an entry which the polish is to hold
SHARE = 0.03  # of the error allowed, below which the products are not lowered


class CoupledCorrected(Stage):
    """`level` is the root of the mean product. `settled` says that no polish has failed."""

    psi: CoupledInterior

    @staticmethod
    def prepared(task: Task, state: LoopState) -> tuple[Iterate, Control]:
        """Give every pair the same product. At first their sum is a guess at the error."""
        at, control, gradient = state.iterate, state.control, state.last.corrected
        error = jnp.sum(gradient**2 / task.metric) / 2 + task.penalty(at.x)
        level = jnp.where(control.pending == BEGIN, jnp.sqrt(error / at.y.size), control.level)
        level = jnp.maximum(level, least_level(task.dtype))
        x, pairs = centred(task, at.x, gradient, level)
        # With nothing to gain the products would be all underflow, so the polish proves the start.
        perfect = (control.pending == BEGIN) & jnp.all(gradient == 0) & jnp.all(at.x == 0)
        control = control._replace(level=level, polish=perfect.astype(jnp.int32))
        at, x = at._replace(kept_x=x), jnp.where(perfect, at.x, x)
        return at._replace(x=x, y=jnp.zeros_like(at.y), pairs=pairs), control

    def __init__(self, task: Task, state: LoopState, phi: Local) -> None:
        super().__init__(task, state, phi)
        self.polishing = self.old.polish > 0
        held = coupled_polish.expanded(task, self.at, self.old)
        self.psi, movable = expanded(task, held, ~self.polishing, self.at.pairs)
        self.free = jnp.where(self.polishing, ~self.held(), movable) & jnp.ones(phi.x.shape, bool)

    def correct(self, solver: Solver) -> Solver:
        task, phi, psi = self.task, self.phi, self.psi
        right = jnp.where(self.free, -(phi.gradient + psi.gradient), 0)
        rough = solver._replace(eta=ETA, limit=solver.limit * ~self.polishing)
        d = solve(product(phi, psi), right, rough)
        scale = task.scale(phi.x, phi.value, task.metric)
        least = floor = SHARE * jnp.minimum(task.tol, self.eps**0.55) * scale
        if not task.model.quadratic:
            energy = LAG * jnp.sum(d * phi.hvp(d))
            least = jnp.maximum(least, jnp.where(self.old.idle < PATIENCE // 2, energy, 0))
        self.closing = psi.closing(d, CLOSING)
        psi.correct(d, least)
        if not task.model.quadratic:
            monotone.aim(psi, self.old, floor)
        return solver

    def prove(self, step: Step, evidence: Evidence) -> Certificate:
        task, divergence = self.task, partial(self.phi.divergence, step.d)
        step = step._replace(x=jnp.where(self.polishing, self.at.x, step.x))
        pressure = self.psi.pressure(step.d, step.x)
        given = task.mu, task.tol, evidence, divergence, pressure
        self.proof = certify_coupled(self.psi, step, *given)
        return self.proof.certificate

    def advance(self, seen: Observation) -> tuple[Iterate, Control]:
        at, control = self._corrected(seen)
        u, v = at.pairs[0].slack
        held = (self.closing[0][0] & self.closing[0][1]) | (2 * abs(u - v) <= u + v)
        held, box = held.reshape(at.y.shape), self.task.penalty.box
        x = at.x if box is None else on_bounds(box, at.x, self.closing[1])
        begun = coupled_polish.begun(self.task, held, x, at, control)
        return either(self.polishing, self._polished(seen), begun)

    def _polished(self, seen: Observation) -> tuple[Iterate, Control]:
        task, old = self.task, self.old
        at, control = coupled_polish.advanced(
            task, self.phi, self.psi, seen, self.proof, self.at, old
        )
        astray = ~(seen.objective <= old.objective + seen.scale / 100)
        failed = (astray | (control.status != RUNNING)) & ~(control.least_error <= task.tol)
        forgotten = "polish", "status", "idle", "lingered"
        fresh = first_control(task.dtype)
        back = control._replace(**{name: getattr(fresh, name) for name in forgotten})
        back = back._replace(settled=~fresh.settled, eta=fresh.eta / 1000)
        resumed = at._replace(x=at.kept_x), back
        return either(failed & old.settled, resumed, (at, control))

    def _corrected(self, seen: Observation) -> tuple[Iterate, Control]:
        task, at, old, step, psi = self.task, self.at, self.old, seen.step, self.psi
        error, scale, noise = seen.proof.error, seen.scale, seen.noise + self.proof.rounding
        # A direction that is all rounding moves the pairs, whatever the search made of it.
        length = jnp.where(step.decrement <= noise, 1, step.length)
        pairs, *lengths = psi.following(step.d, length, step.x)
        total, before = psi.excess(pairs), psi.excess(at.pairs)
        potential = seen.objective + before
        record = potential < old.potential - before / 20 - noise
        gained = (
            record | (~old.settled & (error < 0.7 * old.least_error)) | (total + noise < before / 2)
        )
        idle, broken = jnp.where(gained, 0, old.idle + 1), ~jnp.isfinite(total)

        plain = total <= jnp.maximum(self.eps**0.55 * scale, 100 * noise)  # which corners hold
        raised = (jnp.minimum(*lengths) < JAMMED) & ~plain & (total < scale)
        raised &= (old.setbacks < RAISES) & ~(seen.objective > old.objective)
        level = jnp.sqrt(total / psi.count * jnp.where(raised, 10, 1))
        hopeful = old.settled & plain
        converged = ~old.settled & (error <= task.tol)
        following, control = self.carry_on(
            seen, converged, hopeful | broken | (idle >= PATIENCE), False
        )

        # CG works hard only for a proof.
        enough = old.eta * jnp.minimum(0.1 * task.tol / self.proof.imbalance, 1)
        eta = jnp.where(old.settled, ETA * jnp.fmin(jnp.sqrt(total / scale), 1), enough)
        pairs = either(broken, at.pairs, pairs)
        found = step.x, self.proof.y, seen.proof.gap, seen.proof.residual
        kept = at.best_x, at.kept_y, old.gap, old.residual
        best, y, gap, residual = either(
            seen.finite & (old.settled | (error < old.least_error)), found, kept
        )
        following = following._replace(y=self.proof.y, kept_x=step.x, kept_y=y, best_x=best)
        control = control._replace(
            gap=gap,
            residual=residual,
            level=jnp.where(broken, old.level, jnp.maximum(level, least_level(task.dtype))),
            pending=jnp.where(raised, RECENTRE, READY),
            potential=jnp.where(record, potential, old.potential),
            setbacks=old.setbacks + raised,
            eta=jnp.fmax(eta, self.eps**0.75),
            least_error=jnp.where(old.settled, jnp.inf, control.least_error),
            idle=idle,
        )
        if not task.model.quadratic:
            control = monotone.guarded(psi, old, control, seen, total, ~plain & ~broken)
        return following._replace(pairs=pairs), control

    def retreat(self) -> tuple[Iterate, Control]:
        at, control = super().retreat()
        pending = jnp.where(self.polishing, READY, RECENTRE).astype(control.pending.dtype)
        return at, control._replace(pending=pending)

    @staticmethod
    def conclude(task: Task, state: LoopState) -> tuple[Array, Array, Array, Array]:
        """The dual variable, gap, residual and mu that go with the best point."""
        control, penalty, at = state.control, task.penalty, state.iterate
        y, width = at.kept_y, jnp.where(penalty.tau > 0, control.level**2 / penalty.tau, 1)
        cornered = (jnp.abs(y) < 0.999) | (jnp.abs(penalty.apply(at.best_x)) <= 10 * width)
        return y, control.gap, control.residual, stiffened(task, at.best_x, cornered, width)
