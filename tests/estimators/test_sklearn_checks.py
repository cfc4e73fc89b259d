"""scikit-learn's own checks of the estimators.

Each new shape of data compiles the solver, so the estimators whose programs no other shares
take only the checks of the API. Set PDNCG_ALL_CHECKS=1 to give them the rest.
"""

import os

import jax
import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

from pdncg_jax import sklearn as ours

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")


@parametrize_with_checks(
    [
        ours.Lasso(),
        ours.ElasticNet(),
        ours.GroupLasso(2),
        ours.LassoCV(alphas=3, cv=2),
        ours.ElasticNetCV(alphas=3, cv=2),
        ours.LogisticRegression(),
        ours.LogisticRegressionCV(Cs=[0.1, 1.0], cv=2),
    ]
)
def test_estimator_checks(estimator, check):
    with jax.enable_x64(False):
        check(estimator)


@parametrize_with_checks(
    [ours.MultiTaskLasso(), ours.PoissonRegressor(), ours.QuantileRegressor(alpha=0.01)],
    legacy="PDNCG_ALL_CHECKS" in os.environ,
)
def test_estimators_with_programs_of_their_own(estimator, check):
    test_estimator_checks(estimator, check)
