"""Draws small hostile problems. A problem depends only on its seed, form and number."""

import zlib
from dataclasses import dataclass, field

import numpy as np

from benchmarks.fuzz import variants
from benchmarks.fuzz.data import (
    CONCAVE,
    MARGINS,
    OUTPUTS,
    PURSUITS,
    REGRESSIONS,
    Dice,
    draw_matrix,
    draw_targets,
    draw_weights,
)
from benchmarks.fuzz.forms import IMAGE, SHAPES, Form
from benchmarks.fuzz.layouts import JAX, LAYOUTS, MULTIPLIABLE
from benchmarks.fuzz.rewritten import EXPANDED, coarse
from benchmarks.fuzz.survival import TIES, Risks


@dataclass
class Case:
    """`sum(weights * loss(A @ x, b)) + sum(l2 * x**2) / 2 + constant`, plus the penalty."""

    form: Form
    A: np.ndarray  # with an intercept, the last column holds ones
    b: np.ndarray
    weights: np.ndarray
    l2: np.ndarray  # one for each column
    tau: np.ndarray  # one for each column, and all the same for a penalty of `W @ x`
    x0: np.ndarray
    tol: float
    mu: float = 0.0
    delta: float = 1.0  # the width of Huber's or Cauchy's loss, or the quantile
    constant: float = 0.0
    intercept: bool = False
    groups: np.ndarray | None = None  # a label for each column, or for each row of `W`
    W: np.ndarray | None = None
    nearness: float | None = None  # if set, start this near the solution instead of at `x0`
    traits: list[str] = field(default_factory=list)
    offset: np.ndarray | None = None  # added to the scores
    trials: np.ndarray | None = None  # of the binomial loss
    power: float = 1.5  # of the Tweedie loss
    means: np.ndarray | None = None  # what has been added to each column
    layout: str | None = None  # one of `LAYOUTS`
    bounds: np.ndarray | None = None  # the lower and the upper one of each column
    l1_ratio: float = 0.0  # of a sparse group
    gamma: float = 0.0  # of MCP or SCAD
    C: np.ndarray | None = None  # of the constraints `C @ x == d`
    d: np.ndarray | None = None
    feasible: np.ndarray | None = None  # a point inside the bounds that meets them, if any does
    sigma: float = 0.0  # the noise budget of basis pursuit

    @property
    def infeasible(self) -> bool:
        return self.C is not None and self.feasible is None


