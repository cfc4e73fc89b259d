"""Primal-dual Newton conjugate gradients for l1-regularised problems."""


class ConvergenceWarning(UserWarning):
    """A solve ended without proving optimality."""
