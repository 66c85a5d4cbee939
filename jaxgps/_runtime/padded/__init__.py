"""Running an estimator on a sample that is padded to a shape which other samples share."""
