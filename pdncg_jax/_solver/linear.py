"""A loss of `A @ x` as the driver takes it: on a working set, with a preconditioner to suit."""

from dataclasses import replace
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._arrays import Array, Flag, either, namespace, padded, pytree, static
from pdncg_jax._losses.expansion import Expansion, expand
from pdncg_jax._losses.linear import LinearLoss
from pdncg_jax._losses.model import (
    Model,
    Quadratic,
    is_cornered,
    is_coupled,
    is_estimated,
    linearised,
)
from pdncg_jax._losses.rows import Rows
from pdncg_jax._matrices.grams import DenseGram
from pdncg_jax._matrices.operators import Identity
from pdncg_jax._matrices.stores import LONG_ROWS, SHORT_ROWS, Profile, Store, Submatrix
from pdncg_jax._newton import preconditioners
from pdncg_jax._newton.probing import BLOCK, Probed
from pdncg_jax._penalties.norms import L1
from pdncg_jax._solver.costs import FIRST, ROUND, CostModel, Method, Plan
from pdncg_jax._solver.problem import Problem
from pdncg_jax._solver.screening import screen
from pdncg_jax._solver.setup import Counts, Setup
from pdncg_jax._solver.state import LoopState, Start, Subproblem, Task, start_scale, unit_metric
from pdncg_jax._solver.vouching import vouched
from pdncg_jax._solver.working_set import Search, WorkingSet
from pdncg_jax._staging import brief_piece, known, piece, when

SMALL = 4096  # entries in the longest vector, up to which code between rounds is not optimised
LONG_PATH = 16  # values of tau
STUCK = 4  # shortfalls of CG, after which a new preconditioner is not expected to help
NEGLIGIBLE = 3e-3  # the share of the curvature that light rows hold


