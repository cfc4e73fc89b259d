"""The one place where files are opened: any compression and encoding in, plain lines out."""

import bz2
import codecs
import contextlib
import copy
import gzip
import io
import lzma
import math
import re
import tarfile
import unicodedata
import zipfile
from collections.abc import Callable
from pathlib import PurePath
from typing import Any, NamedTuple

from pdncg_jax._cli import limits
from pdncg_jax._cli.errors import InputError, brief, quote

_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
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
_WESTERN = ["cp1252", "iso8859-1"]  # The second has a letter for every byte, so it loses nothing.


class Text(NamedTuple):
    """A file's contents in UTF-8, with every line ended by a line feed, and its own encoding."""

    data: bytes
    encoding: str
    notes: tuple[str, ...]


def extension(file: str) -> str:
    """The end of a file's name, before that of any compression."""
    return PurePath(re.sub(r"\.(gz|bz2|xz|zip)$", "", file.lower())).suffix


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
    with contextlib.suppress(tarfile.HeaderError):  # A tar header has a checksum.
        tarfile.TarInfo.frombuf(data[: tarfile.BLOCKSIZE], "utf-8", "replace")
        raise InputError("is a tar archive; unpack it and name the file inside", file)
    if data.startswith(b"\x28\xb5\x2f\xfd"):
        raise InputError("is compressed with zstd; use gzip, bzip2, xz or zip", file)
    return data


def as_text(data: bytes, file: str, stated: str | None = None, likely: str | None = None) -> Text:
    """Decode with the `stated` encoding. Else Unicode shows itself, and a code page is guessed."""
    encoding, notes = stated or _wide_encoding(data), tuple[str, ...]()
    data = data.removeprefix(codecs.BOM_UTF8)
    if encoding is not None or not data.isascii():
        pages = [likely] * (likely is not None and not likely.startswith("utf")) + _WESTERN
        encoding, text = _decode(data, file, [encoding] if encoding else ["utf-8", *pages])
        if not stated and encoding in _WESTERN and encoding != likely:
            notes = (f"{file} is not UTF-8, and was read as {encoding} (see --encoding)",)
        for fancy, plain in _PLAIN_FORMS.items():
            text = text.replace(fancy, plain)
        data = unicodedata.normalize("NFC", text).encode(errors="replace")
    data = data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n")
    data = data.replace(b"\r", b"\n").rstrip(_DOS_END_OF_FILE)
    if b"\0" in data:
        raise InputError("holds binary data, not text", file, line_at(data, data.index(b"\0")))
    return Text(data if data.endswith(b"\n") else data + b"\n", encoding or "utf-8", notes)


def encoding_named(name: Any) -> str | None:
    """Python's own name for an encoding of text, or None if it has none."""
    try:
        "a".encode(name).decode(name, "replace")
        return codecs.lookup(name).name
    except (LookupError, TypeError, ValueError):
        return None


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
        if re.match(magic, data):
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


def _decode(data: bytes, file: str, encodings: list[Any]) -> tuple[str, str]:
    """The first of `encodings` that fits, and the text."""
    for encoding in encodings:
        try:
            return encoding, data.decode(encoding)
        except UnicodeDecodeError as error:
            start, reason = error.start, error.reason
    line = data[:start].decode(encoding, "replace").count("\n") + 1
    raise InputError(f"is broken {encoding.upper()}: {reason} (see --encoding)", file, line)


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    if re.match(rb"(?:[\t-~]\0){2}", data):
        return "utf-16-le"
    if re.match(rb"(?:\0[\t-~]){2}", data):
        return "utf-16-be"
    return None
