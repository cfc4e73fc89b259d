"""Logistic regression, with C and the l1 ratio chosen by cross-validation."""

import numbers
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn import linear_model, metrics
from sklearn.model_selection import check_cv

from pdncg_jax.sklearn._base import check_grid, check_number, training_weights
from pdncg_jax.sklearn._logistic import LinearClassifier, LogisticRegression


class LogisticRegressionCV(LinearClassifier):
    """`LogisticRegression` with the best held-out score, as scikit-learn's class of this name.

    Args:
        Cs: The length of a grid from 1e-4 to 1e4, or the values to try.
        l1_ratios: The l1 ratios to try. The default is the l1 penalty alone.
        cv: A number of stratified folds (default 5), a splitter, or pairs of rows.
        scoring: A scorer or its name. The default is accuracy.
        refit: Whether to fit all the rows at the end, or average each fold's best fit.
        use_legacy_attributes: Whether the attributes have the shapes of scikit-learn 1.7, with
            an entry for each class. The default follows the installed scikit-learn's.
        penalty, fit_intercept, tol, max_iter, class_weight, verbose: As for `LogisticRegression`.
        dual, solver, n_jobs, intercept_scaling, random_state: Accepted, and without effect.

    Attributes:
        C_, l1_ratio_: The chosen values.
        Cs_, l1_ratios_: The values tried.
        scores_, n_iter_: Of shape `(folds, len(l1_ratios_), len(Cs_))`, unless legacy.
        coefs_paths_: The fits on those three axes, each row ending in any intercept.
        classes_, coef_, intercept_: As for `LogisticRegression`.
    """

    def __init__(
        self,
        *,
        Cs: Any = 10,
        l1_ratios: Any = None,
        fit_intercept: bool = True,
        cv: Any = None,
        dual: bool = False,
        penalty: str = "l1",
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

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None) -> Self:
        """Choose C and the l1 ratio, then fit with them. `groups` goes to the splitter."""
        self._check_options("refit")
        Cs = self._grid()
        given = [None] if self.l1_ratios is None else check_grid("l1_ratios", self.l1_ratios, 1)
        shares = np.array([self._l1_share(ratio) for ratio in given])
        scorer = self._scorer()
        X, labels, weights, factors = self._prepare(X, y, sample_weight)
        y = self.classes_[labels]

        candidate = LogisticRegression()
        candidate.classes_ = self.classes_
        paths, iterations, scores = [], [], []
        for train, test in check_cv(self.cv, y, classifier=True).split(X, y, groups):
            kept = training_weights(weights * factors, train)
            held_out = X[test], y[test]
            weighted = {} if sample_weight is None else {"sample_weight": weights[test]}
            for share in shares:
                fits = self._solve(X, labels, kept, Cs, share)
                paths.append(fits.x)
                iterations.append(fits.iterations)
                for candidate.C, x in zip(Cs, fits.x, strict=True):
                    candidate._keep(x)
                    scores.append(scorer(candidate, *held_out, **weighted))
        if not paths:
            raise ValueError("cv must give at least one split, but gave none.")

        axes = (-1, len(shares), len(Cs))
        table, x = np.reshape(scores, axes), np.reshape(paths, axes + paths[0].shape[1:])
        # Of equal scores the first C wins, then the first ratio. A NaN never does.
        ranked = (
            np.nan_to_num(table, nan=-np.inf, neginf=-np.inf).swapaxes(1, 2).reshape(len(table), -1)
        )
        best = ranked.sum(axis=0, keepdims=True) if self.refit else ranked
        c, share = np.divmod(best.argmax(axis=1), len(shares))
        C, l1_ratio = float(Cs[c].mean()), float(shares[share].mean())
        if self.refit:
            self._keep(self._solve(X, labels, weights * factors, Cs[c], l1_ratio).x[0])
        else:
            self._keep(x[np.arange(len(x)), share, c].mean(axis=0))

        self.Cs_, self.l1_ratios_ = Cs, shares
        self.C_: Any = C
        self.l1_ratio_: Any = l1_ratio
        self.scores_: Any = table
        self.coefs_paths_: Any = x if self.fit_intercept else x[..., :-1]
        self.n_iter_ = np.reshape(iterations, axes)
        if self._is_legacy():
            self._repeat_for_each_class()
        return self

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The score of `scoring` on this data."""
        weighted = {} if sample_weight is None else {"sample_weight": sample_weight}
        return self._scorer()(self, X, y, **weighted)

    def _grid(self) -> np.ndarray:
        if isinstance(self.Cs, numbers.Number):
            count: Any = self.Cs
            check_number("Cs", count, 1, whole=True)
            return np.logspace(-4, 4, count)
        Cs = check_grid("Cs", self.Cs)
        if not Cs.all():
            raise ValueError(f"Cs must all be over 0, but were {self.Cs!r}.")
        return Cs

    def _scorer(self) -> Callable[..., float]:
        return (
            _neg_log_loss
            if self.scoring == "neg_log_loss"
            else metrics.get_scorer(self.scoring or "accuracy")
        )

    def _is_legacy(self) -> bool:
        if self.use_legacy_attributes is not None:
            return bool(self.use_legacy_attributes)
        theirs = linear_model.LogisticRegressionCV().get_params()
        # The default is "warn" while it means True, and "deprecated" once it means False.
        return theirs.get("use_legacy_attributes") in (True, "warn")

    def _repeat_for_each_class(self) -> None:
        def reorder(array: np.ndarray) -> np.ndarray:
            return array[:, 0] if self.l1_ratios is None else array.swapaxes(1, 2)

        classes = self.classes_[-len(self.coef_) :].tolist()
        paths = np.moveaxis(self.coefs_paths_, 3, 0)
        self.coefs_paths_ = dict(zip(classes, map(reorder, paths), strict=True))
        self.scores_ = {label: reorder(self.scores_) for label in classes}
        self.n_iter_ = reorder(self.n_iter_)[None]
        self.C_ = np.full(len(classes), self.C_)
        self.l1_ratio_ = np.full(len(classes), self.l1_ratio_)


def _neg_log_loss(model: LinearClassifier, X: Any, y: Any, **weighted: Any) -> float:
    """As the scorer of that name, but a fold need not hold every class."""
    return -metrics.log_loss(y, model.predict_proba(X), labels=model.classes_, **weighted)
