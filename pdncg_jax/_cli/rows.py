"""Text as rows of cells. Python's `csv` splits them: it pads no row, and knows the line of each."""

import csv
import io
import itertools
import re
from collections import deque
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

from pdncg_jax._cli.cells import is_missing
from pdncg_jax._cli.errors import InputError

SEPARATORS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}
_SAMPLE_ROWS, _SAMPLE_CELLS = 200, 50_000
_COMMENT = re.compile(r"(?<=\d)\s*+#|\s#\s")


def is_separator(mark: object) -> bool:
    """Whether `mark` is one character that has no other part in a table."""
    return isinstance(mark, str) and re.fullmatch(r"[\t !$%&*,/:;=?@^_|~]", mark) is not None


class Row(NamedTuple):
    """`text` is the row's first line, which shows whether its first cell was quoted."""

    line: int
    end: int
    cells: list[str]
    text: str
    separator: str

    @property
    def may_be_remark(self) -> bool:
        """An empty row, a comment, or the fence of a table pasted from Markdown. #N/A is none."""
        if not self.text.startswith(("#", "```")):
            return not any(map(str.strip, self.cells)) and self.text.strip() != '""'
        alone = self.separator == " " or extent(self.cells) == 1
        return (alone or self.text.startswith(("# ", "##"))) and not is_missing(self.cells[0])


def extent(cells: list[str]) -> int:
    """The number of cells up to the last that is not empty."""
    return next((k for k in range(len(cells), 0, -1) if cells[k - 1].strip()), 0)


class Source(NamedTuple):
    """The text of a table in UTF-8, and its separator. A space stands for any run of blanks."""

    text: bytes
    file: str
    separator: str
    escaped: bool = False  # quotation marks in cells have a backslash, as in R's write.table

    @classmethod
    def of(cls, text: bytes, file: str, separator: str) -> "Source":
        source = cls(text, file, separator)
        try:
            deque(source.rows() if b'\\"' in text else (), maxlen=0)
        except InputError:
            return source._replace(escaped=True)
        return source

    def rows(
        self,
        after: int = 0,
        faults: Literal["raise", "stop", "pass"] = "raise",
        empty: bool = False,
    ) -> Iterator[Row]:
        """The rows past line `after`, with those that are `empty` or without."""
        csv.field_size_limit(2**31 - 1)
        style: dict[str, Any] = {"delimiter": self.separator, "skipinitialspace": True}
        stream = itertools.islice(io.TextIOWrapper(io.BytesIO(self.text), "utf-8"), after, None)
        separator, texts = self.separator, list[str]()
        plain = separator != " " and not self.escaped

        def lines() -> Iterator[str]:
            for line in stream:
                texts.append(line.lstrip(" "))
                if texts[0][:1] == "#" and (separator == " " or texts[0][1] in " #"):
                    yield "\n"  # A quotation mark in a comment must not open a cell.
                else:
                    yield line if plain else self._plain(line)

        line = after + 1
        try:
            for cells in csv.reader(lines(), strict=faults != "pass", **style):
                if not cells:
                    cells = next(csv.reader([self._plain(texts[0])], **style))
                end = line + len(texts) - 1
                if empty or any(map(str.strip, cells)):
                    yield tuple.__new__(Row, (line, end, cells, texts[0], separator))
                line = end + 1
                texts.clear()
        except csv.Error as error:
            if faults == "raise":
                cause = f"a quotation mark is unmatched or misplaced ({error})"
                raise InputError(cause, self.file, line) from None

    def sample(self) -> list[Row]:
        """The first rows, among which the header must be."""
        rows, cells = [], 0
        for row in itertools.islice(self.rows(faults="pass"), _SAMPLE_ROWS):
            rows.append(row)
            cells += len(row.cells)
            if cells > _SAMPLE_CELLS and len(rows) > 20:
                break
        return rows

    def _plain(self, line: str) -> str:
        if self.escaped:
            line = line.replace('\\"', '""')
        if self.separator != " ":
            return line
        if "#" in line:
            head, mark, tail = line.rpartition('"')
            line = head + mark + _COMMENT.split(tail, maxsplit=1)[0]
        return line.strip().replace("\t", " ") + "\n"
