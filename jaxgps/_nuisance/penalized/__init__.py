"""Penalized regression in NumPy, since its terms depend on the data. Arrays are columns × rows."""
