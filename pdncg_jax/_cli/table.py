"""The features and the response of a table, from the columns that are asked for."""

import itertools
import re
from collections import Counter
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse

from pdncg_jax._cli import categories, cells, limits
from pdncg_jax._cli.cells import key
from pdncg_jax._cli.errors import InputError, listing, quote
from pdncg_jax._cli.layout import ROW_NAMES, Layout, find_layout
from pdncg_jax._cli.numbers import Numbers
from pdncg_jax._cli.request import Category, Column, Contents, Dialect, Matrix, Request
from pdncg_jax._cli.text import Text

_CHUNK = 2_000  # cells that are held as text at once
_TOTAL = re.compile(r"(grand )?(totals?|sum|all):?", re.IGNORECASE)


class _Choice(NamedTuple):
    """The places of the columns to read. A categorical one has its levels, if they are known."""

    features: list[int]
    levels: dict[int, list[str] | None]
    target: int | None
    paired: int | None


def parse_table(text: Text, file: str, request: Request, bare: bool = False) -> Contents:
    """The columns that `request` asks for, or all but the response. A `bare` table has none."""
    table = _Table(text, file, request, bare)
    layout, choice = table.layout, table.choose()
    responses = [place for place in (choice.target, choice.paired) if place is not None]
    numeric = [place for place in choice.features if place not in choice.levels]
    numbers = Numbers(layout, numeric + responses, request)
    index = [k for k in row_name_columns(layout)[:1] if k not in choice.features] if bare else []
    matrix, lines, texts = table.read(numbers, numeric, [*responses, *choice.levels, *index])
    table.refuse_totals(matrix, lines[-1])
    features, names, categorical = table.expand(matrix, choice, texts, lines)
    labels = second = None
    try:
        if choice.target is not None:
            if choice.paired is not None and request.paired is not None:
                values = numbers.block(texts[choice.paired], lines, [choice.paired])
                second = Column(request.paired, values.ravel())
            words = request.training is not None and request.training.words
            labels = read_labels(texts[choice.target], lines, choice.target, numbers, words)
    except InputError as error:
        if not request.unlabelled:
            raise
        if any(any(texts[place]) for place in responses):
            layout.notes["labels"] = f"not scored: {error}"
    ignored = () if layout.header else request.ignore
    dialect = Dialect(layout.source.separator, numbers.mark, text.encoding, layout.header, ignored)
    notes = (*text.notes, *layout.notes.values())
    target = None if choice.target is None else request.target
    found = Contents(features, labels, target, names, lines, notes, second, dialect, categorical)
    return found._replace(row_names=texts[0]) if index else found


def read_labels(
    texts: list[str], lines: np.ndarray, place: int, numbers: Numbers, words: bool
) -> np.ndarray:
    """Words if most of the response is words, else numbers. It cannot be a mixture."""
    counts, labels = Counter(texts), cells.numbers(texts, numbers.decimal)
    doubtful = np.isnan(labels) | (labels == 0) | (labels == 1)  # as true and false give
    worded = set(filter(cells.is_word, set(itertools.compress(texts, doubtful))))
    if words or 2 * sum(counts[word] for word in worded) > len(texts):
        labels = np.array(texts, object)
        odd = set(filter(cells.is_missing, counts)) if words else counts.keys() - worded
    else:
        odd = worded.union(itertools.compress(texts, ~np.isfinite(labels)))
    for line, text in zip(lines, texts, strict=True) if odd else ():
        if text in odd:
            mixed = labels.dtype == object and cells.is_number(text)
            cause = f"{quote(text)} is a number among labels that are words"
            cause = cause if mixed else cells.fault(text, numbers.decimal)
            raise numbers.layout.error(cause, line, place)
    return labels


def row_name_columns(layout: Layout) -> list[int]:
    """The nameless columns at the left, in which pandas and R write the names of the rows."""
    nameless = itertools.takewhile(re.compile(r"(Unnamed: [\d.]+)?").fullmatch, layout.names)
    places = list(range(len(list(nameless))))
    if any(cell.strip() for cell in layout.first.cells[: len(places)]):
        layout.notes["index"] = ROW_NAMES
    return places


