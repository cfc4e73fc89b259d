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
    "generate",
    "cross_validate",
    "explain",
    "init",
    "primal_dual_hvp",
    "smoothed_objective",
    "step",
    "path",
    "tau_grid",
    "tau_max",
    "total_variation",
    "analysis",
    "as_optax",
    "group_norm",
    "huber",
    "least_squares",
    "linear_model",
    "logistic",
    "multinomial",
    "pdncg",
    "poisson",
    "shard_rows",
    "squared_hinge",
]
