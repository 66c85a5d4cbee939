"""`Fit.table`: a paper's second table, of the curve and its contrasts at a few doses."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxgps._errors import InputError, warning_once, within
from jaxgps._io.inputs import FINGERPRINTS
from jaxgps._outcomes.outcome import Target, Targets
from jaxgps._results import readings
from jaxgps._results.about import About
from jaxgps._results.curves import Curves
from jaxgps._results.extremes import EXTREMES, TAKEN_AS_KNOWN, is_extreme, turning_point
from jaxgps._results.fitted import Fitted
from jaxgps._results.manuscript.table import Table, with_intervals
from jaxgps._results.manuscript.view import View
from jaxgps._results.points import codes_of
from jaxgps._results.result import Result, all_curves, narrowed
from jaxgps._results.saved import Group
from jaxgps._results.tables import outer_level

_RATIO_PLACES = 2  # at least, as is the custom
_RANGE, _MOST_RANGES = "Range counted", 2  # with more variables, those would fill the page


def _near(doses: np.ndarray, spread: float) -> tuple[np.ndarray, np.ndarray]:
    """For each dose, the ends of the band that reaches halfway to its neighbours."""
    distinct, place = np.unique(doses, return_inverse=True)
    halves = np.diff(distinct) / 2 if len(distinct) > 1 else np.array([spread / 4])
    below, above = np.r_[halves[0], halves], np.r_[halves, halves[-1]]
    return doses - below[place], doses + above[place]


def _counts(part: Group, points: pd.DataFrame, target: Target) -> dict[str, list[str]]:
    """Means over any imputations. A saved result has no rows to count."""
    if not isinstance(part, Fitted):
        return {}
    first, variables = part.analyses[0].study, {v.name: v for v in part.about.variables}
    ends = {}
    for name, values in points.items():
        codes = codes_of(variables[name], values) if variables else values.to_numpy(float)
        is_level = bool(variables and variables[name].levels)
        ends[name] = (codes, codes + 1) if is_level else _near(codes, first.values_of(name).std())
    counts = []
    for study in (analysis.study for analysis in part.analyses):
        own = {name: study.values_of(name) for name in ends}
        copies, events = study.copies, np.zeros(study.n)
        if (had := study.outcome.events(study, target)) is not None:
            events[study.with_outcome] = had
        for j in range(len(points)):
            inside = np.all([(own[k] >= v[0][j]) & (own[k] < v[1][j]) for k, v in ends.items()], 0)
            counts.append([copies @ inside, copies @ (events * inside)])
    people, events = np.reshape(counts, (-1, len(points), 2)).mean(0).T
    found = {"People": people} | ({} if had is None else {"Events": events})
    ranges = {
        _RANGE + f": {part.about.called(name)}" * bool(variables): [
            f"{low:.4g} to <{high:.4g}" for low, high in zip(*each, strict=True)
        ]
        for name, each in ends.items()
        if len(ends) <= _MOST_RANGES and not (variables and variables[name].levels)
    }
    return ranges | {name: [f"{count:,.0f}" for count in each] for name, each in found.items()}


def _contrasts(
    part: Group, one: Curves, target: Target, view: View
) -> Iterator[tuple[str, Curves, str]]:
    """The columns' names, curves and scales."""
    outcome, targets = part.about.outcome, one.targets
    yield "Difference", one, "difference"
    yield "Ratio", one, "ratio"
    if view.times is not None and view.times_for_ratios(outcome) is None:
        hazards = all_curves(part, outcome.main)
        for label in (k for k, v in outcome.main.each.items() if v.level == target.level):
            yield outcome.main.quantity, hazards.of_group(None, label), "ratio"
    elif (scale := outcome.contrast_scale(view.scale, targets)) not in ("difference", "ratio"):
        readings.link_of(one.groups[None], scale)  # which refuses one that does not suit
        yield readings.contrast_name(targets, scale), one, scale


def _against(about: About, reference: Any) -> str:
    if not isinstance(reference, Mapping):
        return f"the {EXTREMES[reference].noun}" if is_extreme(reference) else f"{reference:g}"
    return "; ".join(f"{about.called(name)} = {value:g}" for name, value in reference.items())


def _extreme_title(view: View) -> str:
    return f"{EXTREMES[view.reference].noun.capitalize()}, {TAKEN_AS_KNOWN}"


def _of_curve(part: Group, one: Curves, target: Target, view: View) -> pd.DataFrame:
    level, reference = readings.predict(one, view.doses, view.alpha), view.reference
    interval = f" ({view.confidence} CI)"
    cells = _counts(part, level.index.to_frame(index=False), target)
    cells[one.targets.quantity + interval] = with_intervals(level)
    if is_extreme(reference):
        reference = turning_point(one, part.sketch, reference, view.alpha).estimate
        cells[_extreme_title(view)] = [f"{reference:.4g}"] * len(level)
    pair = view.doses, reference
    own, against = readings.pairs(one.groups[None], *pair, "difference", True).doses.T
    same = own == against
    for name, curves, scale in _contrasts(part, one, target, view):
        try:
            table = readings.contrast(curves, pair, scale, view.alpha, marked=True)
        except InputError:
            if scale != "ratio" or view.scale == "ratio":
                raise
            continue  # means of either sign have no ratio
        null = int(scale != "difference")
        texts = with_intervals(table.assign(se=table["se"] * ~same), _RATIO_PLACES * null)
        title = f"{name} against {_against(part.about, view.reference)}{interval}"
        cells[title] = np.where(same, f"{null} (reference)", texts).tolist()
    return pd.DataFrame(cells, level.index)


def _note(result: Result, targets: Targets, view: View, table: Table) -> str:
    found = []
    if "People" in table:
        found.append(
            "Counts are unweighted, and of the people whose exposure is nearest to that value: "
            "within half the gap to the next."
        )
    if "Events" in table and any(each.time is not None for each in targets.each.values()):
        found.append("Events after the time of the estimate are not counted.")
    if view.scale == "hazard_ratio" and view.times_for_ratios(result.about.outcome) is not None:
        found.append(
            f"The {targets.hazard_ratio.lower()} compares −log(1 − risk) at the two values."
        )
    if is_extreme(view.reference):
        noun = EXTREMES[view.reference].noun
        found.append(f"The intervals do not allow for the {noun} having been estimated.")
    return " ".join(found)


def dose_table(whole: Result, view: View) -> Table:
    """`view` has its defaults filled in."""
    result = narrowed(whole, view.doses)
    about = result.about
    targets = about.outcome.targets(view.times, view.measure)
    curves, groups = all_curves(result, targets), dict[Hashable, pd.DataFrame]()
    with warning_once():
        for group, part in result.parts.items():
            with within(result.by, group):
                each = {
                    label: _of_curve(part, curves.of_group(group, label), target, view)
                    for label, target in targets.each.items()
                }
            groups[group] = outer_level(targets.axis, each)
    table = outer_level(result.by, groups).fillna("")
    if "time" in table.index.names[:-1] and np.size(view.times) == 1:  # which the heads name
        table = table.droplevel(table.index.names.index("time"))
    table = Table(table.rename_axis(index=about.called))
    table.attrs[FINGERPRINTS] = about.inputs
    table.attrs["note"] = _note(result, targets, view, table)
    if is_extreme(view.reference) and table[title := _extreme_title(view)].nunique() == 1:
        table.attrs["note"] += f" It is at {table.pop(title).iloc[0]}, and {TAKEN_AS_KNOWN}."
    return table
