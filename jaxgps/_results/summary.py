"""The tables and remarks in a fit's summary."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import pandas as pd

from jaxgps._errors import InputError, listing, noting
from jaxgps._outcomes.outcome import MAIN, Target, Targets
from jaxgps._results import readings
from jaxgps._results.joint_readings import typical_points
from jaxgps._results.points import checked_points, read_points
from jaxgps._results.region import Region
from jaxgps._results.result import Result, all_curves
from jaxgps._results.tables import outer_level
from jaxgps._runtime.blocks import Tree

if TYPE_CHECKING:
    from jaxgps._results.fit import Fit


def tests_caption(result: Result) -> str:
    linear = result.about.outcome.model.scale.linear
    return "Tests of its shape" + ", on the scale of the link" * (not linear)


def tests(result: Result, target: Target = MAIN) -> pd.DataFrame:
    """Those that the fit allows."""
    found = {}
    several = result.by is not None or bool(result.about.variables)
    for hypothesis in ["flat", "linear"] * result.about.curved + ["parallel"] * several:
        try:
            test = result.test(hypothesis, target)
        except InputError:
            continue
        cells = {"statistic": test.statistic, "df": test.df, "F": test.f_statistic}
        cells |= {"denominator df": test.df_denominator, "pvalue": test.pvalue}
        found[test.hypothesis] = {name: value for name, value in cells.items() if value is not None}
    return pd.DataFrame.from_dict(found, "index")


def reference_point(result: Result, region: Region) -> dict[str, float]:
    return {name: region.extents[name].sketch.median for name in result.about.exposures}


def _at_typical_doses(
    result: Result, targets: Targets, alpha: float, interval: str
) -> pd.DataFrame:
    curves, found = all_curves(result, targets), {}
    for group, part in result.parts.items():
        own, usual = curves.of_group(group), cast(Tree, part.sketch)
        typical, median = usual.typical, usual.median
        if part.region is not None:
            typical, median = typical_points(part.region), reference_point(result, part.region)
        if targets.relative:
            found[group] = readings.contrast(
                own, (typical, median), "ratio", alpha, interval, marked=True
            )
        else:
            found[group] = readings.predict(own, typical, alpha, interval, marked=True)
    return outer_level(result.by, found)


def readable_terms(fit: Fit, alpha: float, interval: str) -> pd.DataFrame:
    table = fit.to_frame(alpha, interval=interval)
    hidden = {name for part in fit._record.parts.values() for name in part.about.unreadable}
    table = table[~table.index.get_level_values(-1).isin(hidden)]
    return table.rename_axis([*table.index.names[:-1], None])


def tables(fit: Fit, alpha: float, interval: str) -> dict[str, pd.DataFrame]:
    """A spline's coefficients mean nothing one by one, so a curve is shown at a few doses."""
    result, about, found = (
        fit._record,
        fit._record.about,
        {"": readable_terms(fit, alpha, interval)},
    )
    with noting(silent=True):  # printing a result is no occasion for warnings
        for caption, targets in about.outcome.in_summary(about.curved).items():
            found[caption] = _at_typical_doses(result, targets, alpha, interval)
        if about.quick_tests:
            found[tests_caption(result)] = tests(result)
    return {k: v.rename_axis(index=about.called) for k, v in found.items() if len(v)}


def unsupported(result: Result) -> list[str]:
    """A remark if the curve is shown at doses that `predict` would warn of."""
    about, doses = result.about, set()
    for part in result.parts.values() if about.outcome.in_summary(about.curved) else ():
        if part.region is not None:
            points = checked_points(
                part.region, read_points(part.region, typical_points(part.region)).values, True
            )
            if not part.region.holds(points).all():
                return [
                    "Some points lie outside the joint support, where the curve rests on the model."
                ]
            continue
        (low, high), typical = part.support, part.sketch.typical
        doses |= set(typical[(typical < low) | (typical > high)].tolist())
    if not doses:
        return []
    return [
        f"Doses {listing(float(f'{dose:.6g}') for dose in sorted(doses))} lie outside the support, "
        "so the curve there rests on the model."
    ]
