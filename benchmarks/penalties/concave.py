"""Set the objectives of `mcp` and `scad` along a path beside those of skglm.

    python -m benchmarks.penalties.concave [DATA]

Both solvers go down the same values of tau with warm starts, on columns of unit length. Neither is
sure to find the least objective, so the table counts the values at which each has the lower one.
"""

import argparse
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import jax
import numpy as np

import pdncg_jax
from benchmarks.harness import cli

GAMMAS = {"mcp": 3.0, "scad": 3.7}
LEVEL = 1e-6  # objectives this near to one another are the same


def _problems(data: Path | None) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    for rows, columns, correlation in [(400, 100, 0.5), (100, 400, 0.0), (100, 400, 0.8)]:
        random = np.random.default_rng(0)
        A = random.normal(size=(rows, columns))
        for k in range(1, columns):
            A[:, k] = correlation * A[:, k - 1] + np.sqrt(1 - correlation**2) * A[:, k]
        b = A[:, :: columns // 10] @ random.normal(size=10) + random.normal(size=rows) / 2
        yield f"{rows} x {columns}, correlation {correlation}", A, b
    for name in ("gasoline", "riboflavin") if data else ():
        problem = cli.load(name, data)
        yield name, problem.A - problem.A.mean(axis=0), problem.b - problem.b.mean()


def _objectives(kind: str, A: np.ndarray, b: np.ndarray, taus: np.ndarray, x: np.ndarray) -> list:
    gamma, tau = GAMMAS[kind], taus[:, None]
    t = np.minimum(abs(x), gamma * tau)
    bend = t**2 / gamma if kind == "mcp" else np.maximum(t - tau, 0) ** 2 / (gamma - 1)
    return np.sum((x @ A.T - b) ** 2, axis=1) / 2 + np.sum(tau * t - bend / 2, axis=1)


def _ours(kind: str, A: np.ndarray, b: np.ndarray, taus: np.ndarray) -> np.ndarray:
    phi, penalty = pdncg_jax.least_squares(A, b), getattr(pdncg_jax, kind)(GAMMAS[kind])
    return np.asarray(pdncg_jax.path(phi, np.zeros(phi.shape), taus, penalty=penalty).x)


def _skglm(kind: str, A: np.ndarray, b: np.ndarray, taus: np.ndarray) -> np.ndarray:
    from skglm.datafits import Quadratic
    from skglm.penalties import SCAD, MCPenalty
    from skglm.solvers import AndersonCD

    root, x, found = np.sqrt(len(A)), np.zeros(A.shape[1]), []  # its loss is a mean
    X, y = np.asfortranarray(root * A), root * b
    solver = AndersonCD(tol=1e-8 * taus[-1], fit_intercept=False)
    for tau in taus:
        penalty = {"mcp": MCPenalty, "scad": SCAD}[kind](tau, GAMMAS[kind])
        found.append(x := solver.solve(X, y, Quadratic(), penalty, x.copy(), X @ x)[0])
    return np.array(found)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, help="the folder of the benchmark problems")
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", module="skglm")
    rows = []
    for name, A, b in _problems(options.data):
        A = A / np.linalg.norm(A, axis=0)
        taus = abs(A.T @ b).max() * np.geomspace(1, 0.01, 50)
        for kind in GAMMAS:
            objectives, seconds = [], []
            for solver in (_ours, _skglm):
                solver(kind, A, b, taus)  # to compile
                start = time.perf_counter()
                objectives.append(_objectives(kind, A, b, taus, solver(kind, A, b, taus)))
                seconds.append(cli.number(time.perf_counter() - start))
            ratios = np.divide(*objectives)
            counts = np.sum(ratios < 1 - LEVEL), np.sum(ratios > 1 + LEVEL)
            figures = (f"{figure:.4f}" for figure in (ratios.mean(), ratios.min(), ratios.max()))
            rows.append([name, kind, *map(str, counts), *figures, *seconds])
    titles = ["problem", "penalty", "ours lower", "skglm lower", "mean ratio", "least", "greatest"]
    print(cli.table([*titles, "ours (s)", "skglm (s)"], rows))


if __name__ == "__main__":
    main()
