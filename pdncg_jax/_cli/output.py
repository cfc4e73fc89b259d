"""Writing a file whole or not at all, and never over an input."""

import os
import secrets
import shutil
from collections.abc import Iterable
from pathlib import Path

from pdncg_jax._cli.errors import InputError


def check_destination(file: str, inputs: Iterable[str | None], option: str) -> None:
    """Refuse a destination that cannot be used, before any time goes into a solve."""
    if os.path.isdir(file) or not os.path.basename(file):
        raise InputError(f"is a folder; {option} takes the name of a file", file)
    if os.path.exists(file):
        if any(name and os.path.exists(name) and os.path.samefile(name, file) for name in inputs):
            raise InputError(f"is also an input; choose another name for {option}", file)
        if not os.access(file, os.W_OK):
            raise InputError("cannot be written: it is read-only", file)
    if not _is_stream(file):
        folder = os.path.dirname(os.path.realpath(file))
        if not os.path.isdir(folder):
            raise InputError("cannot be written: its folder does not exist", file)
        if not os.access(folder, os.W_OK):
            raise InputError("cannot be written: its folder is read-only", file)


def write_whole(file: str, text: str) -> None:
    """Write beside `file` and then rename, so that a failure leaves the old contents."""
    try:
        if _is_stream(file):
            Path(file).write_text(text, encoding="utf-8")
        else:
            _replace(Path(os.path.realpath(file)), text)
    except OSError as error:
        raise InputError(f"cannot be written: {error.strerror}", file) from None


def _is_stream(file: str) -> bool:
    """A pipe or a device is written to, never replaced."""
    return os.path.exists(file) and not os.path.isfile(file)


def _replace(target: Path, text: str) -> None:
    draft = target.with_name(f".pdncg-{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "x", encoding="utf-8", newline="\n") as stream:
            stream.write(text)
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
