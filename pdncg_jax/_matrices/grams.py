"""Gram matrices `A' diag(w) A`, held in the form in which they are factorised."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from pdncg_jax._arrays import Array, aligned_zeros, bucket, pytree
from pdncg_jax._matrices.operators import EXACT

BORDER = 16  # the most dense rows, and the most dense columns, that may lie across a band
LEAST_BLOCK = 16  # smaller blocks would cost more in calls than they save in work
SAMPLE = 64  # rows, which rule out most matrices before all are looked at


@pytree
class DenseGram:
    blocks: Array  # (outputs, size, size)

    def matvec(self, v: Array) -> Array:
        if v.ndim == 1:
            return jnp.matmul(self.blocks[0], v, precision=EXACT)
        return jnp.einsum("kij,jk->ik", self.blocks, v, precision=EXACT)

    def diagonal(self) -> Array:
        return jnp.diagonal(self.blocks, axis1=1, axis2=2).T.ravel()


@pytree
class BandGram:
    """A block tridiagonal matrix, plus `border @ core @ border.T`. `core` is its own inverse."""

    blocks: Array  # (count, width, width)
    below: Array  # the block to the left of each
    border: Array  # (size, rank)
    core: Array

    def split(self, v: Array, fill: float = 0) -> Array:
        """A row for each block."""
        count, width, _ = self.blocks.shape
        return jnp.pad(v, (0, count * width - len(v)), constant_values=fill).reshape(count, width)

    def matvec(self, v: Array) -> Array:
        parts = self.split(v)
        band = jnp.einsum("bij,bj->bi", self.blocks, parts, precision=EXACT)
        band += jnp.einsum("bij,bj->bi", self.below, jnp.roll(parts, 1, axis=0), precision=EXACT)
        band += jnp.roll(jnp.einsum("bij,bi->bj", self.below, parts, precision=EXACT), -1, axis=0)
        return band.ravel()[: len(v)] + self.border @ (self.core @ (v @ self.border))

    def diagonal(self) -> Array:
        band = jnp.diagonal(self.blocks, axis1=1, axis2=2).ravel()[: len(self.border)]
        return band + jnp.sum((self.border @ self.core) * self.border, axis=1)


class Band(NamedTuple):
    """But for some dense rows and columns, no row of a matrix spans more than `width` columns."""

    width: int
    rows: np.ndarray
    columns: np.ndarray


def find_band(csr: Any) -> Band | None:
    """The band of a SciPy matrix with sorted indices, if it is narrow beside the matrix."""
    height, widest = csr.shape[0], csr.shape[1] // 8
    if widest < LEAST_BLOCK or height <= SAMPLE:
        return None
    rows = np.arange(0, height, height // SAMPLE)
    starts, lengths = csr.indptr[rows], csr.indptr[rows + 1] - csr.indptr[rows]
    pointers = np.append(0, np.cumsum(lengths))
    sample = csr.indices[np.arange(pointers[-1]) + np.repeat(starts - pointers[:-1], lengths)]
    seen, times = np.unique(sample, return_counts=True)
    dense = seen[2 * times > np.count_nonzero(lengths) + 2]
    if len(dense) > BORDER or np.sum(_spans(sample, pointers, dense)[1] > widest) > SAMPLE // 8:
        return None
    filled, spans = _spans(csr.indices, csr.indptr, dense)
    if len(spans) <= BORDER:
        return None
    usual = np.partition(spans, -BORDER - 1)[-BORDER - 1]
    across = spans > 2 * max(usual, LEAST_BLOCK)
    width = bucket(int(spans[~across].max()), 2, LEAST_BLOCK)
    return Band(width, filled[across], dense) if width <= widest else None


def _spans(indices: np.ndarray, pointers: np.ndarray, dense: np.ndarray) -> tuple[Any, Any]:
    """The rows with entries outside the `dense` columns, and how far apart those entries lie."""
    if len(dense):
        places = np.flatnonzero(~np.isin(indices, dense))
        indices, pointers = indices[places], np.searchsorted(places, pointers)
    filled = np.flatnonzero(np.diff(pointers))
    return filled, indices[pointers[filled + 1] - 1] - indices[pointers[filled]]


def band_gram(gram: Any, across: np.ndarray, band: Band, size: int) -> BandGram:
    """From the sparse `gram` of all rows but the dense ones, which are weighted in `across`."""
    width, dense, count = band.width, band.columns, gram.shape[0]
    gram, rank, diagonal = scipy.sparse.csr_array(gram), len(across), gram.diagonal()
    border, core = (
        np.zeros((size, rank + 2 * len(dense)), gram.dtype),
        np.eye(rank + 2 * len(dense)),
    )
    border[:count, :rank] = across.T
    i, j = np.repeat(np.arange(count, dtype=np.int32), np.diff(gram.indptr)), gram.indices
    wanted = j < (i // width + 1) * width
    if len(dense):  # each is a column and a row of the matrix, which is a term of rank two
        root = np.sqrt(np.where(diagonal[dense] > 0, diagonal[dense], 1))
        first, second = rank + np.arange(2 * len(dense)).reshape(2, -1)
        lines = gram[dense].toarray().T
        lines[dense] = np.tril(lines[dense], -1)
        border[:count, first], border[dense, second] = lines / root, root
        core[rank:] = core[np.append(second, first)]
        kept = ~np.isin(np.arange(count), dense)
        wanted &= (kept[i] & kept[j]) | (i == j)
    i, j = i[wanted], j[wanted]
    blocks = aligned_zeros((2, -(-size // width), width, width), gram.dtype)
    blocks.reshape(2, -1, width)[i // width - j // width, i, j % width] = gram.data[wanted]
    return BandGram(blocks[0], blocks[1], border, core.astype(gram.dtype))
