"""The outcome as a penalized function of the dose and the covariates."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxgps._nuisance.exposure import Exposure, additive_model, log_squares, predictor_of
from jaxgps._nuisance.penalized import features
from jaxgps._nuisance.penalized.design import Design, Term
from jaxgps._nuisance.penalized.dose import DoseFunctions
from jaxgps._nuisance.penalized.features import ONE, Dictionary
from jaxgps._nuisance.penalized.mars import Mars
from jaxgps._nuisance.penalized.pirls import PenalizedFit, fit_model, information, is_yes_or_no
from jaxgps._nuisance.penalized.selection import Selection
from jaxgps._numerics.irls import slopes, working_residual
from jaxgps._outcomes.glm.families import Family

# Steps of the priors before each Newton step, by whether the model is quick and its link linear.
_STEPS = {
    (False, True): [10],
    (False, False): [5, 4, 3, 0],
    (True, True): [5],
    (True, False): [4, 1],
}


@dataclass(frozen=True)
class Surface:
    model: PenalizedFit
    precision: np.ndarray  # each row's weight, beside its sampling weight and the link's slope
    exposure: Exposure

    def residuals(self, family: Family) -> tuple[np.ndarray, np.ndarray]:
        """Each row's, from a fit without it or its cluster; and the inverse link's slope there."""
        data, predictor = self.exposure.pilot.data, self.model.predictor
        slope, working = slopes(family, predictor), working_residual(family, data.y, predictor)
        return slope * self.model.left_out(working, data.cluster), slope


def curve_terms(dose: DoseFunctions) -> list[Term]:
    return [Term(each, ONE, "curve") for each in (*dose.bends, *dose.lines[1:])]


def _terms(dictionary: Dictionary, dose: DoseFunctions, score: np.ndarray) -> list[Term]:
    """The shrunk terms in the covariates that are always offered. The score follows them."""
    p, quick = len(dictionary.data.x), dictionary.quick
    line, bent = features.lines([p]), dictionary.bends_of(p, score)[:1]
    terms = [Term(dose.one, each) for each in (*dictionary.groups, line, *bent)]
    modifiers = [dictionary.margin(j, 0) for j in dictionary.leading[: dictionary.size(12, 6, 24)]]
    if not modifiers:
        return terms
    terms += [Term(dose.lines[0], each) for each in modifiers]
    gentle = dose.gentle(dictionary.size(3, 2, 6))
    terms += [Term(each, line, "modifier") for each in (*dose.lines, gentle)]
    terms += [Term(dose.lines[-1], each.first(3)) for each in bent]
    if quick:
        return terms
    together = features.joined(modifiers)
    terms += [Term(each, together) for each in (*dose.lines[1:], gentle[:2])]
    terms += [Term(gentle, each.first(2)) for each in bent]
    if curved := [each[0].first(1) for each in list(dictionary.splines.values())[:12]]:
        terms.append(Term(dose.lines[0], features.joined(curved)))
    return terms


def _searched(
    pilot: Selection, search: Mars, known: np.ndarray, response: np.ndarray, inflation: float
) -> list[Term]:
    """The terms that the outcome calls for."""
    dictionary, dose, plain = pilot.dictionary, pilot.dose, pilot.plain
    alone, terms = [], []
    for product in search.run(
        known, response, dictionary.size(5 if pilot.quick else 12, 3, 30), 0, inflation
    ):
        if product[0].variable >= len(plain):
            alone.append(pilot.feature(product))
        else:
            terms.append(Term(plain[product[0].variable, None], pilot.feature(product[1:])))
    modifiers = dict.fromkeys(term.feature.uses for term in terms if len(term.feature.uses) == 1)
    for (j,) in list(modifiers)[: 0 if pilot.quick else 4]:
        both = np.vstack([dose.lines[-1], dose.gentle(dictionary.size(3, 2, 6))])
        terms.append(Term(both, dictionary.margin(j, dictionary.size(2, 2, 4))))
    return terms + [Term(dose.one, each) for each in dictionary.around(alone)]


def _log_variances(
    family: Family, model: PenalizedFit, pilot: Selection, u: np.ndarray
) -> np.ndarray | None:
    """For every row, the spread that the family leaves unexplained, if it varies enough to matter.

    It may depend on the covariates and on the dose's normal score `u`. A row's own outcome stays
    out of it, even by way of a fitted mean, or a skewed outcome's mean would come out too low.
    """
    data, p = pilot.some, len(pilot.some.x)
    if pilot.quick or is_yes_or_no(family, data.y):
        return None
    left = model.left_out(working_residual(family, data.y, model.predictor))
    pearson = left * np.sqrt(information(family, model.predictor))
    if not family.linear and 2 / 3 < np.mean(pearson**2) < 3 / 2:
        return None  # the family's own variance fits
    groups = [pilot.dictionary.margin(j, 1) for j in pilot.dictionary.leading]
    groups += [features.lines([p]), *features.splines(p, u[pilot.rows], 5)[:1]]
    squares, variables = log_squares(pearson), np.vstack([pilot.data.x, u])
    found = additive_model([ONE], groups, variables[:, pilot.rows], data._replace(y=squares), 5)
    if found.predictor.std() < 0.2:
        return None
    logs = np.empty(data.n) if pilot.whole else predictor_of(found)(variables)
    logs[pilot.rows] = squares - found.left_out(squares - found.predictor)
    return logs


def _fit_pilot(
    family: Family, pilot: Selection, exposure: Exposure
) -> tuple[PenalizedFit, list[Term], float]:
    """The surface on the pilot's rows, every term that it was offered, and the design effect."""
    some, dictionary, dose, basis = pilot.some, pilot.dictionary, pilot.dose, pilot.some_basis
    p, score = len(some.x), exposure.score[pilot.rows]
    variables = np.vstack([some.x, score])
    # Shrinking a linear term would let confounding back in, so only too many of them are shrunk.
    linear = Term(dose.one, features.lines(range(p)), "free" if p <= some.n / 4 else "")
    terms = [Term(basis.free, ONE, "free"), linear]

    def fitted(terms: list[Term], steps: list[int], **options: Any) -> PenalizedFit:
        design = Design(terms, variables, basis.x, dictionary.known)
        return fit_model(design, family, some, some.weights, steps, **options)

    predictor, response, search = None, some.y, pilot.search
    if not family.linear:
        predictor = fitted([*terms, *curve_terms(dose)], [1, 0, 2, 0]).predictor
        response = working_residual(family, some.y, predictor)
        search = pilot.search_under(some.weights * information(family, predictor))
    of_dose = np.vstack([basis.free, *dose.lines, dose.gentle(5)]) @ basis.x
    known, inflation = np.vstack([dictionary.additive(2), of_dose]), 1.0
    if some.cluster is not None:
        inflation = some.design_effect(response - np.linalg.lstsq(known.T, response)[0] @ known)
    terms += [*curve_terms(dose), *_terms(dictionary, dose, score)]
    terms += [Term(dose.one, feature) for feature in exposure.found]
    terms += _searched(pilot, search, known, response, inflation)
    steps = _STEPS[pilot.quick, family.linear]
    return fitted(terms, steps, predictor=predictor, inflation=inflation), terms, inflation


