"""The doubly robust correction of a standardized curve.

Kennedy, Ma, McHugh and Small (2017, JRSS B 79:1229) smooth on the dose the pseudo-outcome
curve(t) + w·residual, where w is the stabilized GPS weight. We regress curve(t) + residual on the
curve's basis under the weights w, which has the same limit. Two more changes are ours: the weights
are capped, and the built-in surface's correction is shrunk by a positive-part James–Stein rule.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxgps._inference.sampling import unit_totals
from jaxgps._nuisance.exposure import Exposure
from jaxgps._nuisance.penalized.algebra import moments_of
from jaxgps._nuisance.penalized.design import OWN_ROLES, Design, Term
from jaxgps._nuisance.penalized.features import ONE
from jaxgps._nuisance.penalized.pirls import PenalizedFit, fit_model
from jaxgps._nuisance.standardization import Average
from jaxgps._nuisance.surface import Surface
from jaxgps._nuisance.surface_terms import curve_terms
from jaxgps._numerics.irls import slopes
from jaxgps._outcomes.glm.families import Family
from jaxgps._runtime.passes import Found, blocks, over_blocks, rows_last

_CAP, _CAP_GROWTH = 5.0, 0.25  # of a weight up to 1,000 rows, and the power of the rows beyond
_LEARNER_CAP = 4  # times that, since nothing else removes a learner's bias
_NOISE_MULTIPLE = 2.0  # the correction counts as far as its square exceeds this many times noise's
_MOST_PENALTY = 1e3  # times the data's own weight: as good as infinite, and safe in float32
# REML updates before each IRLS step of smoothing a learner's pseudo-outcomes.
_LINEAR_SCHEDULE, _GLM_SCHEDULE = (12,), (1, 1, 3, 3, 3, 0, 0, 0)


class Correction(NamedTuple):
    """The equation mean(weight·x·(residual − mu_eta·xᵀδ)) = score + penalty·δ, in δ.

    The corrected curve's coefficients are the mean of `curve`, plus `share` times δ.
    """

    curve: np.ndarray  # columns × rows
    residual: np.ndarray  # of each row, on the outcome's scale
    mu_eta: np.ndarray  # dμ/dη on the curve, at each row's dose
    weight: np.ndarray  # stabilized GPS weights, capped, which average one
    lost_weight: float  # the share of their total that the cap cost
    penalty: np.ndarray  # on δ's roughness
    score: np.ndarray  # what is taken off that mean, as the penalty's gradient may be
    share: float  # from 0 to 1
    model: PenalizedFit  # the fit whose penalties bias the corrected curve
    gradient: np.ndarray  # of that curve's coefficients in that fit's


def _weight_cap(n: float) -> float:
    return _CAP * max(n / 1000, 1) ** _CAP_GROWTH


def _curve_penalty(
    family: Family,
    model: PenalizedFit,
    total: float,
    fixed: np.ndarray | None,
    mu_eta: np.ndarray,
    k: int,
) -> np.ndarray:
    """The model's penalty on the dose's own spline, in k columns, for a `total` weight of one."""
    prior = np.zeros((k, k))
    if fixed is None:
        return prior
    variances, noise = model.components
    for term, ratio in zip(model.design.penalized, variances / noise.by_group, strict=True):
        if term.role in OWN_ROLES:
            prior += term.dose.T @ term.dose * (ratio * total)
    # A relative family's equations are divided by the mean, and the correction's are not.
    if family.relative:
        prior /= mu_eta.mean()
    rest = np.linalg.svd(fixed)[2][len(fixed) :]
    sizes, axes = np.linalg.eigh(rest @ prior @ rest.T)
    least = 1 / (_MOST_PENALTY * mu_eta.mean())
    return (rest.T @ axes / np.maximum(sizes, least)) @ axes.T @ rest


def _influence(
    squared: bool,
    xp: ModuleType,
    through_surface: np.ndarray,
    inverse: np.ndarray,
    in_surface: np.ndarray,
    in_correction: np.ndarray,
    x: np.ndarray,
    columns: np.ndarray,
) -> Found:
    """Each row's part in the correction's noise, or its `squared` length."""
    own = through_surface @ columns * in_surface - inverse @ x * in_correction
    return Found(by_row=xp.einsum("ij,ij->j", own, own) if squared else own)


def _noise(
    surface: Surface, absorbed: np.ndarray, inverse: np.ndarray, w: np.ndarray, x: np.ndarray
) -> float:
    """The expected square of the correction, if the surface is right."""
    data, model, residual = surface.data, surface.model, surface.residual
    of_rows = data.weights * surface.precision * residual, w * residual, x
    given = (data.cluster is None,), (model.solve(absorbed), inverse), of_rows
    found = np.empty(data.n) if data.cluster is None else rows_last(*x.shape)
    model.design.over_rows(_influence, *given).run(found)
    if data.cluster is None:
        return data.of_one(found).sum()
    return np.square(unit_totals(found.T, data.cluster)).sum()


def james_stein_share(correction: np.ndarray, threshold: float) -> float:
    """Return the share of a correction to apply, which is none if its square is under threshold."""
    return max(0.0, 1 - threshold / (correction @ correction + 1e-300))


def correct_surface(
    surface: Surface, exposure: Exposure, average: Average, x: np.ndarray, fixed: np.ndarray | None
) -> Correction:
    """`fixed` has the unpenalized functions of the curve's basis x, or is None if all are."""
    data, model, residual, k = surface.data, surface.model, surface.residual, len(x)
    mu_eta = slopes(surface.family, average.coefficients @ x)
    weight, lost = exposure.weights(_weight_cap(data.people))
    penalty = _curve_penalty(surface.family, model, data.weights.sum(), fixed, mu_eta, k)
    w = data.shares * weight
    working, weights = residual / mu_eta, w * mu_eta
    gram, moment = over_blocks(
        lambda rows: moments_of(x[:, rows], working[rows], weights[rows])[:2], blocks(data.n)
    )
    inverse = np.linalg.inv(gram + penalty)
    # Whatever moves the surface's coefficients takes this much out of the correction.
    absorbed = inverse @ model.design.totals(x, w * surface.mu_eta)
    noise = _noise(surface, absorbed, inverse, w, x)
    # The stack holds the left-out residuals, which measure the noise. The correction itself is of
    # the fitted ones, since that noise is theirs, and so their difference is taken off.
    score = x @ (w * (residual - surface.fitted_residual))
    share = james_stein_share(inverse @ (moment - score), _NOISE_MULTIPLE * noise)
    gradient = average.gradient - share * absorbed
    return Correction(
        average.by_row, residual, mu_eta, weight, lost, penalty, score, share, model, gradient
    )


