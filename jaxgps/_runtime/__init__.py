"""Compiling and running the pure functions: devices, batches, threads and the cache."""
