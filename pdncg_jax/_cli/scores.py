"""Measures of how well linear scores predict a response."""

import numpy as np
from scipy.special import huber, log_expit, logsumexp, xlogy


def row_losses(
    loss: str, y: np.ndarray, z: np.ndarray, trials: np.ndarray, parameter: float
) -> np.ndarray:
    """Each row's loss, as the library counts it. Classes are numbered from 0.

    The `parameter` is the loss's own delta, power or q.
    """
    if loss == "multinomial":
        return logsumexp(z, axis=1) - z[np.arange(len(y)), y]
    if loss in ("logistic", "binomial"):
        return -y * log_expit(z) - (trials - y) * log_expit(-z)
    if loss in ("hinge", "squared_hinge"):
        return np.maximum(0, 1 - (2 * y - 1) * z) ** (1 if loss == "hinge" else 2)
    if loss in ("poisson", "tweedie"):
        return _integral(2 - parameter, z) - y * _integral(1 - parameter, z)
    if loss == "quantile":
        return np.maximum(parameter * (y - z), (parameter - 1) * (y - z))
    return huber(parameter, y - z) if loss == "huber" else (y - z) ** 2 / 2


def named(
    loss: str, mean: float, y: np.ndarray, trials: np.ndarray, parameter: float
) -> dict[str, float]:
    """The `mean` loss of the rows, as the figure that is usual for it, under that figure's name.

    A deviance is twice the excess over the loss of a perfect fit.
    """
    if loss == "least_squares":
        return {"mean_squared_error": 2 * mean}
    if loss == "binomial":
        perfect = xlogy(trials, trials) - xlogy(y, y) - xlogy(trials - y, trials - y)
    elif loss in ("poisson", "tweedie"):
        z = np.log(np.where(y > 0, y, 1))
        perfect = np.where(y > 0, row_losses(loss, y, z, trials, parameter), 0)
    else:
        names = {"logistic": "log", "multinomial": "log", "quantile": "pinball"}
        return {f"mean_{names.get(loss, loss)}_loss": mean}
    return {"mean_deviance": 2 * (mean - float(perfect.mean()))}


def _integral(rate: float, z: np.ndarray) -> np.ndarray:
    return np.exp(rate * z) / rate if rate else z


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
