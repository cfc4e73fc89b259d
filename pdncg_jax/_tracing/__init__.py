"""Reads a function that a user wrote: its structure, its data, and any matrix in it."""
