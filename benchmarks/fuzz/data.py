"""Seeded matrices, targets and weights, each awkward in ways that its traits record."""

from typing import Any

import numpy as np

from benchmarks.fuzz.survival import TIES, draw_times

OUTPUTS = {"tasks": 2, "multinomial": 3}
# The losses `z - b * log(z + margin)`, which are infinite or steep at zero, and their margins.
MARGINS = {"rate": 0.0, "steep": 1e-10}
# Cauchy's loss, and `(z**2 - b**2)**2 / 4` of phase retrieval.
NONCONVEX = ("cauchy", "phase")
# Basis pursuit, without a noise budget and with one.
PURSUITS = ("pursuit", "budget")
REGRESSIONS = ("squares", "tasks", "huber", "quantile", *NONCONVEX, *PURSUITS)
CONCAVE = ("mcp", "scad")


class Dice:
    def __init__(self, *seeds: int) -> None:
        self.rng = np.random.default_rng(seeds)
        self.traits: list[str] = []

    def pick(self, topic: str, **odds: float) -> str:
        shares = np.array(list(odds.values()))
        choice = list(odds)[self.rng.choice(len(odds), p=shares / shares.sum())]
        if choice != next(iter(odds)):
            self.traits.append(f"{topic}={choice}")
        return choice

    def happens(self, trait: str, chance: float) -> bool:
        happened = self.rng.random() < chance
        self.traits += [trait] * happened
        return happened

    def power(self, low: float, high: float, size: Any = None) -> Any:
        return 10 ** self.rng.uniform(low, high, size)

    def scale(self, size: Any = None) -> Any:
        """From 1e-8 to 1e8. Powers of two keep dependent columns exactly dependent."""
        return 2.0 ** self.rng.integers(-27, 28, size)


def draw_matrix(dice: Dice, rows: int, columns: int, sparse: bool) -> np.ndarray:
    rng = dice.rng
    A: np.ndarray = rng.normal(size=(rows, columns))
    kind = dice.pick("A", normal=8, deficient=3, correlated=3, binary=2, diagonal=1, zero=0.1)
    if kind == "deficient":
        rank = rng.integers(1, max(min(rows, columns), 2))
        A = rng.integers(-3, 4, (rows, rank)) @ rng.integers(-2, 3, (rank, columns)) / 4
    elif kind == "correlated":
        A = rng.normal(size=(rows, 1)) + dice.power(-5, -0.5) * A
    elif kind == "binary":
        A = 1.0 * (A > 0.3)
    elif kind == "diagonal":
        A = np.eye(rows, columns)
    elif kind == "zero":
        A = 0 * A
    if sparse:
        A = A * (rng.random(A.shape) < rng.uniform(0.1, 0.7))

    def some() -> np.ndarray:
        return rng.integers(0, columns, rng.integers(1, 4))

    if dice.happens("repeated", 0.25):
        A[:, some()] = A[:, [rng.integers(columns)]] * rng.choice([1, 1, -1, 2])
    if dice.happens("ones", 0.15):
        A[:, some()] = 1
    if dice.happens("empty", 0.15):
        A[:, some()] = 0
    return A


def draw_targets(dice: Dice, loss: str, A: np.ndarray) -> tuple[np.ndarray, float]:
    """Targets or labels, and the natural size of a score."""
    rng, columns = dice.rng, A.shape[1]
    shape = (columns, OUTPUTS[loss]) if loss in OUTPUTS else (columns,)
    z = A @ (rng.integers(-2, 3, shape) * (rng.random(shape) < max(0.1, min(0.5, 4 / columns))))
    noise = rng.normal(size=z.shape)
    if loss in REGRESSIONS:
        kind = dice.pick("b", noisy=6, exact=1.5, nearly=1.5, whole=1, offset=1, zero=0.2)
        b = {
            "noisy": z + noise,
            "exact": z,
            "nearly": z + dice.power(-8, -2) * noise,
            "whole": np.sign(noise),
            "offset": z + noise + dice.power(1, 5),
            "zero": 0 * z,
        }[kind]
        unit = dice.scale() if dice.happens("b=scaled", 0.3) else 1.0
        return unit * b, unit
    if loss in ("poisson", "tweedie", *MARGINS):
        level = dice.power(-1, 6) if dice.happens("b=scaled", 0.3) else 2.0
        counts = 1.0 * rng.poisson(level * np.exp(z / (1 + z.std())))
        if loss in MARGINS:
            return counts + 1, level + 1
        return (counts if loss == "poisson" else rng.gamma(counts)), 1.0
    if loss == "binomial":
        return np.round(4 / (1 + np.exp(-(z + noise).clip(-30, 30)))) / 4, 1.0
    z = z + (1e-9 if dice.happens("separable", 0.3) else 2) * noise
    if loss in TIES:
        ticks = {"none": len(z), "some": len(z) // 2, "many": 2}[
            dice.pick("ties", none=3, some=3, many=1)
        ]
        return draw_times(rng, z, ticks, rng.choice([0, 0.3, 0.8])), 1.0
    labels = z.argmax(axis=1) if loss == "multinomial" else np.where(z > 0, 1, -1)
    if loss == "multinomial" and len(set(labels)) < 3 and not dice.happens("absent", 0.1):
        labels[:3] = 0, 1, 2
    if loss != "multinomial" and labels.min() == labels.max():
        labels[0] *= -1
    return 1.0 * labels, 1.0


def draw_weights(dice: Dice, rows: int) -> np.ndarray:
    weights = {
        "one": np.ones(rows),
        "whole": 1.0 * dice.rng.integers(0, 5, rows),
        "spread": dice.power(-3, 3, rows),
        "scaled": np.full(rows, dice.scale()),
    }[dice.pick("weights", one=6, whole=2, spread=1, scaled=1)]
    weights[0] += not weights.any()
    return weights
