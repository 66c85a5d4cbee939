"""`Fit`, the result of `jaxgps.fit`. It reads users' arguments, and hands them to a `Result`."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from jaxgps._diagnostics import dropout
from jaxgps._errors import InputError, one_of, warning_once
from jaxgps._inference.wald import Test
from jaxgps._io import pickle_1, pickle_2, pickle_3
from jaxgps._io.outputs import replaceable
from jaxgps._io.state import State, from_state, to_state
from jaxgps._methods.analysis import Analysis
from jaxgps._outcomes.outcome import Outcome
from jaxgps._results import equations, readings, saved_copy, shifts, summary
from jaxgps._results.breakpoints import breakpoint_table
from jaxgps._results.coefficients import Coefficients
from jaxgps._results.curves import Curves
from jaxgps._results.diagnostics import Diagnostics, diagnose, influence_of
from jaxgps._results.display import Report, report
from jaxgps._results.drawing import kinds
from jaxgps._results.equations import Equations, Linearization
from jaxgps._results.extremes import (
    EXTREMES,
    TAKEN_AS_KNOWN,
    against_extremes,
    extremes,
)
from jaxgps._results.fitted import NotForThisFit as NotForThisFit  # where pickles look for it
from jaxgps._results.hypotheses import HYPOTHESES
from jaxgps._results.manuscript.baseline import baseline
from jaxgps._results.manuscript.dose_table import dose_table
from jaxgps._results.manuscript.page import write_page
from jaxgps._results.manuscript.table import Table
from jaxgps._results.manuscript.view import View
from jaxgps._results.points import named_in
from jaxgps._results.policies import plans_of
from jaxgps._results.result import Result, all_curves, narrowed
from jaxgps._results.saved import Group
from jaxgps._results.sensitivity import unmeasured
from jaxgps._results.state import WITH_ROWS
from jaxgps._results.tables import inner_level, outer_level
from jaxgps._runtime.blocks import Tree

if TYPE_CHECKING:
    from matplotlib.axes import Axes


Reading = TypeVar("Reading")


class Fit(Coefficients):
    """An estimated dose-response curve. Immutable and picklable; made by `jaxgps.fit`.

    With subgroups or imputations, tables by row have an outer level for each.

    Examples:
        >>> fit = jaxgps.fit(nhefs, "gain ~ s(change)", "change ~ sex + age + wt71")
        >>> fit.method, fit.nobs
        ('flexible', 1005)
    """

    __module__ = "jaxgps"  # the name that pickles hold
    __slots__ = ()
    _record: Result

    def _plain(self) -> State:
        return {"result": to_state(self._record, WITH_ROWS)}

    def _restore(self, state: State) -> Result:
        version = state["format"]
        state = pickle_1.upgraded(state) if version == 1 else state
        result = pickle_2.upgraded(state) if version <= 2 else state["result"]
        return from_state(pickle_3.upgraded(result) if version <= 3 else result, WITH_ROWS)

    def _estimates(self) -> pd.Series:
        return pd.Series(self._record.params.copy(), self._record.terms)

    def _degrees_of_freedom(self) -> np.ndarray:
        return self._record.term_df

    def _draws(self) -> list[np.ndarray] | None:
        return self._record.draws

    @property
    def _outcome(self) -> Outcome:
        return self._record.about.outcome

    def _curves(self, doses: Any, times: Any, measure: str | None) -> Curves:
        return all_curves(narrowed(self._record, doses), self._outcome.targets(times, measure))

    def _by_row(self, name: str, of: Callable[[Analysis], np.ndarray | None]) -> pd.Series | None:
        def column(analysis: Analysis) -> pd.Series | None:
            if (values := of(analysis)) is None:
                return None
            rows = analysis.study.data_rows
            return pd.Series(values[rows].copy(), analysis.study.index[rows], name=name)

        return self._record.stacked(column)

    def _by_group(self, read: Callable[[Group], Reading], result: Result | None = None) -> Tree:
        """One reading, or with subgroups a dict of them."""
        found = {group: read(part) for group, part in (result or self._record).parts.items()}
        return found[None] if self._record.by is None else found

    def _extreme(self, which: str, among: Any, at: Any, times: Any, alpha: float) -> pd.DataFrame:
        targets = self._outcome.targets(times, None, level=False)
        return extremes(self._record, targets, which, among, at, alpha)

    @property
    def _parts(self) -> dict[Hashable, Fit]:
        """The fit of each subgroup. Without any, this one under the label None."""
        return {None: self}

    @property
    def method(self) -> str:
        """How confounding was removed, such as "flexible"."""
        return self._record.about.method

    @property
    def variance(self) -> str:
        """How the standard errors were found, such as "linearized"."""
        return self._record.about.variance

    @property
    def df(self) -> float:
        """The degrees of freedom of its intervals; infinite where they are normal.

        A design has its clusters less its strata. Pooled imputations give each term its own, and
        this is the smallest.
        """
        return float(np.min(self._degrees_of_freedom()))

    @property
    def nobs(self) -> int:
        """The number of rows used, each as often as any frequency weight says."""
        return self._record.nobs

    @property
    def support(self) -> tuple[float, float]:
        """The doses at which the data can speak for the population, as (low, high).

        Beyond them, over a tenth of the rows have under a thousandth of the usual chance of a dose,
        or hardly any row has one. See also `gaps`.
        """
        return self._record.support

    @property
    def gaps(self) -> tuple[tuple[float, float], ...]:
        """The stretches within `support`, each as (low, high), where no outcome was observed."""
        return self._record.gaps

    @property
    def breakpoints(self) -> pd.DataFrame:
        """The jumps and kinks that s() has found: their kind, dose, 95% interval and probability.

        It is empty if none has a probability of 80%. For a time to an event they are those of the
        risk in the summary.
        """
        parts = self._record.parts.items()
        return outer_level(self._record.by, {k: breakpoint_table(v.breakpoints) for k, v in parts})

    @property
    def params(self) -> pd.Series:
        """The curve's coefficients, on the scale of the link. For s(), of its smooth part."""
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
        """The coefficients' covariance matrix.

        Returns:
            Terms × terms, on the scale of the link.

        Examples:
            >>> fit = jaxgps.fit(nhefs, "gain ~ cr(change, 3)", "change ~ age", method="weighted")
            >>> np.allclose(np.diag(fit.cov_params()), fit.bse**2)
            True
        """
        terms = self._record.terms
        return pd.DataFrame(self._record.covariance.copy(), terms, terms)

    @property
    def replicates(self) -> pd.DataFrame | None:
        """The bootstrap replicates that could be fitted, by number; None without a bootstrap."""
        return self._record.replicates

    @property
    def failed_replicates(self) -> int:
        """How many resamples could not be fitted, and were left out of the variance."""
        return self._record.failed_replicates

    @property
    def influence(self) -> pd.DataFrame:
        """Rows × coefficients, on the paper's scale: estimate − truth ≈ the mean of a column.

        They are those of the chosen variance (after a bootstrap, of the method's robust closed
        form), and include any sampling weight. With frequency weights they are one person's.
        """
        return self._record.stacked(influence_of)

    @property
    def weights(self) -> pd.Series | None:
        """Each row's GPS or balancing weight; None if the method has none.

        It leaves out any sampling weight and `dropout_weights`. Multiply by those for a row's whole
        weight.
        """
        return self._by_row("weight", lambda analysis: analysis.adjustment.weights)

    @property
    def dropout_weights(self) -> pd.Series | None:
        """Each row's inverse chance of having an outcome, or zero if it has none."""
        return self._by_row("dropout_weight", dropout.weights)

    @property
    def strata(self) -> pd.Series | None:
        """Each row's stratum, from 1 in order of the score; None if not stratified."""
        found = self._by_row("stratum", lambda analysis: analysis.adjustment.strata)
        return None if found is None else found + 1

    @property
    def linearization(self) -> Linearization:
        """The paper's matrices A, B and C, in the user's units, for the stack of `equations`."""
        return equations.linearization(equations.lender(self._record, "linearization"))

    def equations(self) -> Equations:
        """F, H and their data, to build on with `m_estimate`. Not for "stratified" or "flexible".

        Returns:
            An object with F, H, weight, score, gamma, beta and data.

        Raises:
            InputError: The fit is not the paper's weighted one, on one data set.

        Examples:
            >>> fit = jaxgps.fit(nhefs, "gain ~ cr(change, 3)", "change ~ age", method="weighted")
            >>> parts = fit.equations()
            >>> own = jaxgps.m_estimate([parts.F, parts.H], [parts.gamma, parts.beta], parts.data)
            >>> np.allclose(own.bse["beta"], fit.bse)
            True
        """
        return equations.equations(equations.lender(self._record, "equations()"))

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
        """The mean outcome had everyone received each dose.

        Intervals are pointwise, and built on the scale of the link, so risks and rates stay in
        bounds. The band in `plot` is simultaneous, and so wider. With an offset, the result is a
        rate, standardized to the observed person-time by the methods that average predictions; see
        `offset` in `jaxgps.fit`. Subgroups add an outer level to the index, and categories or times
        an inner one.

        Args:
            doses: Values of the exposure. For a curve in several variables, a dict is a grid, whose
                last key varies fastest, and a frame is read row by row. A variable that is left
                out keeps each person's own value.
            times: For a time to an event: by when.
            measure: With `times`: "risk" (the default), "survival" or "restricted_mean". Under
                competing risks, "risk" and "time_lost" are of each cause, on the level "cause".
            alpha: One minus the confidence level.
            simultaneous: Widen each curve's intervals to cover at all these doses at once.
            interval: "normal", or after a bootstrap "percentile".

        Returns:
            A row for each dose, with estimate, se, lower and upper.

        Raises:
            InputError: A dose or a time is not a number, or the curve is not defined there.
            EstimationError: The curve overflows at a dose.

        Examples:
            >>> fit = jaxgps.fit(nhefs, "gain ~ s(change)", "change ~ sex + age + wt71")
            >>> fit.predict([-10, 0]).round(1)
                    estimate   se  lower  upper
            change
            -10.0        2.6  0.5    1.4    3.6
             0.0         1.9  0.3    1.2    2.5
        """
        curves = self._curves(doses, times, measure)
        return readings.predict(curves, doses, alpha, interval, simultaneous)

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

        `scale` is "difference" (a minus b; the default), "ratio", "odds_ratio" or "hazard_ratio".
        Without `times` that last is Cox's. With them it is the ratio of cumulative hazards,
        −log(1 − risk), and under competing risks a subdistribution ratio. A ratio's interval is
        built on the log scale; its `se` is that of the ratio itself.

        Either dose may be a list. `b` may be "minimum" or "maximum", for each curve's own; the
        intervals take that dose as known. With several variables, `b` takes what it leaves out
        from `a`. The rest is as in `predict`.

        Returns:
            A row for each dose and reference, with estimate, se, lower and upper.
            `attrs["quantity"]` says what they are.

        Raises:
            InputError: As for `predict`, or the scale does not suit the outcome.

        Examples:
            >>> fit = jaxgps.fit(nhefs, "gain ~ s(change)", "change ~ sex + age + wt71")
            >>> fit.contrast(-10, 0).round(1)
                             estimate   se  lower  upper
            dose  reference
            -10.0 0.0             0.8  0.6   -0.5    1.7
        """
        targets = self._outcome.targets(times, measure, level=False)
        scale, result = self._outcome.contrast_scale(scale, targets), narrowed(self._record, a, b)

        def read(curves: Curves, reference: Any) -> pd.DataFrame:
            return readings.contrast(curves, (a, reference), scale, alpha, interval, simultaneous)

        if isinstance(b, str) and b in EXTREMES:
            table = against_extremes(result, targets, b, alpha, read)
            table.attrs["reference"] = f"The {EXTREMES[b].noun}, {TAKEN_AS_KNOWN}"
        else:
            table = read(all_curves(result, targets), b)
        table.attrs["quantity"] = readings.contrast_name(targets, scale)
        return table

    def slope(
        self,
        doses: Any,
        *,
        times: Any = None,
        measure: str | None = None,
        alpha: float = 0.05,
        interval: str = "normal",
    ) -> pd.DataFrame:
        """The change in the mean outcome per unit of exposure, at each dose.

        Where several exposures are given, each has a row, under the inner level "exposure".

        Returns:
            A row for each dose, with estimate, se, lower and upper.

        Raises:
            InputError: As for `predict`, or the curve jumps or turns a corner at a dose.

        Examples:
            >>> fit = jaxgps.fit(nhefs, "gain ~ change", "change ~ 1", method="naive")
            >>> np.allclose(fit.slope(-5).estimate, fit.params["change"])
            True
        """
        curves, about = self._curves(doses, times, measure), self._record.about
        names = [name for name in named_in(doses, about) if name != about.modifier]
        with warning_once():
            tables = {name: readings.slope(curves, doses, name, alpha, interval) for name in names}
        return inner_level("exposure" if len(names) > 1 else None, tables)

    def minimum(
        self, among: Any = None, *, at: Any = None, times: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The dose at which the mean, risk or hazard is least.

        It is sought `among` the doses (low, high); by default the central 98%, within the support.

        In two variables it is found `at` values of the other, such as {"age": [40, 60]}: by default
        its 10th, 50th and 90th percentiles. Of more exposures, the first that `at` leaves out is
        searched, or the one named as in among={"b": (0, 2)}. The rest keep their own values.

        Returns:
            One row for each curve, with estimate, se, lower and upper.

        Raises:
            InputError: `among` is not two rising doses.

        Examples:
            >>> t = np.linspace(-1, 3, 200)
            >>> data = {"t": t, "y": (t - 1) ** 2 + np.random.default_rng(0).normal(0, 0.1, 200)}
            >>> fit = jaxgps.fit(data, "y ~ t + I(t**2)", "t ~ 1", method="naive")
            >>> fit.minimum().estimate.round(1).item()
            1.0
        """
        return self._extreme("minimum", among, at, times, alpha)

    def maximum(
        self, among: Any = None, *, at: Any = None, times: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """As `minimum`, for the dose at which it is greatest.

        Returns:
            One row for each curve, with estimate, se, lower and upper.

        Raises:
            InputError: `among` is not two rising doses.

        Examples:
            >>> t = np.linspace(-1, 3, 200)
            >>> data = {"t": t, "y": t * (4 - t) + np.random.default_rng(0).normal(0, 0.1, 200)}
            >>> fit = jaxgps.fit(data, "y ~ t + I(t**2)", "t ~ 1", method="naive")
            >>> fit.maximum().estimate.round(1).item()
            2.0
        """
        return self._extreme("maximum", among, at, times, alpha)

    def test(self, hypothesis: str, *, times: Any = None) -> Test:
        """Whether the curve is "flat", "linear", or "parallel" in the subgroups of `by`.

        Without subgroups, "parallel" is no interaction between a curve's variables. "linear" lets
        the slope in each exposure vary with the others.

        Each is on the scale of the link (for categories, multinomial or cumulative logits), and
        holds of all groups and categories together. For s(),
        it is judged by the line and the three smoothest departures from it, with any sharp feature
        that is beyond doubt. A jump that the formula allows counts as linear. A flexible fit of a
        time to an event tests the risk by one of `times`; by default the time in its summary.

        Returns:
            A `Test`.

        Raises:
            InputError: The outcome formula, or the lack of subgroups, rules the test out.
            EstimationError: The data are too few to test so many features at once.

        Examples:
            >>> fit = jaxgps.fit(nhefs, "gain ~ s(change)", "change ~ sex + age + wt71")
            >>> fit.test("flat").pvalue < 0.05
            True
        """
        alone = self._record.by is None and not self._record.about.variables
        if one_of("hypothesis", hypothesis, HYPOTHESES) == "parallel" and alone:
            raise InputError(
                "A test of parallel curves needs subgroups. Fit with by=, such as by='sex'."
            )
        return self._record.test(hypothesis, self._outcome.tested(times))

    def shift(
        self,
        delta: Any = None,
        *,
        factor: Any = None,
        at_most: Any = None,
        at_least: Any = None,
        policy: Any = None,
        scale: str | None = None,
        times: Any = None,
        measure: str | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The change in the mean outcome under a policy for everyone's dose.

        It needs method="flexible", or several exposures, and far less overlap than `predict`. Its
        variance is always linearized, and allows for the sample's own doses and covariates. A
        number or a list applies to every exposure, and a dict to those that it names.

        Args:
            delta: What is added to the dose.
            factor: What multiplies it.
            at_most: A cap: any dose above it is lowered to it.
            at_least: A floor. Limits apply after a delta or a factor.
            policy: A function from an array of doses to new ones, or a list of such functions. Of
                several exposures it takes and returns an array for each.
            scale: "difference" (the default) or "ratio", against the mean now; "attributable",
                which is one minus that ratio; or "mean", under the policy.

        Returns:
            A row for each policy, with estimate, se, lower and upper. A difference in which several
            exposures move has a column such as "from a" for each; they add up to the estimate.

        Raises:
            InputError: The method is not flexible, or the curve is not defined at the new doses.

        Examples:
            >>> fit = jaxgps.fit(nhefs, "gain ~ s(change)", "change ~ sex + age + wt71")
            >>> fit.shift(-1).estimate.item() > 0  # one cigarette fewer means more gain
            True
            >>> fit.shift(at_most=[0, 10], scale="mean").index.name
            'at_most'
        """
        result, exposures = self._record, self._record.about.exposures
        rules = {"delta": delta, "factor": factor, "at_least": at_least, "at_most": at_most}
        plans = plans_of(exposures, policy, **rules)
        shifts.require_shifts(result)
        result = result.margin(exposures) if result.about.modifier else result
        return shifts.shift(result, plans, self._outcome.targets(times, measure), scale, alpha)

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
        """How strong a hidden confounder must be to change `contrast(a, b)`.

        Name one `category` or cause, and one of `times`, where the fit has them.

        Returns:
            An `Unmeasured`; with subgroups, a dict of them.

        Raises:
            InputError: The arguments do not name one contrast, or the result was loaded.

        Examples:
            >>> fit = jaxgps.fit(nhefs, "gain ~ s(change)", "change ~ sex + age + wt71")
            >>> fit.unmeasured(-15, 0).e_value > 1
            True
        """
        targets = self._outcome.targets(times, level=False)
        result = narrowed(self._record, a, b)
        return self._by_group(
            lambda part: unmeasured(part, targets, (a, b), scale, category, alpha), result
        )

    def diagnostics(self) -> Diagnostics:
        """Overlap, weights, balance, strata and the most influential rows.

        Over imputations, balance and the single figures are means, and the rows are the first's.

        Returns:
            A `Diagnostics`; with subgroups, a dict of them.

        Raises:
            InputError: The result was loaded, and so has no rows.

        Examples:
            >>> fit = jaxgps.fit(nhefs, "gain ~ cr(change, 3)", "change ~ age", method="weighted")
            >>> fit.diagnostics().balance.columns.tolist()
            ['before', 'after']
        """
        return self._by_group(diagnose)

    def plot(self, kind: str = "curve", *, ax: Axes | None = None, **options: Any) -> Axes:
        """Draw on matplotlib axes.

        The curve's band is simultaneous by default, and so wider than the intervals of `predict`.

        Args:
            kind: "curve", "contour", "survival", "shift", "balance", "weights" or "overlap".
            ax: The axes; by default new ones.
            options: Those of the function of that name in `jaxgps.plots`. For the curve they
                include reference, scale, times, doses, simultaneous, pvalues, label and color.

        Returns:
            The axes.

        Raises:
            InputError: The kind or an option is unknown, or does not suit the fit.

        Examples:
            >>> fit = jaxgps.fit(nhefs, "gain ~ s(change)", "change ~ sex + age + wt71")
            >>> fit.plot(reference=0).get_xlabel()
            'change'
        """
        return kinds.draw(kind, self, ax, options)

    def summary(self, alpha: float = 0.05, *, interval: str = "normal") -> Report:
        """The curve or its coefficients, how they were estimated, and what limits their use.

        Returns:
            Text, which a notebook shows as HTML.

        Raises:
            InputError: `alpha` is not between 0 and 1, or percentiles lack a bootstrap.

        Examples:
            >>> fit = jaxgps.fit(nhefs, "gain ~ s(change)", "change ~ sex + age + wt71")
            >>> fit.summary().splitlines()[0]
            'Dose-response of gain to change: flexible'
        """
        result, about = self._record, self._record.about
        title = f"Dose-response of {about.outcome.name} to {about.doses_in_words}: {about.method}"
        kind = result.intervals if interval == "normal" else interval
        facts = result.facts | {"Intervals": f"{100 * (1 - alpha):g}%, {kind}"}
        notes = [*summary.unsupported(result), *result.remarks]
        notes += [f"Warning: {note}" for note in result.notes]
        return report(title, facts, summary.tables(self, alpha, interval), notes)

    def table(
        self,
        doses: Any = None,
        *,
        reference: Any = None,
        scale: str | None = None,
        times: Any = None,
        measure: str | None = None,
        at: Any = None,
        alpha: float = 0.05,
    ) -> Table:
        """A paper's table of the curve, as text such as "1.24 (1.10 to 1.39)".

        Each dose has the people and events that are nearest to it, the mean or risk, and its
        difference from and ratio to the reference's. Cox's model adds its hazard ratio. Digits
        follow the standard errors. A loaded result has no rows to count.

        Args:
            doses: By default up to five from the 5th to the 95th percentile, within the support.
            reference: A dose, by default the median; or "minimum" or "maximum", as in `contrast`.
            scale: "odds_ratio" or "hazard_ratio" adds a column of those.
            times: For a time to an event: by when. By default the time in the summary.
            at: With several variables, the others' values, as in `plot`.

        Returns:
            A `Table`, with a row for each dose.

        Raises:
            InputError: As for `contrast`.

        Examples:
            >>> fit = jaxgps.fit(nhefs, "gain ~ s(change)", "change ~ sex + age + wt71")
            >>> fit.table([-10, 0], reference=0)["Difference against 0 (95% CI)"].tolist()
            ['0.8 (-0.5 to 1.7)', '0 (reference)']
        """
        view = View(doses, reference, scale, times, measure, alpha, at)
        return dose_table(self._record, view.of(self._record))

    def baseline(self, bands: Any = 4, *, exposure: str | None = None) -> Table:
        """A paper's first table: the covariates by band of dose, before and after adjustment.

        Args:
            bands: How many equal shares of the doses, or the doses at which new bands start.
            exposure: Which of several makes the bands. By default the first.

        Returns:
            A `Table` of means and percentages, with a column that counts the missing values.

        Raises:
            InputError: The result was loaded, and so has no rows.

        Examples:
            >>> fit = jaxgps.fit(nhefs, "gain ~ s(change)", "change ~ sex + age + wt71")
            >>> fit.baseline([-10, 0]).loc["Before adjustment", "People"]["All"]
            '1,005'
        """
        return baseline(self._record, bands, exposure)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        doses: Any = None,
        reference: Any = None,
        scale: str | None = None,
        times: Any = None,
        measure: str | None = None,
        at: Any = None,
        bands: Any = 4,
        alpha: float = 0.05,
        simultaneous: bool = True,
        label: str | None = None,
        color: Any = None,
        overwrite: bool = False,
    ) -> Path:
        """Write one self-contained HTML page about the fit.

        Args:
            doses: As in `table`. The furthest from the reference is tested for hidden confounding.
            reference: As in `table`.
            scale: Of the figure. By default a difference under a linear link, else a ratio.
            times: For a time to an event: by when. Tests and bounds take the last.
            bands: As in `baseline`.
            overwrite: As in `save`.

        The rest are as for the curve in `plot`.

        Returns:
            The file's path.

        Raises:
            InputError: The file cannot be written or may not be replaced, or the result was loaded.

        Examples:
            >>> fit = jaxgps.fit(nhefs, "gain ~ cr(change, 3)", "change ~ age", method="weighted")
            >>> "Methods" in fit.report("gain.html").read_text(encoding="utf-8")
            True
        """
        view = View(doses, reference, scale, times, measure, alpha, at)
        drawing = {"simultaneous": simultaneous, "label": label, "color": color}
        target = replaceable(path, self._record.about.inputs, overwrite)
        return write_page(self, target, view, bands, drawing)

    def save(
        self, path: str | os.PathLike[str], *, times: Any = None, overwrite: bool = False
    ) -> Path:
        """Write the result without its rows, for `jaxgps.load`.

        Args:
            path: A new file, an empty one, or a result or report that jaxgps wrote. A file that is
                replaced keeps its permissions.
            times: For a time to an event: the times to keep, beside those already asked about and
                some round ones.
            overwrite: True replaces any other file too, but never one that the fit read.

        Returns:
            The file's path.

        Raises:
            InputError: The file cannot be written or may not be replaced. Any earlier one is left
                as it was.

        Examples:
            >>> fit = jaxgps.fit(nhefs, "gain ~ cr(change, 3)", "change ~ age", method="weighted")
            >>> fit.save("gain.jaxgps").name
            'gain.jaxgps'
        """
        return saved_copy.save(self._record, path, times, overwrite)
