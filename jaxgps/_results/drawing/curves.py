"""The dose-response curve."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgps._errors import InputError, number_between, one_of, warning_once, within
from jaxgps._outcomes.outcome import Targets
from jaxgps._results import readings
from jaxgps._results.about import About, Sketch
from jaxgps._results.curves import Curves
from jaxgps._results.drawing.bands import (
    BAND,
    CURVE,
    Pen,
    curve_label,
    drawn,
    frame,
    histogram,
    name_the_band,
)
from jaxgps._results.drawing.over_time import survival as survival  # where pickles look for it
from jaxgps._results.drawing.style import (
    GREY,
    add_room_above,
    axes,
    legend,
    plain,
    shade_unsupported,
    wrapped,
)
from jaxgps._results.extremes import EXTREMES, TAKEN_AS_KNOWN, is_extreme, turning_point
from jaxgps._results.manuscript.table import p_value
from jaxgps._results.points import codes_of, in_words
from jaxgps._results.result import Result, all_curves
from jaxgps._results.sections import held_values, section

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxgps._results.fit import Fit

_DOSES = 100  # along a curve
_TESTS = "jaxgps-tests"  # the mark on their text
_TESTED = {"flat": "association", "linear": "nonlinearity"}
_CONTRASTS = {"difference": "Difference in", "ratio": "Ratio of", "odds_ratio": "Odds ratio for"}


class _Line(NamedTuple):
    group: Hashable
    level: Hashable  # the target's label
    held: str  # the other variables' values, in words
    table: pd.DataFrame
    reference: float | None


def _quantity(about: About, name: str, targets: Targets, scale: str, against: str) -> str:
    """Of a contrast."""
    quantity = readings.contrast_name(targets, scale)
    if scale in _CONTRASTS and not targets.relative:
        quantity = f"{_CONTRASTS[scale]} {targets.quantity[0].lower()}{targets.quantity[1:]}"
    named = against[0].isalpha() or about.called(name) != name  # a label would make it too long
    return f"{quantity}\n(against {against if named else f'{name} = {against}'})"


def _against(reference: Any, lines: list[_Line]) -> str:
    if not is_extreme(reference):
        return f"{reference:.4g}"
    noun = EXTREMES[reference].noun
    where = f"the {noun}, {lines[0].reference:.3g}" if len(lines) == 1 else f"each curve's {noun}"
    return f"{where}, {TAKEN_AS_KNOWN}"


def _print_tests(ax: Axes, fit: Fit, times: Any, asked: bool) -> None:
    """Above the curve. Unless `asked` for, those that the fit does not allow are left out."""
    about, found = fit._record.about, []
    times = about.outcome.times_for_ratios(times)
    for hypothesis, name in [*_TESTED.items()][: 1 + about.curved]:
        try:
            found.append(f"P for {name} {p_value(fit.test(hypothesis, times=times).pvalue)}")
        except InputError:
            if asked:
                raise
    if found:
        place: dict[str, Any] = {"transform": ax.transAxes, "ha": "center", "va": "top"}
        ax.text(0.5, 0.99, "\n".join(found), fontsize="small", gid=_TESTS, **place)
        add_room_above(ax, 0.07)


def _along(result: Result, exposure: str | None, doses: Any, at: Any) -> tuple[str, Any, Any]:
    """The exposure along the axis, its doses, and the others' values. A dict may give both."""
    about = result.about
    name = one_of("exposure", exposure or about.exposure, about.exposures)
    about.refuse_needless(at)
    if about.variables and isinstance(doses, Mapping):
        return name, doses.get(name), at or {k: v for k, v in doses.items() if k != name} or None
    return name, doses, at


def _sections(
    about: About, one: Curves, name: str, at: Any, doses: Any
) -> Iterator[tuple[str, Curves, Any]]:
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
            in_words(region, point, at or point, about.called)
            if at or len(point) == 1
            else "Others at their medians"
        )
        if len(inside := doses[(doses >= low) & (doses <= high)]):
            yield held, replace(one, groups={None: own}), inside


def _with_reference(grid: np.ndarray, reference: float) -> np.ndarray:
    """So that the band closes there."""
    return np.append(grid, reference) if grid[-_DOSES:].min() < reference < grid.max() else grid


