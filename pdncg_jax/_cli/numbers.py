"""A table's decimal mark, and its cells as numbers."""

import re
from collections.abc import Iterator

import numpy as np

from pdncg_jax._cli import cells
from pdncg_jax._cli.errors import quote
from pdncg_jax._cli.layout import Layout
from pdncg_jax._cli.request import Dialect, Request

_LETTERS = {"T": "true", "F": "false"}


class Numbers:
    """Reads the columns at `places`. The `mark` stays None if nothing in the table shows it."""

    def __init__(self, layout: Layout, places: list[int], request: Request) -> None:
        self.layout = layout
        self.mark = request.stated.decimal or self._settle(places, request)
        self.decimal = self.mark or "point"
        first = layout.first.cells
        self.lettered = {k for k in places if k < len(first) and first[k].strip() in _LETTERS}

    def block(self, texts: list[str], lines: np.ndarray, places: list[int]) -> np.ndarray:
        """The cells of these rows and columns, given row after row, as a matrix."""
        width, spelled = len(places), texts
        for column, place in enumerate(places):
            if place in self.lettered:  # T beside numbers is no truth value; it may mean a trace.
                self.layout.notes["letters"] = "T and F were read as 1 and 0"
                spelled = list(spelled)
                spelled[column::width] = [_LETTERS.get(t.strip(), "") for t in texts[column::width]]
        values = cells.numbers(spelled, self.decimal)
        if not np.isfinite(values).all():
            at = int(np.isfinite(values).argmin())
            if places[at % width] in self.lettered and cells.is_number(texts[at]):
                at %= width
            row, column = divmod(at, width)
            cause = cells.fault(texts[at], self.decimal)
            if not any(map(str.strip, texts[column::width])) and len(lines) > 1:
                cause += "; an empty column can be left out with --ignore"
            elif cells.is_word(texts[at]):
                cause += "; a column of text needs --ignore or --categorical"
            raise self.layout.error(cause, lines[row], places[column])
        return values.reshape(len(lines), width)

    def _settle(self, places: list[int], request: Request) -> str | None:
        """A number that can be read in only one way shows the mark, as 1.200 and 1,200 do not.

        If the columns in use hold none, the rest of the table and the training data must agree.
        """
        doubt = None
        for found in self._marked(places):
            if len(marks := found[3]) == 1:
                return marks[0]
            doubt = doubt or found
        likely, source = self._likely(places, request.remembered)
        if doubt is None:
            return likely.pop() if len(likely) == 1 else None
        line, place, cell, _ = next((n for n in self._marked(places) if "," in n[2]), doubt)
        if not likely and "," not in cell:
            likely, source = {"point"}, "that is the default"
        if len(likely) != 1:
            sign = "comma" if "," in cell else "point"
            cause = f"{quote(cell)} may have a decimal {sign} or a thousands {sign}"
            raise self.layout.error(f"{cause}; pass --decimal comma or point", line, place)
        mark = likely.pop()
        self.layout.notes["decimal"] = (
            f"{quote(cell)} in line {line} was read as {cells.number(cell, mark):.15g}, "
            f"with the decimal {mark} {source} (see --decimal)"
        )
        return mark

    def _likely(self, places: list[int], remembered: Dialect) -> tuple[set[str], str]:
        """The marks that the other columns and the training data speak for, and which of them."""
        separator, width = self.layout.source.separator, len(self.layout.names)
        others = sorted(set(range(width)).difference(places))
        shown = {marks[0] for *_, marks in self._marked(others) if len(marks) == 1}
        if remembered.decimal and (remembered.separator == separator or width == 1):
            return {remembered.decimal, *(shown if len(shown) == 1 else ())}, "of the training data"
        # Between commas, "1,2" may be a list. A new separator may come with a new decimal mark.
        if "comma" in shown if separator == "," else remembered.decimal == "comma" and not shown:
            shown = set(cells.MARKS)
        return shown, "of the other columns"

    def _marked(self, places: list[int]) -> Iterator[tuple[int, int, str, list[str]]]:
        """Each number with a point or a comma, and the decimal marks with which it can be read."""
        source = self.layout.source
        signs = rb'\.|"' if source.separator == "," else rb"[.,]"
        for row in self.layout.rows() if places and re.search(signs, source.text) else ():
            for place in places:
                if ("." in (cell := row.cells[place]) or "," in cell) and cells.is_number(cell):
                    marks = [mark for mark in cells.MARKS if cells.number(cell, mark) is not None]
                    yield row.line, place, cell.strip(), marks
