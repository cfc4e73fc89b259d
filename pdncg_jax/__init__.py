"""Primal-dual Newton conjugate gradients for l1-regularised problems."""

from pdncg_jax._api.cross_validation import CrossValidation, cross_validate
from pdncg_jax._api.explain import explain
from pdncg_jax._api.failures import ConvergenceWarning
from pdncg_jax._api.generate import generate
from pdncg_jax._api.iteration import init, primal_dual_hvp, smoothed_objective, step
from pdncg_jax._api.naming import named_coefficients
from pdncg_jax._api.optimiser import as_optax
from pdncg_jax._api.path import path, tau_grid, tau_max
from pdncg_jax._api.pursuit import basis_pursuit
from pdncg_jax._api.solve import Result, pdncg
from pdncg_jax._compat import entry_point as _entry_point
from pdncg_jax._losses.builtin import (
    binomial,
    huber,
    least_squares,
    linear_model,
    logistic,
    multinomial,
    poisson,
    squared_hinge,
    tweedie,
)
from pdncg_jax._losses.cox import cox
from pdncg_jax._losses.hazards import baseline_hazard, survival_curves
from pdncg_jax._losses.matrix_free import operator
from pdncg_jax._losses.pinball import hinge, quantile
from pdncg_jax._matrices.sharded import shard_rows
from pdncg_jax._penalties.analysis import analysis, total_variation
from pdncg_jax._penalties.concave import mcp, scad
from pdncg_jax._penalties.groups import group_norm, sparse_group
from pdncg_jax._solver.status import Status

for _name in (
    "analysis",
    "basis_pursuit",
    "cross_validate",
    "group_norm",
    "path",
    "shard_rows",
    "sparse_group",
    "tau_grid",
    "tau_max",
):
    globals()[_name] = _entry_point(globals()[_name])
    globals()[_name].__module__ = __name__  # where `pickle` looks for it

__all__ = [
    "ConvergenceWarning",
    "CrossValidation",
    "Result",
    "Status",
    "analysis",
    "as_optax",
    "baseline_hazard",
    "basis_pursuit",
    "binomial",
    "cox",
    "cross_validate",
    "explain",
    "generate",
    "group_norm",
    "hinge",
    "huber",
    "init",
    "least_squares",
    "linear_model",
    "logistic",
    "mcp",
    "multinomial",
    "named_coefficients",
    "operator",
    "path",
    "pdncg",
    "poisson",
    "primal_dual_hvp",
    "quantile",
    "scad",
    "shard_rows",
    "smoothed_objective",
    "sparse_group",
    "squared_hinge",
    "step",
    "survival_curves",
    "tau_grid",
    "tau_max",
    "total_variation",
    "tweedie",
]
