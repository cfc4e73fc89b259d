"""Turns a drawn problem into one with complex unknowns, a concave penalty or constraints."""

from typing import TYPE_CHECKING

import numpy as np

from benchmarks.fuzz.data import Dice
from benchmarks.fuzz.rewritten import coarse

if TYPE_CHECKING:
    from benchmarks.fuzz.cases import Case

CONSTRAINTS = 4  # always, so that problems share their compiled code


def make_complex(dice: Dice, case: "Case") -> None:
    """The case stays real: each row and column becomes a real part and an imaginary one."""
    rows, columns = case.A.shape
    order, turns = dice.rng.permutation(rows), np.array([1, 1j, -1, -1j])
    A = (case.A + 1j * case.A[order]) * dice.rng.choice(turns, columns)
    if case.intercept:
        A[:, -1] = 1
    b = (case.b + 1j * case.b[order]) * (1 + 0.5j)
    x0 = case.x0 * dice.rng.choice(turns, columns)
    pairs = np.kron(A.real, np.eye(2)) + np.kron(A.imag, [[0, -1], [1, 0]])
    case.A, case.b, case.x0 = (
        a.astype(case.A.dtype) for a in (pairs, real_pairs(b), real_pairs(x0))
    )
    groups = np.arange(columns) if case.groups is None else case.groups
    case.weights, case.l2, case.tau, case.groups = (
        a.repeat(2) for a in (case.weights, case.l2, case.tau, groups)
    )


def real_pairs(z: np.ndarray) -> np.ndarray:
    return np.column_stack([z.real, z.imag]).ravel()


def make_concave(dice: Dice, case: "Case") -> None:
    """The penalty bends among the coefficients only if the loss's curvature is near one."""
    least, real = 2.0 * (case.form.penalty == "scad"), case.A.dtype.type
    gammas = {"usual": 3.5, "sharp": least + dice.power(-2, 0), "mild": 2 + dice.power(1, 4)}
    case.gamma = float(real(gammas[dice.pick("gamma", usual=3, sharp=1, mild=1)]))
    if not dice.happens("unscaled", 0.15):
        factor = 1 / _power_of_two(np.median(case.weights @ case.A.astype(float) ** 2))
        case.weights, case.l2, case.tau = (
            a * real(factor) for a in (case.weights, case.l2, case.tau)
        )
        case.constant *= float(factor)


def constrain(dice: Dice, case: "Case", sizes: np.ndarray) -> None:
    """Constraints that a point inside the bounds meets exactly, or that plainly cannot be met.

    The entries have so few digits that `C @ point` is exact, and so is any dependence of the rows.
    """
    rng, count, grain = dice.rng, len(sizes), _power_of_two(sizes)
    whole = rng.integers(-3, 4, (CONSTRAINTS, count))
    kinds = {
        "whole": whole,
        "sum": np.ones((1, count)),
        "sparse": whole * (rng.random(whole.shape) < 2 / count),
        "ties": np.subtract(*np.eye(count)[rng.integers(0, count, (2, CONSTRAINTS))]),
        "close": whole[:1] + whole / 2 ** rng.integers(2, 4 if case.form.float32 else 14),
    }
    C = np.zeros(whole.shape)
    part = kinds[dice.pick("C", whole=3, sum=2, sparse=2, ties=1, close=1)]
    part = part[: rng.integers(1, CONSTRAINTS + 1)]
    C[: len(part)] = part
    if dice.happens("dependent", 0.4):
        C[-1] = rng.integers(-1, 2, CONSTRAINTS - 1) @ C[:-1]
    if np.ptp(np.log2(grain)) > (1 if case.form.float32 else 12) or dice.happens("C=by_size", 0.3):
        C /= grain
    C[:, count - case.intercept :] = 0

    lower, upper = np.outer([-np.inf, np.inf], sizes) if case.bounds is None else case.bounds
    margin = np.minimum((upper - lower) / 4, sizes / 10)
    point = sizes * rng.normal(size=count) * (not dice.happens("d=zero", 0.25))
    point = np.clip(np.where(np.isinf(case.tau), 0, point), lower + margin, upper - margin)
    point = np.round(point / grain * 1024) * grain / 1024
    d = C @ point

    kind = dice.pick("constraints", feasible=8, contradictory=1, outside=2 * case.form.box)
    miss = dice.power(-2 if case.form.float32 else -6, 1)
    if kind == "contradictory":
        C[-1] = C[0] + C[1]
        d[-1] = d[0] + d[1] + miss * (abs(C[:2]).sum(axis=0) @ (abs(point) + sizes) or 1)
    elif kind == "outside":  # neither of two rows need be out of reach, but their sum is
        signs = np.where(np.isfinite(upper), 1, -1 * np.isfinite(lower))
        edge = np.where(signs > 0, upper, np.where(signs < 0, lower, 0)) / grain
        C[-1], d[-1] = signs / grain - C[0], signs @ edge - d[0]
        d[-1] += miss * (abs(edge).sum() + abs(C[0]) @ (abs(point) + sizes) + count)
    scales = dice.scale(CONSTRAINTS) if dice.happens("C=scaled", 0.2) else np.ones(CONSTRAINTS)
    case.C, case.d = (C * scales[:, None]).astype(case.A.dtype), (d * scales).astype(case.A.dtype)
    case.feasible = point if kind == "feasible" else None


def make_pursuit(dice: Dice, case: "Case") -> None:
    """The matrix becomes the constraints, with exact measurements, and no loss is left."""
    rng, C, width = dice.rng, coarse(case.A), 1 + case.form.complex
    count, share = C.shape[1], {"sparse": 0.15, "dense": 1}[dice.pick("signal", sparse=3, dense=1)]
    point = rng.integers(-4, 5, count) * (rng.random(count) < share) * np.isfinite(case.tau)
    unit = dice.scale() if dice.happens("d=scaled", 0.3) else 1.0
    point = unit * point / _power_of_two(abs(C).max(axis=0))
    d, case.feasible = C @ point, point
    if dice.happens("contradictory", 0.12):
        miss = dice.power(-2 if case.form.float32 else -6, 1) * (abs(d).max() + unit)
        C[-width:], d[-width:] = C[:width], d[:width] + miss
        case.feasible, case.sigma = None, float(C.dtype.type(miss * rng.choice([0, 0.1, 0.6])))
    case.C, case.d, case.A, case.b = C, d.astype(C.dtype), 0 * case.A, 0 * case.b


def _power_of_two(size: np.ndarray) -> np.ndarray:
    return 2.0 ** (np.frexp(size)[1] - 1)