@pytree
class Linear:
    """`rows(matrix @ x)`. The terms that do not pass through the matrix are in the setup."""

    matrix: Store
    rows: Any
    quadratic: bool = static()
    expands: bool = static()  # a round takes the quadratic's expansion, and screening proves it

    @classmethod
    def of(cls, loss: LinearLoss, problem: Problem, matrix: Store) -> tuple[Setup, "Linear"]:
        """The setup and the loss, both padded to the shape of the `matrix` that holds it."""
        dtype, (height, count), shape = problem.x0.dtype, loss.matrix.shape, matrix.shape
        rows, size = loss.rows_as(dtype), shape[1] * prod(loss.outputs)
        l2, linear_term = loss.flat_l2(dtype), loss.linear_term
        if size > len(problem.x0):
            l2, linear_term = jax.tree.map(lambda a: padded(np.asarray(a), size), (l2, linear_term))
        if shape[0] > height:
            rows = replace(rows, weights=np.broadcast_to(rows.weights, height))
            rows = jax.tree.map(lambda a: padded(np.asarray(a), shape[0]) if a.ndim else a, rows)
        whole = problem.equality or (problem.cornered and problem.smoothed)
        setup = replace(
            Setup.of(problem, size),
            outputs=loss.outputs,
            sets=shape[1] > FIRST and not whole,
            dense=matrix.dense,
            small=max(shape) * prod(loss.outputs) <= SMALL,
            l2=l2,
            linear_term=linear_term,
        )
        mixes_outputs = loss.outputs and not isinstance(rows, Rows)
        quadratic = getattr(rows, "quadratic", False) and not mixes_outputs
        linear = cls(matrix, rows, quadratic, quadratic and not problem.equality)
        counts = height, count + loss.intercept, linear.costs(setup).spare(matrix.profile)
        return replace(setup, counts=Counts(*map(np.int32, counts))), linear

    @property
    def profile(self) -> Profile:
        return self.matrix.profile

    def costs(self, setup: Setup) -> CostModel:
        probed, l1 = is_estimated(self.rows), isinstance(setup.penalty, L1)
        warm = len(setup.path.order) >= LONG_PATH or setup.concave is not None
        model = CostModel(setup.width, self.quadratic, probed, l1, ROUND, setup.dtype, warm)
        warm &= not setup.cornered
        return model._replace(warm=warm, cornered=setup.cornered, interior=bool(setup.equality))

    def start(self, setup: Setup, drop: Array | None) -> Start:
        matrix, x0, penalty = self.matrix, known(setup.start), jax.tree.map(known, setup.penalty)
        x0, nearest = (x.reshape(-1, *setup.outputs) for x in (x0, penalty.origin(x0)))
        zeros = namespace(x0).zeros((matrix.shape[0], *setup.outputs), setup.dtype)
        origin = expand(matrix.matvec(nearest) if penalty.box else zeros, self.rows)

        def warm() -> tuple[Array, Expansion]:
            x, z = _better_start(setup, drop, self.rows, origin, matrix.matvec(x0))
            return x, expand(z, self.rows)

        x, here = when((x0 != nearest).any(), warm, lambda: (setup.start, origin))
        gradient, norms = matrix.rmatvec(here.slope), matrix.column_norms()
        start = _start(setup, x, origin.value, here, gradient, norms)
        if setup.linear_term is not None and setup.sets:
            dz = matrix.matvec(_steepest(setup, start))
            start = start._replace(redundancy=_energy(setup, self.rows, here.z, dz))
        reported = None if isinstance(self.rows, Rows) else start.gradient
        return start._replace(reported=reported, curvature=here.curvature)

    def restricted(self, columns: Array) -> Submatrix:
        """A sum of squares needs only the rows that these columns touch."""
        return self.matrix.restrict(columns, self.expands and not is_coupled(self.rows))

    def subproblem(
        self,
        setup: Setup,
        plan: Plan,
        part: Submatrix,
        search: Search,
        chosen: WorkingSet,
        curvature: Array | None,
        wanted: Flag = np.True_,
    ) -> Subproblem:
        """Unless it is `wanted`, only the layout of a sparse part will be used."""
        method, metric = plan.method, known(chosen.metric)
        shortfalls = search.tally.shortfalls
        limit = plan.limit * (1 + shortfalls // STUCK)
        sub = Subproblem(part, preconditioners.Diagonal(metric), limit)
        if method in (Method.PROBED, Method.BLOCK):
            probed = Probed.unmeasured(metric, len(metric) if method == Method.PROBED else BLOCK)
            strong = np.bool_(method == Method.PROBED or (setup.smoothed and setup.sets))
            return sub._replace(part=part.laid_out(None), preconditioner=probed, strong=strong)
        if method == Method.SHORT_SIDE:
            return sub._replace(preconditioner=preconditioners.ShortSide(metric))
        if plan.cheap:  # the loop forms the rest
            blocks = metric.reshape(-1, setup.width).T[:, None] * np.eye(
                plan.capacity, dtype=setup.dtype
            )
            return sub._replace(preconditioner=preconditioners.Cholesky(DenseGram(blocks), True))
        if setup.dense and method == Method.DIAGONAL:
            return sub

        assert curvature is not None
        x = part.read(chosen.iterate.x).reshape(-1, *setup.outputs)
        weights = part.read(curvature).clip(0).reshape(len(curvature), -1)
        ages = np.bool_(not self.quadratic)
        if method == Method.SPARSE:
            part = part.laid_out(None)
            sparse = preconditioners.SparseCholesky(part.tiled_gram(weights))
            return sub._replace(part=part, preconditioner=sparse, renewable=ages)
        if method == Method.CHOLESKY:
            part = part.laid_out(None)
            dense = preconditioners.Cholesky(DenseGram(part.gram(weights)))
            return sub._replace(part=part, preconditioner=dense, renewable=ages)
        return self._sparse(plan, sub, x, weights, shortfalls, wanted)

    def _sparse(
        self, plan: Plan, sub: Subproblem, x: Array, weights: Array, shortfalls: Array, wanted: Flag
    ) -> Subproblem:
        """CG without a factor. Until it falls short, long rows get the diagonal and a shortcut."""
        length, metric = known(sub.part.row_length), sub.preconditioner.estimate
        xp = namespace(length, shortfalls)
        rare = length > xp.where(shortfalls >= STUCK - 2 * self.quadratic, LONG_ROWS, SHORT_ROWS)
        slight = plan.prices.product < ROUND  # then a product costs less than either shortcut
        plain = rare & (shortfalls < xp.where(slight, 2, 1))
        smooth = not (self.quadratic or is_coupled(self.rows) or is_cornered(self.rows))
        excused = plain & ~slight & smooth
        plain, excused = plain | ~wanted, excused & wanted
        light = when(excused, lambda: _light_rows(weights), lambda: xp.zeros(len(weights), bool))
        part = sub.part.laid_out(light)

        def clusters() -> preconditioners.Clusters:
            members, blocks = part.clusters(weights, x.reshape(len(x), -1).any(axis=1), rare)
            xp, width = namespace(members), len(metric) // plan.capacity
            members = xp.hstack([members * width + k for k in range(width)])
            return preconditioners.Clusters(metric, members, xp.tile(blocks, width), rare, ~plain)

        def unused() -> Any:
            if xp is np:
                return sub.preconditioner
            blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(clusters))
            return replace(blank, estimate=metric, rare=rare)

        ages = xp.where(rare, shortfalls < STUCK, not self.quadratic)
        limit = xp.where(plain & ~slight, 40, sub.limit).astype(np.int32)
        return Subproblem(part, when(plain, unused, clusters), limit, ages, excused)

    def model(self, setup: Setup, sub: Subproblem, chosen: WorkingSet) -> Model:
        """A quadratic is held as its expansion at the start of the round."""
        part, outputs, coupled = sub.part, setup.outputs, is_coupled(self.rows)
        gram = getattr(sub.preconditioner, "gram", None)
        if not self.expands or (coupled and gram is None):
            user_defined = not isinstance(self.rows, Rows)
            model = Model(part.operator, self.rows, None, outputs, not coupled, user_defined)
        else:
            x = part.read(chosen.iterate.x).reshape(-1, *outputs)
            here = expand(part.matvec(x), self.rows)
            if gram is None:
                arrays = map(part.on_rows, (here.slope, here.curvature, here.z))
                model = Model(part.operator, Quadratic(here.value, *arrays), None, outputs, True)
            else:  # that is the Hessian, so no rows are needed
                outer = Quadratic(here.value, part.rmatvec(here.slope), gram, x)
                model = Model(Identity(), outer, None, outputs)
        return replace(model, l2=chosen.l2, linear_term=chosen.linear_term)

    def screen(self, setup: Setup, sub: Subproblem, task: Task, end: LoopState) -> Any:
        if setup.cornered or setup.equality:
            return vouched(setup, self.matrix, sub.part, self.rows, task, end)
        return screen(setup, self.matrix, sub.part, self.rows, self.quadratic, end)


