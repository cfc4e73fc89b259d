"""The pass over the whole matrix that ends a round: it proves optimality or finds violators."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from pdncg_jax._arrays import Array, pytree, static
from pdncg_jax._losses.expansion import Expansion, expand, predict
from pdncg_jax._losses.rows import Rows
from pdncg_jax._matrices.stores import Store, Submatrix
from pdncg_jax._penalties.smoothing import net_gradient_at_zero
from pdncg_jax._solver import certificate
from pdncg_jax._solver.setup import Setup
from pdncg_jax._solver.state import Entry, LoopState, Outcome, Verdict
from pdncg_jax._solver.status import PAUSED, RUNNING, Status
from pdncg_jax._solver.working_set import Search, WorkingSet
from pdncg_jax._staging import known, when


@pytree
class Screening:
    x: Array  # on the set
    here: Expansion
    corrected: Array  # whether the dual point is the slope as the last Newton direction corrects it
    dual: Array
    energy: Array
    gradient: Array  # the dual point's image, less the ridge and the linear term
    conjugate: Rows | None  # the loss of the scores, if its conjugate is known
    quadratic: bool = static()

    @property
    def curvature(self) -> Array:
        return self.here.curvature

    def verdict(self, setup: Setup, search: Search, chosen: WorkingSet, end: LoopState) -> Verdict:
        """Certify a round that began at `chosen.iterate`."""
        x, here, last, rows, control = self.x, self.here, end.last, self.conjugate, end.control
        penalty, part = setup.penalty_at(search.turn, search.drop), chosen.penalty
        columns, aim = chosen.columns, jnp.where(self.corrected, last.anchor + last.d, x)
        gradient, energy, value = jnp.asarray(self.gradient), self.energy, here.value
        l2: Array | float = 0.0
        if chosen.l2 is not None:
            l2, d = chosen.l2, jnp.where(self.corrected & (not self.quadratic), last.d, 0)
            gradient += setup.placed(l2 * aim, columns)
            energy += jnp.sum(l2 * (d * d + (aim - x) ** 2))
            value += jnp.sum(l2 * x * x) / 2
        if chosen.linear_term is not None:
            assert setup.linear_term is not None
            gradient, value = gradient + setup.linear_term, value + jnp.sum(chosen.linear_term * x)

        inside = setup.placed(~chosen.pinned, columns)
        force = penalty.fine_norm(net_gradient_at_zero(penalty, gradient))
        violating = ~(force <= penalty.tau) & ~inside & ~jnp.isinf(penalty.tau)
        shrink = jnp.min(jnp.where(violating, penalty.tau / force, 1))

        curvature, mu, tol = last.curvature, setup.mu, setup.tol
        given = part, x, mu, value, setup.at_zero, curvature, tol, rows is not None
        scale = certificate.problem_scale(*given, chosen.constant)
        # The direction cancels the loop's rounding of the gradient, not this pass's. So the loop's
        # is the better, once it has stayed too near its start for a Gram matrix to have misled it.
        near = self.corrected
        if self.quadratic:
            near &= jnp.sum(curvature * (aim - chosen.iterate.x) ** 2) <= scale
        within = jnp.where(near, last.corrected, setup.taken(gradient, columns))

        def divergence(t: Array) -> Array | None:
            if rows is None:
                return None
            ridge = jnp.sum(l2 * (t * aim - x) ** 2) / 2
            return rows.divergence(here.z, t * self.dual - here.slope) + ridge

        evidence = certificate.Evidence(
            x, jnp.where(chosen.pinned, 0, within), energy, curvature, scale
        )
        gap, residual, error = certificate.certify(part, mu, tol, evidence, divergence, shrink)
        # Unless the loss is its own quadratic model, only the loop can vouch for that model.
        sound = self.corrected if self.quadratic else control.status == Status.CONVERGED
        proved = sound & (error <= tol) & (not setup.smoothed or search.size == setup.total)
        failure = jnp.where(control.status > Status.STALLED, control.status, RUNNING)
        status = jnp.where(proved, Status.CONVERGED, failure).astype(np.int32)

        objective, whole_x = value + part(x), setup.placed(x, columns)
        y = whole_dual(setup, penalty, chosen, x, gradient)
        outcome = Outcome(
            whole_x, y, objective, status, gap, residual, control.steps, end.history, mu
        )
        entry = Entry(outcome, gradient if rows is None else None)
        latest = proved | (setup.smoothed & jnp.isfinite(objective))
        beyond = certificate.crude_gap(shrink, part(x), scale)
        return Verdict(entry, status, latest, x, gradient, error, scale, beyond, violating.any())


def screen(
    setup: Setup, matrix: Store, part: Submatrix, rows: Any, quadratic: bool, end: LoopState
) -> Screening:
    def scores(x: Array) -> Array:
        return part.matvec(part.read(x).reshape(-1, *setup.outputs))

    status, polish, last = end.control.status, end.control.polish, end.last
    sound = (status == PAUSED) | (status == Status.CONVERGED)
    x = when(sound, lambda: end.iterate.x, lambda: end.iterate.best_x)
    here = expand(scores(x), rows)
    corrected = (status == Status.STALLED) | (sound & ((status != PAUSED) | (polish > 0)))
    zero = np.zeros((), setup.dtype)
    dual, ahead, energy = when(
        corrected,
        lambda: predict(scores(last.anchor), scores(last.d), here, rows),
        lambda: (here.slope, zero, zero),
    )
    energy = energy if quadratic else known(energy) + known(ahead)  # its prediction is exact
    gradient, conjugate = matrix.rmatvec(dual).ravel(), rows if isinstance(rows, Rows) else None
    return Screening(x, here, corrected, dual, energy, gradient, conjugate, quadratic)


def whole_dual(setup: Setup, penalty: Any, chosen: WorkingSet, x: Array, gradient: Array) -> Array:
    """Of all columns. Where a weight is infinite, it is the force that the weight bears."""
    columns, (penalty, pinned) = chosen.columns, penalty.pinned()
    force = net_gradient_at_zero(penalty, gradient)
    y = -force / jnp.where(
        penalty.tau > 0, jnp.maximum(penalty.tau, penalty.fine_norm(force)), jnp.inf
    )
    y = jnp.where(pinned, -certificate.pinning_force(penalty, gradient), y)
    inside = certificate.dual_variable(chosen.penalty, x, setup.taken(gradient, columns), setup.mu)
    return setup.placed(jnp.where(chosen.pinned, setup.taken(y, columns), inside), columns, y)
