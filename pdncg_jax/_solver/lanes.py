"""The values of tau that one solve goes through. A single solve has one lane."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdncg_jax._arrays import Array, along_rows, is_concrete, namespace, padded, pytree
from pdncg_jax._matrices.meshes import readable
from pdncg_jax._penalties.norms import Penalty
from pdncg_jax._staging import known


@pytree
class Lanes:
    """Each lane scales the penalty. They are solved in turn, each from the answer before it."""

    scales: Array  # (lanes, ...), where a row broadcasts to the penalty's tau
    valid: Array
    order: Array  # from the heaviest penalty down, and invalid lanes last
    count: Array  # the rest are padding

    @classmethod
    def of(cls, scales: Array, valid: Array) -> "Lanes":
        scales, valid = known(scales), known(valid)
        xp, count = namespace(scales, valid), len(scales)
        valid = xp.broadcast_to(valid, (count,))
        scales = xp.where(along_rows(valid, scales), scales, 1)
        order = np.zeros(1, np.int32)
        if count > 1:
            weight = xp.where(xp.isinf(scales), 0, scales).reshape(count, -1).sum(axis=1)
            order = xp.argsort(xp.where(valid, -weight, np.inf), stable=True).astype(np.int32)
        return cls(scales, valid, order, np.int32(count))

    def padded(self, length: int) -> "Lanes":
        scales, valid, order = (padded(a, length) for a in (self.scales, self.valid, self.order))
        return Lanes(scales, valid, order, self.count)

    def place(self, turn: Array) -> Array:
        order = known(self.order)
        return namespace(turn, order).take(order, turn, mode="clip")

    def at(self, turn: Array, penalty: Penalty) -> tuple[Any, Array]:
        """The penalty of the lane whose turn it is, and whether that lane is valid."""
        place = self.place(turn)
        xp = namespace(place, self.scales)
        return penalty.scaled(xp.asarray(self.scales)[place]), xp.asarray(self.valid)[place]


def blank(entry: Any, length: int, eager: bool) -> Any:
    """Room for a result like `entry` in each lane. In a loop of Python's a dictionary serves."""
    zeros = np.zeros if eager else jnp.zeros
    return jax.tree.map(lambda leaf: zeros((length, *leaf.shape), leaf.dtype), entry)


def recorded(results: Any, place: Array, entry: Any) -> Any:
    if isinstance(results, dict):
        results[int(place)] = entry
        return results
    return jax.tree.map(lambda stack, leaf: stack.at[place].set(leaf), results, entry)


def stacked(results: Any) -> Any:
    """The results along a first axis: in NumPy, if they are known."""
    if not isinstance(results, dict):
        return jax.device_get(results) if is_concrete(results) else results
    entries = jax.device_get(jax.tree.map(readable, [results.pop(k) for k in range(len(results))]))
    return jax.tree.map(lambda *rows: np.stack(rows) if rows[1:] else rows[0][None], *entries)
