"""The outcome regressed on the exposure alone, with no control of confounding."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp

from jaxgps._methods.analysis import Analysis
from jaxgps._methods.method import Description, Method
from jaxgps._methods.stratified.regressions import PlacedRows, linearize_within, model_covariance
from jaxgps._numerics.arrays import Params, Weights
from jaxgps._runtime.blocks import Tree
from jaxgps._stack.coupled_rows import CoupledAndWeighted
from jaxgps._stack.estimator import (
    Estimator,
    Sample,
    Solution,
    Variance,
)


@dataclass(frozen=True, kw_only=True)
class NaiveEstimator(Estimator):
    reads_covariates = False

    def computed_with(self, variance: str) -> tuple[str, ...]:
        return "model", "sandwich"

    def solve(self, sample: Sample, c: Weights) -> Solution:
        beta, status = self.regress(sample.rows, c)
        return Solution({"beta": beta}, status)

    def variance_of(
        self, sample: Sample, c: Weights, theta: Params, variance: str, targets: Tree
    ) -> Variance:
        robust = super().variance_of(sample, c, theta, variance, targets)
        if variance != "model":
            return robust
        rows = PlacedRows(sample.rows, jnp.zeros(len(c), jnp.int32))
        within = linearize_within(self.model, rows, c, theta["beta"][None])
        return robust._replace(covariance=model_covariance(within, within.inverse_bread, rows, c))


@dataclass(frozen=True, kw_only=True)
class CoupledNaive(CoupledAndWeighted, NaiveEstimator):
    pass


@dataclass(frozen=True)
class Naive(Method):
    name = "naive"
    coupled: ClassVar[type[Estimator] | None] = CoupledNaive
    variances = ("model", "sandwich", "bootstrap")
    lends_equations = True
    robust_variance = "sandwich"
    adjusts = False
    takes_joint_curves = True

    def kernel(self, size: int) -> Estimator:
        return NaiveEstimator()

    def describe(self, analysis: Analysis) -> Description:
        return (
            super()
            .describe(analysis)
            ._replace(
                prose="No adjustment was made for confounding, so the curve shows an association.",
                remarks=["The naive method does not adjust for confounding."],
            )
        )
