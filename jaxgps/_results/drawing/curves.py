"""The dose-response curve, and survival curves at chosen doses."""

from typing import Any

import numpy as np
import pandas as pd

from jaxgps._errors import InputError, noting, number_between, within
from jaxgps._inference.curve import Curve
from jaxgps._results import readings
from jaxgps._results.about import About, Sketch
from jaxgps._results.drawing.style import (
    COLOURS,
    GREY,
    axes,
    legend,
    plain,
    plain_logarithms,
    shade_unsupported,
)
from jaxgps._results.panel import When, scale_of, when_of

_CURVE, _BAND = "jaxgps-curve", "jaxgps-band"  # marks on what was drawn
_STRIP = 0.12  # of the height, for the doses' histogram
_MEASURES = {"risk": "Risk", "survival": "Survival", "restricted_mean": "Restricted mean survival"}


def _drawn(ax: Any, mark: str) -> list[Any]:
    return [each for each in ax.get_children() if each.get_gid() == mark]


def _line(ax: Any, table: pd.DataFrame, label: str, **style: Any) -> str:
    """A curve and its band, under a colour and a label that no other on the axes has."""
    earlier = [each.get_label() for each in _drawn(ax, _CURVE)]
    label = plain(label).lstrip("_")  # or a legend would skip it
    label += f" ({len(earlier) + 1})" * (label in earlier)
    colour = COLOURS[len(earlier) % len(COLOURS)]
    dashes = ("-", "--", ":")[len(earlier) // len(COLOURS) % 3]
    ax.plot(table.index, table["estimate"], dashes, color=colour, label=label, gid=_CURVE, **style)
    ax.fill_between(
        table.index, table["lower"], table["upper"], color=colour, alpha=0.18, lw=0, gid=_BAND
    )
    return colour


def _key(ax: Any, name: str, colour: str, alpha: float) -> None:
    """A legend's entry for shaded areas, which stands for those of every curve."""
    handles, labels = ax.get_legend_handles_labels()
    if name in labels:
        handles[labels.index(name)].set_color(colour)
    else:
        ax.fill([], [], color=colour, alpha=alpha, lw=0, label=name)


def _name_the_band(ax: Any, alpha: float, simultaneous: bool) -> None:
    name = f"{100 * (1 - alpha):g}% {'simultaneous' if simultaneous else 'pointwise'} band"
    _key(ax, name, COLOURS[0] if len(_drawn(ax, _CURVE)) == 1 else GREY, 0.18)


def _histogram(ax: Any, sketch: Sketch, span: tuple[float, float], colour: str) -> None:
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


def _frame(ax: Any, logged: bool, bounds: tuple[float, float], null: float | None) -> None:
    """Leave room for the histogram, as far as the outcome's bounds allow."""
    shapes = [*_drawn(ax, _BAND)]
    heights = np.concatenate([path.vertices[:, 1] for each in shapes for path in each.get_paths()])
    heights = np.append(heights, [] if null is None else null)
    low, high = (np.log if logged else np.asarray)([heights.min(), heights.max()])
    span = (high - low) or 1.0
    ends = np.array([low - 1.5 * _STRIP * span, high + 0.08 * span])
    if logged:
        ax.set(yscale="log", ylim=np.exp(ends))
        plain_logarithms(ax.yaxis, *np.exp(ends))
    else:
        ax.set_ylim(ends.clip(min(bounds[0], low), max(bounds[1], high)))


def _quantity(
    about: About, fitted: Curve, when: When | None, scale: str | None, reference: Any
) -> str:
    name = f"{fitted.family.measure} {about.outcome}"
    if about.levels:
        name = "Probability"
    elif when is not None:
        name = _MEASURES[when.measure] + f" by time {when.times[0]:g}" * (len(when.times) == 1)
    if reference is None:
        return name
    kind = {"difference": "Difference in", "ratio": "Ratio of", "odds_ratio": "Odds ratio for"}[
        str(scale)
    ]
    name = (
        "Hazard ratio"
        if about.hazard_ratios and when is None
        else f"{kind} {name[0].lower()}{name[1:]}"
    )
    return f"{name}\n(against {about.exposure} = {reference:.4g})"


def _label(about: About, key: tuple[Any, Any], label: str | None, several: bool) -> str:
    group, level = key
    parts = [] if label is None else [label]
    parts += [] if group is None else [f"{about.by} = {group}"]
    if level is not None and (about.levels or several):
        parts.append(str(level) if about.levels else f"By time {level:g}")
    return ", ".join(parts) or about.method.replace("_", " ").capitalize() + " estimate"


def curve(
    fit: Any,
    *,
    ax: Any = None,
    doses: Any = None,
    alpha: float = 0.05,
    simultaneous: bool = True,
    reference: float | None = None,
    scale: str | None = None,
    label: str | None = None,
    times: Any = None,
    measure: str | None = None,
) -> Any:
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
    """
    about, sketches = fit._about, {group: part._sketch for group, part in fit._parts.items()}
    if times is None and (measure is not None or not about.hazard_ratios):
        times = about.horizon
    when = when_of(about, times, measure, needed=False)
    if reference is not None or scale is not None or (about.hazard_ratios and when is None):
        scale = scale_of(about, scale, when)
        middle = np.median([each.median for each in sketches.values()])
        reference = number_between("reference", middle if reference is None else reference)
    tables = {}
    with noting():
        panel = fit._curves(when)
        for key, fitted in panel.items():
            at = sketches[key[0]].grid(100) if doses is None else doses
            with within(about.by, key[0]):
                if reference is None:
                    table = readings.predict(fitted, at, alpha, simultaneous, "normal", marked=True)
                else:
                    if doses is None and at[-100] < reference < at[-1]:
                        at = np.append(at, reference)  # where the band closes
                    how = str(scale), alpha, "normal", simultaneous
                    table = readings.contrast(fitted, at, reference, *how, marked=True).droplevel(1)
            tables[key] = table.sort_index()

    ax, shown = axes(ax), set()
    first, several = not _drawn(ax, _CURVE), when is not None and len(when.times) > 1
    for (group, level), table in tables.items():
        share = sketches[group].zero_share
        apart = share is not None and table.index[0] == 0 < table.index[-1]
        rest = table[table.index > 0] if apart else table
        colour = _line(ax, rest, _label(about, (group, level), label, several))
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
            _histogram(
                ax, sketches[group], (rest.index[0], rest.index[-1]), colour if own else GREY
            )
    fitted, ends = next(iter(panel.values())), [each.index[[0, -1]] for each in tables.values()]
    shade_unsupported(ax.axvspan, fit.support, (np.min(ends), np.max(ends)))
    _name_the_band(ax, alpha, simultaneous)
    null = None if reference is None else float(scale != "difference")
    if null is not None:
        ax.axhline(null, color=GREY, lw=0.8, zorder=0.6)
    bounds = (0, 1) if fitted.family.is_probability else fitted.family.bounds
    _frame(ax, null == 1, bounds if null is None else (-np.inf, np.inf), null)
    ax.set(
        xlabel=plain(about.exposure), ylabel=plain(_quantity(about, fitted, when, scale, reference))
    )
    legend(ax)
    return ax


def survival(
    fit: Any,
    *,
    ax: Any = None,
    doses: Any = None,
    times: Any = None,
    alpha: float = 0.05,
    label: str | None = None,
) -> Any:
    """The share free of the event over time had everyone had each dose, with pointwise bands.

    Args:
        doses: By default the exposure's 5th, 50th and 95th percentiles.
        times: By default round ones, while a twentieth of the rows are still followed.
    """
    about = fit._about
    if about.horizon is None:
        raise InputError("Survival curves need an outcome written as Surv(time, event).")
    sketches = [part._sketch for part in fit._parts.values()]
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
        name = [*([] if label is None else [label]), *(f"{about.by} = {each}" for each in group)]
        part = part.set_axis(part.index.get_level_values("time")).sort_index()
        _line(ax, part, ", ".join([*name, f"{about.exposure} = {dose:g}"]))
    _name_the_band(ax, alpha, False)
    ax.set(
        xlabel="Time",
        ylabel="Survival",
        ylim=(max(ax.get_ylim()[0], 0), min(ax.get_ylim()[1], 1.005)),
    )
    legend(ax)
    return ax
