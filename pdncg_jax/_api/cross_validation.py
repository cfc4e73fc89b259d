"""The choice of tau by K-fold cross-validation."""

import inspect
import itertools
import math
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from numpy.typing import ArrayLike

from pdncg_jax._api.arguments import require_integer
from pdncg_jax._api.folds import check_classes, held_out_rows
from pdncg_jax._api.path import checked_taus, path, tau_grid
from pdncg_jax._api.solve import Result, pdncg
from pdncg_jax._api.standardising import Units, check_standardise
from pdncg_jax._compat import to_default_device
from pdncg_jax._losses.builtin import logistic, multinomial, squared_hinge
from pdncg_jax._losses.linear import LinearLoss
from pdncg_jax._losses.matrix_free import LinearMap
from pdncg_jax._losses.pinball import hinge
from pdncg_jax._losses.survival import Cox
from pdncg_jax._matrices.inputs import Sparse
from pdncg_jax._matrices.pairs import split
from pdncg_jax._matrices.sharded import ShardedMatrix
from pdncg_jax._penalties.concave import Concave
from pdncg_jax._programs import bounded_jit

# Predictions are made and scored for a block of taus at a time, within these sizes.
_BLOCK_TAUS, _BLOCK_ENTRIES = 50, 2**20


class CrossValidation(NamedTuple):
    """What `cross_validate` returns.

    Attributes:
        tau: The value that the rule chose: `tau_min` or `tau_1se`.
        taus: The values tried.
        scores: The held-out scores, of shape `(len(taus), folds)`. Lower is better.
        result: The solve on all the rows at `tau`.
    """

    tau: float
    taus: np.ndarray
    scores: np.ndarray
    result: Result

    @property
    def tau_min(self) -> float:
        """The value with the least mean score over the folds; of equals, the largest."""
        return choose_tau(self.taus, self.scores, "min")

    @property
    def tau_1se(self) -> float:
        """The largest value whose mean score is within one standard error of the least."""
        return choose_tau(self.taus, self.scores, "1se")


