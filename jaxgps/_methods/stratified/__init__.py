"""Stratification on the propensity score: its cuts, its regressions and its variances."""
