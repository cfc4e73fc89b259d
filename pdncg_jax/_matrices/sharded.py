"""`shard_rows`: one matrix over all devices, made from the rows that each process holds."""

import zlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from scipy.sparse import issparse

from pdncg_jax._arrays import Array, is_concrete, padded, pytree
from pdncg_jax._matrices.blocks import product
from pdncg_jax._matrices.inputs import Matrix, Sparse, as_matrix, as_real
from pdncg_jax._matrices.meshes import readable
from pdncg_jax._matrices.operators import EXACT


@pytree
class ShardedMatrix:
    """What `shard_rows` makes of a matrix. Pass it to a built-in loss, or write `A @ x`.

    Of its attributes, only `shape` and `weights` are public.
    """

    matrix: Matrix
    weights: Array  # 1 for each row of data, and 0 for each row of padding

    @property
    def shape(self) -> tuple[int, int]:
        """The rows, with the padding, and the columns."""
        return self.matrix.shape

    def __matmul__(self, x: Array) -> jax.Array:
        A, x = self.matrix, jnp.asarray(x)
        if x.ndim not in (1, 2) or len(x) != A.shape[1]:
            raise ValueError(f"A has {A.shape[1]} columns, so it cannot multiply shape {x.shape}.")
        if isinstance(A, Sparse):
            return product.bind(A.values, A.indices, x, shape=A.shape)
        return jnp.matmul(A, x, precision=EXACT)


def shard_rows(A: Any, *vectors: Any, mesh: Mesh | None = None) -> Any:
    """Join the rows that each process holds into one matrix, split over all devices.

    Every process calls this with its own rows, of any count. No rows travel between processes.
    Each device's block is padded to the height of the tallest. The built-in losses ignore the
    padding. A function of your own must multiply each row's loss by the result's `weights`.

    Args:
        A: This process's rows: a dense array, or a SciPy, BCOO or BCSR sparse matrix.
        *vectors: Numeric arrays with one entry, or one row, for each row of `A`, such as labels.
            Their padding repeats a real entry.
        mesh: Rows are split over all of its axes. By default, one Auto axis of `jax.devices()`.

    Returns:
        The matrix, which has `shape`, `weights` and `A @ x`. With `vectors`, a tuple of the
        matrix and each of them.

    Raises:
        ValueError, TypeError: In every process, if the arguments of any are bad or disagree.

    >>> A, b = shard_rows(np.eye(3), [1.0, 2.0, 3.0])
    >>> float(jnp.sum(A.weights * (A @ jnp.ones(3) - b) ** 2))
    5.0
    """
    grid = _Grid(Mesh(jax.devices(), ("rows",)) if mesh is None else mesh)
    try:
        A, arrays = _checked(A, vectors)
    except (TypeError, ValueError):
        grid.gather(np.full((len(grid.devices), 3), -1, np.int32))  # the others are waiting
        raise
    edges = A.shape[0] * np.arange(len(grid.devices) + 1) // len(grid.devices)
    counts = np.diff(edges)
    entries = np.diff(A.indptr[edges]) if issparse(A) else 0 * counts
    form = A.shape[1], issparse(A), A.dtype.name, [(a.shape[1:], a.dtype.name) for a in arrays]
    signatures = np.full(len(counts), zlib.crc32(repr(form).encode()) >> 1)
    census = grid.gather(np.stack([counts, entries, signatures], axis=1).astype(np.int32))
    _require_agreement(census, form)
    height, capacity = (max(int(largest), 1) for largest in census[:, :2].max(axis=0))

    def split(array: np.ndarray, fill: Any) -> jax.Array:
        return grid.join(lambda i: padded(array[edges[i] : edges[i + 1]], height, fill))

    def split_vector(array: np.ndarray) -> jax.Array:
        firsts = padded(array[:1], 1).repeat(len(counts), axis=0)
        return split(array, grid.gather(firsts)[np.argmax(census[:, 0])])

    matrix: Matrix
    if issparse(A):
        ends = A.indptr[edges]
        values = grid.join(lambda i: padded(A.data[ends[i] : ends[i + 1]], capacity)[None])
        indices = grid.join(lambda i: _indices(A, edges[i], edges[i + 1], height, capacity))
        matrix = Sparse(values, indices, None, (height * len(census), A.shape[1]), "blocks")
    else:
        matrix = split(A, 0)
    result = ShardedMatrix(matrix, split(np.ones(A.shape[0], np.float32), 0))
    return (result, *map(split_vector, arrays)) if arrays else result


