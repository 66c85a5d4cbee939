"""The working model of a study that sampled its cases more heavily than its other rows.

A likelihood under the sampling weights learns the curvature of the risk from the controls alone,
and so runs wild wherever a case has no control near it. The sample's own likelihood (Prentice and
Pyke 1979, Biometrika 66:403) does not. Its score and its information are those of the weighted one,
each times a factor that follows the current risk. Written so, they serve any link, and stay
unbiased however wrong the odds of being sampled are.
"""

from typing import NamedTuple

import numpy as np

from jaxgps._outcomes.glm.families import Family


class CaseSampling(NamedTuple):
    """How much likelier each row was to be sampled as a case than as a control."""

    odds: np.ndarray  # a control's sampling weight over a case's, at the row's dose and covariates
    is_case: np.ndarray
    person_time: np.ndarray | None  # of each row, if the outcome is a rate
    mean_time: float = 1.0  # in the population

    def take(self, rows: slice | np.ndarray) -> "CaseSampling":
        time = None if self.person_time is None else self.person_time[rows]
        return CaseSampling(self.odds[rows], self.is_case[rows], time, self.mean_time)

    def precision(self, family: Family, predictor: np.ndarray) -> np.ndarray:
        """Return the factor of each row's score, which is one over its expected weight."""
        risk = family.mean(predictor, np)
        if self.person_time is not None:
            risk = -np.expm1(-risk * self.mean_time)
        # A case's squared residual is (1 − risk)², and a control's is risk².
        return 1 / (1 - risk + risk * self.odds)

    def information(self, family: Family, predictor: np.ndarray) -> np.ndarray:
        """Return the further factor of each row's information, whose expectation is one."""
        as_case = self.odds
        if self.person_time is not None:  # which the event cut short
            as_case = as_case * self.mean_time / self.person_time
        return self.precision(family, predictor) * np.where(self.is_case, as_case, 1)
