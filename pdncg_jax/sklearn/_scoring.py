"""The held-out scores of a classifier's fits along a path."""

import copy
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special
from sklearn import get_config, metrics
from sklearn.utils.metadata_routing import get_routing_for_object

from pdncg_jax.sklearn._logistic import LogisticRegression

Scorer = Callable[..., float]


def scorer_of(scoring: Any) -> Scorer:
    """The scorer that the parameter `scoring` stands for. "warn" is scikit-learn's default."""
    return metrics.get_scorer("accuracy" if scoring in (None, "warn") else scoring)


def knowing(classes: np.ndarray, scorer: Any) -> Scorer:
    """`scorer`, told of every class if its metric can be, since a fold may lack some."""
    if not (hasattr(scorer, "_score_func") and hasattr(scorer, "_kwargs")):
        return scorer
    parameters = inspect.signature(scorer._score_func).parameters
    if "labels" not in parameters:
        return scorer
    known = {"labels": classes}
    if len(classes) == 2 and "pos_label" in parameters:
        known["pos_label"] = classes[1]
    scorer = copy.copy(scorer)
    scorer._kwargs = known | scorer._kwargs
    return scorer


def takes_weights(scorer: Scorer) -> bool:
    """A scorer gets the sample weights, unless under routing it declines or renames them."""
    if not get_config()["enable_metadata_routing"]:
        return True
    request = getattr(get_routing_for_object(scorer), "score", None)
    return request is None or request.requests.get("sample_weight") in (None, True)


def score_path(
    scoring: Any,
    classes: np.ndarray,
    Cs: np.ndarray,
    fits: np.ndarray,
    X: Any,
    labels: np.ndarray,
    metadata: dict[str, Any],
) -> np.ndarray:
    """The score of each of `fits` on the rows `X`, whose `labels` are places in `classes`."""
    if scoring in (None, "warn", "accuracy", "neg_log_loss"):
        return _common_score(scoring, fits, X, labels, metadata.get("sample_weight"))
    scorer, candidate, scores = knowing(classes, scorer_of(scoring)), LogisticRegression(), []
    candidate.classes_ = classes
    for candidate.C, x in zip(Cs, fits, strict=True):
        candidate._keep(x)
        scores.append(scorer(candidate, X, classes[labels], **metadata))
    return np.array(scores)


def _common_score(
    scoring: str | None, fits: np.ndarray, X: Any, labels: np.ndarray, weights: Any
) -> np.ndarray:
    """All the fits in one product. A call of a scorer costs more than a small solve does."""
    if not (len(labels) if weights is None else np.any(weights)):
        raise ValueError("cv must hold out some weight, but a fold's was all zero.")
    flat = fits.reshape(-1, fits.shape[-1])
    logits = (X @ flat[:, :-1].T + flat[:, -1]).reshape(len(labels), *fits.shape[:2])
    if fits.shape[1] == 1:
        logits = np.concatenate([np.zeros_like(logits), logits], axis=2)
    if scoring == "neg_log_loss":
        chances = scipy.special.softmax(logits, axis=2)[np.arange(len(labels)), :, labels]
        least = np.finfo(float).eps  # where `sklearn.metrics.log_loss` clips
        return np.average(np.log(chances.clip(least, 1 - least)), axis=0, weights=weights)
    return np.average(logits.argmax(axis=2) == labels[:, None], axis=0, weights=weights)
