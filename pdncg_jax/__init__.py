"""Primal-dual Newton conjugate gradients for l1-regularised problems."""

from pdncg_jax._drivers.status import Status
from pdncg_jax._front.generate import generate
from pdncg_jax._losses.builtin import (
    huber,
    least_squares,
    linear_model,
    logistic,
    multinomial,
    poisson,
    squared_hinge,
)
from pdncg_jax._solve.api import ConvergenceWarning, Result, pdncg
from pdncg_jax._solve.penalties import group_norm

__all__ = [
    "ConvergenceWarning",
    "Result",
    "Status",
    "generate",
    "group_norm",
    "huber",
    "least_squares",
    "linear_model",
    "logistic",
    "multinomial",
    "pdncg",
    "poisson",
    "squared_hinge",
]
