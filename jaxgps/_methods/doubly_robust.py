"""An outcome model with covariates, fitted under GPS weights and averaged over the sample.

If the outcome model is right, weights do it no harm. If the weights are right, its residuals are
orthogonal to the curve's basis in a population without confounding, so its average is right too
(Robins, Sued, Lei-Gomez and Rotnitzky 2007, Statistical Science 22:544).

For a rate that population is the person-time, so both densities in the weights are fitted to it.
"""

from dataclasses import dataclass, replace
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgps._data.margins import modifier_design, white_span
from jaxgps._data.rows import Doses, Rows
from jaxgps._data.study import Study
from jaxgps._errors import listing
from jaxgps._methods.analysis import Analysis
from jaxgps._methods.failures import separation
from jaxgps._methods.g_computation import GComputation, grid_given
from jaxgps._methods.method import Description, Failure
from jaxgps._methods.weighted import Weighted, WeightedEstimator, joint_doses
from jaxgps._nuisance.sequential import JointDoses
from jaxgps._numerics.arrays import Params, Weights
from jaxgps._numerics.status import Status
from jaxgps._outcomes.model import Solver
from jaxgps._runtime.padded.problem import Problem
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
    joint: JointDoses | None = None  # as in `WeightColumns`
    second: Float[Array, "*n s"] | None = None  # the design of a covariate that the curve is given


def _covariates(row: Rows) -> Float[Array, "*n q"]:
    return row.z if row.own.v is None else row.own.v


@dataclass(frozen=True, kw_only=True)
class DoublyRobustEstimator(GComputation, WeightedEstimator):
    def arrange(self, sample: Sample, c: Weights, given: Params, xp: ModuleType = jnp) -> Sample:
        weight, v, u, second = map(
            given.get, ("weights", "outcome_covariates", "modifiers", "second")
        )
        own = OutcomeColumns(weight, v, u, joint_doses(given), second)
        return with_own(super().arrange(sample, c, given, xp), own)

    def inactive(self, sample: Sample, xp: ModuleType = jnp) -> dict[str, Array]:
        rows, k = sample.rows, sample.rows.x.shape[1]
        covariates = sample.inactive_columns if rows.own.v is None else ~rows.own.v.any(0)
        products = 0 if rows.own.u is None else (k - 1) * (rows.own.u.shape[1] - 1)
        columns = xp.pad(covariates[1:], (k, products))
        return super().inactive(sample, xp) | {"outcome": self.model.marks(columns)}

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
        k, optional = sample.rows.x.shape[1], self.inactive(sample)["outcome"]
        if self.batched:
            # A resample may lose a rare category, whose column then has nothing to explain.
            place = np.arange(len(optional))
            optional |= (place >= k) & (place < k + _covariates(sample.rows).shape[1] - 1)
        return self.solve_outcome(sample, c, w, first_stage, Solver(False, optional, range(1, k)))


def _constant_categories(analysis: Analysis) -> list[str]:
    """Those in which every outcome is at the same bound, such as no event."""
    study = analysis.study
    if analysis.model.linear or not analysis.model.one_number:
        return []
    y, found = study.rows.y, []
    for name, column in study.covariate_frame().round(6).items():
        if column.isin([0, 1]).all():
            for level, label in ((1, name), (0, f"{name} = 0")):
                values = y[study.with_outcome][(column == level).to_numpy()[study.with_outcome]]
                if len(values) and any(
                    (values == bound).all() for bound in analysis.model.scale.bounds
                ):
                    found.append(label)
    return found


@dataclass(frozen=True)
class DoublyRobust(Weighted):
    name = "doubly_robust"
    coupled = None
    needs_means = True
    variances = ("linearized", "bootstrap")

    outcome_covariates: bool = False
    modifiers: bool = False

    def kernel(self, size: int) -> Estimator:
        return DoublyRobustEstimator(
            density=self.density, trim=self.trim, known=self.weights, standardizes_rates=True
        )

    def pose(self, study: Study, estimator: Estimator) -> Problem:
        if self.modifiers:  # each is a covariate of the outcome model too
            designs = study.given.get("outcome_covariates", study.rows.z), study.given["modifiers"]
            both = np.column_stack([design[:, 1:] for design in designs])
            united = white_span(both.T, study.n)
            study = replace(study, given=study.given | {"outcome_covariates": united})
        if study.modifier is None:
            return super().pose(study, estimator)
        # The curve's own terms hold the second variable already.
        second, given = modifier_design(study), {"outcome_covariates": study.rows.z} | study.given
        for name in given.keys() & {"outcome_covariates", "modifiers"}:
            both = white_span([*second.T[1:], *given[name].T[1:]], study.n)
            given[name] = np.delete(both, range(1, second.shape[1]), 1)
        problem = super().pose(replace(study, given=given | {"second": second}), estimator)
        return problem.with_shared(grid_given(study, problem, second))

    def _stabilizers(self, study: Study) -> np.ndarray:
        """The grid is the same at every value of a modifier, so the weights must make doses so."""
        return np.ones((study.n, 1))

    def describe(self, analysis: Analysis) -> Description:
        described, weighted = analysis.study.described, super().describe(analysis)
        terms = described.get("outcome_covariates", "the covariates")
        modified = (
            f", with the curve modified by {described['modifiers']}," if self.modifiers else ""
        )
        return weighted._replace(
            prose=f"{weighted.prose} Under them the outcome was regressed on the exposure and "
            f"{terms}{modified} and the predictions averaged over the population (g-computation; "
            "Robins 1986), which is doubly robust."
        )

    def _remarks(self, analysis: Analysis) -> list[str]:
        found = super()._remarks(analysis)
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
