"""The methods that the paper compares pdNCG with.

Each takes a `Problem`, lays out its matrix, and returns an iterator over its iterates from zero.
An iterate may be overwritten by the next. None evaluates the objective unless its method does.
"""
