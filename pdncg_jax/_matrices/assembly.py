"""One matrix from several that are stacked or added, with their columns moved and scaled."""

from collections.abc import Sequence
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from pdncg_jax._arrays import Array, aligned_zeros, is_concrete, on_host
from pdncg_jax._matrices.inputs import Matrix, Sparse
from pdncg_jax._threads import in_parts

WASTE = 4  # the whole is dense if it is at most this many times the size of its dense pieces
CACHED = 2**16  # entries that are worked on at once


class Piece(NamedTuple):
    """Adds `matrix @ (factors * x[columns])` to the rows from `start` on. None is the identity."""

    matrix: Any
    start: int
    columns: Array
    factors: Array

    @property
    def dense(self) -> bool:
        return not (self.matrix is None or isinstance(self.matrix, Sparse))


def assembled(pieces: Sequence[Piece], shape: tuple[int, int], dtype: Any) -> Matrix:
    xp: Any = np if on_host(pieces) else jnp
    if xp is np:
        pieces = [p._replace(matrix=jax.tree.map(np.asarray, p.matrix)) for p in pieces]
    if prod(shape) > WASTE * sum(prod(piece.matrix.shape) for piece in pieces if piece.dense):
        entries = zip(*(_entries(piece, shape[0], xp) for piece in pieces), strict=True)
        values, rows, columns = map(xp.concatenate, entries)
        return Sparse(values.astype(dtype), xp.stack([rows, columns], axis=1), None, shape, "coo")

    whole: Any = aligned_zeros(shape, dtype) if xp is np else jnp.zeros(shape, dtype)
    for k, piece in enumerate(pieces := sorted(pieces, key=lambda piece: not piece.dense)):
        if piece.dense and xp is np:
            taken = [other.columns for other in pieces[:k] if other.start == piece.start]
            _add_on_host(whole[piece.start : piece.start + len(piece.matrix)], piece, taken)
        elif piece.dense:
            rows = slice(piece.start, piece.start + len(piece.matrix))
            places = rows, _as_slice(piece.columns) or piece.columns
            whole = whole.at[places].add((piece.matrix * piece.factors).astype(dtype))
        else:
            values, rows, columns = _entries(piece, shape[0], xp)
            if xp is np:
                real = rows < shape[0]
                np.add.at(whole, (rows[real], columns[real]), values[real])
            else:
                whole = whole.at[rows, columns].add(values.astype(dtype), mode="drop")
    return whole


def _as_slice(columns: Array) -> slice | None:
    if is_concrete(columns) and np.all(np.diff(columns) == 1):
        return slice(int(columns[0]), int(columns[-1]) + 1)
    return None


def _entries(piece: Piece, height: int, xp: Any) -> tuple[Array, Array, Array]:
    """Values, rows and columns. Padding lies in the row `height`."""
    A, count = piece.matrix, len(piece.columns)
    values: Array | int
    if A is None:
        values, rows, columns, length = 1, xp.arange(count), xp.arange(count), count
    elif isinstance(A, Sparse):
        flat, length = A.triplets(), A.shape[0]
        values, rows, columns = flat.values, flat.rows, flat.columns
    else:
        values, (rows, columns), length = A.ravel(), xp.indices(A.shape, np.int32), len(A)
    rows, inside = rows.ravel(), xp.minimum(columns.ravel(), count - 1)
    factors = xp.asarray(piece.factors)[inside]
    rows = xp.where((rows < length) & (inside == columns.ravel()), rows + piece.start, height)
    return values * factors, rows.astype(np.int32), xp.asarray(piece.columns, np.int32)[inside]


def _add_on_host(whole: np.ndarray, piece: Piece, taken: list[Array]) -> None:
    """Columns that are not `taken` are still zero, and are written without being read."""
    A, width, live = piece.matrix, whole.shape[1], np.flatnonzero(piece.factors)
    columns, factors = np.asarray(piece.columns), np.asarray(piece.factors, whole.dtype)
    span, counts = _as_slice(columns), np.bincount(columns[live], minlength=width)
    fresh = span is not None and not any(np.isin(earlier, columns).any() for earlier in taken)
    sources, scales = np.zeros(width, int), np.zeros(width, whole.dtype)
    sources[columns[live]], scales[columns[live]] = live, factors[live]
    mixing, step = None, -(-CACHED // max(width, len(columns)))
    if counts.max() > 1:
        mixing = scipy.sparse.csr_array(
            (factors[live], (columns[live], live)), (width, len(columns))
        )

    def add(rows: slice) -> None:
        if fresh:
            np.multiply(A[rows], factors, out=whole[rows, span])
            return
        for start in range(rows.start, rows.stop, step):
            batch = slice(start, min(start + step, rows.stop))
            if mixing is not None:
                whole[batch] += (mixing @ A[batch].T).T
            elif taken:
                whole[batch] += A[batch].take(sources, axis=1) * scales
            else:
                np.multiply(A[batch].take(sources, axis=1), scales, out=whole[batch])

    in_parts(add, len(A), A.size)
