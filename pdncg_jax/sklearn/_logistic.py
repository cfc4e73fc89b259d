"""Logistic regression, for two classes or many."""

import functools
import numbers
import warnings
from typing import Any, Self

import numpy as np
import scipy.sparse
import scipy.special
from sklearn.base import ClassifierMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from pdncg_jax import logistic, multinomial
from pdncg_jax.sklearn._base import (
    ABSENT,
    SPARSE,
    LinearEstimator,
    ParameterError,
    check_number,
    check_weights,
)
from pdncg_jax.sklearn._fitting import Fits, solve, solver_options

_PENALTIES = ("auto", "l1", "l2", "elasticnet", "deprecated", None)


class LinearClassifier(ClassifierMixin, LinearEstimator):
    """What the classifiers share."""

    classes_: np.ndarray
    class_weight: Any
    penalty: str | None

    def decision_function(self, X: Any) -> np.ndarray:
        """A score for each row and class; with two classes, the log-odds of the second."""
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> np.ndarray:
        """The most likely class of each row."""
        chosen = self._logits(X).argmax(axis=1)
        return self.classes_[chosen]

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each class, in the order of `classes_`."""
        return scipy.special.softmax(self._logits(X), axis=1)

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of `predict_proba`, without underflow."""
        return scipy.special.log_softmax(self._logits(X), axis=1)

    def sparsify(self) -> Self:
        """Store `coef_` as a sparse matrix."""
        check_is_fitted(self)
        self.coef_ = scipy.sparse.csr_matrix(self.coef_)
        return self

    def densify(self) -> Self:
        """Store `coef_` as an array again."""
        check_is_fitted(self)
        if scipy.sparse.issparse(self.coef_):
            self.coef_ = self.coef_.toarray()
        return self

    def _logits(self, X: Any) -> np.ndarray:
        scores = self._scores(X)
        return np.pad(scores, ((0, 0), (1, 0))) if scores.shape[1] == 1 else scores

    def _l1_share(self, l1_ratio: float | None) -> float:
        """The l1 norm's share of the penalty. "deprecated" is scikit-learn's default."""
        if self.penalty not in _PENALTIES:
            raise ParameterError(
                "penalty must be 'auto', 'l1', 'l2', 'elasticnet' or None, but was "
                f"{self.penalty!r}."
            )
        if l1_ratio is None and self.penalty != "elasticnet":
            return float(self.penalty in ("auto", "l1"))
        check_number("l1_ratio", l1_ratio, 0, 1)
        share = float(l1_ratio or 0)
        if self.penalty == "l1" and 0 < share < 1:
            warnings.warn(
                f"penalty='l1' overrides the l1 ratio of {share}. For the elastic net, leave "
                "penalty unset.",
                stacklevel=3,
            )
        return {"l1": 1.0, "l2": 0.0, None: 0.0}.get(self.penalty, share)

    def _prepare(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, ...]:
        """Set `classes_`. Return X, each row's class by number, its weight and its class's."""
        X, y = validate_data(self, X, y, accept_sparse=SPARSE, dtype=np.float64)
        check_classification_targets(y)
        weights = check_weights(sample_weight, len(y))
        self.classes_, labels = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError(
                f"y must hold at least 2 classes, but has only one class: {self.classes_.tolist()}."
            )
        if self.class_weight is None:
            return X, labels, weights, np.ones(len(y))
        with np.errstate(divide="ignore"):  # "balanced", for a class without weight.
            factors = compute_class_weight(
                self.class_weight, classes=self.classes_, y=y, sample_weight=weights
            )
        factors = np.where(weights > 0, factors[labels], 0.0)
        if not (np.isfinite(factors).all() and factors.min() >= 0 and factors.any()):
            raise ValueError(
                "class_weight must be finite, not negative, and leave some row with weight, but "
                f"was {self.class_weight!r}."
            )
        return X, labels, weights, factors

    def _solve(
        self,
        X: Any,
        labels: np.ndarray,
        weights: np.ndarray,
        Cs: np.ndarray,
        l1_share: float,
        start: np.ndarray | None = None,
    ) -> Fits:
        """Fit each of `Cs`. A solution has the rows of `coef_`, each ending in its intercept."""
        count, columns, intercept = len(self.classes_), X.shape[1], bool(self.fit_intercept)
        present = np.flatnonzero(np.bincount(labels, weights))
        strengths = np.zeros(len(Cs)) if self.penalty is None else 1 / Cs
        x = np.zeros((len(Cs), 1 if count == 2 else count, columns + 1))
        if intercept and len(present) == 1:  # The intercepts alone take the loss to zero.
            x[:, :, -1] = ABSENT
            if count > 2:
                x[:, present, -1] = 0.0
            elif present[0] == 1:
                x[:, 0, -1] = -ABSENT
            return Fits(x, np.zeros(len(Cs)), np.zeros(len(Cs), int))
        start = x[0] if start is None else start
        width = columns + intercept
        constructor: Any
        if count == 2:
            constructor, x0 = logistic, start[0, :width]
        else:
            present = present if intercept else np.arange(count)
            labels = np.where(np.isin(labels, present), np.searchsorted(present, labels), 0)
            constructor, x0 = multinomial, start[present, :width].T
        loss = functools.partial(constructor, X, labels, sample_weight=weights, intercept=intercept)
        fits = solve(
            loss, x0, l1_share * strengths, (1 - l1_share) * strengths, solver_options(self)
        )

        if count == 2:
            x[:, 0, :width] = fits.x
        else:
            x[:, :, -1] = ABSENT if intercept else 0.0
            x[:, present, :width] = fits.x.swapaxes(1, 2)
            # What is unpenalised is fixed only up to a shift, and scikit-learn's sums to zero.
            free = (strengths == 0)[:, None, None] | (np.arange(columns + 1) == columns)
            x[:, present] -= free * x[:, present].mean(axis=1, keepdims=True)
        return fits._replace(x=x)

    def _keep(self, x: np.ndarray) -> None:
        self.coef_, self.intercept_ = x[:, :-1].copy(), x[:, -1].copy()


