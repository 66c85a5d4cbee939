"""The stratified estimator: its cuts, the regressions between them, and its variances."""
