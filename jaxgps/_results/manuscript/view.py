"""How a paper reads a curve: at which doses, against which reference, and on which scale."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgps._errors import InputError, number_between
from jaxgps._numerics.points import as_points
from jaxgps._outcomes.outcome import Outcome
from jaxgps._results import summary
from jaxgps._results.extremes import is_extreme, refuse_in_several
from jaxgps._results.joint_readings import typical_points
from jaxgps._results.points import labels_of, named_in, read_points
from jaxgps._results.result import Result, narrowed
from jaxgps._results.sections import held_values

_MOST_CURVES = 7  # that a report draws from a grid of doses: as many as there are colours


class View(NamedTuple):
    """The options that `Fit.table` and `Fit.report` share."""

    doses: Any
    reference: Any
    scale: str | None
    times: Any
    measure: str | None
    alpha: float
    at: Any = None  # values of a curve's other variables, for the figures as for the table

    def times_for_ratios(self, outcome: Outcome) -> Any:
        """None for Cox's hazard ratios, unless a measure or a scale asks for risks."""
        of_risks = self.measure is not None or self.scale not in (None, "hazard_ratio")
        return self.times if of_risks else outcome.times_for_ratios(self.times)

    def one_time(self, outcome: Outcome) -> float | None:
        """For what takes only one: the last."""
        return None if (times := self.times_for_ratios(outcome)) is None else float(np.max(times))

    @property
    def confidence(self) -> str:
        return f"{100 * (1 - self.alpha):g}%"

    def of(self, result: Result) -> "View":
        """With the defaults filled in. Several variables' doses become a frame."""
        times = result.about.outcome.times_or_usual(self.times)
        compared = _of_several if result.about.variables else _of_one
        doses, at = _with_others(result, self.doses, self.at)
        doses, reference = compared(result, doses, self.reference)
        return self._replace(doses=doses, reference=reference, times=times, at=at)


def _largest(result: Result) -> Any:
    return max(result.parts.values(), key=lambda part: part.nobs)


def _with_others(result: Result, doses: Any, at: Any) -> tuple[Any, Any]:
    """The doses as a grid with `at`, and the other variables' values if a grid gives them all."""
    name, names = result.about.exposure, [each.name for each in result.about.variables]
    result.about.refuse_needless(at)
    if at is not None:
        if isinstance(doses, Mapping | pd.DataFrame):
            raise InputError("With at, give the doses as a list. Or leave at out.")
        region = _largest(result).region
        held_values(region, name, at)  # which refuses what a plot would
        each = region.extents.items()
        medians = {k: labels_of(v.variable, np.array([v.sketch.median])) for k, v in each}
        own = _supported(region.extents[name].sketch.typical, *result.support)
        doses = medians | {name: own if doses is None else doses} | dict(at)
    if not (isinstance(doses, Mapping) and names and set(names) <= set(doses)):
        return doses, None
    others = {k: doses[k] for k in names[1:]}
    few = math.prod(map(np.size, others.values())) <= _MOST_CURVES
    return doses, others if few or at is not None else None


def _supported(doses: np.ndarray, low: float, high: float) -> np.ndarray:
    """Those within the support, or if they are too few to compare, the others at its ends too."""
    inside = doses[(doses >= low) & (doses <= high)]
    return inside if len(inside) > 1 else np.unique(doses.clip(low, high)) if low < high else doses


def _of_one(result: Result, doses: Any, reference: Any) -> tuple[Any, Any]:
    sketch = _largest(result).sketch
    doses = _supported(sketch.typical, *result.support) if doses is None else doses
    if isinstance(reference, Mapping):
        reference = reference.get(result.about.exposure)
    if is_extreme(reference):
        return doses, reference
    return doses, number_between("reference", sketch.median if reference is None else reference)


def _of_several(result: Result, doses: Any, reference: Any) -> tuple[Any, Any]:
    about = result.about
    if doses is not None and (fewer := narrowed(result, doses)) is not result:
        if isinstance(doses, Mapping | pd.DataFrame) and len(named_in(doses, about)) == 1:
            doses = doses[fewer.about.exposure]
            return {fewer.about.exposure: doses}, _of_one(fewer, doses, reference)[1]
        return (_of_several if fewer.about.variables else _of_one)(fewer, doses, reference)
    refuse_in_several(reference)
    region = _largest(result).region
    given = read_points(region, typical_points(region) if doses is None else doses)
    points = pd.DataFrame(given.labels)
    if doses is None and (near := region.holds(as_points(given.values))).any():
        points = points[near]
    reference = {about.exposure: reference} if isinstance(reference, Real) else reference
    reference = summary.reference_point(result, region) | dict(reference or {})
    return points, {k: number_between("reference", v) for k, v in reference.items()}
