"""Penalized regression without the dose: the models of a mean, a chance, and of a log variance.

The variance is multiplicative, and is fitted by regressing the logarithms of squared residuals
(Harvey 1976, Econometrica 44:461). The floor under the squares is ours.
"""

from collections.abc import Sequence

import numpy as np

from jaxgps._nuisance.penalized import features
from jaxgps._nuisance.penalized.design import Design, Term
from jaxgps._nuisance.penalized.features import ONE, Feature
from jaxgps._nuisance.penalized.pirls import PenalizedFit, fit_model
from jaxgps._nuisance.penalized.rows import TrainingRows
from jaxgps._outcomes.glm.families import GAUSSIAN, Family

_FLOOR = 0.05  # of the mean square, which keeps tiny residuals from being outliers
_KNOTS, _SCHEDULE = 5, (5,)  # of a model of variance


def additive_model(
    fixed: list[Feature],
    groups: list[Feature],
    data: TrainingRows,
    schedule: Sequence[int],
    cache: dict[Feature, np.ndarray] | None = None,
    family: Family = GAUSSIAN,
) -> PenalizedFit:
    """Of `data.y`, on features of `data.x`."""
    one = np.ones((1, 1))
    terms = [Term(one, each, "fixed") for each in fixed] + [Term(one, each) for each in groups]
    design = Design(terms, data.x, np.ones((1, data.n)), cache)
    return fit_model(design, family, data, data.weights, schedule)


def predict(model: PenalizedFit, variables: np.ndarray) -> np.ndarray:
    """An additive model's predictions for other rows."""
    design = Design(model.design.terms, variables, np.ones((1, variables.shape[1])))
    return design.predict(model.coefficients)


def log_squares(residual: np.ndarray) -> np.ndarray:
    return np.log(residual**2 + _FLOOR * np.mean(residual**2) + 1e-300)


def log_variance_model(
    groups: list[Feature], data: TrainingRows, index: np.ndarray, residual: np.ndarray
) -> PenalizedFit:
    """On groups of the covariates, and a line and a spline in one more variable, `index`."""
    p = len(data.x)
    groups = [*groups, features.lines([p]), *features.splines(p, index, _KNOTS)[:1]]
    squares = data._replace(x=np.vstack([data.x, index]), y=log_squares(residual))
    return additive_model([ONE], groups, squares, _SCHEDULE)
