"""Sums and running totals over the parts of a vector."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._arrays import Array, namespace


def sums(values: Array, parts: Array) -> Array:
    """The sum of each part. There may be as many parts as entries."""
    if namespace(values, parts) is np:
        return np.bincount(parts, values, len(parts))
    return jnp.zeros_like(values).at[parts].add(values, mode="promise_in_bounds")


def largest(values: Array, parts: Array) -> Array:
    """The largest value of each part, or the least of all for a part that is empty."""
    if namespace(values, parts) is np:
        found = np.full_like(values, values.min())
        np.maximum.at(found, parts, values)
        return found
    return jnp.full_like(values, values.min()).at[parts].max(values, mode="promise_in_bounds")


def firsts(labels: Array) -> Array:
    """Where each run of equal labels starts."""
    return namespace(labels).pad(labels[1:] != labels[:-1], (1, 0), constant_values=True)


def running(combine: Callable[[Array, Array], Array], values: Array, starts: Array) -> Array:
    """The values combined up to and including each, afresh from each of the `starts`."""

    def step(before: Array, entry: tuple[Array, Array]) -> Array:
        return jnp.where(entry[1], entry[0], combine(before, entry[0]))

    if jax.default_backend() == "cpu":
        return lax.scan(lambda s, entry: (step(s, entry),) * 2, values[0], (values, starts))[1]
    return lax.associative_scan(lambda a, b: (step(a[0], b), a[1] | b[1]), (values, starts))[0]


def carried(factors: Array, terms: Array) -> Array:
    """`s[0] = 0` and `s[i + 1] = factors[i] * s[i] + terms[i]`."""

    def in_turn(factors: Array, terms: Array) -> Array:
        zero = jnp.zeros((), terms.dtype)
        return lax.scan(lambda s, pair: (pair[0] * s + pair[1], s), zero, (factors, terms))[1]

    def in_parallel(factors: Array, terms: Array) -> Array:
        totals = lax.associative_scan(
            lambda a, b: (a[0] * b[0], b[0] * a[1] + b[1]), (factors, terms)
        )
        return jnp.pad(totals[1][:-1], (1, 0))

    return (in_turn if jax.default_backend() == "cpu" else in_parallel)(factors, terms)
