"""The flexible method's steps, for an outcome of one number.

1. The exposure model gives the score and the GPS (`_nuisance.exposure`).
2. The outcome surface gives each row's mean at any dose (`_nuisance.surface`).
3. Standardization averages those over the rows (`_nuisance.standardization`).
4. The correction makes that curve doubly robust (`correction`).
5. The variance is a sandwich (`variance`), plus allowances for smoothing (`smoothing_bias`).

A user's learner may stand in for either model. docs/reference/flexible.md has the equations.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxgps._methods.flexible import variance
from jaxgps._methods.flexible.correction import correct_learner, correct_surface
from jaxgps._methods.flexible.estimator import SurfaceColumns, SurfaceConstants
from jaxgps._methods.flexible.policies import (
    OutcomePredictions,
    Policy,
    Predicted,
    Shift,
    augmented,
)
from jaxgps._nuisance import learners
from jaxgps._nuisance.exposure import Exposure, exposure_from, model_exposure
from jaxgps._nuisance.penalized.dose import DoseBasis
from jaxgps._nuisance.penalized.rows import TrainingRows
from jaxgps._nuisance.penalized.selection import Selection
from jaxgps._nuisance.standardization import onto_terms, standardize
from jaxgps._nuisance.surface import Surface, fit_person_time, fit_surface
from jaxgps._outcomes.glm.families import Family


class Inputs(NamedTuple):
    """What the steps read. Only rows that have an outcome are here."""

    family: Family  # of the outcome
    data: TrainingRows  # covariates, doses, outcomes and the sampling design
    basis: DoseBasis  # of the dose in the outcome surface
    x: np.ndarray  # the outcome formula's whitened terms × rows
    smooth: bool  # whether that formula has s(), so that `basis` is x itself
    outcome_learner: Any  # a user's scikit-learn estimator, or None for the built-in model
    exposure_learner: Any  # the same, for the dose's mean
    table: np.ndarray | None  # for learners: rows × the dose and covariates, in the user's units
    shift: float  # what has been taken off `data.y`

    def cross_fitting(self) -> learners.CrossFitting:
        assert self.table is not None
        return learners.CrossFitting(self.family, self.data, self.table, self.shift)


def _exposure_model(inputs: Inputs) -> Exposure:
    selection = Selection(inputs.data, inputs.basis)
    if inputs.exposure_learner is None:
        return model_exposure(selection)
    return exposure_from(selection, inputs.cross_fitting().doses(inputs.exposure_learner))


def estimate_curve(inputs: Inputs) -> tuple[SurfaceColumns, SurfaceConstants]:
    """Rows come last in the columns, and `misfit` has one for each row."""
    family, data, basis, x, smooth, learner = inputs[:6]
    exposure = _exposure_model(inputs)

    surface, times = None, fit_person_time(exposure)
    if learner is None:
        surface = fit_surface(family, exposure.selection, exposure)
        average = standardize(surface, times)
    else:
        average, residual = inputs.cross_fitting().standardize(learner, basis.x, times)

    fixed, misfit = basis.fixed if smooth else None, np.zeros(data.n)
    if not smooth:
        average, misfit = onto_terms(family, average, basis.x, x, data.shares)

    if surface is None:
        correction = correct_learner(family, exposure, average, residual, x, fixed)
    else:
        correction = correct_surface(surface, exposure.gps, average, x, fixed)

    columns, constants = variance.stack(correction, average, surface)
    return columns, constants._replace(misfit=misfit)


def estimate_shifts(
    inputs: Inputs, policies: list[Policy], terms_at: Callable[[np.ndarray], np.ndarray]
) -> list[Shift]:
    """`terms_at` takes the rows' doses to what `inputs.x` would then be."""
    exposure, doses = _exposure_model(inputs), [policy.of(inputs.data.t) for policy in policies]

    def built_in(surface: Surface) -> OutcomePredictions:
        bases = (inputs.basis.at(terms_at(t), t) for t in doses)
        return OutcomePredictions.of(surface, bases)

    if (learner := inputs.outcome_learner) is None:
        outcome = built_in(fit_surface(inputs.family, exposure.selection, exposure))
    else:
        (before, *after), residual = inputs.cross_fitting().means(learner, [inputs.data.t, *doses])
        outcome = OutcomePredictions(Predicted(before), map(Predicted, after), residual)
    time = None if (times := fit_person_time(exposure)) is None else built_in(times)
    return list(augmented(exposure, policies, outcome, time))
