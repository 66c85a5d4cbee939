"""The result of `jaxgps.fit`."""

from typing import Any

import numpy as np
import pandas as pd

from jaxgps._errors import EstimationError, InputError, listing
from jaxgps._estimators import reweighting
from jaxgps._methods import dropout, zeros
from jaxgps._methods.method import Analysis
from jaxgps._methods.registry import METHODS
from jaxgps._results import plots, readings, stack, summary
from jaxgps._results.coefficients import Coefficients
from jaxgps._results.curve import Curve, curve_of
from jaxgps._results.diagnostics import Diagnostics, diagnose
from jaxgps._results.display import Report, report
from jaxgps._results.pickling import fit_state, format_1


class Fit(Coefficients):
    """An estimated dose-response curve. Immutable and picklable; made by `jaxgps.fit`."""

    __module__ = "jaxgps"  # the name that pickles hold
    __slots__ = ()
    _record: Analysis

    def _plain(self) -> dict[str, Any]:
        return fit_state.plain(self._record)

    def _restore(self, state: dict[str, Any]) -> Analysis:
        return fit_state.restore(format_1.fit_state(state) if state["format"] == 1 else state)

    @property
    def _curve(self) -> Curve:
        return curve_of(self._record)

    @property
    def _shown(self) -> Analysis:
        """The analysis whose rows are drawn in plots."""
        return self._record

    @property
    def method(self) -> str:
        return self._shown.method.name

    @property
    def variance(self) -> str:
        return self._shown.variance

    def _degrees_of_freedom(self) -> Any:
        return self._record.study.df

    @property
    def df(self) -> float:
        """The degrees of freedom of its intervals; infinite where they are normal.

        A design has its clusters less its strata. Pooled imputations give each term its own, and
        this is the smallest.
        """
        return float(np.min(self._degrees_of_freedom()))

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._record.study.n

    @property
    def support(self) -> tuple[float, float]:
        """The doses at which the data can speak for the population, as (low, high).

        Beyond them, over a tenth of the rows have under a thousandth of the usual chance of a dose.
        """
        return self._curve.support()

    def _estimates(self) -> pd.Series:
        study = self._record.study
        return pd.Series(study.coefficients(self._record.theta["beta"]), study.curve.labels)

    @property
    def params(self) -> pd.Series:
        """The curve's coefficients, on the scale of the link."""
        return self._estimates()

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._errors()

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided."""
        return self._pvalues()

    def cov_params(self) -> pd.DataFrame:
        basis = self._record.study.curve
        covariance = basis.to_raw @ self._record.covariance @ basis.to_raw.T
        return pd.DataFrame((covariance + covariance.T) / 2, basis.labels, basis.labels)

    @property
    def replicates(self) -> pd.DataFrame | None:
        study, bootstrap = self._record.study, self._record.bootstrap
        if bootstrap is None:
            return None
        numbers = pd.Index(np.flatnonzero(bootstrap.fitted), name="replicate")
        values = study.coefficients(bootstrap.theta["beta"][bootstrap.fitted])
        return pd.DataFrame(values, numbers, study.curve.labels)

    @property
    def failed_replicates(self) -> int:
        """How many resamples could not be fitted, and were left out of the variance."""
        bootstrap = self._record.bootstrap
        return 0 if bootstrap is None else int((~bootstrap.fitted).sum())

    @property
    def influence(self) -> pd.DataFrame:
        """Rows × coefficients, on the paper's scale: estimate − truth ≈ the mean of a column.

        They are those of the chosen variance (after a bootstrap, of the method's robust closed
        form), and include any sampling weight.
        """
        study, white = self._record.study, self._record.closed_form[0]
        if white is None:
            raise EstimationError("This fit has no closed-form variance, so no influence values.")
        values = white @ study.curve.to_raw.T * study.c[: study.n, None]
        return pd.DataFrame(values, study.index, study.curve.labels, copy=False)

    @property
    def weights(self) -> pd.Series | None:
        """Each row's GPS or balancing weight, without sampling or dropout weights; or None."""
        values = self._record.adjustment.weights
        return (
            None
            if values is None
            else pd.Series(values.copy(), self._record.study.index, name="weight")
        )

    @property
    def dropout_weights(self) -> pd.Series | None:
        """Each row's inverse chance of having an outcome, or zero if it has none."""
        study = self._record.study
        if study.rows.followed is None:
            return None
        values = study.rows.followed[: study.n] / dropout.chances(self._record)
        return pd.Series(values, study.index, name="dropout_weight")

    @property
    def strata(self) -> pd.Series | None:
        """Each row's stratum, from 1 in order of the score; None if not stratified."""
        values = self._record.adjustment.strata
        return (
            None
            if values is None
            else pd.Series(values + 1, self._record.study.index, name="stratum")
        )

    def _with_equations(self, wanted: str) -> Analysis:
        if not self._record.method.lends_equations:
            lenders = listing(name for name, method in METHODS.items() if method.lends_equations)
            raise NotForThisFit(
                f"{wanted} belongs to method={lenders}; this fit is {self.method!r}."
            )
        if reweighting.applies(self._record.problem.sample.rows):
            raise NotForThisFit(
                f"{wanted} is for the paper's two stages, without dropout or a two-part density."
            )
        return self._record

    @property
    def linearization(self) -> stack.Linearization:
        """The paper's matrices A, B and C, in the user's units (method "weighted")."""
        return stack.linearization(self._with_equations("linearization"))

    def equations(self) -> stack.Equations:
        """F, H and their data, to build on with `m_estimate` (method "weighted")."""
        return stack.equations(self._with_equations("equations()"))

    def predict(
        self,
        doses: Any,
        *,
        alpha: float = 0.05,
        simultaneous: bool = False,
        interval: str = "normal",
    ) -> pd.DataFrame:
        """The mean outcome had everyone received each dose: estimate, se, lower and upper.

        Intervals are built on the scale of the link, so risks and rates stay in bounds. With an
        offset, the result is the rate at offset zero.

        Args:
            doses: Values of the exposure.
            alpha: One minus the confidence level.
            simultaneous: Widen the intervals to cover at all these doses at once.
            interval: "normal", or after a bootstrap "percentile".
        """
        return readings.predict(self._curve, doses, alpha, simultaneous, interval)

    def contrast(
        self,
        a: Any,
        b: Any,
        *,
        scale: str = "difference",
        alpha: float = 0.05,
        interval: str = "normal",
    ) -> pd.DataFrame:
        """The mean outcome at dose `a` against that at the reference dose `b`.

        `scale` is "difference" (a minus b), "ratio" or "odds_ratio". A ratio's interval is built
        on the log scale; its `se` is that of the ratio itself. Either dose may be a list.
        """
        return readings.contrast(self._curve, a, b, scale, alpha, interval)

    def slope(self, doses: Any, *, alpha: float = 0.05, interval: str = "normal") -> pd.DataFrame:
        """The change in the mean outcome per unit of exposure, at each dose."""
        return readings.slope(self._curve, doses, alpha, interval)

    def diagnostics(self) -> Diagnostics:
        """Overlap, weights, balance, strata and the most influential rows."""
        influence = None if self._record.closed_form[0] is None else self.influence
        return diagnose(self._record, influence, self.bse)

    def plot(self, kind: str = "curve", *, ax: Any = None) -> Any:
        """Draw "curve", "balance", "weights" or "overlap" on matplotlib axes, and return them."""
        return plots.named(kind)(self, ax=ax)

    def summary(self, alpha: float = 0.05, *, interval: str = "normal") -> Report:
        """The coefficients, how they were estimated, and anything that limits their use."""
        shown, table = self._shown, self.to_frame(alpha, interval=interval).rename_axis(None)
        title = f"Dose-response of {shown.study.outcome} to {shown.study.exposure}: {self.method}"
        facts = self._facts() | {"Intervals": f"{100 * (1 - alpha):g}%, {self._kind(interval)}"}
        tables = summary.tables(shown, self._curve, table, alpha, interval)
        warnings = [f"Warning: {note}" for note in self._record.notes]
        return report(
            title, facts, tables, [*shown.method.remarks(shown), *zeros.remarks(shown), *warnings]
        )

    def _facts(self) -> dict[str, str]:
        return summary.facts(self._shown, self._curve)

    def _kind(self, interval: str) -> str:
        is_t = interval == "normal" and np.isfinite(self.df)
        return f"t with {self.df:,.0f} degrees of freedom" if is_t else interval


class NotForThisFit(InputError, AttributeError):
    """Also an AttributeError, so that `hasattr` and tab completion work."""
