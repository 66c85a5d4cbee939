"""Hirano and Imbens's estimator: regress on the dose and the GPS, then average over the sample."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxgps._data.rows import Doses, Params, Rows, Weights
from jaxgps._inference.linearize import RowFunction
from jaxgps._methods.g_computation import Standardized
from jaxgps._methods.method import Analysis, Correctable
from jaxgps._nuisance.densities import NORMAL, ExposureModel, fit_conditional, log_gps
from jaxgps._stack.estimator import (
    Estimator,
    Sample,
    Solution,
    Spread,
    exposure_status,
    stack_spread,
)


@dataclass(frozen=True, kw_only=True)
class AdjustedEstimator(Standardized):
    def spare(self, sample: Sample, xp: Any = jnp) -> dict[str, Array]:
        return {"alpha": sample.spare_columns}

    def design(self, theta: Params, row: Rows, dose: Doses) -> list[Array]:
        """The curve's basis, then R, R² and R times the dose, for R = r(dose | z)."""
        gps = jnp.exp(log_gps(self.density, theta, dose.t, row.z))
        gps = gps if dose.dosed is None else gps * dose.dosed
        return [dose.x, gps, gps**2, gps * dose.t]

    def solve(self, sample: Sample, c: Weights) -> Solution:
        gamma, ok = fit_conditional(self.density, sample.rows, c, self.batched)
        return self.solve_outcome(sample, c, c, Solution(gamma, exposure_status(ok)))

    def equations(self, sample: Sample, c: Weights, theta: Params) -> RowFunction:
        n = c.sum()

        def psi(at: Params, row: Rows) -> Params:
            outcome = self.outcome_equations(sample, at, row, 1.0)
            return self.density.conditional_equations(at, row, n, sample.columns) | outcome

        return psi

    @property
    def parametric(self) -> bool:
        return False

    def spread(
        self, sample: Sample, c: Weights, theta: Params, variance: str, doses: Doses | None
    ) -> Spread:
        target = None if doses is None else partial(self.predictions, doses=doses)
        return stack_spread(self, sample, c, theta, variance, target)


@dataclass(frozen=True)
class Adjusted(Correctable):
    name = "adjusted"
    variances = ("linearized", "bootstrap")

    density: ExposureModel = NORMAL

    def kernel(self, size: int) -> Estimator:
        return AdjustedEstimator(density=self.density)

    @property
    def dose_limits(self) -> tuple[float, float]:
        return self.density.support

    def prose(self, analysis: Analysis) -> str:
        return (
            f"The generalized propensity score came from a {self.density.name} model of the "
            "exposure. The outcome was regressed on the exposure and that score, and the "
            "predictions averaged over the rows (Hirano and Imbens, 2004)."
        )

    def remarks(self, analysis: Analysis) -> list[str]:
        return [
            "These coefficients summarize the averaged curve over the observed doses. predict() "
            "and contrast() use the curve itself, which need not follow the outcome formula.",
            "This method is only as good as its quadratic model in the GPS, which can leave most "
            "of the confounding in place. Compare it with method='flexible'.",
        ]
