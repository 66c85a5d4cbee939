"""A curve in several variables, as one in a single variable with the others held at given values.

Whatever reads a curve of one dose can then read it.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxgps._errors import InputError, listing
from jaxgps._inference.curve import Basis, Curve, Means
from jaxgps._numerics.links import Link
from jaxgps._numerics.points import as_points
from jaxgps._results.curves import GroupCurves
from jaxgps._results.points import read_points
from jaxgps._results.region import Region

_TRIED = 257  # doses, among which a section's support is found
_MOST_SECTIONS = 1000


@dataclass(frozen=True)
class _Along:
    whole: Basis
    exposure: str  # the variable that varies
    held: Mapping[str, float]  # every variable, in order

    def points(self, doses: np.ndarray) -> np.ndarray:
        return as_points({**self.held, self.exposure: doses})

    def at(self, doses: np.ndarray) -> np.ndarray:
        return self.whole.at(self.points(doses))


@dataclass(frozen=True)
class _Section(Curve):
    whole: Curve
    along: _Along

    @property
    def doses_at_once(self) -> int:
        return self.whole.doses_at_once

    def for_errors_on(self, link: Link) -> Curve:
        return replace(self, whole=self.whole.for_errors_on(link))

    def for_extremes(self) -> Curve:
        return replace(self, whole=self.whole.for_extremes())

    def means(self, doses: np.ndarray) -> Means:
        return self.whole.means(self.along.points(doses))


def section(group: GroupCurves, name: str, held: Mapping[str, float]) -> GroupCurves:
    """Its support runs from the first to the last dose that the joint support holds."""
    region = group.region()
    assert region is not None
    point, observed = dict.fromkeys(region.extents, 0.0) | dict(held), region.extents[name].observed

    def of(curve: Curve) -> Curve:
        along = _Along(curve.terms.basis, name, point)
        terms = replace(curve.terms, basis=along, observed=observed)
        return _Section(terms, curve.link, curve.shift, curve.resampled, curve, along)

    doses = np.linspace(observed.low, observed.high, _TRIED)
    inside = doses[region.holds(as_points(point | {name: doses}))]
    ends = (float(inside[0]), float(inside[-1])) if len(inside) else (np.inf, -np.inf)
    each: dict[Hashable, list[Curve]] = {k: list(map(of, v)) for k, v in group.each.items()}
    return GroupCurves(each, group.df, lambda: (ends, ()), lambda: ())


def held_values(region: Region, name: str, given: Any) -> list[dict[str, float]]:
    """For each section in this variable, the values of the others.

    By default one other variable takes a few, and several take their medians.
    """
    others = {k: extent for k, extent in region.extents.items() if k != name}
    if given is None:
        given = {k: v.shown for k, v in others.items()} if len(others) == 1 else {}
        values = given
    elif not isinstance(given, Mapping) or not given or not set(given) <= set(others):
        raise InputError(f"at must be a dict with values for {listing(others)}; got {given!r}.")
    else:
        values = read_points(region, given).values
    if (count := max(map(len, values.values()), default=1)) > _MOST_SECTIONS:
        raise InputError(f"That asks for {count:,} curves. Use at most {_MOST_SECTIONS:,}.")
    usual = {k: extent.sketch.median for k, extent in others.items()}
    return [usual | {k: float(v[j]) for k, v in values.items()} for j in range(count)]
