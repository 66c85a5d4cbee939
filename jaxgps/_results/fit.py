"""The result of `jaxgps.fit`."""

import os
from typing import Any

import numpy as np
import pandas as pd

from jaxgps._diagnostics import dropout
from jaxgps._diagnostics import sensitivity as confounding
from jaxgps._errors import EstimationError, InputError, listing, one_of, within
from jaxgps._inference.curve import Curve
from jaxgps._io import pickle_1 as format_1
from jaxgps._methods import zeros
from jaxgps._methods.estimation import at_time
from jaxgps._methods.method import Analysis
from jaxgps._methods.registry import METHODS
from jaxgps._nuisance import reweighting
from jaxgps._results import equations as stack
from jaxgps._results import readings, summary
from jaxgps._results.about import About, Sketch, about, sketch
from jaxgps._results.coefficients import Coefficients
from jaxgps._results.diagnostics import Diagnostics, diagnose
from jaxgps._results.display import Report, report
from jaxgps._results.drawing import kinds
from jaxgps._results.extremes import extreme
from jaxgps._results.page import write_page
from jaxgps._results.panel import (
    Panel,
    When,
    across,
    curves_of,
    joined,
    require_followed,
    scale_of,
    when_of,
)
from jaxgps._results.pickling import fit_state
from jaxgps._results.saving.write import save
from jaxgps._results.shape import HYPOTHESES, Test, wald_test
from jaxgps._results.shifts import policies_of, shift_tables


