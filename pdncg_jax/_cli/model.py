"""A fitted model: its coefficient file, and its predictions and score on a data set."""

import json
import re
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from pdncg_jax._cli import scores
from pdncg_jax._cli.cells import key
from pdncg_jax._cli.dataset import Dataset, show_label
from pdncg_jax._cli.errors import InputError, quote
from pdncg_jax._cli.text import read_text

FORMAT = "pdncg-coefficients"
VERSION = 3
CLASSIFIERS = ("logistic", "squared_hinge", "multinomial", "hinge")
_FIRST_VERSION = {
    **dict.fromkeys(("least_squares", "huber", "poisson", *CLASSIFIERS[:3]), 1),
    **dict.fromkeys(("binomial", "tweedie", "cox"), 2),
    **dict.fromkeys(("quantile", "hinge"), 3),
}
LOSSES = tuple(_FIRST_VERSION)
_OPTIONAL = ("power", "event", "trials", "lower", "upper", "q")  # written only where they apply
_NOT_NEGATIVE = {"poisson": "counts", "binomial": "successes", "tweedie": "amounts", "cox": "times"}


class FittedModel(NamedTuple):
    """The fields of the coefficient file. Users keep these files, so fields may only be added."""

    loss: str
    tau: float
    l2: float
    delta: float | None
    standardised: bool
    converged: bool
    columns: int
    index_base: int
    classes: list[float] | list[str] | None
    intercept: float | list[float]
    indices: list[int]
    coefficients: list[float] | list[list[float]]
    base_known: bool = False
    target: str | None = None
    names: list[str] | None = None
    power: float | None = None
    event: str | None = None
    trials: str | None = None
    lower: float | None = None
    upper: float | None = None
    q: float | None = None

    @property
    def paired(self) -> str | None:
        """The name of the response's second column, if it has one."""
        return self.event if self.loss == "cox" else self.trials


