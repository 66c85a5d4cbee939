"""Balance: how the covariates go with the exposure, before and after adjustment."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxgps._data.margins import modifier_design
from jaxgps._numerics.weighted import centre_within, quantile

if TYPE_CHECKING:
    from jaxgps._methods.analysis import Analysis

_BINS = 5


def _correlations(
    covariates: pd.DataFrame, dose: np.ndarray, w: np.ndarray, groups: np.ndarray
) -> list[float]:
    """Weighted correlations of deviations from group means. Their spreads use the same weights,
    which keeps them in [−1, 1]; a covariate that no longer varies is perfectly balanced."""
    w = w / w.sum()
    t = centre_within(dose, w, groups)
    found = []
    for _, column in covariates.items():
        z = centre_within(column.to_numpy(), w, groups)
        varies = w @ z**2 > 1e-16 * column.var() and w @ t**2 > 0
        found.append(float(w @ (z * t) / np.sqrt((w @ z**2) * (w @ t**2))) if varies else 0.0)
    return np.clip(found, -1, 1).tolist()


def _before_and_after(
    analysis: Analysis, covariates: pd.DataFrame, c: np.ndarray, dose: np.ndarray
) -> pd.DataFrame:
    weights, strata = analysis.adjustment.weights, analysis.adjustment.strata
    together = np.zeros(len(c), int)
    columns = {"before": _correlations(covariates, dose, c, together)}
    if weights is not None or strata is not None:
        w, groups = c if weights is None else c * weights, together if strata is None else strata
        columns["after"] = _correlations(covariates, dose, w, groups)
    return pd.DataFrame(columns, covariates.columns.rename("covariate"))


def correlations(analysis: Analysis, covariates: pd.DataFrame, c: np.ndarray) -> pd.DataFrame:
    """Several exposures make an outer level. With a modifier, they are given that variable."""
    study = analysis.study
    if len(study.exposures) > 1:
        each = {
            v: _before_and_after(analysis, covariates, c, study.doses[v]) for v in study.exposures
        }
        return pd.concat(each, names=["exposure"])
    if study.modifier is None:
        return _before_and_after(analysis, covariates, c, study.dose)
    design, weights, table = modifier_design(study), analysis.adjustment.weights, {}
    for stage, w in {"before": c, **({} if weights is None else {"after": c * weights})}.items():
        both = np.column_stack([study.dose, covariates])
        left = both - design @ np.linalg.solve((design.T * w) @ design, (design.T * w) @ both)
        left *= left.std(0) > 1e-7 * both.std(0)
        table[stage] = _correlations(
            pd.DataFrame(left[:, 1:]), left[:, 0], w, np.zeros(len(c), int)
        )
    return pd.DataFrame(table, covariates.columns.rename("covariate"))


def by_part(analysis: Analysis, covariates: pd.DataFrame, c: np.ndarray) -> pd.DataFrame | None:
    """Correlations with having any dose, and with how much among those who had some."""
    dose = analysis.study.dose
    if not analysis.zero_apart:
        return None
    parts = {
        "any dose": _before_and_after(analysis, covariates, c, 1.0 * (dose > 0)),
        "amount": _before_and_after(analysis, covariates, c * (dose > 0), dose),
    }
    return pd.concat(parts, names=["part"])


def bands_of(
    dose: np.ndarray, c: np.ndarray, cuts: int | np.ndarray, zero_apart: bool
) -> tuple[np.ndarray, list[str]]:
    """Each row's band of the doses, and their ranges. A heap of one dose stays together.

    `cuts` are the bands' upper ends, or how many equal shares to make.
    """
    if isinstance(cuts, int):
        amounts, count = dose > 0 if zero_apart else slice(None), cuts - zero_apart
        inner = quantile(dose[amounts], np.arange(1, count) / count, c[amounts], "lower")
        cuts = np.unique(np.r_[[0.0] * zero_apart, inner])
    bins = np.unique(np.searchsorted(cuts, dose), return_inverse=True)[1]
    ranges = pd.Series(dose).groupby(bins).agg(["min", "max"]).to_numpy()
    digits = next(
        d for d in range(3, 18) if len({f"{v:.{d}g}" for v in ranges[:, 0]}) == len(ranges)
    )
    return bins, [
        f"{low:.{digits}g}" + f" to {high:.{digits}g}" * bool(high > low) for low, high in ranges
    ]


def stage_weights(analysis: Analysis, bins: np.ndarray, c: np.ndarray) -> dict[str, np.ndarray]:
    """The rows' weights within their bands of dose: "before", and if they differ "after"."""
    weights, _, strata = analysis.adjustment
    stages = {"before": c}
    if weights is not None:
        stages["after"] = c * weights
    if strata is not None:
        # Within each range of doses, every stratum that has rows there gets its overall share.
        w, cell = stages.get("after", c), strata * (bins.max() + 1) + bins
        totals = np.bincount(cell, w)[cell]  # zero for a cell of dropouts, who have no person-time
        stages["after"] = w * np.bincount(strata, c)[strata] / np.where(totals > 0, totals, 1)
    return stages


def means_by_dose(analysis: Analysis, covariates: pd.DataFrame, c: np.ndarray) -> pd.DataFrame:
    bins, labels = bands_of(analysis.study.dose, c, _BINS, analysis.zero_apart)
    stages = stage_weights(analysis, bins, c)
    values, tables = covariates.to_numpy(), {}
    mean = c @ values / c.sum()
    overall = {"all": mean, "sd": np.sqrt(c @ (values - mean) ** 2 / c.sum())}
    for stage, w in stages.items():
        each = (w * (bins == j) for j in range(len(labels)))
        means = {
            label: v @ values / (v.sum() + 1e-300) for label, v in zip(labels, each, strict=True)
        }
        tables[stage] = pd.DataFrame(means | overall, covariates.columns)
    return pd.concat(tables, names=["stage", "covariate"])
