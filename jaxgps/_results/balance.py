"""How the covariates go with the exposure, before and after adjustment."""

import numpy as np
import pandas as pd

from jaxgps._methods.imbalance import centre_within
from jaxgps._methods.method import Analysis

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


def correlations(analysis: Analysis, covariates: pd.DataFrame, c: np.ndarray) -> pd.DataFrame:
    dose = analysis.study.dose
    weights, strata = analysis.adjustment.weights, analysis.adjustment.strata
    together = np.zeros(len(c), int)
    columns = {"before": _correlations(covariates, dose, c, together)}
    if weights is not None or strata is not None:
        w, groups = c if weights is None else c * weights, together if strata is None else strata
        columns["after"] = _correlations(covariates, dose, w, groups)
    return pd.DataFrame(columns, covariates.columns.rename("covariate"))


def _bins(dose: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Each row's fifth of the doses, and their ranges. A heap of one dose stays together."""
    cuts = np.unique(np.quantile(dose, np.arange(1, _BINS) / _BINS, method="lower"))
    bins = np.unique(np.searchsorted(cuts, dose), return_inverse=True)[1]
    ranges = pd.Series(dose).groupby(bins).agg(["min", "max"]).to_numpy()
    digits = next(
        d for d in range(3, 18) if len({f"{v:.{d}g}" for v in ranges[:, 0]}) == len(ranges)
    )
    return bins, [
        f"{low:.{digits}g}" + f" to {high:.{digits}g}" * bool(high > low) for low, high in ranges
    ]


def means_by_dose(analysis: Analysis, covariates: pd.DataFrame, c: np.ndarray) -> pd.DataFrame:
    bins, labels = _bins(analysis.study.dose)
    weights, _, strata = analysis.adjustment
    stages = {"before": c}
    if weights is not None:
        stages["after"] = c * weights
    elif strata is not None:
        # Within each range of doses, every stratum that has rows there gets its overall share.
        cells = np.bincount(strata * len(labels) + bins, c)[strata * len(labels) + bins]
        stages["after"] = c * np.bincount(strata, c)[strata] / cells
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
