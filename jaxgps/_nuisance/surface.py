"""The outcome surface: E[Y | dose, covariates] as a penalized generalized additive model.

Its terms are those of `surface_terms`. If the outcome's variance departs from the family's, the
surface is fitted again under estimated precision weights, which is feasible weighted least squares.
"""

import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxgps._nuisance import surface_terms
from jaxgps._nuisance.exposure import Exposure
from jaxgps._nuisance.penalized.additive import log_squares, log_variance_model, predict
from jaxgps._nuisance.penalized.design import Design, Term
from jaxgps._nuisance.penalized.features import Feature
from jaxgps._nuisance.penalized.pirls import PenalizedFit, fit_model, is_yes_or_no, working_weights
from jaxgps._nuisance.penalized.rows import TrainingRows
from jaxgps._nuisance.penalized.screening import screened
from jaxgps._nuisance.penalized.selection import Selection
from jaxgps._numerics.irls import slopes, working_residual
from jaxgps._outcomes.glm.families import GAMMA, Family

# REML updates before each IRLS step, of the model that starts a GLM and of a second fit.
_ADDITIVE_SCHEDULE, _REFIT_SCHEDULE = (1, 0, 2, 0), (10, 0)
_START_COLUMNS = 5  # of the dose's spline, in the model from which MARS starts
_DISPERSED = 1.5  # Pearson's dispersion within this factor of one leaves the family's variance be
_HETEROSCEDASTIC = 0.2  # the SD of the fitted log variances from which they are used
_LOG_PRECISION_LIMIT = 1.5  # how far one may lie from their mean
# Times the subsample's rows, from which terms are screened, and one IRLS step is enough.
_MANY_MORE_ROWS = 4


@dataclass(frozen=True)
class Surface:
    family: Family  # of the outcome
    data: TrainingRows  # all the rows
    model: PenalizedFit  # on all of them
    inverse_variance: np.ndarray  # each row's precision weight; ones if the family's variance fits
    design_effect: float  # by which REML multiplied the noise

    @functools.cached_property
    def mu_eta(self) -> np.ndarray:
        return slopes(self.family, self.model.predictor)

    @property
    def precision(self) -> np.ndarray:
        """What multiplies y − μ in a row's estimating equation, beside its sampling weight."""
        return (
            self.inverse_variance / self.mu_eta if self.family.relative else self.inverse_variance
        )

    @functools.cached_property
    def residual(self) -> np.ndarray:
        """Each row's y − μ, from a fit without it or its cluster."""
        working = working_residual(self.family, self.data.y, self.model.predictor)
        if self.data.counts is not None and self.data.cluster is None:  # of so many, one is nothing
            return self.mu_eta * working
        return self.mu_eta * self.model.left_out(working, self.data.cluster)

    def influence(self, gradient: np.ndarray) -> np.ndarray:
        """Each row's centred influence on targets with this gradient in the coefficients."""
        moves = self.model.design.times(self.model.solve(gradient))
        moves *= self.data.weights * self.precision * self.residual
        return moves / self.data.shares - moves.sum(-1, keepdims=True)


def _search(
    family: Family, selection: Selection, predictor: np.ndarray | None
) -> tuple[list[Term], float]:
    """The terms that MARS finds in the working model at `predictor`, and the design effect."""
    data, dose, basis = selection.subsample, selection.dose, selection.subsample_basis
    if predictor is None:
        response, mars = data.y, selection.mars
    else:
        response = working_residual(family, data.y, predictor)
        mars = selection.mars_under(
            data.weights * working_weights(family, slopes(family, predictor))
        )
    of_dose = np.vstack([basis.fixed, *dose.lines, *dose.local, dose.outline(_START_COLUMNS)])
    of_dose = of_dose @ basis.x
    model, design_effect = np.vstack([selection.dictionary.additive, of_dose]), 1.0
    if data.cluster is not None:
        design_effect = data.design_effect(response - np.linalg.lstsq(model.T, response)[0] @ model)
    steps = selection.settings.outcome_products(data.n)
    products = mars.run(model, response, steps, 0, design_effect)
    return surface_terms.mars_terms(selection, products), design_effect


def _of_weights(family: Family, data: TrainingRows) -> float:
    """REML divides a sum of squares by the people, while the weights add up to Kish's size."""
    return 1.0 if is_yes_or_no(family, data.y) else data.people / data.weights.sum()


class Searched(NamedTuple):
    """What the subsample shows of the outcome without a model of the dose."""

    terms: list[Term]  # the lines and the dose's curve
    found: list[Term]  # by MARS
    start: np.ndarray | None  # under a link, the predictor from the first of those
    design_effect: float


def search_outcome(family: Family, selection: Selection) -> Searched:
    data, start = selection.subsample, None
    terms = surface_terms.linear_terms(selection) + surface_terms.curve_terms(selection.dose)
    if not family.linear:
        additive = Design(terms, data.x, selection.subsample_basis.x, selection.dictionary.cache)
        start = fit_model(additive, family, data, data.weights, _ADDITIVE_SCHEDULE).predictor
    found, design_effect = _search(family, selection, start)
    return Searched(terms, found, start, design_effect * _of_weights(family, data))


