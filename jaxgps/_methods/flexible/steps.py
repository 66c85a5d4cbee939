"""The flexible method's steps, for an outcome of one number."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxgps._methods.flexible.correction import reduce_learned, reduce_surface
from jaxgps._methods.flexible.estimator import SurfaceColumns, SurfaceConstants
from jaxgps._methods.flexible.policies import (
    Policy,
    Shift,
    by_learner,
    by_surface,
    unsupported_shares,
)
from jaxgps._nuisance import learners
from jaxgps._nuisance.exposure import Exposure, exposure_from, model_exposure
from jaxgps._nuisance.penalized.dose import DoseBasis
from jaxgps._nuisance.penalized.rows import TrainingRows
from jaxgps._nuisance.penalized.selection import Selection
from jaxgps._nuisance.standardization import DoseGrid, onto_terms, standardize
from jaxgps._nuisance.surface import fit_surface
from jaxgps._outcomes.glm.families import Family


class Inputs(NamedTuple):
    """What the steps read. Only rows that have an outcome are here."""

    family: Family
    data: TrainingRows
    basis: DoseBasis  # of the dose in the outcome surface
    x: np.ndarray  # the outcome formula's whitened terms × rows
    smooth: bool  # whether that formula has s(), so that `basis` is x itself
    outcome_learner: Any  # a user's scikit-learn estimator, or None for the built-in model
    exposure_learner: Any
    table: Any  # for learners: rows × (the dose, then the covariates), in the user's units
    shift: float  # what has been taken off `data.y`


def _exposure_model(inputs: Inputs) -> Exposure:
    pilot = Selection(inputs.data, inputs.basis)
    if (learner := inputs.exposure_learner) is None:
        return model_exposure(pilot)
    return exposure_from(pilot, learners.predict_dose(learner, inputs.data, inputs.table))


def estimate_curve(inputs: Inputs) -> tuple[SurfaceColumns, SurfaceConstants]:
    """Rows come last in the columns, and `misfit` has one for each row."""
    family, data, basis, x, smooth, for_outcome = inputs[:6]
    exposure = _exposure_model(inputs)
    if for_outcome is None:
        surface = fit_surface(family, exposure.pilot, exposure)
        average = standardize(family, surface.model, data, DoseGrid.of(data, basis.x))
    else:
        average, residual = learners.predict_outcome(
            for_outcome, family, data, inputs.table, basis.x, inputs.shift
        )
    misfit = np.zeros(data.n)
    if not smooth:
        average, misfit = onto_terms(family, average, basis.x, x, data.c)
    if for_outcome is None:
        own, shared = reduce_surface(
            family, surface, average, data, x, basis.free if smooth else None
        )
    else:
        own, shared = reduce_learned(family, exposure.pilot, exposure, average, residual, x, smooth)
    return own, shared._replace(misfit=misfit)


def estimate_shifts(
    inputs: Inputs, policies: list[Policy], terms_at: Callable[[np.ndarray], np.ndarray]
) -> list[Shift]:
    """`terms_at` takes the rows' doses to what `inputs.x` would then be."""
    family, exposure = inputs.family, _exposure_model(inputs)

    def basis_under(policy: Policy) -> np.ndarray:
        x = terms_at(doses := policy.of(inputs.data.t))
        return x if inputs.basis.at is None else inputs.basis.at(x, doses)

    if (learner := inputs.outcome_learner) is None:
        surface = fit_surface(family, exposure.pilot, exposure)
        found: Iterator[Shift] = (
            by_surface(family, surface, each, basis_under(each)) for each in policies
        )
    else:
        found = by_learner(learner, family, exposure, inputs.table, inputs.shift, policies)
    return [
        each._replace(unsupported=share)
        for each, share in zip(found, unsupported_shares(exposure, policies), strict=True)
    ]
