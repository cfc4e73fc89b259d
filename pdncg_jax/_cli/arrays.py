"""NumPy's, SciPy's and MATLAB's files of arrays. Sizes are checked first. Nothing is unpickled."""

import contextlib
import io
import math
import sys
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

from pdncg_jax._cli import cells, limits, matlab
from pdncg_jax._cli.errors import InputError, brief, listing, quote
from pdncg_jax._cli.request import Column, Contents, Matrix, Request
from pdncg_jax._cli.text import extension

_NPY = b"\x93NUMPY"
_SPARSE_PARTS = {"format", "shape", "data", "indices", "indptr", "row", "col", "coords", "offsets"}
_SPARSE_PARTS |= {"_is_array"}
_NOT_NUMBERS = ("char", "cell", "struct", "object", "function", "opaque")


class _Array(NamedTuple):
    shape: tuple[int, ...]
    kind: str  # "dense", "sparse" or "other"
    load: Callable[[], Any]


def holds_arrays(data: bytes, file: str) -> bool:
    """Whether `data` is an .npy, .npz or .mat file. Only the oldest .mat has no signature."""
    if data.startswith(b"PK\x03\x04"):
        with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(io.BytesIO(data)) as archive:
            return any(name.endswith(".npy") for name in archive.namelist())
    signed = data[124:128] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI") and b"MAT" in data[:116]
    return signed or data.startswith(_NPY) or matlab.is_version_4(data, extension(file) == ".mat")


def parse_arrays(data: bytes, file: str, request: Request) -> Contents:
    """The matrix in `data`, and the response if `request` names one."""
    with _reading(file):
        arrays, target, labels = _index(data, file), request.target, None
        if target is not None and (target in arrays or not request.unlabelled):
            labels = _vector(arrays, target, file)
        paired, second = request.paired, None
        if paired is not None and (paired in arrays or not request.unlabelled):
            second = Column(paired, _vector(arrays, paired, file))
        name, notes = request.matrix, tuple[str, ...]()
        if name is None:
            name, notes = _choose(arrays, (target, paired), labels, file)
        matrix = _matrix(arrays, name, file)
    if labels is not None and len(labels) != matrix.shape[0]:
        cause = f"{quote(name)} has {matrix.shape[0]:,} rows, but the response has {len(labels):,}"
        raise InputError(cause + "; transpose it" * (len(labels) == matrix.shape[1]), file)
    if second is not None:
        if paired == target:
            raise InputError(f"{quote(second.name)} cannot be both parts of the response", file)
        if second.values.dtype == object or len(second.values) != matrix.shape[0]:
            cause = f"must hold a number for each of the {matrix.shape[0]:,} rows of {quote(name)}"
            raise InputError(f"{quote(second.name)} {cause}", file)
    return Contents(matrix, labels, None if labels is None else target, notes=notes, paired=second)


def parse_only_vector(data: bytes, file: str) -> np.ndarray:
    """The one array of a file that holds a right-hand side."""
    with _reading(file):
        arrays = _index(data, file)
        if len(arrays) != 1:
            raise InputError(f"holds {listing(arrays)}; a right-hand side is one array", file)
        return _vector(arrays, next(iter(arrays)), file)


def array_names(data: bytes, file: str) -> str:
    with _reading(file):
        return listing(_index(data, file))


