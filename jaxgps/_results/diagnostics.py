"""Whether a fit can be believed: overlap, weights, balance and influence."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxgps._diagnostics.balance import by_part, correlations, means_by_dose
from jaxgps._diagnostics.weights import effective_size, weights_tail_shape
from jaxgps._methods.method import Analysis
from jaxgps._results.display import Report, Reportable, report

_ROWS_LISTED, _TERMS_LISTED = 5, 4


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
        tail_shape: How extreme the largest weights are, before trimming: their Pareto shape. From
            0.5 on, a few rows dominate however large the sample.
        largest_weights: By row.
        strata: Each stratum's rows and share, and its exposure's minimum, maximum and spread.
        warnings: Those that the fit gave.
        balance_by_dose: Each covariate's mean in each fifth of the doses, beside its mean and
            standard deviation in `all` rows. The outer index is "before" or "after". It shows
            what a correlation cannot, such as a mean that is high at both ends.
        support: As `Fit.support`.
        balance_by_part: With a heap or a jump at zero: as `balance`, under the outer index
            "any dose" and, among those who had some, "amount".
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
    balance_by_dose: pd.DataFrame | None = None
    support: tuple[float, float] | None = None
    balance_by_part: pd.DataFrame | None = None

    def summary(self) -> Report:
        facts = {
            "Exposure model R²": f"{self.r2:.3f}",
            "Its residuals": f"skewness {self.residual_skewness:.2f}, "
            f"excess kurtosis {self.residual_kurtosis:.2f}",
        }
        tables = {"Correlation with the exposure": self.balance.round(3) + 0.0}
        if self.balance_by_part is not None:
            tables["With each of its parts"] = self.balance_by_part.round(3) + 0.0
        if self.support is not None:
            facts["Support"] = "{:.4g} to {:.4g}".format(*self.support)
        if self.balance_by_dose is not None and len(self.balance_by_dose):
            stage = self.balance_by_dose.index[-1][0]
            caption = f"Means by dose, {stage} adjustment"
            tables[caption] = self.balance_by_dose.loc[stage].drop(columns="sd")
        if self.largest_weights is not None:
            facts["Effective sample size"] = f"{self.effective_sample_size:,.0f}"
            facts["Weights' tail shape"] = f"{self.tail_shape:.2f} (infinite variance from 0.5 on)"
            tables["Largest weights"] = self.largest_weights.to_frame()
        if self.strata is not None:
            tables["Strata"] = self.strata
        if self.influential is not None:
            moves = self.influential.round(3)
            if moves.shape[1] > _TERMS_LISTED:  # as with a spline
                moves = moves.abs().max(axis=1).to_frame("largest move")
            tables["Most influential rows, in standard errors"] = moves
        shown = {caption: table for caption, table in tables.items() if len(table)}
        return report("Diagnostics", facts, shown, self.warnings)


def _residual_shape(analysis: Analysis, c: np.ndarray) -> tuple[float, float, float]:
    study, model = analysis.study, analysis.problem.estimator.density
    t = np.log(np.where(study.dose > 0, study.dose, 1)) if model.logged else study.dose
    c = c * (study.dose > 0) if model.two_part else c
    z, share = study.rows.z[: study.n], c / c.sum()
    t = t - share @ t
    residual = t - z @ np.linalg.lstsq((z.T * share) @ z, (share * t) @ z)[0]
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
        size = effective_size((c * adjustment.weights)[study.with_outcome])
        shape = weights_tail_shape(adjustment)
        largest = pd.Series(adjustment.weights, study.index, name="weight").nlargest(_ROWS_LISTED)
    strata = _strata(analysis, c) if adjustment.strata is not None else None
    covariates = study.covariate_frame()
    balance = correlations(analysis, covariates, c)
    return Diagnostics(
        *_residual_shape(analysis, c),
        balance,
        influential,
        size,
        shape,
        largest,
        strata,
        analysis.notes,
        means_by_dose(analysis, covariates, c),
        analysis.support,
        by_part(analysis, covariates, c),
    )
