"""Where a table begins: its separator, and the row that names its columns."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from pdncg_jax._cli.cells import is_number, key
from pdncg_jax._cli.errors import InputError

Row = tuple[int, list[str]]  # the line on which it ends, and its cells

_SEPARATORS = "\t;|,"  # Of two that fit equally, the comma is likelier to be a decimal mark.
_SAMPLE_ROWS, _SAMPLE_CELLS = 200, 50_000
_EXCEL_HINT = re.compile(rb'\s*"?sep=([^\n])"?[,;\t]*\n', re.IGNORECASE)


class Source(NamedTuple):
    """The text of a table, and how to split it."""

    text: bytes
    file: str
    encoding: str
    separator: str

    def rows(self, after: int = 0, strict: bool = True) -> Iterator[Row]:
        """The rows past line `after`, without those that are empty."""
        stream = io.TextIOWrapper(io.BytesIO(self.text), self.encoding, "replace")
        lines: Iterator[str] = itertools.islice(stream, after, None)
        if self.separator == " ":
            lines = (line.strip().replace("\t", " ") + "\n" for line in lines)
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True, strict=strict)
        line = after
        try:
            for cells in reader:
                line = after + reader.line_num
                if any(map(str.strip, cells)):
                    yield line, cells
        except csv.Error as error:
            if strict:
                cause = f"a quotation mark is unmatched or misplaced ({error})"
                raise InputError(cause, self.file, line + 1) from None

    def sample(self) -> list[Row]:
        """The first rows, which are enough to tell the layout from."""
        rows, cells = [], 0
        for row in itertools.islice(self.rows(strict=False), _SAMPLE_ROWS):
            rows.append(row)
            cells += len(row[1])
            if cells > _SAMPLE_CELLS and len(rows) > 20:
                break
        return rows


def open_table(text: bytes, file: str) -> Source:
    """Take the separator that lays bare the most numbers."""
    source = Source(text, file, _encoding(text), ",")
    if (hint := _EXCEL_HINT.match(text)) and hint[1].decode("latin-1") in _SEPARATORS:
        return source._replace(separator=hint[1].decode())

    def merit(separator: str) -> int:
        rows = source._replace(separator=separator).sample()
        return sum(sum(map(is_number, cells)) for _, cells in rows if len(cells) > 1)

    merits = {separator: merit(separator) for separator in _SEPARATORS}
    best = max(merits, key=merits.__getitem__)
    if not merits[best]:
        used = [mark for mark in _SEPARATORS if mark.encode() in text[:100_000]]
        best = " " if merit(" ") else used[0] if used else ","
    return source._replace(separator=best)


def find_header(source: Source, expected: Sequence[str]) -> Row | None:
    """The row that names the columns: the one with most of the `expected` names, if any has some.

    It may follow titles and notes, but no data. Without `expected`, it is the last row of words.
    """
    rows = source.sample()
    if not rows:
        raise InputError("holds no data", source.file)
    width = Counter(_filled(cells) for _, cells in reversed(rows)).most_common(1)[0][0]

    def is_data(cells: list[str]) -> bool:
        return _filled(cells) >= width and sum(map(is_number, cells)) >= max(1, width - 2)

    # A narrow table's data looks like a note above it, such as "Rows,150".
    last = next((k for k, row in enumerate(rows) if is_data(row[1]) and width > 3), len(rows) - 1)
    above = [(line, _names(cells)) for line, cells in rows[: last + 1]]
    wanted = set(map(key, expected))

    def fit(row: Row) -> tuple[int, bool]:
        return len(wanted.intersection(map(key, row[1]))), _filled(row[1]) >= width - 1

    best = max(above, key=fit)
    if fit(best)[0]:
        below = next((cells for line, cells in rows if line > best[0]), [])
        found = [name for name in best[1] if key(name) in wanted]
        if not all(map(is_number, found)) or _heads(best[1], below):
            return best
    for row, (_, below) in zip(above, rows[1:], strict=False):
        if _filled(row[1]) >= width - 1 and _filled(below) >= width and _heads(row[1], below):
            return row
    return None if any(map(is_number, above[-1][1])) else above[-1]


def _heads(names: list[str], below: list[str]) -> bool:
    """Whether `names` has a word over a number, or counts the columns as pandas does."""
    counted = [name for name in names if name]
    if len(counted) > 2 and counted == list(map(str, range(len(counted)))):
        return True
    pairs = zip(names, below, strict=False)
    return any(name and not is_number(name) and is_number(cell) for name, cell in pairs)


def _names(cells: list[str]) -> list[str]:
    names = [" ".join(cell.split()) for cell in cells]
    return [names[0].removeprefix("# "), *names[1:]]  # NumPy writes a header as a comment.


def _filled(cells: list[str]) -> int:
    return sum(1 for cell in cells if cell.strip())


def _encoding(text: bytes) -> str:
    """UTF-8, or else the code page in which Western spreadsheets are saved."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for start in range(0, len(text), 2**24):
            decoder.decode(text[start : start + 2**24])
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"
