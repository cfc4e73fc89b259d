"""A matrix and its labels, from files of any format."""

import argparse
import os
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from pdncg_jax._cli.arrays import array_names, holds_arrays, parse_arrays, parse_only_vector
from pdncg_jax._cli.errors import InputError, quote
from pdncg_jax._cli.matrix_market import is_matrix_market, parse_matrix_market
from pdncg_jax._cli.request import Column, Contents, Matrix, Request
from pdncg_jax._cli.svmlight import is_svmlight, line_of_row, parse_svmlight, with_labels
from pdncg_jax._cli.table import parse_table
from pdncg_jax._cli.text import as_text, line_at, number_fault, read_bytes

# The options that only one format heeds, each with its value when it is not given.
_OWN_OPTIONS: dict[str, dict[str, Any]] = {
    "svmlight": {"index_base": None},
    "table": {"ignore": None, "decimal": None, "no_header": False},
    "array": {"matrix": None},
}


class Dataset(NamedTuple):
    """Column j of `matrix` is the one that the file calls `index_base + j`, or `names[j]`.

    `labels` holds numbers or words. It is empty if the file has no response and needs none.
    """

    matrix: Matrix
    labels: np.ndarray
    index_base: int
    file: str
    label_file: str
    format: str = "svmlight"
    target: str | None = None
    names: list[str] | None = None
    lines: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    paired: Column | None = None

    def label_error(self, row: int, cause: str) -> InputError:
        """An error that points at the label of `row`."""
        cause = f"the label {show_label(self.labels[row])} {cause}"
        if self.lines is not None:
            return InputError(cause, self.file, self.lines[row], quote(self.target or ""))
        return _at_row(self.label_file, row, cause)

    def paired_error(self, row: int, cause: str) -> InputError:
        """An error that points at the event or the trials of `row`."""
        assert self.paired is not None
        name, cause = quote(self.paired.name), f"{show_label(self.paired.values[row])} {cause}"
        if self.lines is not None:
            return InputError(cause, self.file, self.lines[row], name)
        return InputError(f"in row {row + 1} of {name}, {cause}", self.file)


def show_label(label: float | str) -> str:
    return quote(label) if isinstance(label, str) else f"{label:.15g}"


def read_dataset(
    file: str,
    rhs: str | None = None,
    index_base: int | None = None,
    rhs_option: str = "--rhs",
    request: Request | None = None,
) -> Dataset:
    """Read a file. A matrix without a response of its own takes the right-hand side in `rhs`."""
    request, data = request or Request(), read_bytes(file)
    if holds_arrays(data, file):
        if rhs is None and request.target is None and not request.unlabelled:
            cause = f"name the response with --target, or its file with {rhs_option}"
            raise InputError(f"holds {array_names(data, file)}; {cause}", file)
        request = request if rhs is None else request._replace(target=None)
        kind, contents = "array", parse_arrays(data, file, request)
    elif is_matrix_market(data := as_text(data, file)):
        kind, contents = "Matrix Market", Contents(parse_matrix_market(data, file), None)
        if rhs is None and not request.unlabelled:
            cause = f"a Matrix Market matrix needs its right-hand side: add {rhs_option} FILE"
            raise InputError(cause, file)
    elif rhs is not None:
        cause = f"has no %%MatrixMarket banner, and {rhs_option} goes only with a bare matrix"
        raise InputError(cause, file, 1)
    elif not is_svmlight(data):
        kind, contents = "table", parse_table(data, file, request)
    elif request.unlabelled and (labelled := with_labels(data)):
        return _from_svmlight(labelled, file, index_base)._replace(labels=np.empty(0))
    else:
        return _from_svmlight(data, file, index_base)

    matrix, labels = contents.matrix, np.empty(0) if contents.labels is None else contents.labels
    if rhs is not None and len(labels := _read_vector(rhs)) != matrix.shape[0]:
        cause = f"has {len(labels):,} values, but {file} has {matrix.shape[0]:,} rows"
        raise InputError(cause, rhs)
    return Dataset(matrix, labels, 1, file, rhs or file, kind, *contents[2:])


