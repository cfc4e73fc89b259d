"""A hunt for wrong answers: `python -m benchmarks.fuzz --count 5000 --seed 0`."""
