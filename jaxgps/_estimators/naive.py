"""The outcome regressed on the exposure alone, with no control of confounding."""

from dataclasses import dataclass

import jax.numpy as jnp

from jaxgps._core.equations import H
from jaxgps._core.linearize import RowFunction
from jaxgps._core.rows import Doses, Params, Weights
from jaxgps._estimators.estimator import (
    Estimator,
    Sample,
    Solution,
    Spread,
)
from jaxgps._estimators.stratified.regressions import Placed, linearize_within, model_covariance


@dataclass(frozen=True, kw_only=True)
class NaiveEstimator(Estimator):
    reads_covariates = False

    def computed_with(self, variance: str) -> tuple[str, ...]:
        return "model", "sandwich"

    def solve(self, sample: Sample, c: Weights) -> Solution:
        beta, status = self.regress(sample.rows, c)
        return Solution({"beta": beta}, status)

    def equations(self, sample: Sample, c: Weights, theta: Params) -> RowFunction:
        return lambda at, row: {"beta": H(at["beta"], row, self.family)}

    def spread(
        self, sample: Sample, c: Weights, theta: Params, variance: str, doses: Doses | None
    ) -> Spread:
        robust = super().spread(sample, c, theta, variance, doses)
        if variance != "model":
            return robust
        rows = Placed(sample.rows, jnp.zeros(len(c), jnp.int32))
        within = linearize_within(self.family, rows, c, theta["beta"][None])
        return robust._replace(covariance=model_covariance(within, within.inverse_bread, rows, c))
