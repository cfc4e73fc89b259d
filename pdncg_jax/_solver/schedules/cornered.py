"""The corrected steps for a loss with corners, whose rows have pairs of their own.

Such a loss has no curvature but what its pairs give it, so there can be no polish. Once the
products are small, each step also projects its point on the corners that the pairs are closing on.
The rows' dual variables prove that point, or else it is thrown away.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import lax

from pdncg_jax._arrays import Array, either
from pdncg_jax._losses.model import Local, Quadratic
from pdncg_jax._newton.augmented import Augmented
from pdncg_jax._newton.step import Solver, Step, product, solve
from pdncg_jax._penalties.interior import Interior, RowCorner, SoftCorner
from pdncg_jax._penalties.smoothing import Smoothed, direction
from pdncg_jax._solver.certificate import Certificate, Evidence, penalty_value
from pdncg_jax._solver.schedules.cornered_certificate import (
    certify_rows,
    dual_gradient,
    residuals,
    scale_of,
)
from pdncg_jax._solver.schedules.corrected import JAMMED, UNDERSHOOT
from pdncg_jax._solver.schedules.monotone import RAISES
from pdncg_jax._solver.schedules.pairs import at_corner, centred, expanded, snapped
from pdncg_jax._solver.schedules.polish import least_level, repair_cost
from pdncg_jax._solver.schedules.stage import Observation, Stage
from pdncg_jax._solver.state import (
    BEGIN,
    JOIN,
    READY,
    RECENTRE,
    Control,
    Iterate,
    LoopState,
    Task,
    magnitude,
)

ETA = 1e-3  # CG's relative residual at first. It falls with the products
PATIENCE = 8  # steps that hardly lower the products, or that lower them below rounding
PROJECTIONS = 2
STRAY = 0.01  # of its slack: the most by which a row's give may let it stray in a step


class Cornered(Stage):
    """`level` is the root of the mean product. `kept_x` is the best projected point.

    `potential` is the sum of the products when they last made progress. A step that is not
    `settled` only hands back for a new Gram matrix. It is `late` once no corner is in doubt.
    """

    psi: Interior

    @staticmethod
    def prepared(task: Task, state: LoopState) -> tuple[Iterate, Control]:
        """The first products add up to a few objectives: one is the gap of a dual point of 0."""
        at, control, rows = state.iterate, state.control, task.model.outer
        gradient = jnp.where(task.pinned, 0, state.last.corrected)
        count = jnp.sum(rows.corners() > 0, dtype=task.dtype)
        error = task.model(at.x) + task.penalty(at.x)
        if task.equality:
            error += repair_cost(task, at.x, gradient)
        joined = jnp.fmax(control.level, jnp.sqrt(task.product) * (control.pending == JOIN))
        level = jnp.where(control.pending == BEGIN, jnp.sqrt(3 * error / count), joined)
        level = jnp.maximum(level, least_level(task.dtype))
        x, pairs = centred(task, at.x, gradient, level)
        pairs += (RowCorner.of(rows.corners(), residuals(task).at(x), level**2),)
        # The rows have a new stiffness, which a Gram matrix that was formed outside has yet to see.
        control = control._replace(level=level, settled=~jnp.asarray(task.renewable))
        eta = jnp.asarray(ETA, task.dtype)
        return at._replace(x=x, pairs=pairs), control._replace(eta=eta, stale=jnp.bool_(True))

    @staticmethod
    def loss(task: Task, at: Iterate) -> Local:
        rows, pairs, z = task.model.outer, at.pairs[-1], task.model.matvec(at.x)
        outer = Quadratic(rows(z), rows.slope(pairs.dual), pairs.stiffness, z)
        return Local(replace(task.model, outer=outer), at.x)

    def __init__(self, task: Task, state: LoopState, phi: Local) -> None:
        super().__init__(task, state, phi)
        outside, yes = Smoothed(task.penalty, phi.x, self.at.y, self.mu), jnp.bool_(True)
        corner, *rest = self.at.pairs
        corner = SoftCorner.of(corner, phi.x, task.mu) if task.smoothed else corner
        self.psi, self.free = expanded(task, outside, yes, (corner, *rest), residuals(task))

    def correct(self, solver: Solver) -> Solver:
        # The factor loses directions that no stiff row sees, but CG need not.
        damping = jnp.minimum(solver.damping, 100 * self.eps * self.task.metric)
        limit, self.damping = solver.limit * self.old.settled, solver.damping
        self.solver = solver = solver._replace(limit=limit, damping=damping)
        self.product = product(self.phi, self.psi)
        right = -(self.phi.gradient + self.psi.gradient)
        least = UNDERSHOOT * (self.task.pause + self.phi.shortfall())
        self.psi.correct(self._solve(right, ETA), least)
        return solver

    def _solve(self, right: Array, eta: Any, **changes: Any) -> Array:
        solver = self.solver._replace(eta=eta, **changes)
        return solve(self.product, right, solver)

    def prove(self, step: Step, evidence: Evidence) -> Certificate:
        """This moves the pairs, since it is their dual variables that give the proof."""
        task, psi, phi, old = self.task, self.psi, self.phi, self.old
        length = psi.longest(step.d) * old.settled
        self.x = x = task.penalty.clip(phi.x + length * step.d)
        self.pairs, primal, dual = psi.following(step.d, length, x)
        self.jammed = old.settled & (jnp.minimum(primal, dual) < JAMMED)
        if isinstance(phi, Augmented):
            self.price = phi.multipliers.value + dual * (phi.price - phi.multipliers.value)
        self.total = total = psi.excess(self.pairs)
        self.scale, rounding = scale_of(task, phi.x, phi.value, self.at.pairs[-1])
        self.late = total <= jnp.minimum(task.tol / 2, self.eps**0.7) * self.scale
        self.late |= (total <= rounding) | (old.idle >= PATIENCE - 2)
        self.late |= total <= self.eps**2 * magnitude(task)
        self.unproved = self.late & (old.least_error > task.tol)
        origin = task.penalty.origin(phi.x)
        flawless = jnp.where(task.at_zero + task.penalty(origin) == 0, origin, phi.x)
        perfect = (phi.value + task.penalty(phi.x) == 0) | jnp.any(flawless != phi.x)
        perfect &= task.equality.holds(flawless, task.metric) if task.equality else True

        def attempt() -> tuple[Array, Array, Array, Certificate]:
            target, box = snapped(task, x, self.at.pairs, self.pairs), task.penalty.box
            held = (target == 0) | (box is not None and box.touches(target))
            fitted = at_corner(self.at.pairs[-1], self.pairs[-1], residuals(task).at(x))
            point = jnp.where(perfect, flawless, self._projected(target, held, fitted))
            dual, price = self._balanced(point, held, fitted)
            rows = replace(self.pairs[-1], dual=dual)
            return point, dual, *certify_rows(task, point, rows, price)

        unknown = Certificate(*(jnp.asarray(v, task.dtype) for v in (jnp.nan, jnp.inf, jnp.inf)))
        near = self.late | (total <= jnp.maximum(task.tol, self.eps**0.45) * self.scale)
        near |= perfect
        *self.found, proof = lax.cond(near, attempt, lambda: (x, self.pairs[-1].dual, x, unknown))
        return proof

    def _projected(self, target: Array, held: Array, fitted: Array) -> Array:
        """The nearest point, in the Newton matrix's norm, that lies on the closing corners."""
        task, stiffness, rows = self.task, self.at.pairs[-1].stiffness, residuals(self.task)
        # Under a tiny tau, a hinge that is missed by one rounding costs more than the tolerance.
        outer = task.model.outer
        flat_side = -jnp.sign(outer.slope(jnp.ones_like(self.at.pairs[-1].dual)))
        margin = jnp.minimum(task.tol / 8, self.eps**0.75) * jnp.abs(outer.targets) * flat_side
        margin = jnp.where(self.unproved & ~jnp.asarray(outer.two_sided), margin, 0)

        def nearer(_: Array, x: Array) -> Array:
            force = jnp.where(held, self.psi.diagonal() * (x - target), 0)
            force += rows.adjoint(jnp.where(fitted, stiffness * (rows.at(x) - margin), 0))
            if isinstance(phi := self.phi, Augmented):
                force += phi.equality.adjoint(phi.stiffness * phi.equality.residual(x), x)
            return x - self._solve(force, self.eps**0.5)

        x = lax.fori_loop(0, PROJECTIONS, nearer, self.x)
        return task.penalty.clip(jnp.where(held, target, x))

    def _balanced(self, x: Array, held: Array, fitted: Array) -> tuple[Array, Array | None]:
        """The rows' dual variables and the multipliers that balance the penalty at `x`.

        Whatever is off its corner takes its true slope, unless it is `late` and that has not
        worked. The last solves are for the coordinates that can take up no rounding themselves.
        """
        task, (*own, rows), old = self.task, self.pairs, self.at.pairs[-1]
        pull = sum((p.slope(0 * p.slack) for p in own), self.psi.linear)
        exact = ~self.late | (self.old.idle % 2 == 1)
        slope = task.penalty.tau * direction(task.penalty, x, task.mu)
        pull, loose = jnp.where(exact & ~held, slope, pull), exact & ~fitted
        # To shrink the dual point costs a share of the loss. So a light penalty's part of it is
        # shrunk beforehand, which costs only a share of the penalty.
        weight = penalty_value(task.penalty, x, task.mu, None)
        spare = jnp.fmin(task.tol * self.scale / (2 * weight), 1)
        light = jnp.where(exact & ~held, slope, own[0].slope(0 * own[0].slack) + self.psi.linear)
        pull -= jnp.where(self.unproved, spare * light, 0)
        ends = jnp.where(rows.slack < rows.slack[::-1], 2, 0).astype(x.dtype)
        bare = task.penalty.tau + task.model.ridge(1.0) == 0

        def nearer(k: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
            dual, price = state
            force = dual_gradient(task, x, dual, price) + pull
            units = jnp.where(bare | (k < PROJECTIONS), self.solver.units, 0)
            damping = jnp.where(k < PROJECTIONS, self.solver.damping, self.damping)
            move = self._solve(force, self.eps**0.5, units=units, damping=damping)
            shift = old.direction(0 * old.slack, -task.model.matvec(move))[1]
            if isinstance(phi := self.phi, Augmented):
                price = price - phi.stiffness * phi.equality.apply(move)
            return jnp.clip(dual + jnp.where(loose[None], 0, shift), 0, 2), price

        start = jnp.where(loose[None], ends, rows.dual), self.price
        return lax.fori_loop(0, 2 * PROJECTIONS, nearer, start)

    def proved(self, seen: Observation) -> list[Array]:
        return self.found[:1]

    def advance(self, seen: Observation) -> tuple[Iterate, Control]:
        """A proof is kept, but the steps go on to a vertex or until no corner is in doubt."""
        task, at, old, total, error = self.task, self.at, self.old, self.total, seen.proof.error
        idle = jnp.where((total < 0.98 * old.potential) & ~self.late, 0, old.idle + old.settled)
        idle = jnp.where(error < old.least_error / 10, idle % 2, idle)
        least, broken = jnp.fmin(error, old.least_error), ~jnp.isfinite(total)
        ended = self.late | broken | (idle >= 3) | (least <= self.eps**0.8)
        served = old.settled & (total < task.pause)
        seen = seen._replace(drifted=jnp.asarray(task.renewable), concave=jnp.bool_(False))
        seen = seen._replace(solved=seen.solved | ~old.settled)
        stalled = broken | (idle >= PATIENCE)
        _, control = self.carry_on(seen, ended & (least <= task.tol), stalled, served)

        moved = old.settled & ~broken
        rows: Any
        x, (*own, rows) = either(moved, (self.x, self.pairs), (at.x, at.pairs))
        before = at.kept_x, rows.kept, at.kept_y, old.gap, old.residual
        found = either(error < old.least_error, (*self.found, *seen.proof[:2]), before)
        best, dual = either(jnp.isfinite(least), found[:2], (x, rows.dual))
        pairs = *own, replace(rows, kept=dual, give=self._give(rows))
        raised = self.jammed & (idle > 1) & ~self.late & (old.setbacks < RAISES)
        wanted = jnp.where(raised, jnp.maximum(10 * total, self.phi.shortfall()), total)
        level = jnp.maximum(jnp.sqrt(wanted / self.psi.count), least_level(task.dtype))
        potential = jnp.where(moved & (idle == 0), total, old.potential)
        following = at._replace(x=x, kept_x=best, best_x=best, kept_y=found[2], pairs=pairs)
        return following, control._replace(
            level=jnp.where(moved, level, old.level),
            eta=jnp.clip(ETA * total / self.scale, self.eps**0.75, ETA),
            pending=jnp.where(raised, RECENTRE, READY),
            setbacks=old.setbacks + raised,
            potential=jnp.where(raised, jnp.inf, potential),
            idle=jnp.where(raised, 0, idle),
            gap=found[3],
            residual=found[4],
            steps=old.steps + old.settled,
            settled=jnp.bool_(True),
            stale=~served,
        )

    def _give(self, rows: RowCorner) -> Array:
        """Regularises the rows' dual variables, as the method of multipliers does.

        A fitted row is as stiff as if it bore its whole weight. Under a light penalty it bears a
        small share, and would be so much stiffer than the penalty that no factor could hold both.
        """
        task, weight = self.task, jnp.where(rows.weight > 0, rows.weight, jnp.inf)
        share = jnp.max(jnp.abs(task.model.outer.slope(rows.dual)) / weight) + self.eps
        # A ridge and a given mu are no stiffer for the products having fallen.
        total = self.total + jnp.sum(task.model.ridge(self.x) * self.x)
        if task.smoothed:
            smoothed = penalty_value(task.penalty, self.x, task.mu, None)
            total += jnp.minimum(self.psi.floors[0].sum(), smoothed)
        slack = total / self.psi.count / weight
        return slack / share * jnp.minimum(self.eps**0.4 / share, STRAY)

    @staticmethod
    def conclude(task: Task, state: LoopState) -> tuple[Array, Array, Array, Array]:
        at, control = state.iterate, state.control
        y, proof = certify_rows(task, at.x, at.pairs[-1], at.multipliers and at.multipliers.value)
        kept = at.kept_y, control.gap, control.residual
        return *either(jnp.isfinite(control.least_error), kept, (y, *proof[:2])), task.mu
