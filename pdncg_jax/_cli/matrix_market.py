"""Matrix Market files, through SciPy's reader.

That reader stops at the first character that it does not understand, so it takes 1,5 and 1D+02
for 1, and it trusts the stated size. Every line is therefore checked before it is handed over.
"""

import io
import itertools
import re
from typing import NamedTuple

import numpy as np
import scipy.io
import scipy.sparse

from pdncg_jax._cli import limits
from pdncg_jax._cli.errors import InputError, quote
from pdncg_jax._cli.request import Matrix
from pdncg_jax._cli.text import line_at, number_fault

_BANNER = re.compile(rb"^[^\S\n]*%+ ?MatrixMarket(.*)", re.IGNORECASE | re.MULTILINE)
_DATA = re.compile(rb"^[^\S\n]*[^\s%#].*", re.MULTILINE)
_COMMENT = re.compile(rb"[%#].*")
_INDEX = rb"\+?\d+"
_VALUE = rb"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_BANNER_WORDS = (
    ("matrix",),
    ("coordinate", "array"),
    ("real", "double", "integer", "unsigned-integer", "pattern"),
    ("general", "symmetric", "skew-symmetric", "hermitian"),
)


class _Header(NamedTuple):
    layout: str
    field: str
    symmetry: str
    sizes: list[int]
    entries: int
    line: int
    end: int


def is_matrix_market(text: bytes) -> bool:
    """Whether `text` has the format's banner before any data."""
    data = _DATA.search(text)
    return _BANNER.search(text, 0, data.start() if data else len(text)) is not None


def parse_matrix_market(text: bytes, file: str) -> Matrix:
    """The matrix in `text`: dense for the array layout, else sparse with repeats summed."""
    header = _read_header(text, file)
    body = _COMMENT.sub(b"", text[header.end :])
    if b"D" in body or b"d" in body:
        body = re.sub(rb"(?<=[\d.])[dD](?=[-+]?\d)", b"e", body)  # Fortran's exponent.
    _check_entries(body, header, file)

    # Line numbers stay as they are in the file, for the reader's own messages.
    field = "pattern" if header.field == "pattern" else "real"
    head = f"%%MatrixMarket matrix {header.layout} {field} {header.symmetry}\n"
    head += "%\n" * (header.line - 2) + " ".join(map(str, header.sizes))
    try:
        stream = io.BytesIO(head.encode() + body.replace(b"+", b""))
        matrix = scipy.io.mmread(stream, spmatrix=False)
    except (ValueError, OverflowError) as error:
        raise _diagnose(body, header, file) or InputError(str(error), file) from None
    if not np.isfinite(matrix.data if scipy.sparse.issparse(matrix) else matrix).all():
        raise _diagnose(body, header, file) or InputError("holds a value that is not finite", file)
    if not scipy.sparse.issparse(matrix):
        return matrix
    if header.symmetry != "general":
        _check_one_triangle(matrix, body, header, file)
    return scipy.sparse.csr_array(matrix)


def _read_header(text: bytes, file: str) -> _Header:
    banner = _BANNER.search(text)
    assert banner is not None
    line = line_at(text, banner.start())
    words = banner[1].lower().split()
    if len(words) != len(_BANNER_WORDS):
        cause = "the banner must be like '%%MatrixMarket matrix coordinate real general'"
        raise InputError(cause, file, line)
    for word, allowed in zip(words, _BANNER_WORDS, strict=True):
        if word.decode(errors="replace") not in allowed:
            raise InputError(f"{quote(word)} is not supported; use {'/'.join(allowed)}", file, line)
    layout, field, symmetry = (word.decode() for word in words[1:])
    if (layout, field) == ("array", "pattern"):
        raise InputError("a pattern must have the coordinate layout", file, line)

    found = _DATA.search(text)
    if found is None:
        raise InputError("no size follows the banner", file, line)
    line = line_at(text, found.start())
    words = _COMMENT.sub(b"", found[0]).split()
    names = ["rows", "columns", "entries"][: 3 if layout == "coordinate" else 2]
    if len(words) != len(names) or not all(re.fullmatch(rb"\d{1,99}", word) for word in words):
        raise InputError(f"{quote(found[0])} is not the size, '{' '.join(names)}'", file, line)
    sizes = [int(word) for word in words]
    rows, columns = sizes[:2]
    if min(rows, columns) == 0:
        raise InputError(f"the matrix is empty, {rows} x {columns}", file, line)
    if max(rows, columns) > limits.longest_side():
        raise limits.too_large(f"{rows:,} x {columns:,}", limits.longest_side(), file, line)
    entries = sizes[2] if layout == "coordinate" else rows * columns
    if entries > limits.most_entries():
        raise limits.too_large(f"{entries:,} entries", limits.most_entries(), file, line)
    if symmetry != "general":
        if rows != columns:
            raise InputError(f"a {symmetry} matrix cannot be {rows} x {columns}", file, line)
        if layout == "array":
            entries = rows * (rows - 1 if symmetry == "skew-symmetric" else rows + 1) // 2
    return _Header(layout, field, symmetry, sizes, entries, line, found.end())


def _fields(header: _Header) -> dict[str, bytes]:
    """The name and form of each word of an entry."""
    place = {"row": _INDEX, "column": _INDEX} if header.layout == "coordinate" else {}
    return place if header.field == "pattern" else {**place, "value": _VALUE}


def _check_entries(body: bytes, header: _Header, file: str) -> None:
    entry = rb"[ \t]+".join(_fields(header).values())
    if odd := re.search(rb"^(?![ \t]*(?:%s[ \t]*)?$).+" % entry, body, re.MULTILINE):
        cause = _entry_fault(odd[0], header) or f"{quote(odd[0])} is not an entry"
        raise InputError(cause, file, header.line + line_at(body, odd.start()) - 1)
    count = sum(1 for _ in _DATA.finditer(body))
    if count != header.entries:
        cause = f"the size calls for {header.entries:,} entries, but the file has {count:,}"
        raise InputError(cause, file, header.line)


def _diagnose(body: bytes, header: _Header, file: str) -> InputError | None:
    for number, line in enumerate(body.split(b"\n"), start=header.line):
        if line.strip() and (cause := _entry_fault(line, header)):
            return InputError(cause, file, number)
    return None


def _entry_fault(line: bytes, header: _Header) -> str | None:
    words, names = line.split(), list(_fields(header))
    if len(words) != len(names):
        return f"{quote(line.strip())} is not of the form '{' '.join(names)}'"
    for name, word, size in zip(names, words, header.sizes, strict=False):
        if name == "value":
            return number_fault(word)
        if not re.fullmatch(rb"\+?\d{1,99}", word) or not 1 <= int(word) <= size:
            return f"the {name} {quote(word)} is not a whole number from 1 to {size}"
    return None


def _check_one_triangle(
    matrix: scipy.sparse.coo_array, body: bytes, header: _Header, file: str
) -> None:
    """The reader mirrors every entry, so one that is stored on both sides would count twice."""
    row, column = (index[: header.entries].astype(np.int64) for index in (matrix.row, matrix.col))
    side = header.sizes[0]
    twice = np.flatnonzero((row < column) & np.isin(row * side + column, column * side + row))
    if twice.size:
        found = next(itertools.islice(_DATA.finditer(body), twice[0], None))
        cause = f"this entry's mirror image is stored too; a {header.symmetry} file holds only one"
        raise InputError(cause, file, header.line + line_at(body, found.start()) - 1)
