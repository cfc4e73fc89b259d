"""Says which problems can be solved, and whether an answer keeps its promise."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import linprog

from benchmarks.fuzz.cases import Case
from benchmarks.fuzz.reference import EPS, LONG, Objective, minimise
from benchmarks.fuzz.survival import TIES

RIGHT, WRONG, UNKNOWN = "right", "wrong", "unknown"


class Judge:
    """An answer is wrong if a point is known that is better by more than the tolerance allows.

    It is right if it is that close to a lower bound. `solvable` is None if the judge cannot tell.
    """

    lift: Any = 0.0  # how far the objective that the solver reports lies above this one

    def __init__(self, case: Case) -> None:
        self.case, self.f = case, Objective(case)
        self.eps = float(np.finfo(case.x0.dtype).eps)
        with np.errstate(all="ignore"):
            # The means are taken out exactly, and then go into the intercept.
            plain = self.f
            if case.means is not None:
                plain = Objective(replace(case, A=case.A.astype(LONG) - case.means))
            exists = not case.infeasible and has_minimiser(plain)
            steps = 300 if exists else 0 if case.infeasible else 80
            self.x, self.doubt = minimise(plain, case.tol / 100, steps)
            if case.means is not None:
                self.x[-1] -= case.means @ self.x
            self.least = self.f(self.x)
            if exists and self.violation(self.x) > 1:  # long steps have left the constraints
                self.x, before = self._feasible(self.x), self.least
                self.least = self.f(self.x)
                self.doubt += float(abs(self.least - before))
            self.allowance = self._allowance()
            stored = self.verdict(self.x.astype(case.x0.dtype))
        # A problem is not solvable if even its solution fails once rounded to the float type.
        self.solvable = exists and {RIGHT: True, WRONG: False, UNKNOWN: None}[stored]

    def _feasible(self, x: np.ndarray) -> np.ndarray:
        """A point that meets the constraints, by the least relative moves of the entries of `x`."""
        C, d = self.case.C, self.case.d
        assert C is not None and d is not None
        for _ in range(3):
            scaled, miss = C * abs(x).astype(float), (d - C.astype(LONG) @ x).astype(float)
            x = np.clip(x + abs(x) * np.linalg.lstsq(scaled, miss)[0], *self.f.bounds)
        return x

    def _allowance(self) -> Any:
        """The tolerance is relative to the objective, or to its parts if they cancel.

        A constant that the solver cannot tell from the loss leaves it only the gain over zero.
        A gain far below the constant's last digit may be missed, as docs/method.md says.
        """
        f, x = self.f, self.x
        scale = max(abs(self.least), f.penalty(x))
        if self.case.constant:
            scale = max(scale, f(0 * x) - self.least)
        underflow = len(f.A) * np.finfo(self.case.x0.dtype).tiny
        unseen = (4 * self.eps) ** 2 * abs(self.case.constant) + underflow
        return self.case.tol * scale + f.floor(x, self.eps) + f.noise(x, EPS) + unseen

    def violation(self, x: np.ndarray) -> float:
        """By how much `x` misses the constraints, in units of the rounding that is allowed."""
        C, d = self.case.C, self.case.d
        if C is None or d is None:
            return 0.0
        C = C.astype(LONG)
        misses = abs(C @ x - d)
        allowed = 64 * self.eps * (np.linalg.norm(C, axis=1) * np.linalg.norm(x) + abs(d))
        if self.case.form.loss == "pursuit":
            misses, allowed = np.linalg.norm(misses), exact_fit(C, d, x, self.eps)
        return float(np.max(np.where(misses == 0, 0, misses / allowed)))

    def excess(self, x: np.ndarray) -> float:
        """How much worse `x` is than the best point known, in units of what is allowed."""
        x = np.asarray(x, LONG).ravel()
        with np.errstate(all="ignore"):
            better = np.fmin(self.least, self.f(2 * x))  # without a minimiser, further is better
            excess = self.f(x) - (better if self.case.C is None else self.least)
            excess = 0.0 if excess <= 0 else float(excess / self.allowance)
            return max(excess, self.violation(x))

    def verdict(self, x: np.ndarray) -> str:
        # The solver's scale is taken at its own answer, so it may be larger by the tolerance.
        if self.case.infeasible or not self.excess(x) <= 1 + 2 * self.case.tol:
            return WRONG
        with np.errstate(all="ignore"):
            above = self.f(np.asarray(x, LONG).ravel()) - self.least + self.doubt
        below = self.allowance / (10 if self.case.C is None else 1)  # constraints are rounded
        return RIGHT if -below <= above <= 1.05 * self.allowance else UNKNOWN

    def is_objective(self, reported: float, x: np.ndarray) -> bool:
        """Whether `reported` is the unsmoothed objective at `x`, but for rounding."""
        f, x, constant = self.f, np.asarray(x, LONG).ravel(), self.case.constant + self.lift
        with np.errstate(all="ignore"):
            value = f.smooth_part(x) + f.penalty(x, smoothed=False) + constant
            room = 4 * f.noise(x, self.eps) + 16 * self.eps * (abs(constant) + abs(f(f.inside())))
        return bool(abs(reported - value) <= room + len(f.A) * np.finfo(self.case.x0.dtype).tiny)


def exact_fit(A: np.ndarray, b: np.ndarray, x: np.ndarray, eps: float) -> Any:
    """The misfit that basis pursuit may take for none."""
    return eps**0.75 * np.linalg.norm(b) + 32 * eps * np.linalg.norm(abs(A) @ abs(x) + abs(b))


def has_minimiser(f: Objective) -> bool:
    """False if some unpenalised direction raises no row's loss, and lowers one for ever."""
    if f.loss not in ("logistic", "binomial", "multinomial", "poisson", "tweedie", *TIES):
        return True
    held = np.vstack([f.W, np.diag(f.l2)[f.l2 > 0]]).astype(float)
    if f.case.W is None and held.any(axis=0).all():
        return True
    if f.case.C is not None:
        held = np.vstack([held, f.case.C])
    A, b = f.A.astype(float), f.b.astype(float)
    counts = f.loss in ("poisson", "tweedie")
    if f.loss == "multinomial":
        gains = np.einsum("ij,ikl->ikjl", A, b[:, None] - np.eye(f.outputs))
        gains = gains.reshape(-1, A.shape[1] * f.outputs)
    elif f.loss == "binomial":
        some, short = (f.b > 0)[:, 0], (f.b < f.trials)[:, 0]
        gains = np.vstack([A[some & ~short], -A[short & ~some]])
        held = np.vstack([held, A[some & short]])
    elif f.loss in TIES:
        gains = f.risks.margins(A)
    elif counts:
        gains, held = -A[b[:, 0] == 0], np.vstack([held, A[b[:, 0] > 0]])
    else:
        gains = b * A
    if not gains.any():
        return True
    both = np.vstack([gains, held])
    for matrix, axis in ((A if counts or f.loss == "binomial" else gains, 0), (both, 1)):
        largest = abs(matrix).max(axis=axis, keepdims=True)
        both /= np.where(largest > 0, largest, 1)
    gains, held = both[: len(gains)], both[len(gains) :]
    limits = np.r_[np.zeros(len(gains)), np.ones(len(gains))]
    constraints = np.vstack([-gains, gains]), limits, held, np.zeros(len(held))
    found = linprog(
        -gains.sum(axis=0), *constraints, bounds=np.where(np.isinf(f.bounds), f.bounds, 0).T
    )
    return not (found.success and found.fun < -0.5)
