"""A response in a file of its own."""

import numpy as np

from pdncg_jax._cli.arrays import holds_arrays, parse_only_vector
from pdncg_jax._cli.cells import is_word
from pdncg_jax._cli.errors import InputError
from pdncg_jax._cli.layout import find_layout
from pdncg_jax._cli.matrix_market import is_matrix_market, parse_matrix_market
from pdncg_jax._cli.numbers import Numbers
from pdncg_jax._cli.request import Contents, Dialect, Request, Training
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
    lines = np.array([line for line, _ in found])
    words = request.training is not None and request.training.words
    numbers = Numbers(layout, places, Request(stated=stated, training=Training(1, None, likely)))
    labels = read_labels([cell for _, cell in found], lines, places[0], numbers, words)
    return labels, lines, (*text.notes, *layout.notes.values())
