"""Several plans in one copy of the solver, for when the plan cannot be chosen before compiling."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from pdncg_jax._arrays import Array, Flag, pytree, static
from pdncg_jax._losses.model import is_coupled
from pdncg_jax._matrices.dense import DeviceDense
from pdncg_jax._matrices.switched import SwitchedColumns, SwitchedGram, extended, only_if
from pdncg_jax._newton.switched import Switched
from pdncg_jax._solver.costs import Method, Plan
from pdncg_jax._solver.linear import Linear
from pdncg_jax._solver.setup import Setup
from pdncg_jax._solver.state import Subproblem
from pdncg_jax._solver.working_set import Search, WorkingSet


@pytree
class Plans:
    """Plans in their order of use, for a set of `capacity` places. Each fills some of those."""

    members: tuple[Plan, ...]
    capacity: int = static()

    @property
    def corrected(self) -> bool:
        return all(plan.corrected for plan in self.members)

    def is_open(self, search: Search) -> Flag:
        """Whether any of them may go on with the solve."""
        return self._open(search).any()

    def chosen(self, search: Search) -> tuple[Plan, Search]:
        """The first that may, and the search as it follows that one."""
        index = jnp.argmax(self._open(search)).astype(np.int32)
        numbers = [(plan.limit, plan.prices, plan.allowance, plan.size) for plan in self.members]
        limit, prices, allowance, size = _picked(index, numbers)
        plan = Plan(limit, prices, allowance, size, self.capacity, None, self.corrected, False)
        return plan, search._replace(plan=index, reselect=search.reselect | (size > search.size))

    def _open(self, search: Search) -> Array:
        sizes = jnp.stack([plan.size for plan in self.members])
        allowances = jnp.stack([plan.allowance for plan in self.members])
        ahead = np.arange(len(sizes), dtype=np.int32) >= search.plan
        return ahead & (search.room <= sizes) & (search.control.spent <= allowances)

    def subproblem(
        self, setup: Setup, loss: Linear, search: Search, chosen: WorkingSet, curvature: Any
    ) -> Subproblem:
        """That of the plan in force. Dense columns are copied for each, and others serve all."""
        dense, length = isinstance(loss.matrix, DeviceDense), len(chosen.columns)
        plans = [
            replace(plan, capacity=length) if plan.method is Method.CLUSTERS else plan
            for plan in self.members
        ]
        kinds = [(plan.method, plan.capacity) for plan in plans]
        cases = dict(zip(kinds, plans, strict=True))
        case = jnp.asarray([list(cases).index(kind) for kind in kinds], np.int32)[search.plan]

        def posed(plan: Plan, part: Any, wanted: Any = np.True_) -> Subproblem:
            size = plan.capacity * setup.width
            iterate = chosen.iterate._replace(x=chosen.iterate.x[:size])
            within = chosen._replace(iterate=iterate, metric=chosen.metric[:size])
            return loss.subproblem(setup, plan, part, search, within, curvature, wanted)

        def if_in_force(k: int, plan: Plan, part: Any) -> Subproblem:
            if part is None:
                columns = chosen.columns[: plan.capacity]
                return only_if(case == k, lambda: posed(plan, loss.restricted(columns)))
            sub = only_if(case == k, lambda: posed(plan, part)._replace(part=None))
            return sub._replace(part=part)

        subs = dict[int, Subproblem]()
        shared: Any = None if dense else loss.restricted(chosen.columns)
        for k, plan in enumerate(cases.values()):
            if plan.method is Method.CLUSTERS:  # it has a say in the layout
                subs[k] = posed(plan, shared, case == k)
                shared = subs[k].part
        shared = shared and shared.laid_out(None)
        for k, plan in enumerate(cases.values()):
            whole = loss.matrix if plan.capacity == setup.total else None
            if k not in subs:
                subs[k] = if_in_force(k, plan, shared.leading(plan.capacity) if shared else whole)

        parts, inner, *rest = zip(*(subs[k] for k in range(len(cases))), strict=True)
        columns = [plan.capacity for plan in cases.values()]
        operators, sizes = tuple(p.operator for p in parts), [n * setup.width for n in columns]
        grams, gram = tuple(getattr(each, "gram", None) for each in inner), None
        if loss.quadratic and (all(grams) or (dense and any(grams) and not is_coupled(loss.rows))):

            def diagonal(k: int) -> Array:
                own = grams[k]
                found = own.diagonal() if own else operators[k].squared().rmatvec(curvature)
                return extended(found.ravel(), len(chosen.metric))

            entries = lax.switch(case, [partial(diagonal, k) for k in range(len(cases))])
            gram = SwitchedGram(case, grams, operators, curvature, entries, tuple(columns))
        preconditioner = Switched(case, inner, operators, gram, tuple(sizes))
        part = shared or SwitchedColumns(case, parts, length)
        return Subproblem(part, preconditioner, *_picked(case, list(zip(*rest, strict=True))))


def in_force(plans: Plan | Plans, search: Search) -> tuple[Plan, Search]:
    return plans.chosen(search) if isinstance(plans, Plans) else (plans, search)


def subproblem(
    setup: Setup, loss: Any, plans: Plan | Plans, search: Search, chosen: WorkingSet, curvature: Any
) -> Subproblem:
    if isinstance(plans, Plans):
        return plans.subproblem(setup, loss, search, chosen, curvature)
    return loss.subproblem(setup, plans, loss.restricted(chosen.columns), search, chosen, curvature)


def _picked(index: Array, trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves)[index], *trees)
