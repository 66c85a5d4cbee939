"""Whether a fit can be believed: overlap, weights, balance and influence."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd

from jaxgps._diagnostics.balance import by_part, correlations, means_by_dose
from jaxgps._diagnostics.weights import weights_tail_shape
from jaxgps._errors import EstimationError
from jaxgps._methods.analysis import Analysis
from jaxgps._results.display import Report, Reportable, report
from jaxgps._results.fitted import Fitted
from jaxgps._results.saved import Group
from jaxgps._runtime.blocks import Tree

Balance = tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame | None]  # overall, by dose and by part
_ROWS_LISTED, _TERMS_LISTED = 5, 4
_AVERAGED = ("r2", "residual_skewness", "residual_kurtosis", "effective_sample_size", "tail_shape")


@dataclass(frozen=True, repr=False)
class Diagnostics(Reportable):
    """What `Fit.diagnostics` returns. Parts that the method does not have are None.

    For a rate that is standardized to the observed person-time, each row counts by its person-time
    in the exposure's regression, the balance, the effective sample size and the support.

    Attributes:
        r2: The share of the exposure's variance (its logarithm's, for "lognormal") that a linear
            regression on the covariates explains.
        residual_skewness: Of that regression; 0 for a normal distribution.
        residual_kurtosis: Its excess kurtosis; 0 for a normal distribution.
        balance: Each covariate's correlation with the exposure, `before` and `after` weighting or
            within strata. Methods that do neither have no `after`. Several exposures make
            an outer level; the other figures are then the first's.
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

    Examples:
        >>> fit = jaxgps.fit(nhefs, "gain ~ cr(change, 3)", "change ~ age", method="balanced")
        >>> bool(fit.diagnostics().balance["after"].abs().max() < 1e-6)
        True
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
        """All of it as text, which a notebook shows as HTML.

        Examples:
            >>> fit = jaxgps.fit(nhefs, "gain ~ cr(change, 3)", "change ~ age", method="balanced")
            >>> "Effective sample size" in fit.diagnostics().summary()
            True
        """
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
    study, model = analysis.study, analysis.estimator.density
    t = np.log(np.where(study.dose > 0, study.dose, 1)) if model.logged else study.dose
    c = c * (study.dose > 0) if model.two_part else c
    z, share = study.rows.z, c / c.sum()
    t = t - share @ t
    residual = t - z @ np.linalg.lstsq((z.T * share) @ z, (share * t) @ z)[0]
    variance = max(share @ residual**2, np.finfo(float).tiny)
    standard = residual / np.sqrt(variance)
    r2 = max(1 - variance / (share @ t**2), 0)
    return float(r2), float(share @ standard**3), float(share @ standard**4 - 3)


def _strata(analysis: Analysis, c: np.ndarray) -> pd.DataFrame:
    frame = pd.DataFrame({"dose": analysis.study.dose, "share": c / c.sum()})
    groups = frame.groupby(pd.Index(np.asarray(analysis.adjustment.strata) + 1, name="stratum"))
    table = groups["dose"].agg(rows="size", min="min", max="max", sd="std")
    table["rows"] = pd.Series(analysis.study.copies.astype(int)).groupby(groups.keys).sum()
    table.insert(1, "share", groups["share"].sum())
    return table


def influence_of(analysis: Analysis) -> pd.DataFrame:
    study, white = analysis.study, analysis.closed_form[0]
    if white is None:
        raise EstimationError("This fit has no closed-form variance, so no influence values.")
    weights, rows = study.sampling.weight_of_one(study.c) * study.copies.mean(), study.data_rows
    values = white[rows] @ study.to_raw.T * weights[rows, None]
    return pd.DataFrame(values, study.index[rows], study.labels, copy=False)


def _of_one(analysis: Analysis, errors: np.ndarray, balance: Balance) -> Diagnostics:
    study, adjustment = analysis.study, analysis.adjustment
    c = study.c
    influential = size = shape = largest = None
    if analysis.closed_form[0] is not None:
        moves = influence_of(analysis) / study.people() / np.where(errors > 0, errors, 1)
        influential = moves.iloc[np.argsort(-moves.abs().max(axis=1).to_numpy())[:_ROWS_LISTED]]
    if adjustment.weights is not None:
        size = study.effective_size(adjustment.weights * analysis.relative_time)
        shape = weights_tail_shape(adjustment)
        each = pd.Series(adjustment.weights, study.index, name="weight")
        largest = each.iloc[study.data_rows].nlargest(_ROWS_LISTED)
    strata = _strata(analysis, c) if adjustment.strata is not None else None
    return Diagnostics(
        *_residual_shape(analysis, analysis.population_weights),
        balance[0],
        influential,
        size,
        shape,
        largest,
        strata,
        analysis.notes,
        balance[1],
        analysis.support[:2],
        balance[2],
    )


def _mean_table(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Columns go by position, since an imputed exposure gives each its own ranges of doses."""
    columns = tables[0].columns
    alike = [each.set_axis(columns, axis=1) for each in tables if each.shape[1] == len(columns)]
    return pd.concat(alike).groupby(level=tables[0].index.names, sort=False).mean()


def balance_of(part: Group) -> Balance:
    """Means over any imputations."""

    def of_one(analysis: Analysis) -> list[pd.DataFrame | None]:
        given = analysis, analysis.study.covariate_frame(), analysis.population_weights
        return [each(*given) for each in (correlations, means_by_dose, by_part)]

    def mean(tables: Iterable[pd.DataFrame | None]) -> Tree:
        found = [each for each in tables if each is not None]
        return _mean_table(found) if len(found) > 1 else next(iter(found), None)

    overall, by_dose, parts = map(mean, zip(*map(of_one, part.analyses), strict=True))
    return overall, by_dose, parts


def diagnose(part: Group) -> Diagnostics:
    """Balance and the single figures are means over any imputations. Rows are the first's."""
    analyses = part.analyses
    errors, balance = cast(Fitted, part).coefficients.se, balance_of(part)
    each = [_of_one(*pair, balance) for pair in zip(analyses, errors, strict=True)]
    means: Tree = {
        name: float(np.mean([getattr(one, name) for one in each]))
        for name in _AVERAGED
        if getattr(each[0], name) is not None
    }
    return replace(each[0], warnings=part.notes, support=part.support, **means)
