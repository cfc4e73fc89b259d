"""Descent to a stationary point, for a loss that need not be convex."""

from pdncg_jax._solver.schedules.continuation import Continuation


class Descent(Continuation):
    pass
