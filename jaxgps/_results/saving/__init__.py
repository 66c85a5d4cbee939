"""Results in files that hold no rows and no code."""
