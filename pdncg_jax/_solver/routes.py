"""Chooses the driver for a problem, and checks a recognised loss against the user's own."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from pdncg_jax._arrays import Array, is_concrete, namespace, resident
from pdncg_jax._losses.linear import LinearLoss
from pdncg_jax._losses.model import Model, perturbation
from pdncg_jax._matrices.dense import DeviceDense
from pdncg_jax._matrices.inputs import Sparse
from pdncg_jax._matrices.meshes import auto_context, mesh_of
from pdncg_jax._matrices.operators import Identity
from pdncg_jax._matrices.symmetric import Symmetric, SymmetricStore
from pdncg_jax._penalties.bounds import Confined
from pdncg_jax._solver.centring import centred, shifted, unshifted_gradient
from pdncg_jax._solver.placing import host_can_slice, placed
from pdncg_jax._solver.problem import Problem
from pdncg_jax._solver.progress import Progress
from pdncg_jax._solver.reweighting import solve_reweighted
from pdncg_jax._solver.rounds.driver import solve_in_rounds
from pdncg_jax._solver.rounds.setup import device_store, host_store, set_up
from pdncg_jax._solver.rounds.working_set import FIRST
from pdncg_jax._solver.state import Entry, Outcome, Solution
from pdncg_jax._solver.status import Status
from pdncg_jax._solver.structure import find_structure
from pdncg_jax._solver.whole import solve_whole
from pdncg_jax._staging import known, piece
from pdncg_jax._threads import one_blas_thread

# On a small dense matrix, the host's share of many rounds is worth compiling away.
FUSED_ENTRIES = 2**21  # or half that if it is tall, since BLAS forms a Gram matrix faster
FUSED_LANES = 8  # from this many there are many rounds, even if the first set holds every column


def plain_model(problem: Problem) -> Model:
    """The loss just as the user gave it."""
    if isinstance(problem.loss, LinearLoss):
        return problem.loss.model(problem.x0.dtype)
    box, hair = problem.penalty.box, 2 * perturbation(problem.x0.dtype)
    loss = problem.loss if box is None else Confined(problem.loss, box, hair)
    return Model(Identity(), loss, user_defined=True)


def solve_lanes(problem: Problem) -> Outcome:
    """The outcome of each lane, stacked. It is in NumPy if the problem's values are known."""
    if not is_concrete(problem):
        with auto_context():
            return _solve(problem, None)
    lanes = len(problem.scales) if problem.progress == "lanes" else None
    with one_blas_thread(), auto_context(), np.errstate(all="ignore"):  # the status reports those
        return _solve(problem, Progress(lanes) if problem.progress else None)


def _solve(problem: Problem, progress: Progress | None) -> Outcome:
    if problem.concave:
        steps = progress if problem.progress == "steps" else None
        return solve_reweighted(problem, partial(_solve, progress=steps), progress)
    linear, order, _ = find_structure(problem)
    if linear is None:
        return solve_whole(plain_model(problem), problem, progress).entries.outcome
    found = _solve_linear(linear, problem.reordered(order), progress)
    if isinstance(problem.loss, LinearLoss):
        return found.entries.outcome

    (outcome, gradient), metric = found.entries, found.metric
    if order is not None:
        back = np.argsort(order)
        outcome = outcome._replace(x=outcome.x[:, back], y=outcome.y[:, back])
        gradient, metric = gradient[:, back], metric[back]
    return _confirmed(problem, Solution(Entry(outcome, gradient), metric, found.at_zero), progress)


def _solve_linear(linear: LinearLoss, problem: Problem, progress: Progress | None) -> Solution:
    linear, placement = placed(linear)
    (linear, shift), dtype = centred(linear, problem), problem.x0.dtype
    if shift is not None:
        problem = replace(problem, x0=shifted(problem.penalty.clip(problem.x0), shift))
    # Traced triplets that are split over a mesh in any order could only be sorted by gathering.
    matrix = linear.matrix
    scattered = isinstance(matrix, Sparse) and matrix.format != "blocks" and not is_concrete(matrix)
    if problem.penalty.separable and not (scattered and mesh_of(matrix.values)):
        found = _in_rounds(linear, problem, placement, progress)
    else:
        found = solve_whole(linear.model(dtype), problem, progress)
    if shift is None:
        return found
    (outcome, gradient), metric = found.entries, found.metric
    gradient = None if gradient is None else unshifted_gradient(gradient, shift)
    entries = Entry(outcome._replace(x=shifted(outcome.x, -shift)), gradient)
    return Solution(entries, unshifted_gradient(metric, shift**2), found.at_zero)


