"""The numbers, names and labels in a table's cells, as people write them."""

import math
import re
import unicodedata
from collections.abc import Iterable

import numpy as np

from pdncg_jax._cli.errors import quote


def _form(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{thousands} '\u2019\u2009]\d{{3}})+|\d+)"
    fraction = r"\.\d*" if decimal == "." else r",\d+"  # A comma after a number is punctuation.
    return re.compile(rf"[-+]?(?:{whole}(?:{fraction})?|[{decimal}]\d+)(?:[eE][-+]?\d+)?")


_FORMS = {"point": _form(".", ","), "comma": _form(",", ".")}
MARKS = tuple(_FORMS)
_SPACES = dict.fromkeys(map(ord, " '\u2019\u2009"))
_PLAIN = {"point": _SPACES | {ord(","): None}, "comma": _SPACES | str.maketrans(",", ".", ".")}
_STRAIGHT = str.maketrans("\u2018\u2019\u201c\u201d\u2013\u2014", "''\"\"--")
_TRUTH = {"true": 1.0, "false": 0.0}
_MISSING = re.compile(r"|\?|\.|-?nan|n/?a|<na>|null|#n/a|#[\w/]+[!?]", re.IGNORECASE)
_WHOLE = re.compile(r"(-?\d+)[.,]0{1,2}")  # pandas writes 3.0 where Excel writes 3
_INFINITE = re.compile(r"[-+]?(inf|infinity|\u221e)", re.IGNORECASE)


def number(cell: str, decimal: str) -> float | None:
    """The value of `cell`, with a decimal "point" or "comma", or None if it is not a number."""
    cell = cell.strip()
    return float(cell.translate(_PLAIN[decimal])) if _FORMS[decimal].fullmatch(cell) else None


def is_number(cell: str) -> bool:
    """Whether `cell` is a number with either decimal mark."""
    return any(form.fullmatch(cell.strip()) for form in _FORMS.values())


def numbers(cells: list[str], decimal: str) -> np.ndarray:
    """The values of `cells`, with NaN for those that have none. True and false are 1 and 0."""
    joined = "\0".join(cells)
    if "_" not in joined and (decimal == "point" or "." not in joined):
        try:
            plain = cells if decimal == "point" else joined.replace(",", ".").split("\0")
            return np.fromiter(map(float, plain), float, len(cells))
        except ValueError:
            pass
    known = {cell: _TRUTH.get(cell.strip().lower(), number(cell, decimal)) for cell in set(cells)}
    return np.array([known[cell] for cell in cells], float)


def key(name: str) -> str:
    """A name or a label, without the case, spacing and typography that editors change."""
    name = " ".join(unicodedata.normalize("NFKC", name).translate(_STRAIGHT).split()).casefold()
    return whole[1] if (whole := _WHOLE.fullmatch(name)) else name.removeprefix("# ")


def spellings(found: Iterable[str], known: list[str]) -> dict[str, str | None]:
    """For each word that was `found`, the one `known` word that it spells, if there is one."""
    exact, loose = set(known), dict[str, str | None]()
    for word in known:
        loose[key(word)] = None if key(word) in loose else word
    return {word: word if word in exact else loose.get(key(word)) for word in found}


def is_word(cell: str) -> bool:
    """Whether `cell` can be the name of a class."""
    return not (is_number(cell) or is_missing(cell) or _INFINITE.fullmatch(cell.strip()))


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell.strip()) is not None


def fault(cell: str, decimal: str) -> str:
    """Why `cell` has no finite value."""
    shown, value = quote(cell.strip()), number(cell, decimal)
    if is_missing(cell):
        what = f"{shown} is a missing value" if cell.strip() else "the value is missing"
        return f"{what}; fill it in, or remove the row"
    if _INFINITE.fullmatch(cell.strip()) or (value is not None and math.isinf(value)):
        return f"{shown} is not finite; remove or fill in such values"
    if is_number(cell):
        return f"{shown} does not have the decimal {decimal} of the other numbers (see --decimal)"
    return f"{shown} is not a number"
