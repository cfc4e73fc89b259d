"""The names in a data frame, which is anything with `columns`. No library of them is imported."""

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pdncg_jax._matrices.tables import column_names


class Names(NamedTuple):
    """What a loss knows by name. JAX never sees it, so no program depends on it."""

    columns: tuple[Hashable, ...] | None = None
    strata: tuple[Hashable, ...] | None = None


def repeated(names: Sequence[Hashable]) -> list[Hashable]:
    return [name for name, count in Counter(names).items() if count > 1]


def aligned(A: Any, known: Names | None) -> Any:
    """If `A` is a data frame, its columns of the `known` names, in their order."""
    given = column_names(A)
    if given is None:
        return A
    if known is None:
        raise TypeError(
            "A is a data frame, but its columns cannot be matched by name, because a loss that has "
            "passed through JAX as a pytree keeps no names. Use the loss as it was built, or pass "
            "an array whose columns are in the order of the fit."
        )
    if known.columns is None or known.columns == given:
        return A
    places = {name: place for place, name in enumerate(given)}
    if missing := [name for name in known.columns if name not in places]:
        shown = ", ".join(map(repr, missing[:5])) + f" and {len(missing) - 5} more" * bool(
            missing[5:]
        )
        raise ValueError(f"A lacks the column{'s' * bool(missing[1:])} {shown} of the fit.")
    wanted = set(known.columns)
    if twice := repeated(known.columns) + repeated([name for name in given if name in wanted]):
        raise ValueError(
            f"The columns of A cannot be matched by name, since several are named {twice[0]!r}."
        )
    order = [places[name] for name in known.columns]
    return A.iloc[:, order] if hasattr(A, "iloc") else np.asarray(A)[:, order]
