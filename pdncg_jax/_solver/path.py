"""The values of tau that one solve goes through. A single solve is a path of one point."""

from typing import Any

import numpy as np

from pdncg_jax._arrays import Array, Flag, along_rows, namespace, padded, pytree
from pdncg_jax._penalties.norms import Penalty
from pdncg_jax._staging import known


@pytree
class Path:
    """Each point scales the penalty. They are solved in turn, each from the answer before it."""

    scales: Array  # (points, ...), where a row broadcasts to the penalty's tau
    valid: Array
    order: Array  # from the heaviest penalty down, and invalid points last
    count: Array  # the rest are padding

    @classmethod
    def of(cls, scales: Array, valid: Flag, rising: bool = False) -> "Path":
        """If the loss is not convex the weights are `rising`: zero would hold every later point."""
        scales, valid = known(scales), known(valid)
        xp, count = namespace(scales, valid), len(scales)
        valid = xp.broadcast_to(valid, (count,))
        scales = xp.where(along_rows(valid, scales), scales, 1)
        order = np.zeros(1, np.int32)
        if count > 1:
            weight = xp.where(xp.isinf(scales), 0, scales).reshape(count, -1).sum(axis=1)
            weight = -weight if rising else weight
            order = xp.argsort(xp.where(valid, -weight, np.inf), stable=True).astype(np.int32)
        return cls(scales, valid, order, np.asarray(count, np.int32))

    def padded(self, length: int) -> "Path":
        scales, valid, order = (padded(a, length) for a in (self.scales, self.valid, self.order))
        return Path(scales, valid, order, self.count)

    def stretch(self, first: int, length: int) -> "Path":
        """At most `length` points of a known path, from the `first` turn on, and padded to that."""
        places = self.order[first : min(first + length, int(self.count))]
        order, count = np.arange(len(places), dtype=np.int32), np.asarray(len(places), np.int32)
        return Path(self.scales[places], self.valid[places], order, count).padded(length)

    def place(self, turn: Array | int) -> Array:
        order = known(self.order)
        return namespace(turn, order).take(order, turn, mode="clip")

    def at(self, turn: Array | int, penalty: Penalty) -> tuple[Any, Array]:
        """The penalty of the point whose turn it is, and whether that point is valid."""
        place = self.place(turn)
        xp = namespace(place, self.scales)
        return penalty.scaled(xp.asarray(self.scales)[place]), xp.asarray(self.valid)[place]
