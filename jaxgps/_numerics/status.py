"""Failures as integers, which can pass through `jit` and `vmap`."""

import enum

import jax.numpy as jnp
from jax import Array


class Status(enum.IntEnum):
    """Why a fit failed; zero if it did not.

    Examples:
        >>> jaxgps.core.Status(7).name
        'NOT_CONVERGED'
    """

    OK = 0
    EXPOSURE_MODEL_FAILED = 1  # the model of the dose could not be fitted
    CURVE_NOT_IDENTIFIED = 2  # the curve's terms are collinear among the rows that count
    SEPARATION = 3  # the outcome model's coefficients run off to infinity
    BALANCE_INFEASIBLE = 4  # no weights balance the covariates
    SINGULAR_BREAD = 5  # the equations' derivative cannot be inverted
    NOT_FINITE = 6  # an estimate or its variance is NaN or infinite
    NOT_CONVERGED = 7  # the solver found no usable root
    NO_RESIDUAL_FREEDOM = 8  # too few rows are left to estimate a variance
    DROPOUT_MODEL_FAILED = 9  # the model for having an outcome could not be fitted
    INVALID_DATA = 10  # a value is not finite, or a dose, outcome or weight is out of its range


def unless(ok: Array, failure: Status) -> Array:
    """The `failure`, or zero if `ok`."""
    return jnp.where(ok, 0, int(failure)).astype(jnp.int32)


def first_failure(*statuses: Array) -> Array:
    """The earliest step to fail is the cause; later failures only follow from it."""
    result = statuses[-1]
    for status in reversed(statuses[:-1]):
        result = jnp.where(status != 0, status, result)
    return result
