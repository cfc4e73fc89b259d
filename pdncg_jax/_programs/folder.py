"""The folder of compiled programs: private, bounded in size, and safe for many processes at once.

An entry is machine code that will be run, so it is read only if nobody else could have written it.
It appears by a rename and begins with a checksum, so a reader gets all of it or nothing.
"""

import hashlib
import logging
import os
import re
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

MOST_BYTES = 512 * 2**20
_OURS = re.compile(r"[0-9a-f]{64}\.(program|[0-9a-f]{16}\.partial)")
_log = logging.getLogger("pdncg_jax.cache")


def location() -> Path | None:
    """The folder that the environment asks for, if any."""
    if (chosen := os.environ.get("PDNCG_CACHE_DIR")) is not None:
        return Path(os.path.expanduser(chosen)) if chosen else None
    usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    for base in os.environ.get("XDG_CACHE_HOME", ""), os.path.expanduser(usual):
        if os.path.isabs(base):
            return Path(base, "pdncg-jax")
    return None


def is_usable() -> bool:
    """Whether there is a folder, made now if need be, that only this user can write to."""
    with _excused("The cache is off"), _opened():
        return True
    return False


def read(name: str) -> bytes | None:
    """What was written under this name, if it is there and whole."""
    with _excused(f"Could not read {name}"), _opened() as folder:
        flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
        with open(
            f"{name}.program", "rb", opener=lambda file, _: os.open(file, flags, dir_fd=folder)
        ) as file:
            status = os.fstat(file.fileno())
            _require_private(status, "The file")
            if not stat.S_ISREG(status.st_mode) or status.st_size > MOST_BYTES:
                raise OSError("It is not a regular file, or is larger than the cache may be.")
            checksum, entry = file.read(32), file.read()
            if checksum != _checksum(name, entry):
                raise OSError("It is damaged: its checksum is wrong.")
            with _excused(f"Could not mark {name} as used"):
                os.utime(file.fileno())  # The entries least recently read go first.
            return entry
    return None


def write(name: str, entry: bytes) -> None:
    """Keep an entry if the disk allows, and drop old ones to stay within `MOST_BYTES`."""
    content, partial = _checksum(name, entry) + entry, f"{name}.{os.urandom(8).hex()}.partial"
    with _excused(f"Could not write {name}"), _opened() as folder:
        if len(content) > MOST_BYTES:
            raise OSError(f"Its {len(content)} bytes are more than the cache may hold.")
        _shrink(folder, MOST_BYTES - len(content))
        try:
            flags = os.O_WRONLY | os.O_CREAT | os.O_EXCL
            with open(os.open(partial, flags, 0o600, dir_fd=folder), "wb") as file:
                file.write(content)
            os.replace(partial, f"{name}.program", src_dir_fd=folder, dst_dir_fd=folder)
        except BaseException:
            _unlink(partial, folder)
            raise


def remove(name: str) -> None:
    """Drop an entry that has failed, so that no other process tries it."""
    with _excused(f"Could not remove {name}"), _opened() as folder:
        _unlink(f"{name}.program", folder)


@contextmanager
def _excused(failure: str) -> Iterator[None]:
    """Log a fault of the disk, or of a system that lacks a call, and carry on after the block."""
    try:
        yield
    except (OSError, NotImplementedError) as error:
        _log.debug("%s: %s", failure, error)


@contextmanager
def _opened() -> Iterator[int]:
    """A descriptor of the folder, so that the one that was checked is the one that is used."""
    if (path := location()) is None:
        empty = "PDNCG_CACHE_DIR" in os.environ
        raise OSError("PDNCG_CACHE_DIR is empty." if empty else "There is no home folder.")
    if not hasattr(os, "geteuid"):
        raise OSError("This system cannot tell who may write to a folder.")
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    folder = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
    try:
        _require_private(os.fstat(folder), str(path))
        yield folder
    finally:
        os.close(folder)


def _require_private(status: os.stat_result, what: str) -> None:
    if status.st_uid != os.geteuid():
        raise PermissionError(f"{what} belongs to another user.")
    if status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        mode = stat.S_IMODE(status.st_mode)
        raise PermissionError(f"{what} has mode {mode:o}, so others can write to it.")


def _unlink(name: str, folder: int) -> None:
    with _excused(f"Could not remove {name}"):
        os.unlink(name, dir_fd=folder)


def _checksum(name: str, entry: bytes) -> bytes:
    return hashlib.sha256(name.encode() + entry).digest()


def _shrink(folder: int, allowed: int) -> None:
    """Remove our oldest files, among them any that a killed process left, and nobody else's."""
    files = []
    for name in filter(_OURS.fullmatch, os.listdir(folder)):
        with _excused(f"Could not measure {name}"):  # Another process may be removing it.
            status = os.stat(name, dir_fd=folder, follow_symlinks=False)
            files.append((status.st_mtime_ns, status.st_size, name))
    for _, size, name in sorted(files, reverse=True):
        allowed -= size
        if allowed < 0:
            _unlink(name, folder)