def _in_rounds(linear: LinearLoss, problem: Problem, placement: Any, progress: Any) -> Solution:
    dtype, lanes, size = problem.x0.dtype, len(problem.scales), len(problem.x0)
    on_host = is_concrete(problem) and host_can_slice(linear)
    store: Any
    if quadratic_form := isinstance(linear.matrix, Symmetric):
        store = SymmetricStore(linear.matrix, dtype, on_host)
    else:
        store = host_store(linear, dtype) if on_host else device_store(linear, dtype)
    setup, rows = set_up(linear, problem, store)
    most = FUSED_ENTRIES // (1 + (store.shape[0] > store.shape[1]))
    fused = on_host and store.dense and np.prod(store.shape) <= most and progress is None
    if fused := fused and not quadratic_form and (lanes >= FUSED_LANES or setup.total > FIRST):
        store = DeviceDense(store.entries())
    if placement is not None:
        rows = jax.tree.map(lambda leaf: placement.put(leaf, store.shape[0]), rows)
        setup = jax.tree.map(placement.put, setup)
    elif is_concrete(problem) and not (fused or setup.small):
        setup, rows = resident((setup, rows))  # once, not at every call
    entries, metric, at_zero = solve_in_rounds(store, rows, setup, progress, fused)

    outcome, gradient = jax.tree.map(lambda stack: stack[:lanes], entries)
    outcome = outcome._replace(x=outcome.x[:, :size], y=outcome.y[:, :size])
    gradient = None if gradient is None else gradient[:, :size]
    return Solution(Entry(outcome, gradient), known(metric)[:size], at_zero)


def _confirmed(problem: Problem, found: Solution, progress: Progress | None) -> Outcome:
    """A lane whose proof the user's own gradient belies is solved again, or else has stalled."""
    model, (outcome, gradient) = plain_model(problem), found.entries
    given = problem.tol, model, problem.penalty, found.metric, found.at_zero
    objective, agrees = map(known, _confirm(*given, problem.scales, outcome.x, gradient))
    doubted = (outcome.status == Status.CONVERGED) & ~agrees
    status = namespace(doubted).where(doubted, Status.STALLED, outcome.status).astype(np.int32)
    outcome = outcome._replace(objective=objective, status=status)
    if is_concrete(doubted) and doubted.any():
        outcome = jax.tree.map(np.array, outcome)
        for k in np.flatnonzero(doubted):
            lane = replace(problem, x0=outcome.x[k], scales=problem.scales[k : k + 1], valid=True)
            again = solve_whole(model, lane, progress if problem.progress == "steps" else None)
            for stack, own in zip(
                *map(jax.tree.leaves, (outcome, again.entries.outcome)), strict=True
            ):
                stack[k] = own[0]
    return outcome


@piece
def _confirm(
    tol: Array, model: Model, penalty: Any, metric: Array, at_zero: Array, *lanes: Array
) -> tuple[Array, Array]:
    """Each lane's objective by the user's function, and whether its gradient is the proof's.

    A proof to within `tol` corrects the gradient by at most `sqrt(metric * tol * scale)`.
    """
    root, eps = jnp.sqrt(metric), jnp.finfo(metric.dtype).eps

    moved = 4 * perturbation(metric.dtype)  # a user's function is evaluated beside its zeros

    def one(lane: tuple[Array, ...]) -> tuple[Array, Array]:
        scale, x, gradient = lane
        objective = model(x) + penalty.scaled(scale)(x)  # not the gradient's perturbed value
        size = abs(objective) + jnp.where(jnp.isfinite(at_zero), abs(at_zero), 0)
        reach = 4 * jnp.sqrt(tol * size) + jnp.sum(root * (100 * eps * abs(x) + moved))
        slack = root * reach + jnp.sqrt(eps) * abs(gradient)
        return objective, jnp.isfinite(objective) & jnp.all(
            abs(model.gradient(x) - gradient) <= slack
        )

    return jax.lax.map(one, lanes)
