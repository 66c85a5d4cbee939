"""Solving and linearizing a user's own estimating equations.

`solving` takes the stages in turn. `roots` runs Newton's method, with `globalization` for a poor
start, and `sandwich` forms the influence values. Equations that are not smooth are detected by
`discontinuities`, solved by `zero_crossing` and differentiated by `smoothing`.
"""
