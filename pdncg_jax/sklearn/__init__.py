"""Estimators with scikit-learn's parameters, scaling and fitted attributes."""

try:
    import sklearn as _sklearn  # noqa: F401
except ImportError as error:
    raise ImportError(
        "pdncg_jax.sklearn needs scikit-learn: pip install 'pdncg-jax[sklearn]'"
    ) from error

from pdncg_jax.sklearn._grouped import GroupLasso, MultiTaskLasso
from pdncg_jax.sklearn._lasso import ElasticNet, Lasso
from pdncg_jax.sklearn._lasso_cv import ElasticNetCV, LassoCV
from pdncg_jax.sklearn._logistic import LogisticRegression
from pdncg_jax.sklearn._logistic_cv import LogisticRegressionCV
from pdncg_jax.sklearn._paths import enet_path, lasso_path
from pdncg_jax.sklearn._poisson import PoissonRegressor
from pdncg_jax.sklearn._quantile import QuantileRegressor

__all__ = [
    "ElasticNet",
    "ElasticNetCV",
    "GroupLasso",
    "Lasso",
    "LassoCV",
    "LogisticRegression",
    "LogisticRegressionCV",
    "MultiTaskLasso",
    "PoissonRegressor",
    "QuantileRegressor",
    "enet_path",
    "lasso_path",
]

# A pickle names its class by module, and only this module's name is public.
for _name in __all__:
    globals()[_name].__module__ = __name__
