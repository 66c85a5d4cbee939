"""Hirano and Imbens's regression on the dose and the GPS."""

from dataclasses import dataclass

from jaxgps._core.densities import NORMAL, ExposureModel
from jaxgps._estimators.adjusted import AdjustedEstimator
from jaxgps._estimators.estimator import Estimator
from jaxgps._methods.method import Analysis, Correctable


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
