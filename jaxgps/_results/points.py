"""Reading the points at which a user asks about a curve in several variables."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgps._data.arguments import finite_numbers
from jaxgps._data.joint_basis import Variable
from jaxgps._data.table import Table
from jaxgps._errors import InputError, listing, warn
from jaxgps._numerics.points import as_points
from jaxgps._results.about import About
from jaxgps._results.region import Region
from jaxgps._results.tables import some_doses

MOST_POINTS = 250_000  # in a grid: 500 by 500, which is finer than any picture
_NAMED = 3  # points, in a warning


class Given(NamedTuple):
    """The values of the variables that a user named, point by point."""

    values: dict[str, np.ndarray]  # as the curve takes them
    labels: dict[str, np.ndarray]  # as the user gave them

    @property
    def index(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_arrays([*self.labels.values()], names=[*self.labels])


def _columns(doses: Any) -> Mapping[Any, Any] | None:
    """Of a dict or a frame."""
    if isinstance(doses, Mapping | pd.DataFrame):
        return doses
    if not hasattr(doses, "columns"):
        return None
    table = Table(doses)
    return {name: table.column(name) for name in table.names}


def named_in(doses: Any, about: About) -> tuple[str, ...]:
    """The curve's variables that are given, in its own order. Plain doses are the first's."""
    columns = _columns(doses)
    found = tuple(v.name for v in about.variables if columns is not None and v.name in columns)
    if found == (about.modifier,):
        raise InputError(
            f"That gives {about.modifier!r} and no dose. Give both, as in "
            f"{{{about.exposure!r}: [...], {about.modifier!r}: [...]}}."
        )
    return found or (about.exposure,)


def codes_of(variable: Variable, given: Any) -> np.ndarray:
    """Numbers as they are, and a category's labels as their places."""
    if not variable.levels:
        if (values := finite_numbers(given)) is None:
            raise InputError(f"{variable.name!r} needs one or more finite numbers, in a flat list.")
        return values
    labels = list(given) if np.ndim(given) else [given]
    if unknown := [each for each in labels if each not in variable.levels] or [None] * (not labels):
        raise InputError(
            f"{variable.name!r} has no category {unknown[0]!r}. Choose from "
            f"{listing(variable.levels)}."
        )
    return np.array([variable.levels.index(each) for each in labels], float)


def labels_of(variable: Variable, values: np.ndarray) -> np.ndarray:
    return np.array(variable.levels, object)[values.astype(int)] if variable.levels else values


def read_points(region: Region, doses: Any) -> Given:
    """A dict is a grid, whose last key varies fastest. A frame is read row by row."""
    variables = {name: extent.variable for name, extent in region.extents.items()}
    columns = {next(iter(variables)): doses} if (own := _columns(doses)) is None else own
    values = {
        name: codes_of(variables[name], columns[name]) for name in columns if name in variables
    }
    if not values:
        raise InputError(f"That names none of the curve's variables, {listing(variables)}.")
    if isinstance(doses, Mapping):
        if (count := math.prod(map(len, values.values()))) > MOST_POINTS:
            raise InputError(
                f"A dict is a grid of every combination, and this has {count:,} points, where the "
                f"most is {MOST_POINTS:,}. Use fewer values, or a frame with a row for each point."
            )
        grid = np.meshgrid(*values.values(), indexing="ij")
        values = {name: each.ravel() for name, each in zip(values, grid, strict=True)}
    return Given(values, {name: labels_of(variables[name], v) for name, v in values.items()})


def in_words(
    region: Region,
    point: Mapping[str, float],
    names: Any = None,
    called: Callable[[str], str] = str,
) -> str:
    def said(name: str) -> str:
        variable = region.extents[name].variable
        return variable.levels[int(point[name])] if variable.levels else f"{point[name]:.6g}"

    return ", ".join(f"{called(name)} = {said(name)}" for name in names or point)


def checked_points(region: Region, values: Mapping[str, np.ndarray], marked: bool) -> np.ndarray:
    """`marked` says that the caller shows the support itself."""
    points = as_points({name: values[name] for name in region.extents})
    inside = np.ones(len(points), bool)
    for name, extent in region.extents.items():
        (low, high, _), own = extent.observed, points[name]
        if (outside := (own < low) | (own > high)).any():
            warn(
                f"Values {some_doses(np.unique(own[outside]))} lie outside the observed range of "
                f"{name!r}, {low:g} to {high:g}. The curve is extrapolated there."
            )
        inside &= ~outside
    if not marked and len(lonely := points[inside & ~region.holds(points)]):
        some = "; ".join(in_words(region, each, region.extents) for each in lonely[:_NAMED])
        warn(
            f"{len(lonely):,} of {len(points):,} points lie outside the joint support, as at "
            f"{some}. Hardly anyone had, or could have had, those values together, so the curve "
            "there rests on the model. Keep to where fit.plot('contour') is not blank, or use "
            "fit.shift(), which needs far less overlap."
        )
    return points
