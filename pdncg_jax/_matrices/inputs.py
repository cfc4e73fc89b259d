"""The matrices that users pass, checked and held as pytrees without copying their entries."""

from contextlib import nullcontext
from dataclasses import replace
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from pdncg_jax._arrays import Array, is_concrete, namespace, on_host, pytree, static, stretched
from pdncg_jax._compat import BCOO, BCSR, is_tracer
from pdncg_jax._matrices.bands import Band
from pdncg_jax._matrices.blocks import Blocks
from pdncg_jax._matrices.functions import Function
from pdncg_jax._matrices.operators import Dense, Operator, Triplets
from pdncg_jax._matrices.tables import culprit, missing
from pdncg_jax._threads import in_parts

Matrix = Any  # a dense array, a `Sparse` or a `Function`


@pytree
class Sparse:
    """A sparse matrix in the format that it came in: "csr", "csc", "coo" or that of `Blocks`.

    Its indices are signed and not negative. Repeats add up. Entries out of range are padding, and
    `as_matrix` leaves no NaN or inf in those.
    """

    values: Array
    indices: Array  # in "coo", a row and a column for each value
    pointers: Array | None
    shape: tuple[int, int] = static()
    format: str = static()
    band: Band | None = static(None)

    def with_band(self) -> "Sparse":
        """With its band noted, if it has one and the host can read its pattern."""
        pattern = self.indices, self.pointers
        if self.band or self.format == "blocks" or not (is_concrete(pattern) and on_host(pattern)):
            return self
        marks = replace(self, values=np.ones(self.values.shape, bool))
        return replace(self, band=Band.of(marks.to_scipy(bool)))

    def to_scipy(self, dtype: Any) -> Any:
        """A SciPy array with no repeated entries. The user's buffers are never written to."""
        values, indices = np.asarray(self.values, dtype), np.asarray(self.indices)
        if self.format == "blocks":
            flat = Sparse(values, indices, None, self.shape, "blocks").triplets()
            values, indices = np.asarray(flat.values), np.stack([flat.rows, flat.columns], axis=1)
        if self.pointers is None:
            real = (indices[:, 0] < self.shape[0]) & (indices[:, 1] < self.shape[1])
            if not real.all():
                values, indices = values[real], indices[real]
            return scipy.sparse.csr_array((values, tuple(indices.T)), shape=self.shape)
        pointers = np.asarray(self.pointers)
        values, indices = values[: pointers[-1]], indices[: pointers[-1]]
        make = scipy.sparse.csr_array if self.format == "csr" else scipy.sparse.csc_array
        if indices.size and indices.max() >= self.shape[self.format == "csr"]:
            triplets = jax.tree.map(np.asarray, self).triplets()  # a padded BCSR
            pairs = np.stack([triplets.rows, triplets.columns], axis=1)
            return Sparse(self.values, pairs, None, self.shape, "coo").to_scipy(dtype)
        matrix = make((values, indices, pointers), shape=self.shape)
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        return matrix

    def triplets(self) -> Triplets:
        """The entries, with rows and columns of type int32 if the shape allows."""
        indices, dtype = self.indices, _index_type(*self.shape)
        indices = indices if indices.dtype == dtype else indices.astype(dtype)
        if self.format == "blocks":
            return Blocks(self.values, indices, self.shape).triplets()
        if self.pointers is None:
            return Triplets(self.values, indices[:, 0], indices[:, 1], self.shape)
        size = len(self.values)
        marks: Array
        if isinstance(self.pointers, np.ndarray):
            marks = np.bincount(self.pointers[1:], minlength=size + 1)[:size]
        else:
            marks = jnp.zeros(size, self.pointers.dtype).at[self.pointers[1:]].add(1, mode="drop")
        major = marks.cumsum().astype(dtype)
        if self.format == "csr":
            return Triplets(self.values, major, indices, self.shape)
        return Triplets(self.values, indices, major, self.shape)


