"""Solving and linearizing a user's own equations, which may jump, fade or be too many."""
