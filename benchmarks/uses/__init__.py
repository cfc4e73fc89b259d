"""The ways of calling the solver, side by side: `python -m benchmarks.uses DATA`."""