def notes_on(datasets: Sequence[Dataset], options: argparse.Namespace) -> list[str]:
    """What was assumed in reading the files, and the options that none of them heeded."""
    notes = list(dict.fromkeys(note for data in datasets for note in data.notes))
    formats = {data.format for data in datasets}
    for kind, own in _OWN_OPTIONS.items():
        for name, default in own.items():
            if kind not in formats and getattr(options, name) != default:
                notes.append(f"--{name.replace('_', '-')} had no effect: it is for {kind} files")
    if options.target is not None and not any(data.target for data in datasets):
        notes.append("--target had no effect: the response was not read from a column or array")
    return notes


def _from_svmlight(text: bytes, file: str, index_base: int | None) -> Dataset:
    sparse, labels = parse_svmlight(text, file)
    row = _first_row_with(sparse, lambda indices: indices == 0)
    if index_base == 1 and row is not None:
        raise InputError("has index 0, but --index-base is 1", file, line_of_row(text, row))
    if index_base == 0 or row is not None:
        return Dataset(sparse, labels, 0, file, file)
    shape = (sparse.shape[0], sparse.shape[1] - 1)
    shifted = scipy.sparse.csr_array((sparse.data, sparse.indices - 1, sparse.indptr), shape=shape)
    return Dataset(shifted, labels, 1, file, file)


def align(
    data: Dataset, index_base: int, columns: int, stated: bool, base_known: bool = False
) -> Dataset:
    """Number the columns of `data` as those of a training file with this base and width.

    A sparse file need not use index 0, so it is taken to count as the training file does, unless
    it shows signs of counting otherwise or the user has `stated` its base. The training file's
    base of 1 may itself have been a guess, unless `base_known`.
    """
    width, by_position = data.matrix.shape[1], data._replace(index_base=index_base)
    if data.format in ("table", "array") and width != columns:
        raise InputError(
            f"has {width:,} features, but the training data had {columns:,}", data.file
        )
    if data.index_base == index_base or data.format != "svmlight":
        return by_position
    if stated and (base_known or index_base == 0):
        return by_position
    if stated and width == columns:
        note = f"the indices 0 to {columns - 1} were taken to be the model's 1 to {columns}"
        return by_position._replace(notes=(note,))
    if stated:
        return data._replace(notes=("the model's indices were taken to count from 0 too",))
    if data.index_base == 0:
        row = _first_row_with(data.matrix, lambda indices: indices == 0)
        cause = "has index 0, but the training data was read as counting from 1"
    elif width == columns:
        row = _first_row_with(data.matrix, lambda indices: indices == columns - 1)
        cause = f"seems to count from 1 to {columns}, and the training data from 0 to {columns - 1}"
    else:
        return data
    advice = "renumber one, or pass --index-base 0 if both count from 0"
    if base_known and index_base == 1:
        advice = "pass --index-base 0 if this file counts from 0"
    raise _at_row(data.file, row or 0, f"{cause}; {advice}")


def _first_row_with(
    matrix: scipy.sparse.csr_array, test: Callable[[np.ndarray], np.ndarray]
) -> int | None:
    found = np.flatnonzero(test(matrix.indices))
    return int(np.searchsorted(matrix.indptr, found[0], side="right")) - 1 if found.size else None


def _at_row(file: str, row: int, cause: str) -> InputError:
    """Find the line by reading the file again, rather than keep its text through the solve."""
    data = read_bytes(file) if os.path.isfile(file) else None
    if data is None or holds_arrays(data, file) or is_matrix_market(text := as_text(data, file)):
        return InputError(f"in row {row + 1}, {cause}", file)
    return InputError(cause, file, line_of_row(text, row))


def _read_vector(file: str) -> np.ndarray:
    """A Matrix Market row or column, a file of one array, or one number on each line."""
    data = read_bytes(file)
    if holds_arrays(data, file):
        return parse_only_vector(data, file)
    text = as_text(data, file)
    if is_matrix_market(text):
        matrix = parse_matrix_market(text, file)
        if min(matrix.shape) != 1:
            rows, columns = matrix.shape
            raise InputError(f"is {rows} x {columns}; a right-hand side has one column", file)
        return (matrix if isinstance(matrix, np.ndarray) else matrix.toarray()).ravel()
    values = []
    for found in re.finditer(rb"^[^\S\n]*([^\s#][^#\n]*)", text, re.MULTILINE):
        if fault := number_fault(found[1].strip()):
            raise InputError(fault, file, line_at(text, found.start()))
        values.append(float(found[1]))
    return np.array(values)
