"""The preconditioner of a set whose size is known only when the program runs."""

from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import lax

from pdncg_jax._arrays import Array, Flag, pytree, static
from pdncg_jax._losses.model import Local
from pdncg_jax._matrices.operators import Operator
from pdncg_jax._matrices.switched import SwitchedGram, extended, on_leading, only_if
from pdncg_jax._newton.preconditioners import Preconditioner, System
from pdncg_jax._penalties.smoothing import Smoothed


@pytree
class Switched(Preconditioner):
    """That of `cases` which is in force. Each serves the leading coordinates, up to its size."""

    case: Array
    cases: tuple[Preconditioner, ...]
    operators: tuple[Operator, ...]
    gram: SwitchedGram | None  # if it stands for a quadratic's rows
    sizes: tuple[int, ...] = static()

    @property
    def is_factor(self) -> bool:  # type: ignore[override]
        return all(each.is_factor for each in self.cases)

    def is_inexact(self, strong: Flag, active: Array) -> Array:
        return jnp.stack([each.is_inexact(strong, active) for each in self.cases])[self.case]

    def update(self, phi: Local, psi: Smoothed, free: Array, stale: Array) -> "Switched":
        def measured(k: int) -> dict[str, Any]:
            size, part = self.sizes[k], copy(psi)
            part.diagonal = lambda: psi.diagonal()[:size]  # type: ignore[method-assign]
            new = self.cases[k].update(self._within(k, phi), part, free[:size], stale)
            return {name: getattr(new, name) for name in new.measured}

        def updated(k: int, old: Any) -> Any:
            changes = old.measured and only_if(self.case == k, partial(measured, k))
            return replace(old, **changes) if changes else old

        return replace(self, cases=tuple(map(updated, range(len(self.cases)), self.cases)))

    def diagonal(self, phi: Local) -> Array:
        if self.gram:
            return self.gram.diagonal() + phi.model.ridge(1.0)

        def branch(k: int) -> Array:
            return extended(self.cases[k].diagonal(self._within(k, phi)), len(phi.x))

        return lax.switch(self.case, [partial(branch, k) for k in range(len(self.cases))])

    def factor(self, phi: Local, system: System) -> list[Any]:
        return [
            only_if(self.case == k, partial(each.factor, *self._posed(k, phi, system)))
            for k, each in enumerate(self.cases)
        ]

    def apply(self, factor: list[Any], phi: Local, system: System, r: Array) -> Array:
        def solve(k: int, r: Array) -> Array:
            return self.cases[k].apply(factor[k], *self._posed(k, phi, system), r)

        return on_leading(self.case, self.sizes, solve, r)

    def _within(self, k: int, phi: Local) -> Local:
        """As much of the loss on the coordinates of a case as a preconditioner asks for."""
        part, size, l2 = copy(phi), self.sizes[k], phi.model.l2
        part.x, l2 = phi.x[:size], None if l2 is None else l2[:size]
        part.model = replace(phi.model, operator=self.operators[k], l2=l2)
        if self.gram:
            part.curvature = weights = self.gram.weights
            part.bend, part.model = partial(jnp.multiply, weights), replace(part.model, by_row=True)
        return part

    def _posed(self, k: int, phi: Local, system: System) -> tuple[Local, System]:
        extra, diagonal, free = (a[: self.sizes[k]] for a in system[1:4])
        return self._within(k, phi), System(system.psi, extra, diagonal, free, system.strong)
