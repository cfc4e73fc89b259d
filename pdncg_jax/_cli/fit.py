"""The command with a file: fit it, and score the fit."""

import argparse
import time
from collections import Counter
from typing import Any

import numpy as np

import pdncg_jax
from pdncg_jax import CrossValidation, Result, cross_validate, pdncg, tau_max
from pdncg_jax._api.standardising import Scaling, Units
from pdncg_jax._cli import limits, model
from pdncg_jax._cli.cells import key
from pdncg_jax._cli.columns import imbalance, without_empty_columns
from pdncg_jax._cli.dataset import Dataset, align, notes_on, read_dataset, show_label
from pdncg_jax._cli.errors import InputError, quote
from pdncg_jax._cli.model_file import format_model
from pdncg_jax._cli.options import request_of
from pdncg_jax._cli.output import check_destination, write_whole
from pdncg_jax._cli.report import Report, describe
from pdncg_jax._cli.request import Matrix, Training
from pdncg_jax._matrices.scales import column_scales

_NAMED = 5  # the coefficients that the summary names
_BALANCED = 100  # Past this, the automatic grid may end before typical columns enter the model.


def fit_file(options: argparse.Namespace) -> Report:
    """Fit `options.file`. Every file is checked first, so that no solve is wasted."""
    if options.output is not None:
        inputs = (options.file, options.rhs, options.test, options.test_rhs)
        check_destination(options.output, inputs, "--output")
    request, stated = request_of(options), options.index_base is not None
    data = read_dataset(options.file, options.rhs, options.index_base, request=request)
    rows, columns = data.matrix.shape
    base_known = stated or data.format != "svmlight" or data.index_base == 0
    loss, classes = _loss_and_classes(data, options.loss)
    model.check_labels(data, loss, classes, options.power, request.paired)
    test = None
    if options.test is not None:
        known = data.names, data.dialect, data.categorical
        request = request._replace(training=Training(columns, *known, model.has_words(classes)))
        test = read_dataset(
            options.test, options.test_rhs, options.index_base, "--test-rhs", request
        )
        test = align(test, data.index_base, columns, stated, base_known)
        test = model.check_labels(test, loss, classes, options.power, request.paired)

    start = time.perf_counter()
    lower = -np.inf if options.lower is None else options.lower
    upper = np.inf if options.upper is None else options.upper
    if lower <= 0 <= upper:
        matrix, kept = without_empty_columns(data)
    else:  # Even an empty column's coefficient is not zero.
        matrix, kept = data.matrix, np.arange(columns)
    _check_room(matrix.shape, len(classes or ()) if loss == "multinomial" else 1, options)
    labels = data.labels if classes is None else np.unique(data.labels, return_inverse=True)[1]
    validating = options.tau is None and options.tau_ratio is None
    if classes is not None and validating:
        _check_class_sizes(data, labels)
    terms = _terms(data, loss, options, validating)
    bounds = None
    if options.lower is not None or options.upper is not None:
        shape = (len(kept), len(classes or ())) if loss == "multinomial" else (len(kept),)
        bounds = (np.full(shape, lower), np.full(shape, upper))
    centred = options.intercept or loss == "cox"  # Only these absorb a column's mean.
    scaling = options.standardise and (centred or Scaling.UNCENTRED)
    tau, result, validation = _solve(loss, matrix, labels, terms, bounds, scaling, options)
    x = np.asarray(result.x)
    seconds = time.perf_counter() - start

    support = np.flatnonzero(x[: len(kept)].reshape(len(kept), -1).any(axis=1))
    fitted = model.FittedModel(
        loss=loss,
        tau=tau,
        l2=options.l2,
        delta=options.delta,
        standardised=options.standardise,
        converged=bool(result.converged),
        columns=columns,
        index_base=data.index_base,
        classes=classes,
        intercept=(x[-1] if options.intercept else np.zeros(x.shape[1:])).tolist(),
        indices=(kept[support] + data.index_base).tolist(),
        coefficients=x[support].tolist(),
        base_known=base_known,
        target=data.target,
        names=data.names,
        power=options.power,
        event=options.event,
        trials=options.trials,
        lower=options.lower,
        upper=options.upper,
        q=options.q,
        dialect=data.dialect,
        categorical=data.categorical,
    )
    report = {"file": data.file, "rows": rows, "columns": columns, "loss": loss, "tau": tau}
    if validation is not None:
        held_out = validation.scores[np.argmax(validation.taus == tau)]
        sizes = np.bincount(np.arange(rows) % options.folds)  # as the rows are dealt out
        report["validation"] = {
            "folds": options.folds,
            "taus": len(validation.taus),
            "loss": held_out.mean(),
            **model.named_loss(fitted, data, held_out @ sizes / rows),
        }
    report |= describe(result)
    report |= {"nonzeros": np.count_nonzero(x[support]), "seconds": seconds}
    scales = column_scales(matrix, centred=centred)[support] if scaling else None
    report["largest"] = model.largest(fitted, _NAMED, scales)
    report["train"] = model.score(fitted, data)
    if test is not None:
        report["test"] = {"rows": len(test.labels), **model.score(fitted, test)}
    if options.output is not None and np.isfinite(x).all():
        write_whole(options.output, format_model(fitted))
        report["output"] = options.output
    notes = notes_on([data] if test is None else [data, test], options)
    if validating and not options.standardise and imbalance(matrix) > _BALANCED:
        notes.append("the largest columns set the range of tau; consider --standardise")
    return report | ({"note": "; ".join(notes)} if notes else {})


