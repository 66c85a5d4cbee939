"""Whether a fit can be believed: overlap, weights, balance and influence."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxgps._methods.method import Analysis
from jaxgps._methods.weight_checks import effective_size, weights_tail_shape
from jaxgps._results.display import Report, Reportable, report

_ROWS_LISTED = 5


@dataclass(frozen=True, repr=False)
class Diagnostics(Reportable):
    """What `Fit.diagnostics` returns. Parts that the method does not have are None.

    Attributes:
        r2: The share of the exposure's variance (its logarithm's, for "lognormal") that a linear
            regression on the covariates explains.
        residual_skewness: Of that regression; 0 for a normal distribution.
        residual_kurtosis: Its excess kurtosis; 0 for a normal distribution.
        balance: Each covariate's correlation with the exposure, `before` and `after` weighting or
            within strata. Methods that do neither have no `after`.
        influential: The rows that move a coefficient most, with the move in standard errors.
        effective_sample_size: Kish's, of the weights times any sampling weights.
        tail_shape: Hill's estimate of the weights' Pareto shape, before trimming. From 0.5 on,
            their variance is infinite.
        largest_weights: By row.
        strata: Each stratum's rows and share, and its exposure's minimum, maximum and spread.
        warnings: Those that the fit gave about its own reliability.
    """

    r2: float
    residual_skewness: float
    residual_kurtosis: float
    balance: pd.DataFrame
    influential: pd.DataFrame | None
    effective_sample_size: float | None
    tail_shape: float | None
    largest_weights: pd.Series | None
    strata: pd.DataFrame | None
    warnings: tuple[str, ...]

    def summary(self) -> Report:
        facts = {
            "Exposure model R²": f"{self.r2:.3f}",
            "Its residuals": f"skewness {self.residual_skewness:.2f}, "
            f"excess kurtosis {self.residual_kurtosis:.2f}",
        }
        tables = {"Correlation with the exposure": self.balance.round(3) + 0.0}
        if self.largest_weights is not None:
            facts["Effective sample size"] = f"{self.effective_sample_size:,.0f}"
            facts["Weights' tail shape"] = f"{self.tail_shape:.2f} (infinite variance from 0.5 on)"
            tables["Largest weights"] = self.largest_weights.to_frame()
        if self.strata is not None:
            tables["Strata"] = self.strata
        if self.influential is not None:
            tables["Most influential rows, in standard errors"] = self.influential.round(3)
        shown = {caption: table for caption, table in tables.items() if len(table)}
        return report("Diagnostics", facts, shown, self.warnings)


def _centre_within(values: np.ndarray, w: np.ndarray, groups: np.ndarray) -> np.ndarray:
    totals = np.bincount(groups, w)
    return values - (np.bincount(groups, w * values) / np.where(totals > 0, totals, 1))[groups]


def _correlations(
    covariates: pd.DataFrame, dose: np.ndarray, w: np.ndarray, groups: np.ndarray
) -> list[float]:
    """Weighted correlations of deviations from group means. Their spreads use the same weights,
    which keeps them in [−1, 1]; a covariate that no longer varies is perfectly balanced."""
    w = w / w.sum()
    t = _centre_within(dose, w, groups)
    found = []
    for _, column in covariates.items():
        z = _centre_within(column.to_numpy(), w, groups)
        varies = w @ z**2 > 1e-16 * column.var() and w @ t**2 > 0
        found.append(float(w @ (z * t) / np.sqrt((w @ z**2) * (w @ t**2))) if varies else 0.0)
    return np.clip(found, -1, 1).tolist()


def _covariates(analysis: Analysis) -> pd.DataFrame:
    """The design's columns, with each factor's reference level put back before its siblings."""
    study = analysis.study
    raw = study.covariates.undo(study.rows.z[: study.n])[:, 1:]
    frame = pd.DataFrame(raw, columns=list(study.covariates.names), copy=False)
    for label, siblings in study.baselines:
        if set(siblings) <= set(frame.columns):
            position = frame.columns.get_loc(siblings[0])
            frame.insert(position, label, 1 - frame[list(siblings)].sum(axis=1))
    return frame


def _balance(analysis: Analysis, c: np.ndarray) -> pd.DataFrame:
    covariates, dose = _covariates(analysis), analysis.study.dose
    weights, strata = analysis.adjustment.weights, analysis.adjustment.strata
    together = np.zeros(len(c), int)
    columns = {"before": _correlations(covariates, dose, c, together)}
    if weights is not None or strata is not None:
        w, groups = c if weights is None else c * weights, together if strata is None else strata
        columns["after"] = _correlations(covariates, dose, w, groups)
    return pd.DataFrame(columns, covariates.columns.rename("covariate"))


def _residual_shape(analysis: Analysis, c: np.ndarray) -> tuple[float, float, float]:
    study, model = analysis.study, analysis.problem.estimator.density
    t = np.log(study.dose) if model.logged else study.dose
    z, share = study.rows.z[: study.n], c / c.sum()
    t = t - share @ t
    residual = t - z @ np.linalg.solve((z.T * share) @ z, (share * t) @ z)
    variance = max(share @ residual**2, np.finfo(float).tiny)
    standard = residual / np.sqrt(variance)
    r2 = max(1 - variance / (share @ t**2), 0)
    return float(r2), float(share @ standard**3), float(share @ standard**4 - 3)


def _strata(analysis: Analysis, c: np.ndarray) -> pd.DataFrame:
    frame = pd.DataFrame({"dose": analysis.study.dose, "share": c / c.sum()})
    groups = frame.groupby(pd.Index(analysis.adjustment.strata + 1, name="stratum"))
    table = groups["dose"].agg(rows="size", min="min", max="max", sd="std")
    table.insert(1, "share", groups["share"].sum())
    return table


def diagnose(analysis: Analysis, influence: pd.DataFrame | None, errors: pd.Series) -> Diagnostics:
    study, adjustment = analysis.study, analysis.adjustment
    c = study.c[: study.n]
    influential = size = shape = largest = None
    if influence is not None:
        moves = influence / study.n / errors.where(errors > 0, 1)
        influential = moves.iloc[np.argsort(-moves.abs().max(axis=1).to_numpy())[:_ROWS_LISTED]]
    if adjustment.weights is not None:
        size, shape = effective_size(c * adjustment.weights), weights_tail_shape(adjustment)
        largest = pd.Series(adjustment.weights, study.index, name="weight").nlargest(_ROWS_LISTED)
    strata = _strata(analysis, c) if adjustment.strata is not None else None
    balance = _balance(analysis, c)
    return Diagnostics(
        *_residual_shape(analysis, c),
        balance,
        influential,
        size,
        shape,
        largest,
        strata,
        analysis.notes,
    )
