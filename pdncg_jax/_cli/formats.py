"""Which format a file has. Its whole contents decide, and its name where they leave a doubt."""

import re

from pdncg_jax._cli.errors import InputError
from pdncg_jax._cli.matrix_market import is_matrix_market
from pdncg_jax._cli.request import Request
from pdncg_jax._cli.text import extension

_EXTENSIONS = {
    **dict.fromkeys((".csv", ".tsv", ".tab", ".psv"), "table"),
    **dict.fromkeys((".svm", ".svmlight", ".libsvm"), "svmlight"),
}
_START = 2**20
_NUMBER = rb"[-+]?+[\d.]++(?:[eE][-+]?+\d++)?+"
_PAIR = rb"(?:qid|\d++):" + _NUMBER
_ROUGH_PAIR = rb"(?:qid|[-+]?\d++):[-+\w.]*+(?:,\d++)?+"
_SOUND_ROW = rb"(?:%s(?!:))?+(?:[ \t]*+%s(?=[\s#]))*+[ \t]*+[#\n]" % (_NUMBER, _PAIR)
_OTHER_LINE = re.compile(rb"^[ \t]*+(?!%s|\Z)" % _SOUND_ROW, re.MULTILINE)
_LINE = re.compile(rb"^[^\S\n]*+([^\s#][^#\n]*+)", re.MULTILINE)
_ANY_PAIR = re.compile(rb"^[^#\n]*?(?<![^\s])(?:qid|[-+]?\d++):", re.MULTILINE)
_DAMAGED_ROW = re.compile(
    rb"(?:%s\s*+$|(?:[-+\w.,]++(?!:))?+(?:\s*+%s)++\s*+)" % (_NUMBER, _ROUGH_PAIR)
)


def text_format(text: bytes, file: str, request: Request, bare: bool) -> str:
    """One of "Matrix Market", "svmlight" and "table". A `bare` matrix has no response in it."""
    if request.format is not None:
        return request.format
    if is_matrix_market(text):
        return "Matrix Market"
    named = _EXTENSIONS.get(extension(file))
    if extension(file) in (".mtx", ".mm") and b"MatrixMarket" not in text and _is_triplets(text):
        raise InputError(
            "has no %%MatrixMarket banner; if it is a table, pass --format table", file
        )
    # A table has no header only if the user says so, now or in training.
    nameless = False in (request.stated.header, request.remembered.header)
    pairs = b":" in text and _ANY_PAIR.search(text) is not None
    # A table that must have a header shows it long before the end of a large file.
    end = len(text) if nameless or bare else text.find(b"\n", _START) + 1 or len(text)
    if _OTHER_LINE.search(text, 0, end) is None:
        if pairs:
            tabular = nameless and (named == "table" or request.remembered.header is False)
            return "table" if tabular and named != "svmlight" else "svmlight"
        # Rows that are only a label are svmlight's way to write zeros.
        known = request.training
        tabular = nameless or bare or known is None or bool(known.names or known.dialect)
        return named or ("table" if tabular else "svmlight")
    if not pairs:
        return "table"
    if named or nameless or bare or request.remembered.separator:
        return named or "table"
    rows = [_DAMAGED_ROW.fullmatch(found[1]) is not None for found in _LINE.finditer(text)]
    headed = not rows[0] and request.target is not None
    return "svmlight" if 2 * sum(rows) >= len(rows) and not headed else "table"


def _is_triplets(text: bytes) -> bool:
    first = _LINE.search(text)
    return first is not None and re.fullmatch(rb"%.*|[\d\s]*", first[1]) is not None
