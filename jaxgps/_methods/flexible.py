"""A doubly robust curve from a penalized outcome surface and a flexible GPS."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxgps._errors import InputError
from jaxgps._estimators.estimator import Estimator
from jaxgps._estimators.flexible import FlexibleEstimator, SurfaceColumns, SurfaceConstants
from jaxgps._frames.study import Study
from jaxgps._methods.bias_check import SHAPE_LIMIT, Gauge, wrong_shape
from jaxgps._methods.method import Analysis, Method, standardized
from jaxgps._methods.reference import Reference
from jaxgps._methods.smoothing_data import data_of, raw_table, smooth_basis, widened_basis
from jaxgps._runtime.problem import Problem
from jaxgps._runtime.sizes import padded
from jaxgps._smoothing import learners
from jaxgps._smoothing.averaging import Grid, curve_at, onto_terms, standardize
from jaxgps._smoothing.exposure import exposure_from, model_exposure
from jaxgps._smoothing.pilot import Pilot
from jaxgps._smoothing.reduction import reduce_learned, reduce_surface
from jaxgps._smoothing.surface import fit_surface

# In squared standard errors.
_LARGE_CORRECTION = 4.0
_DISAGREEMENT = 2.5
_LOST_WEIGHT = 0.1


@dataclass(frozen=True)
class Flexible(Method):
    name = "flexible"
    variances = ("linearized", "bootstrap")
    smooths = True
    on_device = False
    checks_itself = True

    learners: tuple[Any, Any] = (None, None)  # of the outcome and of the exposure

    def kernel(self, size: int) -> Estimator:
        return FlexibleEstimator()

    def plain_options(self) -> dict[str, Any]:
        """A result needs its learners only to name them."""
        return {
            "learners": tuple(v if v is None else " ".join(str(v).split()) for v in self.learners)
        }

    def require_rows(self, n: int, terms: int) -> None:
        if n < (least := 20 + 2 * terms):
            raise InputError(
                f"Too few rows: {n:,}, where method='flexible' needs {least} for this curve. Use "
                "more rows, or a line with method='balanced'."
            )

    def pose(self, study: Study, estimator: Estimator) -> Problem:
        own, shared = self._learn(study, estimator)
        for i, values in enumerate(own):  # one at a time, since each copy is large
            values = values.T
            if study.outcomes < study.n:  # the others have no weight in any equation
                values, known = np.zeros((study.n, *values.shape[1:])), values
                values[study.with_outcome] = known
            own[i] = padded(values, len(study.c))
        problem = standardized(study, estimator)
        rows = problem.sample.rows._replace(own=SurfaceColumns(*own))
        return problem.having(rows=rows, shared=shared)

    def _learn(self, study: Study, estimator: Estimator) -> tuple[list[Any], SurfaceConstants]:
        family, data = estimator.family, data_of(study, study.with_outcome)
        x = study.rows.x[: study.n][study.with_outcome].T
        smooth, (for_outcome, for_exposure) = study.basis.straight is not None, self.learners
        basis = smooth_basis(study) if smooth else widened_basis(x, data.t)
        pilot = Pilot(data, basis)
        if for_exposure is None:
            exposure = model_exposure(pilot)
        else:
            exposure = exposure_from(
                pilot, learners.predict_dose(for_exposure, data, raw_table(study))
            )
        if for_outcome is None:
            surface = fit_surface(family, pilot, exposure)
            average = standardize(family, surface.model, data, Grid.of(data, basis.x))
        else:
            average, residual = learners.predict_outcome(
                for_outcome, family, data, raw_table(study), basis.x, study.outcome_shift
            )
        misfit = np.zeros(data.n)
        if not smooth:
            average, misfit = onto_terms(family, average, basis.x, x, data.c)
        if for_outcome is None:
            own, shared = reduce_surface(
                family, surface, average, data, x, basis.free if smooth else None
            )
        else:
            own, shared = reduce_learned(family, pilot, exposure, average, residual, x, smooth)
        return list(own), shared._replace(misfit=misfit[Gauge.rows_of(data.t)])

    def facts(self, analysis: Analysis) -> dict[str, str]:
        outcome, exposure = self.plain_options()["learners"]
        crossed = f", cross-fitted in {learners.FOLDS} folds"
        share = float(analysis.problem.sample.shared.share)
        return {
            "Outcome model": "a penalized surface" if outcome is None else outcome + crossed,
            "Exposure model": "penalized, with a kernel density"
            if exposure is None
            else exposure + crossed,
            "Correction": f"{share:.0%} of the GPS-weighted residuals' curve",
        }

    def describe_variance(self, variance: str) -> str:
        return f"{variance} (allows for every estimation step, and for the bias of smoothing)"

    def remarks(self, analysis: Analysis) -> list[str]:
        if analysis.study.basis.straight:
            return []
        return [
            "These coefficients are the curve's projection on the terms, over the observed doses."
        ]

    def bias_cautions(self, analysis: Analysis, reference: Reference) -> list[str]:
        if self.learners[0] is not None:
            return _learner_cautions(analysis, reference)
        gauge, shared, found = Gauge.of(analysis), analysis.problem.sample.shared, []
        if (size := gauge.size(shared.misfit)) > SHAPE_LIMIT:
            found.append(wrong_shape(analysis, size))
        size = gauge.size(gauge.x @ analysis.theta["correction"] * shared.share)
        if size > _LARGE_CORRECTION and shared.lost_weight > _LOST_WEIGHT:
            found.append(
                f"The outcome surface misses the curve by {size**0.5:.1f} standard errors, and "
                "overlap is too poor for the GPS weights to correct it in full. Use "
                "common_support=True."
            )
        return found


def _learner_cautions(analysis: Analysis, reference: Reference) -> list[str]:
    """A learner's own bias cannot be told, but a second opinion can show it."""
    if (lost := analysis.problem.sample.shared.lost_weight) > _LOST_WEIGHT:
        return [
            "Overlap is too poor for the GPS weights to correct the outcome learner: capping them "
            f"cost {lost:.0%} of their total. Leave that learner out, or use common_support=True."
        ]
    gauge, family, model = (
        Gauge.of(analysis, reference.rows),
        analysis.family,
        reference.surface.model,
    )
    means = curve_at(family, model, model.coefficients, reference.data, gauge.rows)
    size = gauge.size(gauge.x @ analysis.theta["beta"] - family.link(means, np))
    if size <= _DISAGREEMENT * analysis.study.outcomes / reference.data.n:
        return []
    return [
        f"This curve lies {size**0.5:.1f} standard errors from the built-in surface's, so the "
        "learners or the outcome formula may be missing something. Compare with "
        f"'{analysis.study.formula_with_smooth}' and no learners."
    ]
