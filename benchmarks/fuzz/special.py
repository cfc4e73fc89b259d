"""The judges of stationary points, and of basis pursuit with a noise budget."""

from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.fuzz.cases import Case
from benchmarks.fuzz.data import CONCAVE, NONCONVEX
from benchmarks.fuzz.judge import RIGHT, UNKNOWN, WRONG, Judge, exact_fit
from benchmarks.fuzz.reference import EPS, LONG, Objective, minimise


class Stationary(Judge):
    """A point is stationary if it minimises a convex problem that has the same slopes there.

    That problem is a weighted l1 norm in place of MCP or SCAD, and weighted least squares in place
    of a loss that is not convex. It depends on the answer `x`, and judges no other.
    Of such a loss less is promised, so it is enough that no block's slope is out of balance.
    """

    def __init__(self, case: Case, x: np.ndarray) -> None:
        x, self.rose, self.balanced = np.asarray(x, LONG).ravel(), False, False
        with np.errstate(all="ignore"):
            convex, lift = _touching(case, x)
            super().__init__(convex)
            self.lift, self.allowance = lift, self.allowance + case.tol * abs(lift)
            if case.form.penalty in CONCAVE:  # the weights are promised only to `sqrt(tol) * tau`
                moves = abs(_sizes(case, x) - _sizes(case, self.x)) / (1 + case.form.complex)
                self.allowance += case.tol**0.5 * np.where(moves > 0, case.tau * moves, 0).sum()
            if case.form.loss in NONCONVEX:
                self.balanced = self._is_balanced(x, case)
                start = np.clip(case.x0, *self.f.bounds).astype(LONG) * np.isfinite(case.tau)
                first, above = _touching(case, start)
                self.rose = self.f(x) + lift > Objective(first)(start) + above + self.allowance

    def verdict(self, x: np.ndarray) -> str:
        return WRONG if self.rose else RIGHT if self.balanced else super().verdict(x)

    def _is_balanced(self, x: np.ndarray, case: Case) -> bool:
        """Whether the penalty and the bounds bear each block's slope, as nearly as is promised."""
        f, tau = self.f, np.where(self.f.barred, 0, self.case.tau)
        labels = np.arange(len(x)) if case.groups is None else case.groups

        def norms(v: np.ndarray) -> np.ndarray:
            return np.sqrt((labels[:, None] == labels) @ (v * v))

        radius = np.hypot(norms(x), case.mu)
        force = f.A.T @ (f.weights * (f.scores(x) - f.b))[:, 0] + f.l2 * x
        force += tau * x / np.where(radius > 0, radius, 1)
        held = f.barred | (x == np.where(force > 0, *f.bounds))
        force = norms(np.where(held, 0, force)) - tau * (radius == 0)
        root = np.sqrt(f.weights[:, 0] @ f.A**2 + f.l2)
        scale = abs(f(x) + self.lift) + abs(case.constant)
        share = case.tol ** (0.5 if case.form.penalty in CONCAVE else 1)
        allowed = case.tol * np.sqrt(scale) + 32 * self.eps * np.linalg.norm(root * x)
        return bool(np.all(force <= share * case.tau + norms(root) * allowed))


def _touching(case: Case, x: np.ndarray) -> tuple[Case, Any]:
    """The convex problem, and how far the objective lies above it at `x`."""
    lift = LONG(0)
    if case.form.loss in NONCONVEX:
        z, b, delta = case.A.astype(LONG) @ x, case.b.astype(LONG), LONG(case.delta)
        if case.form.loss == "cauchy":
            ratio = ((z - b) / delta) ** 2
            value, curvature, targets = delta**2 * np.log1p(ratio) / 2, 1 / (1 + ratio), b
        else:
            value, curvature = (z * z - b * b) ** 2 / 4, 3 * z * z + b * b
            curvature += np.finfo(float).tiny ** 0.5
            targets = z - z * (z * z - b * b) / curvature
        lift += case.weights @ (value - curvature * (z - targets) ** 2 / 2)
        case = replace(case, b=targets, weights=case.weights * curvature)
    if case.form.penalty in CONCAVE:
        barred, size = np.isinf(case.tau), _sizes(case, x)
        tau, gamma = np.where(barred, 0, case.tau).astype(LONG), LONG(case.gamma)
        t = np.minimum(size, gamma * tau)
        if case.form.penalty == "mcp":
            value, slope = tau * t - t * t / (2 * gamma), (gamma * tau - t) / gamma
        else:
            slope = np.minimum(tau, (gamma * tau - t) / (gamma - 1))
            value = tau * t - np.maximum(t - tau, 0) ** 2 / (2 * (gamma - 1))
        lift += np.sum(value - slope * size) / (1 + case.form.complex)
        case = replace(case, tau=np.where(barred, np.inf, slope))
    return case, lift


def _sizes(case: Case, x: np.ndarray) -> np.ndarray:
    return np.hypot(x[::2], x[1::2]).repeat(2) if case.form.complex else abs(x)


class Budget(Judge):
    """Gives a lasso's case the misfit of its solution as `sigma`, so that both have one solution.

    The lasso's lower bound, less `sigma**2 / 2`, is then a lower bound on the l1 norm.
    """

    def __init__(self, case: Case) -> None:
        self.f = f = Objective(case)
        self.eps, real = float(np.finfo(case.x0.dtype).eps), case.x0.dtype.type
        with np.errstate(all="ignore"):
            self.x, doubt = minimise(f, max(case.tol * 1e-6, 1e3 * EPS))
            misfit, rounding = self._misfit(self.x)
            sigma = np.nextafter(real(misfit), real(np.inf)) if misfit else 0.0
            self.case, self.least = replace(case, sigma=float(sigma)), f.penalty(self.x)
            self.bound = max(f(self.x) - doubt - LONG(sigma) ** 2 / 2, 0)
            # A change of the misfit is worth `sigma` times as much in the weighted norm.
            self.allowance = case.tol * self.least + (sigma + rounding) * rounding
            self.solvable = self.verdict(self.x.astype(real)) == RIGHT or None

    def _misfit(self, x: np.ndarray) -> tuple[Any, Any]:
        """The norm of the residual, and 32 roundings of it."""
        A, b = self.f.A, self.f.b[:, 0]
        return np.linalg.norm(A @ x - b), 32 * self.eps * np.linalg.norm(abs(A) @ abs(x) + abs(b))

    def excess(self, x: np.ndarray) -> float:
        x, sigma = np.asarray(x, LONG).ravel(), self.case.sigma
        (misfit, rounding), above = self._misfit(x), self.f.penalty(x) - self.least
        rounding = max(rounding, exact_fit(self.f.A, self.f.b[:, 0], x, self.eps) - sigma)
        with np.errstate(all="ignore"):
            errors = above / self.allowance, (misfit - sigma) / (self.case.tol * sigma + rounding)
        return float(np.nanmax([0, *errors])) if np.isfinite(x).all() else np.inf

    def verdict(self, x: np.ndarray) -> str:
        if not self.excess(x) <= 1 + 2 * self.case.tol:
            return WRONG
        above = self.f.penalty(np.asarray(x, LONG).ravel()) - self.bound
        return RIGHT if above <= 1.05 * self.allowance else UNKNOWN

    def is_objective(self, reported: float, x: np.ndarray) -> bool:
        value = self.f.penalty(np.asarray(x, LONG).ravel())
        return bool(abs(reported - value) <= 64 * self.eps * value)
