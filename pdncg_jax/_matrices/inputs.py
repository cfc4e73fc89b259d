"""The matrices that users pass, checked and held as pytrees without copying their entries."""

from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from pdncg_jax._arrays import Array, is_concrete, namespace, pytree, static
from pdncg_jax._compat import BCOO, BCSR
from pdncg_jax._matrices.blocks import Blocks
from pdncg_jax._matrices.operators import Dense, Operator, Triplets

Matrix = Any  # a dense array or a `Sparse`


@pytree
class Sparse:
    """A sparse matrix in the format that it came in: "csr", "csc", "coo" or that of `Blocks`."""

    values: Array
    indices: Array  # in "coo", a row and a column for each value
    pointers: Array | None
    shape: tuple[int, int] = static()
    format: str = static()
    ordered: bool = static(False)  # the entries are known to be in order of rows

    def to_scipy(self, dtype: Any) -> Any:
        """A SciPy array with no repeated entries. The user's buffers are never written to."""
        values, indices = np.asarray(self.values, dtype), np.asarray(self.indices)
        if self.format == "blocks":
            flat = Sparse(values, indices, None, self.shape, "blocks").triplets()
            values, indices = flat.values, np.stack([flat.rows, flat.columns], axis=1)
        if self.pointers is None:
            real = (indices[:, 0] < self.shape[0]) & (indices[:, 1] < self.shape[1])
            if not real.all():
                values, indices = values[real], indices[real]
            return scipy.sparse.csr_array((values, tuple(indices.T)), shape=self.shape)
        pointers = np.asarray(self.pointers)
        values, indices = values[: pointers[-1]], indices[: pointers[-1]]
        make = scipy.sparse.csr_array if self.format == "csr" else scipy.sparse.csc_array
        if indices.size and indices.max() >= self.shape[self.format == "csr"]:
            triplets = self.triplets()  # a padded BCSR
            pairs = np.stack([triplets.rows, triplets.columns], axis=1)
            return Sparse(self.values, pairs, None, self.shape, "coo").to_scipy(dtype)
        matrix = make((values, indices, pointers), shape=self.shape)
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        return matrix

    def triplets(self) -> Triplets:
        if self.format == "blocks":
            return Blocks(self.values, self.indices, self.shape).triplets()
        if self.pointers is None:
            return Triplets(self.values, self.indices[:, 0], self.indices[:, 1], self.shape)
        size = len(self.values)
        marks: Array
        if isinstance(self.pointers, np.ndarray):
            marks = np.bincount(self.pointers[1:], minlength=size + 1)[:size]
        else:
            marks = jnp.zeros(size, self.pointers.dtype).at[self.pointers[1:]].add(1, mode="drop")
        major = marks.cumsum().astype(self.indices.dtype)
        if self.format == "csr":
            return Triplets(self.values, major, self.indices, self.shape)
        return Triplets(self.values, self.indices, major, self.shape)


def as_matrix(A: Any, name: str = "A") -> Matrix:
    """Hold any supported kind of matrix. Its values are not looked at."""
    if isinstance(A, Sparse):
        return A
    if isinstance(A, BCOO | BCSR) or scipy.sparse.issparse(A):
        _require_matrix(A, name)
        return _as_sparse(A, name)
    A = as_real(A, name)
    _require_matrix(A, name)
    return A


def as_operator(matrix: Matrix) -> Operator:
    """The whole matrix, for the compiled loop."""
    if isinstance(matrix, Sparse) and matrix.format == "blocks":
        return Blocks(matrix.values, matrix.indices, matrix.shape)
    return matrix.triplets() if isinstance(matrix, Sparse) else Dense(matrix)


def as_real(value: Any, name: str) -> Array:
    """An array of real numbers, left where it is."""
    if not isinstance(value, jax.Array):
        if np.ma.is_masked(value):
            raise ValueError(f"{name} has masked entries. Fill them or drop their rows.")
        value = _as_numpy(value, name) if is_concrete(value) else jnp.asarray(value)
    if value.dtype.kind not in "biuf" and not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(f"{name} must hold real numbers, but its type is {value.dtype}.")
    return value


def require_finite(value: Any, name: str) -> None:
    """Refuse NaN and infinity, if the values are known now."""
    value = value.values if isinstance(value, Sparse) else value
    if not is_concrete(value) or value.dtype.kind != "f":
        return
    xp = namespace(value)
    with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
        if xp is jnp and value.is_fully_addressable and len(value.devices()) == 1:
            xp, value = np, np.asarray(value)
        if xp.isfinite(value.sum()):  # one pass and no temporary
            return
        count = int((~xp.isfinite(value)).sum())
    if count:
        raise ValueError(f"{name} must be finite, but {count} of its entries are NaN or inf.")


def _as_numpy(value: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must be an array, but its rows differ in length.") from None
    if array.dtype == object and all(isinstance(item, Real) for item in array.flat):
        return array.astype(float)  # as a data frame of mixed column types gives
    if array.dtype.kind == "f" and array.dtype.itemsize > 8:
        return array.astype(float)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def _require_matrix(A: Any, name: str) -> None:
    if len(A.shape) != 2 or 0 in A.shape:
        raise ValueError(f"{name} must be a matrix with rows and columns, not of shape {A.shape}.")


def _as_sparse(A: Any, name: str) -> Sparse:
    shape = (int(A.shape[0]), int(A.shape[1]))
    if scipy.sparse.issparse(A):
        A = A if A.format in ("csr", "csc") else A.tocsr()
        return Sparse(
            as_real(A.data, name), A.indices, A.indptr, shape, A.format, A.format == "csr"
        )
    if A.n_batch == 1 and A.indices.shape == (*A.data.shape, 1) and len(A.data) == shape[0]:
        return Sparse(as_real(A.data, name), A.indices, None, shape, "blocks", True)  # a row each
    if A.n_batch or A.n_dense:
        A = (A.to_bcoo() if isinstance(A, BCSR) else A).update_layout(n_batch=0, n_dense=0)
    if isinstance(A, BCSR):
        return Sparse(as_real(A.data, name), A.indices, A.indptr, shape, "csr", True)
    return Sparse(as_real(A.data, name), A.indices, None, shape, "coo", bool(A.indices_sorted))
