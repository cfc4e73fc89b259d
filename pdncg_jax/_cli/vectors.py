"""A response in a file of its own."""

import numpy as np

from pdncg_jax._cli.arrays import holds_arrays, parse_only_vector
from pdncg_jax._cli.cells import is_word
from pdncg_jax._cli.errors import InputError
from pdncg_jax._cli.layout import Layout, find_layout
from pdncg_jax._cli.matrix_market import is_matrix_market, parse_matrix_market
from pdncg_jax._cli.numbers import Numbers
from pdncg_jax._cli.request import Contents, Dialect, Matrix, Request, Training
from pdncg_jax._cli.rows import Row
from pdncg_jax._cli.table import read_labels, row_name_columns
from pdncg_jax._cli.text import as_text, read_bytes


def read_response(
    file: str, features: Contents, request: Request
) -> tuple[np.ndarray, np.ndarray | None, tuple[str, ...]]:
    """The labels that go with `features`, the line of each if they have lines, and any notes."""
    data = read_bytes(file)
    if holds_arrays(data, file):
        return parse_only_vector(data, file), None, ()
    known = features.dialect or Dialect()
    text = as_text(data, file, request.stated.encoding, known.encoding)
    if is_matrix_market(text.data):
        matrix = parse_matrix_market(text.data, file)
        if min(matrix.shape) != 1:
            rows, columns = matrix.shape
            raise InputError(f"is {rows} x {columns}; a right-hand side has one column", file)
        return (matrix if isinstance(matrix, np.ndarray) else matrix.toarray()).ravel(), None, ()

    likely = Dialect(known.separator if known.decimal == "comma" else None, known.decimal)
    stated = Dialect(decimal=request.stated.decimal)
    layout = find_layout(text.data, file, stated, likely, (), 1)
    if layout.source.separator == " " and any(map(_is_phrase, layout.source.rows(layout.end))):
        layout = find_layout(text.data, file, stated._replace(separator="\t"), likely, (), 1)
    places = list(range(len(row_name_columns(layout)), len(layout.names)))
    found = [(row.line, row.cells[place].strip()) for row in layout.rows() for place in places]
    if not places or len(found) > len(places) > 1:
        cause = f"has {len(places)} columns, but a right-hand side has one column"
        hint = "; for decimal commas, pass --decimal comma" * (layout.source.separator == ",")
        raise InputError(cause + hint, file, layout.first.line)
    (line, first), rest = found[0], [cell for _, cell in found[1:]]
    # Only the count shows a header over words, or the 0 with which pandas names a column.
    name = (is_word(first) and first not in rest) or (first == "0" and bool(known.header))
    if name and not layout.header and len(rest) == features.matrix.shape[0]:
        layout.notes["header"] = f"line {line} of {file} was taken to name the response"
        del found[0]
    elif first == "0" and known.header is False and _may_be_names(features.matrix):
        layout.notes["header"] = "the first row of both files was taken for data (see --header)"
    if places[0] and features.row_names is not None:
        _compare_rows(layout, features.row_names)
    lines = np.array([line for line, _ in found])
    words = request.training is not None and request.training.words
    numbers = Numbers(layout, places, Request(stated=stated, training=Training(1, None, likely)))
    labels = read_labels([cell for _, cell in found], lines, places[0], numbers, words)
    return labels, lines, (*text.notes, *layout.notes.values())


def _may_be_names(matrix: Matrix) -> bool:
    """Whether the first row is of distinct whole numbers, unlike the others."""
    if not isinstance(matrix, np.ndarray) or len(set(matrix[0])) < matrix.shape[1]:
        return False
    return not (matrix[0] % 1).any() and bool((matrix % 1).any())


def _is_phrase(row: Row) -> bool:
    """Whether the row is one label of several words, such as Iris setosa."""
    return row.text[0] not in '"#' and len(row.cells) > 1 and any(map(is_word, row.cells))


def _compare_rows(layout: Layout, theirs: list[str]) -> None:
    """Rows are paired by position, which is surely wrong if the same names come in two orders."""
    own, file = [row.cells[0].strip() for row in layout.rows()], layout.source.file
    if own != theirs and sorted(own) == sorted(theirs):
        raise InputError("names its rows in another order than the features; sort both alike", file)
    if own != theirs and any(own) and any(theirs):
        layout.notes["order"] = f"the rows of {file} have other names, and were paired by position"
