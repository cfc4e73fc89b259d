"""The row that names a table's columns."""

from collections import Counter

from pdncg_jax._cli.cells import is_number, is_word, key
from pdncg_jax._cli.rows import SEPARATORS, Row, extent


def find_header(sample: list[Row], wanted: set[str], likely: bool | None) -> Row | None:
    """The row with most of the `wanted` names, or else the first with words over numbers.

    It may follow titles and notes, but no data. The less `likely` it is, the plainer it must be.
    """
    plain = [row for row in sample if not row.may_be_remark] or sample
    if not plain:
        return None
    shapes = [tuple(map(is_number, row.cells)) for row in plain]
    shape = Counter(reversed(shapes)).most_common(1)[0][0]
    data = plain[shapes.index(shape)]
    width = _filled(data.cells)
    # A narrow table's data looks like a note above it, such as "Rows,150".
    last = data if width > 3 and any(shape) else sample[-1]
    above = [row._replace(cells=_names(row)) for row in sample if row.line <= last.line]

    def below(row: Row) -> list[str]:
        return next((each.cells for each in plain if each.line > row.line), [])

    def fit(row: Row) -> tuple[int, ...]:
        """A title or a comment may hold a name too."""
        found, misfit = (
            len(wanted.intersection(map(key, row.cells))),
            abs(_filled(row.cells) - width),
        )
        heads, own = _heads(row, below(row), likely), row.separator in row.text
        return found, misfit <= 1, heads, not row.may_be_remark, misfit == 0, own

    best = max(above, key=fit)
    found = {key(name) for name in best.cells} & wanted
    positions = {str(k + 1) for k in range(len(best.cells))}  # as --no-header would name columns
    if len(found) > 1 or found - positions or (found and _heads(best, below(best), True)):
        return best
    for row in above:
        if row.line > data.line:
            break
        excess = extent(under := below(row)) - extent(row.cells)
        fits = excess == 0 or len(under) == len(row.cells) or (excess == 1 and row.text[0] != "#")
        plausible = likely is not False or not any(map(is_number, row.cells))
        if fits and plausible and _filled(row.cells) >= width - 1 and _heads(row, under, likely):
            return row
    return data._replace(cells=_names(data)) if likely and not any(shape) else None


def is_counted(cells: list[str]) -> bool:
    """Whether they count from 0, as pandas names the columns of an array."""
    filled = [cell for cell in cells if cell]
    return filled == list(map(str, range(len(filled))))


def _heads(row: Row, below: list[str], likely: bool | None) -> bool:
    """Whether `row` has a word over a number, or is written as pandas writes a header."""
    names, counted = row.cells, [name for name in row.cells if name]
    fractional = [not cell.strip().lstrip("-").isdigit() for cell in below]
    if is_counted(names):
        usual = len(counted) > 2 if likely else row.separator != " "
        if not names[0] or (len(counted) > 1 and (usual or any(fractional))):
            return bool(below and below[0].strip())
    if likely is None and len(set(names)) == len(names) > 1 and all(map(str.isdigit, names)):
        return bool(below) and all(fractional) and all(map(is_number, below))
    if not names[0] and below and is_number(below[0]) and all(map(is_word, counted)):
        return True
    pairs = zip(names, below, strict=False)
    return any(is_word(name) and is_number(cell) for name, cell in pairs)


def _names(row: Row) -> list[str]:
    """NumPy writes a header as a comment, and with whatever separator its author typed."""
    names = [" ".join(cell.split()) for cell in row.cells]
    if row.text.startswith("# ") and (len(names) == 1 or row.separator == " "):
        line = row.text[2:].strip()
        if marks := [mark for mark in SEPARATORS if mark in line]:
            return [name.strip() for name in line.split(marks[0].strip(" ") or None)]
        return [line]
    return [names[0].removeprefix("# "), *names[1:]]


def _filled(cells: list[str]) -> int:
    return sum(1 for cell in cells if cell.strip())
