"""The command's options, and which of them go together."""

import argparse
import importlib.metadata
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from pdncg_jax._cli.errors import InputError
from pdncg_jax._cli.model import LOSSES
from pdncg_jax._cli.request import Dialect, Request
from pdncg_jax._cli.rows import SEPARATORS, is_separator
from pdncg_jax._cli.text import encoding_named

_DESCRIPTION = """\
Fit a sparse linear model to FILE by minimising loss(A x) + tau |x|_1.
Without FILE, solve a generated ill-conditioned problem whose solution is known."""
_EPILOGUE = """\
examples:
  pdncg
  pdncg train.csv --target price --intercept --standardise --output model.json
  pdncg train.csv --target price --categorical town style --intercept
  pdncg new.csv --model model.json --predict prices.csv
  pdncg trial.csv --loss cox --target days --event died --standardise
  pdncg trips.csv --loss quantile --q 0.9 --target minutes --intercept
  pdncg train.svm --intercept --test test.svm --output model.json
  pdncg A.mtx.gz --rhs b.mtx.gz --tau 0.1 --json
  pdncg new.svm --model model.json

exit status: 0 converged, 1 not converged, 2 a fault in a file or an option"""

_GENERATED = ("columns", "kappa")
_WRITING = ("format", "encoding", "separator", "decimal", "header", "no_header", "index_base")
_READING = (*_WRITING, "rhs", "target", "ignore", "categorical", "matrix")
_PAIRED = {"event": "cox", "trials": "binomial"}
_PARAMETERS = {"delta": ("huber", 1.0), "power": ("tweedie", 1.5), "q": ("quantile", 0.5)}
_GRID = ("folds", "n_taus", "min_ratio", "rule")
_FITTING = (
    "loss",
    "tau_ratio",
    "l2",
    "delta",
    "power",
    "q",
    "lower",
    "upper",
    "intercept",
    "standardise",
    "test",
    "test_rhs",
    "output",
    *_GRID,
)
_SOLVING = ("tau", "tol", "max_steps", "seed", "progress")
_DEFAULTS = {
    "columns": 4096,
    "kappa": 1e8,
    "l2": 0.0,
    "folds": 5,
    "n_taus": 100,
    "seed": 0,
    "rule": "min",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        # Before Python 3.14, argparse takes a value such as -1e-3 for an option.
        self._negative_number_matcher = re.compile(r"-(\.?\d|inf)", re.IGNORECASE)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see pdncg --help")


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    """The options in `arguments`. One that would have no effect is an error."""
    options = _parser().parse_args(arguments)
    if options.file is None:
        _refuse(options, (*_READING, *_PAIRED, *_FITTING, "model"), "needs a FILE")
    else:
        _refuse(options, _GENERATED, "is for the generated problem, and does not go with a FILE")
    if options.model is not None:
        _refuse(options, _FITTING + _SOLVING, "does not go with --model, which fits nothing")
    else:
        _refuse(options, ("predict",), "needs --model; fit with --output first")
    tau_given = options.tau is not None or options.tau_ratio is not None
    if tau_given:
        _refuse(options, _GRID, "is for cross-validation, which does not run when tau is given")
    # Scripts pass a seed to every run, so an idle one earns a remark and not an error.
    options.idle_seed = tau_given and options.file is not None and options.seed is not None
    if options.model is None:
        _settle_loss(options)
    if None not in (options.lower, options.upper) and options.lower > options.upper:
        raise InputError(f"--lower {options.lower} is above --upper {options.upper}")
    if options.test is None:
        _refuse(options, ("test_rhs",), "needs --test")
    for name, value in _DEFAULTS.items():
        if getattr(options, name) is None:
            setattr(options, name, value)
    return options


def _settle_loss(options: argparse.Namespace) -> None:
    for name, (loss, default) in _PARAMETERS.items():
        if options.loss != loss:
            _refuse(options, (name,), f"needs --loss {loss}")
        elif getattr(options, name) is None:
            setattr(options, name, default)
    check_paired(options, options.loss, "--loss")
    if options.loss == "cox":
        _refuse(options, ("intercept",), "does not go with --loss cox, whose baseline absorbs it")
        if options.event is None:
            raise InputError("--loss cox needs --event, the column with 1 for an event, else 0")


def check_paired(options: argparse.Namespace, loss: str | None, source: str) -> None:
    """Refuse --event or --trials unless `loss`, which comes from `source`, takes it."""
    for name, own in _PAIRED.items():
        if loss != own:
            _refuse(options, (name,), f"needs {source} {own}")


def request_of(options: argparse.Namespace) -> Request:
    """How the options ask for a table or a file of arrays to be read."""
    header = False if options.no_header else options.header or None
    return Request(
        target=options.target,
        paired=options.trials if options.event is None else options.event,
        ignore=tuple(options.ignore or ()),
        categorical=tuple(options.categorical or ()),
        matrix=options.matrix,
        format=options.format,
        stated=Dialect(options.separator, options.decimal, options.encoding, header),
    )


def _separator(text: str) -> str:
    marks = {name: mark for mark, name in SEPARATORS.items()} | {"\\t": "\t"}
    if not is_separator(mark := marks.get(text, text)):
        names = ", ".join(SEPARATORS.values())
        raise argparse.ArgumentTypeError(f"must be {names} or a sign, but was {text!r}")
    return mark


def _encoding(text: str) -> str:
    if (name := encoding_named(text)) is None:
        raise argparse.ArgumentTypeError(f"must be a name such as cp1251, but was {text!r}")
    return name


def _version() -> str:
    try:
        return importlib.metadata.version("pdncg-jax")
    except importlib.metadata.PackageNotFoundError:
        return "(not installed)"


def _refuse(options: argparse.Namespace, names: Sequence[str], cause: str) -> None:
    for name in names:
        value = getattr(options, name)
        if value is not None and value is not False:
            raise InputError(f"--{name.replace('_', '-')} {cause}")


def _number(kind: type, holds: Callable[[Any], bool], wanted: str) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            value = kind(text)
            if math.isfinite(value) and holds(value):
                return value
        except (ValueError, OverflowError):
            pass
        raise argparse.ArgumentTypeError(f"must be {wanted}, but was {text!r}")

    return convert


def _at_least(least: int, kind: type = float) -> Callable[[str], Any]:
    wanted = f"a {'whole ' * (kind is int)}number, at least {least}"
    return _number(kind, lambda value: value >= least, wanted)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="pdncg",
        usage="pdncg [FILE] [options]",
        description=_DESCRIPTION,
        epilog=_EPILOGUE,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    positive = _number(float, lambda value: value > 0, "a number over 0")
    fraction = _number(float, lambda value: 0 < value < 1, "a number between 0 and 1")
    parser.add_argument("--version", action="version", version=f"pdncg {_version()}")

    add = parser.add_argument_group("input, plain or compressed").add_argument
    add("file", nargs="?", metavar="FILE", help="a CSV, TSV, svmlight, .mtx, .npz or .mat file")
    add("--target", metavar="NAME", help="the column or array that holds the response")
    add("--event", metavar="NAME", help="for cox, the column with 1 for an event, 0 if censored")
    add("--trials", metavar="NAME", help="for binomial, the column of trials (default: 1 a row)")
    add("--rhs", metavar="FILE", help="the right-hand side, if FILE is a bare matrix")
    add("--test", metavar="FILE", help="data to score the fit on")
    add("--test-rhs", metavar="FILE", help="the right-hand side of the --test matrix")
    add("--model", metavar="FILE", help="apply this coefficient file to FILE, without fitting")
    add("--matrix", metavar="NAME", help="the array that holds the features (default: detect)")
    add("--ignore", action="append", metavar="NAME", help="leave out this column; may be repeated")
    levels = "give these columns an indicator for each of their levels"
    add("--categorical", action="extend", nargs="+", metavar="NAME", help=levels)

    writing = parser.add_argument_group("how the input is written (default: detect)")
    add = writing.add_argument
    add("--format", choices=("table", "svmlight"), help="of a file of text")
    add("--encoding", type=_encoding, metavar="NAME", help="such as utf-8, cp1251 or shift_jis")
    add("--separator", type=_separator, metavar="S", help=", ".join(SEPARATORS.values()))
    add("--index-base", type=int, choices=(0, 1), help="svmlight's first index")
    either = writing.add_mutually_exclusive_group().add_argument
    either("--header", action="store_true", help="a table has names, even if they are numbers")
    either("--no-header", action="store_true", help="a table's columns have only numbers, from 1")
    add("--decimal", choices=("point", "comma"), help="a table's decimal mark")

    group = parser.add_argument_group("model")
    add = group.add_argument
    losses = f"{', '.join(LOSSES)} (default: logistic for two label values, multinomial for more "
    losses += "that are words, else least_squares)"
    add(
        "--loss",
        type=lambda name: name.replace("-", "_"),
        choices=LOSSES,
        metavar="LOSS",
        help=losses,
    )
    either = group.add_mutually_exclusive_group().add_argument
    either("--tau", type=_at_least(0), help="the weight of the l1 norm (default: cross-validate)")
    either("--tau-ratio", type=positive, metavar="R", help="tau as a fraction of tau_max")
    add("--intercept", action="store_true", help="fit an unpenalised intercept")
    add("--standardise", "--standardize", action="store_true", help="fit on columns of equal scale")
    add("--l2", type=_at_least(0), help="add L2/2 |x|^2 (default: 0)")
    add("--delta", type=positive, help="where the huber loss turns linear (default: 1)")
    power = _number(float, lambda value: 1 <= value <= 2, "a number from 1 to 2")
    add("--power", type=power, metavar="P", help="of the tweedie loss, 1 to 2 (default: 1.5)")
    add("--q", type=fraction, help="of the quantile loss (default: 0.5, the median)")
    bound = _number(float, math.isfinite, "a finite number")
    add("--lower", type=bound, metavar="L", help="the least coefficient; 0 forbids negative ones")
    add("--upper", type=bound, metavar="U", help="the greatest coefficient")

    add = parser.add_argument_group("cross-validation").add_argument
    add("--folds", type=_at_least(2, int), metavar="K", help="the number of folds (default: 5)")
    add("--n-taus", type=_at_least(1, int), metavar="N", help="values to try (default: 100)")
    add("--min-ratio", type=fraction, metavar="R", help="the least, as a fraction of tau_max")
    add("--rule", choices=("min", "1se"), help="least loss, or within 1 standard error of it")
    add("--seed", type=_at_least(0, int), help="of the folds or the generated problem (default: 0)")

    add = parser.add_argument_group("solver").add_argument
    add("--tol", type=fraction, help="the relative error of the objective to prove (default: 1e-8)")
    add("--max-steps", type=_at_least(1, int), metavar="N", help="the most Newton steps in a solve")

    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", metavar="FILE", help="write the coefficients, as JSON")
    add("--predict", metavar="FILE", help="with --model, write a prediction for each row")
    add("--json", action="store_true", help="print the summary as JSON")
    add("--progress", action="store_true", help="show progress on standard error")

    add = parser.add_argument_group("generated problem").add_argument
    add("--columns", type=_at_least(2, int), metavar="M", help="its width (default: 4096)")
    add("--kappa", type=_at_least(1), help="the condition number of A'A (default: 1e8)")
    return parser
