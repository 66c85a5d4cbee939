"""Entropy balancing."""

from dataclasses import dataclass

import numpy as np

from jaxgps._core.status import Status
from jaxgps._errors import InputError, listing
from jaxgps._estimators.balanced import BalancedEstimator
from jaxgps._estimators.estimator import Estimator
from jaxgps._frames.study import Study
from jaxgps._methods.failures import dominant_covariates
from jaxgps._methods.method import Analysis, Failure, Method
from jaxgps._methods.weight_checks import one_row_dominates, uneven_weights
from jaxgps._runtime.problem import Problem

_MANY_CONSTRAINTS = 600
_MOST_WORK = 1e10  # multiplications in one Newton step


@dataclass(frozen=True)
class Balanced(Method):
    name = "balanced"
    variances = ("linearized", "sandwich", "bootstrap")

    moments: int | str = 1  # or "curve"
    leverage_correction: bool = True

    def kernel(self, size: int) -> Estimator:
        moments = self.moments if isinstance(self.moments, int) else None
        return BalancedEstimator(moments=moments, leverage_correction=self.leverage_correction)

    def pose(self, study: Study, estimator: Estimator) -> Problem:
        powers = self.moments + 1 if isinstance(self.moments, int) else study.rows.x.shape[1]
        count = powers * study.rows.z.shape[1]
        if count > _MANY_CONSTRAINTS and (study.n + 4 * count) * count**2 > _MOST_WORK:
            raise InputError(
                f"Balancing {len(study.covariates.names):,} columns takes {count:,} constraints, "
                f"which on {study.n:,} rows would run for minutes. Use method='stratified' or "
                "'flexible', or merge categories."
            )
        return super().pose(study, estimator)

    @property
    def allows_for_leverage(self) -> bool:
        return self.leverage_correction

    def explain(self, failure: Failure) -> str | None:
        if failure.status != Status.BALANCE_INFEASIBLE:
            return one_row_dominates(failure)
        # The multipliers of the constraints that cannot be met are the ones that run away.
        study, multipliers = failure.study, failure.theta["multipliers"]
        culprits = dominant_covariates(
            study, multipliers.reshape(-1, study.rows.z.shape[1])[:, 1:].T
        )
        return (
            f"Balance is infeasible: no positive weights make {study.exposure!r} uncorrelated with "
            f"{listing(culprits)}. Use method='flexible', which needs no such weights."
        )

    def prose(self, analysis: Analysis) -> str:
        return (
            f"The rows were weighted by entropy balancing, of {self.facts(analysis)['Balanced']}."
        )

    def facts(self, analysis: Analysis) -> dict[str, str]:
        against = f"{self.moments} moment(s) of the exposure"
        return {
            "Balanced": "the covariates against "
            + (against if isinstance(self.moments, int) else "the curve's terms")
        }

    def describe_variance(self, variance: str) -> str:
        correction = f", {'with' if self.leverage_correction else 'no'} leverage correction"
        return super().describe_variance(variance) + correction * (variance == "linearized")

    def cautions(self, analysis: Analysis) -> list[str]:
        # Balancing keeps its coverage under a heavy tail, through the leverage correction.
        return uneven_weights(analysis, np.inf, "Use method='flexible'.")
