"""Survival curves at chosen doses."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxgps._errors import InputError
from jaxgps._results.drawing.bands import (
    Pen,
    name_the_band,
)
from jaxgps._results.drawing.style import (
    axes,
    legend,
    plain,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxgps._results.fit import Fit


def survival(
    fit: Fit,
    *,
    ax: Axes | None = None,
    doses: Any = None,
    times: Any = None,
    alpha: float = 0.05,
    label: str | None = None,
    color: Any = None,
) -> Axes:
    """The share free of the event over time had everyone had each dose, with pointwise bands.

    Args:
        doses: By default the exposure's 5th, 50th and 95th percentiles.
        times: By default round ones, while a twentieth of the rows are still followed.

    Returns:
        The matplotlib axes: `ax`, or new ones.

    Raises:
        InputError: The outcome is not a time to an event.

    Examples:
        >>> data = nhefs.assign(years=nhefs.yrdth.fillna(92) - 82)
        >>> fit = jaxgps.fit(data, "Surv(years, death) ~ change", "change ~ age", method="naive")
        >>> jaxgps.plots.survival(fit, doses=[-10, 0], times=[4, 8]).get_ylabel()
        'Survival'
    """
    result = fit._record
    sketches = [part.sketch for part in result.parts.values()]
    if not sketches[0].times:
        raise InputError("Survival curves need an outcome written as Surv(time, event).")
    if doses is None:
        doses = np.unique(
            [
                float(f"{v:.3g}")
                for v in np.median(
                    [[s.typical[0], np.median(s.typical), s.typical[-1]] for s in sketches], 0
                )
            ]
        )
    times = min((each.times for each in sketches), key=max) if times is None else times
    table = fit.predict(doses, times=times, measure="survival", alpha=alpha)
    ax, pen, about = axes(ax), Pen(color), result.about
    for key, part in table.groupby(level=list(range(table.index.nlevels - 1)), sort=False):
        values = key if isinstance(key, tuple) else [key]
        name = [
            about.group(title, f"{value:g}" if isinstance(value, float) else value)
            for title, value in zip(table.index.names, values, strict=False)
        ]
        part = part.set_axis(part.index.get_level_values("time")).sort_index()
        pen.line(ax, part, ", ".join(name if label is None else [label, *name]))
    name_the_band(ax, alpha, False)
    ax.set(
        xlabel=plain(about.time_label),
        ylabel="Survival",
        ylim=(max(ax.get_ylim()[0], 0), min(ax.get_ylim()[1], 1.005)),
    )
    legend(ax)
    return ax
