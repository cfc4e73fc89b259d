"""A matrix and its labels, from files of any format."""

import argparse
import os
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from pdncg_jax._cli.arrays import array_names, holds_arrays, parse_arrays
from pdncg_jax._cli.cells import is_number
from pdncg_jax._cli.errors import InputError, quote
from pdncg_jax._cli.formats import text_format
from pdncg_jax._cli.matrix_market import parse_matrix_market
from pdncg_jax._cli.request import Category, Column, Contents, Dialect, Matrix, Request
from pdncg_jax._cli.svmlight import line_of_row, parse_svmlight, with_labels
from pdncg_jax._cli.table import parse_table
from pdncg_jax._cli.text import as_text, line_at, read_bytes
from pdncg_jax._cli.vectors import read_response

# The options that only one format heeds, each with its value when it is not given.
_OWN_OPTIONS: dict[str, dict[str, Any]] = {
    "svmlight": {"index_base": None},
    "table": {
        "ignore": None,
        "decimal": None,
        "separator": None,
        "categorical": None,
        "header": False,
        "no_header": False,
    },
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
    dialect: Dialect | None = None
    categorical: list[Category] | None = None
    label_lines: np.ndarray | None = None

    def label_error(self, row: int, cause: str) -> InputError:
        """An error that points at the label of `row`."""
        cause = f"the label {show_label(self.labels[row])} {cause}"
        if self.label_lines is not None:
            column = "" if self.target is None else quote(self.target)
            return InputError(cause, self.label_file, self.label_lines[row], column)
        if self.format == "svmlight":
            return _at_row(self.file, row, cause)
        return InputError(f"in row {row + 1}, {cause}", self.label_file)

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
    twice = rhs is not None and request.target is not None and request.training is None
    request = request if rhs is None else request._replace(target=None)
    if request.format is None and holds_arrays(data, file):
        if rhs is None and request.target is None and not request.unlabelled:
            cause = f"name the response with --target, or its file with {rhs_option}"
            raise InputError(f"holds {array_names(data, file)}; {cause}", file)
        kind, contents = "array", parse_arrays(data, file, request)
    else:
        text = as_text(data, file, request.stated.encoding, request.remembered.encoding)
        del data
        kind = text_format(text.data, file, request, bare=rhs is not None)
        if kind == "svmlight" and rhs is not None:
            raise InputError(f"is in svmlight format, with labels; leave {rhs_option} out", file)
        if kind == "svmlight":
            found = _from_svmlight(text.data, file, index_base, request.unlabelled)
            note = f"{file} was read as svmlight, unlike the training table (see --format)"
            return found._replace(notes=found.notes + (note,) * bool(request.remembered.separator))
        if kind == "table" and twice:
            raise InputError(f"is a table; give either --target or {rhs_option}, not both", file)
        if kind == "table":
            contents = parse_table(text, file, request, bare=rhs is not None)
        else:
            contents = Contents(parse_matrix_market(text.data, file), None)
            if rhs is None and not request.unlabelled:
                cause = f"a Matrix Market matrix needs its right-hand side: add {rhs_option} FILE"
                raise InputError(cause, file)

    labels, lines, rows = contents.labels, contents.lines, contents.matrix.shape[0]
    if rhs is not None:
        labels, lines, notes = read_response(rhs, contents, request)
        if _header_was_misjudged(contents, labels, lines) and request.stated.header is None:
            stated = request.stated._replace(header=contents.names is None)
            contents = parse_table(text, file, request._replace(stated=stated), bare=True)
            rows, part = contents.matrix.shape[0], "names" if stated.header else "data"
            notes += (f"the first row of {file} was taken for {part}, to match the rows of {rhs}",)
        contents = contents._replace(notes=contents.notes + notes)
        if len(labels) != rows:
            cause = f"has {len(labels):,} values, but {file} has {rows:,} rows"
            raise InputError("; ".join([cause, *contents.notes[:2]]), rhs)
    labels = np.empty(0) if labels is None else labels
    return Dataset(contents.matrix, labels, 1, file, rhs or file, kind, *contents[2:-1], lines)


def _header_was_misjudged(table: Contents, labels: np.ndarray, lines: np.ndarray | None) -> bool:
    """Whether the count of `labels` shows what a first row of numbers is.

    It is taken for names only if the labels too begin below their first line.
    """
    excess = len(labels) - table.matrix.shape[0]
    if table.names is not None:
        return excess == 1 and all(map(is_number, table.names))
    return table.dialect is not None and excess == -1 and lines is not None and lines[0] > 1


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


def _from_svmlight(text: bytes, file: str, index_base: int | None, unlabelled: bool) -> Dataset:
    labelled = with_labels(text) if unlabelled else None
    sparse, labels = parse_svmlight(labelled or text, file)
    notes = []
    if labelled and (blank := re.search(rb"(?m)^[ \t]*\n(?=\s*+[^#])", text)):
        line = line_at(text, blank.start())
        notes.append(f"line {line} is empty and was skipped; write a row of zeros as 1:0")
    if not sparse.nnz and not unlabelled:
        raise InputError("holds no features: its matrix has no entries", file)
    if not sparse.nnz:
        notes.append("the rows were read as svmlight labels without features (see --format)")
    data = Dataset(sparse, labels[: 0 if labelled else None], 0, file, file, notes=tuple(notes))
    row = _first_row_with(sparse, lambda indices: indices == 0)
    if index_base == 1 and row is not None:
        raise InputError("has index 0, but --index-base is 1", file, line_of_row(text, row))
    if index_base == 0 or row is not None:
        return data
    shape = (sparse.shape[0], sparse.shape[1] - 1)
    shifted = scipy.sparse.csr_array((sparse.data, sparse.indices - 1, sparse.indptr), shape=shape)
    return data._replace(matrix=shifted, index_base=1)


def align(
    data: Dataset, index_base: int, columns: int, stated: bool, base_known: bool = False
) -> Dataset:
    """Number the columns of `data` as those of a training file with this base and width.

    A sparse file need not use index 0, so it is taken to count as the training file does, unless
    it shows signs of counting otherwise or the user has `stated` its base. The training file's
    base of 1 may itself have been a guess, unless `base_known`.
    """
    width, by_position = data.matrix.shape[1], data._replace(index_base=index_base)
    if data.format == "array" and width != columns:
        raise InputError(
            f"has {width:,} features, but the training data had {columns:,}", data.file
        )
    if data.index_base == index_base or data.format != "svmlight":
        return by_position
    if stated and (base_known or index_base == 0):
        return by_position
    if stated and width == columns:
        note = f"the indices 0 to {columns - 1} were taken to be the model's 1 to {columns}"
        return by_position._replace(notes=(*data.notes, note))
    if stated:
        note = "the model's indices were taken to count from 0 too"
        return data._replace(notes=(*data.notes, note))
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
    if not os.path.isfile(file):
        return InputError(f"in row {row + 1}, {cause}", file)
    return InputError(cause, file, line_of_row(as_text(read_bytes(file), file).data, row))
