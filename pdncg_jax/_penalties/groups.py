"""The penalties as users name them, before they meet `x0` and `tau`."""

from collections.abc import Callable
from math import prod
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from pdncg_jax._arrays import Array, Flag, is_concrete, namespace, pytree
from pdncg_jax._matrices.inputs import as_real
from pdncg_jax._penalties.norms import L1, Groups, Penalty, scaled_weights
from pdncg_jax._tracing.layout import Layout, named_leaves

# Gives tau, checked and flat: for each entry of a layout, or with None for each coordinate of x.
Weigh = Callable[[Layout | None], Array]


def moduli(tau: Array, layout: Layout) -> Penalty:
    """The l1 norm, in which the two coordinates of a complex entry are a group."""
    if not layout.complex:
        return L1(tau)
    labels = layout.entries
    return Groups(tau, labels, (1 / np.bincount(labels)[labels]).astype(layout.dtype))


class PenaltySpec:
    """A penalty, to pass as `penalty=`. All of its attributes are private."""

    takes_complex: ClassVar[bool] = False

    def bind(self, weigh: Weigh, layout: Layout, intercepts: int) -> tuple[Penalty, Flag]:
        """The penalty on a flat `x`, and whether its traced values are valid.

        The last `intercepts` coordinates are not penalised.
        """
        raise NotImplementedError


