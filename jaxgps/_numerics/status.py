"""Failures as integers, which can pass through `jit` and `vmap`."""

import enum

import jax.numpy as jnp
from jax import Array


class Status(enum.IntEnum):
    """Why a fit failed; zero if it did not."""

    OK = 0
    EXPOSURE_MODEL_FAILED = 1
    CURVE_NOT_IDENTIFIED = 2
    SEPARATION = 3
    BALANCE_INFEASIBLE = 4
    SINGULAR_BREAD = 5
    NOT_FINITE = 6
    NOT_CONVERGED = 7
    NO_RESIDUAL_FREEDOM = 8
    DROPOUT_MODEL_FAILED = 9


def unless(ok: Array, failure: Status) -> Array:
    return jnp.where(ok, 0, int(failure)).astype(jnp.int32)


def first_failure(*statuses: Array) -> Array:
    """The earliest step to fail is the cause; later failures only follow from it."""
    result = statuses[-1]
    for status in reversed(statuses[:-1]):
        result = jnp.where(status != 0, status, result)
    return result
