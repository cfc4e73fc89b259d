"""`cox`: the checks of survival data, and what is kept of them for the baseline hazard."""

from dataclasses import replace
from typing import Any

import jax

from pdncg_jax._arrays import Array, namespace, pytree, static
from pdncg_jax._compat import entry_point
from pdncg_jax._losses.data import Data
from pdncg_jax._losses.linear import LinearLoss
from pdncg_jax._losses.matrix_free import LinearMap
from pdncg_jax._losses.strata import keyed, readable
from pdncg_jax._losses.survival import Cox


@pytree
class Cohort:
    """The rows as the user gave them. The solver needs only their order."""

    time: Array
    offset: Array | None
    keys: Array | None  # of each row's stratum
    coded: bool = static()  # the keys stand for the strata of the loss's `names`


@entry_point
def cox(
    A: Any,
    time: Any,
    event: Any,
    ties: str = "efron",
    *,
    sample_weight: Any = None,
    l2: Any = 0.0,
    strata: Any = None,
    offset: Any = None,
) -> LinearLoss:
    """The negative log partial likelihood of Cox's model, with `z = A @ x + offset`.

    Without ties it is the sum over the events `i` of `log(sum(exp(z[time >= time[i]]))) - z[i]`.
    Adding a number to every score changes nothing, so there is no intercept.

    Args:
        A: As for `least_squares`.
        time: When each row had its event or was censored. It must not be negative.
        event: 1 or True for an event, and 0 or False for a censored row.
        ties: With "breslow", `d` events at one time each meet the whole risk set. With "efron",
            the k-th of them, counting from 0, meets it less `k / d` of their own total risk.
        sample_weight: Multiplies each row's risk and its event's term. With "efron", tied events
            take their mean weight, so only with "breslow" do whole numbers act like repeats.
        l2: As for `least_squares`.
        strata: A label of any kind for each row. Rows are compared only with those of the same
            label, so each stratum has a baseline hazard of its own.
        offset: Added to the scores. A scalar, or one entry for each row.

    >>> phi = cox([[1.0], [2.0], [3.0]], time=[5, 7, 9], event=[1, 1, 0])
    >>> round(float(phi([0.0])), 3)  # log 3 + log 2
    1.792
    """
    if not isinstance(ties, str) or ties not in ("efron", "breslow"):
        raise ValueError(f"ties must be 'efron' or 'breslow', but it is {ties!r}.")
    data = Data(A, sample_weight)
    time, event = data.per_row(time, "time"), data.per_row(event, "event")
    time, event, weights = (_on_host(array) for array in (time, event, data.weights))
    data.require(lambda: (time >= 0).all(), time, "time must not be negative.")
    message = "event must be 1 for an event and 0 for a censored row, and nothing else."
    data.require(lambda: ((event == 0) | (event == 1)).all(), event, message)
    message = "event marks no event in any row of positive weight, so there is nothing to fit."
    data.require(lambda: ((event == 1) & (weights > 0)).any(), (event, weights), message)
    keys, levels = None, None
    if strata is not None:
        if isinstance(A, LinearMap) and getattr(strata, "shape", None) == A.rows:
            strata = strata.ravel() if A.rows[1:] else strata
        keys, levels = keyed(strata)
        keys = data.per_row(keys, "strata")
        data.require(lambda: (keys == keys).all(), keys, "strata must not hold NaN.")
    offset = None if offset is None else _on_host(data.offset(offset))
    phi = data.loss(Cox.of(time, event, weights, ties == "efron", keys, offset), l2, False)
    cohort = Cohort(time.astype(namespace(time).result_type(float)), offset, keys, bool(levels))
    return replace(phi, cohort=cohort).named(data.names._replace(strata=levels))


def _on_host(array: Array) -> Array:
    """NumPy sorts a known vector without compiling anything."""
    return jax.device_get(array) if readable(array) else array
