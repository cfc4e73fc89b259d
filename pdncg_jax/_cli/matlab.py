"""Checks the structure of a MATLAB file, before SciPy reads it.

That reader trusts the types and sizes in a file. A wrong one crashes the process, or makes it
allocate gigabytes. Each function here raises a `ValueError` at such a fault.
"""

import math
import struct
import zlib
from collections.abc import Iterator

_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15  # types of element
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _CHAR, _SPARSE, _OPAQUE = 1, 4, 5, 17  # classes of array
_NUMBERS = range(6, 16)
_COMPLEX = 0x800
_VERSION_4_WIDTHS = (8, 4, 4, 2, 2, 1)


def is_version_4(data: bytes, named: bool) -> bool:
    """Such a file has no signature. Unless it is `named` as one, all of it must fit the form."""
    if len(data) < 4 or min(int.from_bytes(data[:4], end) for end in ("little", "big")) > 5000:
        return False
    try:
        check_version_4(data)
    except (ValueError, IndexError, struct.error):
        return named
    return True


def check_version_4(data: bytes) -> None:
    """Each variable must lie within the file. SciPy would follow a negative size backwards."""
    order = "<" if 0 <= struct.unpack_from("<i", data)[0] <= 5000 else ">"
    place = 0
    while place < len(data):
        kind, rows, columns, imaginary, name = struct.unpack_from(f"{order}5I", data, place)
        parts = 2 if imaginary == 1 and kind % 10 != 2 else 1
        place += 20 + name + parts * rows * columns * _VERSION_4_WIDTHS[kind // 10 % 10]
        _require(place <= len(data) and max(rows, columns) < 2**31, "size")


def inflated_size(data: bytes) -> int:
    """The bytes that the variables of a version 5 file state, once they are decompressed."""
    return sum(size for _, _, size in _stored(data))


def variables(data: bytes) -> Iterator[tuple[bytes, bool]]:
    """Each named variable of a version 5 file as a file of its own, and whether it may be loaded.

    Numbers, text and cells of those may be. Of any other variable only the heading is checked.
    """
    order = _order(data)
    for kind, element, size in _stored(data):
        whole = element
        if kind == _COMPRESSED:
            whole = memoryview(zlib.decompressobj().decompress(element[8:], 8 + size))
        kind, body, _ = next(_elements(whole, order))
        _require(kind == _MATRIX, "type")
        if _flags(body, order) & 0xFF != _OPAQUE:  # Such an object has neither name nor shape.
            yield data[:_HEADER] + element, _is_plain(body, order, nested=False)


def _order(data: bytes) -> str:
    return "<" if data[126:128] == b"IM" else ">"


def _stored(data: bytes) -> Iterator[tuple[int, memoryview, int]]:
    """The type, bytes and decompressed size of each variable."""
    tag, place = struct.Struct(f"{_order(data)}II"), _HEADER
    while place + tag.size <= len(data):
        kind, size = tag.unpack_from(data, place)
        element = memoryview(data)[place : place + tag.size + size]
        place += tag.size + size
        if kind == _COMPRESSED:
            size = tag.unpack(zlib.decompressobj().decompress(element[8:4096], tag.size))[1]
        yield kind, element, size


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview, int]]:
    """The type, contents and end of each element. Asking for one too many is a fault."""
    place = 0
    while True:
        _require(place + 8 <= len(data), "size")
        kind, size = struct.unpack_from(f"{order}II", data, place)
        if kind >> 16:  # Up to four bytes are packed into the tag.
            _require(kind >> 16 <= 4 and kind & 0xFFFF in _PLAIN_TYPES, "type")
            yield kind & 0xFFFF, data[place + 4 : place + 4 + (kind >> 16)], place + 8
            place += 8
        else:
            # Some writers overstate the size of the last matrix.
            _require(kind == _MATRIX or place + 8 + size <= len(data), "size")
            start, place = place + 8, place + 8 + size + -size % 8
            yield kind, data[start : start + size], place


def _flags(body: memoryview, order: str) -> int:
    return int(struct.unpack_from(f"{order}I", body, 8)[0])


def _is_plain(body: memoryview, order: str, nested: bool) -> bool:
    if nested and not body:
        return True
    flags = _flags(body, order)
    kind, elements = flags & 0xFF, _elements(body[16:], order)
    if nested and kind != _CHAR and kind not in _NUMBERS:
        return False
    (_, sides, _), (name_type, _, _) = next(elements), next(elements)
    _require(name_type in _PLAIN_TYPES and 4 <= len(sides) <= 128, "heading")
    shape = struct.unpack_from(f"{order}{len(sides) // 4}I", sides)
    _require(max(shape) < 2**31, "shape")
    if kind not in (_CELL, _CHAR, _SPARSE, *_NUMBERS) or (nested and max(shape) > len(body)):
        return False
    _require(kind == _SPARSE or math.prod(shape) <= len(body), "shape")
    if kind == _CELL:
        for _ in range(math.prod(shape)):
            inner, cell, _ = next(elements)
            _require(inner == _MATRIX, "type")
            if not _is_plain(cell, order, nested=True):
                return False
        return True
    parts = (3 if kind == _SPARSE else 1) + (kind != _CHAR and bool(flags & _COMPLEX))
    for _ in range(parts):
        inner, _, end = next(elements)
        _require(inner in _PLAIN_TYPES, "type")
    # SciPy looks for the next cell where this one's data ends, whatever size it states.
    _require(not nested or 16 + end >= len(body), "size")
    return True


def _require(holds: bool, what: str) -> None:
    if not holds:
        raise ValueError(f"a variable has an impossible {what}")
