"""A fitted model: its coefficient file, and its predictions and score on a data set."""

import json
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from pdncg_jax._cli.cells import key
from pdncg_jax._cli.dataset import Dataset, show_label
from pdncg_jax._cli.errors import InputError
from pdncg_jax._cli.text import read_text

FORMAT = "pdncg-coefficients"
VERSION = 2
CLASSIFIERS = ("logistic", "squared_hinge", "multinomial")
LOSSES = ("least_squares", "huber", "poisson", *CLASSIFIERS)


class Model(NamedTuple):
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


def format_model(model: Model) -> str:
    """The text of the coefficient file: JSON, with one field on each line.

    It has version 1 if it needs no names, so that earlier releases still read it.
    """
    fields = {"format": FORMAT, "version": VERSION, **model._asdict()}
    if model.target is None and model.names is None and not has_words(model.classes):
        fields["version"] = 1
        del fields["target"], fields["names"]
    lines = (f'  "{name}": {json.dumps(value, allow_nan=False)}' for name, value in fields.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def read_model(file: str) -> Model:
    """Read a coefficient file of this or an earlier version."""
    try:
        fields = json.loads(read_text(file).decode(errors="replace"))
    except json.JSONDecodeError as error:
        raise InputError(f"is not a coefficient file: {error.msg}", file, error.lineno) from None
    if not isinstance(fields, dict) or fields.get("format") != FORMAT:
        raise InputError(f'is not a coefficient file: "format" is not "{FORMAT}"', file)
    if fields.get("version") not in range(1, VERSION + 1):
        cause = f"has version {fields.get('version')!r}, not 1 to {VERSION}; upgrade pdncg-jax"
        raise InputError(cause, file)
    fields = Model._field_defaults | fields
    if missing := [name for name in Model._fields if name not in fields]:
        raise InputError(f'lacks the field "{missing[0]}"', file)
    model = Model(*(fields[name] for name in Model._fields))
    if name := _invalid_field(model):
        raise InputError(f'the field "{name}" is invalid, or does not match the others', file)
    return model


def has_words(values: Any) -> bool:
    """Whether `values` is a list of strings."""
    return isinstance(values, list) and all(isinstance(value, str) for value in values)


def check_labels(data: Dataset, loss: str, classes: list[Any] | None) -> Dataset:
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
    else:
        wrong = (data.labels < 0) & (loss == "poisson")
        cause = "is negative, and the poisson loss needs counts"
    if wrong.any():
        raise data.label_error(int(wrong.argmax()), cause)
    return data


def predict(model: Model, data: Dataset) -> np.ndarray:
    """The class or the expected value of each row. Columns that only one has count as zero."""
    scores = _scores(model, data)
    if model.classes is not None:
        chosen = scores.argmax(axis=1) if scores.ndim == 2 else scores > 0
        return np.array(model.classes, object)[chosen.astype(int)]
    return np.exp(scores) if model.loss == "poisson" else scores


def score(model: Model, data: Dataset) -> dict[str, float]:
    """Measure the model on `data`."""
    predictions, labels = predict(model, data), data.labels
    if model.classes is not None:
        return {"accuracy": np.mean(predictions == labels)}
    if model.loss == "poisson":
        return {"mean_deviance": 2 * np.mean(scipy.special.kl_div(labels, predictions))}
    error = np.mean((labels - predictions) ** 2)
    spread = np.var(labels)
    return {"mean_squared_error": error, "r_squared": 1 - error / spread if spread else np.nan}


def largest(model: Model, count: int) -> list[dict[str, Any]]:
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


def _scores(model: Model, data: Dataset) -> np.ndarray:
    positions = np.array(model.indices, dtype=np.int64) - data.index_base
    shared = (positions >= 0) & (positions < data.matrix.shape[1])
    weights = np.reshape(model.coefficients, (len(positions), *np.shape(model.intercept)))
    return data.matrix[:, positions[shared]] @ weights[shared] + np.asarray(model.intercept)


def _invalid_field(model: Model) -> str | None:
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
        "index_base": model.index_base in (0, 1),
        "intercept": _is_numbers(model.intercept, outputs),
        "indices": _is_numbers(model.indices, (size,), kinds="i"),
        "coefficients": _is_numbers(model.coefficients, (size, *outputs)),
        "base_known": isinstance(model.base_known, bool),
        "target": isinstance(model.target, str | None),
        "names": model.names is None
        or (has_words(model.names) and len(model.names) == model.columns),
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