@brief_piece
def _better_start(
    setup: Setup, drop: Array | None, rows: Any, origin: Expansion, z: Array
) -> tuple[Array, Array]:
    """The best point on the way from the origin to the user's, whose scores are `z`."""
    penalty = setup.penalty_at(0, drop)
    nearest, l2 = penalty.origin(setup.start), 0 if setup.l2 is None else setup.l2
    linear_term = 0 if setup.linear_term is None else setup.linear_term

    def point(t: Array) -> tuple[Array, Array]:
        x, scores = (1 - t) * nearest + t * setup.start, (1 - t) * origin.z + t * z
        return either(t > 0, (penalty.clip(x), scores), (nearest, origin.z))

    def rest(x: Array) -> Array:
        return penalty(x) + jnp.sum((l2 * x / 2 + linear_term) * x)

    def objective(t: Array) -> Array:
        x, scores = point(t)
        return rows(scores).astype(z.dtype) + rest(x)

    return point(start_scale(objective, origin.value + rest(nearest)))


@brief_piece
def _start(
    setup: Setup, x: Array, at_zero: Array, here: Expansion, gradient: Array, norms: Array
) -> Start:
    """Column norms times the mean curvature stand in for the Hessian's diagonal.

    The squared cosines between the slope and the columns sum to at most the largest eigenvalue of
    the columns' correlations. So their sum shows, for free, how much the columns repeat each other.
    """
    ridge, rows = 0 if setup.l2 is None else setup.l2, setup.counts.rows.astype(setup.dtype)
    force, norms = jnp.sqrt(jnp.sum(here.slope**2) / rows), jnp.repeat(norms, setup.width)
    size = jnp.fmax(jnp.abs(here.value), jnp.where(jnp.isfinite(at_zero), jnp.abs(at_zero), 0))
    unit = unit_metric(here.curvature.sum() / rows / setup.width, force, size / rows)
    metric: Array = norms * unit + ridge
    if setup.equality:
        metric = setup.equality.completed(metric, size, setup.penalty_at(0, None).tau)
    metric = jnp.where(metric > 0, metric, 1)
    redundancy = jnp.nansum((gradient.ravel() / force) ** 2 / norms) / rows
    gradient = (
        gradient.ravel() + ridge * x + (0 if setup.linear_term is None else setup.linear_term)
    )
    return Start(x, gradient, None, metric, at_zero, size, redundancy, None)


@brief_piece
def _steepest(setup: Setup, start: Start) -> Array:
    """The direction of the gradient, with unit length in the metric."""
    root = jnp.sqrt(start.metric)
    along = start.gradient / root
    along /= jnp.max(jnp.abs(along))
    return jnp.nan_to_num(along / jnp.linalg.norm(along) / root).reshape(-1, *setup.outputs)


@brief_piece
def _energy(setup: Setup, rows: Any, z: Array, dz: Array) -> Array:
    """Along that direction it shows the redundancy, where a linear term hides it from the slope."""
    bend = linearised(rows, z, not isinstance(rows, Rows))[2]
    return jnp.nan_to_num(jnp.sum(dz * bend(dz)), posinf=0).astype(setup.dtype)


@piece
def _light_rows(weights: Array) -> Array:
    """The rows that together hold a negligible share of the curvature, if they are many."""
    share = weights.sum(axis=1) / weights.sum()
    grade = jnp.clip(-4 * jnp.log2(share), 0, 255).astype(np.int32)  # in quarters of an octave
    below = lax.cumsum(jnp.zeros(256, share.dtype).at[grade].add(share), reverse=True)
    light = below[grade] <= NEGLIGIBLE
    return light & (5 * light.sum() > len(light))