def _fit_subsample(
    family: Family, exposure: Exposure, searched: Searched
) -> tuple[PenalizedFit, list[Term]]:
    """The surface on the subsample, and every term that it was offered."""
    selection = exposure.selection
    data, settings, cache = selection.subsample, selection.settings, selection.dictionary.cache
    terms = searched.terms + surface_terms.standing_terms(exposure) + searched.found
    design = Design(
        terms, exposure.variables[:, selection.rows], selection.subsample_basis.x, cache
    )
    schedule = settings.linear_schedule if family.linear else settings.glm_schedule
    given = schedule, searched.start, searched.design_effect
    return fit_model(design, family, data, data.weights, *given), terms


def _precision_weights(
    family: Family, model: PenalizedFit, exposure: Exposure
) -> tuple[np.ndarray, Feature] | None:
    """For every row, if the variance that the family leaves unexplained varies enough to matter.

    It may depend on the covariates and on the dose's normal score. A row's own outcome stays out
    of it, even by way of a fitted mean, or a skewed outcome's mean would come out too low.
    The feature is that variance at the middle dose.
    """
    selection, data = exposure.selection, exposure.selection.subsample
    if not selection.settings.precision_weights or is_yes_or_no(family, data.y):
        return None
    left = model.left_out(working_residual(family, data.y, model.predictor))
    pearson = left * np.sqrt(working_weights(family, slopes(family, model.predictor)))
    if not family.linear and 1 / _DISPERSED < np.mean(pearson**2) < _DISPERSED:
        return None
    margins = [selection.dictionary.margin(j, 1) for j in selection.dictionary.leading]
    u, squares = exposure.scores(selection.data.t), log_squares(pearson)
    variance = log_variance_model(margins, data, u[selection.rows], pearson)
    if variance.predictor.std() < _HETEROSCEDASTIC:
        return None
    logs = np.empty(len(u))
    if selection.subsampled:
        logs = predict(variance, np.vstack([selection.data.x, u]))
    logs[selection.rows] = squares - variance.left_out(squares - variance.predictor)
    p = len(data.x)

    def relative(each: np.ndarray) -> np.ndarray:
        return np.exp(np.clip(each - logs.mean(), -_LOG_PRECISION_LIMIT, _LOG_PRECISION_LIMIT))

    def of_covariates(x: np.ndarray) -> np.ndarray:
        return relative(predict(variance, np.vstack([x[:p], 0 * x[p]])))[None]

    return 1 / relative(logs), Feature(of_covariates, 1, tuple(range(p)))


def fit_surface(family: Family, exposure: Exposure, searched: Searched | None = None) -> Surface:
    """Fitted to the subsample, and again if there are precision weights or other rows."""
    selection = exposure.selection
    searched = searched or search_outcome(family, selection)
    model, terms = _fit_subsample(family, exposure, searched)
    data, x, cache = selection.data, selection.basis.x, selection.dictionary.cache
    precision, design_effect = np.ones(data.n), searched.design_effect
    if data.counts is not None:  # which the subsample took for sampling weights
        design_effect *= _of_weights(family, data) / _of_weights(family, selection.subsample)
    if (found := _precision_weights(family, model, exposure)) is not None:
        precision = found[0]
        terms += surface_terms.variance_terms(selection, found[1])
    elif not selection.subsampled:
        return Surface(family, data, model, precision, design_effect)

    variables, weights = exposure.variables, data.weights * precision
    start: np.ndarray | None = model.predictor
    many = data.n > _MANY_MORE_ROWS * selection.subsample.n
    if not selection.subsampled:
        design = Design(terms, variables, x, cache)
    else:
        design = Design(surface_terms.for_all_rows(terms, model, selection), variables, x)
        if many:
            given = model, selection.rows, design_effect
            design, start = screened(design, family, data, weights, *given)
        elif family.linear:
            start = None
        else:
            start = Design(model.design.terms, variables, x).predict(model.coefficients)
            start = np.clip(start + data.offset, *model.reach)
        cache.clear()  # which holds the subsample's rows alone
    del model  # its memory is needed
    schedule = _REFIT_SCHEDULE[:1] if family.linear or many else _REFIT_SCHEDULE
    model = fit_model(design, family, data, weights, schedule, start, design_effect)
    return Surface(family, data, model, precision, design_effect)


def with_sharp_features(surface: Surface, exposure: Exposure) -> Surface:
    """Again, with the local terms of the exposure model's selection.

    With many rows they hardly change which other terms are needed, so those are not sought again.
    """
    family, data, model, selection = surface.family, surface.data, surface.model, exposure.selection
    if not selection.subsampled:
        return fit_surface(family, exposure)
    terms = surface_terms.with_local_terms(model.design.terms, selection)
    design = Design(terms, model.design.variables, selection.basis.x)
    schedule = _REFIT_SCHEDULE[:1] if family.linear else _REFIT_SCHEDULE
    given = data.weights * surface.inverse_variance, schedule, model.predictor
    return replace(surface, model=fit_model(design, family, data, *given, surface.design_effect))


def fit_person_time(exposure: Exposure) -> Surface | None:
    """The surface of the time at risk, whose logarithm is the offset. None if that is constant."""
    offset = exposure.selection.data.offset
    if np.ptp(offset) == 0:
        return None
    selection = exposure.selection.for_outcome(np.exp(offset))
    return fit_surface(GAMMA, replace(exposure, selection=selection))
