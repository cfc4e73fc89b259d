"""The coefficient file, in each of its versions."""

import json
import re
from typing import Any

import numpy as np

from pdncg_jax._cli.cells import MARKS
from pdncg_jax._cli.errors import InputError
from pdncg_jax._cli.model import CLASSIFIERS, LOSSES, FittedModel, has_words
from pdncg_jax._cli.request import Category, Dialect
from pdncg_jax._cli.rows import is_separator
from pdncg_jax._cli.text import as_text, encoding_named, read_bytes

FORMAT = "pdncg-coefficients"
VERSION = 3
_LATER_LOSSES = {"binomial": 2, "tweedie": 2, "cox": 2, "quantile": 3, "hinge": 3}
# These fields are written only where they apply.
_OPTIONAL = ("power", "event", "trials", "lower", "upper", "q", "dialect", "categorical")


def format_model(model: FittedModel) -> str:
    """The text of the coefficient file: JSON, with one field on each line.

    It has the first version that can hold the model, so that earlier releases still read it.
    """
    named = model.target is not None or model.names is not None or has_words(model.classes)
    version = max(_LATER_LOSSES.get(model.loss, 1), 3 if model.dialect else 2 if named else 1)
    fields = {"format": FORMAT, "version": version, **model._asdict()}
    fields["dialect"] = model.dialect and model.dialect._asdict()
    fields["categorical"] = model.categorical and [each._asdict() for each in model.categorical]
    fields = {n: value for n, value in fields.items() if value is not None or n not in _OPTIONAL}
    if version == 1:
        del fields["target"], fields["names"]
    lines = (f'  "{name}": {json.dumps(value, allow_nan=False)}' for name, value in fields.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def read_model(file: str) -> FittedModel:
    """Read a coefficient file of this or an earlier version."""
    try:
        fields = json.loads(as_text(read_bytes(file), file).data.decode())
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
    if not (name := _invalid_field(model)):
        parts: dict[str, Any] = {
            "dialect": _dialect(model.dialect),
            "categorical": _categorical(model.categorical, model.columns),
        }
        name = next(
            (n for n, part in parts.items() if part is None and fields[n] is not None), None
        )
        model = model._replace(**parts)
    if name:
        raise InputError(f'the field "{name}" is invalid, or does not match the others', file)
    return model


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
        "delta": model.delta is None or _is_numbers(model.delta, ()),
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


def _dialect(fields: Any) -> Dialect | None:
    """The field as a `Dialect`, or None if it is not one."""
    if not (isinstance(fields, dict) and fields.keys() == set(Dialect._fields)):
        return None
    found = Dialect(**fields)
    valid = is_separator(found.separator) and found.decimal in (None, *MARKS)
    valid &= isinstance(found.header, bool) and has_words(found.ignored)
    encoding = encoding_named(found.encoding)
    if not valid or encoding is None:
        return None
    return found._replace(encoding=encoding, ignored=tuple(found.ignored))


def _categorical(entries: Any, columns: int) -> list[Category] | None:
    """The field as categories, or None if they are not runs of distinct features, in order."""
    found, free = [], 1
    for entry in entries if isinstance(entries, list) else ():
        if not (isinstance(entry, dict) and entry.keys() == set(Category._fields)):
            return None
        name, first, levels = category = Category(**entry)
        if not (isinstance(name, str) and isinstance(first, int) and has_words(levels)):
            return None
        if not (free <= first < (free := first + len(set(levels))) == first + len(levels)):
            return None
        found.append(category)
    return found if found and free <= columns + 1 else None
