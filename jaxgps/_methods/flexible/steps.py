"""The flexible method's steps, for an outcome of one number.

1. The exposure model gives the score and the GPS (`_nuisance.exposure`).
2. The outcome surface gives each row's mean at any dose (`_nuisance.surface`).
3. Standardization averages those over the rows (`_nuisance.standardization`).
4. The correction makes that curve doubly robust (`correction`).
5. The variance is a sandwich (`variance`), plus allowances for smoothing (`smoothing_bias`).

`adaptation` adds terms for any sharp features after step 2, which is then repeated.
With a category of many levels, step 2 ends in a fit within them (`levels`).
A user's learner may stand in for either model. docs/reference/flexible.md has the equations.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxgps._inference.scenarios import Scenarios
from jaxgps._methods.flexible import variance
from jaxgps._methods.flexible.correction import correct_learner, correct_surface
from jaxgps._methods.flexible.estimator import SurfaceColumns, SurfaceConstants
from jaxgps._methods.flexible.levels import Levels
from jaxgps._methods.flexible.policies import (
    OutcomePredictions,
    Policy,
    Predicted,
    Sharp,
    Shift,
    augmented,
)
from jaxgps._nuisance import learners
from jaxgps._nuisance.conditional import standardize_given
from jaxgps._nuisance.exposure import Exposure, exposure_from
from jaxgps._nuisance.joint import model_exposures
from jaxgps._nuisance.penalized.dose import DoseBasis
from jaxgps._nuisance.penalized.rows import TrainingRows
from jaxgps._nuisance.penalized.selection import Selection
from jaxgps._nuisance.population import Population
from jaxgps._nuisance.standardization import Over, onto_terms, standardize
from jaxgps._nuisance.surface import (
    Surface,
    fit_surface,
    search_outcome,
    with_sharp_features,
)
from jaxgps._outcomes.glm.families import Family
from jaxgps._runtime.passes import meanwhile
from jaxgps._runtime.progress import Step, done_with


class Inputs(NamedTuple):
    """What the steps read. The first four are of the rows that have an outcome."""

    family: Family  # of the outcome
    data: TrainingRows  # covariates, doses, outcomes and the sampling design
    basis: DoseBasis  # of the dose in the outcome surface
    x: np.ndarray  # the outcome formula's whitened terms × rows
    smooth: bool  # whether that formula has s(), so that `basis` is x itself
    outcome_learner: Any  # a user's scikit-learn estimator, or None for the built-in model
    exposure_learner: Any  # the same, for the dose's mean
    table: np.ndarray | None  # for learners: all rows × the dose and covariates, as given
    shift: float  # what has been taken off `data.y`
    population: Population
    covariates: np.ndarray  # as `data.x`, for all rows
    points: np.ndarray | None = None  # of all rows, for a curve in several variables
    cluster: np.ndarray | None = None  # of all rows
    levels: Levels | None = None  # of any categories that have many

    def cross_fitting(self) -> learners.CrossFitting:
        assert self.table is not None
        return learners.CrossFitting(
            self.family, self.data, self.table, self.population, self.shift
        )


class Models(NamedTuple):
    """Of the dose and of the outcome. Even a learner's curve takes its terms from the surface."""

    inputs: Inputs
    exposure: Exposure
    surface: Surface | None  # None if a learner stands in, and no features are sought
    over: Over

    @classmethod
    def of(cls, inputs: Inputs, search: bool = False) -> "Models":
        selection, population = Selection(inputs.data, inputs.basis), inputs.population
        predicted, family = None, inputs.family
        built_in = search or inputs.outcome_learner is None
        outcome = functools.partial(search_outcome, family, selection)
        with meanwhile(outcome, built_in * inputs.data.n) as searched:
            if inputs.exposure_learner is None:
                exposure = model_exposures(selection)
            else:
                predicted = inputs.cross_fitting().doses(inputs.exposure_learner)
                exposure = exposure_from(selection, predicted[population.followed])
            done_with(Step.EXPOSURE)
            surface = fit_surface(family, exposure, searched()) if built_in else None
        done_with(Step.SURFACE)
        variables = exposure.variables
        if not population.whole:
            variables = exposure.variables_of(inputs.covariates, predicted)
        if inputs.levels is not None and surface is not None:
            variables = np.vstack([variables, inputs.levels.codes])
            surface = inputs.levels.refitted(surface, variables, inputs.basis)
        return cls(
            inputs, exposure, surface, Over(population, variables, inputs.points, inputs.cluster)
        )

    def in_basis(self, basis: DoseBasis, x: np.ndarray) -> "Models":
        """For the same rows with more terms, which leave the exposure model as it is."""
        inputs = self.inputs._replace(basis=basis, x=x)
        exposure = self.exposure.under(self.exposure.selection.in_basis(basis))
        assert self.surface is not None
        surface = with_sharp_features(self.surface, exposure)
        if inputs.levels is not None:
            surface = inputs.levels.refitted(surface, self.over.variables, basis)
        return Models(inputs, exposure, surface, self.over)


def estimate_curve(models: Models) -> tuple[SurfaceColumns, SurfaceConstants]:
    """Rows come last in the columns, and `misfit` has one for each row."""
    inputs, exposure, surface, over = models
    family, data, basis, x, smooth, learner = inputs[:6]
    surface = surface if learner is None else None
    if surface is not None and basis.modifier:
        average = standardize_given(surface, over, basis)
    elif surface is not None:
        average = standardize(surface, over)
    else:
        average, residual = inputs.cross_fitting().standardize(learner, basis.x)
    done_with(Step.AVERAGE)
    fixed, misfit = basis.fixed if smooth else None, np.zeros(data.n)
    if not smooth:
        average, misfit = onto_terms(family, average, basis.x, x, data.shares, over.population)

    if surface is None:
        correction = correct_learner(family, exposure, average, residual, x, fixed)
    else:
        correction = correct_surface(surface, exposure, average, x, fixed)

    columns, constants = variance.stack(correction, average, surface)
    if inputs.levels is not None:
        columns, constants = inputs.levels.curve_variance(data, x, columns, constants)
    columns, constants = variance.per_person(columns, constants, data, over.population)
    done_with(Step.CORRECTION)
    return columns, constants._replace(misfit=misfit)


def estimate_shifts(
    models: Models,
    now: np.ndarray,
    policies: list[Policy],
    terms_at: Callable[[np.ndarray], np.ndarray],
    scenarios: Scenarios | None,
) -> list[Shift]:
    """`now` has all rows' doses, and `terms_at` takes doses to what `inputs.x` would be."""
    inputs, exposure, fitted, over = models
    doses = [now, *(policy.doses for policy in policies)]

    if (learner := inputs.outcome_learner) is None:
        assert fitted is not None
        bases = (inputs.basis.at(terms_at(t), t) for t in doses)
        outcome = OutcomePredictions.of(fitted, over.variables, bases)
    else:
        (before, *after), residual = inputs.cross_fitting().means(learner, doses)
        outcome = OutcomePredictions(Predicted(before), map(Predicted, after), residual)
    sharp = scenarios and Sharp(scenarios, lambda t: terms_at(t).T)
    return list(augmented(exposure, over.population, policies, outcome, sharp, inputs.levels))