def as_matrix(A: Any, name: str = "A", real: bool = True) -> Matrix:
    """Hold any supported kind of matrix. Its values are not looked at."""
    if isinstance(A, Sparse):
        return A
    if isinstance(A, BCOO | BCSR) or scipy.sparse.issparse(A):
        _require_matrix(A, name)
        return _as_sparse(A, name, real)
    A = as_numbers(A, name, real)
    _require_matrix(A, name)
    return A


def as_operator(matrix: Matrix) -> Operator:
    """The whole matrix, for the compiled loop."""
    if isinstance(matrix, Function):
        return matrix
    if isinstance(matrix, Sparse) and matrix.format == "blocks":
        return Blocks(matrix.values, matrix.indices, matrix.shape)
    return matrix.triplets() if isinstance(matrix, Sparse) else Dense(matrix)


def as_real(value: Any, name: str) -> Array:
    """An array of real numbers, left where it is."""
    return as_numbers(value, name, real=True)


def as_numbers(value: Any, name: str, real: bool = False) -> Array:
    """An array of numbers, which may be complex unless they must be `real`."""
    array = value
    if not isinstance(value, jax.Array):
        if np.ma.is_masked(value):
            raise ValueError(f"{name} has masked entries. Fill them or drop their rows.")
        listed = isinstance(value, list | tuple) and not is_concrete(value)
        array = jnp.asarray(value) if listed or is_tracer(value) else _as_numpy(value, name)
    kinds, hint = ("biuf", "") if real else ("biufc", " or complex ones")
    kind = getattr(array.dtype, "kind", "?")  # a random key has none
    if kind not in kinds and not jnp.issubdtype(array.dtype, jnp.floating):
        cause = culprit(value, array) if kind in "OSUTMm" else f"its type is {array.dtype}"
        raise TypeError(f"{name} must hold real numbers{hint}, but {cause}.")
    return array


def require_finite(value: Any, name: str) -> None:
    """Refuse NaN and infinity, if the values are known now."""
    value = value.values if isinstance(value, Sparse) else value
    if not is_concrete(value) or value.dtype.kind not in "fc":
        return
    xp = namespace(value)
    with jax.ensure_compile_time_eval() if xp is jnp else nullcontext(), np.errstate(all="ignore"):
        if xp is jnp and value.is_fully_addressable and len(value.devices()) == 1:
            xp, value = np, np.asarray(value)
        if xp.isfinite(_total(value)):  # one pass and no temporary
            return
        count = int((~xp.isfinite(value)).sum())
    if count:
        raise ValueError(f"{name} must be finite, but {count} of its entries are NaN or inf.")


def _total(array: Array) -> Any:
    if not isinstance(array, np.ndarray) or not array.ndim:
        return array.sum()
    array = array.T if array.flags.f_contiguous else array
    return sum(in_parts(lambda part: array[part].sum(), len(array), array.size))


