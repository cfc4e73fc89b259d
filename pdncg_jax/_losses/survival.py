"""Cox's negative log partial likelihood, as a function of the scores.

Rows fall into cells, which are numbered from the latest time to the earliest. At each time the
censored rows have one cell and the events have the next, so an event's risk set is its own cell
and all before it. Every sum of exponentials is held relative to its largest term.
With strata, each has a run of such cells, and no sum or largest term reaches from one to another.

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
from pdncg_jax._losses.segments import carried, firsts, largest, running, sums


class _Risks(NamedTuple):
    within: Array  # each row's score, less the largest of its cell
    terms: Array  # each row's risk, relative to that largest
    totals: Array  # of the terms of each cell
    odds: Array  # for each cell: the logarithm of the risk before it over its own
    tops: Array  # the largest score of each cell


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
    strata: Array | None = None  # the number of each cell's stratum
    offset: Array | None = None

    indices = ("cells", "strata")
    coupled = estimated = shift_invariant = True

    @classmethod
    def of(
        cls,
        time: Array,
        event: Array,
        weights: Array,
        efron: bool,
        keys: Array | None,
        offset: Array | None,
    ) -> "Cox":
        """Rows of equal `keys` are in one stratum."""
        xp, count = namespace(time, event, weights, keys), len(time)
        weights = xp.broadcast_to(weights, (count,)).astype(xp.result_type(float))
        event = (event != 0) & (weights > 0)
        order = xp.lexsort((~event, time) if keys is None else (~event, time, keys))[::-1]
        places, t, e = xp.argsort(order), xp.asarray(time)[order], event[order]
        steps = xp.pad((t[1:] != t[:-1]) | (e[1:] != e[:-1]), (1, 0))
        if keys is not None:
            changes = firsts(xp.asarray(keys)[order]) & (np.arange(count) > 0)
            steps, strata = steps | changes, xp.cumsum(changes, dtype=np.int32)[places]
        cells = xp.cumsum(steps, dtype=np.int32)[places]

        sizes = sums(xp.ones_like(weights), cells)
        left = xp.cumsum(sizes.astype(np.int32))[cells] - places  # in its cell, from this row on
        events = xp.where(event, sums(weights, cells)[cells] / sizes[cells], 0)
        discounts = xp.log(xp.where(event & efron, left / sizes[cells], 1))
        tied = event & (sizes[cells] > 1)
        constant = xp.sum(events * xp.where(tied, discounts, xp.log(xp.where(event, weights, 1))))
        entered = xp.where(event, cells, -1)
        at_risk = cells <= (xp.max(entered) if keys is None else largest(entered, strata)[strata])
        weights = xp.where(at_risk, weights, 0)
        if offset is not None:
            offset = _levelled(offset, weights > 0, 0 * cells if keys is None else strata)
        numbers = None if keys is None else largest(strata, cells)
        return cls(weights, cells, events, discounts, tied, constant, numbers, offset)

    def __call__(self, z: Array) -> Array:
        within, _, totals, odds, _ = self._risks(z)
        tied_terms = self.events * jnp.log(nonzero(totals))[self.cells] - self.weights * within
        others = self.events * softplus(odds[self.cells] - self.discounts)
        return jnp.sum(others + jnp.where(self.tied > 0, tied_terms, 0)) + self.constant

    def curvature(self, z: Array, bend: Any) -> Array:
        """At least the Hessian's diagonal. It vanishes where a row dominates its own risk set."""
        flow, cells = self._flow(z), self.cells
        passing = flow.absorbs * flow.arriving
        absorbed = passing + sums(flow.kept, cells)
        spread = passing + sums(flow.kept * flow.sent / nonzero(self.events), cells)
        return flow.parts * ((1 - flow.parts) * absorbed[cells] + flow.parts * spread[cells])

    def divergence(self, z: Array, shift: Array) -> Array:
        """An upper bound, from one flow that absorbs `shift` more in each row.

        The conjugate is the least relative entropy of any such flow. Without Efron's discounts
        this one has the least.
        """
        flow, cells, limits = self._flow(z), self.cells, jnp.finfo(z.dtype)
        gains = sums(shift, cells)
        more, balanced, noise, depth = self._balance(self._scores(z), shift, flow, gains)

        def each(a: Array) -> Array:
            """For each of the streams whose cost is added up below."""
            return jnp.concatenate([a, a, a[cells], a[cells], a[cells]]) if a.ndim else a

        def cost(mass: Array, rise: Array) -> Array:
            rise = jnp.where(mass + rise >= -each(noise), jnp.maximum(rise, -mass), rise)
            return jnp.sum(entropy(mass, rise, each(depth)))

        arriving = jnp.maximum(flow.arriving + more, 0)
        taken, passed = (
            jnp.maximum(share * arriving, limits.tiny**0.5) for share in (flow.absorbs, flow.passes)
        )
        # What a cell must absorb beyond its share is drawn from each stream by its size.
        turned = gains - flow.absorbs * more
        kept, sent = sums(flow.kept, cells), sums(flow.sent, cells)
        rate = turned / jnp.where(turned > 0, passed + sent, taken + kept)
        through = rate * jnp.where(turned > 0, passed, taken)
        drawn = rate[cells] * jnp.where(turned[cells] > 0, flow.sent, flow.kept)
        absorbed = jnp.maximum(taken + kept + turned, 0)[cells]
        total = cost(
            jnp.concatenate([taken, passed, flow.kept, flow.sent, flow.parts * absorbed]),
            jnp.concatenate([through, -through, drawn, -drawn, shift - flow.parts * gains[cells]]),
        )
        feasible = jnp.all(flow.arriving + more >= -noise) & balanced
        return jnp.where(feasible, total, jnp.inf)

    def log_hazards(self, z: Array) -> Array:
        """The logarithm of what each row adds to Breslow's estimate of the baseline hazard."""
        _, _, totals, odds, tops = self._risks(z)
        risks = (tops + jnp.log(nonzero(totals)) + softplus(odds))[self.cells]
        lowest = jnp.finfo(z.dtype).min / 4
        return jnp.where(self.events > 0, jnp.log(nonzero(self.events)) - risks, lowest)

    def _balance(self, z: Array, shift: Array, flow: _Flow, gains: Array) -> tuple[Any, ...]:
        """What more arrives at each cell if they absorb these `gains`, and whether they cancel.

        Also the rounding of both, and the range of the scores. With strata, those two are given
        for each cell, and are its stratum's.
        """
        size: Array
        noise: Array
        limits = jnp.finfo(z.dtype)
        if self.strata is None:
            size = jnp.sum(jnp.abs(shift)) + jnp.sum(flow.sent) + self.tied @ self.events
            more, noise = jnp.cumsum(gains), 64 * limits.eps * size
            return more, abs(more[-1]) <= noise, noise, jnp.ptp(z)
        strata, counted = self.strata[self.cells], self.weights > 0
        size = sums(jnp.abs(shift) + flow.sent + self.tied * self.events, strata)
        noise = jnp.asarray(64 * limits.eps * size + limits.tiny**0.5)
        high, low = (s * largest(jnp.where(counted, s * z, -jnp.inf), strata) for s in (1, -1))
        return (
            running(jnp.add, gains, firsts(self.strata)),
            jnp.all(jnp.abs(sums(shift, strata)) <= noise),
            noise[self.strata],
            jnp.maximum(high - low, 0)[self.strata],
        )

    def _risks(self, z: Array) -> _Risks:
        counted, lowest = self.weights > 0, jnp.finfo(z.dtype).min / 4
        z = z if self.offset is None else z + self.offset
        tops = jnp.full_like(z, lowest)
        tops = tops.at[self.cells].max(jnp.where(counted, lax.stop_gradient(z), lowest))
        within = jnp.where(counted, z - tops[self.cells], 0)
        terms = self.weights * jnp.exp(within)
        totals, starts = sums(terms, self.cells), None
        if self.strata is None:
            before = jnp.pad(lax.cummax(tops)[:-1], (1, 0), constant_values=lowest)
        else:
            starts = firsts(self.strata)
            before = jnp.where(starts, lowest, jnp.roll(running(jnp.maximum, tops, starts), 1))
        change = jnp.exp(-abs(tops - before))
        rises = tops > before
        steps = jnp.where(rises, change, 1), totals * jnp.where(rises, 1, change)
        if starts is not None:  # the last cell of a stratum hands nothing on
            steps = jax.tree.map(lambda part: jnp.where(jnp.roll(starts, -1), 0, part), steps)
        earlier = carried(*steps)
        odds = jnp.log(nonzero(earlier) / nonzero(totals)) + (before - tops)
        return _Risks(within, terms, totals, odds, tops)

    def _flow(self, z: Array) -> _Flow:
        _, terms, totals, odds, _ = self._risks(z)
        log_odds = odds[self.cells] - self.discounts
        kept, sent = (self.events * jax.nn.sigmoid(sign * log_odds) for sign in (-1, 1))
        absorbs, passes = jax.nn.sigmoid(-odds), jax.nn.sigmoid(odds)
        arriving = carried(passes[::-1], sums(sent, self.cells)[::-1])[::-1]
        return _Flow(terms / nonzero(totals)[self.cells], absorbs, passes, arriving, kept, sent)


def _levelled(offset: Array, counted: Array, strata: Array) -> Array:
    """Less any level that the rows of a stratum share, which would round the scores away."""
    xp = namespace(offset, counted, strata)
    offset = xp.broadcast_to(offset, counted.shape).astype(xp.result_type(float))
    fixed = offset if xp is np else lax.stop_gradient(offset)
    high, low = (s * largest(xp.where(counted, s * fixed, -np.inf), strata) for s in (1, -1))
    return xp.where(counted, offset - xp.minimum(xp.maximum(low, 0), high)[strata], 0)
