"""What stays fixed through the rounds of a solve."""

from dataclasses import replace
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from pdncg_jax._arrays import (
    Array,
    Count,
    bucket,
    gathered,
    is_concrete,
    namespace,
    padded,
    pytree,
    static,
)
from pdncg_jax._penalties.concave import Concave
from pdncg_jax._penalties.equality import Equality
from pdncg_jax._solver.path import Path
from pdncg_jax._solver.problem import Problem
from pdncg_jax._staging import known


class Counts(NamedTuple):
    """Of a matrix, less its padding."""

    rows: Count
    columns: Count
    spare: Count  # the columns that a set may take in on the chance


@pytree
class Setup:
    """`x` is flat: each column owns `width` consecutive coordinates. Padding has infinite tau."""

    penalty: Any
    concave: Concave | None
    path: Path
    start: Array
    mu: Array
    tol: Array
    max_steps: Array
    smoothed: bool = static()
    history: int = static()  # its length
    outputs: tuple[int, ...] = static(())
    sets: bool = static(False)  # whether there can be a working set
    dense: bool = static(True)
    small: bool = static(False)  # so that the code between rounds is not worth optimising
    convex: bool = static(True)
    cornered: bool = static(False)  # whether the loss has corners
    equality: Equality | None = None
    counts: Any = None  # `Counts`, if there is a matrix
    l2: Array | None = None
    linear_term: Array | None = None
    metric: Any = None  # a positive stand-in for the Hessian's diagonal, which sets each unit
    at_zero: Any = None
    originals: Array | None = None  # for each coordinate, the first whose column seems the same

    @classmethod
    def of(cls, problem: Problem, size: int) -> "Setup":
        """With `x` padded to this size, and a known path padded so that its length recurs."""
        penalty: Any = problem.penalty
        start, path = problem.x0, Path.of(problem.scales, problem.valid, rising=not problem.convex)
        if penalty.separable and is_concrete(penalty):
            penalty, start = jax.tree.map(known, (penalty, start))
        start = penalty.clip(namespace(start, penalty.tau).where(penalty.pinned()[1], 0, start))
        if problem.is_known and len(path.order) > 1:
            path = path.padded(bucket(len(path.order), 1, 16))
        if size > len(start):
            penalty, start = penalty.padded(size), padded(start, size)
            if path.scales.shape[1] > 1:
                path = replace(path, scales=padded(path.scales.T, size, 1).T)
        numbers = problem.mu, problem.tol, np.asarray(problem.max_steps, np.int32)
        history = problem.max_steps * problem.history
        given = penalty, problem.concave, path, start, *numbers, problem.smoothed, history
        return cls(
            *given, convex=problem.convex, cornered=problem.cornered, equality=problem.equality
        )

    @property
    def dtype(self) -> np.dtype:
        return self.start.dtype

    @property
    def width(self) -> int:
        return prod(self.outputs)

    @property
    def total(self) -> int:
        """The columns, with the intercept's and the padding."""
        return len(self.start) // self.width

    def coordinates(self, columns: Array) -> Array:
        return (columns[:, None] * self.width + np.arange(self.width, dtype=np.int32)).ravel()

    def taken(self, whole: Array, columns: Array, fill: float = 0) -> Array:
        """The entries of a vector that these columns own, and `fill` for their padding."""
        if len(columns) == self.total:
            return whole
        return gathered(whole, self.coordinates(columns), fill)

    def placed(self, part: Array, columns: Array, rest: Array | None = None) -> Array:
        """The inverse of `taken`. The other entries are zero, or those of the `rest`."""
        if len(columns) == self.total:
            return part
        rest = jnp.zeros(len(self.start), part.dtype) if rest is None else rest
        return jnp.asarray(rest).at[self.coordinates(columns)].set(part, mode="drop")

    def penalty_at(self, turn: Array | int, drop: Array | None) -> Any:
        """That of a point of the path, whose weights a concave penalty may `drop`."""
        penalty = self.path.at(turn, self.penalty)[0]
        return penalty if drop is None else replace(penalty, tau=penalty.tau - drop)
