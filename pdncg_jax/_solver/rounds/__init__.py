"""Working sets of any size, for a loss of `A @ x` whose values are known."""
