"""The polish of an l1 norm of `W x`, which makes its zeros exact after the corrected steps.

Newton steps hold the small entries at zero. An entry whose multiplier passes 1 is let go, and one
that changes sign is held. A point replaces their answer only if it is proved as well, so a
polish that fails costs nothing but its steps.
"""

from typing import Any

import jax.numpy as jnp

from pdncg_jax._arrays import Array, either
from pdncg_jax._losses.model import Local
from pdncg_jax._penalties.held import LOOSE, CoupledInterior, Held
from pdncg_jax._solver.schedules.coupled_certificate import CoupledProof
from pdncg_jax._solver.schedules.stage import Observation
from pdncg_jax._solver.state import READY, Control, Iterate, Task
from pdncg_jax._solver.status import RUNNING, Status

RELEASING = 8  # after so many steps no entry is let go, since the exchanges might cycle
STIFFER = 30.0  # after each step that leaves the held entries far from zero
MOST = 16  # steps
PATIENCE = 3  # steps with the zeros at rounding, in which they may yet become exact


def expanded(task: Task, at: Iterate, control: Control) -> Held:
    """The penalty for the next step. Held entries start as stiff as a factorisation can bear.

    Long runs of high differences are much softer than their entries, and need more than that.
    """
    penalty: Any = task.penalty
    stiffness = jnp.finfo(task.dtype).eps ** -0.7 * STIFFER ** control.idle.astype(task.dtype)
    curvature = penalty.blockwise(task.metric)
    return Held(penalty, at.x, at.y, curvature, stiffness)


def begun(
    task: Task, held: Array, x: Array, at: Iterate, control: Control
) -> tuple[Iterate, Control]:
    """Turn the end of the corrected steps into a polish from `x`."""
    penalty: Any = task.penalty
    z = penalty.apply(at.x)
    held = (held | (abs(z) <= 4 * penalty.grain(at.x))) & (penalty.tau > 0)
    ended = (control.status == Status.CONVERGED) | (control.status == Status.STALLED)
    first = at._replace(x=x, y=jnp.where(held, at.y, jnp.where(z < 0, -LOOSE, LOOSE)))
    polishing = control._replace(
        polish=jnp.int32(1), status=jnp.int32(RUNNING), idle=jnp.int32(0), eta=_eta(task)
    )._replace(pending=jnp.int32(READY))
    begins = ended & (control.settled | jnp.any(held & (z != 0)) | jnp.any(x != at.x))
    return either(begins, (first, polishing), (at, control))


def advanced(
    task: Task,
    phi: Local,
    psi: CoupledInterior,
    seen: Observation,
    proof: CoupledProof,
    at: Iterate,
    old: Control,
) -> tuple[Iterate, Control]:
    """Judge the point from which a step of the polish started, and set up the next."""
    penalty: Any = task.penalty
    step, eps = seen.step, jnp.finfo(task.dtype).eps
    held, size, grain = psi.held, jnp.abs(psi.z), 4 * penalty.grain(at.x)
    exact, rounded = jnp.all(~held | (size == 0)), jnp.all(~held | (size <= grain))

    # The dual point that proved the best point proves this one too, but for the rise between them.
    rise = jnp.sum(phi.gradient * (at.x - at.best_x)) + proof.doubt
    rise += jnp.sum(penalty.tau * (size - abs(penalty.apply(at.best_x))))
    rise = jnp.maximum(rise, 0) / jnp.maximum(seen.scale, jnp.finfo(task.dtype).tiny)
    inherited = old.gap + rise, old.residual + rise, old.least_error + rise, at.kept_y
    improved = seen.proof.error <= jnp.maximum(inherited[2], 0)
    gap, residual, error, dual = either(improved, (*seen.proof, proof.y), inherited)
    sound = seen.finite & ~seen.concave
    unproved = (old.least_error > task.tol) & (rise * seen.scale <= proof.rounding)
    taken = sound & rounded & ((error <= task.tol) | unproved)
    taken |= sound & (old.least_error > task.tol) & (error < old.least_error)

    z, y = penalty.apply(step.x), psi.Dz + psi.bend(penalty.apply(step.d))
    margin = jnp.minimum(task.tol, jnp.sqrt(eps)) / 10 + 4 * eps
    released = held & (abs(y) > 1 + margin) & (old.polish <= RELEASING)
    caught = ~held & (psi.Dz * z <= grain) & (penalty.tau > 0)
    settled = ~jnp.any(released | caught)
    y = jnp.where((held | caught) & ~released, y.clip(-LOOSE / 2, LOOSE / 2), LOOSE * jnp.sign(y))

    left, before = (jnp.max(jnp.where(held & (a > grain), a, 0)) for a in (jnp.abs(z), size))
    slow = (left > before / 100) & (before > 0) & settled
    lingered = jnp.where(rounded & settled, old.lingered + 1, 0)
    best = old._replace(gap=gap, residual=residual, least_error=error)
    control = either(taken, best, old)
    proved = control.least_error <= task.tol
    finished = taken & settled & exact & (seen.proof.error <= task.tol)
    finished &= step.decrement <= seen.noise + 100 * proof.rounding  # what was let go has moved
    finished |= (lingered >= PATIENCE) | (old.polish >= MOST) | ~sound
    return at._replace(
        x=penalty.clip(penalty.levelled(_flushed(task, phi, step.x), held)),
        y=y,
        kept_y=jnp.where(taken, dual, at.kept_y),
        best_x=jnp.where(taken, at.x, at.best_x),
    ), control._replace(
        polish=old.polish + 1,
        lingered=lingered,
        idle=old.idle + slow,
        stale=~seen.solved,
        steps=old.steps + 1,
        status=jnp.where(finished, jnp.where(proved, Status.CONVERGED, Status.STALLED), RUNNING),
    )


def _eta(task: Task) -> Array:
    return jnp.asarray(jnp.finfo(task.dtype).eps ** 0.75, task.dtype)


def _flushed(task: Task, phi: Local, x: Array) -> Array:
    """Zero for what is only the rounding of other coordinates, which no step would ever remove."""
    root = jnp.sqrt(task.metric)
    unit = jnp.max(jnp.abs(phi.x) * root + jnp.abs(phi.gradient) / root)
    return jnp.where(jnp.abs(x) * root <= 4 * jnp.finfo(x.dtype).eps * unit, 0, x)
