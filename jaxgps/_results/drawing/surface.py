"""The contour map of a curve in two variables."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxgps._errors import InputError, listing, noting, number_between, one_of
from jaxgps._numerics.points import as_points, columns_of
from jaxgps._results import readings
from jaxgps._results.drawing.style import axes, plain
from jaxgps._results.result import all_curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxgps._results.fit import Fit

_NODES, _LEVELS = 70, 12


def contour(
    fit: Fit,
    *,
    ax: Axes | None = None,
    variables: tuple[str, str] | None = None,
    reference: float | None = None,
    scale: str | None = None,
    times: Any = None,
    measure: str | None = None,
    category: Any = None,
    cmap: Any = None,
) -> Axes:
    """A map of the curve over two variables. It is blank outside their joint support.

    Args:
        variables: Which two, along the x and y axes. By default the first two. Any others are held
            at their medians.
        reference: Map the contrast with this value of the first, at the same value of the second.
        scale: As in `Fit.contrast`, like `times` and `measure`.
        category: Which to map, if the outcome has several categories or causes.
        cmap: A matplotlib colour map.

    Returns:
        The matplotlib axes: `ax`, or new ones.

    Raises:
        InputError: The curve does not have two numeric variables, or the fit has subgroups.

    Examples:
        >>> fit = jaxgps.fit(nhefs, "gain ~ s(change, age)", "change ~ sex + age + wt71")
        >>> jaxgps.plots.contour(fit).get_ylabel()
        'age'
    """
    result, outcome = fit._record, fit._record.about.outcome
    numeric = [each.name for each in result.about.variables if not each.levels]
    if len(numeric) < 2:
        raise InputError("A contour map needs two numeric variables, as in s(t, age). Use plot().")
    if result.by is not None:
        raise InputError(f"A map is of one group. Take one of fit.groups: {listing(result.parts)}.")
    names = [one_of("variables", each, numeric) for each in variables or numeric[:2]]
    if len(set(names)) != 2 or len(names) != 2:
        raise InputError(f"variables must name two of {listing(numeric)}.")
    (x, y), region = names, result.parts[None].region
    assert region is not None
    targets = outcome.targets(outcome.times_or_usual(times, measure is not None), measure, False)
    label = outcome.only(targets, category)
    sketches = {name: extent.sketch for name, extent in region.extents.items()}
    across, up = (np.linspace(*sketches[name].span, _NODES) for name in names)
    grid = as_points({k: v.median for k, v in sketches.items()} | {x: across, y: up[:, None]})
    if not (inside := region.holds(grid)).any():
        raise InputError("Hardly any row has the other exposures' medians. Use fit.shift().")
    curves, quantity = all_curves(result, targets).of_group(None, label), targets.quantity
    points, heights = pd.DataFrame(columns_of(grid[inside])), np.full(grid.shape, np.nan)
    against = reference is not None or scale is not None or targets.relative
    with noting():
        if against:
            scale = outcome.contrast_scale(scale, targets)
            usual = number_between(
                "reference", sketches[x].median if reference is None else reference
            )
            table = readings.contrast(curves, (points, {x: usual}), scale, 0.05, marked=True)
            kind = readings.contrast_name(targets, scale)
            quantity = f"{kind}\nagainst {result.about.called(x)} = {usual:.4g}"
        else:
            table = readings.predict(curves, points, 0.05, marked=True)
    heights[inside], ax = table["estimate"], axes(ax, 4.6)
    colours: dict[str, Any] = {"cmap": cmap or "viridis"}
    if against:
        from matplotlib.colors import CenteredNorm

        colours = {"cmap": cmap or "RdBu_r", "norm": CenteredNorm(float(scale != "difference"))}
    filled = ax.contourf(across, up, heights, _LEVELS, **colours)
    ax.contour(filled, colors="white", linewidths=0.4, linestyles="solid")
    ax.figure.colorbar(
        filled, ax=ax, label=plain(quantity + targets.mention.format(label) * bool(targets.legend))
    )
    ax.set(xlabel=plain(result.about.called(x)), ylabel=plain(result.about.called(y)))
    ax.set_title("Blank where hardly anyone had those values together", fontsize="small")
    return ax
