"""CSV and TSV files. Python's reader splits the rows, and knows the line of each."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from pdncg_jax._cli import cells, limits
from pdncg_jax._cli.cells import key
from pdncg_jax._cli.errors import InputError, listing, quote
from pdncg_jax._cli.header import Row, find_header, open_table
from pdncg_jax._cli.request import Column, Contents, Request

_CHUNK = 100_000  # cells that are held as text at once
_TOTAL = re.compile(r"(grand )?(totals?|sum|all):?", re.IGNORECASE)


def parse_table(text: bytes, file: str, request: Request) -> Contents:
    """The columns that `request` asks for, or all but the response."""
    table = _Table(text, file, request)
    notes: tuple[str, ...] = ()
    target, paired = table.target(), table.response(request.paired, "a part of the response")
    if paired is not None and paired == target:
        raise table.error("cannot be both parts of the response", table.start, paired)
    responses = [place for place in (target, paired) if place is not None]
    if request.names is not None and request.header:
        features = [table.find(name, "which the model has") for name in request.names]
    else:
        ignored = {table.find(name, "which --ignore names") for name in request.ignore}
        if table.has_row_names():
            ignored.add(0)
            notes = ("the first column has no name, and was taken to name the rows",)
        features = table.others({*responses, *ignored})
    if both := [place for place in responses if place in features]:
        raise table.error("is both the response and a feature", table.start, both[0])

    decimal = request.decimal or table.decimal(features + responses)
    matrix, lines, texts = table.read(features, responses, decimal)
    table.refuse_totals(matrix, lines[-1])
    labels = second = None
    try:
        if target is not None:
            if paired is not None and request.paired is not None:
                second = Column(request.paired, table.values(texts[paired], lines, paired, decimal))
            labels = table.labels(texts[target], lines, target, decimal)
    except InputError as error:
        if not request.unlabelled:
            raise
        notes += (f"not scored: {error}",) if any(map(any, texts.values())) else ()
    names = [table.names[place] for place in features] if request.header else None
    return Contents(matrix, labels, request.target, names, lines, notes, second)


class _Table:
    def __init__(self, text: bytes, file: str, request: Request) -> None:
        self.source, self.file, self.request = open_table(text, file), file, request
        if request.header:
            expected = [name for name in (request.target, request.paired) if name is not None]
            header = find_header(self.source, expected + (request.names or []))
            if header is None:
                cause = "has no row that names its columns; add one, or pass --no-header"
                raise InputError(f"{cause} and count the columns from 1", file)
            self.start, self.names = header
        else:
            first = next((row for _, row in self.source.rows() if not _is_remark(row)), [])
            width = max((k + 1 for k, cell in enumerate(first) if cell.strip()), default=0)
            self.start, self.names = 0, [str(k + 1) for k in range(width)]
        if len(self.names) > limits.longest_side():
            raise limits.too_large(f"{len(self.names):,} columns", limits.longest_side(), file)
        self.exact: dict[str, list[int]] = {}
        self.loose: dict[str, list[int]] = {}
        for place, name in enumerate(self.names):
            self.exact.setdefault(name, []).append(place)
            self.loose.setdefault(key(name), []).append(place)
        if next(self.rows(), None) is None:
            raise InputError("holds no rows of data", file)

    def error(self, cause: str, line: int, place: int) -> InputError:
        named = self.request.header and self.names[place]
        return InputError(cause, self.file, line, quote(named) if named else str(place + 1))

    def rows(self) -> Iterator[Row]:
        """The rows of data, each with a cell for every name."""
        width = len(self.names)
        named = max((k + 1 for k, name in enumerate(self.names) if name), default=0)
        for line, row in self.source.rows(self.start):
            if _is_remark(row):
                continue
            if len(row) != width:
                if len(row) < named:
                    cause = f"the row ends after {len(row)} of the table's {named} columns"
                    raise self.error(cause, line, len(row))
                if any(map(str.strip, row[width:])):
                    cause = f"has {len(row)} cells, but the table has {width} columns"
                    raise InputError(f"{cause}; is a separator in a value?", self.file, line)
                row = (row + [""] * width)[:width]
            yield line, row

    def find(self, name: str, why: str) -> int:
        """The place of a column. Case counts only where it must."""
        places = self.exact.get(name) or self.loose.get(key(name))
        if not places:
            cause = f"has no column {quote(name)}, {why}; it has {listing(self.names)}"
            raise InputError(cause, self.file, self.start)
        if len(places) > 1:
            cause = f"columns {places[0] + 1} and {places[1] + 1} are both called {quote(name)}"
            raise InputError(f"{cause}; rename one", self.file, self.start)
        return places[0]

    def target(self) -> int | None:
        if self.request.target is None and not self.request.unlabelled:
            cause = f"is a table; name its response with --target, from {listing(self.names)}"
            raise InputError(cause, self.file)
        return self.response(self.request.target, "the response")

    def response(self, name: str | None, why: str) -> int | None:
        """The place of a column of the response, which a file to predict need not have."""
        if name is None:
            return None
        if self.request.unlabelled and name not in self.exact:
            taken = set(map(key, self.request.names or ()))
            if key(name) not in self.loose or key(name) in taken:
                return None
        return self.find(name, why)

    def has_row_names(self) -> bool:
        """Whether the first column is the nameless index that pandas and R write."""
        if self.names[0] not in ("", "Unnamed: 0"):
            return False
        first = [row[0].strip() for _, row in itertools.islice(self.rows(), 100)]
        return all(name.isdigit() or cells.is_word(name) for name in first)

    def others(self, taken: set[int]) -> list[int]:
        """The columns that are not `taken`. One without a name must be empty."""
        places = [place for place in range(len(self.names)) if place not in taken]
        if nameless := [place for place in places if not self.names[place]]:
            for line, row in self.rows():
                for place in nameless:
                    if row[place].strip():
                        raise self.error("holds a value, but has no name", line, place)
        found = [self.find(self.names[place], "") for place in places if self.names[place]]
        if not found:
            raise InputError("has no column besides the response", self.file)
        return found

    def decimal(self, places: list[int]) -> str:
        """The decimal mark. It is a point unless some number has a comma."""
        text = self.source.text
        if (b'"' if self.source.separator == "," else b",") not in text:
            return "point"
        if mark := cells.decimal_mark(row[place] for _, row in self.rows() for place in places):
            return mark
        for line, row in self.rows():
            for place in places:
                if "," in row[place] and cells.is_number(row[place]):
                    cause = f"{quote(row[place])} may have a decimal comma or a thousands comma"
                    raise self.error(f"{cause}; pass --decimal comma or point", line, place)
        return "point"

    def read(
        self, features: list[int], responses: list[int], decimal: str
    ) -> tuple[np.ndarray, np.ndarray, dict[int, list[str]]]:
        """The matrix, the line of each row, and the cells of each column of the response."""
        longest, most, width = limits.longest_side(), limits.most_entries(), len(features)
        rows, blocks, lines = self.rows(), [], []
        texts: dict[int, list[str]] = {place: [] for place in responses}
        while chunk := list(itertools.islice(rows, max(1, _CHUNK // len(self.names)))):
            lines += [line for line, _ in chunk]
            if len(lines) > longest:
                raise limits.too_large("its rows", longest, self.file, lines[longest])
            if len(lines) * width > most:
                raise limits.too_large("its entries", most, self.file, lines[most // width])
            block = cells.numbers([row[k] for _, row in chunk for k in features], decimal)
            if not np.isfinite(block).all():
                at, column = divmod(int(np.isfinite(block).argmin()), width)
                (line, row), place = chunk[at], features[column]
                cause = cells.fault(row[place], decimal)
                if np.isnan(block[column::width]).all() and not any(
                    cells.is_number(row[place]) for _, row in chunk
                ):
                    cause += "; a column without numbers can be left out with --ignore"
                raise self.error(cause, line, place)
            blocks.append(block.reshape(-1, width))
            for place in responses:
                texts[place] += [row[place].strip() for _, row in chunk]
        return np.concatenate(blocks), np.array(lines), texts

    def refuse_totals(self, matrix: np.ndarray, line: int) -> None:
        """A last row of sums would pass for data if its caption is in a column that is left out."""
        if len(matrix) < 3 or not np.allclose(matrix[-1], matrix[:-1].sum(axis=0), 1e-3, 0):
            return
        _, last = next(row for row in self.rows() if row[0] == line)
        if any(_TOTAL.fullmatch(cell.strip()) for cell in last):
            raise InputError("holds the totals of the rows above; remove it", self.file, line)

    def values(self, texts: list[str], lines: np.ndarray, place: int, decimal: str) -> np.ndarray:
        """A column that must hold numbers, or true and false."""
        values = cells.numbers(texts, decimal)
        if not np.isfinite(values).all():
            row = int(np.isfinite(values).argmin())
            raise self.error(cells.fault(texts[row], decimal), lines[row], place)
        return values

    def labels(self, texts: list[str], lines: np.ndarray, place: int, decimal: str) -> np.ndarray:
        """Words if most of the response is words, else numbers. It cannot be a mixture."""
        counts = Counter(texts)
        words = {text for text in counts if cells.is_word(text)}
        if self.request.words or 2 * sum(counts[word] for word in words) > len(texts):
            labels = np.array(texts, object)
            odd = {text for text in counts.keys() - words if not self.request.words}
            odd |= set(filter(cells.is_missing, counts))
        else:
            labels = cells.numbers(texts, decimal)
            odd = words.union(itertools.compress(texts, ~np.isfinite(labels)))
        for line, text in zip(lines, texts, strict=True) if odd else ():
            if text in odd:
                mixed = labels.dtype == object and cells.is_number(text)
                cause = f"{quote(text)} is a number among labels that are words"
                raise self.error(cause if mixed else cells.fault(text, decimal), line, place)
        return labels


def _is_remark(row: list[str]) -> bool:
    """A comment, or the fence of a table that was pasted from Markdown. #N/A is neither."""
    if row[0].startswith("# "):
        return True
    alone = row[0].startswith(("#", "```")) and not any(map(str.strip, row[1:]))
    return alone and not cells.is_missing(row[0])
