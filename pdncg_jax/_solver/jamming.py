"""Ends a solve that a corner of a user's loss has jammed.

A corner cuts every step short, until each only undoes the last. Curvature that sets in sharply cuts
steps short too, but it can be seen where they land, and the next step allows for it.
"""

import jax
import jax.numpy as jnp
from jax import lax

from pdncg_jax._arrays import Array
from pdncg_jax._losses.model import Local
from pdncg_jax._solver.schedules.stage import Observation
from pdncg_jax._solver.state import Control, Task, magnitude
from pdncg_jax._solver.status import Status
from pdncg_jax._tracing.roughness import survey
from pdncg_jax._tracing.tracing import Traced

SHORT = 0.1  # the length of a step that something unforeseen has stopped
SEEN = 0.03  # of a step's gain: the curvature along the last move that accounts for its end
CRAWLS = 10  # after so many such steps, no fresh start would help


def can_jam(task: Task) -> bool:
    """Not if a step such as `stop_gradient` may hide the curvature that would clear the loss."""
    nodes = jax.tree.leaves(task.model.outer, is_leaf=lambda node: isinstance(node, Traced))
    found = [survey(node.program) for node in nodes if isinstance(node, Traced)]
    return task.convex and any(each.corners and not each.hiding for each in found)


def unless_jammed(
    task: Task, phi: Local, move: Array, seen: Observation, control: Control
) -> Control:
    """`move` is the one that led to the point from which this step started."""
    step, eps = seen.step, jnp.finfo(task.dtype).eps
    slight = jnp.minimum(task.tol, jnp.sqrt(eps)) * seen.scale
    slight += 64 * eps * (magnitude(task) + jnp.abs(seen.objective))
    gain = step.length * step.decrement
    cut = (step.length > 0) & (step.length < SHORT) & (step.decrement > seen.noise)
    curved = lax.cond(cut, lambda: jnp.sum(move * phi.hvp(move)) > SEEN * gain, lambda: False)
    crawls = jnp.where((gain > slight) | curved, 0, control.crawls + cut)
    jammed = (crawls >= CRAWLS) & (control.status < 0)
    return control._replace(crawls=crawls, status=jnp.where(jammed, Status.STALLED, control.status))
