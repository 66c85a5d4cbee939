"""The outcome regressed on the exposure alone, with no control of confounding."""

import jax.numpy as jnp
from jax import Array

from jaxgps._core.blocks import Rows
from jaxgps._core.equations import H, Params
from jaxgps._core.linearize import RowFunction
from jaxgps._core.regression import regress
from jaxgps._estimators.base import Method, Sample, Solution, Spec, Spread, stack_spread
from jaxgps._estimators.within import linearize_within, model_covariances


def solve(spec: Spec, sample: Sample, c: Array) -> Solution:
    beta, status = regress(spec.family, sample.rows, c, spec.batched)
    return Solution({"beta": beta}, status)


def equations(spec: Spec, sample: Sample, c: Array, theta: Params) -> RowFunction:
    return lambda at, row: {"beta": H(at["beta"], row, spec.family)}


def spread(
    spec: Spec, sample: Sample, c: Array, theta: Params, variance: str, doses: Rows | None
) -> Spread:
    robust = stack_spread(equations(spec, sample, c, theta), sample, c, theta, variance)
    if variance != "model":
        return robust
    rows = sample.rows | {"stratum": jnp.zeros(len(c), jnp.int32)}
    within = linearize_within(spec.family, rows, c, theta["beta"][None])
    return robust._replace(covariance=model_covariances(within, rows, c)[0])


METHOD = Method(("model", "sandwich", "bootstrap"), frozenset(), solve, equations, spread)