class Fit(Coefficients):
    """An estimated dose-response curve. Immutable and picklable; made by `jaxgps.fit`."""

    __module__ = "jaxgps"  # the name that pickles hold
    __slots__ = ()
    _record: Any  # an `Analysis`, in this class

    def _plain(self) -> dict[str, Any]:
        return fit_state.plain(self._record)

    def _restore(self, state: dict[str, Any]) -> Any:
        return fit_state.restore(format_1.fit_state(state) if state["format"] == 1 else state)

    @property
    def _parts(self) -> dict[Any, "Fit"]:
        """The fit of each subgroup. Without any, this one under the label None."""
        return {None: self}

    @property
    def _analyses(self) -> list[Analysis]:
        """One for each imputation."""
        return [self._record]

    @property
    def _shown(self) -> Analysis:
        """The analysis whose rows are drawn in plots."""
        return self._analyses[0]

    @property
    def _linkings(self) -> tuple[Any, ...]:
        return (None,) * len(self._analyses)

    @property
    def _complete_df(self) -> float:
        return self._shown.study.df

    @property
    def _about(self) -> About:
        return about(self._shown)

    @property
    def _sketch(self) -> Sketch:
        return sketch(self._shown)

    def _curves(self, when: When | None = None) -> Panel:
        return {(None, level): curve for level, curve in curves_of(self._record, when).items()}

    @property
    def _curve(self) -> Curve:
        """The first, for what they all share."""
        return next(iter(self._curves().values()))

    @property
    def method(self) -> str:
        """How confounding was removed, such as "flexible"."""
        return self._about.method

    @property
    def variance(self) -> str:
        """How the standard errors were found, such as "linearized"."""
        return self._about.variance

    def _degrees_of_freedom(self) -> Any:
        return self._shown.study.df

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
        return self._shown.study.n

    @property
    def support(self) -> tuple[float, float]:
        """The doses at which the data can speak for the population, as (low, high).

        Beyond them, over a tenth of the rows have under a thousandth of the usual chance of a dose.
        """
        return self._curve.support()

    def _estimates(self) -> pd.Series:
        study = self._shown.study
        return pd.Series(study.coefficients(self._shown.theta["beta"]), study.labels)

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
        """Their two-sided p-values."""
        return self._pvalues()

    def cov_params(self) -> pd.DataFrame:
        """The coefficients' covariance matrix."""
        study = self._shown.study
        covariance = study.to_raw @ self._shown.covariance @ study.to_raw.T
        return pd.DataFrame((covariance + covariance.T) / 2, study.labels, study.labels)

    @property
    def replicates(self) -> pd.DataFrame | None:
        """The bootstrap replicates that could be fitted, by number; None without a bootstrap."""
        study, bootstrap = self._shown.study, self._shown.bootstrap
        if bootstrap is None:
            return None
        numbers = pd.Index(np.flatnonzero(bootstrap.fitted), name="replicate")
        values = study.coefficients(bootstrap.theta["beta"][bootstrap.fitted])
        return pd.DataFrame(values, numbers, study.labels)

    @property
    def failed_replicates(self) -> int:
        """How many resamples could not be fitted, and were left out of the variance."""
        bootstrap = self._shown.bootstrap
        return 0 if bootstrap is None else int((~bootstrap.fitted).sum())

    @property
    def influence(self) -> pd.DataFrame:
        """Rows × coefficients, on the paper's scale: estimate − truth ≈ the mean of a column.

        They are those of the chosen variance (after a bootstrap, of the method's robust closed
        form), and include any sampling weight.
        """
        study, white = self._shown.study, self._shown.closed_form[0]
        if white is None:
            raise EstimationError("This fit has no closed-form variance, so no influence values.")
        values = white @ study.to_raw.T * study.c[: study.n, None]
        return pd.DataFrame(values, study.index, study.labels, copy=False)

    def _by_row(self, values: np.ndarray | None, name: str) -> pd.Series | None:
        index = self._shown.study.index
        return None if values is None else pd.Series(values.copy(), index, name=name)

    @property
    def weights(self) -> pd.Series | None:
        """Each row's GPS or balancing weight; None if the method has none.

        It leaves out any sampling weight and `dropout_weights`. Multiply by those for a row's whole
        weight.
        """
        return self._by_row(self._shown.adjustment.weights, "weight")

    @property
    def dropout_weights(self) -> pd.Series | None:
        """Each row's inverse chance of having an outcome, or zero if it has none."""
        study = self._shown.study
        if study.rows.followed is None:
            return None
        values = study.rows.followed[: study.n] / dropout.chances(self._shown)
        return self._by_row(values, "dropout_weight")

    @property
    def strata(self) -> pd.Series | None:
        """Each row's stratum, from 1 in order of the score; None if not stratified."""
        values = self._shown.adjustment.strata
        return self._by_row(None if values is None else values + 1, "stratum")

    def _with_equations(self, wanted: str) -> Analysis:
        if not self._shown.method.lends_equations:
            lenders = listing(name for name, method in METHODS.items() if method.lends_equations)
            raise NotForThisFit(
                f"{wanted} belongs to method={lenders}; this fit is {self.method!r}."
            )
        if self._shown.study.rows.full is not None:
            raise NotForThisFit(f"{wanted} is for an outcome of one number, as in the paper.")
        if reweighting.applies(self._shown.problem.sample.rows):
            raise NotForThisFit(
                f"{wanted} is for the paper's two stages, without dropout or a two-part density."
            )
        return self._shown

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
        times: Any = None,
        measure: str | None = None,
        alpha: float = 0.05,
        simultaneous: bool = False,
        interval: str = "normal",
    ) -> pd.DataFrame:
        """The mean outcome had everyone received each dose: estimate, se, lower and upper.

        Intervals are pointwise, and built on the scale of the link, so risks and rates stay in
        bounds. The band in `plot` is simultaneous, and so wider. With an offset, the result is the
        rate at offset zero. Subgroups add an outer level to the index, and categories or times an
        inner one.

        Args:
            doses: Values of the exposure.
            times: For a time to an event: by when.
            measure: With `times`: "risk" (the default), "survival" or "restricted_mean".
            alpha: One minus the confidence level.
            simultaneous: Widen each curve's intervals to cover at all these doses at once.
            interval: "normal", or after a bootstrap "percentile".
        """
        panel = self._curves(when_of(about := self._about, times, measure))
        return across(
            about,
            panel,
            lambda curve: readings.predict(curve, doses, alpha, simultaneous, interval),
        )

    def contrast(
        self,
        a: Any,
        b: Any,
        *,
        scale: str | None = None,
        times: Any = None,
        measure: str | None = None,
        alpha: float = 0.05,
        simultaneous: bool = False,
        interval: str = "normal",
    ) -> pd.DataFrame:
        """The mean outcome at dose `a` against that at the reference dose `b`.

        `scale` is "difference" (a minus b; the default), "ratio" or "odds_ratio". Without `times`,
        Cox's model gives the "hazard_ratio". A ratio's interval is built on the log scale; its `se`
        is that of the ratio itself. Either dose may be a list. The rest is as in `predict`.
        """
        about = self._about
        when = when_of(about, times, measure, needed=False)
        how = scale_of(about, scale, when), alpha, interval, simultaneous
        return across(about, self._curves(when), lambda curve: readings.contrast(curve, a, b, *how))

    def slope(
        self,
        doses: Any,
        *,
        times: Any = None,
        measure: str | None = None,
        alpha: float = 0.05,
        interval: str = "normal",
    ) -> pd.DataFrame:
        """The change in the mean outcome per unit of exposure, at each dose."""
        panel = self._curves(when_of(about := self._about, times, measure))
        return across(about, panel, lambda curve: readings.slope(curve, doses, alpha, interval))

    def _extreme(self, sign: int, among: Any, times: Any, alpha: float) -> pd.DataFrame:
        about, tables = self._about, {}
        for (group, level), curve in self._curves(
            when_of(about, times, None, needed=False)
        ).items():
            with within(about.by, group):
                tables[group, level] = extreme(
                    curve, self._parts[group]._sketch, sign, among, alpha
                )
        return joined(about, tables)

    def minimum(self, among: Any = None, *, times: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """The dose at which the mean, risk or hazard is least: estimate, se, lower and upper.

        It is sought `among` the doses (low, high); by default the central 98%, within the support.
        """
        return self._extreme(1, among, times, alpha)

    def maximum(self, among: Any = None, *, times: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """As `minimum`, for the dose at which it is greatest."""
        return self._extreme(-1, among, times, alpha)

    def test(self, hypothesis: str, *, times: Any = None) -> Test:
        """Whether the curve is "flat", "linear", or "parallel" in the subgroups of `by`.

        Each is on the scale of the link, and holds of all groups and categories together. For s(),
        it is judged by the line and the three gentlest bends. A flexible fit of a time to an event
        tests the risk by one of `times`; by default the time in its summary.
        """
        about, time = self._about, None
        if one_of("hypothesis", hypothesis, HYPOTHESES) == "parallel" and about.by is None:
            raise InputError(
                "A test of parallel curves needs subgroups. Fit with by=, such as by='sex'."
            )
        if times is not None:
            when: Any = when_of(about, times, None)
            if about.hazard_ratios or len(when.times) > 1:
                raise InputError(
                    "A test takes one time, and under Cox's model none. Leave times out."
                )
            time = when.times[0]
        return self._test(hypothesis, time)

    def _test(self, hypothesis: str, time: float | None) -> Test:
        def then(analysis: Analysis) -> Analysis:
            if time is None:
                return analysis
            require_followed(analysis, (time,), from_first_event=True)
            return at_time(analysis, time, False)

        grid = zip(*(map(then, part._analyses) for part in self._parts.values()), strict=True)
        return wald_test(hypothesis, list(grid), self._linkings, self._complete_df)

    def shift(
        self,
        delta: Any = None,
        *,
        factor: Any = None,
        times: Any = None,
        measure: str | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The change in the mean outcome if everyone's dose rose by `delta`, or by a `factor`.

        It needs method="flexible", and far less overlap than `predict`, whose columns it has. Its
        variance is always linearized, and allows for the sample's own doses and covariates.
        """
        about, policies = self._about, policies_of(delta, factor)
        tables: dict[Any, pd.DataFrame] = {}
        when = None if about.hazard_ratios else when_of(about, times, measure)
        for group, part in self._parts.items():
            with within(about.by, group):
                found = shift_tables(part._analyses, part._curve, policies, when, alpha)
            tables |= {(group, level): table for level, table in found.items()}
        return joined(about, tables)

    def unmeasured(
        self,
        a: Any,
        b: Any,
        *,
        scale: str | None = None,
        times: Any = None,
        category: Any = None,
        alpha: float = 0.05,
    ) -> Any:
        """How strong a hidden confounder must be to change `contrast(a, b)`: an `Unmeasured`.

        Name one `category`, or one of `times`, where the fit has them. Subgroups give a dict.
        """
        about = self._about
        when = when_of(about, times, None, needed=False)
        curves = {level: curve for (_, level), curve in self._curves(when).items()}
        level = category if when is None or category is not None else when.times[0]
        if level not in curves or (when and len(when.times) > 1):
            cure = "Give one time, and no category." if when else "Leave category out."
            cure = f"Name one of {listing(about.levels)} in category=." if about.levels else cure
            raise InputError(f"unmeasured() takes one contrast. {cure}")
        scale = scale_of(about, scale, when)
        return confounding.unmeasured(
            self._analyses, curves[level], level, when, (a, b), scale, alpha
        )

    def diagnostics(self) -> Diagnostics:
        """Overlap, weights, balance, strata and the most influential rows."""
        influence = None if self._shown.closed_form[0] is None else self.influence
        return diagnose(self._shown, influence, self.bse)

    def plot(self, kind: str = "curve", *, ax: Any = None, **options: Any) -> Any:
        """Draw on matplotlib axes, and return them.

        The curve's band is simultaneous by default, and so wider than the intervals of `predict`.

        Args:
            kind: "curve", "survival", "balance", "weights" or "overlap".
            ax: The axes; by default new ones.
            options: Those of the function of that name in `jaxgps.plots`. For the curve they are
                reference, scale, doses, label, times, measure, alpha and simultaneous.
        """
        return kinds.draw(kind, self, ax, options)

    def summary(self, alpha: float = 0.05, *, interval: str = "normal") -> Report:
        """The curve or its coefficients, how they were estimated, and what limits their use."""
        about = self._about
        title = f"Dose-response of {about.outcome} to {about.exposure}: {about.method}"
        facts = self._facts() | {"Intervals": f"{100 * (1 - alpha):g}%, {self._kind(interval)}"}
        notes = [*summary.unsupported(self), *self._remarks()]
        notes += [f"Warning: {note}" for note in self._record.notes]
        return report(title, facts, summary.tables(self, alpha, interval), notes)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        doses: Any = None,
        reference: Any = None,
        times: Any = None,
        alpha: float = 0.05,
    ) -> Any:
        """Write one self-contained HTML page about the fit, and return its path.

        Args:
            doses: For its tables; the furthest from the reference is tested for hidden confounding.
                By default up to five from the 5th to the 95th percentile, within the support.
            reference: The dose that they are compared with. By default the median.
            times: For a time to an event: by when its risks are given.
        """
        return write_page(self, path, doses, reference, times, alpha)

    def save(self, path: str | os.PathLike[str], *, times: Any = None) -> Any:
        """Write the result without its rows, for `jaxgps.load`, and return the path.

        For a time to an event it keeps `times`, those already asked about, and some round ones.
        """
        return save(self, path, times)

    def _facts(self) -> dict[str, str]:
        return summary.facts(self._shown, self._curve)

    def _remarks(self) -> list[str]:
        shown = self._shown
        limits = shown.hard_limits if shown.method.adjusts else []
        return [*limits, *shown.method.remarks(shown), *zeros.remarks(shown)]

    def _kind(self, interval: str) -> str:
        is_t = interval == "normal" and np.isfinite(self.df)
        return f"t with {self.df:,.0f} degrees of freedom" if is_t else interval


class NotForThisFit(InputError, AttributeError):
    """Also an AttributeError, so that `hasattr` and tab completion work."""
