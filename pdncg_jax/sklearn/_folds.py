"""The folds of the cross-validating estimators, and the metadata that is routed to them."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from sklearn import get_config
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from pdncg_jax._api.cross_validation import choose_tau
from pdncg_jax.sklearn._base import LinearEstimator, ParameterError


class CrossValidating(LinearEstimator):
    """An estimator with the parameters `cv` and `rule`."""

    cv: Any
    rule: str
    _since_format_3: ClassVar = {"rule": "min"}
    # It is the splitter that asks for groups, if it needs them.
    __metadata_request__fit: ClassVar = {"groups": False}

    def get_metadata_routing(self) -> MetadataRouter:
        """Where metadata goes, when scikit-learn's routing is on."""
        mapping = MethodMapping().add(caller="fit", callee="split")
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        return router.add(splitter=self.cv, method_mapping=mapping)

    def _check_rule(self) -> None:
        if not isinstance(self.rule, str) or self.rule not in ("min", "1se"):
            raise ParameterError(f"rule must be 'min' or '1se', but was {self.rule!r}.")

    def _routed(self, caller: str, metadata: dict[str, Any], to: str, callee: str) -> dict:
        """The part of `metadata` that the method `callee` of `to` asks for."""
        if not metadata:
            return {}
        if not get_config()["enable_metadata_routing"]:
            raise TypeError(
                f"{caller} got the unexpected argument {next(iter(metadata))!r}. To pass metadata "
                "on, call sklearn.set_config(enable_metadata_routing=True)."
            )
        return dict(process_routing(self, caller, **metadata)[to][callee])

    def _folds(
        self, X: Any, y: np.ndarray, weights: np.ndarray, groups: Any, metadata: dict[str, Any]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each fold's training weights and held-out rows.

        The weights are zero outside the training rows, so every fold has one shape and the solver
        compiles once.
        """
        given = {"groups": groups} | self._routed("fit", metadata, "splitter", "split")
        classifier = self.__sklearn_tags__().estimator_type == "classifier"
        splitter = check_cv(self.cv, y, classifier=classifier)
        rows, kept = np.arange(len(y)), None
        for train, test in splitter.split(X, y, given.pop("groups"), **given):
            kept = weights * np.bincount(rows[train], minlength=len(rows))
            if not kept.any():
                raise ValueError(
                    "cv must leave some weight to train on, but a fold's was all zero."
                )
            yield kept, rows[test]
        if kept is None:
            raise ValueError("cv must give at least one split, but gave none.")


def within_one_error(strengths: np.ndarray, losses: np.ndarray) -> int:
    """The place of the penalty that `cross_validate` takes under the rule "1se".

    `losses` has a row for each of `strengths`, and a column for each fold.
    """
    if losses.shape[1] < 2:
        raise ValueError("rule='1se' needs at least 2 folds for a standard error, but cv gave 1.")
    return int(np.argmax(strengths == choose_tau(strengths, losses, "1se")))
