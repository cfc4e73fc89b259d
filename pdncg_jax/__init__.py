"""Primal-dual Newton conjugate gradients for l1-regularised problems."""

from pdncg_jax._front.generate import generate

__all__ = ["ConvergenceWarning", "generate"]


class ConvergenceWarning(UserWarning):
    """A solve ended without proving optimality."""
