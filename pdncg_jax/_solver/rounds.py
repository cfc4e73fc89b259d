"""One round: Newton steps on a working set, a look at the whole problem, and what follows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._arrays import Array, Flag, either
from pdncg_jax._solver.costs import Method, Plan
from pdncg_jax._solver.jamming import CRAWLS
from pdncg_jax._solver.linear import Linear
from pdncg_jax._solver.opaque import Opaque
from pdncg_jax._solver.reweighting import Series, drop_at, first_series, reweighted
from pdncg_jax._solver.setup import Setup
from pdncg_jax._solver.state import (
    Control,
    Entry,
    Linearisation,
    LoopState,
    Subproblem,
    Task,
    Verdict,
    empty_history,
    first_control,
)
from pdncg_jax._solver.status import PAUSED, RUNNING, Status
from pdncg_jax._solver.working_set import (
    Pauses,
    Search,
    Tally,
    WorkingSet,
    restarted,
    restricted,
    surveyed,
)
from pdncg_jax._staging import brief_piece

MOST_STALLS = 2  # a fresh expansion removes rounding, or nothing will
SPARE_ROUNDS = 8  # beyond one for each step
# A long column can violate optimality by much, and have next to nothing to gain. So the columns
# beyond a set are taken to hold at most this many times what the last round gained.
LOOSEST = 30

Loss = Linear | Opaque


class DriverState(NamedTuple):
    search: Search
    chosen: WorkingSet
    best: Entry  # what the present point would return if it ended now
    series: Series | None
    curvature: Array | None = None  # of each row, at the last screening
    results: Entry | None = None  # of all points, if there are several and they are kept here


def first_of(setup: Setup, turn: Array | int) -> Control:
    """The control with which a point of the path begins."""
    status = jnp.where(setup.path.at(turn, setup.penalty)[1], RUNNING, Status.INVALID_INPUT)
    return first_control(setup.dtype)._replace(status=status.astype(np.int32))


def entered(plan: Plan, state: DriverState, sub: Subproblem) -> DriverState:
    """The state at the start of a subproblem, whose preconditioner is new."""
    search, yes = state.search, sub.strong
    spent = search.control.spent + plan.prices.layout
    spent = either(spent < plan.allowance, spent, plan.allowance)  # so that a round follows
    control = search.control._replace(limit=sub.limit, strong=yes, stale=yes, spent=spent)
    return state._replace(search=search._replace(control=control, rebuild=np.False_))


def one_round(
    setup: Setup,
    loss: Loss,
    plan: Plan,
    sub: Subproblem,
    state: DriverState,
    run: Callable[[Task, LoopState, Array], LoopState],
) -> tuple[DriverState, LoopState]:
    search, chosen = state.search, state.chosen
    task = Task(
        loss.model(setup, sub, chosen),
        *(chosen.penalty, chosen.pinned, chosen.metric, setup.mu, setup.tol, setup.at_zero),
        constant=chosen.constant,
        product=search.tally.gap / _pairs(setup, search),
        pause=_pause(plan, search.pauses),
        renewable=sub.renewable,
        prices=plan.prices,
        allowance=plan.allowance,
        corrected=plan.corrected,
        smoothed=setup.smoothed,
        convex=setup.convex,
        equality=setup.equality,
    )
    x = chosen.iterate.x
    last = Linearisation(x, x, chosen.gradient, chosen.metric)
    begun = LoopState(chosen.iterate, search.control, last, sub.preconditioner, search.history)
    end = run(task, begun, setup.max_steps)
    seen = loss.screen(setup, sub, task, end)
    brief, flags = end._replace(preconditioner=None), (sub.excused, sub.renewable)
    state = _conclude(setup, plan, state._replace(curvature=None), brief, seen, *flags)
    return state._replace(curvature=seen.curvature), end


def _pause(plan: Plan, pauses: Pauses) -> Array:
    """That which suits the plan. Cheap steps just finish a set that is likely to be the last.

    So do those on separate blocks, where the interior point makes idle columns seem to violate.
    """
    if plan.corrected and plan.method is Method.CLUSTERS:
        return np.zeros((), pauses.cheap.dtype)
    cheap: Any = plan.prices.step + 10 * plan.prices.product <= plan.prices.survey
    pause = pauses.corrected if plan.corrected else either(cheap, pauses.cheap, pauses.costly)
    return either(cheap & pauses.last, np.zeros((), pause.dtype), pause)


@brief_piece
def _conclude(
    setup: Setup,
    plan: Plan,
    state: DriverState,
    end: LoopState,
    seen: Any,
    excused: Flag,
    renewable: Flag,
) -> DriverState:
    """Judge the round that came to this `end`, and make ready for the next.

    `excused` says that CG left rows out.
    """
    search, chosen, control = state.search, state.chosen, end.control
    verdict: Verdict = seen.verdict(setup, search, chosen, end)
    tally = _tallied(setup, plan, search, end, verdict, excused)
    if plan.corrected and not setup.cornered:  # other steps are smoothed in the first units
        shares = jnp.minimum(end.last.curvature / chosen.metric, 1)
        softness = jnp.mean(shares, where=~chosen.pinned)
        tally = tally._replace(softness=jnp.where(softness > 0, softness, 1))
    # The rows' pairs change the Gram matrix at each step. That alone is no reason for another set.
    halfway: Any = setup.cornered and renewable & (control.status == PAUSED) & control.stale
    if setup.cornered:
        tally = either(halfway, search.tally, tally)
    status = _status(setup, control, tally, verdict.status)

    # Dropping or seeding columns can leave the domain of the loss. The whole matrix needs neither.
    strayed = (status == Status.NOT_FINITE) & jnp.isfinite(search.gradient).all()
    strayed &= len(chosen.columns) != setup.total and search.size < setup.total
    solved, objective = (status != RUNNING) & ~strayed, verdict.entry.outcome.objective
    better = (
        verdict.latest | (search.tally.rounds == 0) | (objective <= state.best.outcome.objective)
    )
    best = either(better, verdict.entry, state.best)
    outcome = best.outcome._replace(status=status, steps=control.steps, history=end.history)
    best, done, series, drop = best._replace(outcome=outcome), solved, state.series, None
    if series is not None:
        old = series
        best, series = lax.cond(
            solved, lambda: reweighted(setup, search.turn, old, best), lambda: (best, old)
        )
        done = solved & (best.outcome.status != RUNNING)
        following = first_series(best, drop_at(setup, search.turn + 1, best.outcome.x))
        series = either(done, following, series)
        drop = series.following
    results = state.results and jax.tree.map(
        lambda stack, leaf: stack.at[setup.path.place(search.turn)].set(leaf), state.results, best
    )

    turn, spent = search.turn + done, control.spent + plan.prices.survey
    follows = len(setup.path.order) > 1 or series is not None  # else XLA drops the code for it
    anew = (solved & follows) | strayed
    begun = first_of(setup, turn)._replace(steps=jnp.where(done, 0, control.steps))
    begun = begun._replace(limit=control.limit, strong=control.strong, stale=control.stale)
    blank = empty_history(setup.history, setup.dtype)
    search = search._replace(
        turn=turn,
        drop=drop,
        tally=either(anew, Tally.first(verdict.scale), tally),
        control=either(anew, begun, _resumed(control)._replace(spent=spent)),
        history=either(done & follows, blank, best.outcome.history),
        gradient=jnp.where(strayed, search.gradient, verdict.gradient),
        cold=strayed,
        rebuild=control.stale & renewable,
    )
    iterate = end.iterate._replace(x=jnp.where(solved & follows, verdict.x, end.iterate.x))
    chosen = restricted(setup, search, chosen._replace(iterate=iterate))
    cut = ~solved & (control.status == PAUSED) & (control.spent > plan.allowance)
    onward = surveyed(setup, search, chosen, ~solved & _has_ended(control), cut)
    search = either(halfway & ~solved, search, onward) if setup.cornered else onward
    search = search._replace(room=jnp.where(strayed, setup.total, search.room))
    return DriverState(search, chosen, best, series, None, results)


def _pairs(setup: Setup, search: Search) -> Array:
    size = search.size + setup.counts.rows if setup.cornered and setup.counts else search.size
    return (2 * setup.width * size).astype(setup.dtype)


def _has_ended(control: Control) -> Array:
    return (control.status == Status.CONVERGED) | (control.status == Status.STALLED)


def _tallied(
    setup: Setup, plan: Plan, search: Search, end: LoopState, verdict: Verdict, excused: Flag
) -> Tally:
    old, control, objective = search.tally, end.control, verdict.entry.outcome.objective
    idle = ~((objective < old.least_objective) | (control.level < old.least_level))
    # While smoothing, x moves far enough for light rows to gain weight. That is no shortfall.
    excused &= (control.polish == 0) & (control.steps > search.control.steps + 1)
    gap = jnp.fmin(verdict.error, 1) * verdict.scale
    if plan.corrected:  # it falls in every round, so that the products must
        beyond = jnp.fmin(verdict.infeasibility, LOOSEST * jnp.abs(old.least_objective - objective))
        gap = _pairs(setup, search) * control.level**2 + beyond
        gap = jnp.fmin(gap, jnp.where(old.rounds > 0, 0.8 * old.gap, verdict.scale + old.gap))
    return Tally(
        rounds=old.rounds + 1,
        idle=old.idle + idle,
        idle_in_a_row=(old.idle_in_a_row + 1) * idle,
        stalls=old.stalls + (_has_ended(control) & ~verdict.outside),
        shortfalls=old.shortfalls + (control.stale & ~excused),
        least_objective=jnp.fmin(old.least_objective, objective),
        least_level=jnp.fmin(old.least_level, control.level),
        gap=gap,
        gain=old.least_objective - objective,
        softness=jnp.ones_like(gap),
    )


def _status(setup: Setup, control: Control, tally: Tally, found: Array) -> Array:
    spent = (control.steps >= setup.max_steps) | (tally.rounds - SPARE_ROUNDS >= setup.max_steps)
    stuck = (tally.stalls > MOST_STALLS) | (control.crawls >= CRAWLS)
    return jnp.select(
        [found != RUNNING, stuck, spent],
        [found, Status.STALLED, Status.OUT_OF_STEPS],
        RUNNING,
    ).astype(np.int32)


def _resumed(control: Control) -> Control:
    """A round that only paused goes on where it was, but finds its best point anew."""
    fresh = restarted(control)
    going = either(control.status == PAUSED, control._replace(best=fresh.best), fresh)
    return going._replace(status=jnp.int32(RUNNING))
