"""The one place where files are opened: any compression and encoding in, plain lines out."""

import bz2
import codecs
import copy
import gzip
import io
import lzma
import math
import re
import zipfile
from collections.abc import Callable
from typing import Any

from pdncg_jax._cli import limits
from pdncg_jax._cli.errors import InputError, brief, quote

_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}
# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Marks left inside joined files, and the spaces and minus signs of word processors.
_PLAIN_FORMS = {"\ufeff": "", "\u200b": "", "\u00a0": " ", "\u202f": " ", "\u2212": "-"}
_DOS_END_OF_FILE = b"\x1a"


def read_text(file: str) -> bytes:
    """The contents of `file` as UTF-8, with every line ended by a line feed."""
    return as_text(read_bytes(file), file)


def read_bytes(file: str) -> bytes:
    """The contents of `file`, decompressed. An .npz stays the zip archive that it is."""
    try:
        with open(file, "rb") as stream:
            data = _read_within_limit(stream, file)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", file) from None
    try:
        data = _decompress(data, file)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # The decompressors raise errors of many kinds at a damaged file.
        cause = f"cannot be decompressed; is it cut short? ({brief(error)})"
        raise InputError(cause, file) from None
    if data[257:262] == b"ustar":
        raise InputError("is a tar archive; unpack it and name the file inside", file)
    if data.startswith(b"\x28\xb5\x2f\xfd"):
        raise InputError("is compressed with zstd; use gzip, bzip2, xz or zip", file)
    return data


def as_text(data: bytes, file: str) -> bytes:
    text = _recode(data, file).replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n")
    text = text.replace(b"\r", b"\n").rstrip(_DOS_END_OF_FILE)
    if b"\0" in text:
        raise InputError("holds binary data, not text", file, line_at(text, text.index(b"\0")))
    return text if text.endswith(b"\n") else text + b"\n"


def line_at(text: bytes, position: int) -> int:
    """The number, from 1, of the line that holds `position`."""
    return text.count(b"\n", 0, position) + 1


def number_fault(word: bytes) -> str | None:
    """Why `word` is not a finite number, or None if it is one."""
    try:
        finite = math.isfinite(float(word))
    except ValueError:
        if re.fullmatch(rb"[-+]?[\d.]*\d,[\d.,]*\d([eE][-+]?\d+)?", word):
            return f"{quote(word)} has a comma; write one number, with a decimal point"
        return f"{quote(word)} is not a number"
    return None if finite else f"{quote(word)} is not finite; remove or fill in such values"


def _read_within_limit(stream: Any, file: str) -> bytes:
    limit = limits.most_characters()
    contents = io.BytesIO()
    while chunk := stream.read(2**24):
        contents.write(chunk)
        if contents.tell() > limit:
            raise limits.too_large("the bytes of its text", limit, file)
    return contents.getvalue()


def _decompress(data: bytes, file: str) -> bytes:
    """Go by the first bytes, not the name: browsers unpack files without renaming them."""
    for magic, decompressor in _DECOMPRESSORS.items():
        if data.startswith(magic):
            with decompressor(io.BytesIO(data)) as stream:
                return _read_within_limit(stream, file)
    if not data.startswith(b"PK\x03\x04"):
        return data
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        _check_unbounded_members(archive, file)
        names = [name for name in archive.namelist() if not re.search("^__MACOSX/|/$", name)]
        if any(name.endswith(".npy") for name in names):
            return data
        if len(names) != 1:
            cause = f"is a zip archive or workbook of {len(names)} files; name one, or save as CSV"
            raise InputError(cause, file)
        with archive.open(names[0]) as member:
            return _read_within_limit(member, file)


def _check_unbounded_members(archive: zipfile.ZipFile, file: str) -> None:
    """Measure the bzip2 and LZMA members, which `zipfile` would expand without any limit."""
    total, limit = 0, limits.most_characters()
    for member in archive.infolist():
        if member.compress_type not in (zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA):
            continue
        raw = copy.copy(member)
        raw.compress_type, raw.file_size = zipfile.ZIP_STORED, member.compress_size
        del raw.CRC  # That is of the expanded bytes.
        with archive.open(raw) as stream:
            packed = stream.read()
        expander: Any = bz2.BZ2Decompressor()
        if member.compress_type == zipfile.ZIP_LZMA:  # Restate its header as that of an .lzma file.
            expander = lzma.LZMADecompressor(lzma.FORMAT_ALONE, memlimit=limits.memory() // 2)
            packed = packed[4:9] + b"\xff" * 8 + packed[9:]
        while not expander.eof and (chunk := expander.decompress(packed, 2**24)):
            total, packed = total + len(chunk), b""
            if total > limit:
                raise limits.too_large("the bytes that it holds", limit, file)


def _recode(data: bytes, file: str) -> bytes:
    """Numbers are ASCII in every code page, so only the wide encodings need decoding."""
    encoding = _wide_encoding(data)
    if encoding:
        try:
            data = data.decode(encoding).encode()
        except UnicodeDecodeError as error:
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
            raise InputError(f"is broken {encoding.upper()}: {error.reason}", file, line) from None
    if not data.isascii():
        for fancy, plain in _PLAIN_FORMS.items():
            data = data.replace(fancy.encode(), plain.encode())
    return data


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    if re.match(rb"(?:[\t-~]\0){2}", data):
        return "utf-16-le"
    if re.match(rb"(?:\0[\t-~]){2}", data):
        return "utf-16-be"
    return None
