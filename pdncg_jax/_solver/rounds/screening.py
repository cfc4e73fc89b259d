"""The pass over the whole matrix that ends a round: it proves optimality or finds violators."""

from typing import Any, NamedTuple

import numpy as np

from pdncg_jax._penalties.norms import L1, Groups
from pdncg_jax._solver.certificate import Certificate, Evidence, certify, problem_scale
from pdncg_jax._solver.rounds.prepared import Prepared
from pdncg_jax._solver.rounds.scores import Expansion, inner
from pdncg_jax._solver.rounds.subproblem import Restriction
from pdncg_jax._solver.state import Witness


class Screening(NamedTuple):
    proof: Certificate
    objective: Any
    scale: Any
    gradient: np.ndarray  # of the loss, as the dual point has it
    excess: np.ndarray  # of each block's gradient over its tau
    outside: int  # how many coordinates beyond the working set have any


def excess_of(penalty: L1 | Groups, gradient: np.ndarray) -> np.ndarray:
    excess = penalty.norm(gradient)
    excess -= penalty.tau
    return excess


def expand(loss: Prepared, on: Restriction, x: np.ndarray) -> Expansion:
    """The loss of the scores at the working set's `x`."""
    return on.scores.expand(_push(loss, on, x))


def screen(
    loss: Prepared,
    penalty: L1 | Groups,
    on: Restriction,
    coordinates: np.ndarray,
    start: np.ndarray,
    x: np.ndarray,
    witness: Witness,
    corrected: bool,
    mu: Any,
    tol: Any,
) -> Screening:
    """Certify the working set's `x`. The dual point is `corrected` by the witness's direction."""
    count = len(coordinates)
    own, l2 = penalty.restrict(coordinates, count), 0 if loss.l2 is None else loss.l2[coordinates]
    here = expand(loss, on, x)
    dual, aim, energy = here.slope, x, 0
    if corrected:
        anchor, d = witness.anchor[:count], witness.d[:count]
        there = here if np.array_equal(anchor, x) else expand(loss, on, anchor)
        dz = _push(loss, on, d)
        bent = on.scores.bend(there, dz)
        dual, aim = there.slope + bent, anchor + d
        energy = inner(dz, bent) + abs(inner(dz - (here.z - there.z), dual - here.slope))
        energy += inner(l2 * d, d) + inner(l2 * (aim - x), aim - x)
    gradient = loss.pull_from(on, dual, 0.01 * tol * np.min(penalty.tau))
    gradient[coordinates] += l2 * aim

    excess = excess_of(penalty, gradient)
    violating = ~(excess <= 0)
    violating[coordinates] = False
    beyond = np.flatnonzero(violating)
    shrink = 1 / (1 + np.max(excess[beyond] / penalty.tau[beyond], initial=0))

    value, curvature = here.value + inner(l2 * x, x) / 2, witness.curvature[:count]
    objective = value + own(x)
    scale = problem_scale(
        own, x, mu, value, loss.origin.value, curvature, tol, not on.scores.user_defined
    )
    # The direction cancels the loop's rounding of the gradient, not this pass's. So the loop's
    # is the better, once it has stayed too near its start for a Gram matrix to have misled it.
    near = corrected and inner(curvature * (aim - start), aim - start) <= scale
    within = witness.corrected[:count] if near else gradient[coordinates]

    def divergence(t: Any) -> Any:
        known, miss = on.scores.divergence(here, t * dual - here.slope), t * aim - x
        return (
            None if known is None else known + inner(l2 * miss, miss) / 2 + (1 - t) ** 2 * on.rest
        )

    evidence = Evidence(x, within, energy, curvature, scale)
    proof = certify(own, mu, tol, evidence, divergence, shrink)
    return Screening(proof, objective, scale, gradient, excess, len(beyond))


def _push(loss: Prepared, on: Restriction, x: np.ndarray) -> np.ndarray:
    return on.part.push(x.reshape(-1, *loss.outputs)[: on.part.shape[1]])
