"""The estimators, in pure JAX. Each is one class that holds its own options."""