@contextlib.contextmanager
def _reading(file: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # The readers raise errors of many kinds at a damaged file.
        raise InputError(f"is damaged or cut short ({brief(error)})", file) from None


def _index(data: bytes, file: str) -> dict[str, _Array]:
    if data.startswith(_NPY):
        return {"array": _npy(lambda: io.BytesIO(data), "array", file)}
    return _npz(data, file) if data.startswith(b"PK") else _mat(data, file)


def _npy(opened: Callable[[], IO[bytes]], name: str, file: str) -> _Array:
    stream, npy = opened(), np.lib.format
    first = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(stream)
    if min(shape, default=0) < 0:
        raise ValueError(f"{quote(name)} has a negative size")

    def load() -> np.ndarray:
        if dtype.hasobject:
            cause = "holds Python objects, which only pickle reads; save numbers or strings"
            raise InputError(f"{quote(name)} {cause}", file)
        _check_entries(math.prod(side or 1 for side in shape), name, file)
        _check_bytes(math.prod(shape) * dtype.itemsize, file)
        array = npy.read_array(opened(), allow_pickle=False)
        if dtype.kind == "U":
            codes = np.frombuffer(array.tobytes(), f"{dtype.byteorder}u4")
            if (codes > sys.maxunicode).any():
                raise ValueError(f"{quote(name)} holds text that is not Unicode")
        return array

    return _Array(shape, "other" if dtype.kind in "SU" else "dense", load)


def _npz(data: bytes, file: str) -> dict[str, _Array]:
    archive = zipfile.ZipFile(io.BytesIO(data))

    def member(name: str) -> _Array:
        return _npy(lambda: archive.open(f"{name}.npy"), name, file)

    arrays = {name[:-4]: member(name[:-4]) for name in archive.namelist() if name.endswith(".npy")}
    if not arrays.keys() >= {"format", "shape", "data"}:
        return arrays
    parts = {name: arrays.pop(name) for name in _SPARSE_PARTS & arrays.keys()}

    def load() -> Any:
        _check_entries(math.prod(parts["data"].shape), "matrix", file)
        for part in parts.values():
            part.load()  # SciPy would load them unchecked.
        return scipy.sparse.load_npz(io.BytesIO(data))

    return arrays | {"matrix": _Array(tuple(parts["shape"].load().tolist()), "sparse", load)}


def _mat(data: bytes, file: str) -> dict[str, _Array]:
    version = scipy.io.matlab.matfile_version(io.BytesIO(data))[0]
    if version == 2:
        raise InputError("is a MATLAB 7.3 file; save it again with save(..., '-v7')", file)
    if version == 1:
        _check_bytes(matlab.inflated_size(data), file)
        pieces = list(matlab.variables(data))
    else:
        matlab.check_version_4(data)
        pieces = [(data, True)]

    def variable(piece: bytes, plain: bool, name: str, shape: tuple[int, ...], kind: str) -> _Array:
        def load() -> Any:
            if not plain:
                raise InputError(f"{quote(name)} holds neither real numbers nor words", file)
            return scipy.io.loadmat(io.BytesIO(piece), variable_names=[name], spmatrix=False)[name]

        # A logical array may be sparse, and its class does not say. The bytes bound it either way.
        kind = "sparse" if kind in ("sparse", "logical") else kind
        return _Array(shape, "other" if kind in _NOT_NUMBERS else kind, load)

    return {
        entry[0]: variable(piece, plain, *entry)
        for piece, plain in pieces
        for entry in scipy.io.whosmat(io.BytesIO(piece))
        if entry[0] != "__function_workspace__"
    }


def _choose(
    arrays: dict[str, _Array], taken: tuple[str | None, ...], labels: Any, file: str
) -> tuple[str, tuple[str, ...]]:
    """The array of the features, and a note if another could have been.

    A matrix outranks a row or a column, even if it needs transposing: the column may be an id.
    """
    shapes = {n: a.shape for n, a in arrays.items() if n not in taken and a.kind != "other"}
    shapes = {name: shape for name, shape in shapes.items() if len(shape) == 2}

    def rank(shape: tuple[int, ...]) -> tuple[bool, ...]:
        if labels is None:
            return (shape[1] > 1,)
        return len(labels) in shape, min(shape) > 1, shape[0] == len(labels), shape[1] > 1

    best = max(map(rank, shapes.values()), default=None)
    names = [name for name, shape in shapes.items() if rank(shape) == best]
    if not names:
        raise InputError(f"holds no matrix of numbers, only {listing(arrays)}", file)
    rivals = [name for name, shape in shapes.items() if min(shape) > 1 and name not in names]
    if len(names) > 1 or (rivals and min(shapes[names[0]]) == 1):
        cause = f"holds the matrices {listing(names + rivals)}; choose one with --matrix"
        raise InputError(cause, file)
    note = f"the features were taken from {quote(names[0])} (see --matrix)"
    return names[0], (note,) * any(max(s) > 1 and n != names[0] for n, s in shapes.items())


def _load(arrays: dict[str, _Array], name: str, file: str) -> Any:
    if name not in arrays:
        raise InputError(f"has no array {quote(name)}; it has {listing(arrays)}", file)
    shape, kind, load = arrays[name]
    if 0 in shape:
        raise InputError(f"{quote(name)} is empty, of shape {shape}", file)
    if max(shape, default=1) > limits.longest_side():
        size = " x ".join(f"{side:,}" for side in shape)
        raise limits.too_large(f"{quote(name)}, of {size},", limits.longest_side(), file)
    if kind != "sparse":
        _check_entries(math.prod(shape), name, file)
    array = load()
    _check_entries(array.size, name, file)
    if hasattr(array, "check_format"):
        array.check_format(full_check=True)  # Later code trusts the indices.
        if (array.indptr[1:] < array.indptr[:-1]).any():
            raise ValueError("its index pointers decrease")  # SciPy misses this if they end at 0.
    if any(
        side % block for side, block in zip(shape, getattr(array, "blocksize", ()), strict=False)
    ):
        raise ValueError("its blocks do not fill it")
    return array


def _matrix(arrays: dict[str, _Array], name: str, file: str) -> Matrix:
    array = _load(arrays, name, file)
    if array.ndim != 2 or array.dtype.kind not in "biuf":
        cause = f"is not a matrix of real numbers, but {array.dtype} of shape {array.shape}"
        raise InputError(f"{quote(name)} {cause}", file)
    if scipy.sparse.issparse(array):
        matrix = scipy.sparse.csr_array(array, dtype=float)
        matrix.sum_duplicates()
    else:
        matrix = np.ascontiguousarray(array, float)
    if not np.isfinite(matrix.data if scipy.sparse.issparse(matrix) else matrix).all():
        entries = scipy.sparse.coo_array(matrix)
        at = np.isfinite(entries.data).argmin()
        place = f"row {entries.row[at] + 1}, column {entries.col[at] + 1} of {quote(name)}"
        raise InputError(f"in {place}, {cells.fault(str(entries.data[at]), 'point')}", file)
    return matrix


def _vector(arrays: dict[str, _Array], name: str, file: str) -> np.ndarray:
    """A response: numbers, or words in an array of strings or a MATLAB cell array."""
    if name in arrays and sum(side > 1 for side in arrays[name].shape) > 1:
        raise InputError(f"{quote(name)} has shape {arrays[name].shape}, not one column", file)
    array = _load(arrays, name, file)
    array = (array.toarray() if scipy.sparse.issparse(array) else array).ravel()
    if array.dtype == object and all(each.dtype.kind == "U" and each.size < 2 for each in array):
        array = np.array(["".join(each) for each in array])
    if array.dtype.kind in "SU":
        words = np.char.decode(array, errors="replace") if array.dtype.kind == "S" else array
        labels = np.char.strip(words).astype(object)
        wrong = np.array([cells.is_missing(word) for word in labels])
    elif array.dtype.kind in "biuf":
        labels = array.astype(float)
        wrong = ~np.isfinite(labels)
    else:
        raise InputError(f"{quote(name)} holds neither real numbers nor words", file)
    if wrong.any():
        cause = cells.fault(str(labels[wrong.argmax()]), "point")
        raise InputError(f"in row {wrong.argmax() + 1} of {quote(name)}, {cause}", file)
    return labels


def _check_entries(count: int, name: str, file: str) -> None:
    if count > limits.most_entries():
        what = f"the {count:,} entries of {quote(name)}"
        raise limits.too_large(what, limits.most_entries(), file)


def _check_bytes(count: int, file: str) -> None:
    if count > limits.most_characters():
        raise limits.too_large(f"its {count:,} bytes of arrays", limits.most_characters(), file)
