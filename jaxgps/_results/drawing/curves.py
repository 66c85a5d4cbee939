"""The dose-response curve, and survival curves at chosen doses."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxgps._errors import InputError, number_between, one_of, warning_once, within
from jaxgps._outcomes.outcome import Targets
from jaxgps._results import readings
from jaxgps._results.about import Sketch
from jaxgps._results.curves import Curves
from jaxgps._results.drawing.style import (
    COLOURS,
    GREY,
    axes,
    legend,
    plain,
    plain_logarithms,
    shade_unsupported,
)
from jaxgps._results.points import codes_of, in_words
from jaxgps._results.result import Result, all_curves
from jaxgps._results.sections import held_values, section

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

    from jaxgps._results.fit import Fit

_CURVE, _BAND = "jaxgps-curve", "jaxgps-band"  # marks on what was drawn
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
_DOSES = 100  # along a curve
_STRIP = 0.12  # of the height, for the doses' histogram


def _drawn(ax: Axes, mark: str) -> list[Artist]:
    return [each for each in ax.get_children() if each.get_gid() == mark]


def _line(ax: Axes, table: pd.DataFrame, label: str) -> str:
    """A curve and its band, under a colour and a label that no other on the axes has."""
    earlier = [each.get_label() for each in _drawn(ax, _CURVE)]
    label = plain(label).lstrip("_")  # or a legend would skip it
    label += f" ({len(earlier) + 1})" * (label in earlier)
    colour = COLOURS[len(earlier) % len(COLOURS)]
    dashes = ("-", "--", ":")[len(earlier) // len(COLOURS) % 3]
    ax.plot(table.index, table["estimate"], dashes, color=colour, label=label, gid=_CURVE)
    ax.fill_between(
        table.index, table["lower"], table["upper"], color=colour, alpha=0.18, lw=0, gid=_BAND
    )
    return colour


def _key(ax: Axes, name: str, colour: str, alpha: float) -> None:
    """A legend's entry for shaded areas, which stands for those of every curve."""
    handles, labels = ax.get_legend_handles_labels()
    if name in labels:
        handles[labels.index(name)].set(color=colour)
    else:
        ax.fill([], [], color=colour, alpha=alpha, lw=0, label=name)


def _name_the_band(ax: Axes, alpha: float, simultaneous: bool) -> None:
    name = f"{100 * (1 - alpha):g}% {'simultaneous' if simultaneous else 'pointwise'} band"
    _key(ax, name, COLOURS[0] if len(_drawn(ax, _CURVE)) == 1 else GREY, 0.18)


def _histogram(ax: Axes, sketch: Sketch, span: tuple[float, float], colour: str) -> None:
    """Its height is a share of the axes', so it has no part in the scale."""
    inside = np.flatnonzero((sketch.edges[1:] > span[0]) & (sketch.edges[:-1] < span[1]))
    if len(inside):
        ax.stairs(
            _STRIP * sketch.counts[inside],
            sketch.edges[inside[0] : inside[-1] + 2].clip(*span),
            fill=True,
            color=colour,
            alpha=0.4,
            lw=0,
            zorder=0.5,
            transform=ax.get_xaxis_transform(),
        )
        _key(ax, "Observed doses", GREY, 0.4)


def _frame(ax: Axes, logged: bool, bounds: tuple[float, float], null: float | None) -> None:
    """Leave room for the histogram, as far as the outcome's bounds allow."""
    shapes = [each for each in ax.collections if each.get_gid() == _BAND]
    corners = np.vstack([path.vertices for each in shapes for path in each.get_paths()])
    heights = np.append(corners[:, 1], [] if null is None else null)
    low, high = (np.log if logged else np.asarray)([heights.min(), heights.max()])
    span = (high - low) or 1.0
    ends = np.array([low - 1.5 * _STRIP * span, high + 0.08 * span])
    if logged:
        ax.set(yscale="log", ylim=np.exp(ends))
        plain_logarithms(ax.yaxis, *np.exp(ends))
    else:
        ax.set_ylim(*ends.clip(min(bounds[0], low), max(bounds[1], high)))


