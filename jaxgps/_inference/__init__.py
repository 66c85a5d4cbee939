"""How influence values become covariances, intervals, bands and tests."""