def cross_validate(
    loss: Callable[..., Any],
    A: Any,
    y: ArrayLike,
    taus: ArrayLike | None = None,
    *,
    n_taus: int = 100,
    min_ratio: float | None = None,
    folds: int | ArrayLike = 5,
    seed: int = 0,
    score: Callable[..., float] | None = None,
    tol: float | None = None,
    max_steps: int | None = None,
    penalty: Any = None,
    bounds: tuple[Any, Any] | None = None,
    progress: bool = False,
    sample_weight: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    rule: str = "min",
    standardise: bool = False,
    **loss_options: Any,
) -> CrossValidation:
    """Choose tau by K-fold cross-validation, and solve on all the rows with it.

    A fold is left out by giving its rows zero weight, so every fold shares one compiled solver.
    The losses are sums, so the other rows' weights are raised to the full total. That is the
    same as scaling `tau` and `l2` by the training share, and keeps their meaning in each fold.

    Args:
        loss: A loss constructor, such as `least_squares` or `logistic`.
        A: The matrix: dense, sparse or a data frame.
        y: The targets or labels, one for each row. For `cox`, the times, beside `event=`.
        taus: The values to try. The default is `tau_grid` with `n_taus` and `min_ratio`.
        n_taus: The length of the automatic grid.
        min_ratio: The end of the automatic grid, as a fraction of `tau_max`.
        folds: The number of random folds, which are stratified when `y` holds classes; or an
            array that names each row's fold.
        seed: The seed of the random folds.
        score: `score(y, predictions)` on the held-out rows, where lower is better and
            `predictions` is `A @ x` plus any intercept and offset. It also gets `sample_weight=`
            if that was given. The default is the mean held-out loss. For `cox` that is what
            the fold adds to the loss of the other rows, divided by the fold's weight.
        tol: As for `pdncg`.
        max_steps: As for `pdncg`, for each solve.
        penalty, bounds: As for `pdncg`.
        progress: Whether to show the progress of each fold.
        sample_weight: Non-negative weights of the rows, used in fitting and in scoring.
        weights: Each coordinate's multiple of tau, as for `path`.
        rule: "min" takes the tau of least mean score, and "1se" the largest tau within one
            standard error of that score.
        standardise: Whether to penalise each column as if it had unit variance in the rows being
            fitted. `tau`, `weights`, `l2` and `penalty` then act on the coefficients of the scaled
            columns. `bounds` and the solution stay in the units of `A`.
        **loss_options: Passed to `loss`, such as `intercept=True` or `l2=0.1`.

    >>> import numpy as np
    >>> from pdncg_jax import cross_validate, least_squares
    >>> random = np.random.default_rng(0)
    >>> A = random.normal(size=(60, 8))
    >>> b = 3 * A[:, 0] + random.normal(size=60)
    >>> chosen = cross_validate(least_squares, A, b, n_taus=20)
    >>> chosen.scores.shape, round(float(chosen.result.x[0]))
    ((20, 5), 3)
    """
    if not callable(loss) or isinstance(loss, LinearLoss):
        raise TypeError(
            f"loss must be a constructor such as least_squares, but was a {type(loss).__name__}."
        )
    if score is not None and not callable(score):
        raise TypeError(f"score must be a function of (y, predictions), but was {score!r}.")
    if not isinstance(rule, str) or rule not in ("min", "1se"):
        raise ValueError(f"rule must be 'min' or '1se', but was {rule!r}.")
    require_integer(seed, "seed", least=0)
    if weights is not None and "weights" in inspect.signature(loss).parameters:
        loss_options, weights = loss_options | {"weights": weights}, None  # The loss's own.
    if standardise is not False and "standardise" in inspect.signature(loss).parameters:
        loss_options, standardise = loss_options | {"standardise": standardise}, False
    phi = loss(A, y, sample_weight=sample_weight, **loss_options)
    if not isinstance(phi, LinearLoss):
        raise TypeError(f"loss must return a built-in loss or a linear_model, but gave {phi!r}.")
    check_standardise(standardise, phi)
    labels, counts = np.asarray(y), np.asarray(1.0 if sample_weight is None else sample_weight)
    if isinstance(A, LinearMap):
        labels, counts = phi.matrix.by_row(labels), phi.matrix.by_row(counts)
    counts = np.broadcast_to(counts, len(labels))
    if isinstance(A, ShardedMatrix):
        counts = counts * np.asarray(A.weights)  # padding is in no fold
    survival = isinstance(phi.rows, Cox)
    rows_as_given, classes, strata = phi.rows, labels, None
    if survival:
        rows_as_given, classes = phi.cohort, np.asarray(phi.rows.events) > 0
        if phi.rows.strata is not None:
            strata = np.asarray(phi.rows.strata)[phi.rows.cells]
    held_out = held_out_rows(folds, classes, counts > 0, seed, strata)
    if getattr(loss, "func", loss) in (logistic, hinge, squared_hinge, multinomial):
        check_classes(labels, counts > 0, held_out)

    values = phi.matrix.values if isinstance(phi.matrix, Sparse) else phi.matrix
    real = jnp.result_type(np.float32 if values.dtype in (np.float32, np.complex64) else float)
    x0 = np.zeros(phi.shape, np.result_type(real, np.complex64) if phi.complex else real)
    predictions = _predictor(phi, x0.dtype)
    offset = getattr(rows_as_given, "offset", None)
    offset = np.asarray(0.0 if offset is None else offset, real)
    weights = 1.0 if weights is None else weights
    whole = Units(phi, x0, bounds, counts, standardise)
    final = whole.loss(phi)
    if taus is None:
        terms: dict[str, Any] = {"weights": weights, "penalty": penalty, "bounds": whole.bounds}
        taus = tau_grid(final, x0, n_taus, min_ratio, **terms)
    grid = np.asarray(checked_taus(taus, float))

    options: dict[str, Any] = {
        "tol": tol,
        "max_steps": max_steps,
        "penalty": penalty,
        "progress": progress,
    }
    scores = np.empty((len(grid), len(held_out)))
    for fold, rows in enumerate(held_out):
        if progress:
            print(f"fold {fold + 1} of {len(held_out)}", file=sys.stderr)
        raised = np.where(rows, 0.0, counts * (counts.sum() / counts[~rows].sum()))
        training = loss(A, y, sample_weight=raised, **loss_options)
        units = Units(phi, x0, bounds, raised, standardise)
        options["bounds"] = units.bounds
        solutions = units.restored(
            path(units.loss(training), x0, grid, weights=weights, **options).x
        )
        if not getattr(loss, "__module__", "").startswith("pdncg_jax."):
            _check_held_out(training, rows, next(predictions(solutions[[0, -1]])))
        blocks = predictions(solutions)
        if score is None and survival:  # the fold's risk sets hold the other rows too
            others = loss(A, y, sample_weight=np.where(rows, 0.0, counts), **loss_options)
            pair = _rows(phi, x0.dtype), _rows(others, x0.dtype)
            found = [np.subtract(*(_each_value(own, block) for own in pair)) for block in blocks]
            scores[:, fold] = np.concatenate(found)[: len(grid)] / counts[rows].sum()
        elif score is None:
            shares = np.where(rows, counts / counts[rows].sum(), 0.0)
            mean_loss = _rows(loss(A, y, sample_weight=shares, **loss_options), x0.dtype)
            found = [_each_value(mean_loss, jax.device_put(block)) for block in blocks]
            scores[:, fold] = np.concatenate(jax.device_get(found))[: len(grid)]
        else:
            given = {} if sample_weight is None else {"sample_weight": counts[rows]}
            each = itertools.islice(itertools.chain.from_iterable(blocks), len(grid))
            scores[:, fold] = [
                _number(score(labels[rows], (z + offset)[rows], **given)) for z in each
            ]

    tau, options["bounds"] = choose_tau(grid, scores, rule), whole.bounds
    if isinstance(penalty, Concave):  # reach the answer as the folds did
        above = np.sort(grid[grid >= tau])
        x0 = np.asarray(path(final, x0, above, weights=weights, **options).x)[0]
    with np.errstate(invalid="ignore"):
        scaled = np.where(np.isinf(weights), weights, np.multiply(tau, weights))
    result = pdncg(final, x0, scaled, **options)
    if standardise:
        result = result._replace(x=to_default_device([whole.restored(result.x)])[0])
    return CrossValidation(tau, grid, scores, result)


