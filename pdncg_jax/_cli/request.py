"""What the command asks of a file with named columns or arrays, and what it gets back."""

from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

Matrix: TypeAlias = np.ndarray | scipy.sparse.csr_array


class Request(NamedTuple):
    """The options that say how to read a file, and what is known from the training data."""

    target: str | None = None
    ignore: tuple[str, ...] = ()
    header: bool = True
    decimal: str | None = None
    matrix: str | None = None
    paired: str | None = None  # the response's second column: its events, or its trials
    names: list[str] | None = None  # the columns to take, in this order; None takes them all
    words: bool = False  # the labels are words, even those that look like numbers
    unlabelled: bool = False  # the file need have no response


class Column(NamedTuple):
    """The numbers of a named column or array."""

    name: str
    values: np.ndarray


class Contents(NamedTuple):
    """`labels` are numbers or words, or None if the file has none that can be used."""

    matrix: Matrix
    labels: np.ndarray | None
    target: str | None = None
    names: list[str] | None = None
    lines: np.ndarray | None = None  # where each row of a table is
    notes: tuple[str, ...] = ()
    paired: Column | None = None
