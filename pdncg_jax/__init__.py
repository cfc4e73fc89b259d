"""Primal-dual Newton conjugate gradients for l1-regularised problems."""

from pdncg_jax._drivers.status import Status
from pdncg_jax._front.cross_validation import CrossValidation, cross_validate
from pdncg_jax._front.explain import explain
from pdncg_jax._front.generate import generate
from pdncg_jax._front.iteration import init, primal_dual_hvp, smoothed_objective, step
from pdncg_jax._front.path import path, tau_grid, tau_max
from pdncg_jax._front.transformation import as_optax
from pdncg_jax._losses.builtin import (
    huber,
    least_squares,
    linear_model,
    logistic,
    multinomial,
    poisson,
    squared_hinge,
)
from pdncg_jax._matrices.sharded import shard_rows
from pdncg_jax._solve.api import ConvergenceWarning, Result, pdncg
from pdncg_jax._solve.coupled_penalties import analysis, total_variation
from pdncg_jax._solve.penalties import group_norm

__all__ = [
    "ConvergenceWarning",
    "CrossValidation",
    "Result",
    "Status",
    "analysis",
    "as_optax",
    "cross_validate",
    "explain",
    "generate",
    "group_norm",
    "huber",
    "init",
    "least_squares",
    "linear_model",
    "logistic",
    "multinomial",
    "path",
    "pdncg",
    "poisson",
    "primal_dual_hvp",
    "shard_rows",
    "smoothed_objective",
    "squared_hinge",
    "step",
    "tau_grid",
    "tau_max",
    "total_variation",
]
