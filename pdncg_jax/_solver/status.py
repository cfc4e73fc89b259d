"""How a solve can end."""

from enum import IntEnum

RUNNING = -1
PAUSED = -2  # the compiled loop hands back to the working-set driver


class Status(IntEnum):
    """How a solve ended. `Status(int(result.status)).message` says what to change.

    >>> Status(0).name
    'CONVERGED'
    """

    CONVERGED = 0
    OUT_OF_STEPS = 1
    STALLED = 2
    NOT_FINITE = 3
    NOT_CONVEX = 4
    INVALID_INPUT = 5
    INFEASIBLE = 6

    @property
    def message(self) -> str:
        """What happened, and what to change."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "Optimality was shown to the tolerance asked.",
    Status.OUT_OF_STEPS: (
        "The solve ran out of steps. Raise max_steps or restart from result.x, and check that the "
        "problem has a minimiser: separable classes have none without a penalty."
    ),
    Status.STALLED: (
        "The solve stalled before optimality could be shown. Loosen tol, and check that phi is "
        "smooth and that the problem has a minimiser. If phi is your own function of a matrix "
        "product, also try recognise=False."
    ),
    Status.NOT_FINITE: (
        "phi or a derivative of it is not finite (NaN or inf). Check the data and x0, and write "
        "phi in a stable form: jax.nn.softplus(z) for log(1 + exp(z)), jnp.sum(r**2) for "
        "jnp.linalg.norm(r)**2."
    ),
    Status.NOT_CONVEX: (
        "phi is not convex: it has negative curvature. Check its sign and its weights, or add a "
        "ridge term. To descend from x0 to a stationary point all the same, pass convex=False."
    ),
    Status.INVALID_INPUT: (
        "An input is invalid. tau must be finite and not negative, mu and tol positive, x0 "
        "finite, and the labels and weights of a loss in range. Call pdncg outside jit and vmap "
        "to be told which."
    ),
    Status.INFEASIBLE: (
        "No x meets the constraints and the bounds. Check that they do not contradict each other. "
        "In basis_pursuit, raise sigma."
    ),
}
