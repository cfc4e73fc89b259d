"""Plots of a path, a validation curve and a solve's convergence. They need Matplotlib.

Each draws on `ax`, or on a new figure, and returns the axes.
"""

from collections.abc import Sequence

import jax
import numpy as np
from numpy.typing import ArrayLike

from pdncg_jax import CrossValidation, Result

try:
    from matplotlib.axes import Axes
    from matplotlib.collections import LineCollection
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError("pdncg_jax.plot needs Matplotlib: pip install 'pdncg-jax[plot]'") from error

__all__ = ["convergence", "path", "validation_curve"]

_COLOURED = 10  # The length of Matplotlib's colour cycle.


def path(
    taus: ArrayLike,
    result: Result,
    *,
    names: Sequence[str] | None = None,
    intercept: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Draw each coefficient against tau. The first ten to leave zero are coloured and named.

    Args:
        taus: The values that were given to `pdncg_jax.path`.
        result: What it returned.
        names: A name for each row of `x`, which is a column of the data.
        intercept: Whether the last row of `x` is an intercept, which is then left out.
        ax: The axes to draw on.

    >>> import jax.numpy as jnp
    >>> import pdncg_jax
    >>> from pdncg_jax import plot
    >>> results = pdncg_jax.path(lambda x: jnp.sum((x - 1) ** 2), jnp.zeros(1), [1.0, 3.0])
    >>> plot.path([1.0, 3.0], results, names=["slope"]).get_xscale()
    'log'
    """
    grid = np.asarray(taus, dtype=float)
    if grid.ndim != 1 or np.shape(result.objective) != grid.shape:
        raise ValueError(
            f"result must be a path with a solve for each of taus, of shape {grid.shape}, "
            f"but had shape {np.shape(result.objective)}."
        )
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(result.x)]
    if len(leaves) == 1 and leaves[0].ndim > 1:
        x = leaves[0].reshape(*leaves[0].shape[:2], -1)
    else:
        x = np.hstack([leaf.reshape(len(grid), -1) for leaf in leaves])[..., None]
    x = x[:, :-1] if intercept else x
    _, rows, outputs = x.shape
    labels = None if names is None else list(names)
    if labels is not None and len(labels) != rows:
        raise ValueError(
            f"names must have {rows} entries, but had {len(labels)}. "
            "If the loss has an intercept, pass intercept=True."
        )

    order = np.argsort(-grid)
    grid, x = grid[order], x[order].reshape(len(grid), -1)
    moved = np.flatnonzero(x.any(axis=0))
    moved = moved[np.argsort((x[:, moved] != 0).argmax(axis=0), kind="stable")]
    ax = _tau_axes(ax, grid)
    others = [np.column_stack([grid, x[:, index]]) for index in moved[_COLOURED:]]
    ax.add_collection(LineCollection(others, colors="0.8", linewidths=0.7, zorder=1))
    for index in moved[:_COLOURED]:
        row, output = divmod(index, outputs)
        label = f"x[{row}]" if labels is None else str(labels[row])
        ax.plot(grid, x[:, index], label=f"{label}, {output}" if outputs > 1 else label)
    ax.axhline(0, color="black", linewidth=0.6)
    ax.set_ylabel("coefficient")
    if moved.size:
        ax.legend(fontsize="small", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def validation_curve(validation: CrossValidation, *, ax: Axes | None = None) -> Axes:
    """Draw the mean held-out score against tau, with its standard error and the chosen tau.

    The tau of the other rule, the least score or one standard error, is marked in grey.

    Args:
        validation: What `cross_validate` returned.
        ax: The axes to draw on.

    >>> from pdncg_jax import cross_validate, least_squares, plot
    >>> A = np.random.default_rng(0).normal(size=(60, 8))
    >>> chosen = cross_validate(least_squares, A, 3 * A[:, 0], n_taus=20)
    >>> plot.validation_curve(chosen).get_xscale()
    'log'
    """
    order = np.argsort(-validation.taus)
    grid, scores = validation.taus[order], validation.scores[order]
    mean = scores.mean(axis=1)
    spread = scores.std(axis=1, ddof=1) / np.sqrt(scores.shape[1])
    ax = _tau_axes(ax, grid)
    (line,) = ax.plot(grid, mean, marker=".", label=f"mean of {scores.shape[1]} folds")
    ax.fill_between(
        grid,
        mean - spread,
        mean + spread,
        color=line.get_color(),
        alpha=0.2,
        lw=0,
        label="standard error",
    )
    ax.axvline(validation.tau, color="black", linestyle=":", label=f"tau = {validation.tau:.3g}")
    for name, tau in (("least", validation.tau_min), ("1 s.e.", validation.tau_1se)):
        if tau != validation.tau:
            ax.axvline(tau, color="0.6", linestyle="--", label=f"{name}: tau = {tau:.3g}")
    ax.set_ylabel("held-out score (lower is better)")
    ax.legend(frameon=False)
    return ax


def convergence(result: Result, *, ax: Axes | None = None) -> Axes:
    """Draw, for each Newton step, the objective's excess over its least, the decrement and mu.

    Args:
        result: One solve, made with `history=True`.
        ax: The axes to draw on.

    >>> import jax.numpy as jnp
    >>> from pdncg_jax import pdncg, plot
    >>> result = pdncg(lambda x: jnp.sum(jnp.cosh(x - 3)), jnp.zeros(2), 1.0, history=True)
    >>> plot.convergence(result).get_yscale()
    'log'
    """
    if result.history is None or np.ndim(result.steps):
        raise ValueError("result must be a single solve, made with history=True.")
    history, steps = result.history, int(result.steps)
    objective = np.asarray(history.objective)[:steps]
    curves = {
        "objective - least": objective - np.nanmin([float(result.objective), *objective]),
        "Newton decrement": np.asarray(history.decrement)[:steps],
        "mu": np.asarray(history.mu)[:steps],
    }
    ax = _axes(ax)
    ax.set_yscale("log")
    for label, values in curves.items():
        shown = np.where(values > 0, values, np.nan)
        ax.plot(np.arange(1, len(shown) + 1), shown, marker=".", label=label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set_xlabel("Newton step")
    ax.legend(frameon=False)
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # It chooses a backend, which callers with axes already have.

    return pyplot.subplots(layout="constrained")[1]


def _tau_axes(ax: Axes | None, taus: np.ndarray) -> Axes:
    """Axes on which tau falls from left to right, as a path is solved."""
    ax = _axes(ax)
    if (taus > 0).all():
        ax.set_xscale("log")
    elif taus.any():
        ax.set_xscale("symlog", linthresh=taus[taus > 0].min())
    ax.xaxis.set_inverted(True)
    ax.set_xlabel("tau")
    return ax
