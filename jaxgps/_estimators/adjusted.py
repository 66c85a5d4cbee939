"""Hirano and Imbens's estimator: regress on the dose and the GPS, then average over the sample."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxgps._core.densities import fit_conditional, log_gps
from jaxgps._core.linearize import RowFunction
from jaxgps._core.rows import Doses, Params, Rows, Weights
from jaxgps._estimators.estimator import (
    Sample,
    Solution,
    Spread,
    exposure_status,
    stack_spread,
)
from jaxgps._estimators.standardized import Standardized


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