class LogisticRegression(LinearClassifier):
    """Logistic regression as in scikit-learn, but with the l1 penalty by default.

    Minimises `C * sum(log loss) + l1_ratio * |w|_1 + (1 - l1_ratio) * |w|^2 / 2`, with the
    multinomial loss for more than two classes. The intercept is never penalised.

    Args:
        penalty: "auto" and "elasticnet" follow `l1_ratio`; "l1", "l2" and None override it.
        C: The inverse strength of the penalty. It may be infinite.
        l1_ratio: The l1 norm's share of the penalty.
        tol: The relative error of the objective to prove, kept within 1e-12 to 1e-8.
        fit_intercept: Whether to fit an intercept.
        class_weight: A weight for each class, as a dictionary, or "balanced".
        max_iter: The most iterations, each of ten Newton steps.
        verbose: Whether to show progress.
        warm_start: Whether to start from the last fit.
        dual, intercept_scaling, random_state, solver, n_jobs: Accepted, and without effect.

    Attributes:
        classes_: The labels, sorted.
        coef_, intercept_: A row and an entry for each class, or just one for two classes.
        n_iter_: The iterations taken, of shape `(1,)`.

    >>> from pdncg_jax.sklearn import LogisticRegression
    >>> model = LogisticRegression(C=10).fit([[-1], [1]], ["no", "yes"])
    >>> model.predict([[0.5]]).tolist(), model.predict_proba([[1]]).round(3)
    (['yes'], array([[0.05, 0.95]]))
    """

    def __init__(
        self,
        penalty: str | None = "auto",
        *,
        C: float = 1.0,
        l1_ratio: float | None = 1.0,
        dual: bool = False,
        tol: float = 1e-4,
        fit_intercept: bool = True,
        intercept_scaling: float = 1,
        class_weight: Any = None,
        random_state: Any = None,
        solver: str = "lbfgs",
        max_iter: int = 100,
        verbose: int = 0,
        warm_start: bool = False,
        n_jobs: int | None = None,
    ) -> None:
        self.penalty = penalty
        self.C = C
        self.l1_ratio = l1_ratio
        self.dual = dual
        self.tol = tol
        self.fit_intercept = fit_intercept
        self.intercept_scaling = intercept_scaling
        self.class_weight = class_weight
        self.random_state = random_state
        self.solver = solver
        self.max_iter = max_iter
        self.verbose = verbose
        self.warm_start = warm_start
        self.n_jobs = n_jobs

    @property
    def l1_ratio(self) -> Any:
        """The l1 ratio in force, by which `SelectFromModel` judges whether the fit is sparse.

        `get_params` gives the value as it was passed, even where `penalty` overrides it.
        """
        given, penalty = vars(self)["l1_ratio"], str(self.penalty)  # They are not checked yet.
        if penalty in ("l2", "None"):
            return 0.0
        return float(penalty in ("auto", "l1")) if given is None else given

    @l1_ratio.setter
    def l1_ratio(self, value: Any) -> None:
        self.__dict__["l1_ratio"] = value

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters, as they were passed."""
        params = super().get_params(deep)
        return params | {"l1_ratio": vars(self)["l1_ratio"]} if "l1_ratio" in params else params

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the rows of `X` to the labels `y`, which may be numbers or strings."""
        self._check_flags("warm_start")
        if not (isinstance(self.C, numbers.Real) and self.C > 0):
            raise ParameterError(f"C must be a number over 0, but was {self.C!r}.")
        l1_share = self._l1_share(vars(self)["l1_ratio"])
        X, labels, weights, factors = self._prepare(X, y, sample_weight)
        start = self._start(1 if len(self.classes_) == 2 else len(self.classes_), X.shape[1])
        fits = self._solve(X, labels, weights * factors, np.array([float(self.C)]), l1_share, start)
        self._keep(fits.x[0])
        self.n_iter_ = fits.iterations
        return self
