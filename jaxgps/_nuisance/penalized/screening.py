"""Which terms are worth the cross-products of a large sample.

Those cost the square of the number of columns, while a gradient costs that number. So the normal
equations are approximated by a subsample's matrix and all the rows' gradient, as in the Hessian
sketch of Pilanci and Wainwright (2016, JMLR 17:53). REML is run on those, and groups are eliminated
one by one under the marginal AIC. The evidence for a term is thus that of all the rows. The rows
count as independent here, which can only keep more terms than clusters would.
"""

from types import ModuleType

import numpy as np

from jaxgps._nuisance.penalized.algebra import Moments, inverse_root
from jaxgps._nuisance.penalized.case_sampling import CaseSampling
from jaxgps._nuisance.penalized.design import Design
from jaxgps._nuisance.penalized.pirls import (
    PenalizedFit,
    dispersion_of_scores,
    steadying,
    working_model,
)
from jaxgps._nuisance.penalized.reml import FIXED, Noise, VarianceComponents, reml
from jaxgps._nuisance.penalized.rows import TrainingRows
from jaxgps._numerics.irls import WorkingModel
from jaxgps._outcomes.glm.families import Family
from jaxgps._runtime.passes import Found

_PRICE = 2.0  # of a group's variance, in twice the log-likelihood: Akaike's
_UPDATES = 10  # of REML


def _gradient(
    family: Family,
    xp: ModuleType,
    coefficients: np.ndarray,
    low: float,
    high: float,
    y: np.ndarray,
    weights: np.ndarray,
    columns: np.ndarray,
) -> Found:
    """Of the quasi-likelihood, and each row's predictor."""
    predictor = xp.clip(coefficients @ columns, low, high)
    means = family.mean(predictor, xp)
    scores = weights * (y - means) / (family.mu_eta(means) if family.relative else 1)
    return Found((columns @ scores,), predictor)


def _carried_over(pilot: PenalizedFit, design: Design) -> np.ndarray:
    """Its coefficients in this design, with zeros for the terms that it lacks."""
    fitted = pilot.design.by_term(pilot.coefficients)
    known = dict(zip(map(id, pilot.design.terms), fitted, strict=True))
    each = zip(design.terms, np.diff(design.ends), strict=True)
    return np.concatenate([known.get(id(term), np.zeros(width)).ravel() for term, width in each])


def _exempt(design: Design) -> np.ndarray:
    """Marks on the single columns, which cost little, and on the groups that involve the dose.

    Screening those too raised the error by up to 29% in the designs of benchmarks/curves.py.
    """
    plain = np.array(design.plain[len(design.terms) - len(design.penalized) :], bool)
    return design.protected | ~plain | (np.bincount(design.group - FIXED)[1:] == 1)


def _worth_keeping(design: Design, moments: Moments, components: VarianceComponents) -> np.ndarray:
    """Marks on the design's groups, given REML's estimates."""
    kept, exempt = components.variances > 0, _exempt(design)
    columns = np.append(kept, True)[design.group]
    (gram, moment, *_), group = moments.of(columns), design.group[columns]
    prior = np.append(components.variances, np.inf)[group]
    noise = components.noise.dispersion
    root = inverse_root(gram / noise + np.diag(1 / prior))
    covariance = root.T @ root
    mean = covariance @ moment / noise

    def evidence(own: np.ndarray) -> float:
        """Twice the log of the Bayes factor for these columns, by the Savage–Dickey ratio."""
        whitening = inverse_root(covariance[own][:, own])
        narrowing = np.log(np.diagonal(whitening) ** 2 * prior[own]).sum()
        return float(np.square(whitening @ mean[own]).sum() - narrowing)

    optional = {j: np.flatnonzero(group == j) for j in np.flatnonzero(kept & ~exempt)}
    while optional:
        least, weakest = min((evidence(own), j) for j, own in optional.items())
        if least > _PRICE:
            break
        own, kept[weakest] = optional.pop(weakest), False
        # The others' posterior given that these are zero, since they may have shared an effect.
        whitening = inverse_root(covariance[own][:, own])
        across = whitening @ covariance[own]
        mean -= whitening @ mean[own] @ across
        covariance -= across.T @ across
    return kept | exempt


def screened(
    design: Design,
    family: Family,
    data: TrainingRows,
    weights: np.ndarray,
    pilot: PenalizedFit,
    rows: np.ndarray | slice,
    cases: CaseSampling | None = None,
) -> tuple[Design, np.ndarray]:
    """With fewer terms, and a predictor to start from. The `pilot` was fitted to these `rows`."""
    start, predictor = _carried_over(pilot, design), np.empty(data.n)
    bounds = (-np.inf, np.inf) if family.linear else pilot.reach
    of_scores = weights
    if cases is not None:
        of_scores = weights * cases.precision(family, pilot.predict(design.variables, design.basis))
    given = (start, *bounds), (data.y, of_scores)
    (gradient,) = design.over_rows(_gradient, (family,), *given).run(predictor)
    w, residual, _ = working_model(
        family, WorkingModel.of(family, data.y, predictor), weights, cases
    )

    variables, basis = design.variables[:, rows], design.basis[:, rows]
    some = Design(design.terms, variables, basis, pilot.design.cache)
    gram = some.moments(residual[rows], w[rows] * (w.sum() / w[rows].sum())).gram
    gram.flat[:: len(gram) + 1] += steadying(gram, design.group)
    # The pilot may miss an extreme row by far, and too much noise would lose terms.
    dispersion = min(
        dispersion_of_scores(data, w, residual),
        dispersion_of_scores(data.take(rows), w[rows], residual[rows]),
    )
    moments = Moments(gram, gram @ start + gradient, dispersion * data.people, data.people)
    noise = Noise.uniform(dispersion, len(design.penalized))
    components = reml(moments, design.group, _UPDATES, noise=noise, protected=design.protected)
    return design.keeping(_worth_keeping(design, moments, components)), predictor