def _as_numpy(value: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must be an array, but its rows differ in length.") from None
    if array.dtype == object and all(isinstance(item, Real | np.bool_) for item in array.flat):
        array = array.astype(float)  # as a data frame of mixed column types gives
    if array is not value and (where := missing(value, array)):
        raise ValueError(f"{name} must be finite, but {where}.")
    if array.dtype.kind == "f" and array.dtype.itemsize > 8:
        return array.astype(float)
    if array.dtype.kind == "c" and array.dtype.itemsize > 16:
        return array.astype(complex)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def _require_matrix(A: Any, name: str) -> None:
    if len(A.shape) != 2 or 0 in A.shape:
        raise ValueError(f"{name} must be a matrix with rows and columns, not of shape {A.shape}.")


def _as_sparse(A: Any, name: str, real: bool) -> Sparse:
    shape = (int(A.shape[0]), int(A.shape[1]))
    if scipy.sparse.issparse(A):
        A = A if A.format in ("csr", "csc") else A.tocsr()
        return Sparse(as_numbers(A.data, name, real), A.indices, A.indptr, shape, A.format)
    values = as_numbers(A.data, name, real)
    if not values.size:  # nothing can be gathered from an empty array, so store one zero
        return Sparse(np.zeros(1, values.dtype), np.zeros((1, 2), np.int32), None, shape, "coo")
    # Known indices are put in order now, so that what is compiled is given only the result.
    with jax.ensure_compile_time_eval() if is_concrete(A.indices) else nullcontext():
        limits = shape[1:] if isinstance(A, BCSR) else shape[A.n_batch :][: A.n_sparse]
        indices = _plain_indices(A.indices, limits, _index_type(*shape))
        if isinstance(A, BCSR):
            pointers = A.indptr.astype(_index_type(values.size))
            return _cleared(Sparse(values, indices, pointers, shape, "csr"))
        if A.n_sparse == 2:
            return _cleared(Sparse(values, indices, None, shape, "coo"))
        if (A.n_batch, A.n_sparse) == (1, 1):  # each row is a block
            values, indices = (stretched(a, (shape[0], *a.shape[1:])) for a in (values, indices))
            return _cleared(Sparse(values, indices, None, shape, "blocks"))
        values, pairs = _listed(values, indices, shape, A.n_batch)
        return _cleared(Sparse(values, pairs, None, shape, "coo"))


def _cleared(A: Sparse) -> Sparse:
    """With zeros in its padding, if that may hold NaN or inf, as it does after `log(A.data)`."""
    values, indices = _readable(A.values), _readable(A.indices)
    if isinstance(values, np.ndarray):
        with np.errstate(all="ignore"):
            if np.isfinite(_total(values)):
                return A
    if A.pointers is not None:
        end = _readable(A.pointers)[-1]
        stored = (indices < A.shape[1]) & (
            namespace(end).arange(len(values), dtype=end.dtype) < end
        )
    else:
        stored = indices[..., -1] < A.shape[1]
        stored = stored & (indices[..., 0] < A.shape[0]) if A.format == "coo" else stored
    if is_concrete(stored) and stored.all():
        return A
    return replace(A, values=namespace(values, stored).where(stored, values, values.dtype.type(0)))


def _index_type(*sizes: int) -> Any:
    return np.dtype(np.int32 if max(sizes) < 2**31 else np.int64)


def _readable(array: Array) -> Array:
    """The same buffer as a NumPy array if it can be, since NumPy compiles nothing."""
    return np.asarray(array) if on_host(array) else array


def _plain_indices(given: Array, limits: tuple[int, ...], dtype: Any) -> Array:
    """Indices of type `dtype` and not negative. JAX counts negative ones back from the `limits`."""
    indices, held = _readable(given), np.iinfo(given.dtype)
    negative = held.min < 0 and indices.size and (not is_concrete(indices) or indices.min() < 0)
    if not negative and given.dtype == dtype:
        return given
    xp, wanted = namespace(indices), np.iinfo(dtype)
    ends = (
        np.array(end, given.dtype) for end in (max(held.min, wanted.min), min(held.max, wanted.max))
    )
    indices = xp.clip(indices, *ends).astype(dtype)  # padding must not wrap round into range
    if not negative:
        return indices
    sizes = np.array(limits, dtype, ndmin=indices.ndim)
    return xp.where(indices < 0, xp.where(indices < -sizes, sizes, indices + sizes), indices)


def _listed(
    values: Array, indices: Array, shape: tuple[int, int], batch: int
) -> tuple[Array, Array]:
    """Values and pairs of indices, from a BCOO matrix with `batch` or dense dimensions."""
    indices, dense = _readable(indices), 2 - batch - indices.shape[-1]
    xp, full = namespace(indices), (*shape[:batch], indices.shape[-2], *shape[2 - dense :])
    grid = list(np.indices(full, indices.dtype, sparse=True))
    stored = [column.reshape(column.shape + (1,) * dense) for column in xp.moveaxis(indices, -1, 0)]
    places = [*grid[:batch], *stored, *grid[batch + 1 :]]
    pairs = xp.stack([xp.broadcast_to(place, full).ravel() for place in places], axis=1)
    return stretched(_readable(values), full).ravel(), pairs
