"""The last check of a user's function: that the gradient in the proof is really its gradient."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdncg_jax._arrays import PROBES, Array, namespace, random_signs
from pdncg_jax._losses.model import Model, perturbation
from pdncg_jax._solver.problem import Problem
from pdncg_jax._solver.state import Outcome, Solution
from pdncg_jax._solver.status import Status
from pdncg_jax._staging import known, piece


def confirmed(problem: Problem, model: Model, found: Solution, recognised: bool) -> Outcome:
    """A point has stalled if the user's own `model` belies its proof.

    If that model was `recognised`, the proof is of another that stood in for it.
    """
    outcome, gradient = found.entries.outcome, found.entries.gradient if recognised else None
    given = problem.tol, model, problem.penalty, problem.concave, found.metric, found.at_zero
    objective, agrees = map(known, _confirm(*given, problem.scales, outcome.x, gradient))
    doubted = (outcome.status == Status.CONVERGED) & ~agrees
    status = namespace(doubted).where(doubted, Status.STALLED, outcome.status).astype(np.int32)
    objective = objective if recognised else outcome.objective
    return outcome._replace(objective=objective, status=status)


@piece
def _confirm(
    tol: Array,
    model: Model,
    penalty: Any,
    concave: Any,
    metric: Array,
    at_zero: Array,
    *points: Any,
) -> tuple[Array, Array]:
    """Each point's objective by the user's function, and whether its gradient is the proof's.

    A proof to within `tol` corrects the gradient by at most `sqrt(metric * tol * scale)`.
    """
    root, eps = jnp.sqrt(metric), jnp.finfo(metric.dtype).eps
    moved = 4 * perturbation(metric.dtype)  # a user's function is evaluated beside its zeros

    def one(point: tuple[Any, ...]) -> tuple[Array, Array]:
        scale, x, used = point
        objective = model(x) + penalty.scaled(scale)(x)  # not the gradient's perturbed value
        if concave:
            objective += concave.relief(penalty.scaled(scale).pinned()[0], x)
        size = jnp.abs(objective) + jnp.where(jnp.isfinite(at_zero), jnp.abs(at_zero), 0)
        reach = 4 * jnp.sqrt(tol * size) + jnp.sum(root * (100 * eps * abs(x) + moved))
        gradient = model.gradient(x)
        slack = root * reach + jnp.sqrt(eps) * jnp.abs(gradient if used is None else used)
        agrees = jnp.isfinite(objective) & (used is None or jnp.all(abs(gradient - used) <= slack))
        if x.dtype == np.float32:
            weights = penalty.scaled(scale).tau if penalty.separable else 0
            agrees &= ~_is_lost(model, x, slack + jnp.sqrt(tol) * weights)
        return objective, agrees

    return jax.lax.map(one, points)


def _is_lost(model: Model, x: Array, slack: Array) -> Array:
    """Whether rounding has taken a good part of the `slack` from the gradient.

    A formula can add and subtract a large term in reverse mode, as optax's Huber loss does with
    its width. Forward mode rounds differently, so the two then disagree along a random direction.
    """
    mix = jnp.sqrt(jnp.arange(2, 2 + PROBES, dtype=x.dtype)) @ random_signs(2, x) / PROBES
    z, probe = model.matvec(x), model.matvec(jnp.where(slack > 0, mix / slack, 0))
    (_, slope), (rise, _) = jax.jvp(model.value_and_slope, (z,), (probe,))
    difference = jnp.abs(rise - jnp.sum(slope * probe))
    return jnp.isfinite(difference) & (difference > 0.1)
