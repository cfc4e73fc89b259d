"""What linear constraints add to the end of a step, whatever its schedule."""

from typing import Any

import jax
import jax.numpy as jnp

from pdncg_jax._arrays import Array, zero_unless
from pdncg_jax._newton.augmented import Augmented
from pdncg_jax._penalties.equality import ROUNDINGS, Multipliers
from pdncg_jax._solver.schedules.stage import Observation, Stage
from pdncg_jax._solver.state import Control, Iterate, Task
from pdncg_jax._solver.status import Status


def advanced(stage: Stage, seen: Observation) -> tuple[Iterate, Control]:
    """`stage.advance`, for which only a point that meets the constraints is proved."""
    task, phi, old = stage.task, stage.phi, stage.at.multipliers
    assert isinstance(phi, Augmented) and old is not None
    equality, x = phi.equality, stage.at.x
    met = jnp.all(jnp.stack([equality.holds(point, task.metric) for point in stage.proved(seen)]))
    proof = seen.proof._replace(error=jnp.where(met, seen.proof.error, jnp.inf))
    seen = seen._replace(objective=seen.objective + phi.infeasibility(), proof=proof)
    at, control = stage.advance(seen)

    swept = _swept(task, at.best_x)
    clean = (control.status == Status.CONVERGED) & equality.holds(swept, task.metric)
    at = at._replace(best_x=jnp.where(clean, swept, at.best_x))

    def contradicts(v: Any) -> Any:
        return equality.contradicts(v, x, task.metric, task.penalty.box, task.pinned)

    # Where no point is feasible the multipliers grow without end, along a proof of that.
    growth = phi.price - old.value
    rays = jnp.stack([phi.price, growth, zero_unless(phi.slow, phi.woodbury.unfelt, growth)])
    hopeless = jax.vmap(contradicts)(rays).any()
    control = control._replace(status=jnp.where(hopeless, Status.INFEASIBLE, control.status))
    value = phi.price if stage.price is None else stage.price
    value = jnp.where(jnp.isfinite(value).all(), value, old.value)
    polishing = stage.old.polish > 0
    given_up = polishing & (control.polish == 0)
    value, kept = jnp.where(given_up, old.kept, value), jnp.where(polishing, old.kept, value)
    stiffening = jnp.where(given_up, 1, phi.stiffening(seen.step.length))
    return at._replace(multipliers=Multipliers(value, kept, stiffening)), control


def _swept(task: Task, x: Array) -> Array:
    """A coordinate that the constraints alone make zero is so only to their rounding."""
    size, grain = jnp.sqrt(task.metric) * jnp.abs(x), ROUNDINGS * jnp.finfo(x.dtype).eps
    speck = (size <= grain * jnp.linalg.norm(size)) & (task.penalty.tau > 0) & (not task.smoothed)
    return jnp.where(speck, task.penalty.origin(x), x)
