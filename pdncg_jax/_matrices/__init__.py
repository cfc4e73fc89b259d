"""Matrix layouts and their products."""
