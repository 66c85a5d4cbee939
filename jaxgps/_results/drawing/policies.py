"""The effect of a policy, against its limit or its size."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from jaxgps._errors import InputError
from jaxgps._results.about import in_a_list
from jaxgps._results.drawing.bands import (
    Pen,
    curve_label,
    name_the_band,
)
from jaxgps._results.drawing.style import (
    GREY,
    axes,
    legend,
    plain,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxgps._results.fit import Fit

_POLICIES = {
    "delta": "Added to {}",
    "factor": "Factor on {}",
    "at_most": "Upper limit on {}",
    "at_least": "Lower limit on {}",
}
_UNDER_A_POLICY = {
    "difference": "Change in {}",
    "ratio": "Ratio of {}, against now",
    "attributable": "Attributable fraction of {}",
    "mean": "Under the policy: {}",
}


def shift(
    fit: Fit,
    *,
    ax: Axes | None = None,
    delta: Any = None,
    factor: Any = None,
    at_most: Any = None,
    at_least: Any = None,
    scale: str | None = None,
    times: Any = None,
    measure: str | None = None,
    alpha: float = 0.05,
    label: str | None = None,
    color: Any = None,
) -> Axes:
    """`Fit.shift` against a list of limits, deltas or factors, with pointwise intervals.

    Returns:
        The matplotlib axes: `ax`, or new ones.

    Raises:
        InputError: As for `Fit.shift`, or not exactly one list was given.

    Examples:
        >>> fit = jaxgps.fit(nhefs, "gain ~ s(change)", "change ~ sex + age + wt71")
        >>> jaxgps.plots.shift(fit, at_most=[0, 5, 10]).get_xlabel()
        'Upper limit on change'
    """
    result, outcome = fit._record, fit._record.about.outcome
    rules = {"delta": delta, "factor": factor, "at_most": at_most, "at_least": at_least}
    rules = {name: values for name, values in rules.items() if values is not None}
    if len(rules) != 1 or len(lists := _lists_in(*rules.values())) != 1:
        raise InputError("Give one list to plot against, as in at_most=[8, 9, 10].")
    targets = outcome.targets(times := outcome.times_or_usual(times), measure)
    table = fit.shift(**rules, scale=scale, times=times, measure=measure, alpha=alpha)
    ax, pen, (kind,), (moved,) = axes(ax), Pen(color), rules, lists
    doses = in_a_list(map(result.about.called, [moved] if moved else result.about.exposures))
    for group, level in itertools.product(result.parts, targets.each):
        own = table if result.by is None else table.xs(group, level=0)
        own = own if targets.axis is None else own.xs(level, level=targets.axis)
        pen.line(ax, own.sort_index(), curve_label(result, targets, (group, level), label, ""))
    name_the_band(ax, alpha, False)
    if scale != "mean":
        ax.axhline(float(scale == "ratio"), color=GREY, lw=0.8, zorder=0.6)
    quantity = targets.quantity[0].lower() + targets.quantity[1:]
    ax.set(
        xlabel=plain(_POLICIES[kind].format(doses)),
        ylabel=plain(_UNDER_A_POLICY[scale or "difference"].format(quantity)),
    )
    legend(ax)
    return ax


def _lists_in(given: Any) -> list[str]:
    """The exposures that it names, or one blank."""
    return list(given) if isinstance(given, Mapping) else [""]
