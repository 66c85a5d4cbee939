"""The estimating equations whose sandwich is the corrected curve's variance.

A surface has hundreds of coefficients, but to first order only k combinations of them move the
curve's k. We keep just those, which leaves the influence values as they are. `estimator` solves and
differentiates the small stack that results, and a bootstrap refits it. The reduction is ours.
"""

import numpy as np

from jaxgps._methods.flexible.correction import Correction
from jaxgps._methods.flexible.estimator import SurfaceColumns, SurfaceConstants
from jaxgps._methods.flexible.smoothing_bias import covariates_bias, smoothing_bias, with_more
from jaxgps._nuisance.penalized.pirls import PenalizedFit
from jaxgps._nuisance.penalized.rows import TrainingRows
from jaxgps._nuisance.population import Population
from jaxgps._nuisance.standardization import Average
from jaxgps._nuisance.surface import Surface

# The parts of the stack that are per unit of person-time.
_SUMMED_OVER_TIME = "residual", "slope", "curve_mu_eta"
_TOTALS_OVER_TIME = "surface_score", "surface_penalty", "correction_score", "correction_penalty"


def _directions(model: PenalizedFit, gradient: np.ndarray) -> np.ndarray:
    """Rows B that span `model.solve(gradient)`, with B(DᵀWD + Λ)Bᵀ = I."""
    return np.linalg.svd(gradient @ model.root.T, full_matrices=False)[2] @ model.root


def stack(
    correction: Correction, average: Average, surface: Surface | None
) -> tuple[SurfaceColumns, SurfaceConstants]:
    """Rows come last in the columns. There is no surface under a learner, which is not refitted."""
    model, residual = correction.model, correction.residual
    k, n = len(correction.curve), len(residual)
    if surface is None:
        directions, precision, mu_eta = np.zeros((k, n)), np.ones(n), np.ones(n)
        score, penalty, response = np.zeros(k), np.eye(k), np.zeros((k, k))
    else:
        total, precision, mu_eta = surface.data.weights.sum(), surface.precision, surface.mu_eta
        steps = _directions(model, correction.gradient) * np.sqrt(total)
        directions, response = model.design.times(steps), average.gradient @ steps.T
        score = directions @ (surface.data.shares * precision * residual)
        penalty = (steps * model.penalty) @ steps.T / total
    columns = correction.curve, directions, residual, precision, mu_eta
    constants = {
        "surface_score": score,
        "surface_penalty": penalty,
        "correction_score": correction.score,
        "correction_penalty": correction.penalty,
        "response": response,
        "share": np.asarray(correction.share),
        "bias": with_more(smoothing_bias(model, correction.gradient), average.bias),
        "lost_weight": np.asarray(correction.lost_weight, float),
        "covariates_bias": with_more(covariates_bias(model, correction.gradient), average.bias),
        "of_everyone": np.ones(()),
    }
    own = SurfaceColumns._make([*columns, correction.mu_eta, correction.weight])
    return own, SurfaceConstants(**constants)  # type: ignore[arg-type]


def per_person(
    columns: SurfaceColumns, constants: SurfaceConstants, data: TrainingRows, population: Population
) -> tuple[SurfaceColumns, SurfaceConstants]:
    """Rewrite a stack of rates under person-time as one of counts under the sampling weights."""
    if (time := data.person_time) is None:
        return columns, constants
    mean_time = 1 / (data.shares @ (1 / time))
    of_rows = {name: getattr(columns, name) * time for name in _SUMMED_OVER_TIME}
    totals = {name: getattr(constants, name) * mean_time for name in _TOTALS_OVER_TIME}
    curve = population.per_person(np.asarray(columns.curve))
    return columns._replace(curve=curve, **of_rows), constants._replace(**totals)  # type: ignore[arg-type]
