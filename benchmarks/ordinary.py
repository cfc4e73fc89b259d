"""Ordinary problems of random shape, structure and tau. Importing this needs no JAX."""

from collections.abc import Callable

import numpy as np
import scipy.signal
import scipy.sparse

from benchmarks.problems import LOGISTIC, SQUARES, Matrix, Problem

Random = np.random.Generator
DENSE_ENTRIES = 2_000_000


def _between(random: Random, low: float, high: float) -> int:
    """A size that is as likely to fall in one decade as in another."""
    return round(low * (high / low) ** random.random())


def independent(random: Random) -> np.ndarray:
    rows = _between(random, 30, 1500)
    return random.standard_normal((rows, _between(random, 20, DENSE_ENTRIES / max(rows, 100))))


def autoregressive(random: Random) -> np.ndarray:
    link = random.uniform(0.8, 0.98)
    return scipy.signal.lfilter([np.sqrt(1 - link**2)], [1, -link], independent(random))


def spectra(random: Random, shape: tuple[int, int] | None = None) -> np.ndarray:
    """Mixtures of a few broad peaks, with faint noise."""
    rows, columns = shape or independent(random).shape
    centres, widths = random.random((25, 1)), random.uniform(0.02, 0.2, (25, 1))
    peaks = np.exp(-(((np.linspace(0, 1, columns) - centres) / widths) ** 2))
    return random.standard_normal((rows, 25)) @ peaks + random.normal(0, 1e-3, (rows, columns))


def repeated(random: Random) -> np.ndarray:
    A = independent(random)
    return A[:, random.integers(max(A.shape[1] // 3, 5), size=A.shape[1])]


def text(random: Random) -> Matrix:
    """Documents whose words follow Zipf's law."""
    rows, columns = _between(random, 300, 20_000), _between(random, 300, 50_000)
    odds = 1 / np.arange(1, columns + 1)
    documents = np.repeat(np.arange(rows), 1 + random.poisson(25, rows))
    words = random.choice(columns, len(documents), p=odds / odds.sum())
    values = random.uniform(0.1, 1, len(words))
    return scipy.sparse.csr_array((values, (documents, words)), shape=(rows, columns))


def categories(random: Random) -> Matrix:
    rows = _between(random, 500, 30_000)
    levels = np.array([_between(random, 2, 200) for _ in range(random.integers(6, 16))])
    codes = random.integers(levels, size=(rows, len(levels))) + np.cumsum(levels) - levels
    arrays = np.ones(codes.size), codes.ravel(), np.arange(0, codes.size + 1, len(levels))
    return scipy.sparse.csr_array(arrays, shape=(rows, levels.sum()))


def blur(random: Random, size: int = 0, width: float = 0) -> Matrix:
    size, width = size or _between(random, 300, 30_000), width or random.uniform(1, 4)
    offsets = np.arange(-int(4 * width), int(4 * width) + 1)
    taps = np.exp(-((offsets / width) ** 2) / 2)
    return scipy.sparse.diags_array(taps, offsets=offsets, shape=(size, size), format="csr")


FAMILIES: list[Callable[[Random], Matrix]] = [
    *(independent, autoregressive, spectra, repeated),
    *(text, categories, blur, independent),
]


def observed(random: Random, A: Matrix) -> np.ndarray:
    """Noisy scores of a sparse model."""
    x, count = np.zeros(A.shape[1]), max(min(A.shape) // 10, 2)
    x[random.choice(len(x), count, replace=False)] = random.standard_normal(count)
    scores = A @ x
    return scores / (scores.std() or 1) + random.normal(0, 0.3, len(scores))


def draw(seed: int, number: int) -> Problem:
    """The families take turns. Tau is between a third and a 3,000th of `tau_max`."""
    random, family = np.random.default_rng([number, seed]), FAMILIES[number % len(FAMILIES)]
    A = family(random)
    b, loss = observed(random, A), SQUARES
    if family is not blur and random.random() < 0.3:
        b, loss = np.where(b > np.median(b), 1.0, -1.0), LOGISTIC
    share = 1 / _between(random, 3, 3000)
    name = "{} {} x {}".format(family.__name__, *A.shape) + f", {loss}, {share:.0e} of tau_max"
    problem = Problem(name, "ordinary", A, b, loss, np.nan, np.nan)
    return problem.with_tau(share * problem.tau_max())
