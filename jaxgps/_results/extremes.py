"""`Fit.minimum` and `Fit.maximum`: which curves they search, and their use as a reference."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import pandas as pd

from jaxgps._errors import InputError, listing, one_of, warning_once, within
from jaxgps._inference.estimate import Title
from jaxgps._outcomes.outcome import Targets
from jaxgps._results import readings
from jaxgps._results.about import Sketch
from jaxgps._results.curves import Curves, GroupCurves
from jaxgps._results.points import labels_of
from jaxgps._results.result import Result, all_curves
from jaxgps._results.sections import held_values, section
from jaxgps._results.tables import inner_level, outer_level


class Extreme(NamedTuple):
    sign: int
    noun: str


EXTREMES = {"minimum": Extreme(1, "nadir"), "maximum": Extreme(-1, "peak")}
TAKEN_AS_KNOWN = "taken as known"  # what is said wherever one is the reference


class TurningPoint(NamedTuple):
    estimate: float
    se: float
    lower: float
    upper: float
    turns: bool  # whether that interval stops short of both ends of the doses searched


def is_extreme(reference: Any) -> bool:
    """Whether a reference names one, and not a dose."""
    return isinstance(reference, str) and bool(one_of("reference", reference, EXTREMES))


def refuse_in_several(reference: Any) -> None:
    if is_extreme(reference):
        raise InputError(
            f"A curve in several variables has a {reference} at each value of the others. Give "
            f"the reference a dose, which fit.{reference}(at=...) finds."
        )


def turning_point(one: Curves, sketch: Sketch, which: str, alpha: float) -> TurningPoint:
    """Of one curve of one group."""
    (group,), sign = one.groups.values(), EXTREMES[which].sign
    sign *= -1 if one.targets.complement else 1
    found = readings.extreme(group, None, sketch, sign, None, alpha).iloc[0]
    low, *_, high = readings.candidates(group, sketch, None)
    return TurningPoint(**found, turns=bool(low < found["lower"] and found["upper"] < high))


def against_extremes(
    result: Result, targets: Targets, which: str, alpha: float, read: Callable[..., pd.DataFrame]
) -> pd.DataFrame:
    """`read(curves, reference)` for each curve, with its own extreme for the reference."""
    if result.about.variables:
        refuse_in_several(which)
    curves, groups = all_curves(result, targets), {}
    for group, part in result.parts.items():
        each = {label: curves.of_group(group, label) for label in targets.each}
        with within(result.by, group), warning_once():
            tables = {
                label: read(one, turning_point(one, part.sketch, which, alpha).estimate)
                for label, one in each.items()
            }
        groups[group] = inner_level(targets.axis, tables)
    return outer_level(result.by, groups)


def _of_curves(own: GroupCurves, axis: Title, sketch: Sketch, *how: Any) -> pd.DataFrame:
    return inner_level(axis, {k: readings.extreme(own, k, sketch, *how) for k in own.each})


def _searched(result: Result, among: Any, at: Any) -> tuple[str, Any, Any]:
    """The exposure that is searched, its range, and the others' values. A dict may give all."""
    exposures, span = result.about.exposures, among
    if isinstance(among, Mapping):
        ranges = {
            k: v
            for k, v in among.items()
            if k in exposures and (isinstance(v, tuple) or len(exposures) == 1)
        }
        at = {k: v for k, v in among.items() if k not in ranges} | dict(at or {}) or None
        if len(ranges) > 1:
            raise InputError(
                f"Search one of {listing(ranges)} at a time. Give the others as lists."
            )
        for name, span in ranges.items():
            return name, span, at
        span = None
    if not (free := [name for name in exposures if not isinstance(at, Mapping) or name not in at]):
        raise InputError("Every exposure is held. Leave out the one whose best dose is wanted.")
    return free[0], span, at


def extremes(
    result: Result, targets: Targets, which: str, among: Any, at: Any, alpha: float
) -> pd.DataFrame:
    about = result.about
    about.refuse_needless(at)
    name, among, at = (
        _searched(result, among, at) if about.variables else (about.exposure, among, at)
    )
    if len(about.variables) > 2:  # the exposures that are not named keep their own values
        kept = tuple(v for v in about.exposures if v == name or v in (at or ()))
        result = result if kept == about.exposures else result.margin(kept)
    curves, groups = all_curves(result, targets), dict[Hashable, pd.DataFrame]()
    for group, own in curves.groups.items():
        part, how = result.parts[group], (EXTREMES[which].sign, among, alpha)
        with within(curves.by, group), warning_once():
            if (region := part.region) is None:
                groups[group] = _of_curves(own, targets.axis, part.sketch, *how)
                continue
            held, sketch = pd.DataFrame(held_values(region, name, at)), region.extents[name].sketch
            each = (section(own, name, point) for point in held.to_dict("records"))
            tables = [_of_curves(one, targets.axis, sketch, *how) for one in each]
        labels = (labels_of(region.extents[k].variable, v.to_numpy()) for k, v in held.items())
        groups[group] = pd.concat(tables, keys=list(zip(*labels, strict=True)), names=list(held))
    return outer_level(curves.by, groups)
