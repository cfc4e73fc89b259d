"""scikit-learn's own checks of the estimators."""

import jax
import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

from pdncg_jax.sklearn import (
    ElasticNet,
    ElasticNetCV,
    GroupLasso,
    Lasso,
    LassoCV,
    LogisticRegression,
    LogisticRegressionCV,
    MultiTaskLasso,
    PoissonRegressor,
)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@parametrize_with_checks(
    [
        Lasso(),
        ElasticNet(),
        LassoCV(alphas=3, cv=2),
        LogisticRegression(),
        LogisticRegressionCV(Cs=[0.1, 1.0], cv=2),
        ElasticNetCV(alphas=3, cv=2),
        GroupLasso(2),
        MultiTaskLasso(),
        PoissonRegressor(),
    ]
)
def test_estimator_checks(estimator, check):
    with jax.enable_x64(False):
        check(estimator)
