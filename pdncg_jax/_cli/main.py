"""The entry point: run what the options ask for, print the summary and set the exit status."""

import os
import sys
import warnings
from collections.abc import Sequence

import jax

from pdncg_jax import ConvergenceWarning
from pdncg_jax._cli.demonstration import demonstrate
from pdncg_jax._cli.errors import InputError
from pdncg_jax._cli.fit import fit_file
from pdncg_jax._cli.options import parse
from pdncg_jax._cli.report import as_json, as_text
from pdncg_jax._cli.stored import apply_model

NOT_CONVERGED, BAD_INPUT, INTERRUPTED, BROKEN_PIPE = 1, 2, 130, 141
_TERMS = {
    "pdncg did not": "did not",
    "max_steps or restart from result.x": "--max-steps",
    "Loosen tol": "Loosen --tol",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the `pdncg` command, and return its exit status."""
    try:
        return _run(arguments)
    except InputError as error:
        _complain(str(error))
        return BAD_INPUT
    except MemoryError:
        _complain("ran out of memory")
        return BAD_INPUT
    except KeyboardInterrupt:
        _complain("interrupted")
        return INTERRUPTED
    except BrokenPipeError:
        # Python flushes standard output again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE


def _run(arguments: Sequence[str] | None) -> int:
    options = parse(arguments)
    task = (
        demonstrate if options.file is None else fit_file if options.model is None else apply_model
    )
    with jax.enable_x64(True), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        try:
            report = task(options)
        except ValueError as error:  # The library's own checks of the data.
            raise InputError(" ".join(str(error).split()), options.file) from None
    text = as_json(report) if options.json else as_text(report)
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    if options.idle_seed:
        _complain("--seed had no effect: it is for cross-validation, and tau was given")

    # A fold that did not converge makes the choice of tau unproven, so it counts too.
    failures = [each for each in caught if issubclass(each.category, ConvergenceWarning)]
    if not report.get("converged", True):
        _complain(_reworded(failures[-1].message))
    elif failures:
        _complain(f"in choosing tau: {_reworded(failures[0].message)}")
    return NOT_CONVERGED if failures else 0


def _reworded(warning: object) -> str:
    """The library's advice, in the terms of the command."""
    message = str(warning)
    for old, new in _TERMS.items():
        message = message.replace(old, new)
    return message


def _complain(message: str) -> None:
    print("pdncg:", " ".join(message.splitlines()), file=sys.stderr)