@pytree
class GroupNorm(PenaltySpec):
    groups: Any
    weights: Array | None

    takes_complex: ClassVar[bool] = True

    def bind(self, weigh: Weigh, layout: Layout, intercepts: int) -> tuple[Penalty, Flag]:
        tau, size = weigh(None), layout.size - intercepts
        given = self._labels(layout, intercepts)
        xp, valid = namespace(given), np.True_
        sizing = {"size": size} if xp is jnp else {}
        _, first, labels, counts = xp.unique(given, True, True, True, **sizing)
        strengths = namespace(tau, labels).asarray(tau[:size])
        uniform = (strengths == strengths[first[labels]]).all()
        if is_concrete(uniform) and not uniform:
            raise ValueError("tau must be the same for all coordinates of a group, but it varies.")
        if self.weights is not None:
            found = labels.max() + 1
            if is_concrete(found) and found != len(self.weights):
                raise ValueError(
                    f"weights has {len(self.weights)} entries, but there are {found} groups."
                )
            weights = namespace(self.weights, labels).asarray(self.weights, layout.dtype)
            valid = (found == len(weights)) & (weights >= 0).all()
            strengths = scaled_weights(weights[labels], strengths)
        parts = 2 if layout.complex else 1  # of an intercept, which are one group
        labels = xp.concatenate(
            [labels, size + np.tile(np.arange(intercepts // parts), parts)]
        ).astype(np.int32)
        share = xp.pad(1 / counts[labels[:size]], (0, intercepts), constant_values=1 / parts)
        tau = namespace(strengths).pad(strengths, (0, intercepts))
        return Groups(tau, labels, share.astype(layout.dtype)), valid & uniform

    def _labels(self, layout: Layout, intercepts: int) -> Array:
        """The labels of the penalised coordinates. An intercept's may be given or left out."""
        size, leaves = layout.size - intercepts, jax.tree.leaves(self.groups)
        for seen in (layout, layout.without_intercepts(intercepts)):
            if len(leaves) == 1 and leaves[0].shape == (sum(map(prod, seen.shapes)),):
                flat = np.asarray(leaves[0]) if is_concrete(leaves) else leaves[0]
                return (flat[seen.entries] if layout.complex else flat)[:size]
        return layout.coefficients(self.groups, "groups", intercepts, jnp.result_type(int))


@pytree
class SparseGroup(GroupNorm):
    l1_ratio: Array
    takes_complex = False

    def bind(self, weigh: Weigh, layout: Layout, intercepts: int) -> tuple[Penalty, Flag]:
        """A group that has no weight of its own is split into single coordinates."""
        tau, ratio = weigh(None), namespace(self.l1_ratio).asarray(self.l1_ratio, layout.dtype)
        same, uniform = GroupNorm(self.groups, None).bind(lambda _: tau, layout, intercepts)
        ones = np.ones(layout.size, layout.dtype)
        groups: Any
        groups, valid = GroupNorm.bind(self, lambda _: ones, layout, intercepts)
        weight = scaled_weights(groups.tau, 1 - ratio)
        xp, split, places = namespace(weight, groups.labels), weight == 0, np.arange(layout.size)
        first = _first_members(groups.labels)
        labels = xp.where(split, places, first).astype(np.int32)
        tau = scaled_weights(xp.where(split, ratio, weight), same.tau)
        l1_share = xp.where(split, 0, ratio / xp.where(split, 1, weight))
        penalty = Groups(tau, labels, xp.where(split, 1, groups.share), None, l1_share)
        return penalty, valid & uniform & (ratio >= 0) & (ratio <= 1)


def _first_members(labels: Array) -> Array:
    """For each coordinate, the first of its group."""
    places = np.arange(len(labels), dtype=np.int32)
    if namespace(labels) is jnp:
        return jax.ops.segment_min(places, labels, len(labels))[labels]
    first = np.full(len(labels), len(labels), np.int32)
    np.minimum.at(first, labels, places)
    return first[labels]


def group_norm(groups: Any, weights: Any = None) -> PenaltySpec:
    """The penalty `sum(weights[g] * |x[groups == g]|_2)`, which makes whole groups exactly zero.

    Args:
        groups: An integer label for each coordinate, in an array or pytree that broadcasts to
            `x0`. For the multi-task lasso, `np.arange(m)[:, None]` makes each row a group.
        weights: One for each distinct label, in rising order of label. The default is 1.

    >>> from pdncg_jax import pdncg
    >>> b = jnp.array([3.0, 4.0, 0.5])
    >>> phi = lambda x: jnp.sum((x - b) ** 2) / 2
    >>> pdncg(phi, jnp.zeros(3), 1.0, penalty=group_norm([0, 0, 1])).x.round(3).tolist()
    [2.4, 3.2, 0.0]
    """
    if isinstance(groups, list | tuple | range) and not any(
        hasattr(leaf, "shape") and leaf.shape for leaf in jax.tree.leaves(groups)
    ):
        try:
            groups = np.asarray(groups)
        except ValueError:
            raise ValueError(
                "groups must give each coordinate's label, not lists of members."
            ) from None
    names, leaves, structure = named_leaves(groups, "groups")
    if not leaves:
        raise TypeError(f"groups must hold integer labels, but it is {groups!r}.")
    leaves = list(map(as_real, leaves, names))
    for name, leaf in zip(names, leaves, strict=True):
        if leaf.dtype.kind not in "iu":
            raise TypeError(f"{name} must hold integer labels, but its type is {leaf.dtype}.")
    groups = structure.unflatten(leaves)
    if weights is not None:
        weights = as_real(weights, "weights")
        if weights.ndim != 1:
            raise ValueError(f"weights must be a vector, but it has shape {weights.shape}.")
        if is_concrete(weights) and not np.all(np.asarray(weights) >= 0):
            raise ValueError(f"weights must be numbers and not negative, but they are {weights}.")
    return GroupNorm(groups, weights)


def sparse_group(groups: Any, l1_ratio: Any = 0.5, weights: Any = None) -> PenaltySpec:
    """The penalty `l1_ratio * sum(abs(x)) + (1 - l1_ratio) * group_norm(groups, weights)`.

    It makes whole groups exactly zero, and also single coordinates of the groups that remain.

    Args:
        groups: As for `group_norm`.
        l1_ratio: The share of the l1 norm, from 0 to 1.
        weights: As for `group_norm`. They do not apply to the l1 norm.

    >>> from pdncg_jax import pdncg
    >>> b = jnp.array([4.0, 5.0, 0.5, 1.5])
    >>> phi = lambda x: jnp.sum((x - b) ** 2) / 2
    >>> pdncg(phi, jnp.zeros(4), 2.0, penalty=sparse_group([0, 0, 0, 1])).x.round(3).tolist()
    [2.4, 3.2, 0.0, 0.0]
    """
    ratio = as_real(l1_ratio, "l1_ratio")
    if ratio.shape or (is_concrete(ratio) and not 0 <= ratio <= 1):
        raise ValueError(f"l1_ratio must be a number from 0 to 1, but it is {l1_ratio}.")
    plain: Any = group_norm(groups, weights)
    return SparseGroup(plain.groups, plain.weights, ratio)