def _quantity(exposure: str, targets: Targets, scale: str | None, reference: float | None) -> str:
    name = targets.quantity
    if reference is None:
        return name
    kinds = {"difference": "Difference in", "ratio": "Ratio of", "odds_ratio": "Odds ratio for"}
    name = name if targets.relative else f"{kinds[str(scale)]} {name[0].lower()}{name[1:]}"
    return f"{name}\n(against {exposure} = {reference:.4g})"


def _label(
    result: Result, targets: Targets, key: tuple[Hashable, Hashable], label: str | None, held: str
) -> str:
    parts = [] if label is None else [label]
    parts += [] if result.by is None else [f"{result.by} = {key[0]}"]
    parts += [targets.legend.format(key[1])] if targets.legend else []
    parts += [held] if held else []
    return ", ".join(parts) or result.about.method.replace("_", " ").capitalize() + " estimate"


def _along(result: Result, exposure: str | None, doses: Any, at: Any) -> tuple[str, Any, Any]:
    """The exposure along the axis, its doses, and the others' values. A dict may give both."""
    about = result.about
    name = one_of("exposure", exposure or about.exposure, about.exposures)
    if not about.variables and at is not None:
        raise InputError("at applies to a curve in several variables. Leave it out.")
    if about.variables and isinstance(doses, Mapping):
        return name, doses.get(name), at or {k: v for k, v in doses.items() if k != name} or None
    return name, doses, at


def _sections(one: Curves, name: str, at: Any, doses: Any) -> Iterator[tuple[str, Curves, Any]]:
    """Each curve in that exposure: where it is held, in words; itself; and its supported doses."""
    (group,) = one.groups.values()
    if (region := group.region()) is None:
        yield "", one, doses
        return
    doses = codes_of(region.extents[name].variable, doses)
    for point in held_values(region, name, at):
        own = section(group, name, point)
        low, high = own.support()[0]
        held = (
            in_words(region, point, at or point)
            if at or len(point) == 1
            else "Others at their medians"
        )
        if len(inside := doses[(doses >= low) & (doses <= high)]):
            yield held, replace(one, groups={None: own}), inside


