"""A fitted model: its fields, and its predictions and scores on a data set."""

from typing import Any, NamedTuple

import numpy as np
import scipy.special

from pdncg_jax._cli import scores
from pdncg_jax._cli.categories import feature_names
from pdncg_jax._cli.cells import spellings
from pdncg_jax._cli.dataset import Dataset, show_label
from pdncg_jax._cli.errors import InputError, quote
from pdncg_jax._cli.request import Category, Dialect, Training

CLASSIFIERS = ("logistic", "squared_hinge", "multinomial", "hinge")
LOSSES = (
    "least_squares",
    "huber",
    "poisson",
    *CLASSIFIERS,
    "binomial",
    "tweedie",
    "cox",
    "quantile",
)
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
    dialect: Dialect | None = None
    categorical: list[Category] | None = None

    @property
    def parameter(self) -> float:
        """The loss's own number. Poisson's loss is Tweedie's with a power of 1."""
        return {"huber": self.delta, "tweedie": self.power, "quantile": self.q}.get(self.loss) or 1

    @property
    def training(self) -> Training:
        words = has_words(self.classes)
        return Training(self.columns, self.names, self.dialect, self.categorical, words)

    @property
    def paired(self) -> str | None:
        """The name of the response's second column, if it has one."""
        return self.event if self.loss == "cox" else self.trials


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
            found = spellings(set(data.labels), classes)
            data = data._replace(labels=np.array([found[w] or w for w in data.labels], object))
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
    y, z, second = data.labels, _linear_scores(model, data), _paired_values(data)
    if model.loss == "cox":
        return {"concordance": scores.concordance(y, second, z)}
    figures = {}
    if model.classes is not None:
        figures["accuracy"] = np.mean(predict(model, data) == y)
        places = {label: k for k, label in enumerate(model.classes)}
        y = np.array([places[label] for label in y.tolist()])

    def mean(fit: Any, loss: str = model.loss) -> float:
        return float(scores.row_losses(loss, y, fit, second, model.parameter).mean())

    figures |= named_loss(model, data, mean(z))
    if model.loss == "quantile":
        base = mean(np.quantile(y, model.parameter, method="inverted_cdf"))  # the best constant
        figures["d_squared"] = 1 - mean(z) / base if base else np.nan
    elif model.loss in ("least_squares", "huber"):
        figures["mean_squared_error"] = error = 2 * mean(z, "least_squares")
        figures["r_squared"] = 1 - error / np.var(y) if np.var(y) else np.nan
    return figures


def named_loss(model: FittedModel, data: Dataset, mean: float) -> dict[str, float]:
    """A mean loss over the rows of `data`, as the summary gives it."""
    return scores.named(model.loss, mean, data.labels, _paired_values(data), model.parameter)


def largest(model: FittedModel, count: int, scales: np.ndarray | None) -> list[dict[str, Any]]:
    """The columns with the largest coefficients; for many classes, each with its largest.

    Given the `scales` of their columns, they are ranked as if those were standardised.
    """
    outputs = np.size(model.intercept)
    table = np.reshape(model.coefficients, (len(model.indices), outputs))
    sizes = table if scales is None else table * scales[:, None]
    names = dict(enumerate(model.names or (), start=model.index_base))
    for category in model.categorical or ():
        names |= enumerate(feature_names(category), start=category.first)
    entries = []
    for row in np.argsort(-abs(sizes).max(axis=1), kind="stable")[:count]:
        index, output = model.indices[row], abs(table[row]).argmax()
        entry = {"name": names.get(index, str(index)), "coefficient": table[row, output]}
        entry |= {} if scales is None else {"standardised": sizes[row, output]}
        entry |= {"class": model.classes[output]} if model.classes and outputs > 1 else {}
        entries.append(entry)
    return entries


def _linear_scores(model: FittedModel, data: Dataset) -> np.ndarray:
    """Columns that only the model or only the data has count as zero."""
    positions = np.array(model.indices, dtype=np.int64) - data.index_base
    shared = (positions >= 0) & (positions < data.matrix.shape[1])
    weights = np.reshape(model.coefficients, (len(positions), *np.shape(model.intercept)))
    return data.matrix[:, positions[shared]] @ weights[shared] + np.asarray(model.intercept)
