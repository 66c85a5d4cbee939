"""The terms that the outcome surface is offered.

Its main effects and low-order interactions are those of a functional ANOVA model. The exposure
model's score is one more covariate, as in Imai and van Dyk (2004, JASA 99:854), and the products
that predict the dose are offered too. The choice of terms is ours.
"""

import numpy as np

from jaxgps._nuisance.exposure import Exposure
from jaxgps._nuisance.penalized import features
from jaxgps._nuisance.penalized.design import Term
from jaxgps._nuisance.penalized.dose import DoseFunctions
from jaxgps._nuisance.penalized.features import ONE, Feature
from jaxgps._nuisance.penalized.mars import Product
from jaxgps._nuisance.penalized.pirls import PenalizedFit
from jaxgps._nuisance.penalized.selection import Selection

# Shrinking a linear term would let confounding back in, so it takes fewer rows than this for each.
_ROWS_PER_COVARIATE = 4
_USEFUL_EDF = 1.0  # of a spline; noise alone usually gives less
_SCORE_MARGIN = 3  # columns of the score's spline that multiply the dose's line
_HIGHER_MARGIN, _CURVED_MODIFIERS = 2, 12  # columns and covariates, in the higher-order terms


def linear_terms(selection: Selection) -> list[Term]:
    p, n = selection.subsample.x.shape
    lines = Term(selection.dose.one, features.lines(sorted({*range(p)} - selection.basis.spanned)))
    fixed = p <= n / _ROWS_PER_COVARIATE
    return [
        Term(selection.basis.fixed, ONE, "fixed"),
        lines._replace(role="fixed") if fixed else lines,
    ]


def curve_terms(dose: DoseFunctions) -> list[Term]:
    """The dose's own spline, on each of its scales, and its sharp features."""
    smooth = [Term(each, ONE, "curve") for each in (*dose.splines, *dose.lines[1:])]
    return smooth + [Term(each, ONE, "local") for each in dose.local]


def _score_terms(dose: DoseFunctions, line: Feature, spline: list[Feature]) -> list[Term]:
    return [Term(dose.one, each) for each in (line, *spline)]


def _dose_by_covariates(dose: DoseFunctions, modifiers: list[Feature]) -> list[Term]:
    return [Term(dose.lines[0], each) for each in modifiers]


def _dose_by_score(
    dose: DoseFunctions, margin: np.ndarray, line: Feature, spline: list[Feature]
) -> list[Term]:
    terms = [Term(each, line, "modifier") for each in (*dose.lines, margin)]
    return terms + [Term(dose.lines[-1], each.first(_SCORE_MARGIN)) for each in spline]


def _features_by_covariates(
    dose: DoseFunctions, line: Feature, modifiers: list[Feature]
) -> list[Term]:
    """The rows near a jump are not the population, and its size may differ between them."""
    return [Term(each, by) for each in dose.local for by in (line, *modifiers)]


def _higher_order(
    selection: Selection, margin: np.ndarray, modifiers: list[Feature], spline: list[Feature]
) -> list[Term]:
    """The dose's spline by the covariates and by the score's spline, and its line by theirs."""
    dose, together = selection.dose, features.joined(modifiers)
    terms = [Term(each, together) for each in (*dose.lines[1:], margin[:_HIGHER_MARGIN])]
    terms += [Term(margin, each.first(_HIGHER_MARGIN)) for each in spline]
    curved = [each[0].first(1) for each in selection.dictionary.splines.values()]
    return [*terms, Term(dose.lines[0], features.joined(curved[:_CURVED_MODIFIERS]))]


def _modifiers(selection: Selection) -> list[Feature]:
    dictionary, count = selection.dictionary, selection.settings.modifiers(selection.subsample.n)
    return [dictionary.margin(j, 0) for j in dictionary.leading[:count]]


def with_local_terms(terms: list[Term], selection: Selection) -> list[Term]:
    """Those of a surface in a basis that had no sharp features, and those that it now has."""
    dose, p = selection.dose, len(selection.subsample.x)
    more = [(0, 0), (0, dose.one.shape[1] - terms[0].dose.shape[1])]
    terms = [term._replace(dose=np.pad(term.dose, more)) for term in terms]
    terms += [term for term in curve_terms(dose) if term.role == "local"]
    by_covariates = _features_by_covariates(dose, features.lines([p]), _modifiers(selection))
    return terms + by_covariates * (p > 0)


