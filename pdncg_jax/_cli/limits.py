"""How large an input may be, so that an impossible one is refused before it is allocated."""

import contextlib
import os
from pathlib import Path

from pdncg_jax._cli.errors import InputError

# A solve keeps a few dozen float64 vectors along each side of the matrix, and a few copies of it.
BYTES_PER_ROW_OR_COLUMN = 256
BYTES_PER_ENTRY = 32
BYTES_PER_CHARACTER = 4
_ASSUMED_MEMORY = 16 * 2**30
_LARGEST_INDEX = 2**31 - 2
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory() -> int:
    """The bytes of memory of this machine, or of this container if that is less."""
    total = _ASSUMED_MEMORY
    with contextlib.suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf.
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for name in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            total = min(total, int(Path(name).read_text()))
    return total


def longest_side() -> int:
    """The most rows, or columns, that a matrix may have."""
    return min(memory() // BYTES_PER_ROW_OR_COLUMN, _LARGEST_INDEX)


def most_entries() -> int:
    """The most entries that a matrix may store."""
    return memory() // BYTES_PER_ENTRY


def most_characters() -> int:
    """The most bytes that a file may hold once it is decompressed."""
    return memory() // BYTES_PER_CHARACTER


def too_large(what: str, limit: int, file: str, line: int | None = None) -> InputError:
    """The error for `what`, which is over `limit`."""
    cause = f"{what} would not fit in {memory() / 2**30:.1f} GiB of memory (the limit is {limit:,})"
    return InputError(cause, file, line)
