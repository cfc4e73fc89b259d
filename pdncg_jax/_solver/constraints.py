"""What linear constraints add to the end of a step, whatever its schedule."""

from functools import partial

import jax
import jax.numpy as jnp

from pdncg_jax._arrays import Array, either, zero_unless
from pdncg_jax._newton.augmented import STIFFER, Augmented
from pdncg_jax._penalties.equality import ROUNDINGS, Multipliers
from pdncg_jax._solver.schedules.stage import Observation, Stage
from pdncg_jax._solver.state import Control, Iterate, Task, magnitude
from pdncg_jax._solver.status import Status

PATIENCE = 40  # whole steps in a row that take no digit off the residual


def advanced(stage: Stage, seen: Observation) -> tuple[Iterate, Control]:
    """`stage.advance`, for which only a point that meets the constraints is proved."""
    task, phi, old = stage.task, stage.phi, stage.at.multipliers
    assert isinstance(phi, Augmented) and old is not None
    equality, x = phi.equality, stage.at.x

    def meets(point: Array) -> Array:
        point = _swept(task, point, seen.scale)
        cheap = equality.cost(point, phi.price) <= task.tol * seen.scale / 2
        return equality.holds(point, task.metric) & cheap

    met = jax.vmap(meets)(jnp.stack(stage.proved(seen))).all()
    proof = seen.proof._replace(error=jnp.where(met, seen.proof.error, jnp.inf))
    seen = seen._replace(objective=seen.objective + phi.infeasibility(), proof=proof)
    # In the polish, a residual that falls is progress though the objective hardly shows it.
    nearing = (stage.old.polish > 0) & ~met & (old.slow < 4) & (seen.step.length > 0.9)
    at, control = stage.advance(seen._replace(noise=jnp.where(nearing, -jnp.inf, seen.noise)))

    converged = control.status == Status.CONVERGED
    at = at._replace(best_x=jnp.where(converged, _swept(task, at.best_x, seen.scale), at.best_x))

    def contradicts(v: Array) -> Array:
        return equality.contradicts(v, x, task.metric, task.penalty.box, task.pinned)

    # Where no point is feasible the multipliers grow without end, along a proof of that.
    movable, box = ~task.pinned, task.penalty.box
    movable = movable if box is None else movable & (box.lower < box.upper)
    unfelt = zero_unless(phi.slow, lambda _: phi.unfelt(movable), old.value)
    hopeless = jax.vmap(contradicts)(jnp.stack([phi.price, phi.price - old.value, unfelt])).any()
    status = jnp.where((old.slow > PATIENCE) & (control.status < 0), Status.STALLED, control.status)
    control = control._replace(status=jnp.where(hopeless, Status.INFEASIBLE, status))
    return at._replace(multipliers=_following(stage, phi, old, seen, control)), control


def _following(
    stage: Stage, phi: Augmented, old: Multipliers, seen: Observation, control: Control
) -> Multipliers:
    length, polishing = seen.step.length, stage.old.polish > 0
    share = jnp.where(length > 0, length, 1)
    value = old.value + share * (phi.price - old.value) if stage.price is None else stage.price
    value = jnp.where(jnp.isfinite(value).all(), value, old.value)
    raised = phi.slow & (share > 0.9)  # stiffer constraints would not lengthen a short step
    eased = jnp.maximum(old.slow.clip(0, 5) - 1 / 3, 0)
    slow = jnp.where(phi.slow, old.slow + jnp.where(raised, 1, 0.1), eased)
    rho = phi.needed * jnp.where(raised, STIFFER**2, 1)
    going = Multipliers(value, jnp.where(polishing, old.kept, value), rho, slow)
    anew = phi.equality.unpriced()._replace(value=old.kept, kept=old.kept)
    return either(polishing & (control.polish == 0), anew, going)


def _swept(task: Task, x: Array, scale: Array) -> Array:
    """A coordinate that the constraints alone make zero is so only to their rounding."""
    assert task.equality is not None
    holds = partial(task.equality.holds, metric=task.metric)
    size, grain = jnp.sqrt(task.metric) * jnp.abs(x), ROUNDINGS * jnp.finfo(x.dtype).eps
    speck = (size <= grain * jnp.linalg.norm(size)) & (task.penalty.tau > 0) & (not task.smoothed)
    # Far along a ray that the loss does not feel, that rounding can be large enough to matter.
    speck &= jnp.sum(jnp.where(speck, size, 0)) ** 2 <= task.tol * scale / 16
    # If all of a constraint's terms are specks, it cannot hold to their rounding until they go.
    speck |= ~holds(x) & (size <= grain * jnp.sqrt(magnitude(task)))
    swept = jnp.where(speck, task.penalty.origin(x), x)
    return jnp.where(holds(swept), swept, x)
