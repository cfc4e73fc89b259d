"""The loss on a working set, in the layout and with the preconditioner that suit it."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from pdncg_jax._arrays import Array, bucket, padded
from pdncg_jax._losses.model import Model, Quadratic
from pdncg_jax._matrices.chunks import aligned_zeros
from pdncg_jax._matrices.clusters import cluster
from pdncg_jax._matrices.operators import Identity, Operator
from pdncg_jax._matrices.stores import SparseStore, Store
from pdncg_jax._newton.preconditioners import Clusters, Gram, Jacobi, RareClusters
from pdncg_jax._solver.rounds.scores import Expansion, QuadraticScores, Scores

SMALL = 1024  # the most columns whose Gram matrix is factorised as a matter of course
LARGEST = 4096  # and the most once CG has struggled without it
CLUSTER = 16
RARE = 256  # the most entries in a column of `RareClusters`
STUCK = 4  # struggles, of which a changing Hessian may excuse two
NEGLIGIBLE = 3e-3


class Subproblem(NamedTuple):
    model: Model
    preconditioner: Any
    limit: int  # of CG iterations, before something stronger is called for
    strong: bool
    renewable: bool  # whether another round could bring a better preconditioner


class Restriction(ABC):
    """The columns of one working set, padded to `size`. Layouts last as long as the set.

    This class makes every choice. Its subclasses lay the rows out, on the host or on devices.
    """

    def __init__(self, part: Any, scores: Any, size: int) -> None:
        self.part, self.scores, self.size = part, scores, size
        self.rows: np.ndarray | None = None  # those that the set touches, if the rest are left out
        self.rest = 0.0  # the loss of the rest
        self.costly = not part.dense  # whether a step costs more than a screening
        self._preconditioner: Any = None

    def at(self, x: np.ndarray, here: Expansion, l2: Any, struggles: int) -> Subproblem:
        """The subproblem around `x`, after CG has fallen short in `struggles` rounds."""
        outputs, size, scores = here.z.shape[1:], self.size, self.scores
        kind, limit = self._kind(struggles), max(size // 32, 10)
        if kind is RareClusters or not (scores.quadratic and type(self._preconditioner) is kind):
            self._preconditioner = self._precondition(kind, x, here.curvature)
        preconditioner: Any = self._preconditioner

        if scores.quadratic and kind is Gram:  # the loss is its Gram matrix, and needs no rows
            slope = padded(self.part.pull(here.slope), size)
            centre = x.reshape(slope.shape)
            outer = Quadratic(here.value, slope, preconditioner.blocks, centre, full=True)
            model, strong = Model(Identity(), outer, l2, outputs), size <= 512 or struggles > 0
            return Subproblem(model, preconditioner, limit, strong, False)

        lean = not scores.quadratic and kind is Jacobi and not struggles
        operator, (z, value, slope, curvature) = self.lay_out(here, lean)
        outer, user_defined = scores.rows, scores.user_defined
        if scores.quadratic:
            outer, user_defined = Quadratic(value, slope, curvature, z), False
        model = Model(operator, outer, l2, outputs, by_row=True, user_defined=user_defined)
        if kind is Gram:
            return Subproblem(model, preconditioner, limit * (1 + struggles // 4), True, True)
        ages = kind is Clusters or (kind is RareClusters and struggles < STUCK)
        ages = lean or (ages and not scores.quadratic)
        limit = 40 if kind is Jacobi and self._kind(struggles + 1) is RareClusters else 200
        return Subproblem(model, preconditioner, limit, True, ages or self._kind(STUCK) is not kind)

    @abstractmethod
    def lay_out(self, here: Expansion, lean: bool) -> tuple[Operator, Expansion]:
        """The matrix for the compiled loop, and a quadratic's expansion on the same rows.

        If `lean`, CG may leave out the rows that have next to no curvature.
        """

    def forget_light_rows(self) -> bool:
        """Have the next layout choose them afresh. Says whether the last one had any."""
        return False

    @abstractmethod
    def gram(self, weights: Array) -> np.ndarray:
        """A Gram matrix of the full size for each column of `weights`."""

    @abstractmethod
    def clusters(self, weights: Array) -> tuple[np.ndarray, np.ndarray]:
        """The members and blocks of `cluster`, under the mean of the columns of `weights`."""

    def _kind(self, struggles: int) -> type:
        if self.part.dense:
            return Gram if self.size <= LARGEST else Jacobi
        cost, stuck = self.part.gram_cost, struggles >= STUCK - 2 * self.scores.quadratic
        if stuck and self.size <= LARGEST:
            return Gram
        if self.size <= (256 if cost <= 3 else SMALL) and cost <= 40:
            return Gram
        if cost <= (64 if stuck else 16):
            return Clusters
        return RareClusters if struggles and isinstance(self.part, SparseStore) else Jacobi

    def _precondition(self, kind: type, x: np.ndarray, curvature: Array) -> Any:
        if kind is Jacobi:
            return Jacobi()
        outputs = int(np.prod(curvature.shape[1:]))
        weights = curvature.clip(0).reshape(len(curvature), outputs)
        if kind is Gram:
            return Gram(self.gram(weights))
        if kind is Clusters:
            members, blocks = self.clusters(weights)
        else:
            support = x.reshape(self.size, outputs)[: self.part.shape[1]].any(axis=1)
            gram = self.part.rare(support, RARE).sparse_gram(weights.mean(axis=1))
            members, blocks = cluster(gram, self.size, CLUSTER, max(self.size // 64, 1))
        members = np.hstack([members * outputs + k for k in range(outputs)])
        return kind(members, np.tile(blocks, outputs))


class HostRestriction(Restriction):
    def __init__(self, part: Store, scores: Scores, size: int) -> None:
        super().__init__(part, scores, size)
        if isinstance(part, SparseStore) and isinstance(scores, QuadraticScores):
            self.part, self.rows = part.without_empty_rows()
            self.scores, self.rest = scores.on_rows(self.rows)
            self.costly = self.part.csr.nnz > part.shape[0]
        self._operator: Any = None
        self._light: np.ndarray | None = None

    def lay_out(self, here: Expansion, lean: bool) -> tuple[Operator, Expansion]:
        quadratic = self.scores.quadratic
        length = bucket(max(self.part.shape[0], 4 * self.size)) if quadratic else self.scores.length
        if self._operator is None or (self._light is not None and not lean):
            self._light = _light_rows(here.curvature) if lean else None
            self._operator = self.part.operator((length, self.size), self._light)
        if quadratic:
            here = Expansion(*(padded(a, length) if np.ndim(a) else a for a in here))
        return self._operator, here

    def forget_light_rows(self) -> bool:
        if self._light is None:
            return False
        self._operator = self._light = None
        return True

    def gram(self, weights: Array) -> np.ndarray:
        count, first = self.part.shape[1], weights[:, 0]
        blocks = aligned_zeros((weights.shape[1], self.size, self.size), weights.dtype)
        used = blocks[:, :count, :count]
        for k, own in enumerate(weights.T):
            used[k] = used[0] if k and np.array_equal(own, first) else self.part.gram(own)
        return blocks

    def clusters(self, weights: Array) -> tuple[np.ndarray, np.ndarray]:
        return cluster(self.part.sparse_gram(weights.mean(axis=1)), self.size, CLUSTER)


def _light_rows(curvature: np.ndarray) -> np.ndarray | None:
    """The rows that together hold a negligible share of the curvature, if they are many."""
    weights = abs(curvature).reshape(len(curvature), -1).sum(axis=1)
    ranked = np.sort(weights)
    sums = np.cumsum(ranked)
    count = np.searchsorted(sums, NEGLIGIBLE * sums[-1])
    return weights < ranked[count] if len(weights) < 5 * count < 5 * len(weights) else None
