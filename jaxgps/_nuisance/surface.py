"""The outcome surface: E[Y | dose, covariates] as a penalized generalized additive model.

Its terms are those of `surface_terms`. Its rows' weights are those of sampling, times the precision
weights of `precision`. If the outcome's variance departs from the family's, the surface is fitted
twice, which is feasible weighted least squares.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxgps._nuisance import surface_terms
from jaxgps._nuisance.exposure import Exposure
from jaxgps._nuisance.penalized.case_sampling import CaseSampling
from jaxgps._nuisance.penalized.design import Design, Term
from jaxgps._nuisance.penalized.pirls import PenalizedFit, fit_model, working_model
from jaxgps._nuisance.penalized.rows import TrainingRows
from jaxgps._nuisance.penalized.screening import screened
from jaxgps._nuisance.penalized.selection import Selection
from jaxgps._nuisance.precision import Precision, against_sampling_weights, against_variance
from jaxgps._numerics.irls import WorkingModel, slopes, working_residual
from jaxgps._outcomes.glm.families import Family

# REML updates before each IRLS step, of the model that starts a GLM and of a second fit.
_ADDITIVE_SCHEDULE, _REFIT_SCHEDULE = (1, 0, 2, 0), (10, 0)
_START_COLUMNS = 5  # of the dose's spline, in the model from which MARS starts
# Times the subsample's rows, from which terms are screened, and one IRLS step may be enough.
_MANY_MORE_ROWS = 4


@dataclass(frozen=True)
class Surface:
    family: Family  # of the outcome
    data: TrainingRows  # all the rows
    model: PenalizedFit  # on all of them
    fixed_precision: np.ndarray  # each row's precision weight, which is often one
    cases: CaseSampling | None = None  # gives a further factor, which follows the fitted risk

    @functools.cached_property
    def inverse_variance(self) -> np.ndarray:
        """Each row's whole precision weight."""
        if self.cases is None:
            return self.fixed_precision
        return self.fixed_precision * self.cases.precision(self.family, self.model.predictor)

    def refitted(self, design: Design, schedule: Sequence[int]) -> "Surface":
        """Return the surface with other terms, fitted from this one under the same weights."""
        weights, start = self.data.weights * self.fixed_precision, self.model.predictor
        model = fit_model(
            design, self.family, self.data, weights, schedule, start, cases=self.cases
        )
        return replace(self, model=model)

    @functools.cached_property
    def mu_eta(self) -> np.ndarray:
        return slopes(self.family, self.model.predictor)

    @property
    def precision(self) -> np.ndarray:
        """What multiplies y − μ in a row's estimating equation, beside its sampling weight."""
        return (
            self.inverse_variance / self.mu_eta if self.family.relative else self.inverse_variance
        )

    @property
    def fitted_residual(self) -> np.ndarray:
        """Each row's y − μ, from the fit to all rows."""
        return self.mu_eta * working_residual(self.family, self.data.y, self.model.predictor)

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


def _of_subsample(
    selection: Selection, sampling: Precision | None
) -> tuple[np.ndarray, CaseSampling | None]:
    """Return the subsample's weights in the surface, and how its cases were sampled."""
    weights, rows = selection.subsample.weights, selection.rows
    if sampling is None:
        return weights, None
    cases = None if sampling.cases is None else sampling.cases.take(rows)
    return weights * sampling.weights[rows], cases


def _search(
    family: Family, selection: Selection, predictor: np.ndarray | None, sampling: Precision | None
) -> list[Term]:
    """Return the terms that MARS finds in the working model at `predictor`."""
    data, dose, basis = selection.subsample, selection.dose, selection.subsample_basis
    weights, cases = _of_subsample(selection, sampling)
    if predictor is not None:
        at = WorkingModel.of(family, data.y, predictor)
        weights, residual, _ = working_model(family, at, weights, cases)
        data = data._replace(y=residual)
    as_sampled = predictor is None and sampling is None
    mars = selection.mars if as_sampled else selection.mars_under(weights)
    of_dose = np.vstack([basis.fixed, *dose.lines, *dose.local, dose.outline(_START_COLUMNS)])
    model = np.vstack([selection.dictionary.additive, of_dose @ basis.x])
    products = mars.run(model, data, selection.settings.outcome_products(data.n))
    return surface_terms.mars_terms(selection, products)


