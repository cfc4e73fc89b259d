"""The loss of the scores, evaluated between rounds with NumPy arrays in and out."""

from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from pdncg_jax._arrays import Array, along_rows, bucket, padded
from pdncg_jax._losses.model import row_curvature, unperturbed, value_and_slope
from pdncg_jax._losses.rows import Rows, Squares
from pdncg_jax._programs import bounded_jit


class Expansion(NamedTuple):
    z: np.ndarray
    value: Any
    slope: np.ndarray
    curvature: np.ndarray  # the diagonal of the Hessian in z


class Scores:
    """Any loss that is a sum over rows. Built-in ones are padded, so that sizes recur."""

    quadratic = False

    def __init__(self, rows: Any, count: int) -> None:
        self.count, self.user_defined = count, not isinstance(rows, Rows)
        self.length = count if self.user_defined else bucket(count, 4, 32)
        if not self.user_defined:
            rows = replace(rows, weights=np.broadcast_to(rows.weights, count))  # 0 in the padding
            rows = jax.tree.map(lambda a: padded(np.asarray(a), self.length) if a.ndim else a, rows)
        self.rows = jax.device_put(rows)

    def expand(self, z: np.ndarray) -> Expansion:
        value, slope, curvature = expand_rows(self.rows, padded(z, self.length), self.user_defined)
        return Expansion(z, np.asarray(value), self._cut(slope), self._cut(curvature))

    def bend(self, at: Expansion, dz: np.ndarray) -> np.ndarray:
        """The Hessian in z times `dz`."""
        if dz.ndim == 1:
            return at.curvature * dz
        z, dz = padded(at.z, self.length), padded(dz, self.length)
        return self._cut(bend_rows(self.rows, z, dz, self.user_defined))

    def divergence(self, at: Expansion, shift: np.ndarray) -> Array | None:
        if self.user_defined:
            return None
        z, shift = padded(at.z, self.length), padded(shift, self.length)
        return np.asarray(row_divergence(self.rows, z, shift))

    def _cut(self, array: Array) -> np.ndarray:
        return np.asarray(array)[: self.count]


class QuadraticScores(Scores):
    """A weighted sum of squares, which needs no compiled code.

    A built-in one is held as its targets. A user's one is held as its expansion at zero, since a
    row of no curvature may still have a slope. Where that value cancels, the function is called.
    """

    quadratic = True

    def __init__(self, rows: Any, zero: np.ndarray) -> None:
        self.user_defined, self.rows = not isinstance(rows, Squares), rows
        if self.user_defined:
            self._whole, self._places = Scores(rows, len(zero)), np.arange(len(zero))
            _, self.constant, self.terms, self.weights = self._whole.expand(zero)
        else:
            self.constant, self.terms = zero.dtype.type(0), np.asarray(rows.targets)
            self.weights = np.broadcast_to(along_rows(np.asarray(rows.weights), zero), zero.shape)

    def on_rows(self, rows: np.ndarray) -> tuple["QuadraticScores", Any]:
        """The loss when all other scores are zero, and their share of it if that is known."""
        part = copy(self)
        part.terms, part.weights = self.terms[rows], self.weights[rows]
        if self.user_defined:
            part._places = rows
            return part, 0.0
        others = self.weights * self.terms
        others[rows] = 0
        part.constant = inner(others, self.terms) / 2
        return part, part.constant

    def expand(self, z: np.ndarray) -> Expansion:
        if not self.user_defined:
            misfit = z - self.terms
            slope = self.weights * misfit
            return Expansion(z, self.constant + inner(slope, misfit) / 2, slope, self.weights)
        slope = self.terms + self.weights * z
        value = self.constant + inner(z, slope + self.terms) / 2
        if abs(value) < 0.01 * abs(self.constant):
            whole = np.zeros(self._whole.count, z.dtype)
            whole[self._places] = z
            value = self._whole.expand(whole).value
        return Expansion(z, value, slope, self.weights)

    def bend(self, at: Expansion, dz: np.ndarray) -> np.ndarray:
        return self.weights * dz

    def divergence(self, at: Expansion, shift: np.ndarray) -> Array | None:
        if self.user_defined:
            return None
        return inner(shift, shift / np.where(self.weights > 0, self.weights, 1)) / 2


def as_scores(rows: Any, zero: np.ndarray) -> Scores:
    if isinstance(rows, Squares) or (getattr(rows, "quadratic", False) and zero.ndim == 1):
        return QuadraticScores(rows, zero)
    return Scores(rows, len(zero))


def inner(a: np.ndarray, b: np.ndarray) -> Any:
    """A dot product that sums in float64 and wakes no BLAS threads."""
    if isinstance(a, jax.Array):  # it stays on its devices
        return np.asarray((a * b).sum())
    return np.einsum("i,i->", a.ravel(), b.ravel(), dtype=np.float64).astype(a.dtype)


@bounded_jit(static_argnames="user_defined")
def expand_rows(rows: Any, z: Array, user_defined: bool) -> tuple[Array, Array, Array]:
    (value, slope), linear = jax.linearize(lambda z: value_and_slope(rows, z, user_defined), z)
    if user_defined:
        value, slope = unperturbed(z, value, slope, lambda dz: linear(dz)[1])
    return value, slope, row_curvature(lambda dz: linear(dz)[1], z)


@bounded_jit(static_argnames="user_defined")
def bend_rows(rows: Any, z: Array, dz: Array, user_defined: bool) -> Array:
    return jax.jvp(lambda z: value_and_slope(rows, z, user_defined)[1], (z,), (dz,))[1]


@bounded_jit()
def row_divergence(rows: Rows, z: Array, shift: Array) -> Array:
    return rows.divergence(z, shift)