def format_model(model: FittedModel) -> str:
    """The text of the coefficient file: JSON, with one field on each line.

    It has the first version that can hold the model, so that earlier releases still read it.
    """
    named = model.target is not None or model.names is not None or has_words(model.classes)
    version = max(_FIRST_VERSION[model.loss], 2 if named else 1)
    fields = {"format": FORMAT, "version": version, **model._asdict()}
    fields = {n: value for n, value in fields.items() if value is not None or n not in _OPTIONAL}
    if version == 1:
        del fields["target"], fields["names"]
    lines = (f'  "{name}": {json.dumps(value, allow_nan=False)}' for name, value in fields.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def read_model(file: str) -> FittedModel:
    """Read a coefficient file of this or an earlier version."""
    try:
        fields = json.loads(read_text(file).decode(errors="replace"))
    except json.JSONDecodeError as error:
        cause = "is not a coefficient file: " + re.sub("( starting)? at$", "", error.msg)
        raise InputError(cause, file, error.lineno) from None
    except (ValueError, RecursionError):
        cause = "is not a coefficient file: a number is too long, or the lists too deep"
        raise InputError(cause, file) from None
    if not isinstance(fields, dict) or fields.get("format") != FORMAT:
        raise InputError(f'is not a coefficient file: "format" is not "{FORMAT}"', file)
    if fields.get("version") not in range(1, VERSION + 1):
        cause = f"has version {fields.get('version')!r:.40}, not 1 to {VERSION}; upgrade pdncg-jax"
        raise InputError(cause, file)
    fields = FittedModel._field_defaults | fields
    if missing := [name for name in FittedModel._fields if name not in fields]:
        raise InputError(f'lacks the field "{missing[0]}"', file)
    model = FittedModel(*(fields[name] for name in FittedModel._fields))
    if name := _invalid_field(model):
        raise InputError(f'the field "{name}" is invalid, or does not match the others', file)
    return model


def has_words(values: Any) -> bool:
    """Whether `values` is a list of strings."""
    return isinstance(values, list) and all(isinstance(value, str) for value in values)


def check_labels(
    data: Dataset,
    loss: str,
    classes: list[Any] | None,
    power: float | None = None,
    paired: str | None = None,
) -> Dataset:
    """`data` with its labels spelled as `classes` are. Refuse those that cannot be scored."""
    if classes is not None:
        known = set(classes)
        if has_words(classes) and data.labels.dtype == object:
            spellings = {key(word): word for word in classes}
            spellings = spellings if len(spellings) == len(classes) else {}
            found = {word: spellings.get(key(word), word) for word in set(data.labels)}
            data = data._replace(labels=np.array([found[word] for word in data.labels], object))
        wrong = np.array([label not in known for label in data.labels.tolist()])
        shown = ", ".join(map(show_label, classes[:10]))
        cause = f"is not among the training labels ({shown}{', ...' * (len(classes) > 10)})"
    elif data.labels.dtype == object:
        raise data.label_error(0, f"is a word, and the {loss} loss needs numbers")
    elif power == 2:
        wrong, cause = data.labels <= 0, "is not positive, which a power of 2 needs"
    else:
        wrong = (data.labels < 0) & (loss in _NOT_NEGATIVE)
        cause = f"is negative, and the {loss} loss needs {_NOT_NEGATIVE.get(loss)}"
    if wrong.any():
        raise data.label_error(int(wrong.argmax()), cause)
    if paired is not None and data.paired is None:
        cause = f"has no column or array {quote(paired)}, which the {loss} loss needs"
        hint = "; use a table, or an .npz or .mat file" * (data.format not in ("table", "array"))
        raise InputError(cause + hint, data.file)
    if loss in ("cox", "binomial"):
        _check_paired(data, loss)
    return data


def _check_paired(data: Dataset, loss: str) -> None:
    values = _paired_values(data)
    if loss == "cox":
        wrong, cause = (values != 0) & (values != 1), "is neither 1, an event, nor 0, censored"
    else:
        wrong, cause = values < 0, "is a negative number of trials"
    if wrong.any():
        raise data.paired_error(int(wrong.argmax()), cause)
    if loss == "binomial" and (over := np.flatnonzero(data.labels > values)).size:
        cause = f"is more successes than the row's trials, {show_label(values[over[0]])}"
        hint = "; name their column with --trials" * (data.paired is None)
        raise data.label_error(int(over[0]), cause + hint)


def _paired_values(data: Dataset) -> np.ndarray:
    """The events or the trials. Without a column of them, each row is one trial."""
    return np.ones(len(data.labels)) if data.paired is None else data.paired.values


def predict(model: FittedModel, data: Dataset) -> np.ndarray:
    """Each row's class, expected value, quantile, chance of success, or log relative risk."""
    z = _linear_scores(model, data)
    if model.classes is not None:
        chosen = z.argmax(axis=1) if z.ndim == 2 else z > 0
        return np.array(model.classes, object)[chosen.astype(int)]
    if model.loss == "binomial":
        return scipy.special.expit(z)
    return np.exp(z) if model.loss in ("poisson", "tweedie") else z


def score(model: FittedModel, data: Dataset) -> dict[str, float]:
    """Measure the model on `data`."""
    labels = data.labels
    if model.classes is not None:
        return {"accuracy": np.mean(predict(model, data) == labels)}
    z = _linear_scores(model, data)
    if model.loss in ("poisson", "tweedie"):
        return {"mean_deviance": scores.tweedie_deviance(labels, z, model.power or 1)}
    if model.loss == "binomial":
        return {"mean_deviance": scores.binomial_deviance(labels, _paired_values(data), z)}
    if model.loss == "cox":
        return {"concordance": scores.concordance(labels, _paired_values(data), z)}
    if model.q is not None:
        constant = np.quantile(labels, model.q, method="inverted_cdf")  # which has the least loss
        loss, base = (scores.pinball_loss(labels - fit, model.q) for fit in (z, constant))
        return {"mean_pinball_loss": loss, "d_squared": 1 - loss / base if base else np.nan}
    error = np.mean((labels - z) ** 2)
    spread = np.var(labels)
    return {"mean_squared_error": error, "r_squared": 1 - error / spread if spread else np.nan}


def largest(model: FittedModel, count: int) -> list[dict[str, Any]]:
    """The columns with the largest coefficients; for many classes, each with its largest."""
    outputs = np.size(model.intercept)
    table = np.reshape(model.coefficients, (len(model.indices), outputs))
    entries = []
    for row in np.argsort(-abs(table).max(axis=1), kind="stable")[:count]:
        index, output = model.indices[row], abs(table[row]).argmax()
        name = str(index) if model.names is None else model.names[index - model.index_base]
        entry = {"name": name, "coefficient": table[row, output]}
        entries.append(
            entry | ({"class": model.classes[output]} if model.classes and outputs > 1 else {})
        )
    return entries


def _linear_scores(model: FittedModel, data: Dataset) -> np.ndarray:
    """Columns that only the model or only the data has count as zero."""
    positions = np.array(model.indices, dtype=np.int64) - data.index_base
    shared = (positions >= 0) & (positions < data.matrix.shape[1])
    weights = np.reshape(model.coefficients, (len(positions), *np.shape(model.intercept)))
    return data.matrix[:, positions[shared]] @ weights[shared] + np.asarray(model.intercept)


def _invalid_field(model: FittedModel) -> str | None:
    if model.loss not in LOSSES:
        return "loss"
    count = len(model.classes) if isinstance(model.classes, list) else 0
    size = len(model.indices) if isinstance(model.indices, list) else 0
    outputs = (count,) if model.loss == "multinomial" else ()
    if model.loss in CLASSIFIERS:
        classes = count >= 2 and (count,) == (outputs or (2,))
        classes &= has_words(model.classes) or _is_numbers(model.classes, (count,))
    else:
        classes = model.classes is None
    valid = {
        "tau": _is_numbers(model.tau, ()),
        "classes": classes,
        "columns": _is_numbers(model.columns, (), kinds="i"),
        "index_base": _is_numbers(model.index_base, (), kinds="i") and model.index_base in (0, 1),
        "intercept": _is_numbers(model.intercept, outputs),
        "indices": _is_numbers(model.indices, (size,), kinds="i"),
        "coefficients": _is_numbers(model.coefficients, (size, *outputs)),
        "base_known": isinstance(model.base_known, bool),
        "target": isinstance(model.target, str | None),
        "names": model.names is None
        or (has_words(model.names) and len(model.names) == model.columns),
        "power": (_is_numbers(model.power, ()) and 1 <= (model.power or 0) <= 2)
        if model.loss == "tweedie"
        else model.power is None,
        "q": (_is_numbers(model.q, ()) and 0 < (model.q or 0) < 1)
        if model.loss == "quantile"
        else model.q is None,
        "event": isinstance(model.event, str) if model.loss == "cox" else model.event is None,
        "trials": model.trials is None
        or (isinstance(model.trials, str) and model.loss == "binomial"),
    }
    return next((name for name, holds in valid.items() if not holds), None)


def _is_numbers(value: Any, shape: tuple[int, ...], kinds: str = "if") -> bool:
    if 0 in shape:
        return value == []
    try:
        array = np.asarray(value)
    except ValueError:
        return False
    return array.shape == shape and array.dtype.kind in kinds and bool(np.isfinite(array).all())