def _draw(
    ax: Axes, pen: Pen, lines: list[_Line], labels: list[str], sketches: dict[Hashable, Sketch]
) -> tuple[float, float]:
    """It returns the doses that they span."""
    ends = [each.table.index[[0, -1]] for each in lines]
    whole, first, shown = (np.min(ends), np.max(ends)), not drawn(ax, CURVE), set()
    for (group, _, held, table, _), label in zip(lines, labels, strict=True):
        share = sketches[group].zero_share
        apart = share is not None and table.index[0] == 0 < table.index[-1]
        rest = table[table.index > 0] if apart else table
        colour = pen.line(ax, rest, label)
        if apart:
            zero, name = table.iloc[0], f"No dose ({share:.0%} of rows)"
            ax.vlines(0, zero["lower"], zero["upper"], color=colour, gid=BAND)
            ax.plot(
                0, zero["estimate"], "o", color=colour, label=name * (first and len(lines) == 1)
            )
        if group not in shown:
            shown.add(group)
            span = whole if held else (rest.index[0], rest.index[-1])
            histogram(
                ax, sketches[group], span, colour if len(lines) == len(sketches) > 1 else GREY
            )
    return whole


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
    pvalues: bool | None = None,
    color: Any = None,
    linestyle: Any = None,
    linewidth: float | None = None,
) -> Axes:
    """The dose-response curve and its band, above the exposure's distribution.

    Each subgroup, category or time has a curve. Doses outside `fit.support` are hatched, and a heap
    at zero is a point of its own.

    Args:
        doses: By default they span the central 98% of the exposure.
        simultaneous: Whether the band covers the whole curve at once, or each dose by itself.
        reference: Draw the contrast with this dose instead. A `scale` alone takes the median.
            "minimum" is each curve's nadir, which the band takes as known; "maximum" is its peak.
        scale: As in `Fit.contrast`. Ratios get a log axis.
        label: For the legend.
        times: With `measure`, as in `Fit.predict`. Without them Cox's model draws its hazard ratio,
            and a flexible fit the risk by the time in its summary.
        at: With several variables, the others' values, such as {"age": [40, 60]}. One other takes
            a few by default, and more take their medians. Curves end with the joint support.
        exposure: Which of several runs along the axis. By default the first.
        pvalues: Whether to print those for association and nonlinearity. By default a contrast has
            them if it is alone on the axes, and the summary has them too.
        color: A matplotlib colour, or a list with one for each curve. It, `linestyle` and
            `linewidth` otherwise follow your matplotlib style.

    Returns:
        The matplotlib axes: `ax`, or new ones.

    Raises:
        InputError: A dose, time or scale does not suit the fit.

    Examples:
        >>> fit = jaxgps.fit(nhefs, "gain ~ s(change)", "change ~ sex + age + wt71")
        >>> jaxgps.plots.curve(fit).get_ylabel()
        'Mean gain'
    """
    result, about, outcome = fit._record, fit._record.about, fit._record.about.outcome
    name, doses, at = _along(result, exposure, doses, at)
    pen, lines = Pen(color, linestyle, linewidth), []
    sketches = {
        group: part.sketch if part.region is None else part.region.extents[name].sketch
        for group, part in result.parts.items()
    }
    times = outcome.times_or_usual(times, measure is not None)
    targets = outcome.targets(times, measure, False)
    if reference is not None or scale is not None or targets.relative:
        scale = outcome.contrast_scale(scale, targets)
        middle = np.median([each.median for each in sketches.values()])
        reference = reference.get(name) if isinstance(reference, Mapping) else reference
        if not is_extreme(reference):
            reference = number_between("reference", middle if reference is None else reference)

    def read(one: Curves, sketch: Sketch, grid: Any) -> tuple[pd.DataFrame, float | None]:
        if scale is None:
            return readings.predict(
                one, grid, alpha, "normal", simultaneous, True
            ).sort_index(), None
        own = (
            turning_point(one, sketch, reference, alpha).estimate
            if is_extreme(reference)
            else reference
        )
        grid = _with_reference(grid, own) if doses is None else grid
        table = readings.contrast(one, (grid, own), scale, alpha, "normal", simultaneous, True)
        return table.droplevel(1).sort_index(), own

    with warning_once():
        curves = all_curves(result, targets)
        for (group, sketch), level in itertools.product(sketches.items(), targets.each):
            grid = sketch.grid(_DOSES) if doses is None else doses
            for held, one, own in _sections(about, curves.of_group(group, level), name, at, grid):
                with within(result.by, group):
                    lines.append(_Line(group, level, held, *read(one, sketch, own)))
    if not lines:
        raise InputError("Hardly any row lies near those values. Use others, nearer the data.")
    ax = axes(ax)
    for earlier in drawn(ax, _TESTS):  # which would seem to be of this curve too
        earlier.remove()
    labels = [curve_label(result, targets, each[:2], label, each.held) for each in lines]
    span = _draw(ax, pen, lines, labels, sketches)
    if not about.variables:
        shade_unsupported(ax.axvspan, (result.support, result.gaps), span)
    name_the_band(ax, alpha, simultaneous)
    if scale is None:
        frame(ax, False, next(iter(curves.groups.values())).first.link.outcome_range, None)
        quantity = targets.quantity
    else:
        ax.axhline(null := float(scale != "difference"), color=GREY, lw=0.8, zorder=0.6)
        frame(ax, null == 1, (-np.inf, np.inf), null)
        quantity = _quantity(about, name, targets, scale, _against(reference, lines))
    usual = scale is not None and len(drawn(ax, CURVE)) == 1 and about.quick_tests
    if usual if pvalues is None else pvalues:
        _print_tests(ax, fit, times, bool(pvalues))
    ax.set(xlabel=plain(about.called(name)), ylabel=plain(wrapped(quantity)))
    legend(ax)
    return ax