def curve(
    fit: Fit,
    *,
    ax: Axes | None = None,
    doses: Any = None,
    alpha: float = 0.05,
    simultaneous: bool = True,
    reference: Any = None,
    scale: str | None = None,
    label: str | None = None,
    times: Any = None,
    measure: str | None = None,
    at: Any = None,
    exposure: str | None = None,
) -> Axes:
    """The dose-response curve and its band, above the exposure's distribution.

    Each subgroup, category or time has a curve. Doses outside `fit.support` are hatched, and a heap
    at zero is a point of its own.

    Args:
        doses: By default they span the central 98% of the exposure.
        simultaneous: Whether the band covers the whole curve at once, or each dose by itself.
        reference: Draw the contrast with this dose instead. A `scale` alone takes the median.
        scale: As in `Fit.contrast`. Ratios get a log axis.
        label: For the legend.
        times: With `measure`, as in `Fit.predict`. Without them Cox's model draws its hazard ratio,
            and a flexible fit the risk by the time in its summary.
        at: With several variables, the others' values, such as {"age": [40, 60]}. One other takes
            a few by default, and more take their medians. Curves end with the joint support.
        exposure: Which of several runs along the axis. By default the first.

    Returns:
        The matplotlib axes: `ax`, or new ones.

    Raises:
        InputError: A dose, time or scale does not suit the fit.

    Examples:
        >>> fit = jaxgps.fit(nhefs, "gain ~ s(change)", "change ~ sex + age + wt71")
        >>> jaxgps.plots.curve(fit).get_ylabel()
        'Mean gain'
    """
    result, outcome = fit._record, fit._record.about.outcome
    name, doses, at = _along(result, exposure, doses, at)
    sketches = {
        group: part.sketch if part.region is None else part.region.extents[name].sketch
        for group, part in result.parts.items()
    }
    targets = outcome.targets(outcome.times_or_usual(times, measure is not None), measure, False)
    if reference is not None or scale is not None or targets.relative:
        scale = outcome.contrast_scale(scale, targets)
        middle = np.median([each.median for each in sketches.values()])
        reference = reference.get(name) if isinstance(reference, Mapping) else reference
        reference = number_between("reference", middle if reference is None else reference)
    tables = {}
    with warning_once():
        curves = all_curves(result, targets)
        for group, level in itertools.product(sketches, targets.each):
            grid = sketches[group].grid(_DOSES) if doses is None else doses
            if doses is None and reference is not None and grid[-_DOSES] < reference < grid[-1]:
                grid = np.append(grid, reference)  # where the band closes
            for held, one, own in _sections(curves.of_group(group, level), name, at, grid):
                with within(result.by, group):
                    if reference is None:
                        table = readings.predict(one, own, alpha, "normal", simultaneous, True)
                    else:
                        how = str(scale), alpha, "normal", simultaneous, True
                        table = readings.contrast(one, (own, reference), *how).droplevel(1)
                tables[group, level, held] = table.sort_index()
    if not tables:
        raise InputError("Hardly any row lies near those values. Use others, nearer the data.")
    ax, shown = axes(ax), set()
    ends = [each.index[[0, -1]] for each in tables.values()]
    whole = np.min(ends), np.max(ends)
    first = not _drawn(ax, _CURVE)
    for (group, level, held), table in tables.items():
        share = sketches[group].zero_share
        apart = share is not None and table.index[0] == 0 < table.index[-1]
        rest = table[table.index > 0] if apart else table
        colour = _line(ax, rest, _label(result, targets, (group, level), label, held))
        if apart:
            zero, named = table.iloc[0], first and len(tables) == 1
            ax.vlines(0, zero["lower"], zero["upper"], color=colour, gid=_BAND)
            ax.plot(
                0,
                zero["estimate"],
                "o",
                color=colour,
                label=f"No dose ({share:.0%} of rows)" * named,
            )
        if group not in shown:
            shown.add(group)
            own = len(tables) == len(sketches) > 1
            span = (rest.index[0], rest.index[-1]) if not held else whole
            _histogram(ax, sketches[group], span, colour if own else GREY)
    if not result.about.variables:
        shade_unsupported(ax.axvspan, (result.support, result.gaps), whole)
    _name_the_band(ax, alpha, simultaneous)
    null = None if reference is None else float(scale != "difference")
    if null is not None:
        ax.axhline(null, color=GREY, lw=0.8, zorder=0.6)
    bounds = next(iter(curves.groups.values())).first.link.outcome_range
    _frame(ax, null == 1, bounds if null is None else (-np.inf, np.inf), null)
    ax.set(
        xlabel=plain(name),
        ylabel=plain(_quantity(name, targets, scale, reference)),
    )
    legend(ax)
    return ax


def survival(
    fit: Fit,
    *,
    ax: Axes | None = None,
    doses: Any = None,
    times: Any = None,
    alpha: float = 0.05,
    label: str | None = None,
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
    ax = axes(ax)
    for key, part in table.groupby(level=list(range(table.index.nlevels - 1)), sort=False):
        *group, dose = key if isinstance(key, tuple) else [key]
        name = [*([] if label is None else [label]), *(f"{result.by} = {each}" for each in group)]
        part = part.set_axis(part.index.get_level_values("time")).sort_index()
        _line(ax, part, ", ".join([*name, f"{result.about.exposure} = {dose:g}"]))
    _name_the_band(ax, alpha, False)
    ax.set(
        xlabel="Time",
        ylabel="Survival",
        ylim=(max(ax.get_ylim()[0], 0), min(ax.get_ylim()[1], 1.005)),
    )
    legend(ax)
    return ax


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
    ax, (kind,), (moved,) = axes(ax), rules, lists
    for group, level in itertools.product(result.parts, targets.each):
        own = table if result.by is None else table.xs(group, level=0)
        own = own if targets.axis is None else own.xs(level, level=targets.axis)
        _line(ax, own.sort_index(), _label(result, targets, (group, level), label, ""))
    _name_the_band(ax, alpha, False)
    if scale != "mean":
        ax.axhline(float(scale == "ratio"), color=GREY, lw=0.8, zorder=0.6)
    quantity = targets.quantity[0].lower() + targets.quantity[1:]
    ax.set(
        xlabel=plain(_POLICIES[kind].format(moved or " and ".join(result.about.exposures))),
        ylabel=plain(_UNDER_A_POLICY[scale or "difference"].format(quantity)),
    )
    legend(ax)
    return ax


def _lists_in(given: Any) -> list[str]:
    """The exposures that it names, or one blank."""
    return list(given) if isinstance(given, Mapping) else [""]
