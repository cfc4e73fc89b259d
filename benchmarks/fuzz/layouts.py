"""One matrix in each of the ways that NumPy, SciPy and JAX can store it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR


def _entries(A: np.ndarray, scrambled: bool) -> tuple[np.ndarray, np.ndarray]:
    """Every entry and its place, zeros too. Scrambled ones are halved, repeated and shuffled."""
    values, places = A.ravel(), np.indices(A.shape).reshape(2, -1).T
    if not scrambled:
        return values, places
    order = np.random.default_rng(0).permutation(2 * A.size) % A.size
    return values[order] / 2, places[order]


def _bcoo(A: np.ndarray, values: Any, places: Any, kind: Any = np.int32, **flags: bool) -> BCOO:
    return BCOO((jnp.asarray(values), jnp.asarray(places.astype(kind))), shape=A.shape, **flags)


def _negative(A: np.ndarray) -> BCOO:
    """Sorted as stored, which is not the order of the rows."""
    values, places = _entries(A, scrambled=False)
    places = places - A.shape * (np.arange(A.size) % 3 == 1)[:, None]
    order = np.lexsort(places.T[::-1])
    return _bcoo(A, values[order], places[order], indices_sorted=True)


def _padded(A: np.ndarray, kind: Any) -> BCOO:
    """Padding comes first, holds ones, and is out of range in every way that the type allows."""
    (rows, columns), limits = A.shape, np.iinfo(kind)
    padding = [(rows, columns), (0, columns), (rows, 0), (limits.max, limits.max)]
    if limits.min:
        padding += [(-rows - 1, 0), (0, -columns - 1), (limits.min, limits.min)]
    values, places = _entries(A, scrambled=True)
    places = np.vstack([np.array(padding, kind), places.astype(kind)])
    return _bcoo(A, np.append(np.ones(len(padding), A.dtype), values), places, kind)


def _batched(A: np.ndarray, kind: Any, shared: bool = False) -> BCOO:
    """A list of entries for each row, backwards and padded. `shared` rows have one list."""
    rows, columns = A.shape
    places = np.tile(np.arange(columns, -1, -1)[:, None], (1 if shared else rows, 1, 1))
    places[:, 1] -= columns * (np.iinfo(kind).min < 0)
    return _bcoo(A, np.pad(A[:, ::-1], ((0, 0), (1, 0)), constant_values=1), places, kind)


def _compressed(A: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The three arrays of CSR, with repeats and with each row's columns in no order."""
    values, places = _entries(A, scrambled=True)
    order = np.argsort(places[:, 0], kind="stable")
    return values[order], places[order, 1], 2 * A.shape[1] * np.arange(len(A) + 1)


def _bcsr(A: np.ndarray, kind: Any, pointer: Any) -> BCSR:
    values, columns, pointers = _compressed(A)
    columns = np.append(columns, A.shape[1]).astype(kind)
    parts: Any = np.pad(values, (0, 1)), columns, pointers.astype(pointer)
    return BCSR(jax.tree.map(jnp.asarray, parts), shape=A.shape)


def _scrambled_coo(A: np.ndarray) -> Any:
    values, places = _entries(A, scrambled=True)
    return scipy.sparse.coo_matrix((values, tuple(places.T)), shape=A.shape)


def _read_only(A: np.ndarray) -> np.ndarray:
    return np.broadcast_to(A.copy(), A.shape)


Layouts = dict[str, Callable[[np.ndarray], Any]]

DENSE: Layouts = {
    "fortran": np.asfortranarray,
    "strided": lambda A: np.repeat(A, 2, axis=1)[:, ::2],
    "backwards": lambda A: A[::-1, ::-1].copy()[::-1, ::-1],
    "read-only": _read_only,
}
SCIPY: Layouts = {
    "csr-scrambled": lambda A: scipy.sparse.csr_array(_compressed(A), shape=A.shape),
    "csc-scrambled": lambda A: scipy.sparse.csc_matrix(_compressed(A.T), shape=A.shape),
    "coo-scrambled": _scrambled_coo,
    "bsr": scipy.sparse.bsr_array,
    "dia": scipy.sparse.dia_array,
    "dok": scipy.sparse.dok_array,
    "lil": scipy.sparse.lil_matrix,
}
# A narrow type need hold only the indices that are stored, so "batched" allows any count of rows.
JAX: Layouts = {
    "bcoo-negative": _negative,
    "bcoo-int16": lambda A: _padded(A, np.int16),
    "bcoo-uint32": lambda A: _padded(A, np.uint32),
    "bcoo-int64": lambda A: _padded(A, np.int64),
    "batched-uint8": lambda A: _batched(A, np.uint8),
    "batched-int16": lambda A: _batched(A, np.int16),
    "batched-shared": lambda A: _batched(A, np.int32, shared=True),
    "batched-twice": lambda A: _bcoo(A, A[..., None], np.zeros((1, 1, 1, 0)), np.uint8),
    "batched-dense": lambda A: _bcoo(A, A[:, None], np.zeros((len(A), 1, 0)), np.uint8),
    "dense-rows": lambda A: _bcoo(A, A[::-1], -1 - np.arange(len(A))[:, None], np.int16),
    "dense-twice": lambda A: _bcoo(A, np.stack([A, A]) / 2, np.zeros((2, 0))),
    "bcsr": lambda A: _bcsr(A, np.int32, np.int32),
    "bcsr-unsigned": lambda A: _bcsr(A, np.uint16, np.uint64),
}
# JAX's own `A @ x` fails along a dense dimension, and where rows share their indices.
MULTIPLIABLE = [name for name in JAX if "dense" not in name and "shared" not in name]
LAYOUTS = DENSE | SCIPY | JAX