class _Table:
    def __init__(self, text: Text, file: str, request: Request, bare: bool) -> None:
        self.file, self.request, self.bare = file, request, bare
        training, likely = request.training, request.remembered
        if training is not None and training.columns > limits.longest_side():
            cause = f"cannot have the {training.columns:,} features of the training data"
            raise InputError(cause, file)
        self.known = [] if training is None else categories.table_columns(training)
        self.named = training is not None and training.names is not None
        expected = [name for name in (request.target, request.paired) if name is not None]
        expected += [name for name, _ in self.known if self.named] + list(request.categorical)
        if likely.header is False:
            expected = []
        else:
            likely = likely._replace(header=None if bare and not self.named else True)
        self.layout = find_layout(
            text.data, file, request.stated, likely, expected, len(self.known)
        )
        self.names = self.layout.names
        if len(self.names) > limits.longest_side():
            raise limits.too_large(f"{len(self.names):,} columns", limits.longest_side(), file)
        self.exact: dict[str, list[int]] = {}
        self.loose: dict[str, list[int]] = {}
        for place, name in enumerate(self.names):
            self.exact.setdefault(name, []).append(place)
            self.loose.setdefault(key(name), []).append(place)

    def find(self, name: str, why: str) -> int:
        """The place of a column. Case counts only where it must."""
        places = self.exact.get(name) or self.loose.get(key(name))
        if not places:
            cause = f"has no column {quote(name)}, {why}; it has {listing(self.names)}"
            raise InputError(cause, self.file, self.layout.start)
        if len(places) > 1:
            cause = f"columns {places[0] + 1} and {places[1] + 1} are both called {quote(name)}"
            raise InputError(f"{cause}; rename one", self.file, self.layout.start)
        return places[0]

    def choose(self) -> _Choice:
        request, layout = self.request, self.layout
        if request.target is None and not (request.unlabelled or self.bare):
            cause = f"is a table; name its response with --target, from {listing(self.names)}"
            raise InputError(cause, self.file)
        ignore, known, target, paired = request.ignore, self.known, None, None
        # Without a header a response is a position, so it is sought only in training's layout.
        left_out = request.remembered.ignored
        whole = (
            len(known)
            + len(left_out)
            + sum(n is not None for n in (request.target, request.paired))
        )
        as_trained = not layout.header and request.remembered.header is False
        if as_trained := as_trained and layout.length == whole and set(ignore) <= set(left_out):
            ignore = left_out
        by_name = layout.header and request.remembered.header is not False
        if by_name or as_trained or not request.unlabelled:
            target = self.response(request.target, "the response")
            paired = self.response(request.paired, "a part of the response")
        if paired is not None and paired == target:
            raise layout.error("cannot be both parts of the response", layout.start, paired)
        if self.named and layout.header:
            features = [self.find(name, "which the model has") for name, _ in known]
        else:
            ignored = [self.find(name, "which --ignore names") for name in ignore]
            features = self.others({target, paired, *ignored, *row_name_columns(layout)})
        if both := [place for place in (target, paired) if place in features]:
            raise layout.error("is both the response and a feature", layout.start, both[0] or 0)
        last = len(self.names) - 1
        if last not in features and (request.unlabelled or last not in (target, paired)):
            layout.refuse_shifts()
        return _Choice(features, self.levels(features), target, paired)

    def response(self, name: str | None, why: str) -> int | None:
        """The place of a column of the response, which a file to predict need not have."""
        if name is None:
            return None
        if self.request.unlabelled and name not in self.exact:
            taken = {key(each) for each, _ in self.known}
            if key(name) not in self.loose or key(name) in taken:
                return None
        return self.find(name, why)

    def others(self, taken: set[int | None]) -> list[int]:
        """The columns that are not `taken`. One without a name must be empty."""
        places = [place for place in range(len(self.names)) if place not in taken]
        if nameless := [place for place in places if not self.names[place]]:
            for row, place in ((row, k) for row in self.layout.rows() for k in nameless):
                if row.cells[place].strip():
                    raise self.layout.error("holds a value, but has no name", row.line, place)
        found = [self.find(self.names[place], "") for place in places if self.names[place]]
        if not found:
            raise InputError("has no column besides the response", self.file)
        return found

    def levels(self, features: list[int]) -> dict[int, list[str] | None]:
        if self.request.training is None:
            places = [self.find(n, "which --categorical names") for n in self.request.categorical]
            if stray := set(places).difference(features):
                cause = "is the response or is left out, so it cannot be --categorical"
                raise self.layout.error(cause, self.layout.start, min(stray))
            return dict.fromkeys(places)
        if len(features) != len(self.known):
            cause = f"has {len(features):,} features, but the training data had {len(self.known):,}"
            hint = "; leave columns out with --ignore" * (len(features) > len(self.known))
            raise InputError(cause + hint, self.file)
        pairs = zip(features, self.known, strict=True)
        return {place: levels for place, (_, levels) in pairs if levels is not None}

    def read(
        self, numbers: Numbers, numeric: list[int], textual: list[int]
    ) -> tuple[np.ndarray, np.ndarray, dict[int, list[str]]]:
        """The `numeric` columns as a matrix, the line of each row, and the `textual` cells."""
        longest, most, width = limits.longest_side(), limits.most_entries(), len(numeric + textual)
        rows, blocks, lines = self.layout.rows(), [], []
        texts: dict[int, list[str]] = {place: [] for place in textual}
        while chunk := list(itertools.islice(rows, max(1, _CHUNK // len(self.names)))):
            lines += [row.line for row in chunk]
            if len(lines) > longest:
                raise limits.too_large("its rows", longest, self.file, lines[longest])
            if len(lines) * width > most:
                raise limits.too_large("its entries", most, self.file, lines[most // width])
            split = [row.cells for row in chunk]
            flat = [own[k] for own in split for k in numeric]
            blocks.append(numbers.block(flat, np.array(lines[-len(chunk) :]), numeric))
            for place in textual:
                texts[place] += [own[place].strip() for own in split]
        return np.concatenate(blocks), np.array(lines), texts

    def refuse_totals(self, matrix: np.ndarray, line: int) -> None:
        """A last row of sums would pass for data if its caption is not read as a number."""
        if len(matrix) < 3 or not matrix.size:
            return
        if np.allclose(matrix[-1], matrix[:-1].sum(axis=0), 1e-3, 0):
            last = next(self.layout.source.rows(line - 1))
            if any(_TOTAL.fullmatch(cell.strip()) for cell in last.cells):
                raise InputError("holds the totals of the rows above; remove it", self.file, line)

    def expand(
        self, matrix: np.ndarray, choice: _Choice, texts: dict[int, list[str]], lines: np.ndarray
    ) -> tuple[Matrix, list[str] | None, list[Category] | None]:
        """Put indicators in the place of each categorical column, and name the features."""
        blocks, names, found, taken = [], list[str](), [], 0
        for categorical, run in itertools.groupby(choice.features, choice.levels.__contains__):
            if not categorical:
                own = [self.names[place] for place in run]
                blocks.append(matrix[:, taken : (taken := taken + len(own))])
                names += own
            for place in run if categorical else ():
                error = partial(self.layout.error, place=place)
                block, levels = categories.encode(texts[place], lines, choice.levels[place], error)
                found.append(Category(self.names[place], len(names) + 1, levels))
                blocks.append(block)
                names += categories.feature_names(found[-1])
        if self.request.training is None:
            self.layout.notes |= {note: note for c in found for note in categories.remarks(c)}
        whole: Matrix = matrix
        if found:
            whole = scipy.sparse.hstack([scipy.sparse.csr_array(block) for block in blocks], "csr")
        return whole, names if self.layout.header else None, found or None
