"""Losses of a matrix product."""