def _surface(
    family: Family, model: PenalizedFit, precision: np.ndarray, exposure: Exposure
) -> Surface:
    if family.relative:
        precision = precision / slopes(family, model.predictor)
    return Surface(model, precision, exposure)


def fit_surface(family: Family, pilot: Selection, exposure: Exposure) -> Surface:
    data, (model, terms, inflation) = pilot.data, _fit_pilot(family, pilot, exposure)
    logs = _log_variances(family, model, pilot, exposure.scores(data.t))
    precision = np.ones(data.n) if logs is None else np.exp(-np.clip(logs - logs.mean(), -1.5, 1.5))
    if logs is None and pilot.whole:
        return _surface(family, model, precision, exposure)

    variables, start = exposure.variables, model.predictor if pilot.whole else None
    if not pilot.whole:
        pilot.dictionary.known.clear()
        if not family.linear:
            start = Design(model.design.terms, variables, pilot.basis.x).times(model.coefficients)
            start += data.offset
    del model
    design = Design(terms, variables, pilot.basis.x, pilot.dictionary.known)
    # From a pilot's solution, one Newton step on many more rows is enough.
    steps = [10] if family.linear or data.n > 4 * pilot.some.n else [10, 0]
    weights = data.weights * precision
    model = fit_model(design, family, data, weights, steps, predictor=start, inflation=inflation)
    return _surface(family, model, precision, exposure)