def standing_terms(exposure: Exposure) -> list[Term]:
    """The penalized terms in the covariates that are offered whatever the outcome."""
    selection = exposure.selection
    dictionary, dose, settings = selection.dictionary, selection.dose, selection.settings
    p, n = selection.subsample.x.shape  # the score is the variable after the covariates
    line, spline = features.lines([p]), dictionary.nonlinear(p, exposure.score[selection.rows])[:1]
    terms = [Term(dose.one, each) for each in dictionary.groups] + _score_terms(dose, line, spline)
    if p:
        modifiers = _modifiers(selection)
        margin = dose.smoothest(settings.dose_margin(n))
        terms += _dose_by_covariates(dose, modifiers)
        terms += _dose_by_score(dose, margin, line, spline)
        terms += _features_by_covariates(dose, line, modifiers)
        if settings.higher_order:
            terms += _higher_order(selection, margin, modifiers, spline)
    terms += _other_scores(exposure) + [Term(dose.one, each) for each in exposure.products]
    return [term for term in terms if not set(term.feature.uses) <= selection.basis.spanned]


def _other_scores(exposure: Exposure) -> list[Term]:
    """Of the exposures after the first. A second gets what the first has, and more a line each."""
    selection, dose = exposure.selection, exposure.selection.dose
    others = range(len(selection.data.x) + 1, len(exposure.variables))
    line = features.lines(others)
    if len(others) != 1:
        return [Term(dose.one, line)]
    spline = selection.dictionary.nonlinear(others[0], exposure.variables[-1, selection.rows])[:1]
    margin = dose.smoothest(selection.settings.dose_margin(selection.subsample.n))
    return _score_terms(dose, line, spline) + _dose_by_score(dose, margin, line, spline)


def for_all_rows(terms: list[Term], pilot: PenalizedFit, selection: Selection) -> list[Term]:
    """With a few fixed shapes for the spline of a covariate that the subsample showed straight.

    They are quicker, and the other rows can still show that its effect is curved. Every other term
    is offered again: leaving out weak interactions doubled the error in one design.
    """
    each = zip(pilot.design.penalized, pilot.edf, strict=True)
    used = {term.feature for term, edf in each if edf > _USEFUL_EDF}
    idle = {j: own for j, own in selection.dictionary.splines.items() if used.isdisjoint(own)}
    lost, x = {each for own in idle.values() for each in own}, selection.subsample.x
    shapes = (each for j in idle for each in features.fixed_shapes(j, x[j]))
    kept = [term for term in terms if term.feature not in lost]
    return kept + [Term(selection.dose.one, each) for each in shapes]


def variance_terms(selection: Selection, variance: Feature) -> list[Term]:
    """For a surface that is weighted by the inverse of that variance.

    Where it fits the noisy rows badly, its residuals no longer average zero, which biases the
    curve. These terms let it make them do so, as Bang and Robins's (2005) covariate does.
    """
    dose, score = selection.dose, features.lines([len(selection.subsample.x)])
    return [Term(dose.one, variance), Term(dose.one, features.tensor_product(variance, score))]


def sampling_terms(selection: Selection, log_weight: Feature) -> list[Term]:
    """Return the terms for a surface whose sampling weights have been undone.

    The sample then leans towards the people of small weight. These terms let the outcome, and the
    dose's effect, differ with the weight, as in Zheng and Little (2003).
    """
    dose = selection.dose
    return [Term(dose.one, log_weight), Term(dose.lines[0], log_weight, "modifier")]


def mars_terms(selection: Selection, products: list[Product]) -> list[Term]:
    """Of the products that MARS found in the outcome."""
    of_dose, alone, terms = selection.dose_factors, [], []
    for product in products:
        if (j := product[0].variable) < len(of_dose):
            terms.append(Term(of_dose[j, None], selection.feature(product[1:])))
        else:
            alone.append(selection.feature(product))
    return terms + [Term(selection.dose.one, f) for f in selection.dictionary.with_tensors(alone)]
