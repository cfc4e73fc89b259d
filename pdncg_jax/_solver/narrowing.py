"""Working sets of one fixed size, for a wide dense matrix under `jit`.

They only bring the iterate near the solution. The loop on the whole problem then takes over, so
the proof is its own, and a support too large for the set costs time but not the answer.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import lax

from pdncg_jax._arrays import Array, bucket
from pdncg_jax._matrices.operators import Dense, dense_entries, take_columns
from pdncg_jax._newton.probing import BLOCK, WHOLE, Probed
from pdncg_jax._penalties.norms import L1
from pdncg_jax._solver.loop import run
from pdncg_jax._solver.state import Iterate, State, Task, Witness, first_control
from pdncg_jax._solver.status import PAUSED, RUNNING, Status

MOST_ROUNDS = 50


def narrowed(task: Task, state: State, until: Array) -> State:
    """The state after rounds on working sets, or as it was if the problem does not suit them."""
    model, penalty, entries = task.model, task.penalty, dense_entries(task.model.operator)
    if entries is None or not (isinstance(penalty, L1) and model.by_row):
        return state
    rows, total = entries.shape
    size, unit = min(bucket(2 * rows, 1, 128), BLOCK), lax.rsqrt(task.metric)
    if model.outputs or total <= max(4 * size, WHOLE):
        return state

    def one_round(carry: tuple[State, Array, Array, Array]) -> tuple[State, Array, Array, Array]:
        state, member, count, _ = carry
        iterate, control = state.iterate, state.control
        force, weight = abs(model.gradient(iterate.x)), penalty(iterate.x)
        # Coordinates that only the smoothing holds up give way when room is short.
        ratio = abs(iterate.x) / (control.level * unit)
        least = jnp.clip(lax.top_k(ratio.astype(jnp.float32), 3 * size // 4)[0][-1], 2, 30)
        active = (ratio > jnp.where(control.polish > 0, 0, least)) | (penalty.tau == 0)
        score = jnp.where(active, jnp.inf, (force - penalty.tau) * unit)
        outside = jnp.sum((score > 0) & ~member)
        solved = (control.status == Status.CONVERGED) & (outside == 0)
        go_on = ~solved & (active.sum() < size - size // 16) & (task.mu == 0)

        chosen = lax.top_k(score.astype(jnp.float32), size)[1]
        shortfall = 1 - jnp.min(jnp.where(active, 1, jnp.minimum(penalty.tau / force, 1)))
        gap = shortfall * jnp.where(weight > 0, 2 * weight, abs(task.at_zero))
        l2 = None if model.l2 is None else model.l2[chosen]
        part = replace(
            task,
            model=replace(model, operator=Dense(take_columns(entries, chosen)), l2=l2),
            penalty=L1(penalty.tau[chosen]),
            metric=task.metric[chosen],
            pause=jnp.where(outside > size // 10, 0.01 * gap, 0).astype(gap.dtype),
        )
        own, dtype = Iterate(*(array[chosen] for array in iterate)), iterate.x.dtype
        block = Probed(
            part.metric, jnp.arange(size, dtype=jnp.int32), jnp.zeros((size,) * 2, dtype)
        )
        fresh = first_control(control.level, control.polish, 10, True, dtype)
        start = State(
            own,
            fresh._replace(steps=control.steps, rising=control.rising),
            Witness(*[own.x] * 4),
            block,
            state.history,
        )
        end = run(part, start, jnp.where(go_on, until, 0))

        def spread(new: Array, old: Array) -> Array:
            return jnp.where(go_on, jnp.zeros_like(old).at[chosen].set(new), old)

        iterate = Iterate(*map(spread, end.iterate, iterate))
        go_on &= (end.control.status == PAUSED) | (end.control.status == Status.CONVERGED)
        state = state._replace(iterate=iterate, control=end.control, history=end.history)
        return state, jnp.zeros_like(member).at[chosen].set(True), count + 1, go_on

    first = state.control
    start = state, jnp.zeros(unit.shape, bool), jnp.int32(0), first.status == RUNNING
    state = lax.while_loop(lambda c: c[3] & (c[2] < MOST_ROUNDS), one_round, start)[0]
    reached = state.control
    control = first._replace(level=reached.level, polish=reached.polish, steps=reached.steps)
    narrow = reached.steps > 0
    return state._replace(
        control=control._replace(strong=first.strong | narrow, stale=first.stale | narrow)
    )