def _loss_and_classes(data: Dataset, loss: str | None) -> tuple[str, list[Any] | None]:
    values, first_rows = np.unique(data.labels, return_index=True)
    words = values.dtype == object
    if words and loss is None:
        _check_words(data, np.sort(first_rows))
    loss = loss or ("logistic" if len(values) == 2 else "multinomial" if words else "least_squares")
    if loss not in model.CLASSIFIERS:
        return loss, None
    if len(values) == 1:
        cause = f"every label is {show_label(values[0])}, and the {loss} loss needs two classes"
        raise InputError(cause, data.label_file)
    if loss != "multinomial" and len(values) > 2:
        cause = f"is a third class, and the {loss} loss takes two; try --loss multinomial"
        raise data.label_error(int(np.sort(first_rows)[2]), cause)
    if len(values) > 2 and not words and (fractional := np.flatnonzero(data.labels % 1)).size:
        cause = "is not a whole number, and the multinomial loss needs classes"
        raise data.label_error(int(fractional[0]), cause)
    return loss, values.tolist()


def _check_words(data: Dataset, first_rows: np.ndarray) -> None:
    """Refuse to guess that words are classes when they look like slips or measurements."""
    advice = "if they are classes, name a --loss"
    if len(first_rows) > max(2, len(data.labels) / 2):
        raise data.label_error(0, f"is not a number, and most labels differ; {advice}")
    seen: dict[str, str] = {}
    for row in first_rows:
        word = data.labels[row]
        if (other := seen.setdefault(key(word), word)) != word:
            cause = f"differs from {show_label(other)} only in case or typography"
            raise data.label_error(row, f"{cause}; {advice}")
    if len(first_rows) > 2:
        counts = Counter(data.labels)
        if alone := [row for row in first_rows if counts[data.labels[row]] == 1]:
            raise data.label_error(alone[0], f"is unlike every other label; {advice}")


def _check_class_sizes(data: Dataset, labels: np.ndarray) -> None:
    alone = np.flatnonzero(np.bincount(labels)[labels] == 1)
    if alone.size:
        cause = "is alone in its class, which cannot be cross-validated; give --tau or --tau-ratio"
        raise data.label_error(int(alone[0]), cause)


def _check_room(shape: tuple[int, ...], outputs: int, options: argparse.Namespace) -> None:
    """The readers allow for one solution; many classes, or a path of solutions, need more."""
    if max(shape) * outputs > limits.longest_side():
        what = f"{shape[0]:,} rows and {shape[1]:,} columns"
        what += f" for each of {outputs:,} classes" * (outputs > 1)
        raise limits.too_large(what, limits.longest_side(), options.file)
    stored = options.n_taus * shape[1] * outputs
    if options.tau is None and options.tau_ratio is None and stored > limits.most_entries():
        what = f"a path of {stored:,} coefficients (lower --n-taus, or give --tau)"
        raise limits.too_large(what, limits.most_entries(), options.file)


def _terms(
    data: Dataset, loss: str, options: argparse.Namespace, validating: bool
) -> dict[str, Any]:
    """The arguments of the loss, besides the matrix and the labels."""
    terms = {name: getattr(options, name) for name in ("l2", "intercept", "delta", "power", "q")}
    if data.paired is not None and loss == "cox":
        name, events = quote(data.paired.name), data.paired.values
        if not events.any():
            raise InputError(f"{name} marks no event, so there is nothing to fit", data.file)
        if validating and events.sum() == 1:
            cause = "is the only event, which cannot be cross-validated; give --tau or --tau-ratio"
            raise data.paired_error(int(events.argmax()), cause)
        return {"l2": options.l2, "event": events}
    if data.paired is not None:
        terms["trials"] = data.paired.values
    return {name: value for name, value in terms.items() if value is not None}


def _solve(
    name: str,
    matrix: Matrix,
    labels: np.ndarray,
    terms: dict[str, Any],
    bounds: tuple[np.ndarray, np.ndarray] | None,
    scaling: Any,
    options: argparse.Namespace,
) -> tuple[float, Result, CrossValidation | None]:
    """Tau, the solve with it, and the cross-validation that chose it, if any did."""
    loss = getattr(pdncg_jax, name)
    solver = {"tol": options.tol, "max_steps": options.max_steps, "progress": options.progress}

    if options.tau is not None or options.tau_ratio is not None:
        phi = loss(matrix, labels, **terms)
        x0 = np.zeros(phi.shape)
        units = Units(phi, x0, bounds, np.ones(len(labels)), scaling)
        phi, tau = units.loss(phi), options.tau
        if tau is None:
            tau = options.tau_ratio * tau_max(phi, x0, bounds=units.bounds)
        if np.isnan(tau):
            cause = "has no tau_max for --tau-ratio, since the intercept alone could not be fitted"
            raise InputError(cause, options.file)
        result = pdncg(phi, x0, float(tau), bounds=units.bounds, **solver)
        return float(tau), result._replace(x=units.restored(result.x)), None

    if options.folds > len(labels):
        cause = f"has {len(labels)} rows, too few for {options.folds} folds; give --tau or --folds"
        raise InputError(cause, options.file)
    names = ("folds", "n_taus", "min_ratio", "seed", "rule")
    grid = {name: getattr(options, name) for name in names}
    solver |= {"bounds": bounds, "standardise": scaling}
    chosen = cross_validate(loss, matrix, labels, **grid, **solver, **terms)
    return chosen.tau, chosen.result, chosen
