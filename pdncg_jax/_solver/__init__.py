"""Loops around the Newton step: continuation, working set, polish, certificate."""
