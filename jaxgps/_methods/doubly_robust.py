"""An outcome model with covariates, fitted under GPS weights and averaged over the sample.

If the outcome model is right, weights do it no harm. If the weights are right, its residuals are
orthogonal to the curve's basis in a population without confounding, so its average is right too.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgps._data.rows import Doses, Params, Rows, Weights
from jaxgps._data.study import Study
from jaxgps._errors import listing
from jaxgps._methods.failures import separation
from jaxgps._methods.g_computation import Standardized
from jaxgps._methods.method import Analysis, Arrays, Failure
from jaxgps._methods.weighted import Weighted, WeightedEstimator
from jaxgps._numerics.status import Status
from jaxgps._numerics.whitening import whiten
from jaxgps._stack.estimator import (
    Estimator,
    Sample,
    Solution,
    with_own,
)


class OutcomeColumns(NamedTuple):
    weight: Float[Array, "*n"] | None = None
    v: Float[Array, "*n q"] | None = None  # the outcome model's covariates, if they are not z
    u: Float[Array, "*n r"] | None = None  # its effect modifiers


def _covariates(row: Rows) -> Float[Array, "*n q"]:
    return row.z if row.own.v is None else row.own.v


@dataclass(frozen=True, kw_only=True)
class DoublyRobustEstimator(Standardized, WeightedEstimator):
    Own: ClassVar[Any] = OutcomeColumns

    def arrange(self, sample: Sample, c: Any, given: Mapping[str, Any], xp: Any = jnp) -> Sample:
        own = OutcomeColumns(*map(given.get, ("weights", "outcome_covariates", "modifiers")))
        return with_own(super().arrange(sample, c, given, xp), own)

    def spare(self, sample: Sample, xp: Any = jnp) -> dict[str, Array]:
        rows, k = sample.rows, sample.rows.x.shape[1]
        covariates = (
            sample.spare_columns if rows.own.v is None else xp.zeros(rows.own.v.shape[1], bool)
        )
        products = 0 if rows.own.u is None else (k - 1) * (rows.own.u.shape[1] - 1)
        columns = xp.pad(covariates[1:], (k, products))
        return super().spare(sample, xp) | {"outcome": self.family.marks(columns)}

    def computed_with(self, variance: str) -> tuple[str, ...]:
        return (variance,)

    def design(self, theta: Params, row: Rows, dose: Doses) -> list[Array]:
        """The curve's basis, the covariates, and the basis times each modifier."""
        parts = [dose.x, _covariates(row)[1:]]
        if row.own.u is not None:
            parts.append(jnp.outer(dose.x[1:], row.own.u[1:]).ravel())
        return parts

    def solve(self, sample: Sample, c: Weights) -> Solution:
        first_stage, w = self.solve_weights(sample.rows, c)
        k, optional = sample.rows.x.shape[1], self.spare(sample)["outcome"]
        if self.batched:
            # A resample may lose a rare category, whose column then has nothing to explain.
            place = np.arange(len(optional))
            optional |= (place >= k) & (place < k + _covariates(sample.rows).shape[1] - 1)
        return self.solve_outcome(sample, c, w, first_stage, optional, settling=range(1, k))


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
    coupled = None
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
