"""What every estimator is: a stack of estimating equations, and a solver for them."""
