"""Time and memory as problems grow: `python -m benchmarks.size.scaling`, `large`, `sharding`."""
