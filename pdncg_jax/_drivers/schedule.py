"""The decisions between two Newton steps: smoothing, polish, CG effort, and when to stop."""

from typing import NamedTuple

import jax.numpy as jnp

from pdncg_jax._arrays import Array
from pdncg_jax._drivers.certificate import Certificate
from pdncg_jax._drivers.state import Control, Iterate, Task
from pdncg_jax._drivers.status import PAUSED, RUNNING, WORN, Status
from pdncg_jax._newton.step import Step

LOWERING = 10.0  # what divides the smoothing each time
SUPPORT = 10.0  # a block this many times its mu is taken to be in the support
SETBACKS = 6  # short steps before a polish is given up
LINGER = 40  # steps after a proof
MOST_CG = 2000


class Observation(NamedTuple):
    """What one step showed."""

    step: Step
    mu: Array
    objective: Array  # before the step
    scale: Array
    noise: Array  # the gain that rounding alone can promise
    proof: Certificate
    solved: Array  # whether CG reached eta
    arrived: Array  # whether the smoothing is down to the user's mu
    rough: Array  # whether CG had no factorisation to lean on
    finite: Array
    concave: Array
    worn: Array  # whether the model must be expanded afresh


def advance(task: Task, at: Iterate, old: Control, seen: Observation) -> tuple[Iterate, Control]:
    penalty, step, eps = task.penalty, seen.step, jnp.finfo(at.x.dtype).eps
    polishing, exact = old.polish > 0, task.mu == 0

    # The bias is what the present smoothing costs the objective.
    ratio = jnp.where(penalty.tau > 0, penalty.norm(penalty.apply(step.x)) / seen.mu, 0)
    bias = 2 * penalty.total(penalty.tau * seen.mu * jnp.minimum(ratio, 1) ** 2)
    spent = old.level**2 <= eps**2 * seen.scale  # lower smoothing would be lost in rounding
    if not penalty.separable:  # only smoothing below rounding makes neighbours equal to the bit
        spent = old.level**2 <= eps**3 * seen.scale
    last_stage = seen.arrived | (spent & exact & (polishing | (not penalty.separable)))

    gained = step.length * step.decrement > seen.noise
    shedding = polishing & step.bent & ~old.settled  # gains nothing, but cannot go on for ever
    idle = jnp.where(gained | (seen.proof.error < 0.7 * old.least_error), 0, old.idle + ~shedding)
    trusted = seen.solved | (old.limit >= MOST_CG)
    caught_up = ~polishing & ~last_stage & ((trusted & (step.decrement <= bias)) | (idle >= 3))

    blurred = penalty.total(((ratio > 3) & (ratio < 30)).astype(ratio.dtype))
    standing = penalty.total((ratio > SUPPORT).astype(ratio.dtype))
    clear = blurred <= 2 + 0.2 * standing
    # The first level is a guess. It is too low if most blocks dwarf it and cut the step short.
    dwarfed = 2 * standing > penalty.total(jnp.where(ratio > 0, 1, 0 * ratio))
    rise = old.rising & ~polishing & ~caught_up & dwarfed & (step.length < 0.1) & penalty.separable
    rise &= (step.decrement > 10 * bias) & (bias < 0.01 * seen.scale)
    paused = caught_up & (bias < jnp.where(clear & seen.rough, 10, 1) * task.pause)
    begin = caught_up & ~paused & exact & penalty.separable & (clear | spent)
    settled = (step.length == 1) & ~step.bent
    # With a proof in hand, a few more steps are worth it while the support is still shrinking.
    proved = seen.proof.error <= task.tol
    linger = proved & polishing & step.bent & ~seen.rough & ~spent & (old.lingered < LINGER)
    converged = proved & ~linger
    setback = polishing & ((step.length < 0.5) | (idle > 0))
    give_up = polishing & ~last_stage & (old.polish > SETBACKS)
    lower = (caught_up & ~paused & ~begin) | give_up
    paused |= polishing & settled & (step.decrement < 1e-3 * task.pause)

    struggling = ~seen.solved & old.strong & task.renewable
    status = jnp.select(
        [~seen.finite, seen.concave, converged, last_stage & (idle >= 8), paused | struggling],
        [Status.NOT_FINITE, Status.NOT_CONVEX, Status.CONVERGED, Status.STALLED, PAUSED],
        jnp.where(seen.worn, WORN, RUNNING),
    )
    begin, give_up = begin & ~converged, give_up & ~converged

    x = step.x
    if penalty.separable:
        x = jnp.where(begin & (penalty.tau > 0) & (ratio <= SUPPORT), 0, x)
    merit = jnp.where(exact, seen.objective, -old.steps)  # steps never raise the smoothed value
    better = seen.finite & (merit <= old.best)
    following = Iterate(
        x=jnp.where(give_up, at.kept_x, x),
        y=jnp.where(give_up, at.kept_y, step.y),
        kept_x=jnp.where(polishing, at.kept_x, step.x),
        kept_y=jnp.where(polishing, at.kept_y, step.y),
        best_x=jnp.where(converged, step.x, jnp.where(better, at.x, at.best_x)),
    )

    # Once the support holds still, the proof is only as good as the linear solve.
    finishing = (polishing & settled & ~give_up) | (seen.arrived & (step.decrement <= bias))
    negligible = task.tol * seen.scale * jnp.where(seen.rough, 1e-4, 1)  # rough digits are dear
    finishing |= ((polishing & ~give_up) | seen.arrived) & (step.decrement <= negligible)
    loose = jnp.where(seen.rough, 0.25, 0.1)
    eta = jnp.where(finishing, jnp.maximum(old.eta * loose, eps**0.6), loose)
    # Where the loss is flat the direction is far too long, and damping stands in for curvature.
    overshot = (step.length < 1e-4) & ~step.bent & (step.decrement > jnp.sqrt(eps) * seen.scale)
    damping = jnp.where(overshot, jnp.clip(100 * old.damping, 1e-8, 1e8), old.damping / 10)
    # A failure of CG first turns the factorisation on or renews it, and then raises the limit.
    exhausted = ~seen.solved & old.stale & old.strong
    control = Control(
        level=old.level
        * jnp.where(lower & ~(spent & exact), 1 / LOWERING, jnp.where(rise, LOWERING, 1)),
        rising=old.rising & ~caught_up,
        polish=jnp.where(begin, 1, jnp.where(give_up, 0, old.polish + setback)),
        settled=(settled | (step.length == 0) | (seen.rough & (step.length >= 0.5))) & ~begin,
        eta=eta,
        damping=damping,
        limit=jnp.where(exhausted, jnp.minimum(2 * old.limit, MOST_CG), old.limit),
        strong=old.strong | ~seen.solved,
        stale=~seen.solved,
        lingered=old.lingered + linger,
        idle=jnp.where(lower | begin, 0, idle),
        least_error=jnp.where(begin, jnp.inf, jnp.fmin(seen.proof.error, old.least_error)),
        best=jnp.where(better, merit, old.best),
        objective=seen.objective,
        gap=seen.proof.gap,
        residual=seen.proof.residual,
        steps=old.steps + (~converged | jnp.any(step.x != at.x)),
        status=status,
    )
    return following, Control(
        *(new.astype(was.dtype) for new, was in zip(control, old, strict=True))
    )
