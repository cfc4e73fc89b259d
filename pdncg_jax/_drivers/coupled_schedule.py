"""Where the schedule differs for a penalty that has no polish, so that smoothing must do it all."""

import jax.numpy as jnp

from pdncg_jax._arrays import Array
from pdncg_jax._drivers.state import Control, Task
from pdncg_jax._penalties.norms import Penalty
from pdncg_jax._penalties.smoothing import radius

FIRST_LIMIT = 100  # of CG iterations
ETA = 0.1


def smoothing_excess(task: Task, x: Array, mu: Array, scale: Array) -> Array:
    """By what factor the smoothing must yet fall before the exact problem can be proved solved."""
    penalty = task.penalty
    z = penalty.apply(x)
    size, whole = penalty.norm(z), radius(penalty, z, mu)
    gap = penalty.total(penalty.tau * size * (mu / whole) * (mu / (whole + size)))
    allowed = jnp.maximum(task.tol * scale / 2, jnp.finfo(x.dtype).tiny)
    return jnp.where(task.mu == 0, gap / allowed, jnp.inf)


def revised(
    task: Task, old: Control, new: Control, excess: Array, error: Array, imbalance: Array
) -> Control:
    """Lower the smoothing no further than the proof needs, and solve tightly only for the proof.

    `imbalance` is the part of the proof's `error` that a tighter linear solve would remove.
    """
    level = jnp.maximum(new.level, old.level / jnp.maximum(1.3 * excess, 1.5))
    ready = error - imbalance <= 100 * task.tol
    enough = old.eta * jnp.minimum(0.1 * task.tol / imbalance, 1)
    eta = jnp.where(ready, enough, old.eta * jnp.where(new.idle > 0, 0.1, 3))
    eta = jnp.clip(eta, jnp.finfo(eta.dtype).eps ** 0.75, ETA)
    return new._replace(level=level, eta=eta)


def limit_smoothing(penalty: Penalty, x: Array, y: Array, mu: Array, metric: Array) -> Array:
    """A mu for each block, under which the Hessian at `x` gives the exact problem's derivatives.

    A block at its corner becomes as stiff as a linear solve can bear, and any other loses the
    curvature that only smoothing gave it.
    """
    size = penalty.norm(penalty.apply(x))
    cornered = (penalty.norm(y) < 0.999) | (size <= 10 * mu)
    stiff = jnp.finfo(x.dtype).eps ** 0.6 * penalty.tau / penalty.blockwise(metric)
    return jnp.where(penalty.tau > 0, jnp.where(cornered, jnp.maximum(stiff, size), mu / 100), 1)
