"""The last resort of the corrected steps, where no polish can descend in their place.

Where a loss is flat, as Huber's mostly is, nothing holds `x` against a corrector that has misjudged
it. The steps then follow Fiacco and McCormick's rule: they descend on the barrier function of one
product, and lower that product only once they have caught up with it.
"""

import jax.numpy as jnp

from pdncg_jax._arrays import Array, either
from pdncg_jax._penalties.interior import Interior
from pdncg_jax._solver.schedules.polish import least_level
from pdncg_jax._solver.schedules.stage import Observation
from pdncg_jax._solver.state import RECENTRE, Control

RAISES = 8  # how often jammed products may be raised. After so many setbacks the steps are monotone
ASTRAY = 2  # steps without progress, which count as all of those setbacks
LOWERING = 3.0  # of the level


def aim(psi: Interior, old: Control, least: Array) -> None:
    """If the steps are monotone, aim at their product. The sum is not lowered below `least`."""
    psi.descend(old.setbacks >= RAISES, jnp.maximum(old.level**2, least / psi.count))


def guarded(
    psi: Interior, old: Control, new: Control, seen: Observation, total: Array, going: Array
) -> Control:
    """The `new` control of corrected steps that are `going` on, whose products sum to `total`."""
    step, eps, lowest = seen.step, jnp.finfo(total.dtype).eps, least_level(total.dtype)
    caught_up = step.decrement <= psi.count * old.level**2
    gained = step.length * step.decrement > seen.noise + jnp.sqrt(eps) * total
    onward = new._replace(
        level=jnp.maximum(old.level / jnp.where(caught_up, LOWERING, 1), lowest),
        idle=jnp.where(caught_up | gained, 0, new.idle),
    )
    begun = new._replace(
        level=jnp.maximum(jnp.sqrt(jnp.minimum(total, seen.scale) / psi.count), lowest),
        idle=0 * new.idle,
        pending=jnp.full_like(new.pending, RECENTRE),
        setbacks=jnp.full_like(new.setbacks, RAISES),
    )
    monotone = old.setbacks >= RAISES
    return either(going & (monotone | (new.idle >= ASTRAY)), either(monotone, onward, begun), new)
