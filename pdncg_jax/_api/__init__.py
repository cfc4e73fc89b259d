"""What users call: checks of their arguments, and their results."""
