"""Penalties: weighted sums of Euclidean norms of a linear function of x."""
