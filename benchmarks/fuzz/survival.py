"""Cox's loss for the fuzzer, written out event by event. A censored row's time is negated."""

import numpy as np

TIES = ("efron", "breslow")


def draw_times(rng: np.random.Generator, z: np.ndarray, ticks: int, censored: float) -> np.ndarray:
    """High scores fail first, on a clock with so many `ticks`. The first row has an event."""
    times = 1.0 + np.argsort(np.argsort(-z)) * ticks // len(z)
    return np.where((rng.random(len(z)) < censored) & (np.arange(len(z)) > 0), -times, times)


class Risks:
    """Each event's term is `mass * (log(sets @ exp(z)) - z)`."""

    def __init__(self, b: np.ndarray, weights: np.ndarray, ties: str) -> None:
        self.events = events = np.flatnonzero(b > 0)
        tied = b[events, None] == b
        counts = tied.sum(axis=1, keepdims=True).astype(weights.dtype)
        earlier = (tied & (np.arange(len(b)) < events[:, None])).sum(axis=1, keepdims=True)
        self.sets = (
            weights
            * (abs(b) >= b[events, None])
            * (1 - (ties == "efron") * tied * earlier / counts)
        )
        self.weights, self.mass = weights, tied @ weights / counts[:, 0]
        self.own = np.arange(len(b)) == events[:, None]

    def shares(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's share of each risk set, and the log of that set's risk over its event's."""
        logs = np.where(self.sets > 0, z - z[self.events, None], -np.inf)
        logs += np.log(np.where(self.sets > 0, self.sets, 1))
        total = np.logaddexp.reduce(logs, axis=1)
        return np.exp(logs - total[:, None]), total

    def rows(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's loss, slope and curvature, for a unit of its weight."""
        (shares, total), values = self.shares(z), np.zeros_like(z)
        rest = np.where(self.own, 0, shares)
        slopes = self.mass @ (rest - self.own * rest.sum(axis=1, keepdims=True))
        excess = self.mass - self.weights[self.events]  # these sum to zero over each tie
        values[self.events] = self.mass * total + excess * z[self.events]
        slopes[self.events] += excess
        curvature = self.mass @ (shares * (1 - shares))
        return tuple(a[:, None] / self.weights[:, None] for a in (values, slopes, curvature))

    def root(self, z: np.ndarray, A: np.ndarray) -> np.ndarray:
        """A square root of the Hessian in x."""
        shares, rises = self.shares(z)[0], A - A[self.events, None]
        spread = rises - np.einsum("ki,kij->kj", shares, rises)[:, None]
        return (np.sqrt(self.mass[:, None] * shares)[:, :, None] * spread)[self.sets > 0].astype(
            float
        )

    def margins(self, A: np.ndarray) -> np.ndarray:
        """By how much each column lifts each event above each row of its risk set."""
        return (A[self.events, None] - A)[self.sets > 0]
