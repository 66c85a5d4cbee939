"""Sharp features of the outcome surface along the dose, by Bayesian model averaging.

The dose's own effect is taken to be a penalized spline plus a few local shapes, of unknown number,
kind, place and width. `likelihood` reduces the rows to a table along the dose, `candidates` has the
shapes and their prior, `sampler` draws sets of them, and `posterior` puts these together.
"""
