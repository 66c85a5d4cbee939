"""Users' own estimating equations, and checks of hand-derived influence functions."""
