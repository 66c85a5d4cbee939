"""The outcome regressed on the exposure alone, with no control of confounding."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp

from jaxgps._data.rows import Doses, Params, Weights
from jaxgps._inference.linearize import RowFunction
from jaxgps._methods.method import Analysis, Method
from jaxgps._methods.stratified.regressions import Placed, linearize_within, model_covariance
from jaxgps._nuisance.equations import H
from jaxgps._stack.coupled_rows import CoupledAndWeighted
from jaxgps._stack.estimator import (
    Estimator,
    Sample,
    Solution,
    Spread,
)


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


@dataclass(frozen=True, kw_only=True)
class CoupledNaive(CoupledAndWeighted, NaiveEstimator):
    pass


@dataclass(frozen=True)
class Naive(Method):
    name = "naive"
    coupled: ClassVar[type[Estimator] | None] = CoupledNaive
    variances = ("model", "sandwich", "bootstrap")
    robust_variance = "sandwich"
    adjusts = False

    def kernel(self, size: int) -> Estimator:
        return NaiveEstimator()

    def prose(self, analysis: Analysis) -> str:
        return "No adjustment was made for confounding, so the curve shows an association."

    def remarks(self, analysis: Analysis) -> list[str]:
        return ["The naive method does not adjust for confounding."]
