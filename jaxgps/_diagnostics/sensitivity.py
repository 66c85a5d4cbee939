"""Sensitivity to hidden confounding: what the rows say of how far it could move a contrast.

The bias is at most the outcome's residual spread times that of the contrast's Riesz representer,
times a function of two partial R² (Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis 2022). For a
line, that is Cinelli and Hazlett's (2020, JRSS B 82:39) formula.
"""

import re

import numpy as np
import pandas as pd

from jaxgps._data.study import Study
from jaxgps._nuisance.training import standardized_covariates
from jaxgps._outcomes.outcome import Target

_OWN = 1e-9  # of a term's variance; the covariates leave a modifier's own terms none


def covariances(study: Study, target: Target, exposure: str) -> np.ndarray:
    """The covariance of the covariates, the curve's terms, that exposure and the outcome."""
    rows = study.with_outcome
    time = np.ones(study.outcomes) if study.rows.offset is None else np.exp(study.rows.offset[rows])
    y, x = study.outcome.values(study, target) / time, study.rows.x[rows, 1:].T
    dose = study.values_of(exposure)
    columns = np.vstack([standardized_covariates(study, rows), x, dose[rows], y])
    return np.cov(columns, aweights=study.learning_weights(rows) * time, ddof=0)


def _left(moments: np.ndarray, of: np.ndarray, given: np.ndarray) -> np.ndarray:
    """The covariance that a linear regression leaves."""
    across = moments[np.ix_(given, of)]
    return (
        moments[np.ix_(of, of)]
        - across.T @ np.linalg.lstsq(moments[np.ix_(given, given)], across)[0]
    )


def bias_scale(study: Study, residuals: np.ndarray, representers: np.ndarray) -> float:
    """√(E[ε²]·E[α²]) over the population, or its person-time. Both are rows × components."""
    rows = study.with_outcome
    time = np.ones(study.outcomes) if study.rows.offset is None else np.exp(study.rows.offset[rows])
    shares = study.learning_weights(rows) / study.outcomes
    errors, alphas = residuals[rows], representers[rows]
    of_errors, of_alphas = (errors.T * shares / time) @ errors, (alphas.T * shares * time) @ alphas
    return float(np.sqrt(np.sum(of_errors * of_alphas)))


def linear_bias_scale(
    study: Study, moments: np.ndarray, doses: np.ndarray, gradient: np.ndarray
) -> float:
    """In a linear model, for a contrast with this gradient in the means at two doses."""
    change = gradient @ study.terms_at(doses)[:, 1:]
    p = len(study.covariates.names)
    covariates, terms = np.arange(p), np.arange(p, len(moments) - 2)
    representer = change @ np.linalg.pinv(_left(moments, terms, covariates), _OWN, True) @ change
    return float(np.sqrt(representer * _left(moments, np.r_[-1], np.r_[covariates, terms]).item()))


def benchmarks(study: Study, moments: np.ndarray) -> pd.DataFrame:
    """Cinelli and Hazlett's bounds for a confounder as strong as each covariate's terms."""
    names = study.covariates.names
    covariates, terms = np.arange(len(names)), np.arange(len(names), len(moments) - 2)
    found = {}
    bare = [re.sub(r"\[.*?\]", "", name) for name in names]
    for variable in study.variables or dict.fromkeys(bare):
        if variable == study.modifier:  # whose effect is the curve's own
            continue
        pattern = rf"(?<![\w.]){re.escape(variable)}(?![\w(])"
        if not (own := np.array([bool(re.search(pattern, each)) for each in bare], bool)).any():
            continue
        of_dose, of_outcome = (
            _left(moments, np.r_[column], np.r_[covariates[~own], more]).item()
            / _left(moments, np.r_[column], np.r_[covariates, more]).item()
            - 1
            for column, more in ((-2, terms[:0]), (-1, terms))
        )
        # Those are R² / (1 − R²). Adjusting for the dose ties the confounder to the covariate.
        of_dose = float(np.clip(of_dose, 0, 0.999))
        tied = min(of_dose**2, 0.999)
        of_outcome *= (1 + np.sqrt(tied)) ** 2 / (1 - tied)
        found[variable] = of_dose, float(np.clip(of_outcome, 0, 1))
    table = pd.DataFrame.from_dict(found, "index", float, ["r2_exposure", "r2_outcome"])
    return table.rename_axis("covariate")
