"""What stands behind a `Fit`: a `Fitted`, or the `Saved` copy of one, or `Subgroups` of either.

The three have the same members, so `Fit` never asks which it holds.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxgps._errors import InputError, listing, within
from jaxgps._inference.curve import Curve
from jaxgps._outcomes.outcome import Targets
from jaxgps._results.curves import Curves, GroupCurves
from jaxgps._results.points import named_in
from jaxgps._results.saved import Group
from jaxgps._results.subgroups import Subgroups

Result = Group | Subgroups


def group_curves(
    part: Group, targets: Targets, curves: list[list[Curve]] | None = None
) -> GroupCurves:
    each = curves or part.curves(list(targets.each.values()))
    return GroupCurves(
        dict(zip(targets.each, each, strict=True)),
        part.complete_df,
        lambda: (part.support, part.gaps),
        lambda: part.breakpoints,
        lambda: part.region,
    )


def all_curves(result: Result, targets: Targets) -> Curves:
    groups = {}
    for group, part in result.parts.items():
        with within(result.by, group):
            groups[group] = group_curves(part, targets)
    return Curves(result.by, targets, groups)


def narrowed(result: Result, doses: Any, reference: Any = None) -> Result:
    """The curve in the variables that `doses` give. The others keep each row's own value."""
    about = result.about
    if not about.variables:
        return result
    names = named_in(doses, about)
    if isinstance(reference, Mapping | pd.DataFrame):
        more = [v.name for v in about.variables if v.name in reference and v.name not in names]
    else:
        more = [about.exposure] * (reference is not None and about.exposure not in names)
    if more:
        raise InputError(f"The reference gives {listing(more)}, so the first doses must too.")
    return result if len(names) == len(about.variables) else result.margin(names)
