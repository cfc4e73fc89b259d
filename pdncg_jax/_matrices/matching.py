"""Clusters of correlated sparse columns, found in arrays of fixed size by repeated matching.

`clusters.py` does the same job with SciPy for a matrix on the host.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._arrays import Array

LONGEST_ROW = 64  # the typical length, in entries, up to which clusters are sought
LINKS = 16  # the partners that each column remembers
ROUNDS = 10
WEAKEST = 0.03  # the least correlation that joins two clusters


def cluster(over_pairs: Callable[..., Any], diagonal: Array, width: int) -> tuple[Array, Array]:
    """The members `(width, count)` and Gram blocks `(width, width, count)` of the clusters.

    `over_pairs(add, start)` folds over the terms of half of the Gram matrix, and stacks the
    results of the blocks of rows. The member `len(diagonal)` marks an empty place.
    """
    size = len(diagonal)
    count = -(-size // 2) if width == 2 else -(-2 * size // width)
    places = _packed(*_matched(*_links(over_pairs, diagonal), width), width)
    block, slot = jnp.divmod(places, width)
    members = jnp.full((width, count), size, np.int32)

    def add(total: jax.Array, i: Array, j: Array, terms: Array) -> Array:
        return total.at[slot[i], slot[j], block[i]].add(jnp.where(block[i] == block[j], terms, 0))

    half = over_pairs(add, jnp.zeros((width, width, count), diagonal.dtype)).sum(axis=0)
    return members.at[slot, block].set(jnp.arange(size, dtype=np.int32)), half + half.swapaxes(0, 1)


def _links(over_pairs: Callable[..., Any], diagonal: Array) -> tuple[Array, Array]:
    """Each column's partners and its correlations with them.

    Partners that share a slot are merged under the name of the one with the largest term.
    """
    size, unit = len(diagonal), jnp.where(diagonal > 0, lax.rsqrt(diagonal), 0)
    grades = (2**31 - 1) // size - 1

    def add(total: tuple[jax.Array, ...], i: Array, j: Array, terms: Array) -> tuple[Array, Array]:
        terms = jnp.where(i == j, 0, terms * unit[i] * unit[j]).astype(np.float32)
        i, j, terms = jnp.stack([i, j]), jnp.stack([j, i]), jnp.stack([terms, terms])
        grade = jnp.ceil(jnp.minimum(abs(terms), 1) * min(grades, 2**16)).astype(np.int32)
        at = i * LINKS + j % LINKS
        return total[0].at[at].add(terms), total[1].at[at].max(grade * size + j)

    start = jnp.zeros(size * LINKS, np.float32), jnp.zeros(size * LINKS, np.int32)
    sums, named = over_pairs(add, start)
    return (named.max(axis=0) % size).reshape(size, -1), abs(sums.sum(axis=0)).reshape(size, -1)


def _matched(partners: Array, strengths: Array, width: int) -> tuple[Array, Array, Array]:
    """Join the clusters that are each other's strongest link, again and again.

    Gives each column's cluster and place in it, and the size of the cluster of each label.
    """
    index = jnp.arange(len(partners), dtype=np.int32)
    scrambled = (index[:, None] + partners).astype(np.uint32) * np.uint32(0x9E3779B9)
    strengths *= 1 + (scrambled >> 16).astype(np.float32) / 2**23  # a band is all ties

    def join(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        labels, slots, sizes = state
        theirs = labels[partners]
        fit = (theirs != labels[:, None]) & (sizes[theirs] + sizes[labels, None] <= width)
        usable = jnp.where(fit & (strengths > WEAKEST), strengths, 0)
        best, wish = usable.max(axis=1), theirs[index, usable.argmax(axis=1)]
        leading = (best > 0) & (best == jnp.zeros_like(best).at[labels].max(best)[labels])
        choice = jnp.full_like(index, -1).at[labels].max(jnp.where(leading, wish, -1))
        mutual = (choice >= 0) & (choice[choice] == index)
        absorbed, gain = mutual & (choice < index), jnp.where(mutual, sizes[choice], 0)
        moved = absorbed[labels]
        slots += jnp.where(moved, gain[labels], 0)
        return jnp.where(moved, choice[labels], labels), slots, jnp.where(absorbed, 0, sizes + gain)

    return lax.fori_loop(0, ROUNDS, join, (index, jnp.zeros_like(index), jnp.ones_like(index)))


def _packed(labels: Array, slots: Array, sizes: Array, width: int) -> Array:
    """Clusters padded to powers of two and laid out largest first never straddle two blocks."""
    rooms = (width >> np.arange(width.bit_length(), dtype=np.int32))[:, None]
    taken = jnp.where((sizes <= rooms) & (2 * sizes > rooms), rooms, 0)
    offsets = jnp.cumsum(taken.ravel(), dtype=np.int32).reshape(taken.shape) - taken
    return jnp.where(taken > 0, offsets, 0).sum(axis=0, dtype=np.int32)[labels] + slots
