"""The kinds of outcome: each one's response, equations, targets and scales."""