def correct_learner(
    family: Family,
    exposure: Exposure,
    average: Average,
    residual: np.ndarray,
    x: np.ndarray,
    fixed: np.ndarray | None,
) -> Correction:
    """A cross-fitted learner is corrected in full, with penalties that REML chooses afresh."""
    data, k, start = exposure.selection.data, len(x), average.coefficients @ x
    weight, lost = exposure.weights(_LEARNER_CAP * _weight_cap(data.people))
    pseudo = data._replace(y=family.mean(start, np) + residual, c=data.c * weight)
    terms = [Term(np.eye(k), ONE, "fixed")]
    if fixed is not None:
        terms = [Term(fixed, ONE, "fixed"), *curve_terms(exposure.selection.dose)]
    schedule = _LINEAR_SCHEDULE if family.linear else _GLM_SCHEDULE
    model = fit_model(Design(terms, data.x, x), family, pseudo, pseudo.c, schedule)
    to_basis = np.vstack([term.dose for term in model.design.terms]).T
    beta = to_basis @ model.coefficients
    before, mu_eta = (slopes(family, each) for each in (start, beta @ x))
    penalty = _curve_penalty(family, model, data.c.sum(), fixed, mu_eta, k)
    # The smoother passes on each row's part in the standardized curve.
    gram, cross = ((x * (data.shares * weight * each)) @ x.T for each in (mu_eta, before))
    gaps = average.by_row - average.coefficients[:, None]
    curve = beta[:, None] + np.linalg.solve(gram + penalty, cross) @ gaps
    left, score = pseudo.y - family.mean(beta @ x, np), penalty @ beta
    return Correction(curve, left, mu_eta, weight, lost, penalty, score, 1.0, model, to_basis)
