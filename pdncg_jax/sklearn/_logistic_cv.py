"""Logistic regression, with C and the l1 ratio chosen by cross-validation."""

import numbers
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn import linear_model
from sklearn.utils import _safe_indexing
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping
from sklearn.utils.validation import check_is_fitted

from pdncg_jax.sklearn._base import ABSENT, ParameterError, check_grid, check_number
from pdncg_jax.sklearn._folds import CrossValidating, within_one_error
from pdncg_jax.sklearn._logistic import LinearClassifier
from pdncg_jax.sklearn._scoring import knowing, score_path, scorer_of, takes_weights


class LogisticRegressionCV(LinearClassifier, CrossValidating):
    """`LogisticRegression` with the best held-out score, as scikit-learn's class of this name.

    Args:
        Cs: The length of a grid from 1e-4 to 1e4, or the values to try.
        l1_ratios: The l1 ratios to try. The default is the l1 penalty alone.
        cv: A number of stratified folds (default 5), a splitter, or pairs of rows.
        scoring: A scorer or its name. The default is accuracy.
        refit: Whether to fit all the rows at the end, or average each fold's best fit.
        use_legacy_attributes: Whether the attributes have the shapes of scikit-learn 1.7, with
            an entry for each class. The default follows the installed scikit-learn's.
        rule: "min" takes the best mean score. "1se" takes, at that score's l1 ratio, the least C
            within one standard error of it. Without `refit` it averages the folds' fits at that C.
        penalty, fit_intercept, tol, max_iter, class_weight, verbose: As for `LogisticRegression`.
        dual, solver, n_jobs, intercept_scaling, random_state: Accepted, and without effect.

    Attributes:
        C_, l1_ratio_: The chosen values.
        Cs_, l1_ratios_: The values tried.
        scores_, n_iter_: Of shape `(folds, len(l1_ratios_), len(Cs_))`, unless legacy.
        coefs_paths_: The fits on those three axes, each row ending in any intercept.
        classes_, coef_, intercept_: As for `LogisticRegression`.

    >>> from pdncg_jax.sklearn import LogisticRegressionCV
    >>> model = LogisticRegressionCV(Cs=[0.1, 10], cv=2, use_legacy_attributes=False)
    >>> float(model.fit([[-1], [-2], [1], [2]], ["no", "no", "yes", "yes"]).C_)
    10.0
    """

    def __init__(
        self,
        *,
        Cs: Any = 10,
        l1_ratios: Any = None,
        fit_intercept: bool = True,
        cv: Any = None,
        dual: bool = False,
        penalty: str = "auto",
        scoring: str | Callable[..., float] | None = None,
        solver: str = "lbfgs",
        tol: float = 1e-4,
        max_iter: int = 100,
        class_weight: Any = None,
        n_jobs: int | None = None,
        verbose: int = 0,
        refit: bool = True,
        intercept_scaling: float = 1.0,
        random_state: Any = None,
        use_legacy_attributes: bool | None = None,
        rule: str = "min",
    ) -> None:
        self.Cs = Cs
        self.l1_ratios = l1_ratios
        self.fit_intercept = fit_intercept
        self.cv = cv
        self.dual = dual
        self.penalty = penalty
        self.scoring = scoring
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.class_weight = class_weight
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.refit = refit
        self.intercept_scaling = intercept_scaling
        self.random_state = random_state
        self.use_legacy_attributes = use_legacy_attributes
        self.rule = rule

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None, **metadata: Any
    ) -> Self:
        """Choose C and the l1 ratio, then fit with them. `groups` goes to the splitter."""
        self._check_flags("refit")
        self._check_rule()
        Cs = self._grid()
        given = check_grid("l1_ratios", self.l1_ratios, 1) if self._has_ratios() else [None]
        shares = np.array([self._l1_share(ratio) for ratio in given])
        X, labels, weights, factors = self._prepare(X, y, sample_weight)
        y = self.classes_[labels]
        for_scorer = self._for_scorer("fit", None if sample_weight is None else weights, metadata)

        paths, iterations, scores = [], [], []
        for kept, test in self._folds(X, y, weights * factors, groups, metadata):
            held_out = X[test], labels[test], _of_rows(for_scorer, test, len(y))
            for share in shares:
                fits = self._solve(X, labels, kept, Cs, share)
                paths.append(fits.x)
                iterations.append(fits.iterations)
                scores.append(score_path(self.scoring, self.classes_, Cs, fits.x, *held_out))

        axes = (-1, len(shares), len(Cs))
        table, x = np.reshape(scores, axes), np.reshape(paths, axes + paths[0].shape[1:])
        c, share = self._choose(Cs, table)
        C, l1_ratio = float(Cs[c].mean()), float(shares[share].mean())
        if self.refit:
            self._keep(self._solve(X, labels, weights * factors, Cs[c], l1_ratio).x[0])
        else:
            self._keep(_average(x[np.arange(len(x)), share, c]))

        self.Cs_, self.l1_ratios_ = Cs, shares
        self.C_: Any = C
        self.l1_ratio_: Any = l1_ratio
        self.scores_: Any = table
        self.coefs_paths_: Any = x if self.fit_intercept else x[..., :-1]
        self.n_iter_ = np.reshape(iterations, axes)
        if self._is_legacy():
            self._repeat_for_each_class()
        return self

    def score(self, X: Any, y: Any, sample_weight: Any = None, **metadata: Any) -> float:
        """The score of `scoring` on this data."""
        scorer = scorer_of(self.scoring)
        if self.scoring in ("neg_log_loss", "neg_brier_score"):
            check_is_fitted(self)
            scorer = knowing(self.classes_, scorer)
        return scorer(self, X, y, **self._for_scorer("score", sample_weight, metadata))

    def get_metadata_routing(self) -> MetadataRouter:
        """Where metadata goes, when scikit-learn's routing is on."""
        mapping = MethodMapping().add(caller="fit", callee="score")
        mapping.add(caller="score", callee="score")
        router = super().get_metadata_routing()
        return router.add(scorer=scorer_of(self.scoring), method_mapping=mapping)

    def _choose(self, Cs: np.ndarray, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The places of the chosen C and l1 ratio: one for each fold, or one for all of them."""
        # Of equal scores the first C wins, then the first ratio. A NaN never does.
        table = np.nan_to_num(table, nan=-np.inf, neginf=-np.inf)
        ranked = table.swapaxes(1, 2).reshape(len(table), -1)
        if self.refit or self.rule == "1se":
            ranked = ranked.sum(axis=0, keepdims=True)
        c, share = np.divmod(ranked.argmax(axis=1), table.shape[1])
        if self.rule == "1se":
            c[0] = within_one_error(1 / Cs, -table[:, share[0]].T)
        return c, share

    def _for_scorer(self, caller: str, weights: Any, metadata: dict[str, Any]) -> dict[str, Any]:
        routed = self._routed(caller, metadata, "scorer", "score")
        if weights is None or not takes_weights(scorer_of(self.scoring)):
            return routed
        return {"sample_weight": weights} | routed

    def _has_ratios(self) -> bool:
        """Whether `l1_ratios` was given. "warn" is scikit-learn's default, and stands for None."""
        ratios = self.l1_ratios
        return not (ratios is None or (isinstance(ratios, str) and ratios == "warn"))

    def _grid(self) -> np.ndarray:
        if isinstance(self.Cs, numbers.Number):
            count: Any = self.Cs
            check_number("Cs", count, 1, whole=True)
            return np.logspace(-4, 4, count)
        Cs = check_grid("Cs", self.Cs)
        if not Cs.all():
            raise ParameterError(f"Cs must all be over 0, but were {self.Cs!r}.")
        return Cs

    def _is_legacy(self) -> bool:
        choice: Any = self.use_legacy_attributes
        if choice is None:
            choice = getattr(linear_model.LogisticRegressionCV(), "use_legacy_attributes", False)
        # scikit-learn's default is "warn" while it means True, then "deprecated" for False.
        return bool(choice) and choice != "deprecated"

    def _repeat_for_each_class(self) -> None:
        def reorder(array: np.ndarray) -> np.ndarray:
            return array.swapaxes(1, 2) if self._has_ratios() else array[:, 0]

        classes = self.classes_[-len(self.coef_) :].tolist()
        paths = np.moveaxis(self.coefs_paths_, 3, 0)
        self.coefs_paths_ = dict(zip(classes, map(reorder, paths), strict=True))
        self.scores_ = {label: reorder(self.scores_) for label in classes}
        self.n_iter_ = reorder(self.n_iter_)[None]
        self.C_ = np.full(len(classes), self.C_)
        self.l1_ratio_ = np.full(len(classes), self.l1_ratio_)


def _of_rows(metadata: dict[str, Any], rows: np.ndarray, count: int) -> dict[str, Any]:
    """`metadata`, with whatever has an entry for each of `count` rows cut down to `rows`."""

    def cut(value: Any) -> Any:
        shape = (len(value),) if isinstance(value, list | tuple) else getattr(value, "shape", ())
        return _safe_indexing(value, rows) if shape[:1] == (count,) else value

    return {name: cut(value) for name, value in metadata.items()}


def _average(fits: np.ndarray) -> np.ndarray:
    """The mean of the folds' fits, where each class counts only the folds that trained on it."""
    seen = abs(fits[:, :, -1]) != -ABSENT
    # A fold that saw a single class says nothing of how classes differ.
    if (telling := seen.sum(axis=1) >= min(2, seen.shape[1])).any():
        fits, seen = fits[telling], seen[telling]
    if seen.all() or seen.shape[1] == 1:
        return fits.mean(axis=0)
    # Intercepts are fixed only up to a shift, so line them up on the classes that all folds saw.
    fits, shared, known = fits.copy(), seen.all(axis=0), seen.any(axis=0)
    if shared.any():
        fits[:, :, -1] -= fits[:, shared, -1].mean(axis=1, keepdims=True)
    mean = np.einsum("fk,fkj->kj", seen / np.maximum(seen.sum(axis=0), 1), fits)
    mean[:, -1] = np.where(known, mean[:, -1] - mean[known, -1].mean(), ABSENT)
    return mean
