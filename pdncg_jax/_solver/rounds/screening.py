"""The pass over the whole matrix that ends a round: it proves optimality or finds violators."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from pdncg_jax._arrays import Array, gathered, namespace
from pdncg_jax._losses.expansion import Expansion, expand, predict
from pdncg_jax._matrices.stores import Part, Store
from pdncg_jax._penalties.smoothing import unresisted_at_zero
from pdncg_jax._solver.certificate import Certificate, Evidence, certify, problem_scale
from pdncg_jax._solver.rounds.setup import Setup
from pdncg_jax._solver.rounds.working_set import WorkingSet
from pdncg_jax._solver.state import Linearisation, State
from pdncg_jax._solver.status import PAUSED, Status
from pdncg_jax._staging import known, when


class Screening(NamedTuple):
    x: Array  # on the set
    here: Expansion
    corrected: Array  # whether the dual point is the slope as the last Newton direction corrects it
    dual: Array
    energy: Array
    gradient: Array  # the dual point's image, less the ridge and the linear term


class Verdict(NamedTuple):
    proof: Certificate
    objective: Array
    scale: Array
    gradient: Array
    outside: Array  # whether any block beyond the set violates optimality


def screen(store: Store, part: Part, rows: Any, setup: Setup, end: State) -> Screening:
    def push(x: Array) -> Array:
        return part.push(part.read(x).reshape(-1, *setup.outputs))

    status, polish, last = known(end.control.status), known(end.control.polish), end.last
    sound = (status == PAUSED) | (status == Status.CONVERGED)
    x = when(sound, lambda: end.iterate.x, lambda: end.iterate.best_x)
    here = expand(push(x), rows)
    corrected = (status == Status.STALLED) | (sound & ((status != PAUSED) | (polish > 0)))
    dual, energy = when(
        corrected,
        lambda: predict(push(last.anchor), push(last.d), here, rows),
        lambda: (here.slope, namespace(status).zeros((), setup.dtype)),
    )
    return Screening(x, here, corrected, dual, energy, store.pull(dual).ravel())


def judge(
    setup: Setup, rows: Any, penalty: Any, chosen: WorkingSet, last: Linearisation, seen: Screening
) -> Verdict:
    """Certify a round that began at `chosen.iterate`. `rows` is None if it has no conjugate."""
    x, here, own, coordinates = seen.x, seen.here, chosen.penalty, setup.coordinates(chosen.columns)
    aim = jnp.where(seen.corrected, last.anchor + last.d, x)
    gradient, energy, value, l2 = seen.gradient, seen.energy, here.value, 0.0
    if chosen.l2 is not None:
        l2, d = chosen.l2, jnp.where(seen.corrected, last.d, 0)
        gradient = gradient.at[coordinates].add(l2 * aim, mode="drop")
        energy += jnp.sum(l2 * (d * d + (aim - x) ** 2))
        value += jnp.sum(l2 * x * x) / 2
    if chosen.tilt is not None:
        gradient, value = gradient + setup.tilt, value + jnp.sum(chosen.tilt * x)

    inside = jnp.zeros(len(gradient), bool).at[coordinates].set(~chosen.pinned, mode="drop")
    force = penalty.norm(unresisted_at_zero(penalty, gradient))
    violating = ~(force <= penalty.tau) & ~inside & ~jnp.isinf(penalty.tau)
    shrink = jnp.min(jnp.where(violating, penalty.tau / force, 1))

    curvature, mu, tol = last.curvature, setup.mu, setup.tol
    scale = problem_scale(own, x, mu, value, setup.at_zero, curvature, tol, rows is not None)
    # The direction cancels the loop's rounding of the gradient, not this pass's. So the loop's
    # is the better, once it has stayed too near its start for a Gram matrix to have misled it.
    near = seen.corrected
    if setup.quadratic:
        near &= jnp.sum(curvature * (aim - chosen.iterate.x) ** 2) <= scale
    within = jnp.where(near, last.corrected, gathered(gradient, coordinates))

    def divergence(t: Array) -> Array | None:
        if rows is None:
            return None
        ridge = jnp.sum(l2 * (t * aim - x) ** 2) / 2
        return rows.divergence(here.z, t * seen.dual - here.slope) + ridge

    evidence = Evidence(x, jnp.where(chosen.pinned, 0, within), energy, curvature, scale)
    proof = certify(own, mu, tol, evidence, divergence, shrink)
    return Verdict(proof, value + own(x), scale, gradient, violating.any())
