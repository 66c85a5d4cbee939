"""Outcomes of one number, under a generalized linear model."""
