"""Chooses the route for a problem."""

from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from pdncg_jax._arrays import Array, is_concrete, namespace
from pdncg_jax._losses.linear import LinearLoss
from pdncg_jax._losses.model import Model, perturbation
from pdncg_jax._losses.rows import Rows
from pdncg_jax._matrices.devices import device_store
from pdncg_jax._matrices.inputs import Sparse
from pdncg_jax._matrices.meshes import auto_context, mesh_of
from pdncg_jax._matrices.operators import Identity
from pdncg_jax._matrices.stores import Store
from pdncg_jax._matrices.symmetric import Symmetric, SymmetricStore
from pdncg_jax._penalties.bounds import Confined
from pdncg_jax._solver import driver, host
from pdncg_jax._solver.centring import centred, shifted, unshifted_gradient
from pdncg_jax._solver.confirming import confirmed
from pdncg_jax._solver.linear import Linear
from pdncg_jax._solver.opaque import Opaque
from pdncg_jax._solver.placing import host_can_slice, placed
from pdncg_jax._solver.planning import traced_plans
from pdncg_jax._solver.problem import Problem
from pdncg_jax._solver.rounds import Loss
from pdncg_jax._solver.setup import Setup
from pdncg_jax._solver.state import Entry, Outcome, Solution
from pdncg_jax._solver.structure import find_structure
from pdncg_jax._staging import known


def plain_model(problem: Problem) -> Model:
    """The loss just as the user gave it."""
    if isinstance(problem.loss, LinearLoss):
        return problem.loss.model(problem.x0.dtype)
    box, hair = problem.penalty.box, 2 * perturbation(problem.x0.dtype)
    loss = problem.loss if box is None else Confined(problem.loss, box, hair)
    return Model(Identity(), loss, user_defined=True)


def solve_path(problem: Problem) -> Outcome:
    """The outcome at each point of the path, stacked. It is in NumPy if the values are known."""
    with auto_context(), host.eager_settings() if problem.is_known else nullcontext():
        return _solve(problem)


def _driven(problem: Problem, setup: Setup, loss: Loss) -> Solution:
    if problem.is_known:
        return host.solve(setup, loss, problem.progress)
    plans = traced_plans(loss.costs(setup), loss.profile, setup.sets and not problem.vectorised)
    sets = plans[0].capacity != setup.total
    return driver.solve(replace(setup, sets=sets), loss, plans)[0]


def _solve_opaque(model: Model, problem: Problem) -> Solution:
    loss = Opaque(model, problem.hints, len(problem.x0))
    return _driven(problem, Setup.of(problem, loss.size), loss)


def _solve(problem: Problem) -> Outcome:
    loss, (linear, order, _) = problem.loss, find_structure(problem)
    if linear is None:
        found = _solve_opaque(plain_model(problem), problem)
    else:
        found = _solve_linear(linear, problem.reordered(order))
    if order is not None:
        (outcome, gradient), back = found.entries, np.argsort(order)
        outcome = outcome._replace(x=outcome.x[:, back], y=outcome.y[:, back])
        found = Solution(Entry(outcome, gradient[:, back]), found.metric[back], found.at_zero)

    outcome, has_matrix = found.entries.outcome, isinstance(loss, LinearLoss)
    recognised = linear is not None and not has_matrix
    built_in = isinstance(loss, LinearLoss) and isinstance(loss.rows, Rows)
    if recognised or (problem.x0.dtype == np.float32 and not built_in):
        outcome = confirmed(problem, plain_model(problem), found, recognised)
    if has_matrix and linear is not None:
        return outcome
    return _or_zero(problem, outcome, found.at_zero)


def _or_zero(problem: Problem, outcome: Outcome, at_zero: Array) -> Outcome:
    """Zero, if it is better than an answer whose objective is of the perturbation's size.

    A user's gradient is taken beside zero, where its rounding can lead away from a minimum there.
    """
    if problem.smoothed or problem.equality or not problem.convex:
        return outcome
    x, objective, at_zero = map(known, (outcome.x, outcome.objective, at_zero))
    strayed = (at_zero == 0) & (objective > 0) & (objective <= perturbation(x.dtype))
    if problem.penalty.box is not None:
        strayed &= (known(problem.penalty.origin(problem.x0)) == 0).all()
    xp = namespace(strayed, x)
    x, objective = xp.where(strayed[:, None], 0, x), xp.where(strayed, 0, objective)
    return outcome._replace(x=x, objective=objective)


def _solve_linear(linear: LinearLoss, problem: Problem) -> Solution:
    linear, placement = placed(linear)
    (linear, shift), dtype = centred(linear, problem), problem.x0.dtype
    if shift is not None:
        problem = replace(problem, x0=shifted(problem.penalty.clip(problem.x0), shift))
    # Traced triplets that are split over a mesh in any order could only be sorted by gathering.
    matrix = linear.matrix
    scattered = isinstance(matrix, Sparse) and matrix.format != "blocks" and not is_concrete(matrix)
    if problem.penalty.separable and not (scattered and mesh_of(matrix.values)):
        found = _on_columns(linear, problem, placement)
    else:
        found = _solve_opaque(linear.model(dtype), problem)
    if shift is None:
        return found
    (outcome, gradient), metric = found.entries, found.metric
    gradient = None if gradient is None else unshifted_gradient(gradient, shift)
    entries = Entry(outcome._replace(x=shifted(outcome.x, -shift)), gradient)
    return Solution(entries, unshifted_gradient(metric, shift**2), found.at_zero)


def _on_columns(linear: LinearLoss, problem: Problem, placement: Any) -> Solution:
    dtype, points, size = problem.x0.dtype, len(problem.scales), len(problem.x0)
    on_host = problem.is_known and host_can_slice(linear)
    store: Store
    if isinstance(linear.matrix, Symmetric):
        store = SymmetricStore(linear.matrix, dtype, on_host)
    elif on_host:
        store = host.host_store(linear, dtype)
    else:
        band = None if problem.is_known else problem.band
        store = device_store(linear.matrix, linear.intercept, dtype, band)
    setup, loss = Linear.of(linear, problem, store)
    if placement is not None:
        rows = jax.tree.map(lambda leaf: placement.put(leaf, store.shape[0]), loss.rows)
        setup = jax.tree.map(lambda leaf: placement.put(leaf) if leaf.ndim else leaf, setup)
        loss = replace(loss, rows=rows)
    entries, metric, at_zero = _driven(problem, setup, loss)

    if len(setup.path.order) > points:
        entries = jax.tree.map(lambda stack: stack[:points], entries)
    outcome, gradient = entries
    outcome = outcome._replace(x=outcome.x[:, :size], y=outcome.y[:, :size])
    gradient = None if gradient is None else gradient[:, :size]
    return Solution(Entry(outcome, gradient), known(metric)[:size], at_zero)
