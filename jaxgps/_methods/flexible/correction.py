"""Reducing a fitted surface to the small stack that the flexible estimator solves."""

from typing import Any

import numpy as np

from jaxgps._inference.sampling import unit_totals
from jaxgps._methods.flexible.estimator import SurfaceColumns, SurfaceConstants
from jaxgps._methods.flexible.smoothing_bias import smoothing_bias
from jaxgps._nuisance.exposure import Exposure
from jaxgps._nuisance.penalized.design import Design, Term
from jaxgps._nuisance.penalized.features import ONE
from jaxgps._nuisance.penalized.pirls import PenalizedFit, fit_model
from jaxgps._nuisance.penalized.rows import TrainingRows
from jaxgps._nuisance.penalized.selection import Selection
from jaxgps._nuisance.standardization import Average
from jaxgps._nuisance.surface import Surface, curve_terms
from jaxgps._numerics.irls import slopes
from jaxgps._outcomes.glm.families import Family

# The correction is applied as far as its square exceeds this multiple of what noise would give.
_NOISE_MULTIPLE = 2.0


def _weight_cap(n: int) -> float:
    return 5 * max(n / 1000, 1) ** 0.25


def _curve_penalty(
    model: PenalizedFit, total: float, free: np.ndarray, slope: np.ndarray
) -> np.ndarray:
    """The model's penalty on the dose's own bends, in the basis and for a `total` weight of one."""
    design = model.design
    prior = np.zeros((len(design.basis),) * 2)
    for term, variance in zip(design.terms[design.free :], model.priors.variances, strict=True):
        if term.role == "curve":
            prior += term.dose.T @ term.dose * (variance * total / model.priors.noise)
    rest = np.linalg.svd(free)[2][len(free) :]
    sizes, axes = np.linalg.eigh(rest @ prior @ rest.T)
    # A thousand times the data's own weight is as good as infinite, and safe in single precision.
    return (rest.T @ axes / np.maximum(sizes, 1e-3 / slope.mean())) @ axes.T @ rest


def _mean_square(values: np.ndarray, data: TrainingRows) -> float:
    """The expected squared length of the sum over rows of columns × rows that have mean zero."""
    totals = unit_totals(values.T, data.cluster)
    return float(np.einsum("ij,ij->", totals, totals))


def reduce_surface(
    family: Family,
    surface: Surface,
    average: Average,
    data: TrainingRows,
    x: np.ndarray,
    free: np.ndarray | None,
) -> tuple[SurfaceColumns, SurfaceConstants]:
    """Rows come last in the columns. `free` is None if the curve's basis x has no penalty."""
    model, shares, k = surface.model, data.c / data.c.sum(), len(x)
    design, total = model.design, data.weights.sum()
    residual, slope = surface.residuals(family)
    curve_mu_eta = slopes(family, average.coefficients @ x + data.offset)
    weight, lost = surface.exposure.gps.weights(data, _weight_cap(data.n))

    penalty = np.zeros((k, k))
    if free is not None:
        penalty = _curve_penalty(model, total, free, curve_mu_eta)
    loadings = x * (shares * weight)
    loadings = np.linalg.solve((loadings * curve_mu_eta) @ x.T + penalty, loadings)
    correction = loadings @ residual
    # Refitting the surface would take this much of the correction back.
    (absorbed,) = design.over_blocks(lambda rows, d: [(loadings[:, rows] * slope[rows]) @ d.T])
    inverse = model.root.T @ model.root
    loadings -= design.times(absorbed @ inverse) * (data.weights * surface.precision)
    loadings *= residual
    noise = _NOISE_MULTIPLE * _mean_square(loadings, data)
    share = max(0.0, 1 - noise / (correction @ correction + 1e-300))
    loadings = np.empty(0)  # its memory is needed

    gradient = average.gradient - share * absorbed
    # The combinations of coefficients that move the curve, scaled so that their bread is one.
    steps = (
        np.linalg.svd(gradient @ model.root.T, full_matrices=False)[2] @ model.root * np.sqrt(total)
    )
    directions = design.times(steps)
    own: Any = {
        "curve": average.by_row,
        "directions": directions,
        "residual": residual,
        "precision": surface.precision,
        "slope": slope,
        "curve_mu_eta": curve_mu_eta,
        "weight": weight,
    }
    shared: Any = {
        "surface_score": directions @ (shares * surface.precision * residual),
        "surface_penalty": (steps * model.penalty) @ steps.T / total,
        "correction_score": np.zeros(k),
        "correction_penalty": penalty,
        "response": average.gradient @ steps.T,
        "share": np.asarray(share),
        "bias": smoothing_bias(model, gradient),
        "lost_weight": np.asarray(lost),
    }
    return SurfaceColumns(**own), SurfaceConstants(**shared)


def reduce_learned(
    family: Family,
    pilot: Selection,
    exposure: Exposure,
    average: Average,
    residual: np.ndarray,
    x: np.ndarray,
    smooth: bool,
) -> tuple[SurfaceColumns, SurfaceConstants]:
    """For a cross-fitted learner, which is not refitted, and so is always corrected in full."""
    data, k = pilot.data, len(x)
    weight, lost = exposure.gps.weights(data, 4 * _weight_cap(data.n))
    # The corrected curve is a weighted regression of pseudo-outcomes, smoothed as they call for.
    start = average.coefficients @ x + data.offset
    pseudo, weights = data._replace(y=family.mean(start, np) + residual), data.c * weight
    terms = [Term(pilot.basis.free if smooth else np.eye(k), ONE, "free")]
    design = Design([*terms, *curve_terms(pilot.dose)] if smooth else terms, data.x, x)
    squares = weights * residual**2
    inflation = (
        data.design_effect(residual) * (weights @ squares + 1e-300) / (squares.sum() + 1e-300)
    )
    steps = [12] if family.linear else [1, 1, 3, 3, 3, 0, 0, 0]
    model = fit_model(design, family, pseudo, weights, steps, inflation=inflation)
    to_basis = np.vstack([term.dose for term in model.design.terms]).T
    beta, penalty, bias = to_basis @ model.coefficients, np.zeros((k, k)), np.zeros((k, k))
    residual = pseudo.y - family.mean(beta @ x + data.offset, np)
    curve_mu_eta = slopes(family, beta @ x + data.offset)
    if smooth:
        penalty = _curve_penalty(model, data.c.sum(), pilot.basis.free, curve_mu_eta)
        bias = smoothing_bias(model, to_basis)
    gram, pull = (
        (x * (weights * v)) @ x.T / data.c.sum() for v in (curve_mu_eta, slopes(family, start))
    )
    gaps = average.by_row - average.coefficients[:, None]
    by_row = beta[:, None] + np.linalg.solve(gram + penalty, pull) @ gaps
    own: Any = {
        "curve": by_row,
        "directions": np.zeros((k, data.n)),
        "residual": residual,
        "precision": np.ones(data.n),
        "slope": np.ones(data.n),
        "curve_mu_eta": curve_mu_eta,
        "weight": weight,
    }
    shared: Any = {
        "surface_score": np.zeros(k),
        "surface_penalty": np.eye(k),
        "correction_score": penalty @ beta,
        "correction_penalty": penalty,
        "response": np.zeros((k, k)),
        "share": np.asarray(1.0),
        "bias": bias,
        "lost_weight": np.asarray(lost),
    }
    return SurfaceColumns(**own), SurfaceConstants(**shared)