def _predictor(phi: LinearLoss, dtype: Any) -> Callable[[np.ndarray], Iterator[np.ndarray]]:
    """Gives the scores of a stack of solutions, in blocks."""
    A = phi.matrix
    if isinstance(A, LinearMap):
        return lambda xs: (np.reshape(phi.predict(x), (1, -1, *phi.outputs)) for x in xs)
    return partial(_predictions, A.to_scipy(dtype) if isinstance(A, Sparse) else np.asarray(A))


def _predictions(matrix: Any, solutions: np.ndarray) -> Iterator[np.ndarray]:
    """`A @ x` plus any intercept for each solution, from only the columns that some one uses.

    They come in blocks of one shape, so the last block repeats the last solution.
    """
    coefficients, intercepts = np.split(solutions, [matrix.shape[1]], axis=1)
    used = np.flatnonzero(coefficients.any(axis=(0, *range(2, solutions.ndim))))
    columns, shape = matrix[:, used], (matrix.shape[0], *solutions.shape[2:])
    size = min(_BLOCK_TAUS, max(1, _BLOCK_ENTRIES // math.prod(shape)))
    for start in range(0, len(solutions), size):
        block = np.minimum(np.arange(start, start + size), len(solutions) - 1)
        x = np.moveaxis(coefficients[np.ix_(block, used)], 0, -1)
        z = (columns @ x.reshape(len(used), math.prod(x.shape[1:]))).reshape(*shape, size)
        z = np.moveaxis(z, -1, 0) + intercepts[block].sum(axis=1, keepdims=True)
        yield z.astype(solutions.dtype, copy=False)


def _rows(phi: LinearLoss, dtype: Any) -> Any:
    """The loss as a function of the predictions."""
    rows = jax.device_put(phi.for_type(dtype).rows_as(np.finfo(dtype).dtype))
    return Partial(_on_pairs, rows) if phi.complex else rows


def _on_pairs(rows: Any, z: jax.Array) -> jax.Array:
    return rows(split(z).reshape(rows.targets.shape))


@bounded_jit()
def _each_value(rows: Any, predictions: jax.Array) -> jax.Array:
    return jax.vmap(rows)(predictions)


@bounded_jit()
def _each_slope(rows: Any, predictions: jax.Array) -> jax.Array:
    return jax.vmap(jax.grad(rows))(predictions)


def _check_held_out(training: LinearLoss, rows: np.ndarray, predictions: np.ndarray) -> None:
    """Refuse a user's loss that still depends on the `rows` to which it was given no weight."""
    if training.matrix.shape[0] == len(rows):
        slopes = _each_slope(_rows(training, predictions.dtype), jax.device_put(predictions))
        if not (abs(np.asarray(slopes)[:, rows]) > 0).any():
            return
    raise ValueError(
        "loss must pass its sample_weight on to the loss that it returns, since a fold is held "
        "out by giving its rows a weight of zero."
    )


def _number(score: Any) -> float:
    array = np.asarray(score)
    if array.size != 1 or array.dtype.kind not in "biuf":
        what = f"shape {array.shape}" if array.ndim else repr(score)
        raise TypeError(f"score must return one number, but returned {what}.")
    return array.item()


def choose_tau(taus: np.ndarray, scores: np.ndarray, rule: str) -> float:
    means = scores.mean(axis=1)
    if np.isnan(means).all():
        raise ValueError("score must give numbers, but gave NaN in some fold at every tau.")
    best = np.where(means == np.nanmin(means), taus, -np.inf).argmax()
    if rule == "min" or not np.isfinite(means[best]):
        return float(taus[best])
    error = scores[best].std(ddof=1) / np.sqrt(scores.shape[1])
    return float(taus[means <= means[best] + error].max())
