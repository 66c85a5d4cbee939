"""No adjustment, to compare with."""

from dataclasses import dataclass

from jaxgps._estimators.estimator import Estimator
from jaxgps._estimators.naive import NaiveEstimator
from jaxgps._methods.method import Analysis, Method


@dataclass(frozen=True)
class Naive(Method):
    name = "naive"
    variances = ("model", "sandwich", "bootstrap")
    robust_variance = "sandwich"
    adjusts = False

    def kernel(self, size: int) -> Estimator:
        return NaiveEstimator()

    def prose(self, analysis: Analysis) -> str:
        return "No adjustment was made for confounding, so the curve shows an association."

    def remarks(self, analysis: Analysis) -> list[str]:
        return ["The naive method does not adjust for confounding."]
