"""A result's several curves: by subgroup, and by category or time."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgps._errors import InputError, listing, noting, one_of, warn, within
from jaxgps._inference.curve import CoefficientCurve, Curve, Units, complement, pooled_curve
from jaxgps._methods.estimation import at_time
from jaxgps._methods.method import Analysis
from jaxgps._outcomes.curves import curve_of, fields_of
from jaxgps._outcomes.families import BINOMIAL, GAUSSIAN
from jaxgps._outcomes.survival import cautions as survival
from jaxgps._outcomes.survival.risk_curve import RiskCurve
from jaxgps._results.about import About
from jaxgps._results.readings import finite_numbers

MEASURES = ("risk", "survival", "restricted_mean")
# Keys are (group, category or time), with None for what a result does not have.
Panel = dict[tuple[Any, Any], Curve]


class When(NamedTuple):
    """What is asked of a time to an event."""

    times: tuple[float, ...]
    measure: str = "risk"

    @property
    def area(self) -> bool:
        return self.measure == "restricted_mean"


def when_of(about: About, times: Any, measure: str | None, needed: bool = True) -> When | None:
    """Unless they are `needed`, Cox's model can do without times, and gives its hazard ratios."""
    if about.horizon is None:
        if times is not None or measure is not None:
            raise InputError(
                "times and measure apply to an outcome written as Surv(time, event). Leave them "
                "out."
            )
        return None
    if times is None:
        if not needed and about.hazard_ratios and measure is None:
            return None
        raise InputError(f"Say by when, as in times=[{about.horizon:g}].")
    if (values := finite_numbers(times)) is None:
        raise InputError("times must be one or more numbers, in the units of the follow-up.")
    if values.min() < 0:
        raise InputError(f"times cannot be negative, and {values.min():g} is.")
    return When(
        tuple(dict.fromkeys(values.tolist())), one_of("measure", measure or "risk", MEASURES)
    )


def scale_of(about: About, scale: str | None, when: When | None) -> str:
    """Of a contrast between points of the curves that `when` picks."""
    if about.hazard_ratios and when is None:
        if scale not in (None, "ratio", "hazard_ratio"):
            raise InputError(f"For scale={scale!r}, say by when, as in times=[{about.horizon:g}].")
        return "ratio"
    if scale == "hazard_ratio":
        raise InputError(
            "A hazard ratio needs Cox's model, as with 'Surv(time, event) ~ cr(t, df=3)', and no "
            "times. For a ratio of means or risks use scale='ratio'."
        )
    return "difference" if scale is None else scale


def require_followed(
    analysis: Analysis, times: tuple[float, ...], from_first_event: bool = False
) -> None:
    follow_up = analysis.study.follow_up
    first, last = follow_up.time[follow_up.event > 0].min(), follow_up.time.max()
    if from_first_event and min(times) < first:
        raise InputError(f"The first event is at time {first:g}. Use later times.")
    if late := [time for time in times if time > last]:
        raise InputError(
            f"The times {listing(late, 4)} lie beyond follow-up, which ends at {last:g}. Use "
            "earlier ones, in the same units as the data."
        )


def in_closed_form(analysis: Analysis) -> Analysis:
    if analysis.bootstrap is None:
        return analysis
    robust, influence = analysis.method.robust_variance, analysis.closed_form[0]
    return dataclasses.replace(analysis, variance=robust, bootstrap=None, influence=influence)


def _at(analysis: Analysis, time: float, area: bool, units: Units | None) -> Curve:
    follow_up, k = analysis.study.follow_up, len(analysis.study.curve.labels)
    if time > 0:
        for note in survival.thin_follow_up(analysis, time):
            warn(note)
    if time < follow_up.time[follow_up.event > 0].min() or (area and time == 0):
        fields = fields_of(analysis, GAUSSIAN)
        draws = None if analysis.bootstrap is None else np.zeros((2, k))
        root = np.zeros((k, 1)) if units is None else units(np.zeros((analysis.study.n, k)))
        return CoefficientCurve(*fields, GAUSSIAN, None, np.eye(k)[0] * time * area, root, draws)
    if not analysis.family.couples_rows:
        fitted = at_time(analysis, time, area)
        return curve_of(fitted if units is None else in_closed_form(fitted), None, units)
    analysis.at_other_times.setdefault((time, area), None)  # so that `save` includes it
    fitted = analysis if units is None else in_closed_form(analysis)
    return RiskCurve(
        *fields_of(fitted, GAUSSIAN if area else BINOMIAL), fitted, None, units, time, area
    )


def curves_of(
    analysis: Analysis, when: When | None, units: Units | None = None
) -> dict[Any, Curve]:
    if when is None:
        fitted = analysis if units is None else in_closed_form(analysis)
        levels: Any = {level: j for j, level in enumerate(analysis.study.levels)} or {None: None}
        return {label: curve_of(fitted, level, units) for label, level in levels.items()}
    require_followed(analysis, when.times)
    curves = {time: _at(analysis, time, when.area, units) for time in when.times}
    return measured(curves, when)


def measured(curves: dict[Any, Curve], when: When) -> dict[Any, Curve]:
    """From risks, or restricted means."""
    flipped = when.measure == "survival"
    return {key: complement(curve) if flipped else curve for key, curve in curves.items()}


def pooled_panel(parts: list[dict[Any, Curve]], df: float) -> Panel:
    """From each imputation's curves, if there are several."""
    return {
        (None, level): pooled_curve(tuple(part[level] for part in parts), df)
        if len(parts) > 1
        else curve
        for level, curve in parts[0].items()
    }


def joined(about: About, tables: dict[tuple[Any, Any], pd.DataFrame]) -> pd.DataFrame:
    """Groups make an outer level of the index, and categories or times an inner one."""
    groups: dict[Any, dict[Any, pd.DataFrame]] = {}
    for (group, level), table in tables.items():
        groups.setdefault(group, {})[level] = table
    found = {}
    for group, levels in groups.items():
        if None in levels:
            found[group] = levels[None]
            continue
        whole = pd.concat(levels, names=[about.inner])
        whole = whole.reorder_levels([*range(1, whole.index.nlevels), 0])
        found[group] = whole.iloc[np.arange(len(whole)).reshape(len(levels), -1).T.ravel()]
    return found[None] if None in found else pd.concat(found, names=[about.by])


def across(about: About, panel: Panel, read: Callable[[Curve], pd.DataFrame]) -> pd.DataFrame:
    tables = {}
    with noting() if len(panel) > 1 else contextlib.nullcontext():
        for key, curve in panel.items():
            with within(about.by, key[0]):
                tables[key] = read(curve)
    return joined(about, tables)
