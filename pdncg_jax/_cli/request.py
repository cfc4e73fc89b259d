"""What the command asks of a file, and what it gets back."""

from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

Matrix: TypeAlias = np.ndarray | scipy.sparse.csr_array


class Dialect(NamedTuple):
    """How a table is written. None stands for what is not known."""

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    ignored: tuple[str, ...] = ()  # kept only for a table whose columns go by their numbers


class Category(NamedTuple):
    """A categorical column. Its indicators are the features from number `first` on, from 1."""

    name: str
    first: int
    levels: list[str]


class Training(NamedTuple):
    """What a file to score or predict takes over from the training data."""

    columns: int
    names: list[str] | None = None
    dialect: Dialect | None = None
    categorical: list[Category] | None = None
    words: bool = False  # the labels are words, even those that look like numbers


class Request(NamedTuple):
    """The options that say how to read a file, and what is known from the training data."""

    target: str | None = None
    paired: str | None = None  # the response's second column: its events, or its trials
    ignore: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    matrix: str | None = None
    format: str | None = None
    stated: Dialect = Dialect()
    training: Training | None = None
    unlabelled: bool = False  # the file need have no response

    @property
    def remembered(self) -> Dialect:
        return (self.training and self.training.dialect) or Dialect()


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
    dialect: Dialect | None = None
    categorical: list[Category] | None = None
    row_names: list[str] | None = None  # kept only to compare with those of a file of responses
