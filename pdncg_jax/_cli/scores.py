"""Measures of how well linear scores predict a response."""

import numpy as np
from scipy.special import log_expit, xlogy


def tweedie_deviance(y: np.ndarray, z: np.ndarray, power: float) -> float:
    """The mean deviance of the expected values `exp(z)`. A power of 1 is Poisson's."""
    if power == 1:
        half = xlogy(y, y) - y * z - y + np.exp(z)
    elif power == 2:
        half = z - np.log(y) + y * np.exp(-z) - 1
    else:
        a, b = 1 - power, 2 - power
        half = y**b / (a * b) - y * np.exp(a * z) / a + np.exp(b * z) / b
    return float(2 * half.mean())


def binomial_deviance(successes: np.ndarray, trials: np.ndarray, z: np.ndarray) -> float:
    """The mean deviance of the log odds `z`."""
    failures = trials - successes
    best = xlogy(successes, successes) + xlogy(failures, failures) - xlogy(trials, trials)
    return float(2 * np.mean(best - successes * log_expit(z) - failures * log_expit(-z)))


def pinball_loss(residuals: np.ndarray, q: float) -> float:
    """The mean loss of the quantile `q`, for responses that exceed their predictions by these."""
    return float(np.mean(np.maximum(q * residuals, (q - 1) * residuals)))


def concordance(time: np.ndarray, event: np.ndarray, risk: np.ndarray) -> float:
    """Harrell's C: of the pairs whose order is known, the share with more risk in the earlier.

    Equal risks count a half. A row that is censored at the time of an event outlasted it.
    """
    order = 2 * np.unique(time, return_inverse=True)[1].astype(np.int64) + (event == 0)
    rank, rows = np.unique(risk, return_inverse=True)[1], len(time)
    pairs, right = 0, 0.0
    # Each pair is counted once, at the highest bit in which its places in the order differ.
    for bit in range(int(order.max()).bit_length()):
        late, block = (order >> bit) & 1 == 1, (order >> (bit + 1)) * rows
        early = ~late & (event == 1)
        later, own, start = np.sort((block + rank)[late]), (block + rank)[early], block[early]
        first, below, through, end = (
            int(np.searchsorted(later, keys).sum()) for keys in (start, own, own + 1, start + rows)
        )
        pairs += end - first
        right += (below + through) / 2 - first
    return right / pairs if pairs else np.nan
