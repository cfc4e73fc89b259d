"""The one error that the command reports to its user."""


class InputError(Exception):
    """A fault in a file or an option, shown as one line without a traceback."""

    def __init__(self, cause: str, file: str | None = None, line: int | None = None) -> None:
        place = f"{file}, line {line}" if line else file
        super().__init__(f"{place}: {cause}" if place else cause)


def quote(text: bytes) -> str:
    """Show a piece of a file in a message: short, and without control characters."""
    shown = text.decode(errors="replace")
    return repr(shown if len(shown) <= 40 else shown[:37] + "...")
