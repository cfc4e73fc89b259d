"""The baseline hazard of a Cox fit, and the survival curves that follow from it.

Hazards are held as logarithms until a row's score has been added, since the baseline alone may be
beyond the range of floats when the scores are far from zero.
"""

from dataclasses import replace
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._arrays import Array, is_concrete
from pdncg_jax._compat import entry_point
from pdncg_jax._losses.cox import Cohort
from pdncg_jax._losses.linear import LinearLoss
from pdncg_jax._losses.segments import firsts, running
from pdncg_jax._losses.strata import keys_among
from pdncg_jax._losses.survival import Cox
from pdncg_jax._matrices.inputs import as_real, require_finite
from pdncg_jax._programs import bounded_jit


@entry_point
def baseline_hazard(phi: LinearLoss, x: Any, times: Any, *, stratum: Any = None) -> jax.Array:
    """The cumulative hazard at `times` of a row whose columns and offset are all zero.

    It is Breslow's estimate, whichever `ties` the loss has: the sum, over the events `i` of the
    stratum up to and including each time, of `w[i] / sum((w * exp(z))[time >= time[i]])`.

    Args:
        phi: The `cox` loss of the rows that were fitted.
        x: The coefficients, or a stack of them such as `path` gives.
        times: A time or an array of them, in any order.
        stratum: One label. It is needed if the loss has strata.

    Returns:
        An array with the axes of any stack, and then those of `times`.

    >>> from pdncg_jax import cox
    >>> phi = cox([[1.0], [2.0], [3.0], [4.0]], time=[5, 6, 7, 9], event=[1, 0, 1, 0])
    >>> baseline_hazard(phi, jnp.zeros(1), [4, 5, 8]).round(3).tolist()  # 1/4, then 1/2 more
    [0.0, 0.25, 0.75]
    """
    keys = _keys(phi, None if stratum is None else [stratum], "stratum")
    logs, times = _log_baselines(phi, x, keys, times)
    return jnp.exp(logs).reshape(logs.shape[:-2] + times)


@entry_point
def survival_curves(
    phi: LinearLoss, x: Any, times: Any, A: Any = None, *, strata: Any = None, offset: Any = None
) -> jax.Array:
    """The chance that each row of `A` has had no event by each of `times`.

    It is `exp(-H * exp(A @ x + offset))`, where `H` is the `baseline_hazard` of the row's stratum.

    Args:
        phi, x, times: As for `baseline_hazard`.
        A: The rows, in any form that `predict` takes. By default they are the loss's own, with
            their own strata and offset.
        strata: A label for each row of `A`, or one for all. It is needed if the loss has strata.
        offset: A scalar, or one entry for each row of `A`. It is needed if the loss has one.

    Returns:
        An array with the axes of any stack, then one for the rows, and then those of `times`.

    >>> from pdncg_jax import cox
    >>> phi = cox([[0.0], [0.0]], time=[5, 9], event=[1, 0])
    >>> survival_curves(phi, jnp.ones(1), [4, 5], [[0.0], [1.0]]).round(3).tolist()
    [[1.0, 0.607], [1.0, 0.257]]
    """
    cohort = _cohort(phi)
    keys = cohort.keys if A is None and strata is None else _keys(phi, strata, "strata")
    if offset is None and cohort.offset is not None and A is not None:
        raise TypeError("The loss has an offset, so the rows of A need an offset too. It may be 0.")
    offset = cohort.offset if offset is None else as_real(offset, "offset")
    z = _scores(phi, x, A)
    for name, given in (("strata", keys), ("offset", offset)):
        if given is not None and given.shape not in ((), z.shape[-1:]):
            raise ValueError(
                f"{name} has shape {given.shape}, but it must be one value, or have shape "
                f"{z.shape[-1:]}, with one entry for each row of A."
            )
    if offset is not None:
        require_finite(offset, "offset")
        z = z + offset.astype(z.dtype)
    logs, times = _log_baselines(phi, x, keys, times)
    # Survival has long reached zero at this limit, beyond which derivatives would be NaN.
    return jnp.exp(-jnp.exp(jnp.minimum(logs + z[..., None], 10))).reshape(z.shape + times)


