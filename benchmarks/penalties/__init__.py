"""Races with other penalties: `python -m benchmarks.penalties RACE`."""
