"""The loss on a working set, in the layout and with the preconditioner that suit it."""

from typing import Any, NamedTuple

import numpy as np

from pdncg_jax._arrays import bucket, padded
from pdncg_jax._drivers.schedule import K
from pdncg_jax._drivers.scores import Expansion, Scores
from pdncg_jax._losses.model import Model, Quadratic
from pdncg_jax._matrices.chunks import aligned_zeros
from pdncg_jax._matrices.clusters import cluster
from pdncg_jax._matrices.operators import Identity
from pdncg_jax._matrices.stores import DenseStore, SparseStore, Store
from pdncg_jax._newton.preconditioners import Clusters, Gram, Jacobi

SMALL = 1024  # the most columns whose Gram matrix is factorised as a matter of course
LARGEST = 4096  # and the most once CG has struggled without it
CLUSTER = 16


class Subproblem(NamedTuple):
    model: Model
    preconditioner: Any
    limit: int  # of CG iterations, before something stronger is called for
    strong: bool
    renewable: bool  # whether another round could bring a better preconditioner


class Restriction:
    """The columns of one working set, padded to `size`. Layouts last as long as the set."""

    def __init__(self, part: Store, scores: Scores, size: int) -> None:
        self.part, self.scores, self.size = part, scores, size
        self.busy, self.rows = part, slice(None)
        if isinstance(part, SparseStore) and scores.quadratic:
            self.busy, self.rows = part.without_empty_rows()
        self._operator: Any = None
        self._preconditioner: Any = None

    def at(self, x: np.ndarray, here: Expansion, l2: Any, struggles: int) -> Subproblem:
        """The subproblem around `x`, after CG has fallen short in `struggles` rounds."""
        outputs, size, scores = here.z.shape[1:], self.size, self.scores
        kind = self._kind(struggles)
        if not (scores.quadratic and type(self._preconditioner) is kind):
            self._preconditioner = self._precondition(kind, here.curvature[self.rows])
        preconditioner = self._preconditioner
        dense = isinstance(self.part, DenseStore)

        if scores.quadratic and kind is Gram and (dense or size**2 < 16 * self.busy.csr.nnz):
            slope = padded(self.part.pull(here.slope), size)
            centre = x.reshape(slope.shape)
            outer = Quadratic(here.value, slope, preconditioner.blocks, centre, full=True)
            model = Model(Identity(), outer, l2, outputs)
            return Subproblem(model, preconditioner, max(size // 32, 10), size <= 256 or struggles > 0, False)

        length = bucket(self.busy.shape[0], 2, 64) if scores.quadratic else scores.length
        if self._operator is None:
            self._operator = self.busy.operator((length, size))
        outer = scores.rows
        if scores.quadratic:
            slope, curvature, z = (
                padded(a[self.rows], length) for a in (here.slope, here.curvature, here.z)
            )
            outer = Quadratic(here.value, slope, curvature, z)
        foreign = scores.foreign and not scores.quadratic
        model = Model(self._operator, outer, l2, outputs, by_row=True, foreign=foreign)
        if kind is Gram:
            limit = max(size // 32, 10) * (1 + struggles // 4)
            return Subproblem(model, preconditioner, limit, True, not scores.quadratic)
        renewable = self._kind(struggles + 1) is not kind or (kind is Clusters and not scores.quadratic)
        return Subproblem(model, preconditioner, int(K("LIM", 200)), True, renewable)

    def _kind(self, struggles: int) -> type:
        if isinstance(self.busy, DenseStore):
            return Gram if self.size <= LARGEST else Jacobi
        cost = self.busy.gram_cost
        if cost <= 3 and self.size > 256 and not (struggles > 1 and self.size <= LARGEST):
            return Clusters
        if (self.size <= SMALL and cost <= K("GC", 40)) or (struggles > 1 and self.size <= LARGEST):
            return Gram
        return Clusters if cost <= 16 or (struggles > 1 and cost <= 64) else Jacobi

    def _precondition(self, kind: type, curvature: np.ndarray) -> Any:
        if kind is Jacobi:
            return Jacobi()
        weights = np.maximum(curvature, 0).reshape(len(curvature), -1).T
        outputs, size, count = len(weights), self.size, self.busy.shape[1]
        if kind is Gram:
            blocks = aligned_zeros((outputs, size, size), weights.dtype)
            for k, own in enumerate(weights):
                same = k > 0 and np.array_equal(own, weights[0])
                blocks[k, :count, :count] = blocks[0, :count, :count] if same else self.busy.gram(own)
            return Gram(blocks)
        assert isinstance(self.busy, SparseStore)
        members, blocks = cluster(self.busy.sparse_gram(weights.mean(axis=0)), size, CLUSTER)
        members = np.hstack([members * outputs + k for k in range(outputs)])
        return Clusters(members, np.tile(blocks, outputs))