def _cohort(phi: Any) -> Cohort:
    if not isinstance(phi, LinearLoss) or phi.cohort is None:
        raise TypeError("phi must be a loss that cox returned, since only that has a hazard.")
    return phi.cohort


def _keys(phi: LinearLoss, labels: Any, name: str) -> Array | None:
    cohort = _cohort(phi)
    if cohort.keys is None:
        if labels is not None:
            raise TypeError(f"{name} was given, but the loss has no strata.")
        return None
    if labels is None:
        raise TypeError(f"The loss has strata, each with a hazard of its own, so pass {name}.")
    if cohort.coded and phi.names is None:
        raise TypeError(
            "A loss that has passed through JAX as a pytree keeps the labels of its strata only if "
            "they are small integers. Use the loss as it was built."
        )
    return keys_among(labels, cohort.keys, phi.names.strata if phi.names else None)


def _scores(phi: LinearLoss, x: Any, A: Any) -> Array:
    """With one axis for the rows, whatever shape an operator gives them."""
    z, x = phi.predict(x, A), jnp.asarray(x)
    if jnp.iscomplexobj(z):
        raise TypeError("x must be real in Cox's model, but it is complex.")
    depth = max(x.ndim - len(phi.shape), 0)
    return z.reshape(*z.shape[:depth], prod(z.shape[depth:]))


def _log_baselines(
    phi: LinearLoss, x: Any, keys: Array | None, times: Any
) -> tuple[Array, tuple[int, ...]]:
    """With an axis for the `keys` and one for the flat `times`, whose shape comes too."""
    times, z, cohort = as_real(times, "times"), _scores(phi, x, None), phi.cohort
    if is_concrete(times) and np.isnan(times).any():
        raise ValueError("times must not hold NaN.")
    own = np.zeros(z.shape[-1], np.int32) if keys is None else cohort.keys
    keys = np.zeros(1, np.int32) if keys is None else keys.ravel()
    rows = replace(phi.rows, offset=cohort.offset).astype(z.dtype)
    flat = times.ravel().astype(cohort.time.dtype if is_concrete(times) else float)
    logs = _looked_up(rows, z.reshape(-1, z.shape[-1]), (own, cohort.time), (keys, flat), phi.valid)
    return logs.reshape(z.shape[:-1] + logs.shape[1:]), times.shape


@bounded_jit()
def _looked_up(
    rows: Cox, stack: Array, own: tuple[Array, Array], asked: tuple[Array, Array], valid: Array
) -> Array:
    """For each member of a `stack` of scores, each key and each time. Bad values give NaN."""
    order = jnp.lexsort(own[::-1])
    keys, time = own[0][order], own[1][order]
    starts, ends = (jnp.searchsorted(keys, asked[0], side)[:, None] for side in ("left", "right"))
    passed = _count_up_to(time, asked[1], starts, ends)
    known = valid & (ends > starts) & ~jnp.isnan(asked[1])

    def logs(z: Array) -> Array:
        totals = running(jnp.logaddexp, rows.log_hazards(z)[order], firsts(keys))
        return jnp.where(known, jnp.where(passed > starts, totals[passed - 1], -jnp.inf), jnp.nan)

    return jax.vmap(logs)(stack)


def _count_up_to(time: Array, limits: Array, starts: Array, ends: Array) -> Array:
    """Where `time` first exceeds each limit, within each of its sorted runs, by bisection."""
    levels = len(time).bit_length()

    def advance(level: Array, place: Array) -> Array:
        further = place + (1 << (levels - 1 - level)).astype(place.dtype)
        return jnp.where((further <= ends) & (time[further - 1] <= limits), further, place)

    return lax.fori_loop(0, levels, advance, jnp.broadcast_to(starts, (len(starts), len(limits))))
