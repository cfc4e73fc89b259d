"""What users touch around the solver: paths, cross-validation, optax, the command line."""
