"""A matrix and its labels, from files of either format."""

import os
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse

from pdncg_jax._cli.errors import InputError
from pdncg_jax._cli.matrix_market import Matrix, is_matrix_market, parse_matrix_market
from pdncg_jax._cli.svmlight import line_of_row, parse_svmlight
from pdncg_jax._cli.text import line_at, number_fault, read_text


class Dataset(NamedTuple):
    """Column j of `matrix` is the one that the file calls `index_base + j`."""

    matrix: Matrix
    labels: np.ndarray
    index_base: int
    file: str
    label_file: str

    def label_error(self, row: int, cause: str) -> InputError:
        """An error that points at the label of `row`."""
        return _at_row(self.label_file, row, f"the label {self.labels[row]:.15g} {cause}")


def read_dataset(
    file: str, rhs: str | None = None, index_base: int | None = None, rhs_option: str = "--rhs"
) -> Dataset:
    """Read an svmlight file, or a Matrix Market matrix with the right-hand side in `rhs`."""
    text = read_text(file)
    if is_matrix_market(text):
        matrix = parse_matrix_market(text, file)
        if rhs is None:
            cause = f"a Matrix Market matrix needs its right-hand side: add {rhs_option} FILE"
            raise InputError(cause, file)
        labels = _read_vector(rhs)
        if len(labels) != matrix.shape[0]:
            cause = f"has {len(labels):,} values, but {file} has {matrix.shape[0]:,} rows"
            raise InputError(cause, rhs)
        return Dataset(matrix, labels, 1, file, rhs)

    if rhs is not None:
        cause = f"has no %%MatrixMarket banner, and {rhs_option} goes only with that format"
        raise InputError(cause, file, 1)
    sparse, labels = parse_svmlight(text, file)
    row = _first_row_with(sparse, lambda indices: indices == 0)
    if index_base == 1 and row is not None:
        raise InputError("has index 0, but --index-base is 1", file, line_of_row(text, row))
    if index_base == 0 or row is not None:
        return Dataset(sparse, labels, 0, file, file)
    shape = (sparse.shape[0], sparse.shape[1] - 1)
    shifted = scipy.sparse.csr_array((sparse.data, sparse.indices - 1, sparse.indptr), shape=shape)
    return Dataset(shifted, labels, 1, file, file)


def align(data: Dataset, index_base: int, columns: int, stated: bool) -> Dataset:
    """Number the columns of `data` as those of a training file with this base and width.

    A sparse file need not use index 0, so it is taken to count as the training file does, unless
    it shows signs of counting otherwise and the user has not `stated` the base.
    """
    if data.index_base == index_base or data.label_file != data.file:
        return data._replace(index_base=index_base)  # Matrix Market columns go by position.
    if stated:
        return data
    if data.index_base == 0:
        row = _first_row_with(data.matrix, lambda indices: indices == 0)
        cause = "has index 0, but the training data was read as counting from 1"
    elif data.matrix.shape[1] == columns:
        row = _first_row_with(data.matrix, lambda indices: indices == columns - 1)
        cause = f"seems to count from 1 to {columns}, and the training data from 0 to {columns - 1}"
    else:
        return data
    advice = "renumber one, or pass --index-base 0 if both count from 0"
    raise _at_row(data.file, row or 0, f"{cause}; {advice}")


def _first_row_with(
    matrix: scipy.sparse.csr_array, test: Callable[[np.ndarray], np.ndarray]
) -> int | None:
    found = np.flatnonzero(test(matrix.indices))
    return int(np.searchsorted(matrix.indptr, found[0], side="right")) - 1 if found.size else None


def _at_row(file: str, row: int, cause: str) -> InputError:
    """Find the line by reading the file again, rather than keep its text through the solve."""
    text = read_text(file) if os.path.isfile(file) else None
    if text is None or is_matrix_market(text):
        return InputError(f"in row {row + 1}, {cause}", file)
    return InputError(cause, file, line_of_row(text, row))


def _read_vector(file: str) -> np.ndarray:
    """A Matrix Market row or column, or plain text with one number on each line."""
    text = read_text(file)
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
