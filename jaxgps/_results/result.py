"""What stands behind a `Fit`: a `Fitted`, or the `Saved` copy of one, or `Subgroups` of either.

The three have the same members, so `Fit` never asks which it holds.
"""

from __future__ import annotations

from jaxgps._errors import within
from jaxgps._inference.curve import Curve
from jaxgps._outcomes.outcome import Targets
from jaxgps._results.curves import Curves, GroupCurves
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
    )


def all_curves(result: Result, targets: Targets) -> Curves:
    groups = {}
    for group, part in result.parts.items():
        with within(result.by, group):
            groups[group] = group_curves(part, targets)
    return Curves(result.by, targets, groups)