class Searched(NamedTuple):
    """What the subsample shows of the outcome without a model of the dose."""

    terms: list[Term]  # the lines and the dose's curve
    found: list[Term]  # by MARS
    start: np.ndarray | None  # under a link, the predictor from the first of those
    precision: Precision | None  # that undoes what it can of any sampling weights


def search_outcome(family: Family, selection: Selection) -> Searched:
    data, precision, start = selection.subsample, against_sampling_weights(family, selection), None
    terms = surface_terms.linear_terms(selection) + surface_terms.curve_terms(selection.dose)
    if not family.linear:
        additive = Design(terms, data.x, selection.subsample_basis.x, selection.dictionary.cache)
        weights, cases = _of_subsample(selection, precision)
        start = fit_model(
            additive, family, data, weights, _ADDITIVE_SCHEDULE, settle=False, cases=cases
        ).predictor
    return Searched(terms, _search(family, selection, start, precision), start, precision)


def _fit_subsample(
    family: Family, exposure: Exposure, searched: Searched
) -> tuple[PenalizedFit, list[Term]]:
    """The surface on the subsample, and every term that it was offered."""
    selection = exposure.selection
    data, settings, cache = selection.subsample, selection.settings, selection.dictionary.cache
    terms = searched.terms + surface_terms.standing_terms(exposure) + searched.found
    if searched.precision is not None and searched.precision.feature is not None:
        terms += surface_terms.sampling_terms(selection, searched.precision.feature)
    design = Design(
        terms, exposure.variables[:, selection.rows], selection.subsample_basis.x, cache
    )
    schedule = settings.linear_schedule if family.linear else settings.glm_schedule
    weights, cases = _of_subsample(selection, searched.precision)
    return fit_model(design, family, data, weights, schedule, searched.start, cases=cases), terms


def fit_surface(family: Family, exposure: Exposure, searched: Searched | None = None) -> Surface:
    """Fit to the subsample, and again if the outcome's variance varies or there are other rows."""
    selection = exposure.selection
    data, x, cache = selection.data, selection.basis.x, selection.dictionary.cache
    searched = searched or search_outcome(family, selection)
    precision, _, cases = searched.precision or Precision(np.ones(data.n), None)
    model, terms = _fit_subsample(family, exposure, searched)
    if (of_variance := against_variance(family, model, exposure)) is not None:
        assert of_variance.feature is not None
        precision = precision * of_variance.weights
        terms += surface_terms.variance_terms(selection, of_variance.feature)
    elif not selection.subsampled:
        return Surface(family, data, model, precision, cases)

    variables, weights = exposure.variables, data.weights * precision
    start: np.ndarray | None = model.predictor
    many = data.n > _MANY_MORE_ROWS * selection.subsample.n
    if not selection.subsampled:
        design = Design(terms, variables, x, cache)
    else:
        design = Design(surface_terms.for_all_rows(terms, model, selection), variables, x)
        if many:
            design, start = screened(design, family, data, weights, model, selection.rows, cases)
        elif family.linear and data.is_simple_sample:
            start = None
        else:
            start = model.predict(variables, x)
        cache.clear()  # which holds the subsample's rows alone
    del model  # its memory is needed
    schedule = _REFIT_SCHEDULE[:1] if family.linear or many else _REFIT_SCHEDULE
    model = fit_model(design, family, data, weights, schedule, start, cases=cases)
    return Surface(family, data, model, precision, cases)


def with_sharp_features(surface: Surface, exposure: Exposure) -> Surface:
    """Again, with the local terms of the exposure model's selection.

    With many rows they hardly change which other terms are needed, so those are not sought again.
    """
    family, model, selection = surface.family, surface.model, exposure.selection
    if not selection.subsampled:
        return fit_surface(family, exposure)
    terms = surface_terms.with_local_terms(model.design.terms, selection)
    design = Design(terms, model.design.variables, selection.basis.x)
    schedule = _REFIT_SCHEDULE[:1] if family.linear else _REFIT_SCHEDULE
    return surface.refitted(design, schedule)
