"""Cox's negative log partial likelihood, as a function of the scores.

Rows fall into cells, which are numbered from the latest time to the earliest. At each time the
censored rows have one cell and the events have the next, so an event's risk set is its own cell
and all before it. Every sum of exponentials is held relative to its largest term.

The derivatives describe a flow. Each event's weight enters at its cell and moves towards cell 0,
and each cell absorbs its share of the risk. What a row absorbs is its expected count of events.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._arrays import Array, namespace, pytree
from pdncg_jax._losses.rows import Rows, entropy, nonzero, softplus


class _Risks(NamedTuple):
    within: Array  # each row's score, less the largest of its cell
    terms: Array  # each row's risk, relative to that largest
    totals: Array  # of the terms of each cell
    odds: Array  # for each cell: the logarithm of the risk before it over its own


class _Flow(NamedTuple):
    parts: Array  # each row's share of its cell's risk
    absorbs: Array  # the share that each cell takes of what arrives
    passes: Array  # one less that
    arriving: Array  # at each cell, from the events of later cells
    kept: Array  # of each event's weight, by its own cell
    sent: Array  # the rest


@pytree
class Cox(Rows):
    weights: Array
    cells: Array
    events: Array  # the mean weight of its cell for an event, and 0 for a censored row
    discounts: Array  # the logarithm of the share of its own cell that is in an event's risk set
    tied: Array  # 1 for an event that shares its cell. A lone one's own terms would cancel.
    constant: Array

    indices = ("cells",)
    coupled = estimated = shift_invariant = True

    @classmethod
    def of(cls, time: Array, event: Array, weights: Array, efron: bool) -> "Cox":
        xp, count = namespace(time, event, weights), len(time)
        weights = xp.broadcast_to(weights, (count,)).astype(xp.result_type(float))
        event = (event != 0) & (weights > 0)
        order = xp.lexsort((~event, time))[::-1]
        places, t, e = xp.argsort(order), xp.asarray(time)[order], event[order]
        steps = xp.pad((t[1:] != t[:-1]) | (e[1:] != e[:-1]), (1, 0))
        cells = xp.cumsum(steps, dtype=np.int32)[places]

        sizes = _by_cell(xp.ones_like(weights), cells)
        left = xp.cumsum(sizes.astype(np.int32))[cells] - places  # in its cell, from this row on
        events = xp.where(event, _by_cell(weights, cells)[cells] / sizes[cells], 0)
        discounts = xp.log(xp.where(event & efron, left / sizes[cells], 1))
        tied = event & (sizes[cells] > 1)
        constant = xp.sum(events * xp.where(tied, discounts, xp.log(xp.where(event, weights, 1))))
        at_risk = cells <= xp.max(xp.where(event, cells, 0))
        return cls(xp.where(at_risk, weights, 0), cells, events, discounts, tied, constant)

    def __call__(self, z: Array) -> Array:
        within, _, totals, odds = self._risks(z)
        tied_terms = self.events * jnp.log(nonzero(totals))[self.cells] - self.weights * within
        others = self.events * softplus(odds[self.cells] - self.discounts)
        return jnp.sum(others + jnp.where(self.tied > 0, tied_terms, 0)) + self.constant

    def curvature(self, z: Array, bend: Any) -> Array:
        """At least the Hessian's diagonal. It vanishes where a row dominates its own risk set."""
        flow, cells = self._flow(z), self.cells
        passing = flow.absorbs * flow.arriving
        absorbed = passing + _by_cell(flow.kept, cells)
        spread = passing + _by_cell(flow.kept * flow.sent / nonzero(self.events), cells)
        return flow.parts * ((1 - flow.parts) * absorbed[cells] + flow.parts * spread[cells])

    def divergence(self, z: Array, shift: Array) -> Array:
        """An upper bound, from one flow that absorbs `shift` more in each row.

        The conjugate is the least relative entropy of any such flow. Without Efron's discounts
        this one has the least.
        """
        flow, cells, limits = self._flow(z), self.cells, jnp.finfo(z.dtype)
        size = jnp.sum(jnp.abs(shift)) + jnp.sum(flow.sent) + self.tied @ self.events
        noise, depth = 64 * limits.eps * size, jnp.ptp(self._counted(z))

        def cost(mass: Array, rise: Array) -> Array:
            rise = jnp.where(mass + rise >= -noise, jnp.maximum(rise, -mass), rise)
            return jnp.sum(entropy(mass, rise, depth))

        gains = _by_cell(shift, cells)
        more = jnp.cumsum(gains)  # arrives at each cell
        arriving = jnp.maximum(flow.arriving + more, 0)
        taken, passed = (
            jnp.maximum(share * arriving, limits.tiny**0.5) for share in (flow.absorbs, flow.passes)
        )
        # What a cell must absorb beyond its share is drawn from each stream by its size.
        turned = gains - flow.absorbs * more
        kept, sent = _by_cell(flow.kept, cells), _by_cell(flow.sent, cells)
        rate = turned / jnp.where(turned > 0, passed + sent, taken + kept)
        through = rate * jnp.where(turned > 0, passed, taken)
        drawn = rate[cells] * jnp.where(turned[cells] > 0, flow.sent, flow.kept)
        absorbed = jnp.maximum(taken + kept + turned, 0)[cells]
        total = cost(
            jnp.concatenate([taken, passed, flow.kept, flow.sent, flow.parts * absorbed]),
            jnp.concatenate([through, -through, drawn, -drawn, shift - flow.parts * gains[cells]]),
        )
        feasible = jnp.all(flow.arriving + more >= -noise) & (abs(more[-1]) <= noise)
        return jnp.where(feasible, total, jnp.inf)

    def _risks(self, z: Array) -> _Risks:
        counted, lowest = self.weights > 0, jnp.finfo(z.dtype).min / 4
        tops = jnp.full_like(z, lowest)
        tops = tops.at[self.cells].max(jnp.where(counted, lax.stop_gradient(z), lowest))
        within = jnp.where(counted, z - tops[self.cells], 0)
        terms = self.weights * jnp.exp(within)
        totals, peaks = _by_cell(terms, self.cells), lax.cummax(tops)
        before = jnp.pad(peaks[:-1], (1, 0), constant_values=lowest)
        change = jnp.exp(-abs(tops - before))
        rises = tops > before
        earlier = _carried(jnp.where(rises, change, 1), totals * jnp.where(rises, 1, change))
        odds = jnp.log(nonzero(earlier) / nonzero(totals)) + (before - tops)
        return _Risks(within, terms, totals, odds)

    def _flow(self, z: Array) -> _Flow:
        _, terms, totals, odds = self._risks(z)
        log_odds = odds[self.cells] - self.discounts
        kept, sent = (self.events * jax.nn.sigmoid(sign * log_odds) for sign in (-1, 1))
        absorbs, passes = jax.nn.sigmoid(-odds), jax.nn.sigmoid(odds)
        arriving = _carried(passes[::-1], _by_cell(sent, self.cells)[::-1])[::-1]
        return _Flow(terms / nonzero(totals)[self.cells], absorbs, passes, arriving, kept, sent)


def _by_cell(values: Array, cells: Array) -> Array:
    if namespace(values, cells) is np:
        return np.bincount(cells, values, len(cells))
    return jnp.zeros_like(values).at[cells].add(values, mode="promise_in_bounds")


def _carried(factors: Array, terms: Array) -> Array:
    """`s[0] = 0` and `s[i + 1] = factors[i] * s[i] + terms[i]`."""

    def in_turn(factors: Array, terms: Array) -> Array:
        zero = jnp.zeros((), terms.dtype)
        return lax.scan(lambda s, pair: (pair[0] * s + pair[1], s), zero, (factors, terms))[1]

    def in_parallel(factors: Array, terms: Array) -> Array:
        sums = lax.associative_scan(
            lambda a, b: (a[0] * b[0], b[0] * a[1] + b[1]), (factors, terms)
        )
        return jnp.pad(sums[1][:-1], (1, 0))

    return (in_turn if jax.default_backend() == "cpu" else in_parallel)(factors, terms)
