"""A regression under inverse GPS weights."""

from dataclasses import dataclass
from typing import ClassVar

from jaxgps._core.densities import NORMAL, ExposureModel
from jaxgps._estimators.estimator import Estimator
from jaxgps._estimators.weighted import WeightedEstimator
from jaxgps._methods import imbalance
from jaxgps._methods.method import Analysis, Correctable, Failure
from jaxgps._methods.weight_checks import HEAVY_TAIL, one_row_dominates, uneven_weights


@dataclass(frozen=True)
class Weighted(Correctable):
    name = "weighted"
    variances: ClassVar[tuple[str, ...]] = ("linearized", "sandwich", "bootstrap")
    lends_equations = True

    density: ExposureModel = NORMAL
    trim: float | None = None
    weights: bool = False

    def kernel(self, size: int) -> Estimator:
        return WeightedEstimator(density=self.density, trim=self.trim, known=self.weights)

    @property
    def differentiable(self) -> bool:
        return self.trim is None

    def explain(self, failure: Failure) -> str | None:
        return one_row_dominates(failure)

    def prose(self, analysis: Analysis) -> str:
        weights = "weights computed elsewhere"
        if not self.weights:
            weights = f"stabilized inverse GPS weights, from a {self.density.name} exposure model"
        capped = "" if self.trim is None else f", capped at their {self.trim:g} quantile"
        return f"The rows were given {weights}{capped}."

    def remarks(self, analysis: Analysis) -> list[str]:
        found = imbalance.unchecked(analysis, "weights") if self.weights else []
        if self.trim is None:
            return found
        allowance = {
            "linearized": "The variance allows for the cap having been estimated",
            "sandwich": "The variance treats the cap as known",
            "bootstrap": "Each replicate is trimmed anew",
        }[analysis.variance]
        return [
            *found,
            f"Weights were trimmed at their {self.trim:g} quantile. {allowance}; the confounding "
            "that trimming lets back in is not allowed for.",
        ]

    def cautions(self, analysis: Analysis) -> list[str]:
        trimmed = "" if self.trim is None else "Trimming hides this, at the price of bias. "
        line = ", or for a line method='stratified'" * (len(analysis.study.curve.names) == 1)
        advice = f"{trimmed}Use method='flexible'{line}."
        found = uneven_weights(analysis, HEAVY_TAIL, advice)
        if self.weights:
            found += imbalance.unbalanced(analysis, "weights", imbalance.WANTS_WEIGHTS)
        return found
