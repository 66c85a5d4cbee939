"""Hirano and Imbens's (2004) estimator: regress on the dose and the GPS, and average over rows."""

from dataclasses import dataclass
from types import ModuleType

import jax.numpy as jnp
from jaxtyping import Array

from jaxgps._data.rows import Doses, Rows
from jaxgps._inference.linearize import Blocks
from jaxgps._methods.analysis import Analysis
from jaxgps._methods.g_computation import GComputation
from jaxgps._methods.method import Correctable, Description
from jaxgps._nuisance import reweighting
from jaxgps._nuisance.densities import NORMAL, ExposureModel, fit_conditional, log_gps
from jaxgps._numerics.arrays import Params, Weights
from jaxgps._runtime.blocks import Tree
from jaxgps._stack.estimator import (
    Estimator,
    Fixed,
    Sample,
    Solution,
    Variance,
    exposure_status,
    stack_variance,
)


@dataclass(frozen=True, kw_only=True)
class AdjustedEstimator(GComputation):
    def inactive(self, sample: Sample, xp: ModuleType = jnp) -> dict[str, Array]:
        return {"alpha": sample.inactive_columns}

    def design(self, theta: Params, row: Rows, dose: Doses) -> list[Array]:
        """The curve's basis, then R, R² and R times the dose, for R = r(dose | z)."""
        gps = jnp.exp(log_gps(self.density, theta, dose.t, row.z))
        gps = gps if dose.dosed is None else gps * dose.dosed
        return [dose.x, gps, gps**2, gps * dose.t]

    def solve(self, sample: Sample, c: Weights) -> Solution:
        population = sample.rows.population_weights(c)
        gamma, ok = fit_conditional(self.density, sample.rows, population, self.batched)
        return self.solve_outcome(sample, c, c, Solution(gamma, exposure_status(ok)))

    def first_stage(self, fixed: Fixed, gamma: Params, row: Rows) -> Blocks:
        exposure = self.density.conditional_equations(gamma, row, fixed.n, fixed.columns)
        return reweighting.over_population(row, exposure) | super().first_stage(fixed, gamma, row)

    @property
    def parametric(self) -> bool:
        return False

    @property
    def dose_limits(self) -> tuple[float, float]:
        return self.density.support

    def variance_of(
        self, sample: Sample, c: Weights, theta: Params, variance: str, targets: Tree
    ) -> Variance:
        target = None if targets is None else self.curve_by_row(sample, c, theta, targets)
        return stack_variance(self, sample, c, theta, variance, target)


@dataclass(frozen=True)
class Adjusted(Correctable):
    name = "adjusted"
    needs_means = lends_equations = True
    variances = ("linearized", "bootstrap")

    density: ExposureModel = NORMAL

    def kernel(self, size: int) -> Estimator:
        return AdjustedEstimator(density=self.density, standardizes_rates=True)

    def describe(self, analysis: Analysis) -> Description:
        prose = (
            f"The generalized propensity score came from a {self.density.name} model of the "
            "exposure. The outcome was regressed on the exposure and that score, and the "
            "predictions averaged over the population (Hirano and Imbens 2004)."
        )
        remarks = [
            "These coefficients summarize the averaged curve over the observed doses. predict() "
            "and contrast() use the curve itself, which need not follow the outcome formula.",
            "This method is only as good as its quadratic model in the GPS, which can leave most "
            "of the confounding in place. Compare it with method='flexible'.",
        ]
        return super().describe(analysis)._replace(prose=prose, remarks=remarks)
