"""Checking hand-derived influence functions and matrices against autodiff."""
