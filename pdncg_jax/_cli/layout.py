"""A table's separator, the row that names its columns, and its rows of data."""

import itertools
import re
import string
from collections.abc import Iterator, Sequence

from pdncg_jax._cli.cells import is_number, is_word, key
from pdncg_jax._cli.errors import InputError, quote
from pdncg_jax._cli.header import find_header, is_counted
from pdncg_jax._cli.request import Dialect
from pdncg_jax._cli.rows import SEPARATORS, Row, Source, extent

ROW_NAMES = "the first column has no name, and was taken to name the rows"
_ORDINARY = frozenset(string.ascii_letters + string.digits + "+-")  # A remark starts otherwise.
_EXCEL_HINT = re.compile(rb'\s*"?sep=([\t;|,])"?[,;\t]*\n', re.IGNORECASE)


class Layout:
    """A table's `names`, which are the columns' numbers if it has no `header`, and its rows.

    `notes` holds what was assumed. It is complete once the rows have been read.
    """

    def __init__(self, source: Source, sample: list[Row], header: Row | None) -> None:
        self.source, self.header = source, header is not None
        self.start, self.end = (header.line, header.end) if header else (0, 0)
        self.notes: dict[str, str] = {}
        below = [row for row in sample if row.line > self.end]
        plain = [row for row in below if not row.may_be_remark]
        self.first = next(iter(plain or below), Row(0, 0, [], "", ""))
        self.typical = [is_number(cell) for cell in self.first.cells] if plain else []
        self.names = header.cells if header else [str(k + 1) for k in range(len(self.first.cells))]
        self.length = len(self.first.cells)
        titles = sum(row.line < self.start and not row.may_be_remark for row in sample)
        if titles > bool(_hint(source.text)):
            self.notes["title"] = f"the text above line {self.start} was taken for a title"

    def settle(self) -> None:
        """Fix the length that every row must have, from the whole file if the first is odd."""
        width = len(self.names)
        if self.length == width and (self.header or self.first.cells[-1].strip()):
            return
        rows = [row for row in self.source.rows(self.end) if not self._is_remark(row)]
        if not self.header:
            del self.names[max((extent(row.cells) for row in rows), default=0) :]
        elif any(len(row.cells) == width for row in rows):
            self.length = width
        elif self.length == width + 1 and self._has_row_names(rows):
            self.names = ["", *self.names]
            self.notes["index"] = ROW_NAMES
        elif self.length < extent(self.names) or extent(self.first.cells) > width:
            self.length = width

    def rows(self) -> Iterator[Row]:
        """The rows of data, each with a cell for every name."""
        width, skipped, blank, last = len(self.names), [], [], 0
        for row in self.source.rows(self.end, empty=True):
            line, end, cells, text, _ = row
            if len(cells) == width == self.length and text[0] in _ORDINARY and line == end:
                last = line
                yield row
                continue
            if self._is_remark(row):
                if row.text.strip():
                    skipped.append(row.line)
                elif width == 1:  # It may be a missing value, unless it ends the file.
                    blank.append(row.line)
                continue
            last = row.line
            if len(row.cells) != self.length or any(map(str.strip, row.cells[width:])):
                raise self._wrong_length(row)
            if row.text.startswith("# "):
                self.notes.setdefault("#", f"line {row.line} starts with '#', but was read as data")
            if row.end > row.line and "".join(row.cells).count(self.source.separator) >= width - 1:
                note = f"quotation marks join the lines {row.line} to {row.end} into one row"
                self.notes.setdefault("quotes", note)
            row.cells.extend([""] * (width - self.length))
            yield row
        if not last:
            raise InputError("holds no rows of data", self.source.file)
        if skipped := sorted(skipped + [line for line in blank if line < last]):
            more = f", and {len(skipped) - 1:,} more" * (len(skipped) > 1)
            self.notes["skipped"] = f"line {skipped[0]} was skipped as empty or a comment{more}"

    def refuse_shifts(self) -> None:
        """A spare empty cell in every row may be the last column, pushed on by a number's comma."""
        joined = map(self.source.separator.join, itertools.pairwise(self.first.cells))
        if self.length > len(self.names) and any(map(is_number, joined)):
            self.length = len(self.names)

    def error(self, cause: str, line: int, place: int) -> InputError:
        named = self.header and self.names[place]
        return InputError(cause, self.source.file, line, quote(named) if named else str(place + 1))

    def _is_remark(self, row: Row) -> bool:
        """A line that starts with # is data if it could be: it has a caption, then the numbers."""
        if not row.may_be_remark:
            return False
        if not row.text.startswith("#") or len(row.cells) != self.length or any(self.typical[:1]):
            return True
        if not self.typical:
            return row.text.startswith("# ") and not any(map(is_number, row.cells))
        return any(map(is_word, itertools.compress(row.cells, self.typical)))

    def _has_row_names(self, rows: list[Row]) -> bool:
        """Whether the header is one cell short because the rows have names, as R writes them.

        Bare numbers must count the rows, and not stand before a comma as the start of 1,200 does.
        """
        names = [row.cells[0].strip() for row in rows]
        if self.first.text.startswith('"'):
            plausible = True
        elif self.source.separator == ",":
            plausible = all(map(is_word, names))
        else:
            counts = ([str(k + start) for k in range(max(2, len(names)))] for start in (0, 1))
            plausible = all(map(is_word, names)) or names in counts
        filled = any(row.cells[-1].strip() for row in rows)
        return plausible and filled and len(set(names)) == len(names)

    def _wrong_length(self, row: Row) -> InputError:
        count, width = len(row.cells), len(self.names)
        if count < extent(self.names):
            cause = f"the row ends after {count} of the table's {extent(self.names)} columns"
            return self.error(cause, row.line, count)
        other = f"the table has {width} columns"
        if extent(row.cells) <= width != self.length:
            other = f"line {self.first.line} has {self.length}"
        cause = f"has {count} cells, but {other}; is a separator in a value?"
        return InputError(cause, self.source.file, row.line)


