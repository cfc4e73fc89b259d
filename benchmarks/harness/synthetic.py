"""Seeded problems that need no data files."""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from benchmarks.problems import LOGISTIC, SQUARES, Matrix, Problem

TAPS = 33  # the length of the blur
BATCH = 250  # the rows in each batch of the "map" problem


def correlated(rows: int, columns: int, loss: str = SQUARES, fraction: float = 0.01) -> Problem:
    """Dense Gaussian columns, each correlated 0.9 with the next, at a fraction of tau_max."""
    random = np.random.default_rng(0)
    A = random.standard_normal((rows, columns))
    for column in range(1, columns):
        A[:, column] = 0.9 * A[:, column - 1] + np.sqrt(1 - 0.9**2) * A[:, column]
    return _observe(f"{rows} x {columns} {loss}", A, loss, 1.0, fraction)


def blurred(columns: int, circular: bool) -> Problem:
    """Spikes seen through a Gaussian blur, which either wraps round or lengthens the signal."""
    kernel = np.exp(-0.5 * ((np.arange(TAPS) - TAPS // 2) / 3.0) ** 2)
    rows = columns if circular else columns + TAPS - 1
    column = np.repeat(np.arange(columns), TAPS)
    row = (column + np.tile(np.arange(TAPS), columns)) % rows
    A = scipy.sparse.csr_array((np.tile(kernel, columns), (row, column)), shape=(rows, columns))
    return _observe("fft" if circular else "convolution", A, SQUARES, 0.01, 1e-3)


# Losses that `forms.by_hand` writes with an FFT, a convolution and `lax.map` over batches.
STRUCTURED: dict[str, Callable[[], Problem]] = {
    "fft": lambda: blurred(4096, circular=True),
    "convolution": lambda: blurred(4096, circular=False),
    "map": lambda: correlated(16 * BATCH, 300, LOGISTIC, 1e-3)._replace(name="map"),
}


def _observe(name: str, A: Matrix, loss: str, noise: float, fraction: float) -> Problem:
    random = np.random.default_rng(1)
    rows, columns = A.shape
    x = np.zeros(columns)
    support = random.choice(columns, max(2, columns // 40), replace=False)
    x[support] = random.standard_normal(len(support))
    b = A @ x + noise * random.standard_normal(rows)
    problem = Problem(name, "other", A, np.sign(b) if loss == LOGISTIC else b, loss, np.nan, np.nan)
    return problem.with_tau(fraction * problem.tau_max())
