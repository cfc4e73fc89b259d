"""A fitted model: its coefficient file, and its score on a data set."""

import json
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from pdncg_jax._cli.dataset import Dataset
from pdncg_jax._cli.errors import InputError
from pdncg_jax._cli.text import read_text

FORMAT = "pdncg-coefficients"
VERSION = 1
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
    classes: list[float] | None
    intercept: float | list[float]
    indices: list[int]
    coefficients: list[float] | list[list[float]]


def format_model(model: Model) -> str:
    """The text of the coefficient file: JSON, with one field on each line."""
    fields = {"format": FORMAT, "version": VERSION, **model._asdict()}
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
    if fields.get("version") != VERSION:
        cause = f"has version {fields.get('version')!r}, not {VERSION}; upgrade pdncg-jax"
        raise InputError(cause, file)
    if missing := [name for name in Model._fields if name not in fields]:
        raise InputError(f'lacks the field "{missing[0]}"', file)
    model = Model(*(fields[name] for name in Model._fields))
    if name := _invalid_field(model):
        raise InputError(f'the field "{name}" is invalid, or does not match the others', file)
    return model


def check_labels(data: Dataset, loss: str, classes: list[float] | None) -> None:
    """Refuse labels that a model with this loss and these classes cannot be scored on."""
    if classes is not None:
        wrong = ~np.isin(data.labels, classes)
        known = ", ".join(f"{label:.15g}" for label in classes[:10])
        cause = f"is not among the training labels ({known}{', ...' * (len(classes) > 10)})"
    else:
        wrong = (data.labels < 0) & (loss == "poisson")
        cause = "is negative, and the poisson loss needs counts"
    if wrong.any():
        raise data.label_error(int(wrong.argmax()), cause)


def score(model: Model, data: Dataset) -> dict[str, float]:
    """Measure the model on `data`. Columns that only one of them has count as zero."""
    predictions, labels = _predict(model, data), data.labels
    if model.classes is not None:
        chosen = predictions.argmax(axis=1) if predictions.ndim == 2 else predictions > 0
        return {"accuracy": np.mean(np.take(model.classes, chosen.astype(int)) == labels)}
    if model.loss == "poisson":
        return {"mean_deviance": 2 * np.mean(scipy.special.kl_div(labels, np.exp(predictions)))}
    error = np.mean((labels - predictions) ** 2)
    spread = np.var(labels)
    return {"mean_squared_error": error, "r_squared": 1 - error / spread if spread else np.nan}


def _predict(model: Model, data: Dataset) -> np.ndarray:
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
        classes = count >= 2 and _is_numbers(model.classes, outputs or (2,))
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
