"""An outcome model under GPS weights."""

from dataclasses import dataclass

import numpy as np

from jaxgps._core.status import Status
from jaxgps._errors import listing
from jaxgps._estimators.doubly_robust import DoublyRobustEstimator
from jaxgps._estimators.estimator import Estimator
from jaxgps._frames.study import Study
from jaxgps._frames.whitening import whiten
from jaxgps._methods.failures import separation
from jaxgps._methods.method import Analysis, Arrays, Failure
from jaxgps._methods.weighted import Weighted


def _constant_categories(analysis: Analysis) -> list[str]:
    """Those in which every outcome is at the same bound, such as no event."""
    study = analysis.study
    if analysis.family.linear or study.levels:
        return []
    y, found = study.rows.y[: study.n], []
    for name, column in study.covariate_frame().round(6).items():
        if column.isin([0, 1]).all():
            for level, label in ((1, name), (0, f"{name} = 0")):
                values = y[study.with_outcome][(column == level).to_numpy()[study.with_outcome]]
                if len(values) and any((values == bound).all() for bound in analysis.family.bounds):
                    found.append(label)
    return found


@dataclass(frozen=True)
class DoublyRobust(Weighted):
    name = "doubly_robust"
    variances = ("linearized", "bootstrap")
    lends_equations = False

    outcome_covariates: bool = False
    modifiers: bool = False

    def kernel(self, size: int) -> Estimator:
        return DoublyRobustEstimator(density=self.density, trim=self.trim, known=self.weights)

    def columns(self, study: Study) -> Arrays:
        """A modifier is a covariate of the outcome model too."""
        if not self.modifiers:
            return study.given
        designs = study.given.get("outcome_covariates", study.rows.z), study.given["modifiers"]
        both = np.column_stack([design[: study.n, 1:] for design in designs])
        united = whiten({str(j): v for j, v in enumerate(both.T)}, study.n, len(study.c))[0]
        return study.given | {"outcome_covariates": united}

    def prose(self, analysis: Analysis) -> str:
        described = analysis.study.described
        terms = described.get("outcome_covariates", "the covariates")
        modified = (
            f", with the curve modified by {described['modifiers']}," if self.modifiers else ""
        )
        return (
            f"{super().prose(analysis)} Under them the outcome was regressed on the exposure and "
            f"{terms}{modified} and the predictions averaged over the rows, which is doubly robust."
        )

    def remarks(self, analysis: Analysis) -> list[str]:
        found = super().remarks(analysis)
        if constant := _constant_categories(analysis):
            found.append(
                f"The outcome never varies in {listing(constant)}, so the outcome model gives "
                "those rows that outcome at every dose, and the intervals take it as known. Merge "
                "a rare category with another if that is not plausible."
            )
        return found

    def explain(self, failure: Failure) -> str | None:
        message = super().explain(failure)
        if message is None and failure.status == Status.SEPARATION:
            return separation(failure.study, "it or a covariate")
        return message
