"""The command with a coefficient file: score it on a file, or write its predictions."""

import argparse
import unicodedata

import numpy as np

from pdncg_jax._cli import model
from pdncg_jax._cli.cells import key
from pdncg_jax._cli.dataset import align, notes_on, read_dataset
from pdncg_jax._cli.errors import InputError, quote
from pdncg_jax._cli.model_file import read_model
from pdncg_jax._cli.options import check_paired, request_of
from pdncg_jax._cli.output import check_destination, write_whole
from pdncg_jax._cli.report import Report

_FORMULA_STARTS = ("=", "+", "-", "@")


def apply_model(options: argparse.Namespace) -> Report:
    """Apply the coefficient file `options.model` to `options.file`."""
    predicting = options.predict is not None
    if predicting:
        check_destination(options.predict, (options.file, options.rhs, options.model), "--predict")
    stored = read_model(options.model)
    check_paired(options, stored.loss, "a model whose loss is")
    request = request_of(options)._replace(training=stored.training, categorical=())
    known = {key(category.name) for category in stored.categorical or ()}
    if new := [name for name in options.categorical or () if key(name) not in known]:
        raise InputError(f"was not fitted with --categorical {quote(new[0])}", options.model)
    paired = stored.paired if request.paired is None else request.paired
    request = request._replace(paired=paired)
    if options.target is None:
        request = request._replace(target=stored.target, unlabelled=predicting)
    data = read_dataset(options.file, options.rhs, options.index_base, request=request)
    stated = options.index_base is not None
    data = align(data, stored.index_base, stored.columns, stated, stored.base_known)

    report: Report = {"file": data.file, "model": options.model, "loss": stored.loss}
    if len(data.labels):
        try:
            data = model.check_labels(data, stored.loss, stored.classes, stored.power, paired)
            report["test"] = {"rows": len(data.labels), **model.score(stored, data)}
        except InputError as error:
            if not request.unlabelled:
                raise
            data = data._replace(notes=(*data.notes, f"not scored: {error}"))
    if predicting:
        predictions = model.predict(stored, data)
        write_whole(options.predict, format_predictions(predictions))
        report |= {"predictions": len(predictions), "output": options.predict}
    if notes := notes_on([data], options):
        report["note"] = "; ".join(notes)
    return report


def format_predictions(predictions: np.ndarray) -> str:
    """One column of CSV, without a header."""
    return "".join(
        f"{_as_text(value) if isinstance(value, str) else repr(value).removesuffix('.0')}\n"
        for value in predictions.tolist()
    )


def _as_text(label: str) -> str:
    """A cell that a spreadsheet shows as text, and never runs as a formula."""
    label = " ".join("".join(c if c.isprintable() else " " for c in label).split())
    if unicodedata.normalize("NFKC", label).lstrip('"').startswith(_FORMULA_STARTS):
        label = f"'{label}"
    # Unquoted, a separator of any locale would start a new cell.
    if any(mark in label for mark in ',;|"') or any(f" {s}" in label for s in _FORMULA_STARTS):
        return '"' + label.replace('"', '""') + '"'
    return label
