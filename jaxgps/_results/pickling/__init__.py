"""Results as built-in values and NumPy arrays, so that a pickle names no class that may move."""
