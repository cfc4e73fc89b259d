"""The one error that the command reports to its user."""

from collections.abc import Iterable


class InputError(Exception):
    """A fault in a file or an option, shown as one line without a traceback."""

    def __init__(
        self, cause: str, file: str | None = None, line: int | None = None, column: str = ""
    ) -> None:
        place = f"{file}, line {line}" if line else file
        place = f"{place}, column {column}" if column else place
        message = f"{place}: {cause}" if place else cause
        super().__init__("".join(c if c.isprintable() else ascii(c)[1:-1] for c in message))


def brief(error: Exception) -> str:
    """The start of another library's message, which may repeat any amount of a damaged file."""
    line = str(error).partition("\n")[0] or type(error).__name__
    return line if len(line) <= 100 else line[:97] + "..."


def quote(text: bytes | str) -> str:
    """Show a piece of a file in a message: short, and without control characters."""
    shown = text if isinstance(text, str) else text.decode(errors="replace")
    return repr(shown if len(shown) <= 40 else shown[:37] + "...")


def listing(names: Iterable[str]) -> str:
    """The first few of `names` and the last, quoted."""
    shown = [quote(name) for name in names if name]
    return ", ".join(shown if len(shown) <= 10 else [*shown[:8], "...", shown[-1]]) or "nothing"
