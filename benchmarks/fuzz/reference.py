"""A reference solver that shares no code with the package: a barrier method in long double.

Values and gradients are worked in long double. Newton directions come from a pivoted QR
factorisation of the Hessian's square root, which is not troubled by wild scales.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from benchmarks.fuzz.cases import Case
from benchmarks.fuzz.corners import CORNERED, null_space, pinball
from benchmarks.fuzz.data import MARGINS
from benchmarks.fuzz.rewritten import EXPANDED
from benchmarks.fuzz.survival import TIES, Risks

LONG = np.longdouble
EPS = float(np.finfo(LONG).eps)
FAR = 1e7  # natural units from its bound, beyond which no solution is expected


class Objective:
    """The objective of a case on a flat `x`, without its constant."""

    def __init__(self, case: Case) -> None:
        counted = case.weights > 0
        self.case, self.loss = case, case.form.loss
        self.outputs = outputs = case.x0.size // len(case.x0)
        self.A = case.A[counted].astype(LONG)
        self.b = case.b[counted].astype(LONG).reshape(len(self.A), -1)
        self.weights = case.weights[counted].astype(LONG)[:, None]
        if self.loss == "multinomial":
            self.b = (self.b == np.arange(outputs)).astype(LONG)
        if self.loss in TIES:
            self.risks = Risks(self.b[:, 0], self.weights[:, 0], self.loss)
        self.l2 = np.repeat(case.l2, outputs).astype(LONG)
        self.offset, self.trials = (
            0 if given is None else given[counted, None].astype(LONG)
            for given in (case.offset, case.trials)
        )
        # A coordinate of infinite weight must be zero, so its column plays no part.
        self.barred = np.repeat(np.isinf(case.tau), outputs)
        self.A[:, np.isinf(case.tau)] = 0

        # The penalty is the sum over blocks of tau * |W x|, with `labels` naming each row's block.
        W = np.eye(case.x0.size) if case.W is None else case.W
        tau = np.repeat(case.tau, outputs) if case.W is None else np.full(len(W), case.tau[0])
        labels = np.arange(len(W)) if case.groups is None else np.repeat(case.groups, outputs)
        if ratio := LONG(case.l1_ratio):
            W, tau = np.vstack([W, W]), np.r_[(1 - ratio) * tau, ratio * tau]
            labels = np.r_[labels, len(labels) + np.arange(len(labels))]
        kept = (tau > 0) & (tau < np.inf) & W.any(axis=1)
        self.W = W[kept].astype(LONG)
        _, first, self.labels = np.unique(labels[kept], return_index=True, return_inverse=True)
        self.tau, self.mu = tau[kept][first].astype(LONG), np.full(len(first), case.mu, LONG)

        # Each finite bound is a wall: `walls @ x >= floors`.
        eye = np.eye(case.x0.size, dtype=LONG)
        self.bounds = (
            np.outer([-np.inf, np.inf], eye.sum(0)) if case.bounds is None else case.bounds
        )
        floors = np.r_[self.bounds[0], -self.bounds[1]].astype(LONG)
        self.walls, self.floors = np.vstack([eye, -eye])[floors > -np.inf], floors[floors > -np.inf]
        norms = np.sqrt(np.mean(self.A**2, axis=0)).repeat(outputs)
        self.units = 1 / np.where(norms > 0, norms, 1)  # of x, for scores near one

        # Steps keep to the null space of the constraints. A free coordinate is the first choice of
        # pivot, so that a direction along which nothing changes is a column of the basis.
        self.basis = None
        if case.C is not None:
            tops = abs(case.C).max(axis=0).astype(float)
            units = self.units if norms.any() else 1 / np.where(tops > 0, tops, 1)
            held = np.vstack([case.C, np.eye(case.x0.size)[self.barred]])
            self.basis = null_space(held, units.astype(float) * np.where(case.tau > 0, 1, 1e30))

    def scores(self, x: np.ndarray) -> np.ndarray:
        return self.A @ x.reshape(-1, self.outputs) + self.offset

    def inside(self) -> np.ndarray:
        """A point well inside the loss's domain."""
        if self.case.feasible is not None:
            return self.case.feasible.astype(LONG)
        if self.loss not in MARGINS:
            lower, upper = self.bounds.astype(LONG)
            margin = np.minimum((upper - lower) / 4, self.units / 100)
            return np.clip(np.zeros(len(self.l2), LONG), lower + margin, upper - margin)
        tops = self.A.max(axis=0)
        return (tops > 0) / np.where(tops > 0, tops, 1)

    def squares(self, v: np.ndarray) -> np.ndarray:
        """The squared norm of each block of `v`."""
        total = np.zeros(len(self.tau), LONG)
        np.add.at(total, self.labels, v * v)
        return total

    def penalty(self, x: np.ndarray, smoothed: bool = True) -> Any:
        if x[self.barred].any() or np.any(self.walls @ x < self.floors):
            return LONG(np.inf)
        squares, mu = self.squares(self.W @ x), self.mu * smoothed
        return self.tau @ (squares / np.where(squares > 0, np.sqrt(mu**2 + squares) + mu, 1))

    def smooth_part(self, x: np.ndarray) -> Any:
        return np.sum(self.weights * self.rows(self.scores(x), 0)[0]) + self.l2 @ (x * x) / 2

    def __call__(self, x: np.ndarray) -> Any:
        return self.smooth_part(x) + self.penalty(x)

    def rows(self, z: np.ndarray, t: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's loss, slope and curvature. Rounding off a knee costs a row at most `t`."""
        b, t = self.b, t / self.weights
        if self.loss in TIES:
            return self.risks.rows(z[:, 0])
        if self.loss == "logistic":
            wrong, right = 1 / (1 + np.exp(b * z)), 1 / (1 + np.exp(-b * z))
            return np.logaddexp(0, -b * z), -b * wrong, wrong * right
        if self.loss == "poisson":
            return np.exp(z) - b * z, np.exp(z) - b, np.exp(z)
        if self.loss == "binomial":
            p, q, failures = 1 / (1 + np.exp(-z)), 1 / (1 + np.exp(z)), self.trials - b
            values = b * np.logaddexp(0, -z) + failures * np.logaddexp(0, z)
            return values, failures * p - b * q, self.trials * p * q
        if self.loss == "tweedie":
            p = LONG(self.case.power)
            first, second = np.exp((2 - p) * z), np.where(b > 0, b * np.exp((1 - p) * z), 0)
            values = (z if p == 2 else first / (2 - p)) - (b * z if p == 1 else second / (1 - p))
            return values, first - second, (2 - p) * first + (p - 1) * second
        if self.loss in MARGINS:
            rate = z + MARGINS[self.loss]
            return z - b * np.log(rate), 1 - b / rate, b / rate**2
        if self.loss == "multinomial":  # in place of the curvature, the probabilities
            odds = np.exp(z - np.sum(b * z, axis=1, keepdims=True))
            others = np.sum(odds * (1 - b), axis=1, keepdims=True)
            p = odds / (1 + others)
            return np.log1p(others), np.where(b > 0, -others / (1 + others), p), p
        if self.loss == "sqhinge":
            s, ds, dds = _ramp(1 - b * z, t)
            return s**2, -2 * b * s * ds, 2 * (ds**2 + s * dds)
        if self.loss in CORNERED:
            q = LONG(self.case.delta) if self.loss == "quantile" else (b > 0).astype(LONG)
            return pinball(z - b, q, t, FAR * (abs(b).max() or 1))
        if self.loss == "huber":
            return _huber(z - b, LONG(self.case.delta), t)
        return (z - b) ** 2 / 2, z - b, np.ones_like(z)

    def noise(self, x: np.ndarray, eps: float) -> Any:
        """How far rounding at `eps` can move a computed value of the objective."""
        reach = abs(self.A) @ abs(x).reshape(-1, self.outputs) + abs(self.offset)
        if self.case.form.way == "coupled":  # a row's score sums the differences of all before it
            reach = np.cumsum(reach, axis=0)
        values, slopes, _ = self.rows(self.scores(x), 0)
        if self.loss in ("poisson", "tweedie", *MARGINS):  # their two terms can cancel
            factor = self.b if self.loss == "poisson" else 1 + self.b * (self.loss == "tweedie")
            values = abs(values) + factor * abs(self.scores(x))
        if self.case.form.way in EXPANDED:
            values = (reach + abs(self.b)) ** 2
        if self.loss in TIES:  # the logarithms of the weights cancel, and so do tied scores
            values = abs(values) + (self.b > 0) * (abs(np.log(self.weights)) + reach)
        size = np.sum(self.weights * abs(values)) + np.sum(self.weights * abs(slopes) * reach)
        size += self.tau @ np.sqrt(self.squares(abs(self.W) @ abs(x))) + self.l2 @ (x * x)
        return 16 * eps * size + self.floor(x, eps)

    def floor(self, x: np.ndarray, eps: float) -> Any:
        """What is left of a perfect fit when `x` is out by 32 roundings."""
        if self.loss in CORNERED:  # to first order, in the rows that are not far from their corner
            reach = abs(self.A) @ abs(x)[:, None] + abs(self.b)
            near = abs(self.scores(x) - self.b) < reach / 8
            # A hinge that is clear of its corner gets the second order, as a squared one does.
            return 16 * eps * np.sum(self.weights * np.where(near, reach, eps * abs(self.b)))
        curvature = self.rows(self.scores(x), 0)[2]
        if self.loss == "multinomial":
            curvature = curvature * (1 - curvature)
        elif self.loss in ("sqhinge", "huber"):
            curvature = np.full_like(curvature, 2)
        reach = self.A**2 @ (x * x).reshape(-1, self.outputs)
        return (32 * eps) ** 2 * np.sum(self.weights * curvature * reach)


def _ramp(m: np.ndarray, t: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`(m + sqrt(m**2 + t)) / 2`, which is `max(m, 0)` at `t = 0`, and two derivatives."""
    root = np.sqrt(m * m + t) + np.finfo(float).tiny
    s = np.where(m > 0, (m + root) / 2, t / (2 * (root + abs(m))))
    return s, s / root, t / (2 * root**3)


def _huber(r: np.ndarray, delta: Any, t: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Huber's loss, blended with the pseudo-Huber of width `t / delta` for curvature everywhere.

    The blend is the least of `(r - u)**2 / 2 + delta * sqrt(width**2 + u**2)` over `u`.
    """
    if not np.any(t):
        slope = np.clip(r, -delta, delta)
        return slope * (r - slope / 2), slope, 1.0 * (abs(r) <= delta)
    width, size = t / delta, abs(r)
    u = np.maximum(size - delta, size * width / (width + delta))  # a lower bound
    for _ in range(100):  # Newton's method rises to the root, as the equation is concave
        root = np.sqrt(width**2 + u**2)
        bend = delta * width**2 / root**3
        step = (size - delta + delta * width**2 / (root * (root + u)) - u) / (1 + bend)
        step = np.where(u < width, (size - u - delta * u / root) / (1 + bend), step)
        u = u + step
        if np.all(abs(step) <= 1e-12 * u + 4 * EPS * size / (1 + bend)):
            break
    root = np.sqrt(width**2 + u**2)
    slope = delta * u / root
    return slope**2 / 2 + delta * root, np.sign(r) * slope, bend / (1 + bend)


class _Barrier:
    """The objective with each norm replaced by its cone's barrier of weight `t`, at `x`."""

    def __init__(self, f: Objective, x: np.ndarray, t: Any) -> None:
        self.f, self.x, self.t, self.v = f, x, t, f.W @ x
        values, slopes, self.curvature = f.rows(f.scores(x), t)
        self.squares = f.squares(self.v)
        own = t * t + f.tau**2 * self.squares
        self.r = r = np.sqrt(own + (f.tau * f.mu) ** 2)
        self.stiffness = f.tau**2 / (t + r)
        barrier = np.sum(own / (r + f.tau * f.mu) - t * np.log1p(r / t))
        self.value = np.sum(f.weights * values) + f.l2 @ (x * x) / 2 + barrier
        self.gradient = (f.A.T @ (f.weights * slopes)).ravel() + f.l2 * x
        self.gradient += (self.stiffness[f.labels] * self.v) @ f.W
        # The linear term keeps x from running off along a flat direction.
        self.slack = slack = f.walls @ x - f.floors
        far = abs(f.walls) @ f.units * FAR * max(abs(f.b).max(), 1) + 2 * abs(f.floors)
        self.value += t * np.sum(slack / far - np.log(slack))
        self.gradient += t * (1 / far - 1 / slack) @ f.walls

    def factor(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The triangle, pivots and column scales of the Hessian's square root."""
        f, t, r, labels = self.f, self.t, self.r, self.f.labels
        blocks = np.eye(f.outputs) - (self.curvature[:, None] if f.loss == "multinomial" else 0)
        blocks = (np.sqrt(f.weights * self.curvature)[:, :, None] * blocks).astype(float)
        loss = np.einsum("ikl,ij->ikjl", blocks, f.A.astype(float)).reshape(-1, self.x.size)
        if f.loss in TIES:
            loss = f.risks.root(f.scores(self.x)[:, 0], f.A)

        along = np.sqrt((r * t + t * t + (f.tau * f.mu) ** 2) / (r * (t + r)))[labels]
        unit = (self.v / np.sqrt(np.where(self.squares > 0, self.squares, 1))[labels]).astype(float)
        radial = (labels[:, None] == labels) * np.outer(unit, unit)
        cone = np.eye(len(labels)) - radial + along.astype(float)[:, None] * radial
        cone = np.sqrt(self.stiffness[labels]).astype(float)[:, None] * cone @ f.W.astype(float)

        ridge, walls = f.l2.astype(float), np.sqrt(t / self.slack**2 @ abs(f.walls)).astype(float)
        if f.basis is not None:
            cone = np.vstack([cone, np.diag(np.hypot(np.sqrt(ridge), walls))])
            loss, cone = ((part @ f.basis).astype(float) for part in (loss, cone))
            ridge = walls = np.zeros(f.basis.shape[1])

        # A trace of damping stands in for curvature along exactly dependent columns.
        damping = np.sqrt(1e-20 * np.sum(loss**2, axis=0) + ridge)
        damping = np.hypot(damping + 1e-30 * np.linalg.norm(cone, axis=0), walls)
        root = np.vstack([loss, cone, np.diag(np.where(damping > 0, damping, 1))])
        scales = abs(root).max(axis=0)
        root /= scales
        triangle, pivots = lapack.dgeqp3(root[np.argsort(-abs(root).max(axis=1))])[:2]
        return triangle[: len(scales)], pivots - 1, scales

    def direction(self, factor: tuple[np.ndarray, np.ndarray, np.ndarray]) -> np.ndarray:
        triangle, pivots, scales = factor
        d, basis = np.empty(len(scales), LONG), self.f.basis
        gradient = self.gradient if basis is None else self.gradient @ basis
        d[pivots] = lapack.dpotrs(triangle, (-gradient / scales)[pivots].astype(float))[0]
        return np.where(self.f.barred, 0, d / scales) if basis is None else basis @ (d / scales)

    def moved(self, d: np.ndarray) -> "_Barrier":
        predicted, length = self.gradient @ d, 1.0
        while length > 1e-30:
            trial = _Barrier(self.f, self.x + length * d, self.t)
            falls = trial.value < self.value + length * predicted / 10 or trial.gradient @ d <= 0
            if falls and np.isfinite(trial.value):
                return trial
            length /= 2 if length > 0.01 else 8
        return self


class Reference(NamedTuple):
    x: np.ndarray  # the best point found
    doubt: float  # the most by which its objective can exceed the least


def minimise(f: Objective, accuracy: float, steps: int = 300) -> Reference:
    """Follow the central path until the objective is known to the relative `accuracy`."""
    x = f.inside()
    best, least, bound, extra = x, f(x), LONG(-np.inf), 0
    # The barrier's gap is at most this times `t`.
    count = 2 * len(f.tau) + len(f.A) * (1 + (f.loss in CORNERED)) + len(f.walls) + 1
    if f.basis is not None and not f.basis.size:
        return Reference(x, 0.0)
    here = _Barrier(f, x, (abs(least) or 1) / LONG(count))
    if f.loss not in ("poisson", "tweedie", *MARGINS, *TIES):  # the others are never negative
        for point in (x,) if np.any(f.case.d) else (x, 0 * x):
            if f(point) == 0:
                return Reference(point, 0.0)
    for _ in range(steps):
        factor = here.factor()
        d = here.direction(factor)
        decrement, value = -here.gradient @ d, f(here.x)
        if value < least:
            best, least = here.x, value
        if 0 <= decrement <= here.t / 4:
            bound = value - count * here.t
            floor = f.floor(best, float(np.finfo(float).eps)) / 100
            wanted = accuracy * max(abs(least), f.penalty(best)) + floor
            if least - bound > wanted:
                # The old Hessian predicts the path, where the new one would overshoot.
                here = _Barrier(f, here.x, max(here.t / 30, min(wanted / count, here.t) / 2))
                d = here.direction(factor)
            elif decrement <= 1e-16 * abs(least) + floor or (extra := extra + 1) > 40:
                break  # no sooner, since an outlier's fading curvature can hide a real slope
        elif least < bound:  # a slope was hidden after all: take up the path further back
            here, bound, extra = _Barrier(f, here.x, abs(least) / count), LONG(-np.inf), 0
            continue
        following = here.moved(d)
        if following is here and np.any(d):
            break
        here = following
    return Reference(best, float(least - bound) if least >= bound else np.inf)