def draw(form: Form, seed: int, number: int) -> Case:
    # The squared hinge keeps the seeds by which tests name its faults.
    dice = Dice(seed, zlib.crc32(form.name.replace("sqhinge", "hinge").encode()), number)
    rng, dtype = dice.rng, np.float32 if form.float32 else np.float64
    rows, columns = SHAPES.get(form.shape) or (int(rng.integers(3, 33)), int(rng.integers(1, 31)))
    if form.loss == "tasks":
        columns = min(columns, 12)
    intercept = form.intercept or (form.shape == "any" and dice.happens("intercept", 0.4))
    intercept &= form.loss not in (*TIES, *PURSUITS)
    plain = draw_matrix(dice, rows, columns, sparse="sparse" in form.route)
    if form.loss in MARGINS:  # every score is positive wherever x is
        plain = abs(plain)
        plain[~plain.any(axis=1), 0] = 1
    scales = {"one": 1.0, "common": dice.scale(), "wild": dice.scale(columns)}
    A = plain * scales[dice.pick("columns", one=5, common=2, wild=3)]
    if dice.happens("outlier", 0.1):
        A[rng.integers(rows), rng.integers(columns)] *= 2.0 ** rng.integers(7, 28)
    if intercept:
        A, plain = (np.column_stack([matrix, np.ones(rows)]) for matrix in (A, plain))
    b, unit = draw_targets(dice, form.loss, plain)
    delta = unit * dice.power(-3, 1)
    if form.loss == "quantile":
        shares = {"median": 0.5, "any": rng.uniform(0.05, 0.95), "quartile": 0.75}
        shares["extreme"] = abs(rng.integers(2) - dice.power(-4, -1))
        delta = shares[dice.pick("q", median=3, any=3, quartile=1, extreme=1)]
    weights = np.ones(rows) if form.loss in PURSUITS else draw_weights(dice, rows)
    if form.loss in MARGINS:  # `0 * log(z)` would leave a wall at z = 0 that the judge cannot see
        weights[weights == 0] = 1
    if form.way:  # so that the rewriting is exact
        A, b, weights = coarse(A), coarse(b), coarse(weights)
    if form.loss in TIES:
        weights[0] = weights.max()  # the row that is sure to have an event

    # The sizes that x, tau and l2 would naturally have.
    norms = np.sqrt(weights @ A**2)
    sizes = unit * np.sqrt(weights.sum()) / np.where(norms > 0, norms, norms.max() or 1)
    groups = None
    gradient = (weights * A.T) @ _first_slope(form.loss, b, delta).reshape(rows, -1)
    force = np.linalg.norm(gradient, axis=1)
    if form.penalty in ("group", "sparsegroup"):
        groups = np.arange(A.shape[1])
        if form.loss not in OUTPUTS:
            groups[:columns] = rng.integers(0, -(-columns // 3), columns)
        force = np.sqrt(np.bincount(groups, force**2))[groups]
    W = _operator(dice, form.penalty, columns)
    if form.penalty == "image":
        groups = np.tile(np.arange(columns), 2)
    shape = np.ones(A.shape[1]) if W is not None else _tau_shape(dice, norms, groups)
    shape[columns:] = 0
    l2 = np.zeros(A.shape[1])
    if form.l2:
        l2[:columns] = (np.median(norms) or 1) ** 2 * dice.power(-8, 1)

    smoothed = form.mu if "jit" in form.route else dice.happens("mu", 0.25)
    smoothed &= form.penalty not in CONCAVE and form.loss not in PURSUITS
    mu = smoothed * np.median(sizes) * dice.power(-10, 1)
    tol = 1e-4 if form.float32 else 1e-8
    if dice.happens("loose", 0.25):
        tol = dice.power(np.log10(tol), -2)
    constant = 0.0
    if (
        form.route in ("lambda", "opaque", "jitlambda")
        and form.loss not in MARGINS
        and dice.happens("constant", 0.15)
    ):
        constant = rng.choice([-1, 1]) * weights.sum() * unit**2 * dice.power(-1, 6)
    if form.way in EXPANDED:
        constant = -weights @ b**2 / 2
    tau = _tau(dice, force, shape)
    x0, nearness = _start(dice, form.loss, A, b, sizes)
    A, b, weights, l2, tau, x0 = (np.asarray(a, dtype) for a in (A, b, weights, l2, tau, x0))
    tol, mu, delta, constant = (float(dtype(value)) for value in (tol, mu, delta, constant))
    W = None if W is None else W.astype(dtype)
    extras = intercept, groups, W, nearness, dice.traits
    case = Case(form, A, b, weights, l2, tau, x0, tol, mu, delta, constant, *extras)
    if form.loss in ("binomial", "tweedie"):
        _add_family(dice, case)
    if form.mean:
        _add_means(dice, case)
    if form.inf:
        barred = rng.random(len(tau)) < rng.choice([0.1, 0.5, 1])
        case.tau[:columns][(barred if groups is None else barred[groups])[:columns]] = np.inf
    if form.box:
        case.bounds = _bounds(dice, sizes, columns).astype(dtype)
    if form.penalty == "sparsegroup":
        ratios = {"inside": rng.random(), "nearly": 1 - dice.power(-6, -1), "l1": 1}
        case.l1_ratio = float(dtype(ratios[dice.pick("ratio", inside=6, nearly=1, l1=1)]))
    if form.odd:
        names = {"sparse": list(LAYOUTS), "jitsparse": list(JAX), "lambda": MULTIPLIABLE}[
            form.route
        ]
        case.layout = str(rng.choice(names))
        case.traits.append(case.layout)
    if form.complex:
        variants.make_complex(dice, case)
    if form.penalty in CONCAVE:
        variants.make_concave(dice, case)
    if form.eq:
        variants.constrain(dice, case, sizes)
    if form.loss == "pursuit":
        variants.make_pursuit(dice, case)
    return case


def _add_family(dice: Dice, case: Case) -> None:
    """The offset, and the trials or the power. `case.b` holds shares of the trials, or amounts."""
    rng, rows, real = dice.rng, len(case.b), case.b.dtype.type
    case.offset = (rng.normal(size=rows) * 3 * dice.happens("offset", 0.5)).astype(real)
    if case.form.loss == "binomial":
        trials = {
            "one": np.ones(rows),
            "few": rng.integers(0, 6, rows),
            "many": dice.power(0, 5, rows),
        }
        case.trials = trials[dice.pick("trials", one=2, few=2, many=1)].astype(real)
        case.b = case.b * case.trials
        return
    powers = {"inside": rng.uniform(1.01, 1.99), "poisson": 1, "gamma": 2}
    case.power = float(real(powers[dice.pick("power", inside=4, poisson=1, gamma=1)]))
    if case.power == 2:
        case.b[case.b == 0] = 0.1


def _bounds(dice: Dice, sizes: np.ndarray, columns: int) -> np.ndarray:
    """Bounds on all but the intercept. They may be infinite, and may exclude zero."""
    count, far = len(sizes), np.full(len(sizes), np.inf)
    down, up = sizes * dice.power(-2, 1, (2, count))
    kinds = {
        "positive": (0 * up, far),
        "negative": (-far, 0 * up),
        "capped": (0 * up, up),
        "around": (-down, up),
        "aside": (down / 10, down / 10 + up),
        "none": (-far, far),
    }
    kind = dice.pick("bounds", positive=4, negative=1, capped=1, around=2, aside=1, mixed=3)
    each = np.array(list(kinds.values()))[dice.rng.integers(0, 6, count), :, np.arange(count)]
    bounds = np.array(kinds.get(kind, each.T))
    bounds[:, columns:] = [[-np.inf], [np.inf]]
    return bounds


def _add_means(dice: Dice, case: Case) -> None:
    """Shift some columns, and the start's intercept with them, as a timestamp is shifted."""
    rng, count = dice.rng, case.A.shape[1]
    ratios = dice.power(1, 3.7, count) if case.form.float32 else dice.power(3, 9, count)
    means = rng.choice([-1, 1], count) * ratios * abs(case.A).max(axis=0)
    chosen = np.isin(np.arange(count), rng.integers(0, count - 1, 3))
    case.means = np.where(chosen, means, 0).astype(case.A.dtype)
    case.A += case.means
    case.x0[-1] -= case.means @ case.x0


def _first_slope(loss: str, b: np.ndarray, delta: float) -> np.ndarray:
    """The loss's slope at zero scores, up to its sign."""
    if loss in TIES:
        return -Risks(b, np.ones(len(b)), loss).rows(np.zeros(len(b)))[1][:, 0]
    if loss == "multinomial":
        return np.eye(3)[b.astype(int)] - 1 / 3
    slopes = {"logistic": b / 2, "sqhinge": 2 * b, "poisson": b - 1, "huber": b.clip(-delta, delta)}
    slopes |= {"binomial": b - 0.5, "tweedie": b - 1}
    if loss == "quantile":
        return delta - (b < 0)
    if loss in ("cauchy", "phase"):
        return b / (1 + (b / delta) ** 2) if loss == "cauchy" else b**3
    if loss in MARGINS:  # at zero it is no guide, so take it at the mean
        return b / b.mean() - 0.5
    return slopes.get(loss, b)


def _operator(dice: Dice, penalty: str, columns: int) -> np.ndarray | None:
    if penalty == "tv":
        return np.diff(np.eye(columns), axis=0)
    if penalty == "image":
        pixels = np.eye(columns).reshape(*IMAGE, columns)
        steps = [np.diff(pixels, axis=axis, append=pixels.take([-1], axis)) for axis in (0, 1)]
        return np.reshape(steps, (-1, columns))
    if penalty != "analysis":
        return None
    kind = dice.pick("W", normal=1, trend=1, fused=1, graph=1)
    eye, W = np.eye(columns), np.zeros((2 * columns, columns))
    ends = dice.rng.integers(0, columns, (2, len(W)))
    part = {
        "normal": dice.rng.normal(size=(dice.rng.integers(1, len(W) + 1), columns)),
        "trend": np.diff(eye, 2, axis=0),
        "fused": np.vstack([eye, np.diff(eye, axis=0)]),
        "graph": eye[ends[0]] - eye[ends[1]],
    }[kind]
    W[: len(part)] = part
    return W


def _tau_shape(dice: Dice, norms: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    kind = dice.pick("tau", even=6, by_norm=2, spread=1)
    shape = {"even": np.ones(len(norms)), "by_norm": norms.copy()}.get(kind)
    shape = dice.power(-2, 2, len(norms)) if shape is None else shape
    if dice.happens("free", 0.25):
        shape[dice.rng.integers(0, len(shape), dice.rng.integers(1, 4))] = 0
    return shape if groups is None else shape[groups]


def _tau(dice: Dice, force: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """A multiple of `shape`, placed against the thresholds at which columns leave zero."""
    thresholds = force[shape > 0] / shape[shape > 0]
    if not thresholds.any():
        return shape
    top = thresholds.max()
    levels = {
        "usual": top * dice.power(-3, 0),
        "small": top * dice.power(-10, -3),
        "zero": 0.0,
        "tie": dice.rng.choice(thresholds),
        "top": top * (1 + dice.rng.choice([-1, 0, 1]) * dice.power(-15, -3)),
        "past": top * dice.power(0, 6),
    }
    return shape * levels[dice.pick("level", usual=10, small=4, zero=1.5, tie=2, top=1.5, past=1)]


def _start(
    dice: Dice, loss: str, A: np.ndarray, b: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, float | None]:
    if loss in MARGINS:
        inside = sizes * dice.power(-2, 0, len(sizes))
        starts = {
            "usual": inside,
            "tiny": inside * dice.power(-9, -2),
            "far": inside * dice.power(2, 8),
        }
        start = starts[dice.pick("x0", usual=4, tiny=1, far=1)]
        return start * (not (MARGINS[loss] and dice.happens("x0=zero", 0.7))), None
    aim = np.log(b + 0.5) if loss in ("poisson", "tweedie") else _first_slope(loss, b, np.inf)
    aim = b if loss in REGRESSIONS else aim
    fitted = (np.linalg.lstsq(A * sizes, aim, rcond=1e-6)[0].T * sizes).T
    noise = (dice.rng.normal(size=fitted.shape).T * sizes).T
    kind = dice.pick("x0", zero=10, near=3, random=1, far=2, fitted=2, beyond=1)
    if loss == "phase" and kind == "zero":  # zero is stationary, and "near" still starts there
        kind = "random"
    starts = {
        "random": noise,
        "far": noise * dice.power(2, 10),
        "fitted": fitted,
        "beyond": fitted * dice.power(0, 4),  # for separable classes, far off and yet good
    }
    return starts.get(kind, 0 * noise), dice.power(-9, -1) if kind == "near" else None
