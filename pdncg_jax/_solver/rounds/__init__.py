"""Rounds on a working set, for a loss of `A @ x` with a separable penalty."""