def distinct(labels: Array) -> np.ndarray:
    """`np.unique`, also of an array that spans processes."""
    if getattr(labels, "is_fully_addressable", True):
        return np.unique(labels)
    with jax.ensure_compile_time_eval():
        found, last = [np.asarray(labels.min())], np.asarray(labels.max())
        while found[-1] < last:
            found.append(np.asarray(jnp.where(labels > found[-1], labels, last).min()))
    return np.array(found)


class _Grid:
    """This process's devices in a mesh, in the order of their blocks."""

    def __init__(self, mesh: Mesh) -> None:
        if not isinstance(mesh, Mesh):
            raise TypeError(f"mesh must be a jax.sharding.Mesh, but it is {mesh!r}.")
        self.sharding, self.size = NamedSharding(mesh, PartitionSpec(mesh.axis_names)), mesh.size
        self.devices = [d for d in mesh.devices.flat if d.process_index == jax.process_index()]
        if not self.devices:
            raise ValueError(f"mesh has no device of process {jax.process_index()}.")

    def join(self, block: Callable[[int], np.ndarray]) -> jax.Array:
        """One array from a block for each device. They are made one at a time."""
        with jax.ensure_compile_time_eval():
            parts = [jax.device_put(block(i), device) for i, device in enumerate(self.devices)]
        shape = (len(parts[0]) * self.size, *parts[0].shape[1:])
        return jax.make_array_from_single_device_arrays(shape, self.sharding, parts)

    def gather(self, local_rows: np.ndarray) -> np.ndarray:
        """A row from every device of the mesh, given those of this process."""
        if len(self.devices) == self.size:
            return local_rows
        return np.asarray(readable(self.join(lambda i: local_rows[i : i + 1])))


def _checked(A: Any, vectors: tuple[Any, ...]) -> tuple[Any, list[np.ndarray]]:
    """`A` as a NumPy or CSR array of floats, and the vectors as NumPy arrays."""
    for leaf in jax.tree.leaves((A, vectors)):
        if not (is_concrete(leaf) and getattr(leaf, "is_fully_addressable", True)):
            raise TypeError("shard_rows takes this process's own rows, and works outside jit.")
    shape = np.shape(A)
    if len(shape) == 2 and shape[0] == 0 < shape[1]:  # a process may have no rows
        A = A.tocsr().astype(_float(A)) if issparse(A) else np.zeros(shape, _float(A))
    elif isinstance(A := as_matrix(A), Sparse):
        A = A.to_scipy(_float(A.values)).tocsr()
    else:
        A = np.asarray(A, _float(A))
    arrays = [np.asarray(as_real(vector, "Each vector")) for vector in vectors]
    for place, array in enumerate(arrays):
        if array.shape[:1] != shape[:1]:
            raise ValueError(
                f"Vector {place} has shape {array.shape}, but this process's A has {shape[0]} rows."
            )
    return A, arrays


def _float(array: Any) -> Any:
    return array.dtype if array.dtype in (np.float32, np.float64) else jnp.result_type(float)


def _require_agreement(census: np.ndarray, form: tuple[Any, ...]) -> None:
    if (census[:, 0] < 0).any():
        raise ValueError("Another process passed bad arguments to shard_rows. See its error.")
    if (census[:, 2] != census[0, 2]).any():
        columns, sparse, dtype, vectors = form
        raise ValueError(
            f"Every process must pass the same columns, types and vectors to shard_rows. This one "
            f"has a {'sparse' if sparse else 'dense'} {dtype} matrix of {columns} columns, and "
            f"vectors whose entries have the shapes and types {vectors}."
        )
    if not census[:, 0].any():
        raise ValueError("A must have rows in at least one process, but it has none.")


def _indices(A: Any, start: int, stop: int, height: int, capacity: int) -> np.ndarray:
    """The indices of one block. Padding is out of range, and comes last."""
    pointers = A.indptr[start : stop + 1]
    indices, count = np.empty((1, capacity, 2), np.int32), pointers[-1] - pointers[0]
    indices[0, :count, 0] = np.repeat(np.arange(stop - start, dtype=np.int32), np.diff(pointers))
    indices[0, :count, 1] = A.indices[pointers[0] : pointers[-1]]
    indices[0, count:] = height, A.shape[1]
    return indices