def find_layout(
    text: bytes, file: str, stated: Dialect, likely: Dialect, expected: Sequence[str], width: int
) -> Layout:
    """Settle the separator and the header, in which the `expected` names should stand.

    The separator is the one that lays bare most of those names, or without a header at least
    `width` columns. Next it gives most rows of the whole file the header's length. Then a sign
    that is rare in values, or the `likely` one, goes first, and then one that bares most numbers.
    """
    marks = [mark for mark in SEPARATORS if mark.encode() in text]
    absent = [mark for mark in (likely.separator, *SEPARATORS) if mark and mark not in marks]
    if likely.separator in marks and stated.decimal != "comma":
        absent = []  # Else a row that is too long could pass for one number with a decimal comma.
    forced = stated.separator or _hint(text)
    wanted, candidates = set(map(key, expected)), []
    for mark in [forced] if forced else marks + absent[:1]:
        source = Source.of(text, file, mark)
        sample = source.sample()
        header = None
        if stated.header is not False:
            header = find_header(sample, wanted, stated.header or likely.header)
        if stated.header and header is None:
            header = next((row for row in sample if not row.may_be_remark), None)
        layout = Layout(source, sample, header)
        found = len(wanted.intersection(map(key, layout.names))) if header else 0
        candidates.append((found or (len(layout.names) >= width) / 2, layout, sample))
    most = max(found for found, _, _ in candidates)
    candidates = [each for each in candidates if each[0] == most]

    def merit(layout: Layout, sample: list[Row]) -> tuple[float, ...]:
        mark = layout.source.separator
        cells = [cell for row in sample if row.line > layout.end for cell in row.cells]
        share = sum(map(is_number, cells)) / max(1, len(cells))
        telling = (
            len(layout.names) > 1 and mark != " " and mark in ("\t;|" + (likely.separator or ""))
        )
        decimal = mark == "," and (stated.decimal or likely.decimal) == "comma"
        tie = mark == likely.separator, not decimal, len(layout.names) > 1
        # Under another separator, a header that only looks like one would count as a row.
        guessed = likely.header is None and layout.header and all(map(is_number, layout.names))
        return _regular_rows(layout) + 2 * guessed, telling, share, *tie

    merits = [merit(*each[1:]) if len(candidates) > 1 else (0,) for each in candidates]
    _, layout, sample = candidates[merits.index(max(merits))]
    # Blanks split a table of tabs alike, and one with spaces around its commas in vain.
    rivals = {
        tuple(filter(None, (cell.strip(", ") for cell in each.first.cells)))
        for (_, each, _), other in zip(candidates, merits, strict=True)
        if other[0] == max(merits)[0] > 0 and (len(each.names) > 1 or not (width or layout.header))
    }
    if len(rivals) > 1 and (mark := layout.source.separator) != likely.separator:
        layout.notes["separator"] = f"{file} was split at {mark!r} (see --separator)"
    if all(row.may_be_remark for row in sample) and not any(map(is_number, layout.first.cells)):
        raise InputError("holds no data", file)
    if stated.header is None:
        remarks = sum(row.line >= layout.start for row in sample if row.line < layout.first.line)
        if layout.header and (remarks > 1 or (most < 1 and any(map(is_number, layout.names)))):
            note = f"line {layout.start} of {file} was taken to name the columns"
            layout.notes["header"] = note + " (see --no-header)" * (most < 1)
        elif not layout.header and len(layout.names) > 1 and is_counted(layout.first.cells):
            note = f"line {layout.first.line} of {file} was taken for data, not for names"
            layout.notes["header"] = f"{note} (see --header)"
    if not layout.header and stated.header is None and likely.header:
        if len(layout.names) == 1 and width != 1:
            raise InputError("holds no features, only one column of numbers", file)
        cause = "has no row that names its columns; add one, or pass --no-header"
        raise InputError(f"{cause} and count the columns from 1", file)
    layout.settle()
    return layout


def _regular_rows(layout: Layout) -> int:
    """Two points for each row of numbers that is as long as the header, and one if one longer."""
    width, points = len(layout.names), 0
    for row in layout.source.rows(layout.end, faults="stop"):
        excess = len(row.cells) - width
        if extent(row.cells) <= width and excess >= 0:
            excess = 0
        if excess in (0, 1) and any(map(is_number, row.cells)):
            points += 2 - excess
    return points


def _hint(text: bytes) -> str | None:
    return hint[1].decode() if (hint := _EXCEL_HINT.match(text)) else None
