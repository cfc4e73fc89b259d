"""svmlight and LIBSVM files, through scikit-learn's reader."""

import io
import itertools
import re

import numpy as np
import scipy.sparse

from pdncg_jax._cli import limits
from pdncg_jax._cli.errors import InputError, quote
from pdncg_jax._cli.text import line_at, number_fault

_ROW = re.compile(rb"^[^\S\n]*[^\s#]", re.MULTILINE)
_DATA = re.compile(rb"^[^\S\n]*([^\s#][^#\n]{0,200})", re.MULTILINE)


def with_labels(text: bytes) -> bytes | None:
    """`text` with a label of 0 on each row, if no row has a label."""
    if any(b":" not in found[1].split()[0] for found in _DATA.finditer(text)):
        return None
    return re.sub(rb"(?m)^(?=[^\S\n]*[^\s#])", b"0 ", text)


def parse_svmlight(text: bytes, file: str) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """The matrix and labels in `text`. Column j holds the file's index j, so 0 may be empty."""
    if not _ROW.search(text):
        raise InputError("holds no data", file)
    longest = limits.longest_side()
    try:
        matrix, labels = _load(text, file)
        finite = np.isfinite(matrix.data).all() and np.isfinite(labels).all()
        if finite and matrix.shape[1] <= longest + 1:
            return matrix, labels
    except (ValueError, OverflowError):
        pass
    # The reader wants sorted indices and never names a line. This slower pass sees to both.
    lines = enumerate(text.split(b"\n"), start=1)
    return _load(b"\n".join(_tidy(line, longest, file, number) for number, line in lines), file)


def line_of_row(text: bytes, row: int) -> int:
    """The line that holds `row`, counting comments and blank lines."""
    return line_at(text, next(itertools.islice(_ROW.finditer(text), row, None)).start())


def _load(text: bytes, file: str) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    try:
        from sklearn.datasets import load_svmlight_file
    except ImportError:
        cause = "reading svmlight files needs scikit-learn: pip install 'pdncg-jax[sklearn]'"
        raise InputError(cause, file) from None
    matrix, labels = load_svmlight_file(io.BytesIO(text), zero_based=True)
    return scipy.sparse.csr_array(matrix), labels


def _tidy(line: bytes, longest: int, file: str, number: int) -> bytes:
    """`line` with its indices in order, or an error that says what is wrong with it."""
    words = line.partition(b"#")[0].split()
    if not words:
        return b""
    label, *pairs = words
    if b":" in label:
        raise InputError(f"starts with {quote(label)}, not with a label", file, number)
    if not pairs and re.search(rb"[,;].*[,;]", label):
        raise InputError("looks like CSV; a row must be 'label index:value ...'", file, number)
    if fault := number_fault(label):
        raise InputError(f"the label {fault}", file, number)

    entries: dict[int, bytes] = {}
    for pair in pairs:
        key, colon, value = pair.partition(b":")
        if key == b"qid" and colon:
            continue
        if not (value and re.fullmatch(rb"[-+]?\d{1,99}", key)):
            raise InputError(f"{quote(pair)} is not of the form index:value", file, number)
        index = int(key)
        if index < 0:
            raise InputError(f"index {index} is negative; count from 0 or 1", file, number)
        if index > longest:
            raise limits.too_large(f"the columns up to index {index:,}", longest, file, number)
        if index in entries:
            raise InputError(f"index {index} appears twice; keep one value", file, number)
        if fault := number_fault(value):
            raise InputError(f"at index {index}, {fault}", file, number)
        entries[index] = pair
    return b" ".join([label, *(entries[index] for index in sorted(entries))])
